"""The error bound on per-point meshes, for data without closed forms.

The Lagrange functions do not reproduce such a load, so fluxes cannot be interpolated. Each sample y
gets a solve V of one degree more, on the mesh of the nearest point. The error of the surrogate is
at most its distance from V plus the bound for V, which is the far smaller part.
"""

from collections.abc import Mapping
from typing import NamedTuple, override

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.collocation.estimators import Bound
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.parameters.maximum import Remembered, climb, scattered
from scfe_dolfinx.parameters.mean import INTEGRAL_MARGIN, Mean, mean_in_rounds, upper_mean
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import distinct, mixture, resampled, seed_for
from scfe_dolfinx.parameters.scan import estimate_warnings, through
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.point_meshes.ownership import balanced, delivered, nearest
from scfe_dolfinx.point_meshes.sample import Drawing, PointSample, flux_alone
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.problem.sensitivity import strengths_of
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import predecessors

_CANDIDATES = 2048  # The values of y from which those that get a solve are chosen.
_BATCH = 32  # Solves whose fields are held at once. One batch steers a step of the run.
_SCANNED_SOLVES = 700  # The most solves for a scan of data that move with the parameters.
_THOROUGH_SOLVES = 96  # Further candidates that get a solve if the bound may end the run.
_CLIMBS = 4  # Such a search then climbs from this many of the worst, with one batch for each move.
_DISTANCES = 0.6, 0.2, 0.06  # Of those moves, in a box of width 2.
_FLUXES = 8  # The worst values that get a bound for V. It is the small part, so few suffice.
_SEARCH_MARGIN = 1.05  # A factor for what a search with so few solves may miss.
FLOOR_SAVING = 8  # A floor is rough, so it takes this many times fewer points than a search.
# The spatial part is only estimated. A larger share could keep the grid from ever being enriched.
MAX_SPATIAL_SHARE = 0.97


class _Measured(NamedTuple):
    """At some y: the distance from V, the bound for V if asked for, and the norm of V."""

    distances: Floats
    bounds: Floats
    norms: Floats


class _Improved(Drawing):
    """The solutions on one mesh, and their errors as solves of one degree more show them."""

    def __init__(self, richer: Scheme, points: list[int], y: Floats, data: FunctionData) -> None:
        with Space(richer, LiveMesh.build(MPI.COMM_SELF, data.mesh)) as space:
            U = space.inherited(data)
            both = np.hstack([U, space.solve(richer.model.load, y, U) - U])
        energies, twice = np.empty((len(space.record), both.shape[1])), np.vstack([y, y])
        for part in chunks(len(energies), 8 * space.dofmap.shape[1] * len(twice)):
            arguments = space.faces, part, richer.degree, both[space.dofmap[part]], twice
            energies[part] = richer.operator.energies(*arguments, extra=0)
        energy, error = np.hsplit(energies, 2)
        self.errors, self._data = error.sum(axis=0), space.data(both, error.sum(axis=1))
        super().__init__(richer, points, space.record, error, energy)

    @override
    def values(self, term: Term, rule: Quadrature) -> list[Floats]:
        return np.split(self._data.at_rule(rule, term.of_gradient), 2, axis=-1)


