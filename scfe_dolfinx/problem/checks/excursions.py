"""Searching the parameters for values at which a datum fails, where no closed form tells.

No closed form exists for mixed terms, or for unbounded parameters, which a run may take far out.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.maximum import maximise
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

_PLACES = 2048  # About this many places sample the domain, whatever the size of the mesh.
_SAMPLES = 64  # The extreme values of y that each of those places sees.
_SEARCHED_PLACES = 32  # The climb over y looks only at this many of the lowest places.
_LINE_SIZE = 9  # The climb's trials along each direction.
_SAMPLED_DEVIATIONS = 8.0  # A run's samples of an unbounded parameter get about this far out.
_FAR_DEVIATIONS = 30.0, 1e3, 1e6  # A sign must hold on the whole line, for which these stand.
_HUGE = 1e150  # The square of anything larger overflows.
_MAX_NAMED = 4  # A message gives the values of this many parameters, to stay readable.


class Least(NamedTuple):
    """The least value or eigenvalue of a datum, its size there, and where and for which y."""

    value: float
    size: float
    x: Floats
    y: Floats


def needs_search(datum: Datum, box: Box) -> bool:
    """Whether the extremes of a datum do not follow from those of its factors over the box."""
    return not datum.separable or any(box.unbounded[n] for n in datum.directions)


def check_finite(datum: Datum, box: Box, simplices: QuadraturePoints) -> None:
    """Refuse a datum that overflows or is NaN for parameter values that a run can meet."""
    points = _places(simplices)
    far = _along_axes(datum, box, _SAMPLED_DEVIATIONS)
    y = np.vstack([np.zeros(len(box)), box.extremes(_SAMPLES), far])
    for part in chunks(len(y), len(points) * len(datum.components)):
        values = datum.at(points, y[part]).reshape(len(points), -1, len(y[part]))
        if (bad := ~(np.abs(values) < _HUGE)).any():
            k, row, entry = np.argwhere(bad.transpose(2, 0, 1))[0]
            if np.isnan(values[row, entry, k]):
                fault = "is NaN"
                fix = "check divisions, roots and logarithms, and narrow the ranges"
            else:
                fault = "overflows"
                fix = (
                    "narrow the ranges or lower the deviations, check the units of an exponent, "
                    "and keep divisors away from 0"
                )
            place = describe_place(points.x[row, 0]) + describe_values(datum, box, y[part][k])
            raise InputError(f"{datum.where}: it {fault} at {place}; {fix}")


def least_of(datum: Datum, box: Box, simplices: QuadraturePoints) -> Least:
    """The least value that a search finds. Beyond the likely ranges, only a negative one counts."""
    y = np.vstack([np.zeros(len(box)), box.extremes(_SAMPLES)])
    spread, vertices = _places(simplices), simplices.one_per_row()
    candidates = [spread, _lowest(datum, vertices, y[:3])]
    points = _lowest(datum, QuadraturePoints.joined(candidates), y)

    def depth(rows: Floats) -> Floats:
        return -np.nan_to_num(_least_eigenvalues(datum, points, rows), nan=np.inf).min(axis=0)

    bounded = dict.fromkeys((n for n in datum.directions if not box.unbounded[n]), _LINE_SIZE)
    worst = y[[depth(y).argmax()]]
    if bounded:
        worst = maximise(depth, y, depth(y), bounded, starts=2)[0][:1]
    for reach in (_SAMPLED_DEVIATIONS, *_FAR_DEVIATIONS):
        outward = np.where(box.unbounded_mask, reach / DEVIATIONS, 1.0)
        far = np.vstack([_along_axes(datum, box, reach), worst * outward, y * outward])
        if depth(worst)[0] < 0 < (depths := depth(far)).max():
            worst = far[[np.argmax(depths > 0)]]
    values = _least_eigenvalues(datum, points, np.vstack([worst, y[:1]]))
    row = np.nanargmin(values[:, 0])
    return Least(float(values[row, 0]), abs(float(values[row, 1])), points.x[row, 0], worst[0])


def describe_values(datum: Datum, box: Box, y: Floats) -> str:
    """The values of a datum's parameters, the most extreme first, as the end of a sentence."""
    order, values = sorted(datum.directions, key=lambda n: -abs(y[n])), box.physical(y)
    shown = order if len(order) <= _MAX_NAMED else [n for n in order if y[n]]
    listed = [f"{box.names[n]} = {values[n]:.4g}" for n in shown]
    more = " and others" if len(listed) > _MAX_NAMED else ""
    return f" for {', '.join(listed[:_MAX_NAMED])}{more}" if listed else ""


def _along_axes(datum: Datum, box: Box, reach: float) -> Floats:
    rows = np.eye(len(box))[[n for n in datum.directions if box.unbounded[n]]]
    return np.vstack([-rows, rows]) * reach / DEVIATIONS


def _places(simplices: QuadraturePoints) -> QuadraturePoints:
    """Single points: a lattice in each simplex, or in some if they are many."""
    some, dim = simplices[:: -(-len(simplices) // _PLACES)], simplices.x.shape[1] - 1
    X = simplex.lattice(dim, max(int((_PLACES / len(some)) ** (1 / dim)), 1), 1e-6)
    return some.moved(simplex.barycentric(X) @ some.x).one_per_row()


def _lowest(datum: Datum, points: QuadraturePoints, y: Floats) -> QuadraturePoints:
    """The points where a datum is least, absolutely or relative to its value at the first y."""
    lows = np.empty((2, len(points)))
    for part in chunks(len(points), len(y) * len(datum.components)):
        values = np.nan_to_num(_least_eigenvalues(datum, points[part], y), nan=np.inf)
        lows[:, part] = values.min(axis=1), values.min(axis=1) / (np.abs(values[:, 0]) + 1 / _HUGE)
    return points[np.unique(np.argsort(lows, axis=1, kind="stable")[:, : _SEARCHED_PLACES // 2])]


def _least_eigenvalues(datum: Datum, points: QuadraturePoints, y: Floats) -> Floats:
    with np.errstate(all="ignore"):
        values = datum.at(points, y)
    if not tensors.is_matrix(values):
        return values[:, 0]
    matrices = np.moveaxis(values[:, 0], -1, 1)
    sound = (np.abs(matrices) < _HUGE).all(axis=(2, 3))
    least = np.linalg.eigvalsh(np.where(sound[..., None, None], matrices, 0))[..., 0]
    return np.where(sound, least, np.nan)
