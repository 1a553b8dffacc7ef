"""The Galerkin projection on a few full solutions, and the choice of those."""
