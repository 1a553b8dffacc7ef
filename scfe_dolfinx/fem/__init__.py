"""Finite elements on one mesh: refinement, assembly, solves, indicators and fluxes."""
