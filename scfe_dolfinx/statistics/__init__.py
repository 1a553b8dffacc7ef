"""Moments and Sobol indices of surrogates that are no polynomials."""
