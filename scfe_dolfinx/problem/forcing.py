"""What tells the problem and its duals apart."""

from dataclasses import dataclass

from scfe_dolfinx.problem.factors import Factors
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
        return Factors(self.load.factors, self.load.dirichlet.factors).directions
