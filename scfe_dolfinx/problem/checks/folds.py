"""Refusing curved or moved cells that fold over, with the ranges in which they would not."""

import decimal
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.parameters.maximum import maximise
from scfe_dolfinx.shape.inverse import describe_shape
from scfe_dolfinx.shape.real_domain import RealDomain

# A cell that is squeezed to less than this share of its volume counts as flat, since the
# coefficient on the straight mesh grows with the inverse of that share.
_FLAT = 1e-4
_ADVISED = 0.05  # Within the advised ranges each cell keeps this share, so that solves are quick.
_SUSPECTS = 64  # The search goes on, with a finer lattice and more shapes, in so many cells.
_FINE_DIVISIONS = {2: 12, 3: 6}  # By dimension, of that lattice.
_INSET = 1e-9  # The lattices keep this share from a cell's faces, on which a formula may be 0 / 0.
_LINE_SIZE = 9  # The climb's trials along each parameter.
_SHRINKING = 0.95  # A range that folds a cell keeps this share of its reach in each round.
_MAX_ROUNDS = 200  # That leaves 4e-5 of a range, which is as good as none.


class _Squeeze(NamedTuple):
    """The least ratio of real to straight volume, the point, and the parameters' values."""

    ratio: float
    point: QuadraturePoints
    values: Floats


def check_unfolded(domain: RealDomain) -> None:
    """Refuse a domain whose map turns some cell over, anywhere in the parameters' ranges."""
    if not domain.map:
        return
    suspects = _suspects(domain)
    bounds = domain.box.bounds[domain.directions]
    worst = _worst(domain, suspects, bounds)
    if worst.ratio > _FLAT:
        return
    if not domain.deformation.displacement:
        raise InputError(
            f"msh: a curved cell is folded over or flat at "
            f"{describe_place(domain.place(worst.point)[0, 0])}; mesh that part more finely, or "
            "let the mesh generator untangle its cells, as Gmsh does with "
            "Mesh.HighOrderOptimize = 2"
        )
    unmoved = domain.unmoved().place(worst.point)[0, 0]
    fault = "is NaN, or has no finite gradient," if np.isinf(worst.ratio) else "folds a cell over"
    shape = describe_shape(domain.box.names, domain.directions, worst.values)
    raise InputError(
        f"displacement: it {fault} at {describe_place(unmoved)}{shape}; "
        + _advice(domain, suspects, bounds)
    )


def _ratios(domain: RealDomain, points: QuadraturePoints, values: Floats) -> Floats:
    """J at some points, (rows, q), or minus infinity where it is not finite."""
    assert domain.map
    with np.errstate(all="ignore"):
        F = domain.map.jacobian(points, values)
        if F.shape[-1] == 2:
            ratios = F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
        else:
            ratios = np.einsum("cqi,cqi->cq", F[:, :, 0], np.cross(F[:, :, 1], F[:, :, 2]))
    return np.where(np.isfinite(ratios), ratios, -np.inf)


def _suspects(domain: RealDomain) -> Ints:
    """The cells that each sampled shape squeezes most, on a lattice of the map's degree."""
    assert domain.map
    initial, curvature = domain.initial, domain.deformation.curvature
    cells = np.arange(len(initial.cells))
    if curvature and curvature.rows is not None and not domain.deformation.displacement:
        cells = np.flatnonzero(curvature.rows >= 0)
    X, found = simplex.lattice(initial.dim, domain.map.degree, _INSET), []
    for values in domain.samples:
        least = [
            _ratios(domain, initial.cell_points(cells[part], X), values).min(axis=1)
            for part in chunks(len(cells), 4 * X.size)
        ]
        found.append(cells[np.argsort(np.concatenate(least), kind="stable")[:_SUSPECTS]])
    return np.unique([own[: max(_SUSPECTS // len(found), 4)] for own in found])


def _worst(domain: RealDomain, cells: Ints, bounds: Floats) -> _Squeeze:
    """The worst squeeze of some cells, while the shape's parameters stay within some bounds."""
    initial, directions = domain.initial, domain.directions
    points = initial.cell_points(
        cells, simplex.lattice(initial.dim, _FINE_DIVISIONS[initial.dim], _INSET)
    )

    def in_units(y: Floats) -> Floats:
        values = np.tile(domain.samples[0], (len(y), 1))
        values[:, directions] = bounds.mean(axis=1) + y * np.ptp(bounds, axis=1) / 2
        return values

    def depth(y: Floats) -> Floats:
        rows, values = np.tile(np.arange(len(points)), len(y)), in_units(y)
        ratios = _ratios(domain, points[rows], np.repeat(values, len(points), axis=0))
        return -np.maximum(ratios.reshape(len(y), -1).min(axis=1), -1e100)

    whole = domain.box.bounds[directions]
    y = 2 * (domain.samples[:, directions] - whole.mean(axis=1)) / np.ptp(whole, axis=1)
    y = y.clip(-1, 1)  # Rounding may put the end of a range just outside.
    if directions:
        y = y.clip(-1, 1)
        y = maximise(depth, y, depth(y), dict.fromkeys(range(y.shape[1]), _LINE_SIZE), starts=1)[0]
    ratios = _ratios(domain, points, values := in_units(y[:1])[0])
    row, point = np.unravel_index(ratios.argmin(), ratios.shape)
    place = QuadraturePoints(cells[[row]], points.x[row, point][None, None])
    return _Squeeze(float(ratios.min()), place, values)


def _advice(domain: RealDomain, cells: Ints, bounds: Floats) -> str:
    """Narrower ranges in which the cells stay sound, or else what to change in the motion."""
    initial, directions = domain.initial, domain.directions
    points = initial.cell_points(cells, simplex.lattice(initial.dim, 4, _INSET))
    leasts = np.array([_ratios(domain, points, values).min() for values in domain.samples])
    otherwise = "spread the motion over more of the part"
    if leasts.max() <= _ADVISED:
        return f"make it smaller, check its units, or {otherwise}"
    sound, narrower = domain.samples[leasts.argmax()], bounds.copy()
    for _ in range(_MAX_ROUNDS):
        worst = _worst(domain, cells, narrower)
        if worst.ratio > _ADVISED:
            break
        for k, n in enumerate(directions):  # Only a parameter that adds to the squeeze yields.
            undone = np.where(np.arange(len(sound)) == n, sound, worst.values)
            if not _ratios(domain, worst.point, undone)[0, 0] < worst.ratio + _FLAT:
                side = int(worst.values[n] > sound[n])
                narrower[k, side] = sound[n] + _SHRINKING * (narrower[k, side] - sound[n])
    else:
        return f"narrow the ranges, or {otherwise}"
    ranges = [
        f"{domain.box.names[n]} within [{_inwards(new[0], 1)}, {_inwards(new[1], -1)}]"
        for n, old, new in zip(directions, bounds, narrower, strict=True)
        if np.any(old != new)
    ]
    return f"keep {' and '.join(ranges)}, or {otherwise}"


def _inwards(end: float, direction: int) -> str:
    """The end of a range with four digits, rounded up (1) or down (-1)."""
    rounding = decimal.ROUND_CEILING if direction > 0 else decimal.ROUND_FLOOR
    return f"{float(decimal.Context(4, rounding).create_decimal(repr(float(end)))):g}"
