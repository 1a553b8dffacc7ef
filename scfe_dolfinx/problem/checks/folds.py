"""Refusing curved or moved cells that fold over, with the ranges in which they would not."""

import decimal
import itertools
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.untangling import UNTANGLE
from scfe_dolfinx.parameters.maximum import maximise
from scfe_dolfinx.shape.inverse import describe_shape
from scfe_dolfinx.shape.real_domain import RealDomain

# A cell that is squeezed to less than this share of its volume counts as flat, since the
# coefficient on the straight mesh grows with the inverse of that share.
_FLAT = 1e-4
_ADVISED = 0.05  # Within the advised ranges each cell keeps this share, so that solves are quick.
_SUSPECTS = 64  # The search goes on, with a finer lattice and more shapes, in so many cells.
_SUSPECTS_BY_SHAPE = 4  # Each sampled shape names at least so many of them.
_FINE_DIVISIONS = {2: 12, 3: 6}  # By dimension, of that lattice.
_INSET = 1e-9  # The lattices keep this share from a cell's faces, on which a formula may be 0 / 0.
_LINE_SIZE = 9  # The climb's trials along each parameter.
_SWEEPS = 6  # They take the climb to about a thousandth of a range.
_HUGE = 1e100  # Stands for infinity in a climb.
_SHRINKING = 0.95  # A range that folds a cell keeps this share of its reach in each round.
_MAX_ROUNDS = 300  # Enough to take each end of a few ranges to a tenth of its reach.


class _Squeeze(NamedTuple):
    """The least ratio of real to straight volume, the point, and the parameters' values."""

    ratio: float
    point: QuadraturePoints
    values: Floats


def check_unfolded(domain: RealDomain) -> None:
    """Refuse a domain whose map turns some cell over, anywhere in the parameters' ranges."""
    if not domain.map:
        return
    ranges = _Ranges(domain, domain.box.bounds[domain.directions])
    suspects = ranges.suspects()
    worst = ranges.worst(suspects)
    if worst.ratio > _FLAT:
        return
    if not domain.deformation.displacement:
        raise InputError(
            f"msh: a curved cell is folded over or flat at "
            f"{describe_place(domain.place(worst.point)[0, 0])}; mesh that part more finely, or "
            + UNTANGLE
        )
    unmoved = domain.unmoved().place(worst.point)[0, 0]
    fault = "is NaN, or has no finite gradient," if np.isinf(worst.ratio) else "folds a cell over"
    shape = describe_shape(domain.box.names, domain.directions, worst.values)
    raise InputError(
        f"displacement: it {fault} at {describe_place(unmoved)}{shape}; "
        + _advice(domain, ranges, suspects)
    )


def _ratios(domain: RealDomain, points: QuadraturePoints, values: Floats) -> Floats:
    """J at some points for rows of values, (rows, q, K), or minus infinity if it is not finite."""
    assert domain.map
    F = list(
        itertools.batched(
            domain.map.columns(domain.map.gradient, points, values), points.x.shape[2]
        )
    )
    with np.errstate(all="ignore"):
        ratios = sum(map(np.multiply, F[0], tensors.cofactors(F)[0]))
    ratios = np.where(np.isfinite(ratios), ratios, -np.inf)
    return np.broadcast_to(ratios, (*points.x.shape[:2], len(values)))


