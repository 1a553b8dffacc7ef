"""Training a reduced basis for a norm over the parameters, on a pool of samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.maximum import maximise
from scfe_dolfinx.parameters.norms import Norm
from scfe_dolfinx.parameters.sampling import distinct, extreme_samples
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.mean_training import train_in_mean
from scfe_dolfinx.reduced_basis.model import EXACT, ReducedModel
from scfe_dolfinx.reduced_basis.training import ABOVE_INTERPOLANTS, Trainer

POOL_SIZE = 1024  # The parameter values on which the basis is trained and the grid is judged.
_BASIS_SHARE = 0.15  # The basis may cost this share of the error that is aimed at.
# That share without closed forms. There a basis grows fast with its accuracy, and the mean square
# sees its error as it is.
MEAN_SHARE = 0.4
_INTERPOLANTS_SHARE = 0.7  # Of the basis' tolerance, for the data's empirical interpolants.
_TIGHTER = 0.9  # Training again pays once the tolerance has fallen by this factor.
_PEAK_STARTS = 12  # As many as one round of training can add.
_PEAK_LINE = 7  # The trials along a direction. A basis' error has only a few humps there.
_PEAK_ROUNDS = 4  # Each round lowers the peaks a lot, so later ones would gain little.
_OVERSHOOT = 1.5  # Between the samples, the error may pass the tolerance by this factor.


class Pool(NamedTuple):
    """What a training leaves: its samples of y, and the error of the basis.

    Attributes:
        y: The samples, (n, N).
        weights: Their weights in a mean.
        c: The reduced solutions there, or `None` if the training did not need them.
        error: An estimate from above of the largest relative energy error. For a basis that is
            trained in the mean, the root mean square.
        of_interpolants: The part of that error which the data's empirical interpolants cause.
        tolerance: What the training aimed at.
        directions: The parameters that it covered.
        critical: The values of y that it was told to include.
    """

    y: Floats
    weights: Floats | float
    c: Floats | None
    error: float
    of_interpolants: float
    tolerance: float
    directions: list[int]
    critical: Floats

    @property
    def shortfall(self) -> float:
        """The error of the empirical interpolants over what it may be."""
        return self.of_interpolants / (_INTERPOLANTS_SHARE * self.tolerance)

    def is_solved_by(self, reduced: ReducedModel) -> bool:
        """Whether `c` belongs to this model."""
        return self.c is not None and self.c.shape[1] == reduced.size

    def solved_by(self, reduced: ReducedModel) -> "Pool":
        """The pool with the solutions of this model as `c`. Collective."""
        return self if self.is_solved_by(reduced) else self._replace(c=reduced.solve(self.y))


def train_on_pool(
    trainer: Trainer,
    last: Pool | None,
    floor: Floor,
    norm: Norm,
    accuracy: float,
    critical: Floats,
    frozen: bool,
) -> Pool:
    """Train until the basis costs only a small share of a relative error. Collective.

    Args:
        trainer: What holds the basis.
        last: The pool of the last training, which is returned if it still suffices.
        floor: What errors are relative to where the solution is small.
        norm: The norm over the parameters.
        accuracy: The relative error that the run aims at.
        critical: Values of y that the pool of the worst case must include.
        frozen: Whether only to draw the pool, and leave the basis as it is.
    """
    reduced, accuracy = trainer.reduced, max(accuracy, EXACT)
    model, directions = reduced.space.scheme.model, reduced.directions
    if not (norm.pointwise or model.has_closed_forms):
        tolerance = MEAN_SHARE * accuracy
        if last and tolerance >= _TIGHTER * last.tolerance:
            return last
        errors = train_in_mean(trainer, tolerance)
        y, weights = Tails.of(model.box.measures).samples(POOL_SIZE)
        return Pool(y, weights, None, *errors, tolerance, directions, critical)

    # The norm dual to A_0 can understate an energy error by this factor.
    understatement = np.sqrt(reduced.space.scheme.operator.least_ratio)
    tolerance = _BASIS_SHARE * accuracy * understatement
    if (
        last
        and tolerance >= _TIGHTER * last.tolerance
        and last.is_solved_by(reduced)
        and last.directions == directions
        and np.array_equal(last.critical, critical)
    ):
        return last

    def suspects() -> Floats:
        return np.vstack([floor.valley, critical, reduced.forcing.landmarks])

    y = norm.pool(model.box.measures, POOL_SIZE, directions, suspects)
    trained, c, residuals = (
        (reduced, reduced.solve(y), np.ones(1)) if frozen else trainer.train(y, tolerance)
    )
    error = float(residuals.max() / understatement)
    return Pool(y, 1.0, c, error, trained.interpolation_error(), tolerance, directions, critical)


def train_at_peaks(trainer: Trainer, floor: Floor, train: Callable[[], Pool]) -> Pool:
    """Search between a pool's samples for the largest errors, and train there too. Collective.

    `train` brings the pool up to date with the basis.
    """
    dimension = len(trainer.reduced.forcing.scale.box)
    lines = dict.fromkeys(range(dimension), _PEAK_LINE)
    samples = distinct(extreme_samples(dimension, 2 * POOL_SIZE)[POOL_SIZE:])

    def errors(y: Floats) -> Floats:
        return trainer.reduced.errors(y, floor)

    for _ in range(_PEAK_ROUNDS):
        pool = train()
        summits, heights = maximise(errors, samples, errors(samples), lines, _PEAK_STARTS, sweeps=1)
        tolerance = max(pool.tolerance, ABOVE_INTERPOLANTS * pool.of_interpolants)
        if heights[0] <= _OVERSHOOT * tolerance or trainer.reduced.is_full:
            return pool
        trainer.train(np.vstack([summits, samples]), tolerance)
    return train()
