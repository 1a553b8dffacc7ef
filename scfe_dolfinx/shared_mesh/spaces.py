"""One mesh for all collocation points, partitioned over the ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scfe_dolfinx.adapt.budget import POINT_BYTES, Budget, working_bytes
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.point_weights import PointNorms
from scfe_dolfinx.collocation.sampling import representatives, strengths
from scfe_dolfinx.collocation.spaces import Bound, Estimator, Gram
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh.live import NEW_CELLS, LiveMesh
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.shared_mesh.bound import SharedBound, energy_indicators
from scfe_dolfinx.shared_mesh.estimators import PointResiduals
from scfe_dolfinx.shared_mesh.gram import BasisGram
from scfe_dolfinx.shared_mesh.reduced import ReducedModel
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.search import extreme_samples, typical_samples

_POOL = 1024  # Parameter values on which the reduced basis is trained and the grid is judged.
_STEERING = 12  # Parameter values whose indicators mark the mesh.
_REDUCED_SHARE = 0.15  # The reduced basis may cost this share of the error that is aimed at.
_EXACT = 1e-8  # Its tolerance where the paper asks for the finite element solutions themselves.
_FEW_POINTS = 24  # Up to here, solving at every point is cheaper than choosing among them.


def restored(scheme: Scheme, surrogate: Surrogate) -> tuple[ReducedModel, Floats]:
    """A reduced model on an earlier result's mesh and basis, and that basis on it. Collective."""
    data = surrogate.basis.common
    space = Space(scheme, LiveMesh.build(data.comm, data.mesh))
    reduced, basis = ReducedModel(space), space.inherited(data)
    reduced.adopt(basis)
    return reduced, basis


