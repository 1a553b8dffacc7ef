"""A problem's real domain, and where its places lie in the straight mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.deformation import Deformation
from scfe_dolfinx.expressions.parameter import Parameter, box_of
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.sampling import extreme_samples, lattice
from scfe_dolfinx.shape.domain_map import DomainMap
from scfe_dolfinx.shape.inverse import Inverse

# By the number of parameters that move the domain, the values of each among the sampled shapes.
_LINE_SIZES = {1: 9, 2: 5, 3: 3}
_EXTREME_SHAPES = 64  # With more parameters there are so many samples: all corners, up to six.


class RealDomain:
    """The domain of a problem for all parameter values. No method is collective.

    Attributes:
        deformation: The map from the straight mesh as trees, for the data.
        box: The parameters.
    """

    def __init__(self, deformation: Deformation, parameters: Sequence[Parameter]) -> None:
        self.deformation, self._parameters = deformation, parameters
        self.initial, self.box = deformation.fields.initial, box_of(parameters)

    def with_curvature(self, curvature: CellPolynomials) -> "RealDomain":
        """This domain, if the mesh's cells were curved otherwise."""
        old = self.deformation
        return RealDomain(Deformation(old.fields, curvature, old.displacement), self._parameters)

    def unmoved(self) -> "RealDomain":
        """The domain of the user's mesh, without the displacement."""
        old = self.deformation
        return RealDomain(Deformation(old.fields, old.curvature), self._parameters)

    @cached_property
    def map(self) -> DomainMap | None:
        """The map from the straight mesh as plain data, or `None` if that is the domain."""
        return DomainMap.of(self.deformation, self._parameters)

    @property
    def directions(self) -> list[int]:
        """The parameters that move the domain."""
        return self.map.directions if self.map else []

    @cached_property
    def samples(self) -> Floats:
        """Rows in the user's units that show how the domain moves. The first has the medians."""
        box, directions = self.box, self.directions
        if not directions:
            return box.medians[None]
        if size := _LINE_SIZES.get(len(directions)):
            lines = np.meshgrid(*[np.linspace(-1, 1, size)] * len(directions))
            shapes = np.reshape(lines, (len(directions), -1)).T
        elif 2 ** len(directions) <= _EXTREME_SHAPES:
            shapes = lattice(list(range(len(directions))), len(directions), corners_only=True)
        else:
            shapes = extreme_samples(len(directions), _EXTREME_SHAPES)
        y = np.zeros((len(shapes), len(box)))
        y[:, directions] = shapes
        values = np.tile(box.medians, (1 + len(y), 1))
        values[1:, directions] = box.physical(y)[:, directions]
        return values

    def place(self, points: QuadraturePoints, values: Floats | None = None) -> Floats:
        """The real places of points, for one row in the user's units or else at the medians."""
        if not self.map:
            return points.x
        return self.map.place(points, self.samples[0] if values is None else values)

    def in_mesh(self, place: Floats, values: Floats, where: str) -> Floats:
        """The points (n, d) of the straight mesh that lie at a place, for rows in the user's units.

        Raises:
            InputError: The place is outside the domain for one of them.
        """
        places = np.tile(place, (len(values), 1))
        if self._inverse:
            return self._inverse.checked(places, values, self.box.names, where).x[:, 0]
        reach = boundary_tolerance(self.initial.x)
        if Locator(MeshRecord.initial(self.initial)).find(place[None], reach)[1][0] > reach / 2:
            raise InputError(
                f"{where}: {describe_place(place)} is outside the domain; give a point in the "
                "mesh, whose boundary is straight between its vertices"
            )
        return places

    @cached_property
    def _inverse(self) -> Inverse | None:
        return Inverse(self.map) if self.map else None
