"""Problem files, and the mesh files that they name."""

from scfe_dolfinx.io.problem_file.reader import read_problem

__all__ = ["read_problem"]
