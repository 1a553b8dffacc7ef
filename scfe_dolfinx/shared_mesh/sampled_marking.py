"""The spatial estimator on a shared mesh from full solves, for data that are not separable.

It needs no reduced system, which would cost more than the solves on a mesh that is refined again.
"""

from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.spaces import Estimator
from scfe_dolfinx.diffusion.indicators import indicators_of
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.norms import Norm
from scfe_dolfinx.parameters.sampling import seed_for
from scfe_dolfinx.parameters.search import typical_samples
from scfe_dolfinx.reduced_basis.model import ReducedModel

# The samples double from the first number to the second, while their two halves put more than the
# third share of the error in different cells. That is so where a feature moves, which is taken
# for granted past the fourth number.
_FIRST, _MOST, _DISAGREEMENT = 8, 256, 0.45
_WANDERS = 32
_BATCH = 16
_SWITCHED_OFF = 1e-2  # As for the floors of the bound, but by the samples.


def sampled_estimator(reduced: ReducedModel, norm: Norm, critical: Floats) -> Estimator:
    """See `Spaces.spatial_estimator`. The first solutions join the basis. Collective."""
    box, comm = reduced.forcing.scale.box, reduced.comm
    y = typical_samples(box.measures, _FIRST)
    if norm.pointwise:
        y = np.vstack([critical, box.extremes(_FIRST)])
    squares, norms = _solved(reduced, y, keep=True)
    while True:
        sizes = norm.reference(norms, partial(np.full_like, norms, _SWITCHED_OFF * norms.max()))
        relative = squares / reduced.forcing.scale.nonzero(sizes) ** 2
        sums = allreduce(comm, relative.sum(axis=0))
        shares = relative / np.maximum(sums, 1e-300)
        first, second = (half.mean(axis=1) for half in np.array_split(shares, 2, axis=1))
        if len(y) >= _MOST or allreduce(comm, np.abs(first - second).sum()) <= 2 * _DISAGREEMENT:
            indicators = relative @ norm.emphasis(sums, 1)
            return Estimator(norm.of(np.sqrt(sums)), indicators, wanders=len(y) > _WANDERS)
        count = 2 ** int(np.log2(len(y)))
        more = typical_samples(box.measures, count, seed_for("marking", reduced.space.size, len(y)))
        if norm.pointwise:
            more[: count // 4] = box.extremes(count)[-count // 4 :]
        found = _solved(reduced, more, keep=False)
        y, squares, norms = (
            np.vstack([y, more]),
            np.hstack([squares, found[0]]),
            np.append(norms, found[1]),
        )


def _solved(reduced: ReducedModel, y: Floats, keep: bool) -> tuple[Floats, Floats]:
    """The squared indicators (cells, K) of the full solutions, and their norms."""
    space, load, squares, norms = reduced.space, reduced.load, [], []
    for rows in np.split(y, range(_BATCH, len(y), _BATCH)):
        U = reduced.full_solutions(rows, keep)
        squares.append(indicators_of(space, load, rows, U))
        norms.append(space.norms(load, rows, U))
    return np.hstack(squares), np.concatenate(norms)
