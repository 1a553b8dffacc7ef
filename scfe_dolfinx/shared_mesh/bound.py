"""The error bound on a shared mesh.

Let u_R be the Galerkin solution in the reduced basis, and sigma its equilibrated flux. Then
B(y)^2 = E(y)^2 + S(y)^2, where E is the energy norm of u_R - u_I and S is the bound for u_R. E
swings between the points but costs only small dense products; S is costly but smooth in y. For the
reduced surrogate, which is u_R itself, E is zero.
"""

import functools
from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Bound, Focus
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import map_rows
from scfe_dolfinx.parameters.maximum import Remembered, line_sizes, maximise
from scfe_dolfinx.parameters.mean import upper_mean
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import (
    distinct,
    extreme_samples,
    lattice,
    representatives,
    typical_samples,
)
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.pool import Pool
from scfe_dolfinx.reduced_basis.training import restored
from scfe_dolfinx.shared_mesh.fluxes import Fluxes, by_region
from scfe_dolfinx.shared_mesh.known_errors import Source
from scfe_dolfinx.shared_mesh.residuals import energy_indicators
from scfe_dolfinx.shared_mesh.sampled_bound import sampled_bound
from scfe_dolfinx.shared_mesh.spatial_bounds import BATCH, MARGIN, Effort, SpatialBounds
from scfe_dolfinx.shared_mesh.spatial_search import SpatialSearch
from scfe_dolfinx.shared_mesh.state import MeshState
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_SEARCH_SAMPLES = 2048  # E is cheap, so its search starts from the best of many samples.
_MEAN_SAMPLES = 8192  # They give the mean square of E to a few percent.
_MEAN_FLUXES = 16  # S is smooth in y, so a few fluxes give its mean square.
_PICTURE_SAMPLES = 1024  # A result keeps so many errors for its picture.
# The size of the directions that were left out is a guess, so it may explain only this much of S^2.
_LEFT_OUT = 0.75
_STARTS = 8  # The samples from which a quick search for E climbs.
_MOST_STARTS = 64  # A decisive search climbs from up to this many,
_SWEEP_TRIALS = 6000  # as far as one sweep of so many trials allows.
_CRITICAL = 6  # So many of the worst values of S steer the next refinements.
_CRITICAL_REDUCED = 12  # The reduced surrogate takes more, as it has no other solves to steer by.
# Where the mesh is exact, B equals the error, and rounding at a contrast of 1e4 can reach this. It
# is added, but takes at most a tenth of the tolerance.
_ROUNDING = 1e-10


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats) -> tuple[Floats, Floats]:
    """B at each y for a finished surrogate, and what it is relative to. Collective."""
    model, stored = scheme.model, surrogate.basis.common
    if model.separable:
        reduced, basis = restored(scheme, surrogate)
        reduced = reduced.including(range(len(model.box)))
        space = reduced.space
    else:
        space = Space(scheme, LiveMesh.build(stored.comm, stored.mesh))
        basis = space.inherited(stored)

    def functions(rows: Floats) -> Floats:
        return basis @ surrogate.weights(rows).T - model.level(rows)

    def solutions(rows: Floats) -> Floats:
        if model.separable:
            return reduced.functions(reduced.solve(rows))
        return np.hstack([space.solve(model.load, row) for row in rows[:, None]])

    def sizes(rows: Floats) -> Floats:
        return (
            reduced.norms(rows)
            if model.separable
            else space.norms(model.load, rows, functions(rows))
        )

    fluxes = Fluxes(space, solutions, functions)
    with space:
        bounds, norms, *_ = fluxes.bounds(y, own_weights=False)
        if scheme.operator.is_wide:
            bounds = np.minimum(bounds, fluxes.bounds(y, own_weights=True).bounds)
    return bounds, Floor(model.scale, sizes).under(y, norms)


