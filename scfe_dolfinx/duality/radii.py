"""The radius B(y) B*(y) of a quantity's interval, at some values of y and over the box.

B bounds the energy error of u, and B* that of the dual solution.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL, Dual
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.scan import Scan
from scfe_dolfinx.parameters.search import Landscape
from scfe_dolfinx.reduced_basis.energy_bounds import FluxBasis, solve_at
from scfe_dolfinx.reduced_basis.over_box import Product, doubt_about
from scfe_dolfinx.solution.quantity_data import Radius


class Measured(NamedTuple):
    """One problem's bound on the energy error, and its solution's norm, at K values of y.

    Attributes:
        shares: Each owned cell's share of the squared bound, (cells, K).
    """

    bounds: Floats
    norms: Floats
    shares: Floats


def measured(solutions: PrimalDual, y: Floats, positions: Collection[int]) -> dict[int, Measured]:
    """Solve some distinct problems in full at rows of y, and bound their errors. Collective."""
    states, space, found = solutions.states, solutions.space, {}
    solve_at([states[k].bounds for k in sorted(positions)], y, space.scheme.operator.is_wide)
    for k in sorted(positions):
        squares = states[k].bounds.squares(y)
        sums = allreduce(space.comm, squares.sum(axis=0))
        shares = squares / np.maximum(sums, 1e-300)
        found[k] = Measured(np.sqrt(sums), states[k].reduced.norms(y), shares)
    return found


class Radii:
    """The radius of one quantity's interval as a function of y. All methods are collective.

    Args:
        solutions: The primal and the dual solutions.
        dual: The quantity's dual problem.
        basis_errors: The largest relative error of each problem's basis, if it was trained
            beforehand. Few fluxes may miss its peaks, so it is added in squares.
    """

    def __init__(
        self, solutions: PrimalDual, dual: Dual, basis_errors: Sequence[float] | None = None
    ) -> None:
        self._solutions, self._dual, self._basis_errors = solutions, dual, basis_errors
        self._positions = list(dict.fromkeys([PRIMAL, dual.leader]))
        self._bounds = [solutions.states[k].bounds for k in self._positions]

    def __call__(self, y: Floats) -> Floats:
        """The radius at rows of y."""
        factors = []
        for k, bounds in zip(self._positions, self._bounds, strict=True):
            factors.append(bounds(y))
            if self._basis_errors:
                norms = self._solutions.states[k].reduced.norms(y)
                factors[-1] = np.hypot(factors[-1], self._basis_errors[k] * norms)
        with np.errstate(invalid="ignore"):  # Zero times the infinity of an unbalanced load.
            radii = np.abs(self._dual.ratio(y)) * factors[0] * factors[-1]
        return np.nan_to_num(radii, nan=np.inf, posinf=np.inf)

    @property
    def product(self) -> Product:
        """The radius, for its norms over the box."""
        return Product(self, self._bounds)

    def landscape(self, starts: Floats) -> Landscape:
        """Where the radius can peak, apart from some values of y to try first."""
        space, forcing = self._solutions.space, self._dual.forcing
        landmarks = np.vstack([self._solutions.model.forcing.landmarks, forcing.landmarks])
        strong = {*space.scheme.operator.strong_directions, *forcing.directions}
        starts = np.vstack([starts, np.unique(landmarks, axis=0)])
        return Landscape(starts, strong, self.scan, space.size)

    def doubt(self) -> str | None:
        """Why a search cannot be trusted to find the largest radius, if it cannot."""
        return doubt_about(self.scan, self._bounds[0])

    def as_data(self, rest: float, largest: float) -> Radius | None:
        """The radius as a result keeps it, if that needs no mesh. `Radius` has the arguments."""
        forms = [bounds.form for bounds in self._bounds if isinstance(bounds, FluxBasis)]
        return Radius(tuple(forms), self._dual.ratio, rest, largest) if forms else None

    @property
    def scan(self) -> Scan:
        """How fast the data of the problem and of the dual move with the parameters."""
        return Scan.finest([self._solutions.model.forcing.scan, self._dual.forcing.scan])
