"""Stating a problem: parameters, data in UFL, their checks, and files."""
