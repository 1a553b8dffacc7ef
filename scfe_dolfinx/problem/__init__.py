"""Stating a problem: parameters, data in UFL, quantities, and their checks."""
