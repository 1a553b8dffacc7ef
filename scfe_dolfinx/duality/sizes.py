"""How large the quantities are, and so how small their errors must be."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.primal_dual import Solutions
from scfe_dolfinx.options.goal import BoundGoal
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.tails import Tails, Weighted
from scfe_dolfinx.solution.figures import rounded_up

_TYPICAL, _EXTREME = 256, 128
_NONLINEAR_SAVING = 8  # A form that needs the mesh gets this many times fewer samples.
_PEAKS = 2
# A quantity that its error bar cannot tell from zero is pursued down to this share of its scale.
_SMALL = 1e-2
CANCELLATION = 4e-15  # Of the integrands, which may be far larger than a quantity, as in kelvin.
_ROUNDING = 1e-12  # Of a quantity's scale and of its largest value.
_TINY = 1e-100  # For a quantity that is zero throughout, so that ratios to it stay finite.
_ABOVE_ROUNDING = 8  # No tolerance is pursued below this multiple of the rounding.


class Size(NamedTuple):
    """What samples tell of a quantity.

    Attributes:
        rms: Its root mean square.
        largest: Its largest absolute value.
        extremes: The values of y at which it is least and largest, (2, N).
        scale: What its error would be if u were all wrong: for a dual z, the norm of |u| |z|.
        peaks: Values of y at which that product is largest.
        products: That product at the `typical` samples.
        integrands: Their size, for a quantity that is affine in u.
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


def typical(solutions: Solutions, count: int = _TYPICAL) -> Weighted:
    """The samples of the distributions that sizes come from."""
    return Tails.of(solutions.model.box.measures).samples(count)


def sizes_of(solutions: Solutions) -> dict[str, Size]:
    """Those of all quantities. The ones without a dual have the scale 0 as yet. Collective."""
    (usual, usual_weights), extreme = typical(solutions), solutions.model.box.extremes(_EXTREME)
    duals = solutions.duals
    landmarks = [
        own.landmarks for own in (*duals.distinct, *(d.forcing for d in duals.bounded.values()))
    ]
    y = np.vstack([usual, extreme, *landmarks])
    norms = [state.reduced.norms(y) for state in solutions.states]
    affine = {}
    if solutions.outputs:
        affine = dict(zip(solutions.outputs, solutions.all_outputs(y).T, strict=True))
    sizes = {}
    for name in duals.functionals:
        rows, weights = y, usual_weights
        if name not in affine:
            rows, weights = typical(solutions, _TYPICAL // _NONLINEAR_SAVING)
            rows = np.vstack([rows, extreme[: _EXTREME // _NONLINEAR_SAVING]])
        values = affine[name] if name in affine else solutions.values(name, rows)
        products = np.zeros(len(y))
        if dual := duals.bounded.get(name):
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
    tolerance = max(goal.of_quantity(name, size.rms), _ABOVE_ROUNDING * error.rounding, _TINY)
    if not math.isfinite(size.rms):
        return math.inf
    if _seems_zero(goal, size, error):
        small = 1 if size.rms <= _ABOVE_ROUNDING * error.rounding else _SMALL
        return max(tolerance, goal.of_quantity(name, small * size.scale))
    return tolerance


def shortfall(goal: BoundGoal, name: str, size: Size, error: Error) -> str | None:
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