class SharedBound:
    """The bound over the whole box. All methods are collective.

    Args:
        state: The mesh, with a reduced basis that is trained.
        grid: The sparse grid, or `None` for the reduced surrogate.
        focus: Where the bound must be good.
        pool: What the training of the basis left.
    """

    def __init__(self, state: MeshState, grid: SparseGrid | None, focus: Focus, pool: Pool) -> None:
        self._basis_error = pool.error
        self._state, self._reduced, self._grid, self._focus = state, state.reduced, grid, focus
        self._scheme = state.reduced.space.scheme
        self._model = self._scheme.model
        self._surpluses = np.empty(0) if grid is None else state.interpolant(grid).surpluses
        self._floor = Floor(self._model.scale, self._norms)

    def interpolation_errors(self, y: Floats, c: Floats | None = None) -> tuple[Floats, Floats]:
        """E and the norm of the surrogate at each y; `c` is u_R there, if it is known."""
        reduced = self._reduced
        c = reduced.solve(y) if c is None else c
        if self._grid is None:
            return np.zeros(len(y)), reduced.solution_norms(y, c)
        interpolant = self._coefficients(y)
        return reduced.error_norms(y, c - interpolant), reduced.solution_norms(y, interpolant)

    def maximum(self) -> Bound:
        """The largest E and the largest S that a search finds, combined as if at one y.

        A quick search tells whether the bound may decide the run. Only then is it made thorough.
        """
        state, dimension = self._state, len(self._model.box)
        landmarks, valley = self._model.forcing.landmarks, state.floor.valley
        suspects = np.vstack([state.suspects(self._focus.critical), landmarks])
        corners = lattice(list(range(dimension)), dimension, corners_only=True)
        samples = extreme_samples(dimension, _SEARCH_SAMPLES)
        samples = distinct(np.vstack([samples, suspects, valley, corners]))
        errors, norms = self.interpolation_errors(samples)
        references = self._floor.under(samples, norms)
        warnings = self._floor.warnings(norms, references)
        errors /= references
        relative = Remembered(self._relative_errors)
        summits, heights = self._summits(relative, samples, errors, thorough=False)
        starts = np.vstack([suspects, samples[references.argmin()], samples[2:10], valley[::8]])
        search = SpatialSearch(self._estimator, starts, self._scheme.operator.strong_directions)
        if self._grid is None:  # Nothing else tells its few solves where the mesh is poor.
            search.widen(landmarks, self._floor.bottoms)
        fluxes = self._fluxes()
        indicators = np.zeros(self._reduced.space.mesh.owned)
        sizes_of = functools.partial(self._spatial_part, fluxes, indicators)
        found = SpatialBounds(sizes_of, self._scheme.operator.is_wide)
        found.add(np.vstack([search.ranked()[0][:BATCH], summits[:3]]))
        spatial, decisive = found.largest(), self._focus.decisive
        if np.hypot(MARGIN * spatial, heights[0]) <= decisive:
            summits, heights = self._summits(relative, samples, errors, thorough=True)
            search.widen(landmarks, self._floor.bottoms)
            room = np.sqrt(max(decisive**2 - heights[0] ** 2, 0))
            spatial = found.exhaust(search, room / MARGIN, Effort())
        elif self._grid is None:
            found.add(search.peaks(_CRITICAL_REDUCED))
            spatial = found.largest()
        spatial, parametric = MARGIN * spatial, float(heights[0])
        if self._grid is None:
            critical = found.worst(search, _CRITICAL_REDUCED)
        else:
            critical = np.vstack([found.worst(search, _CRITICAL), summits[:3]])
        # The reduced basis' own error is not smooth in y, so the fluxes may have missed its peaks.
        total = np.linalg.norm([spatial, parametric, self._basis_error])
        total += min(_ROUNDING, self._focus.decisive / 10)
        shown = np.vstack([summits, samples[: _PICTURE_SAMPLES - len(summits)]])
        picture = np.hypot(np.concatenate([heights, errors])[: len(shown)], spatial)
        if self._grid is None:
            shown, estimates = search.ranked()
            picture = estimates * (spatial / max(estimates[0], 1e-300))
        sizes = float(total), spatial, parametric
        return Bound(*sizes, shown, picture, critical, warnings, indicators)

    def root_mean_square(self) -> Bound:
        """The root mean square of the bound, by sampling and with a margin for that.

        The reduced model leaves out weak directions. The flux sees them, so they are inside S, but
        finer meshes would not remove them.
        """
        if self._state.in_mean:
            interpolation = None if self._grid is None else self.interpolation_errors
            return sampled_bound(
                self._reduced, self._fluxes(), interpolation, self._basis_error, self._focus
            )
        samples = typical_samples(self._model.box.measures, _MEAN_SAMPLES)
        errors, norms = self.interpolation_errors(samples)
        norm = self._model.scale.nonzero(np.array(root_mean_square(norms)))
        parametric = upper_mean((errors / norm) ** 2)
        few, weights = representatives(samples, _MEAN_FLUXES)
        fluxes = self._fluxes()
        bounds, *_, shares = fluxes.bounds(few, own_weights=False)
        squares = np.maximum(bounds**2 - self.interpolation_errors(few)[0] ** 2, 0)
        rest = upper_mean(weights * squares / norm**2)
        tail = 0.0 if self._grid is None else self._state.tail(self._grid)
        left_out = min(tail**2, _LEFT_OUT * rest)
        size, spatial, on_grid = np.sqrt(
            [parametric + rest, rest - left_out, parametric + left_out]
        )
        picture, shown = np.sqrt((errors / norm) ** 2 + rest), slice(_PICTURE_SAMPLES)
        sizes, warnings = (
            (float(size), float(spatial), float(on_grid)),
            self._model.scale.warnings(norms),
        )
        return Bound(*sizes, samples[shown], picture[shown], self._focus.critical, warnings, shares)

    def _spatial_part(
        self, fluxes: Fluxes, indicators: Floats, y: Floats, own_weights: bool
    ) -> tuple[Floats, Floats]:
        """The relative S at y, and B^2 by region. It adds each cell's part to `indicators`."""
        found = fluxes.bounds(y, own_weights)
        if not own_weights:
            indicators += found.indicators
        squares = np.maximum(found.bounds**2 - self.interpolation_errors(y)[0] ** 2, 0)
        shares = found.regions / np.maximum(found.bounds[:, None] ** 2, 1e-300)
        source = Source.OWN if own_weights else Source.COMMON
        self._state.known.add(source, y, found.norms, squares[:, None] * shares)
        return np.sqrt(squares) / self._floor.under(y, found.norms), found.regions

    def _coefficients(self, y: Floats) -> Floats:
        """The surrogate in the reduced basis."""
        if (grid := self._grid) is None:
            return self._reduced.solve(y)
        return map_rows(self._reduced.comm, lambda rows: grid.expand(self._surpluses, rows), y)

    def _norms(self, y: Floats) -> Floats:
        return self._reduced.solution_norms(y, self._coefficients(y))

    def _fluxes(self) -> Fluxes:
        reduced = self._reduced
        return Fluxes(
            reduced.space,
            lambda y: reduced.functions(reduced.solve(y)),
            lambda y: reduced.functions(self._coefficients(y)),
        )

    def _estimator(self, y: Floats) -> Floats:
        reduced, c = self._reduced, self._reduced.solve(y)
        squares = by_region(reduced.space, energy_indicators(reduced, y, c))
        norms = reduced.solution_norms(y, c)
        self._state.known.add(Source.ESTIMATOR, y, norms, squares)
        return squares / self._floor.under(y, norms)[:, None] ** 2

    def _relative_errors(self, y: Floats) -> Floats:
        errors, norms = self.interpolation_errors(y)
        return errors / self._floor.under(y, norms)

    def _summits(
        self, relative: Callable[[Floats], Floats], samples: Floats, errors: Floats, thorough: bool
    ) -> tuple[Floats, Floats]:
        """Where the relative E is largest, and its values there."""
        if self._grid is None:
            return samples[:1], errors[:1]
        lines = line_sizes(self._grid, range(self._grid.dimension))
        if thorough:
            starts = np.clip(_SWEEP_TRIALS // max(sum(lines.values()), 1), _STARTS, _MOST_STARTS)
            samples, errors = maximise(relative, samples, errors, lines, int(starts), sweeps=2)
        return maximise(relative, samples, errors, lines, _STARTS, sweeps=5 if thorough else 2)