class _Ranges(NamedTuple):
    """The shapes of a domain for which its parameters stay within bounds, (directions, 2).

    Here y is a place within those bounds, from -1 to 1.
    """

    domain: RealDomain
    bounds: Floats

    def suspects(self) -> Ints:
        """The cells that each sampled shape squeezes most, on a lattice of the map's degree."""
        domain, initial, values = self.domain, self.domain.initial, self._values(self._samples)
        assert domain.map
        cells = np.flatnonzero(domain.may_bend(np.arange(len(initial.cells))))
        X = simplex.lattice(initial.dim, domain.map.degree, _INSET)
        least = [
            _ratios(domain, initial.cell_points(cells[part], X), values).min(axis=1)
            for part in chunks(len(cells), 4 * X.size * len(values))
        ]
        order = np.argsort(np.concatenate(least), axis=0, kind="stable")
        return np.unique(cells[order[: max(_SUSPECTS // len(values), _SUSPECTS_BY_SHAPE)]])

    def worst(self, cells: Ints) -> _Squeeze:
        """The worst squeeze of some cells."""
        return self._extreme(cells, -1)

    def best(self, cells: Ints) -> _Squeeze:
        """The shape in which the worst squeeze of some cells is mildest."""
        return self._extreme(cells, 1)

    def _extreme(self, cells: Ints, sign: int) -> _Squeeze:
        domain, y = self.domain, self._samples
        X = simplex.lattice(domain.initial.dim, _FINE_DIVISIONS[domain.initial.dim], _INSET)
        points = domain.initial.cell_points(cells, X)

        def height(y: Floats) -> Floats:
            least = _ratios(domain, points, self._values(y)).min(axis=(0, 1))
            return sign * np.maximum(least, -_HUGE)

        if len(self.bounds):
            lines = dict.fromkeys(range(len(self.bounds)), _LINE_SIZE)
            y = maximise(height, y, height(y), lines, starts=1, sweeps=_SWEEPS)[0]
        ratios = _ratios(domain, points, values := self._values(y[:1]))[..., 0]
        row, point = np.unravel_index(ratios.argmin(), ratios.shape)
        place = QuadraturePoints(cells[[row]], points.x[row, point][None, None])
        return _Squeeze(float(ratios.min()), place, values[0])

    @property
    def _samples(self) -> Floats:
        domain = self.domain
        low, high = domain.box.bounds[domain.directions].T
        return (2 * (domain.samples[:, domain.directions] - low) / (high - low) - 1).clip(-1, 1)

    def _values(self, y: Floats) -> Floats:
        """Rows of all parameters in the user's units."""
        values, (low, high) = np.tile(self.domain.samples[0], (len(y), 1)), self.bounds.T
        values[:, self.domain.directions] = (low * (1 - y) + high * (1 + y)) / 2
        return values


def _advice(domain: RealDomain, ranges: _Ranges, suspects: Ints) -> str:
    """Narrower ranges in which the cells stay sound, or else what to change in the motion."""
    otherwise, sound = "spread the motion over more of the part", ranges.best(suspects)
    if sound.ratio <= 2 * _FLAT:
        return f"make it smaller, check its units, or {otherwise}"
    narrower, least = ranges, min(_ADVISED, sound.ratio / 2)
    for _ in range(_MAX_ROUNDS):
        if (worst := narrower.worst(suspects)).ratio > least:
            suspects = np.union1d(suspects, narrower.suspects())
            if (worst := narrower.worst(suspects)).ratio > least:
                break
        narrower = _yielding(narrower, worst, sound.values)
    else:
        return f"narrow the ranges, or {otherwise}"
    changed = [
        f"{domain.box.names[n]} within [{_inwards(new[0], 1)}, {_inwards(new[1], -1)}]"
        for n, old, new in zip(domain.directions, ranges.bounds, narrower.bounds, strict=True)
        if np.any(old != new)
    ]
    return f"keep {' and '.join(changed)}, or {otherwise}"


def _yielding(ranges: _Ranges, worst: _Squeeze, sound: Floats) -> _Ranges:
    """The ranges with the end that adds most to a squeeze moved a little towards sound values."""
    domain, bounds = ranges.domain, ranges.bounds.copy()
    undone = np.where(np.eye(len(sound), dtype=bool)[domain.directions], sound, worst.values)
    relief = _ratios(domain, worst.point, undone)[0, 0]
    moved = worst.values[domain.directions] != sound[domain.directions]
    k = int(np.where(moved, np.maximum(relief, -_HUGE), -np.inf).argmax())
    end, centre = worst.values[domain.directions[k]], sound[domain.directions[k]]
    bounds[k, int(end > centre)] = centre + _SHRINKING * (end - centre)
    return _Ranges(domain, bounds)


def _inwards(end: float, direction: int) -> str:
    """The end of a range with four digits, rounded up (1) or down (-1)."""
    rounding = decimal.ROUND_CEILING if direction > 0 else decimal.ROUND_FLOOR
    return f"{float(decimal.Context(4, rounding).create_decimal(repr(float(end)))):g}"
