"""The two rules by which a run stops."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.strategy import Strategy, positive

# Errors of quadrature, interpolation and linear solves stay at this share of the error they add to.
_NEGLIGIBLE_SHARE = 1e-2
# Assumed where `qtol` is missing or absolute. A looser tolerance makes no quadrature coarser.
_TYPICAL_TOLERANCE = 1e-2
# Even in a rough run, moments err by no more than this share of the standard deviation.
_MAX_STATISTICS_ERROR = 0.02
# However loose `qtol` is, a run without `rtol` aims at no larger relative energy error than this.
_MAX_IMPLIED_RTOL = 0.1
_AVERAGING_GAIN = 3  # A quantity errs about this factor less than the data do at a point.
_MIN_SOLVER_TOLERANCE = 1e-12  # Rounding may keep CG from getting further.


@dataclass(frozen=True)
class BoundGoal:
    """Stop when the bounds on the errors of u and of the quantities are below their tolerances.

    Attributes:
        rtol: The tolerance for the relative energy error.
        qtol: A share of each quantity's root mean square, or absolute tolerances by name.
    """

    rtol: float | None
    qtol: float | Mapping[str, float] | None = None
    certified: ClassVar[bool] = True
    strategy: ClassVar[Strategy] = Strategy(fe_tolerance="balanced", bulk=0.5, inherit_meshes=True)

    @property
    def options(self) -> dict[str, Any]:
        """The tolerances by the names of their options."""
        return {"rtol": self.rtol, "eps": None, "qtol": self.qtol}

    @property
    def drives_energy(self) -> bool:
        """Whether the energy error has a tolerance."""
        return self.rtol is not None

    @property
    def tolerance(self) -> float:
        """The relative energy error to aim at.

        Without `rtol` it is about the root of `qtol`, since the error of a quantity is the product
        of the errors of u and of a dual solution.
        """
        qtol = self._relative_qtol or _TYPICAL_TOLERANCE
        return self.rtol or min(math.sqrt(qtol), _MAX_IMPLIED_RTOL)

    @property
    def ratio(self) -> float:
        """The ratio of the absolute bound B to |u_I| at which B / (|u_I| - B) is `tolerance`."""
        return self.tolerance / (1 + self.tolerance)

    @property
    def data_tolerance(self) -> float:
        """The tolerance for relative errors of the data. A quantity averages most of them away."""
        return min(self.tolerance, _AVERAGING_GAIN * (self._relative_qtol or 1.0))

    @property
    def quantity_accuracy(self) -> float:
        """The relative accuracy of the quadrature and interpolation of a quantity."""
        qtol = self._relative_qtol or _TYPICAL_TOLERANCE
        return _NEGLIGIBLE_SHARE * min(self.tolerance, qtol, _TYPICAL_TOLERANCE)

    @property
    def statistics_accuracy(self) -> float:
        """The accuracy of moments that cannot be exact, as a share of the standard deviation."""
        return min(self.tolerance, _MAX_STATISTICS_ERROR)

    @property
    def solver_tolerance(self) -> float:
        """The tolerance of iterative solves. The bound covers their error, so small is enough."""
        return max(_NEGLIGIBLE_SHARE * self.quantity_accuracy, _MIN_SOLVER_TOLERANCE)

    def of_quantity(self, name: str, size: float) -> float:
        """The absolute tolerance of a quantity with this root mean square, or infinity."""
        if isinstance(self.qtol, Mapping):
            return self.qtol.get(name, math.inf)
        return math.inf if self.qtol is None else self.qtol * size

    @property
    def _relative_qtol(self) -> float | None:
        return None if isinstance(self.qtol, Mapping) else self.qtol

    def met_by_estimate(self, estimate: float) -> bool:
        """Always false: the paper's estimate has an unknown constant, so it cannot end this run."""
        return False


@dataclass(frozen=True)
class EstimateGoal:
    """The paper's rule: stop when (zeta + C eta) / a_min is below `eps`."""

    tolerance: float
    certified: ClassVar[bool] = False
    drives_energy: ClassVar[bool] = True
    strategy: ClassVar[Strategy] = Strategy.paper()
    data_tolerance: ClassVar[float] = 1e-5
    quantity_accuracy: ClassVar[float] = 1e-5
    statistics_accuracy: ClassVar[float] = 1e-3
    solver_tolerance: ClassVar[float] = 1e-10

    @property
    def options(self) -> dict[str, Any]:
        """The tolerances by the names of their options."""
        return {"rtol": None, "eps": self.tolerance, "qtol": None}

    def met_by_estimate(self, estimate: float) -> bool:
        """Whether the estimate is below `eps`: line 8 of the paper's Algorithm 1."""
        return estimate < self.tolerance


type Goal = BoundGoal | EstimateGoal

_DEFAULT_GOAL = BoundGoal(1e-2, 1e-2)


def goal_of(given: Mapping[str, Any], earlier: Goal | None) -> Goal:
    """The goal for the options `rtol`, `qtol` and `eps`. `None` keeps an earlier run's value."""
    rtol, qtol, eps = (given[name] for name in ("rtol", "qtol", "eps"))
    if eps is not None:
        if other := "rtol" if rtol is not None else "qtol" if qtol is not None else None:
            raise InputError(
                f"{other} and eps: both are given; keep one, as they are two rules to stop"
            )
        return EstimateGoal(positive("eps", eps))
    if rtol is None and qtol is None:
        return earlier or _DEFAULT_GOAL
    kept = earlier if isinstance(earlier, BoundGoal) else BoundGoal(None)
    return BoundGoal(
        kept.rtol if rtol is None else positive("rtol", rtol),
        kept.qtol if qtol is None else _checked_qtol(qtol),
    )


def _checked_qtol(qtol: Any) -> float | dict[str, float]:
    if not isinstance(qtol, Mapping):
        return positive("qtol", qtol)
    if not qtol:
        raise InputError("qtol: it is empty; give a number, or tolerances as in {'heat': 0.5}")
    return {name: positive(f"qtol[{name!r}]", value) for name, value in qtol.items()}


def relative_bound[T: (float, Floats)](ratio: T) -> T:
    """B / (|u_I| - B), from the ratio of an absolute error bound B to the surrogate's |u_I|.

    It bounds the error relative to the true solution, and is infinite from a ratio of 1 on.
    """
    with np.errstate(divide="ignore"):
        bound = np.divide(ratio, np.maximum(1 - ratio, 0))
    return bound if isinstance(ratio, np.ndarray) else float(bound)
