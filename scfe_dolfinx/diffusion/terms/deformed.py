"""The diffusion term of a curved or moved domain, which works in the real domain's frames."""

from typing import override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data.pulled_back import DeformedCoefficient
from scfe_dolfinx.diffusion.terms.base import LATTICE_INSET
from scfe_dolfinx.diffusion.terms.diffusion import Diffusion
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.frames import Frame

_LATTICE_DIVISIONS = 2  # A cell's map is most distorted at a vertex, or else near an edge's middle.


class DeformedDiffusion(Diffusion):
    """The diffusion term on a curved or moved domain, which keeps a apart from the frame M."""

    coefficient: DeformedCoefficient

    @override
    def factored(self, points: QuadraturePoints, y: Columns) -> tuple[Floats, Frame]:
        if frame := self.coefficient.frame(points, y):
            return self._values(self.coefficient.stated, points, y), frame
        return super().factored(points, y)

    @override
    def diameters(self, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
        stated, X = (
            self.coefficient.stated,
            simplex.lattice(mesh.dim, _LATTICE_DIVISIONS, LATTICE_INSET),
        )
        if stated.shape or not (frame := self.coefficient.frame(mesh.places(cells, X), y)):
            return super().diameters(mesh, cells, y)
        least = self._least(stated, mesh, cells, y)[:, 0] / frame.softening().max(axis=1)
        return mesh.geometry(cells).diameter[:, None] / np.sqrt(least)
