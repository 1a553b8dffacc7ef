"""The right-hand side of the problem or of one of its duals, which share the operator."""

from dataclasses import dataclass
from functools import cached_property

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.base import directions_of_all
from scfe_dolfinx.expressions.extremes import inner_extremes
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.problem.load import Level, Load
from scfe_dolfinx.problem.scale import Scale


@dataclass(frozen=True, eq=False)
class Forcing:
    """The level of a solution u, the load of u minus that level, and the scale of its errors."""

    level: Level
    load: Load
    scale: Scale

    @property
    def directions(self) -> list[int]:
        """The parameters that the load holds."""
        return directions_of_all(self.load.data)

    @cached_property
    def landmarks(self) -> Floats:
        """Values of y at which the data peak inside the box, perhaps too narrowly for a search."""
        factors = Factors(*(datum.exact for datum in (*self.load.data, *self.scale.operator)))
        return inner_extremes(factors, len(self.scale.box))