class SharedMesh:
    """The `Spaces` of the strategies "single", "uniform" and "fixed"."""

    def __init__(
        self, scheme: Scheme, settings: Settings, comm: Comm, start: SparseGrid | Surrogate
    ) -> None:
        self.comm, self._scheme, self._settings, self._box = (
            comm,
            scheme,
            settings,
            scheme.model.box,
        )
        self._directions: list[int] = []
        self._accuracy, self._trained = 0.05, np.inf
        self._critical = np.empty((0, len(self._box)))
        self._cache: dict[str, Any] = {}
        if isinstance(start, Surrogate):
            self.grid, self._reduced = start.grid, restored(scheme, start)[0]
        else:
            mesh = LiveMesh.build(comm, MeshRecord.initial(scheme.model.initial).block(comm))
            self.grid, self._reduced = start, ReducedModel(Space(scheme, mesh))
        self._error = np.zeros(self._space.mesh.owned)
        self._include(self.grid.active)
        if isinstance(start, SparseGrid):
            self._solve_exactly(self.grid.points)
        elif settings.published:
            self._reduced.train(self.grid.points, _EXACT)

    @property
    def dofs(self) -> int:
        """See `Spaces`."""
        return len(self.grid) * self._space.size

    def forecast(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """See `Spaces`."""
        points = np.arange(len(self.grid), len(grid)) + 1
        return points * self._space.size, self._memory(1.0) + points.astype(float) * POINT_BYTES

    def add(self, grid: SparseGrid) -> None:
        """See `Spaces`."""
        new, self.grid = grid.points[len(self.grid) :], grid
        if self._settings.published:
            self._solve_exactly(new)

    def refine(self, squares: Floats, theta: float, budget: Budget) -> str | None:
        """See `Spaces`."""
        old, comm, points = self._reduced, self.comm, len(self.grid)
        marked, growth = None, 2.0**self._scheme.dim
        if self._settings.meshes != "uniform":
            marked = np.flatnonzero(squares >= doerfler_threshold(comm, squares, theta))
            growth = 1 + NEW_CELLS * comm.allreduce(len(marked)) / comm.allreduce(len(squares))
        if refusal := budget.refusal(0, 0, self._memory(growth) + points * POINT_BYTES):
            return refusal
        self.close()
        space = Space(self._scheme, self._space.mesh.refined(marked))
        memory = self._memory(space.size / self._space.size) + points * POINT_BYTES
        if refusal := budget.refusal(0, points * space.size, memory):
            return refusal
        self._reduced = reduced = ReducedModel(space)
        self._cache, self._trained, self._error = {}, np.inf, np.zeros(space.mesh.owned)
        reduced.include(self._directions)
        if not space.direct:
            coarse = space.inherited(old.space.data(old.functions(), squares))
            reduced.guess = lambda y: coarse @ old.solve(y[None]).T
        # The first points span the data's directions, even if the old mesh could not tell.
        first = self.grid.points[: 1 + 2 * len(self._scheme.model.data_directions)]
        reduced.add_solutions(np.vstack([first, *old.snapshots]))
        reduced.guess = None
        if self._settings.published:
            self._solve_exactly(self.grid.points)
        return None

    def focus(self, directions: list[int], accuracy: float) -> None:
        """See `Spaces`. The worst case sums over all directions, so it needs them all."""
        self._accuracy = max(accuracy, _EXACT)
        self._include(list(range(len(self._box))) if self._settings.norm == "max" else directions)

    def published_estimator(self) -> Estimator:
        """See `Spaces`."""
        residuals = PointResiduals(self._reduced, self.grid, self._coefficients())
        if self._settings.strategy.fe_estimator == "cellwise":
            estimator = residuals.cellwise(self._settings.norm)
        else:
            norms = self._cached(
                "norms", len(self.grid), lambda: PointNorms(self.grid, self._box, self._settings)
            )
            value = norms.combine(residuals.point_estimators())
            estimator = Estimator(value, residuals.weighted_squares(norms.weights))
        self._error = estimator.squares
        return estimator

    def spatial_estimator(self) -> Estimator:
        """See `Spaces`. It does not depend on the grid, so it stands until the mesh changes."""
        self._pool()
        return self._cached("spatial", self._critical.tolist(), self._estimate_spatial)

    def parametric_estimate(self, zeta: Floats) -> float:
        """See `Spaces`. The reduced basis gives the error itself, on a pool of samples."""
        y, c = self._pool()
        bound = self._bound()
        errors, norms = bound.interpolation_errors(y, c)
        if self._settings.norm == "max":
            return float(bound.relative(errors, norms).max())
        error, norm = np.sqrt(np.mean([errors**2, norms**2], axis=1))
        return float(np.hypot(bound.relative(error, norm), self._tail()))

    def strengths(self) -> Floats:
        """See `Spaces`."""
        return self._cached(
            "strengths", 0, lambda: strengths(self._gram().flux_squares(self._leading()))
        )

    def gram(self, directions: list[int]) -> Gram:
        """See `Spaces`."""
        return self._gram().of_details(self.grid.active, directions, self._surpluses())

    def bound(self) -> Bound:
        """See `Spaces`."""
        self._pool()
        search = self._bound()
        if self._settings.norm == "max":
            bound = search.maximum(self._steering_samples(), self._weak())
            self._critical = search.critical
        else:
            bound = search.root_mean_square(self._tail())
        self._error = search.shares
        return bound

    def surrogate(self) -> Surrogate:
        """See `Spaces`."""
        reduced = self._reduced
        data = self._space.data(reduced.functions(), self._error)
        basis = SpatialBasis(self.comm, True, {0: data}, reduced.size)
        return Surrogate(self._box, self.grid, basis, self._coefficients())

    def point_estimators(self) -> Floats:
        """See `Spaces`."""
        return PointResiduals(self._reduced, self.grid, self._coefficients()).point_estimators()

    def close(self) -> None:
        """See `Spaces`."""
        self._space.close()

    @property
    def _space(self) -> Space:
        return self._reduced.space

    def _cached[T](self, name: str, key: object, compute: Callable[[], T]) -> T:
        """A value that holds until the mesh or its key changes."""
        if name not in self._cache or self._cache[name][0] != key:
            self._cache[name] = key, compute()
        return self._cache[name][1]

    def _include(self, directions: list[int]) -> None:
        if not set(directions).issubset(self._directions):
            self._directions, self._trained = sorted({*self._directions, *directions}), np.inf
            self._reduced.include(self._directions)

    def _solve_exactly(self, y: Floats) -> None:
        self._include(self.grid.active)
        if len(self.grid) <= _FEW_POINTS:
            self._reduced.add_solutions(y)
        else:
            self._reduced.train(y, _EXACT)

    def _pool(self) -> tuple[Floats, Floats]:
        """The samples, with the reduced solutions there once they are accurate enough."""
        reduced, y = self._reduced, np.zeros((_POOL, len(self._box)))
        if self._settings.norm == "max":
            y = np.vstack([extreme_samples(len(self._box), _POOL), self._weak(), self._critical])
        else:
            y[:, self._directions] = self._typical()[:, self._directions]
        # The norm dual to A_0 can understate an energy error by the root of that ratio.
        tolerance = _REDUCED_SHARE * self._accuracy * np.sqrt(self._scheme.model.least_ratio)
        key = reduced.size, self._critical.tolist()
        if tolerance < 0.9 * self._trained or self._cache["pool"][0] != key:
            self._trained, c = tolerance, reduced.train(y, tolerance)
            self._cache["pool"] = (reduced.size, key[1]), c
        return y, self._cache["pool"][1]

    def _typical(self) -> Floats:
        return self._cached("typical", 0, lambda: typical_samples(self._box.measures, _POOL))

    def _weak(self) -> Floats:
        reduced, model = self._reduced, self._scheme.model
        return self._cached(
            "weak",
            0,
            lambda: model.cancellation_samples(lambda y: reduced.norms(y, reduced.solve(y))),
        )

    def _steering_samples(self) -> Floats:
        corners = extreme_samples(len(self._box), 2)
        first = self._critical[:3], corners, self._weak()[1:3]
        return np.vstack([*first, *self._reduced.snapshots])[:_STEERING]

    def _estimate_spatial(self) -> Estimator:
        reduced, in_l2 = self._reduced, self._settings.norm == "l2"
        if in_l2:
            y, weights = representatives(self._pool()[0], _STEERING)
        else:
            y = self._steering_samples()
        c = reduced.solve(y)
        squares, norms = energy_indicators(reduced, y, c), reduced.norms(y, c)
        if in_l2:
            norms = np.full(len(y), np.sqrt(np.mean(weights * norms**2)))
        squares /= self._scheme.model.reference_norms(norms, self._typical_norm()) ** 2
        sums = allreduce(self.comm, squares.sum(axis=0))
        if in_l2:
            self._error = squares @ weights / len(y)
            return Estimator(float(np.sqrt(np.mean(weights * sums))), self._error)
        # The worst samples count most, yet one that is nearly as bad is not put off.
        self._error = squares @ (sums / max(sums.max(), 1e-300)) ** 2
        return Estimator(float(np.sqrt(sums.max())), self._error)

    def _typical_norm(self) -> float:
        """The root mean square of the energy norm of u, if errors may be relative to it."""
        if not self._scheme.model.can_vanish:
            return 0.0
        y = self._typical()[:256]
        return float(np.sqrt(np.mean(self._reduced.norms(y, self._reduced.solve(y)) ** 2)))

    def _tail(self) -> float:
        """The relative root mean square error from the directions that are not included."""
        tail = np.setdiff1d(np.arange(len(self._box)), self._directions)
        if not len(tail):
            return 0.0
        # About half of a_n grad U is a gradient, and only that part changes u.
        squares = np.mean(self._typical()[:, tail] ** 2, axis=0) @ self.strengths()[tail] ** 2
        return float(np.sqrt(squares / 2))

    def _bound(self) -> SharedBound:
        return SharedBound(self._reduced, self.grid, self._surpluses(), self._typical_norm())

    def _coefficients(self) -> Floats:
        """The solutions at the points. Old points are solved again only in a larger basis."""
        size, known = self._cache.get("points", (-1, np.empty(0)))
        if size != self._reduced.size:
            known = np.empty((0, self._reduced.size))
        if len(known) < len(self.grid):
            known = np.vstack([known, self._reduced.solve(self.grid.points[len(known) :])])
            self._cache["points"] = self._reduced.size, known
        return known

    def _leading(self) -> Floats:
        return self._coefficients()[:32]

    def _surpluses(self) -> Floats:
        key = self._reduced.size, len(self.grid)
        return self._cached("surpluses", key, lambda: self.grid.surpluses(self._coefficients()))

    def _gram(self) -> BasisGram:
        exact = self._settings.published
        return self._cached(
            "gram", self._reduced.size, lambda: BasisGram(self._reduced, self._leading(), exact)
        )

    def _memory(self, growth: float) -> float:
        scheme, space = self._scheme, self._space
        cells, with_fluxes = self.comm.allreduce(space.mesh.owned), self._settings.rtol is not None
        working = working_bytes(scheme.dim, scheme.degree, cells, with_fluxes)
        return growth * (working + 8 * space.size * self._reduced.stored_numbers)
