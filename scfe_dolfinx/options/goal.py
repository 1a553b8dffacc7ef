"""The two rules by which a run stops."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.options.strategy import Strategy

# Side errors stay at this share of the tolerance, and a looser tolerance does not loosen them.
_NEGLIGIBLE, _LOOSE = 1e-2, 1e-2


@dataclass(frozen=True)
class BoundGoal:
    """Stop when the bound on the relative energy error is below `rtol`."""

    tolerance: float
    name: ClassVar[str] = "rtol"
    certified: ClassVar[bool] = True
    strategy: ClassVar[Strategy] = Strategy(fe_tolerance="balanced", bulk=0.5, inherit_meshes=True)

    @property
    def ratio(self) -> float:
        """The value of B / |u_I| at which `relative_bound` equals the tolerance."""
        return self.tolerance / (1 + self.tolerance)

    @property
    def quantity_accuracy(self) -> float:
        """The relative accuracy of the quadrature and interpolation of a quantity."""
        return _NEGLIGIBLE * min(self.tolerance, _LOOSE)

    @property
    def solver_tolerance(self) -> float:
        """That of iterative solves. The bound holds their error, so it need only be small."""
        return max(_NEGLIGIBLE * self.quantity_accuracy, 1e-12)

    def met_by_estimate(self, estimate: float) -> bool:
        """Never, since the paper's estimate has an unknown constant."""
        return False


@dataclass(frozen=True)
class EstimateGoal:
    """The paper's rule: stop when (zeta + C eta) / a_min is below `eps`."""

    tolerance: float
    name: ClassVar[str] = "eps"
    certified: ClassVar[bool] = False
    strategy: ClassVar[Strategy] = Strategy.paper()
    quantity_accuracy: ClassVar[float] = 1e-5
    solver_tolerance: ClassVar[float] = 1e-10

    def met_by_estimate(self, estimate: float) -> bool:
        """Line 8 of the paper's Algorithm 1."""
        return estimate < self.tolerance


type Goal = BoundGoal | EstimateGoal

GOALS = BoundGoal, EstimateGoal
DEFAULT_GOAL = BoundGoal(1e-2)


def relative_bound[T: (float, Floats)](ratio: T) -> T:
    """From B / |u_I| to B / (|u_I| - B), which bounds the error relative to the true solution."""
    with np.errstate(divide="ignore"):
        bound = np.divide(ratio, np.maximum(1 - ratio, 0))
    return bound if isinstance(ratio, np.ndarray) else float(bound)
