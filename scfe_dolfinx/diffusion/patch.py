"""Some cells with their neighbours, on which the terms add up a residual."""

from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.projection import Projection
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import NATURAL, Faces, face_points
from scfe_dolfinx.mesh.quadrature import Quadrature

# Residual indicators overstate a squared error about this much. Terms that measure an error
# directly, such as a lifting or a residual over c, are multiplied by it to compare with them.
OVERSTATEMENT = 30


class Patch:
    """Functions U on some cells and their neighbours, and the sums that make up their residuals.

    The core is the cells without the neighbours. The sums start at zero, and like the projected
    data they hold the weight of the revolution.

    Args:
        projection: The projection of the data.
        degree: The degree of U.
        rules: The degrees of the rules for the squared residual in cells and on faces.
        faces: The faces of the mesh.
        cells: The cells whose residuals are wanted, followed by their neighbours.
        count: How many of them come before the neighbours.
        nodal: The nodal values of U, (cells, basis, K).

    Attributes:
        geometry: The geometry of all the cells.
        X: The reference points in a cell, (q, d).
        face_X: The reference points on a face in each arrangement, (arrangements, q, d).
    """

    def __init__(
        self,
        projection: Projection,
        degree: int,
        rules: tuple[int, int],
        faces: Faces,
        cells: Ints,
        count: int,
        nodal: Floats,
    ) -> None:
        self.projection, self.degree, self.rules, self.faces = projection, degree, rules, faces
        self.cells, self.count, self.nodal = cells, count, nodal
        self.mesh, self.geometry = faces.mesh, faces.mesh.geometry(cells)
        self.X = simplex.quadrature(self.mesh.dim, rules[0])[0]
        self.face_X = face_points(self.mesh.dim, rules[1])[0]

    @cached_property
    def core(self) -> simplex.Simplices:
        """The geometry of the core."""
        return simplex.Simplices(self.geometry.vertices[: self.count])

    @cached_property
    def boundary(self) -> tuple[Ints, Quadrature]:
        """For the core's Neumann and Robin faces, their rows in `cells` and a rule on them."""
        return self.faces.quadrature(NATURAL, self.cells[: self.count], self.rules[1])

    @cached_property
    def inside(self) -> Floats:
        """The sum f + div(a grad U) - c U in the core, (count, q, K)."""
        return np.zeros((self.count, len(self.X), self.nodal.shape[2]))

    @cached_property
    def outflow(self) -> Floats:
        """The sum a grad U . n + h U on each face, (cells, d + 1, q, K)."""
        shape = len(self.cells), self.mesh.dim + 1, self.face_X.shape[1], self.nodal.shape[2]
        return np.zeros(shape)

    def add_outflow(self, values: Floats) -> None:
        """Add to `outflow` on all faces. The patch may keep the array, which saves a large copy."""
        if "outflow" in vars(self):
            self.outflow += values
        else:
            self.outflow = values

    @cached_property
    def stiffness(self) -> Floats:
        """How firmly the operator resists a residual in each cell, in units of a: (cells, K)."""
        return np.zeros((len(self.cells), self.nodal.shape[2]))

    @cached_property
    def face_stiffness(self) -> Floats:
        """How firmly each cell resists a residual on each of its faces, (cells, d + 1, K)."""
        return np.zeros((len(self.cells), self.mesh.dim + 1, self.nodal.shape[2]))
