"""Meshes of simplices as arrays and in DOLFINx: faces, quadrature, refinement, point location."""
