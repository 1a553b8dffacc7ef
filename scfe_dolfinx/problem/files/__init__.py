"""Problem files, and the mesh files that they name."""
