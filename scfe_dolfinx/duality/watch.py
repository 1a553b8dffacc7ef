"""The few values of y at which the errors of the quantities are measured."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.sizes import Size
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.norms import Norm
from scfe_dolfinx.parameters.sampling import distinct, mixture, resampled, row_keys, seed_for
from scfe_dolfinx.parameters.tails import Tails, Weighted
from scfe_dolfinx.reduced_basis.over_box import Found

type Sampler = Callable[[int, int], Weighted]
"""Draws a number of values of y with a seed, and gives their weights in a mean."""

WATCHED_ROWS = 6
"""The values of y that get fluxes in each step, for the worst case."""
MEAN_ROWS = 16
"""A mean needs fluxes at more values of y than the worst case does."""

_WORST = 4  # The number of one quantity's worst values of y that steer the next refinements.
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

    def moved(
        self, found: Mapping[str, Found], targets: Mapping[str, float], norm: Norm, comm: Comm
    ) -> "Watch":
        """The watch for the values of y at which some radii were found to be large. Collective."""
        ranking = sorted(found, key=lambda name: -found[name].value / targets[name])
        failing = [name for name in ranking if found[name].value > targets[name] / 2] or ranking
        parts = [found[name] for name in failing]
        if norm.pointwise:
            worst = [part.worst(_WORST) for part in parts]
            rows = [y[k : k + 1] for k in range(WATCHED_ROWS) for y in worst]
            return self._replace(y=distinct_rows([*rows, self.y[:2]], WATCHED_ROWS))
        y, weights = np.vstack([p.y for p in parts]), np.concatenate([p.weights for p in parts])
        squares = weights * np.concatenate([p.values / max(p.value, 1e-150) for p in parts]) ** 2
        chosen, factors = resampled(comm.bcast(mixture(weights, squares, squares)), MEAN_ROWS)
        return self._replace(y=y[chosen], weights=factors * weights[chosen])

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
