"""How large the quantities are, and so how small their errors must be."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.options.goal import BoundGoal
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.tails import Tails, Weighted
from scfe_dolfinx.solution.figures import rounded_up

_TYPICAL_SAMPLES = 256  # Enough for a root mean square to several percent.
_EXTREME_SAMPLES = 128  # The extreme values of y among which the largest value is sought.
_NONLINEAR_SAVING = 8  # A form that needs the mesh gets this many times fewer samples.
_PEAKS = 2  # The values of y with the largest |u| |z|, from which a search starts.
# A quantity that its error bar cannot tell from zero is pursued down to this share of its scale.
_NEAR_ZERO_SHARE = 1e-2
# Rounding costs this share of the integrands, which may be far larger than a quantity in kelvin.
CANCELLATION = 4e-15
_ROUNDING = 1e-12  # Rounding also costs this share of a quantity's scale and of its largest value.
_MIN_TOLERANCE = 1e-100  # For a quantity that is zero throughout, so that ratios to it stay finite.
_ABOVE_ROUNDING = 8  # No tolerance is pursued below this multiple of the rounding.


class Size(NamedTuple):
    """How large a quantity is, from samples.

    Attributes:
        rms: The root mean square.
        largest: The largest absolute value.
        extremes: The values of y at which it is least and largest, (2, N).
        scale: What its error would be if u were all wrong: for a dual z, the norm of |u| |z|.
        peaks: Values of y at which |u| |z| is largest.
        products: |u| |z| at the `typical` samples.
        integrands: The size of the integrands, if the quantity is affine in u.
    """

    rms: float
    largest: float
    extremes: Floats
    scale: float
    peaks: Floats
    products: Floats
    integrands: float

    @property
    def rounding(self) -> float:
        """What rounding costs in any case."""
        return _ROUNDING * (self.scale + self.largest) + CANCELLATION * self.integrands


class Error(NamedTuple):
    """A quantity's absolute error, and its part from rounding.

    Attributes:
        certain: Whether finer meshes are sure to remove most of it.
    """

    size: float
    rounding: float
    certain: bool


def typical(solutions: PrimalDual, count: int = _TYPICAL_SAMPLES) -> Weighted:
    """The samples of the distributions that sizes come from."""
    return Tails.of(solutions.model.box.measures).samples(count)


def sizes_of(solutions: PrimalDual) -> dict[str, Size]:
    """The size of each quantity. The `scale` is left at 0 where there is no dual. Collective."""
    (usual, usual_weights), extreme = (
        typical(solutions),
        solutions.model.box.extremes(_EXTREME_SAMPLES),
    )
    duals = solutions.duals
    forcings = *duals.distinct, *(dual.forcing for dual in duals.bounded.values())
    y = np.vstack([usual, extreme, *(forcing.landmarks for forcing in forcings)])
    norms = [state.reduced.norms(y) for state in solutions.states]
    affine = {}
    if solutions.outputs:
        affine = dict(zip(solutions.outputs, solutions.all_outputs(y).T, strict=True))
    sizes = {}
    for name, plan in duals.plans.items():
        rows, weights = y, usual_weights
        if name not in affine:
            rows, weights = typical(solutions, _TYPICAL_SAMPLES // _NONLINEAR_SAVING)
            rows = np.vstack([rows, extreme[: _EXTREME_SAMPLES // _NONLINEAR_SAVING]])
        values = affine[name] if name in affine else solutions.values(name, rows)
        products = np.zeros(len(y))
        if dual := plan.dual:
            products = np.abs(dual.ratio(y)) * norms[PRIMAL] * norms[dual.leader]
        counted = slice(None if solutions.settings.norm.pointwise else len(usual))
        sizes[name] = Size(
            root_mean_square(values[: len(weights)], weights),
            float(np.abs(values).max()),
            rows[[values.argmin(), values.argmax()]],
            solutions.settings.norm.of(products[counted], usual_weights),
            y[np.argsort(-products, kind="stable")[:_PEAKS]],
            products[: len(usual)],
            solutions.outputs[name].form.size if name in affine else 0.0,
        )
    return sizes


def target(goal: BoundGoal, name: str, size: Size, error: Error) -> float:
    """The error to aim at: the tolerance, unless that is out of reach."""
    tolerance = max(
        goal.of_quantity(name, size.rms), _ABOVE_ROUNDING * error.rounding, _MIN_TOLERANCE
    )
    if not math.isfinite(size.rms):
        return math.inf
    if _seems_zero(goal, size, error):
        small = 1 if size.rms <= _ABOVE_ROUNDING * error.rounding else _NEAR_ZERO_SHARE
        return max(tolerance, goal.of_quantity(name, small * size.scale))
    return tolerance


def tolerance_remark(goal: BoundGoal, name: str, size: Size, error: Error) -> str | None:
    """Why a run has left a quantity's error above its tolerance, as a sentence."""
    bar, tolerance = rounded_up(error.size), goal.of_quantity(name, size.rms)
    if _seems_zero(goal, size, error):
        return (
            f"The quantity {name!r} is zero, to within its error bar of {bar}, so a relative qtol "
            "has no meaning for it; to resolve a smaller value, give it an absolute tolerance."
        )
    if not error.size > tolerance:
        return None
    cause = "refining the mesh no longer lowers it"
    if tolerance < _ABOVE_ROUNDING * error.rounding:
        cause = "that is the limit of rounding"
    return (
        f"The error bar of the quantity {name!r} is {bar}, above its tolerance of "
        f"{tolerance:.2g}, but {cause}."
    )


def _seems_zero(goal: BoundGoal, size: Size, error: Error) -> bool:
    return not isinstance(goal.qtol, Mapping | None) and size.rms <= error.size
