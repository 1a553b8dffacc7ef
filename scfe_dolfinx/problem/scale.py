"""What errors are relative to, also where the loads cancel and the norm of u is zero."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data import samples
from scfe_dolfinx.data.base import Data, directions_of_all
from scfe_dolfinx.fem.equation import LEAST_NORM, SWITCHED_OFF
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.sampling import lattice
from scfe_dolfinx.parameters.valleys import valley_bottoms, valley_samples
from scfe_dolfinx.problem.boundary import Boundary
from scfe_dolfinx.problem.load import Level, Load

type Norms = Callable[[Floats], Floats]
"""Gives the norm of u, or of an approximation, for rows of y."""

# A u that varies by less than this share of its level counts as constant.
_CONSTANT = 1e-7
_VALLEY_SAMPLES = 128  # Each costs a bounded least-squares problem.
_MOST_CORNERS = 256  # At most so many corners are tried for the largest effect.


@dataclass(frozen=True, eq=False)
class Scale:
    """What the problem alone says about the size of u."""

    box: Box
    boundary: Boundary
    operator: Sequence[Data]
    level: Level
    load: Load
    a_min: float

    def nonzero(self, norms: Floats) -> Floats:
        """Norms of u, kept above that of rounding."""
        return np.maximum(norms, max(self.rounding_energy, LEAST_NORM))

    def warnings(self, norms: Floats) -> tuple[str, ...]:
        """A sentence for the reader if all these norms of u are only rounding."""
        if norms.max() > self.nonzero(np.zeros(1))[0]:
            return ()
        sentence = (
            f"u is constant, up to {_CONSTANT:g} of its level, so the error bound is relative to "
            "a variation of that size."
        )
        return (sentence,)

    @cached_property
    def rounding_energy(self) -> float:
        """The energy norm of a u that varies so little beside its level that it is constant."""
        initial, data = self.boundary.initial, self.boundary.dirichlet
        values = np.abs(samples.on_facets(data, data.facets, np.zeros((1, len(self.box)))))
        rows = lattice(self.level.factors.directions, len(self.box), corners_only=True)
        magnitude = values.max(initial=np.abs(self.level(rows)).max())
        size, weight = np.ptp(initial.x, axis=0).max(), initial.revolution(initial.x).mean()
        unit = np.sqrt(self.a_min * weight) * size ** (initial.dim / 2 - 1)
        return float(_CONSTANT * magnitude * unit)

    @cached_property
    def load_directions(self) -> list[int]:
        """The parameters that change the load and not the operator, or else all that change it."""
        load, boundary = self.load, self.boundary
        data = load.source, load.dirichlet, load.ambient, boundary.neumann
        directions, others = directions_of_all(data), directions_of_all(self.operator)
        return [n for n in directions if n not in others] or directions


class Floor:
    """A hundredth of the loads' largest effect, for the operator at each y.

    The largest effect is sought where the loads are strongest at the centre of the box, and at the
    opposite corner. Another setting may be stronger, so the floor errs on the low, strict side.
    """

    def __init__(self, scale: Scale, norms: Norms) -> None:
        self._scale, self._norms, self._directions = scale, norms, scale.load_directions

    def __call__(self, y: Floats) -> Floats:
        """The floor for each row of `y`."""
        largest = np.zeros(len(y))
        for setting in self._strongest:
            rows = y.copy()
            rows[:, self._directions] = setting
            largest = np.maximum(largest, self._norms(rows))
        return self._scale.nonzero(SWITCHED_OFF * largest)

    def under(self, y: Floats, norms: Floats) -> Floats:
        """The larger of the norm of u and the floor at each y, which errors are relative to."""
        return np.maximum(norms, self(y))

    @cached_property
    def valley(self) -> Floats:
        """Parameter values at which the loads come closest to cancelling, where errors peak."""
        dimension = len(self._scale.box)
        if not self._directions:
            return np.empty((0, dimension))
        arguments = dimension, self._directions, _VALLEY_SAMPLES, SWITCHED_OFF / 2
        return valley_samples(lambda y: self._norms(y) ** 2, *arguments)

    def bottoms(self, y: Floats) -> Floats:
        """For the first distinct operators among rows of y, the loads that cancel most nearly."""
        if not self._directions:
            return y[:0]
        operators = y.copy()
        operators[:, self._directions] = 0
        first = np.sort(np.unique(operators, axis=0, return_index=True)[1])[:_VALLEY_SAMPLES]
        return valley_bottoms(lambda y: self._norms(y) ** 2, y[first], self._directions)

    def warnings(self, norms: Floats, references: Floats) -> tuple[str, ...]:
        """A sentence for the reader if the floor has replaced some norms of u as `references`."""
        if (constant := self._scale.warnings(norms)) or not np.any(norms < references):
            return constant
        names = ", ".join(self._scale.box.names[n] for n in self._directions) or "the parameters"
        sentence = (
            f"For some values of {names} the loads are switched off or cancel. Where their effect "
            f"is below {SWITCHED_OFF:.0%} of the largest, the error bound is relative to that "
            f"{SWITCHED_OFF:.0%}, and not to u itself."
        )
        return (sentence,)

    @cached_property
    def _strongest(self) -> list[Floats]:
        if not self._directions:
            return []
        corners = lattice(self._directions, len(self._scale.box), corners_only=True)
        corners = corners[:: -(-len(corners) // _MOST_CORNERS)]
        best = corners[self._norms(corners).argmax(), self._directions]
        return [best, -best]
