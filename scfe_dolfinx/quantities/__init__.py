"""The value of a quantity for given finite element functions."""
