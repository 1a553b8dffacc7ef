"""A problem's real domain, and where its places lie in the straight mesh."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.deformation import OFF_THE_AXIS, Deformation
from scfe_dolfinx.expressions.parameter import Parameter, box_of
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Bend, Bends
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.sampling import extreme_samples, lattice
from scfe_dolfinx.shape.domain_map import DomainMap
from scfe_dolfinx.shape.frames import STRAIGHT, BentFrame, Frame
from scfe_dolfinx.shape.inverse import Inverse

# By the number of parameters that move the domain, the values of each among the sampled shapes.
_LINE_SIZES = {1: 9, 2: 5, 3: 3}
_EXTREME_SHAPES = 64  # With more parameters there are so many samples: all corners, up to six.

# Where the map's gradient changes by at most this share within a cell, each two degrees of a rule
# gain a factor of about a thousand, so half as many added degrees do.
_GENTLE_CHANGE = 0.2
_INSET = 1e-6  # Keeps points this share from a cell's faces, where a formula may be 0 / 0.


class RealDomain:
    """The domain of a problem for all parameter values. No method is collective.

    Attributes:
        deformation: The map from the straight mesh as trees, for the data.
        box: The parameters.
    """

    def __init__(self, deformation: Deformation, parameters: Sequence[Parameter]) -> None:
        self.deformation, self._parameters = deformation, parameters
        self.initial, self.box = deformation.fields.initial, box_of(parameters)
        self._bends = WeakKeyDictionary[MeshRecord, Bends]()

    def with_curvature(self, curvature: CellPolynomials | None) -> "RealDomain":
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

    def frame(self, points: QuadraturePoints, values: Floats | None = None) -> Frame:
        """The frame at some points, with a column for each row of values in the user's units."""
        if not (self.map and self.may_bend(points.ancestor).any()):
            return STRAIGHT
        values, dim = self.samples[:1] if values is None else values, self.initial.dim
        steps = [*self.map.gradient, *self.map.offset[: int(self.initial.axisymmetric)]]
        found = [
            np.reshape(e, np.shape(e) or (1, 1, 1)) for e in self.map.columns(steps, points, values)
        ]
        revolution: Floats | float = 1.0
        if self.initial.axisymmetric:
            revolution = 1 + found.pop() / np.maximum(points.x[:, :, :1], OFF_THE_AXIS)
        return BentFrame(list(itertools.batched(found, dim)), revolution)

    def bends(self, mesh: MeshRecord) -> Bends:
        """How the map bends each cell of a refined mesh, in the worst of a few shapes."""
        if not self.map:
            return Bends()
        if mesh not in self._bends:
            bends = np.zeros(len(mesh), dtype=np.int8)
            bent, X = np.flatnonzero(self.may_bend(mesh.ancestor)), _telling_points(mesh.dim)
            values = self.samples[np.unique([min(1, len(self.samples) - 1), len(self.samples) - 1])]
            for part in chunks(len(bent), X.size * mesh.dim * len(values)):
                changes = self._changes(mesh.places(bent[part], X), values)
                bends[bent[part]] = np.where(changes <= _GENTLE_CHANGE, Bend.GENTLE, Bend.SHARP)
            self._bends[mesh] = Bends(bends)
        return self._bends[mesh]

    def _changes(self, points: QuadraturePoints, values: Floats) -> Floats:
        """For each row of points, how far F strays from F at the first, relative to that."""
        assert self.map
        changes = np.zeros(len(points))
        for row in values:
            F = self.map.jacobian(points, row)
            relative = np.linalg.inv(F[:, :1]) @ (F[:, 1:] - F[:, :1])
            changes = np.fmax(changes, np.linalg.norm(relative, axis=(2, 3)).max(axis=1))
        return changes

    def may_bend(self, ancestor: Ints) -> npt.NDArray[np.bool_]:
        """For some initial cells, whether the map may differ from the identity there."""
        curvature = self.deformation.curvature
        if self.deformation.displacement or not curvature or curvature.rows is None:
            return np.full(len(ancestor), bool(self.deformation))
        return curvature.rows[ancestor] >= 0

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


def _telling_points(dim: int) -> Floats:
    """The centre of the reference cell, and then its vertices."""
    return np.vstack([simplex.quadrature(dim, 0)[0], simplex.lattice(dim, 1, _INSET)])
