"""The radius B(y) B*(y) of a quantity's interval, and its largest value over the box.

B bounds the energy error of u, and B* that of the dual solution. Their fluxes take the weights of
the box's centre, which share one factorisation, or their own weights: the coefficient at their y.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL, Dual
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.patch import OVERSTATEMENT
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.shared_mesh.fluxes import TRIED_OWN, batches, by_region, own_weights_pay
from scfe_dolfinx.shared_mesh.known_errors import Source
from scfe_dolfinx.shared_mesh.residuals import energy_indicators
from scfe_dolfinx.shared_mesh.spatial_bounds import MARGIN, Effort, SpatialBounds
from scfe_dolfinx.shared_mesh.spatial_search import SpatialSearch

_FIRST_FLUXES = 2  # The leading values of the estimator that get a flux at once.
# An absolute error follows the size of u and of the dual, so few values of y come near its peak.
_EFFORT = Effort(peaks=4, batch=4, doubt=2)
_WATCHED_WORST = 4  # The number of a quantity's worst values of y that steer the next refinements.


class EnergyBounds(NamedTuple):
    """One problem's bound on the energy error, and its solution's norm, at K values of y.

    Attributes:
        shares: Each owned cell's share of the squared bound, (cells, K), if it was asked for.
    """

    bounds: Floats
    norms: Floats
    shares: Floats


class Radii:
    """The radii of the intervals around the corrected values. All methods are collective."""

    def __init__(self, solutions: PrimalDual) -> None:
        self._solutions, self._space = solutions, solutions.space
        self._wide = solutions.space.scheme.operator.is_wide

    def choose_weights(self, y: Floats) -> None:
        """Go back to the centre's weights, unless own weights pay at the first rows of y."""

        def bounds(own_weights: bool) -> Floats:
            source = Source.OWN if own_weights else Source.COMMON
            return np.sqrt(self._bounded(PRIMAL, source, [], y[:TRIED_OWN])[1].sum(axis=1))

        self._wide = self._wide and own_weights_pay(bounds)

    def energy_bounds(
        self, y: Floats, positions: Collection[int], marking: bool
    ) -> dict[int, EnergyBounds]:
        """The bounds of some distinct problems, with each cell's share if for `marking`."""
        source = Source.OWN if self._wide else Source.COMMON
        cells: dict[int, list[Floats]] = {position: [] for position in positions}
        for rows in y[:, None] if self._wide else [y]:  # All problems share each factorisation.
            for position, parts in cells.items():
                if marking:
                    found = self._bounded(position, source, parts, rows)
                    self._solutions.states[position].known.add(source, rows, *found)
                else:
                    self._errors(position, source, rows)
        bounds = {}
        for position, parts in cells.items():
            norms, regions = self._errors(position, source, y)
            squares = regions.sum(axis=1)
            shares = np.hstack(parts) / np.maximum(squares, 1e-300) if marking else np.empty((0, 0))
            bounds[position] = EnergyBounds(np.sqrt(squares), norms, shares)
        return bounds

    def largest(
        self, dual: Dual, basis_errors: Sequence[float], starts: Floats, hopeless: float
    ) -> tuple[float, Floats]:
        """The largest radius that a search finds, and the values of y to watch.

        Args:
            dual: The quantity's dual problem.
            basis_errors: The largest relative error of each problem's basis. It is not smooth in
                y, so the fluxes may miss its peaks, and it is added in squares.
            starts: Values of y at which the radius may be largest. Each gets a flux.
            hopeless: Past this radius, the search need not be thorough.
        """
        product = functools.partial(self._product, dual, basis_errors)

        def sizes(y: Floats, own_weights: bool) -> tuple[Floats, Floats]:
            regions = product(Source.OWN if own_weights else Source.COMMON, y)
            return np.sqrt(regions.sum(axis=1)), regions

        strong = {*self._space.scheme.operator.strong_directions, *dual.forcing.directions}
        search = SpatialSearch(functools.partial(product, Source.ESTIMATOR), starts, sorted(strong))
        landmarks = np.vstack([self._solutions.model.forcing.landmarks, dual.forcing.landmarks])
        search.widen(np.unique(landmarks, axis=0), None)
        found = SpatialBounds(sizes, self._wide)
        found.add(np.vstack([starts, search.ranked()[0][:_FIRST_FLUXES]]))
        if MARGIN * (radius := found.largest()) <= hopeless:
            radius = found.exhaust(search, hopeless / MARGIN, _EFFORT)
        return MARGIN * radius, found.worst(search, _WATCHED_WORST)

    def _product(
        self, dual: Dual, basis_errors: Sequence[float], source: Source, y: Floats
    ) -> Floats:
        """The squared radius by region, (K, regions), half from each of the two errors."""
        parts = []
        for position in (PRIMAL, dual.leader):
            norms, regions = self._errors(position, source, y)
            extra = (basis_errors[position] * norms[:, None]) ** 2 / regions.shape[1]
            parts.append(regions + (OVERSTATEMENT if source is Source.ESTIMATOR else 1) * extra)
        of_u, of_dual = (part.sum(axis=1, keepdims=True) for part in parts)
        return dual.ratio(y)[:, None] ** 2 * (parts[0] * of_dual + parts[1] * of_u) / 2

    def _errors(self, position: int, source: Source, y: Floats) -> tuple[Floats, Floats]:
        """One problem's norms (K,) and squared errors (K, regions), each computed only once."""
        compute = functools.partial(self._bounded, position, source, [])
        if source is Source.ESTIMATOR:
            compute = functools.partial(self._estimated, position)
        return self._solutions.states[position].known.get(source, y, compute)

    def _estimated(self, position: int, y: Floats) -> tuple[Floats, Floats]:
        reduced = self._solutions.states[position].reduced
        c = reduced.solve(y)
        return reduced.solution_norms(y, c), by_region(
            self._space, energy_indicators(reduced, y, c)
        )

    def _bounded(
        self, position: int, source: Source, cells: list[Floats], y: Floats
    ) -> tuple[Floats, Floats]:
        """The norms and the squared bounds by region. The squares by cell are added to `cells`."""
        reduced, space, parts = self._solutions.states[position].reduced, self._space, []
        own_weights = source is Source.OWN
        for rows in batches(y, own_weights):
            c = reduced.solve(rows)
            arguments = reduced.load, rows, space.dofmap, reduced.functions(c)
            sigma = space.equilibration(rows if own_weights else None).fluxes(*arguments)
            cells.append(Majorant(space.scheme, space.faces, *arguments, sigma).squares())
            parts.append((reduced.solution_norms(rows, c), by_region(space, cells[-1])))
        norms, regions = zip(*parts, strict=True)
        return np.concatenate(norms), np.vstack(regions)
