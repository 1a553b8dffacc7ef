"""Nested sparse grids on [-1, 1]^N. Usable on its own: it needs NumPy and SciPy only."""

from scfe_dolfinx.sparse_grid.grid import SparseGrid

__all__ = ["SparseGrid"]
