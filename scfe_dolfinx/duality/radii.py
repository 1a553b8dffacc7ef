"""The product B(y) B*(y) of the bounds for u and for a dual solution, and its largest value."""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.duality.solutions import Solutions
from scfe_dolfinx.fem.flux import Equilibration
from scfe_dolfinx.fem.majorant import Majorant
from scfe_dolfinx.fem.residuals import OVERSTATEMENT
from scfe_dolfinx.problem.dual import PRIMAL, Dual
from scfe_dolfinx.shared_mesh.estimators import energy_indicators
from scfe_dolfinx.shared_mesh.fluxes import Equilibrations, by_region
from scfe_dolfinx.shared_mesh.spatial_bounds import MARGIN, SpatialBounds
from scfe_dolfinx.shared_mesh.spatial_search import Row, SpatialSearch, as_array, as_rows

_FIRST_FLUXES = 4  # The leading values of the estimator that get a flux at once.
_WORST = 4  # So many of a quantity's worst values steer the next refinements.
_ESTIMATOR, _COMMON, _OWN = range(3)  # What gives an error: residuals, or a flux by its weights.


class Factor(NamedTuple):
    """One problem's bound and the norm of its solution at K values of y.

    Attributes:
        shares: Each owned cell's share of the squared bound, (cells, K).
    """

    bounds: Floats
    norms: Floats
    shares: Floats


class Radii:
    """The radii of the intervals around the corrected values. Collective; close it after use."""

    def __init__(self, solutions: Solutions) -> None:
        self._solutions, self._space = solutions, solutions.space
        self.equilibrations = Equilibrations(solutions.space)
        self._wide = solutions.space.scheme.operator.is_wide
        # By problem and by what gave it: the norm, and then the squared error by region.
        self._known: dict[tuple[int, int], dict[Row, Floats]] = {}

    def close(self) -> None:
        """Free the factorisation."""
        self.equilibrations.close()

    def factors(self, y: Floats, positions: Collection[int]) -> dict[int, Factor]:
        """Those of some of the distinct problems."""
        parts: dict[int, list[Factor]] = {position: [] for position in positions}
        for equilibration, rows in self.equilibrations.batches(y, self._wide) if parts else ():
            for position, own in parts.items():
                squares, found = self._bounded(position, equilibration, rows)
                known = self._known.setdefault((position, _OWN if self._wide else _COMMON), {})
                known |= zip(as_rows(rows), found, strict=True)
                sums = found[:, 1:].sum(axis=1)
                own.append(Factor(np.sqrt(sums), found[:, 0], squares / np.maximum(sums, 1e-300)))
        return {k: Factor(*map(np.hstack, zip(*own, strict=True))) for k, own in parts.items()}

    def largest(
        self, dual: Dual, basis_errors: Sequence[float], starts: Floats, hopeless: float
    ) -> tuple[float, Floats]:
        """The largest radius that a search finds, and the values of y to watch.

        Args:
            dual: That of the quantity.
            basis_errors: The largest relative error of each problem's basis. It is not smooth in
                y, so the fluxes may miss its peaks, and it is added in squares.
            starts: Values of y at which the radius may be largest. Each gets a flux.
            hopeless: Past this radius, the search need not be thorough.
        """
        for earlier in range(PRIMAL + 1, dual.leader):  # Their searches are over.
            self._known.pop((earlier, _ESTIMATOR), None)
        product = functools.partial(self._product, dual, basis_errors)

        def sizes(y: Floats, own: bool) -> tuple[Floats, Floats]:
            regions = product(_OWN if own else _COMMON, y)
            return np.sqrt(regions.sum(axis=1)), regions

        strong = {*self._space.scheme.operator.strong_directions, *dual.forcing.directions}
        search = SpatialSearch(functools.partial(product, _ESTIMATOR), starts, sorted(strong))
        search.widen(lambda y: y[:0])
        found = SpatialBounds(sizes, self._wide)
        found.add(np.vstack([starts, search.ranked()[0][:_FIRST_FLUXES]]))
        if MARGIN * (radius := found.largest()) <= hopeless:
            radius = found.exhaust(search, hopeless / MARGIN)
        return MARGIN * radius, found.worst(search, _WORST)

    def _product(self, dual: Dual, basis_errors: Sequence[float], kind: int, y: Floats) -> Floats:
        """The squared radius by region, (K, regions), half from each of the two errors."""
        parts = []
        for position in (PRIMAL, dual.leader):
            found = self._errors(position, kind, y)
            extra = (basis_errors[position] * found[:, :1]) ** 2 / (found.shape[1] - 1)
            parts.append(found[:, 1:] + (OVERSTATEMENT if kind == _ESTIMATOR else 1) * extra)
        own, other = (part.sum(axis=1, keepdims=True) for part in parts)
        return dual.ratio(y)[:, None] ** 2 * (parts[0] * other + parts[1] * own) / 2

    def _errors(self, position: int, kind: int, y: Floats) -> Floats:
        known, rows = self._known.setdefault((position, kind), {}), as_rows(y)
        if new := list(dict.fromkeys(row for row in rows if row not in known)):
            if kind == _ESTIMATOR:
                reduced, values = self._solutions.states[position].reduced, as_array(new)
                c = reduced.solve(values)
                found = self._summed(
                    reduced.solution_norms(values, c), energy_indicators(reduced, values, c)
                )
            else:
                batches = self.equilibrations.batches(as_array(new), kind == _OWN)
                found = np.vstack([self._bounded(position, *batch)[1] for batch in batches])
            known |= zip(new, found, strict=True)
        return np.array([known[row] for row in rows])

    def _bounded(
        self, position: int, equilibration: Equilibration, y: Floats
    ) -> tuple[Floats, Floats]:
        """The squared bound by cell, and the rows that `_known` keeps."""
        reduced, space = self._solutions.states[position].reduced, self._space
        c = reduced.solve(y)
        arguments = reduced.load, y, space.dofmap, reduced.functions(c)
        sigma = equilibration.fluxes(*arguments)
        squares = Majorant(space.scheme, space.faces, *arguments, sigma).squares()
        return squares, self._summed(reduced.solution_norms(y, c), squares)

    def _summed(self, norms: Floats, squares: Floats) -> Floats:
        return np.column_stack([norms, by_region(self._space, squares)])
