"""The spatial estimator on a shared mesh from full solves, for data that are not separable.

It needs no reduced system, which would cost more than the solves on a mesh that is refined again.
"""

from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import SpatialError
from scfe_dolfinx.diffusion.indicators import indicators_of
from scfe_dolfinx.fem.equation import SWITCHED_OFF
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.norms import Norm
from scfe_dolfinx.parameters.sampling import seed_for, typical_samples
from scfe_dolfinx.reduced_basis.training import Trainer

_FIRST_SAMPLES = 8  # Enough where the error stays in its place.
_MOST_SAMPLES = 256  # Each costs a full solve.
# The samples double while their two halves put more than this share of the error in other cells.
_DISAGREEMENT = 0.45
_MOVING_SAMPLES = 32  # An error that needs more samples is taken to move with the parameters.
_BATCH = 16  # So many full solutions are held at once.


def sampled_estimator(trainer: Trainer, norm: Norm, critical: Floats) -> SpatialError:
    """The relative residual estimator over samples of y. Collective.

    The first solutions, among them those at the `critical` values of y, join the basis.
    """
    space, scale = trainer.reduced.space, trainer.reduced.forcing.scale
    box, comm = scale.box, space.comm
    y = typical_samples(box.measures, _FIRST_SAMPLES)
    if norm.pointwise:
        y = np.vstack([critical, box.extremes(_FIRST_SAMPLES)])
    squares, norms = _solved(trainer, y, keep=True)
    while True:
        sizes = norm.reference(norms, partial(np.full_like, norms, SWITCHED_OFF * norms.max()))
        relative = squares / scale.nonzero(sizes) ** 2
        sums = allreduce(comm, relative.sum(axis=0))
        shares = relative / np.maximum(sums, 1e-300)
        first, second = (half.mean(axis=1) for half in np.array_split(shares, 2, axis=1))
        disagreement = allreduce(comm, np.abs(first - second).sum()) / 2
        if len(y) >= _MOST_SAMPLES or disagreement <= _DISAGREEMENT:
            indicators = relative @ norm.emphasis(sums, 1)
            return SpatialError(norm.of(np.sqrt(sums)), indicators, len(y) > _MOVING_SAMPLES)
        count = 2 ** int(np.log2(len(y)))
        more = typical_samples(box.measures, count, seed_for("marking", space.size, len(y)))
        if norm.pointwise:
            more[: count // 4] = box.extremes(count)[-count // 4 :]
        more_squares, more_norms = _solved(trainer, more, keep=False)
        y = np.vstack([y, more])
        squares, norms = np.hstack([squares, more_squares]), np.append(norms, more_norms)


def _solved(trainer: Trainer, y: Floats, keep: bool) -> tuple[Floats, Floats]:
    """The squared indicators (cells, K) of the full solutions, and their norms."""
    space, load, squares, norms = trainer.reduced.space, trainer.reduced.load, [], []
    for rows in np.split(y, range(_BATCH, len(y), _BATCH)):
        U = trainer.full_solutions(rows, keep)
        squares.append(indicators_of(space, load, rows, U))
        norms.append(space.norms(load, rows, U))
    return np.hstack(squares), np.concatenate(norms)
