"""The few values of y at which the errors of the quantities are measured."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.sizes import Size
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.sampling import distinct, mixture, resampled, row_keys, seed_for
from scfe_dolfinx.parameters.tails import Tails, Weighted

type Sampler = Callable[[int, int], Weighted]
"""Draws a number of values of y with a seed, and gives their weights in a mean."""

_CANDIDATES = 1024  # A sampler draws from this many samples, at a reduced solve each.


class Watch(NamedTuple):
    """The values of y that stand for the box between two searches, and what the last one found.

    Attributes:
        y: The values at which the bounds are computed.
        weights: The weights of `y` in a mean.
        estimated: The values at which the estimates are computed. For a mean without closed forms
            they are the first rows of `y`.
        sizes: The size of each quantity, by name.
    """

    y: Floats
    weights: Floats | float
    estimated: Floats
    sizes: dict[str, Size]

    def extreme_rows(self, names: Collection[str], count: int, box: Box) -> Floats:
        """Values of y at which most of some quantities are extreme, and then watched ones."""
        extremes = np.vstack([self.sizes[name].extremes for name in names])
        keys = row_keys(extremes)
        common = [keys.index(key) for key, _ in Counter(keys).most_common(count - count // 3)]
        return distinct_rows([extremes[common], self.y[: count // 2], box.extremes(count)], count)


def distinct_rows(parts: Sequence[Floats], count: int) -> Floats:
    """The first `count` distinct rows of some arrays."""
    return distinct(np.vstack(parts) + 0.0)[:count]  # The sum turns -0.0 into 0.0.


def importance_sampler(solutions: PrimalDual) -> Sampler:
    """A sampler of new values of y, by |u| |z| for a dual z or else by the quantity. Collective."""
    states, duals = solutions.states, solutions.duals
    seed = seed_for("error bars", solutions.space.size, *(state.reduced.size for state in states))
    y, weights = Tails.of(solutions.model.box.measures).samples(_CANDIDATES, seed)
    norms = [state.reduced.norms(y) for state in states]
    sizes = [dual.ratio(y) * norms[PRIMAL] * norms[dual.leader] for dual in duals.bounded.values()]
    sizes += [solutions.values(name, y) for name in duals.estimated if duals.plans[name].is_affine]
    shares = solutions.space.comm.bcast(mixture(weights, *(weights * size**2 for size in sizes)))

    def draw(count: int, seed: int) -> Weighted:
        chosen, reweighting = resampled(shares, count, seed)
        return Weighted(y[chosen], reweighting * weights[chosen])

    return draw
