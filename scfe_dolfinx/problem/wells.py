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
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.locate import as_place
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.shape.real_domain import RealDomain
from scfe_dolfinx.tensors import determinants

# The bump is (1 - r^2 / radius^2) to this power: smooth enough at its rim for Gauss rules.
_POWER = 4
# By dimension, the longest edge over the radius at which the solver's rules integrate it well.
_FINENESS = {2: 0.3, 3: 0.6}
_RULE_DEGREE = 24  # Of the rule that measures a bump. It must be far finer than the solver's.
_UNCUT = 1e-6  # A bump whose integral is this close to 1 has lost nothing to the boundary.

_SAME_CUT = 1e-4  # The integral may differ by this share between shapes, as the rules do.
_SAG_MARGIN = 1.5  # A cell bulges by at most so many times as much as the middles of its edges.


class _Bump(LabelledConstant):
    """The centre, the radius and the peak of a well. A problem finds its wells by this type."""

    @override
    def label(self, fields: Fields, cells: Ints) -> str | None:
        bump, initial = fields.constants[self], fields.initial
        sag = np.linalg.norm(initial.curvature.values, axis=2).max() if initial.curvature else 0.0
        if not len(_near(initial.geometry(cells).vertices, bump[:-2], bump[-2] + sag)):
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


def resolve_wells(domain: RealDomain) -> MeshRecord:
    """The initial mesh, refined around the wells, which get the integral 1 over the domain."""
    initial, wells = domain.initial, wells_in(domain.deformation.fields)
    record = MeshRecord.initial(initial)
    for bump in wells:
        domain.in_mesh(bump[:-2], domain.samples, "well")
        if (radius := bump[-2]) < (least := SMALLEST * np.abs(initial.x).max()):
            raise InputError(
                f"well: the radius {radius:g} is lost in the rounding of the coordinates; give "
                f"at least {least:.1g}, or move the mesh nearer to the origin"
            )
    if len(_coarse(domain, record, wells)):
        live = LiveMesh.build(MPI.COMM_SELF, record)
        while len(marked := _coarse(domain, live.record, wells)):
            live = live.refined(marked)
        record = live.record
    for bump in wells:
        integral, *others = (_integral(domain, record, bump, values) for values in domain.samples)
        if np.any(np.abs(np.array(others) - integral) > _SAME_CUT * integral):
            raise InputError(
                f"well: a boundary that moves cuts the well at {describe_place(bump[:-2])}, so its "
                "total would change with the shape; make it smaller, or move it further inside"
            )
        if abs(integral - 1) > _UNCUT:
            bump[-1] /= integral
    return record


def _integral(domain: RealDomain, record: MeshRecord, bump: Floats, values: Floats) -> float:
    """The integral of a bump over the domain for one row of parameter values."""
    centre, (radius, peak), initial, integral = bump[:-2], bump[-2:], domain.initial, 0.0
    corners, sags = _real_cells(domain, record, values)
    near = _near(corners, centre, radius + sags)
    for part in chunks(len(near), _RULE_DEGREE**initial.dim):
        rule = Quadrature.in_cells(initial, record, near[part], _RULE_DEGREE)
        x, measure = domain.place(rule.points, values), rule.sizes[:, None] * rule.weights
        if domain.map:
            measure = measure * determinants(domain.map.jacobian(rule.points, values))
        heights = np.maximum(1 - (((x - centre) / radius) ** 2).sum(axis=2), 0) ** _POWER
        integral += peak * np.sum(measure * initial.revolution(x) * heights)
    return integral


def _coarse(domain: RealDomain, record: MeshRecord, wells: list[Floats]) -> Ints:
    """The cells that are too large for a well that they meet, in some shape of the domain."""
    marked = [np.empty(0, dtype=int)]
    for values in domain.samples if wells else ():
        corners, sags = _real_cells(domain, record, values)
        for bump in wells:
            near = _near(corners, bump[:-2], bump[-2] + sags)
            marked.append(
                near[Simplices(corners[near]).diameter > _FINENESS[record.dim] * bump[-2]]
            )
    return np.unique(np.concatenate(marked))


def _real_cells(domain: RealDomain, record: MeshRecord, values: Floats) -> tuple[Floats, Floats]:
    """The real corners of a mesh's cells, and how far each cell may bulge beyond their simplex."""
    corners = domain.place(record.corners(), values)
    if not domain.map:
        return corners, np.zeros(len(record))
    X = simplex.lattice(record.dim, 2)
    bulges = domain.place(record.places(slice(None), X), values) - simplex.barycentric(X) @ corners
    return corners, _SAG_MARGIN * np.linalg.norm(bulges, axis=2).max(axis=1)


def _near(corners: Floats, centre: Floats, radius: Floats | float) -> Ints:
    """The simplices that no face and no side of their bounding box separates from a ball."""
    radii, inside = np.broadcast_to(radius, len(corners)), np.ones(len(corners), dtype=bool)
    for offsets in (corners - centre).T:
        inside &= (offsets < radii).any(axis=0) & (offsets > -radii).any(axis=0)
    rows = np.flatnonzero(inside)
    geometry = Simplices(corners[rows])
    on_faces = np.roll(geometry.vertices, 1, axis=1)  # Face k has every vertex but k.
    distances = np.einsum("cfi,cfi->cf", centre - on_faces, geometry.normals)
    return rows[distances.max(axis=1, initial=0.0) < radii[rows]]
