"""What tells the problem and its duals apart."""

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
    """The level of a solution, the load of its rest, and what its errors are relative to."""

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
