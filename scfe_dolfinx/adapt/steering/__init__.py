"""Whether the meshes or the grid are behind, and whether the tolerance is met."""
