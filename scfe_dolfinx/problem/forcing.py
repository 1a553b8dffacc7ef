"""The right-hand side of the problem or of one of its duals, which share the operator."""

from dataclasses import dataclass
from functools import cached_property

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.base import directions_of_all
from scfe_dolfinx.expressions.extremes import inner_extremes
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.parameters.scan import Scan, intervals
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

    @cached_property
    def scan(self) -> Scan:
        """How fast the load and the operator move with the parameters."""
        data, dimension = (*self.load.data, *self.scale.operator), len(self.scale.box)
        parts = {part for datum in data for factor in datum.exact for part in factor}
        scans = [datum.scan for datum in data]
        for formula in (Factors([(part,)]) for part in parts if not isinstance(part, int)):
            counts = {n: intervals(formula, n, dimension) for n in formula.directions}
            scans.append(Scan({n: count for n, count in counts.items() if count > 1}))
        return Scan.finest(scans)