class SampledBound:
    """The bound from richer solves at sampled y. Building it and all methods are collective.

    A bound up to `decisive` ends the run, so it gets more samples.
    """

    def __init__(
        self,
        scheme: Scheme,
        comm: Comm,
        grid: SparseGrid,
        solutions: Mapping[int, FunctionData],
        decisive: float = 0.0,
    ) -> None:
        self._model, self._comm, self._grid = scheme.model, comm, grid
        self._solutions, self._decisive = solutions, decisive
        arguments = scheme.degree + 1, comm, scheme.tolerance, scheme.petsc_options
        self._richer = Scheme(scheme.model, *arguments, max_memory=scheme.max_memory)
        self._strengths = strengths_of(scheme.model, typical=True)
        with collective_errors(comm):
            groups = [_Improved(self._richer, p, grid.points[p], U) for p, U in by_mesh(solutions)]
        by_point = np.zeros((3, len(grid)))
        for group in groups:
            by_point[:, group.points] = np.broadcast_arrays(
                comm.rank, len(group.mesh), group.errors
            )
        self._owners, self._cells, self._errors = allreduce(comm, by_point)
        # For each point, the first one that has its mesh.
        digests = {p: data.mesh.digest for p, data in solutions.items()}
        digests = {p: digest for part in comm.allgather(digests) for p, digest in part.items()}
        _, first, back = np.unique([digests[p] for p in range(len(grid))], True, True)
        self._first = first[back]
        places = sorted({term.on_faces for term in scheme.operator.terms})
        self._samples = [PointSample(scheme, comm, groups, on_faces) for on_faces in places]
        self.floor = Floor(scheme.model.scale, lambda y: self._norms(y, FLOOR_SAVING))

    def at(self, y: Floats) -> tuple[Floats, Floats]:
        """An upper estimate of the error, and the norm of V, at each y."""
        distances, bounds, norms = self._measured(y, fluxes=True)
        return distances + bounds, norms

    def root_mean_square(self) -> Bound:
        """The root mean square of the relative bound, by importance sampling with a margin."""
        scale = self._model.scale
        tails = Tails.of(self._model.box.measures).following(self._error_forecast, _CANDIDATES // 2)
        y, weights = tails.samples(
            _CANDIDATES, seed_for("bound", len(self._grid), int(self._cells.sum()))
        )
        rough, forecast = self._norms(y), self._error_forecast(y)
        shares = self._comm.bcast(mixture(weights * rough**2, weights * forecast, weights))

        chosen, factors = resampled(shares, 2 * _FLUXES, seed=1)
        factors, first = factors * weights[chosen], self._measured(y[chosen], fluxes=True)
        exact, near = (
            root_mean_square(first.norms, factors),
            root_mean_square(rough[chosen], factors),
        )
        norm = root_mean_square(rough, weights) * exact / near if near > exact / 2 else exact
        norm = float(scale.nonzero(np.array(norm)))
        of_solves = np.sqrt(upper_mean(factors * first.bounds**2)) / norm
        spatial = root_mean_square(self._spatial(y[chosen]), factors) / norm
        spatial /= max(root_mean_square(first.distances, factors) / norm, 1e-300)
        measured = [(y[chosen], first.distances)]

        def squares(count: int, seed: int) -> Floats:
            if not seed:
                return factors * (first.distances / norm) ** 2
            more, corrections = resampled(shares, count, seed)
            measured.append((y[more], self._measured(y[more], fluxes=False).distances))
            return corrections * weights[more] * (measured[-1][1] / norm) ** 2

        mean = mean_in_rounds(squares, 0.0, max(self._decisive - of_solves, 0) ** 2)
        distance, expected = np.sqrt(mean)
        rows, errors = map(np.concatenate, zip(*measured, strict=True))
        parts, picture = _parts(expected, spatial, of_solves), errors / norm + of_solves
        return Bound(
            float(distance + of_solves), *parts, rows, picture, rows[:0], scale.warnings(rough)
        )

    def maximum(self) -> Bound:
        """The largest relative bound at values that the surpluses point to, and near the worst."""
        floor, box = self.floor, self._model.box
        pending = np.vstack([box.extremes(_CANDIDATES), floor.valley])
        norms = self._norms(pending)
        references = floor.under(pending, norms)
        ranked = pending[np.argsort(-self._error_forecast(pending) / references**2, kind="stable")]
        pending = distinct(self._comm.bcast(np.stack([ranked, pending], 1).reshape(-1, len(box))))

        @Remembered
        def relative(rows: Floats) -> Floats:
            found = self._measured(rows, fluxes=False)
            return found.distances / floor.under(rows, found.norms)

        if not relative(pending[:_BATCH]).max() > self._decisive:
            relative(pending[_BATCH : _BATCH + _THOROUGH_SOLVES])
        y, errors = relative.ranked()
        scan = self._model.forcing.scan
        axes = scan.axes(_SCANNED_SOLVES, seed_for("scan", len(self._grid), int(self._cells.sum())))
        if axes and not errors.max() > self._decisive:
            relative(through(y[:1], axes))
            y, errors = relative.ranked()
        rng = np.random.default_rng(0)
        for distance in _DISTANCES:
            if errors.max() > self._decisive:
                break
            starts = y[:_CLIMBS]
            climb(relative, starts, [[scattered(distance, _BATCH // len(starts), rng)]])
            y, errors = relative.ranked()
        worst = y[:_FLUXES]
        found = self._measured(worst, fluxes=True)
        of_solves = np.max(found.bounds / floor.under(worst, found.norms))
        spatial = np.linalg.norm(self._spatial(worst)) / max(
            np.linalg.norm(found.distances), 1e-300
        )
        size = _SEARCH_MARGIN * (errors.max() + of_solves)
        parts = _parts(_SEARCH_MARGIN * errors.max(), float(spatial), _SEARCH_MARGIN * of_solves)
        warnings = floor.warnings(norms, references)
        warnings += estimate_warnings(scan.doubt(_SCANNED_SOLVES, box.names))
        return Bound(float(size), *parts, y, errors + of_solves, y[:0], warnings)

    def _measured(self, y: Floats, fluxes: bool) -> _Measured:
        parts = [self._batch(y[k : k + _BATCH], fluxes) for k in range(0, len(y), _BATCH)]
        return _Measured(*np.hstack([np.empty((3, 0)), *parts]))

    def _batch(self, y: Floats, fluxes: bool) -> Floats:
        comm, points = self._comm, self._first[nearest(self._grid.points, y, self._strengths)]
        work, owners = self._cells[points], self._owners[points].astype(int)
        ranks = balanced(comm.size, points, work, owners)
        meshes = delivered(comm, {p: U.mesh for p, U in self._solutions.items()}, points, ranks)
        sizes, solved = np.zeros((2, len(y))), []
        with collective_errors(comm):
            for p, mesh in stopping.checked(MPI.COMM_SELF, sorted(meshes.items())):
                columns = np.flatnonzero((points == p) & (ranks == comm.rank))
                with Space(self._richer, LiveMesh.build(MPI.COMM_SELF, mesh)) as space:
                    V, sizes[:, columns] = _solutions(space, y[columns], fluxes)
                solved.append((columns.tolist(), V))
        integrals, lagrange = [], self._grid.lagrange(y).T
        for sample in self._samples:
            exact = sample.fields_of(solved)
            differences = [V - U @ lagrange for V, U in zip(exact, sample.fields, strict=True)]
            terms = sample.weights[:, None] * _density(sample, slice(None), y, differences)
            total, squares = allreduce(comm, [terms.sum(axis=0), (terms**2).sum(axis=0)])
            integrals.append(Mean.of_sums(total, squares, sample.count))
        distances = np.sqrt(Mean.total(integrals).upper(INTEGRAL_MARGIN))
        return np.vstack([distances, allreduce(comm, sizes)])

    def _norms(self, y: Floats, saving: int = 1) -> Floats:
        """The energy norms of the surrogate, from part of the quadrature points."""
        squares = np.zeros(len(y))
        for sample in self._samples:
            count = sample.search_count // saving
            rows = slice(len(range(self._comm.rank, count, self._comm.size)))
            for part in stopping.checked(self._comm, chunks(len(y), max(count, len(self._grid)))):
                fields = [U[rows] @ self._grid.lagrange(y[part]).T for U in sample.fields]
                if sample.ambient:
                    fields = [fields[0] - sample.ambient.at(rows, y[part])]
                density = _density(sample, rows, y[part], fields)
                squares[part] += sample.weights[rows] @ density * (sample.count / count)
        return np.sqrt(allreduce(self._comm, squares))

    def _spatial(self, y: Floats) -> Floats:
        """The norm of the interpolant of the points' own errors."""
        lagrange, squares = self._grid.lagrange(y).T, np.zeros(len(y))
        for sample in self._samples:
            errors = [at_points @ lagrange for at_points in sample.fluxes]
            squares += sample.weights @ _density(sample, slice(None), y, errors)
        return np.sqrt(allreduce(self._comm, squares))

    def _error_forecast(self, y: Floats) -> Floats:
        """Roughly the squared error, by the last surpluses and the errors of the points."""
        grid, sizes = self._grid, np.zeros(len(self._grid))
        inner = {parent for index in grid.blocks for parent in predecessors(index)}
        last = np.concatenate(
            [np.r_[block.rows] for i, block in grid.blocks.items() if i not in inner]
        )
        sample, centre = self._samples[0], np.zeros((len(last), grid.dimension))
        rows = slice(sample.search_count // self._comm.size)
        surpluses = [U[rows] @ grid.hierarchisation[last].T.toarray() for U in sample.fields]
        sizes[last] = sample.weights[rows] @ _density(sample, rows, centre[:1], surpluses)
        sizes = allreduce(self._comm, sizes) * sample.count / sample.search_count
        parts = [
            grid.hierarchical(y[part]) ** 2 @ sizes + grid.lagrange(y[part]) ** 2 @ self._errors
            for part in chunks(len(y), len(grid))
        ]
        return np.concatenate(parts)


def _solutions(space: Space, y: Floats, fluxes: bool) -> tuple[FunctionData, Floats]:
    """The solutions at rows of y on one mesh, and in two rows their bounds and their norms."""
    scheme, load, faces = space.scheme, space.scheme.model.load, space.faces
    V = space.solve(load, y)
    sizes = np.array([np.zeros(len(y)), space.norms(load, y, V)])
    space.close()
    for k, row in enumerate(y[:, None]) if fluxes else ():
        arguments = load, row, space.dofmap, V[:, [k]]
        sigma = flux_alone(scheme, faces, row, *arguments)
        sizes[0, k] = np.sqrt(Majorant(scheme, faces, *arguments, sigma).squares().sum())
    return space.data(V, np.zeros(len(faces.mesh))), sizes


def _density(sample: PointSample, rows: slice, y: Floats, fields: list[Floats]) -> Floats:
    """The energy density (points, K) of the terms' fields, each (points, m, K), at some points."""
    pairs = zip(sample.coefficients, fields, strict=True)
    return sum(tensors.quadratic(K.at(rows, y), field[:, None])[:, 0] for K, field in pairs)  # type: ignore[return-value]


def _parts(distance: float, share: float, of_solves: float) -> tuple[float, float]:
    """The spatial and the parametric part, given the meshes' share of the distance."""
    parametric = distance * np.sqrt(1 - min(share, MAX_SPATIAL_SHARE) ** 2)
    return float(np.sqrt((distance + of_solves) ** 2 - parametric**2)), float(parametric)
