"""The error bound on a shared mesh.

Let u_R be the Galerkin solution in the reduced basis, and sigma its equilibrated flux. Then
B(y)^2 = E(y)^2 + S(y)^2, where E is the energy norm of u_R - u_I and S is the bound for u_R. E
swings between the points but costs only small dense products; S is costly but smooth in y.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.spaces import Bound
from scfe_dolfinx.fem.flux import Equilibration
from scfe_dolfinx.fem.linear import Numbering
from scfe_dolfinx.fem.majorant import Majorant
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.parallel import allreduce, spread
from scfe_dolfinx.sampling import representatives, upper_mean
from scfe_dolfinx.shared_mesh.estimators import energy_indicators
from scfe_dolfinx.shared_mesh.reduced import ReducedModel
from scfe_dolfinx.shared_mesh.state import MeshState
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.norms import root_mean_square
from scfe_dolfinx.sparse_grid.search import extreme_samples, line_sizes, maximise, typical_samples

_BATCH = 8
_SEARCH_SAMPLES = 2048
_MEAN_SAMPLES = 8192
_MEAN_FLUXES = 16
_PICTURE_SAMPLES = 1024
# The size of the directions that were left out is a guess, so it may explain only this much of S^2.
_LEFT_OUT = 0.75
_CLIMBS, _WORTH_A_CLIMB = 3, 1.01  # Over corners: at most so often, while the estimator gains this.


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats) -> tuple[Floats, Floats]:
    """B and the norm of u_I at each y, for a finished surrogate. Collective."""
    reduced, basis = ReducedModel.restored(scheme, surrogate)
    reduced.include(list(range(len(scheme.model.box))))
    return _bounds_at(reduced, y, lambda part: basis @ surrogate.weights(y[part]).T)[:2]


def _bounds_at(
    reduced: ReducedModel, y: Floats, functions: Callable[[slice], Floats]
) -> tuple[Floats, Floats, Floats]:
    """B and the energy norm of u_I at each y, and each owned cell's part of each B^2.

    `functions` gives the vectors of u_I for a range of the rows of `y`. Collective.
    """
    space, scheme, owned = reduced.space, reduced.space.scheme, reduced.space.mesh.owned
    faces = space.faces
    facets = Numbering.of(space.comm, space.mesh.msh.topology.index_map(scheme.dim - 1))
    sums, shares = np.empty((2, len(y))), np.zeros(owned)
    space.close()  # Two factorisations at once would double the peak of memory.
    with contextlib.closing(Equilibration(scheme, faces, owned, facets)) as equilibration:
        for first in range(0, len(y), _BATCH):
            part = slice(first, first + _BATCH)
            rows, load, dofmap = y[part], reduced.load, space.dofmap
            sigma = equilibration.fluxes(load, rows, dofmap, reduced.functions(reduced.solve(rows)))
            majorant = Majorant(scheme, faces, load, rows, dofmap, functions(part), sigma)
            squares = majorant.squares()
            sums[:, part] = allreduce(space.comm, [squares.sum(0), majorant.energy.sum(0)])
            shares += squares @ (1 / np.maximum(sums[1, part], 1e-150))
    return np.sqrt(sums[0]), np.sqrt(sums[1]), shares


class SharedBound:
    """The bound over the whole box. All methods are collective.

    Args:
        state: The mesh, with a reduced basis that is trained.
        grid: The sparse grid.
        critical: The parameter values where the last search found the error largest.
    """

    def __init__(self, state: MeshState, grid: SparseGrid, critical: Floats) -> None:
        self._state, self._reduced, self._grid, self._critical = (
            state,
            state.reduced,
            grid,
            critical,
        )
        self._surpluses = state.interpolant(grid).surpluses
        self._model, self._typical = state.reduced.space.scheme.model, state.typical_norm()

    def interpolation_errors(self, y: Floats, c: Floats | None = None) -> tuple[Floats, Floats]:
        """E and the energy norm of u_I at each y; `c` is u_R there, if it is known."""
        reduced = self._reduced
        c = reduced.solve(y) if c is None else c
        own = spread(reduced.comm, lambda rows: self._grid.expand(self._surpluses, rows), y)
        return reduced.error_norms(y, c - own), reduced.solution_norms(y, own)

    def relative(self, errors: Floats, norms: Floats) -> Floats:
        """Errors over what they are relative to."""
        return errors / self._model.scale.floored(norms, self._typical)

    def maximum(self) -> Bound:
        """The largest E and the largest S that a search finds, combined as if at one y."""
        grid, candidates, weak = (
            self._grid,
            self._state.suspects(self._critical),
            self._state.cancelling,
        )
        samples = np.vstack([extreme_samples(grid.dimension, _SEARCH_SAMPLES), candidates, weak])
        errors, norms = self.interpolation_errors(samples)
        errors = self.relative(errors, norms)
        lines = line_sizes(grid, range(grid.dimension))
        summits, heights = maximise(
            lambda y: self.relative(*self.interpolation_errors(y)), samples, errors, lines, sweeps=3
        )
        starts = np.vstack([candidates, samples[norms.argmin()], samples[2:10], weak[::8]])
        y = np.unique(np.vstack([self._roughest(starts), summits[:3]]), axis=0)
        squares, norms, shares = self._spatial_squares(y)
        spatial = self.relative(np.sqrt(squares), norms)
        critical = np.vstack([y[np.argsort(-spatial)[:3]], summits[:3]])
        shown = np.vstack([summits, samples[: _PICTURE_SAMPLES - len(summits)]])
        picture = np.hypot(np.concatenate([heights, errors])[: len(shown)], spatial.max())
        sizes = float(spatial.max()), float(heights[0])
        return Bound(float(np.hypot(*sizes)), *sizes, shown, picture, critical, shares)

    def root_mean_square(self) -> Bound:
        """By sampling, with three standard errors added.

        The reduced model leaves out weak directions. The flux sees them, so they are inside S, but
        finer meshes would not remove them.
        """
        samples = typical_samples(self._model.box.measures, _MEAN_SAMPLES)
        errors, norms = self.interpolation_errors(samples)
        norm = self._model.scale.floored(np.array(root_mean_square(norms)), self._typical)
        parametric = upper_mean((errors / norm) ** 2)
        few, weights = representatives(samples, _MEAN_FLUXES)
        squares, _, shares = self._spatial_squares(few)
        rest = upper_mean(weights * squares / norm**2)
        left_out = min(self._state.tail(self._grid) ** 2, _LEFT_OUT * rest)
        size, spatial, on_grid = np.sqrt(
            [parametric + rest, rest - left_out, parametric + left_out]
        )
        picture = np.sqrt((errors / norm) ** 2 + rest)
        shown = slice(_PICTURE_SAMPLES)
        sizes = float(size), float(spatial), float(on_grid)
        return Bound(*sizes, samples[shown], picture[shown], self._critical, shares)

    def _spatial_squares(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """B^2 - E^2, from B itself; the norms of u_I; and each owned cell's part of the B^2."""
        reduced, own = self._reduced, self._grid.expand(self._surpluses, y)
        bounds, norms, shares = _bounds_at(reduced, y, lambda k: reduced.functions(own[k]))
        return np.maximum(bounds**2 - self.interpolation_errors(y)[0] ** 2, 0), norms, shares

    def _roughest(self, starts: Floats) -> Floats:
        """Where the residual estimator is largest: the best starts, and a climb over corners."""
        reduced = self._reduced

        def estimator(y: Floats) -> Floats:
            c = reduced.solve(y)
            squares = allreduce(reduced.comm, energy_indicators(reduced, y, c).sum(axis=0))
            return self.relative(np.sqrt(squares), reduced.solution_norms(y, c))

        values = estimator(starts)
        best, height = starts[values.argmax()], values.max()
        for _ in range(_CLIMBS * bool(len(best))):
            ends = np.where(best > 0, -1.0, 1.0)
            inside = np.flatnonzero(np.abs(best) < 1)
            moved = np.concatenate([np.arange(len(best)), inside])
            trials = np.tile(best, (len(moved), 1))
            trials[np.arange(len(moved)), moved] = np.concatenate([ends, -ends[inside]])
            heights = estimator(trials)
            gains = [k for k in np.argsort(heights) if heights[k] > height]
            if not gains:
                break
            together = best.copy()
            together[moved[gains]] = trials[gains, moved[gains]]
            joint = estimator(together[None])[0]
            best = together if joint > heights.max() else trials[heights.argmax()]
            earlier, height = height, max(joint, heights.max())
            if height < _WORTH_A_CLIMB * earlier:
                break
        return np.vstack([best, starts[np.argsort(-values)[:4]]])
