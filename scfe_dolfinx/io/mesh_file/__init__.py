"""Mesh files, read into arrays with their named groups."""
