"""Sources that are far smaller than the cells, and a first mesh that resolves them."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, override

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.evaluation import Fields
from scfe_dolfinx.expressions.peaks import SMALLEST
from scfe_dolfinx.expressions.printing import LabelledConstant
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.locate import as_place, check_inside
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import Simplices

# The bump is (1 - r^2 / radius^2) to this power: smooth enough at its rim for Gauss rules.
_POWER = 4
# By dimension, the longest edge over the radius at which the solver's rules integrate it well.
_FINENESS = {2: 0.3, 3: 0.6}
_RULE_DEGREE = 24  # Of the rule that measures a bump. It must be far finer than the solver's.
_UNCUT = 1e-6  # A bump whose integral is this close to 1 has lost nothing to the boundary.


class _Bump(LabelledConstant):
    """The centre, the radius and the peak of a well. A problem finds its wells by this type."""

    @override
    def label(self, fields: Fields, cells: Ints) -> str | None:
        bump, initial = fields.constants[self], fields.initial
        if not len(_near(initial.x, initial.cells[cells], bump)):
            return None
        return f"well at {describe_place(bump[:-2])} of radius {bump[-2]:.12g}"


def well(msh: mesh.Mesh, centre: npt.ArrayLike, radius: float) -> Any:
    """A radially symmetric bump with the integral 1, as a UFL scalar. It is zero past `radius`.

    A problem refines its mesh around the bump, however small that is against the cells. Where the
    boundary cuts it, and in a solid of revolution, the problem scales it to the integral 1 again.
    """
    if not isinstance(msh, mesh.Mesh):
        raise InputError(f"msh: found {type(msh).__name__}; write well(msh, centre, radius)")
    dim = msh.geometry.dim
    place = as_place(centre, "centre", dim)
    if isinstance(radius, bool) or not isinstance(radius, Real) or not 0 < radius < math.inf:
        raise InputError(f"radius: found {radius!r}; give a positive number")
    size = float(radius)
    volume = (math.pi * size**2) ** (dim / 2) * math.gamma(_POWER + 1)
    bump = _Bump(msh, np.array([*place, size, math.gamma(_POWER + 1 + dim / 2) / volume]))
    x = ufl.SpatialCoordinate(msh)
    square = sum(((x[i] - bump[i]) / bump[dim]) ** 2 for i in range(dim))
    return bump[dim + 1] * ufl.max_value(1 - square, 0) ** _POWER


def wells_in(fields: Fields, terminals: Iterable[Any] | None = None) -> list[Floats]:
    """The centre, radius and peak of all wells, or of those among some terminals, in order."""
    keys = fields.constants if terminals is None else terminals
    found = (fields.constants[key] for key in keys if isinstance(key, _Bump))
    return sorted(found, key=lambda values: values.tolist())


def resolve_wells(fields: Fields) -> MeshRecord:
    """The initial mesh, refined around the wells, which get the integral 1 over the domain."""
    initial, wells = fields.initial, wells_in(fields)
    record = MeshRecord.initial(initial)
    for bump in wells:
        check_inside(initial, bump[:-2], "well")
        if (radius := bump[-2]) < (least := SMALLEST * np.abs(initial.x).max()):
            raise InputError(
                f"well: the radius {radius:g} is lost in the rounding of the coordinates; give "
                f"at least {least:.1g}, or move the mesh nearer to the origin"
            )
    if len(_coarse(record, wells)):
        live = LiveMesh.build(MPI.COMM_SELF, record)
        while len(marked := _coarse(live.record, wells)):
            live = live.refined(marked)
        record = live.record
    for bump in wells:
        centre, (radius, peak), integral = bump[:-2], bump[-2:], 0.0
        near = _near(record.x, record.cells, bump)
        for part in chunks(len(near), _RULE_DEGREE**initial.dim):
            rule = Quadrature.in_cells(initial, record, near[part], _RULE_DEGREE)
            squares = (((rule.points.x - centre) / radius) ** 2).sum(axis=2)
            integral += peak * np.sum(rule.measure * np.maximum(1 - squares, 0) ** _POWER)
        if abs(integral - 1) > _UNCUT:
            bump[-1] /= integral
    return record


def _coarse(record: MeshRecord, wells: list[Floats]) -> Ints:
    """The cells that are too large for a well that they meet."""
    marked = [np.empty(0, dtype=int)]
    for bump in wells:
        near = _near(record.x, record.cells, bump)
        marked.append(near[record.geometry(near).diameter > _FINENESS[record.dim] * bump[-2]])
    return np.unique(np.concatenate(marked))


def _near(x: Floats, cells: Ints, bump: Floats) -> Ints:
    """The rows of `cells` that no face and no side of their bounding box separates from a well."""
    centre, radius = bump[:-2], bump[-2]
    inside = np.ones(len(cells), dtype=bool)
    for offsets in (x - centre).T:
        inside &= (offsets < radius)[cells].any(axis=1) & (offsets > -radius)[cells].any(axis=1)
    rows = np.flatnonzero(inside)
    geometry = Simplices(x[cells[rows]])
    on_faces = np.roll(geometry.vertices, 1, axis=1)  # Face k has every vertex but k.
    distances = np.einsum("cfi,cfi->cf", centre - on_faces, geometry.normals)
    return rows[distances.max(axis=1, initial=0.0) < radius]
