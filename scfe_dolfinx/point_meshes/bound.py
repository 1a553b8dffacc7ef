"""The error bound on per-point meshes.

Each point has its own equilibrated fluxes. The Lagrange functions reproduce the load, so the
interpolated fluxes are in equilibrium at every y. The integral of their misfit runs over random
points, and carries a margin for its standard error.
"""

import math
from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.collocation.estimators import Bound
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.expressions.factors import ONE, Extreme
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.parameters.maximum import Remembered, line_sizes, maximise
from scfe_dolfinx.parameters.mean import INTEGRAL_MARGIN, Mean, upper_mean
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import (
    distinct,
    extreme_samples,
    representatives,
)
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.point_meshes.sample import CELL_POINTS, Equilibrated, PointSample
from scfe_dolfinx.point_meshes.sampled_bound import FLOOR_SAVING, MAX_SPATIAL_SHARE, SampledBound
from scfe_dolfinx.point_meshes.spaces import without_level
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_SAMPLES = 1024  # The values of y that a search starts with, and that a result keeps for plots.
_MEAN_SAMPLES = 4096  # For the mean square, whose standard error is added to the bound.
_CLIMBS = 6  # Enough to steer a step that does not end the run.
_MAX_CLIMBS = 48  # For a bound that may end the run, since the error peaks between all points.
_MAX_TRIALS_PER_SWEEP = 1500  # With many parameters, this limits the cost of those climbs.
_SWEEPS = 3  # Two along whole lines, and one close to the point.
# The search uses few quadrature points and may misrank, so this many samples also get all of them.
_RUNNERS_UP = 26
_CORRECTION_SAMPLES = 64  # They get all quadrature points, to correct the mean square from few.
# A finite element solution understates the peak of the torsion function by far less than this.
_TORSION_MARGIN = 2

# The rows of the integrals at each y.
_MISFIT = 0  # The squared misfit of the fluxes of a and h.
_ENERGY = 1  # The squared energy norm of u_I.
_REACTION_OVER_C = 2  # The squared misfit of the reaction, divided by c.
_REACTION = 3  # The squared misfit of the reaction.
_OSCILLATION = 4  # The squared oscillation on the initial cells.
_INTEGRALS = 5


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats) -> tuple[Floats, Floats]:
    """B at each y for a finished surrogate, and what it is relative to. Collective."""
    solutions = without_level(scheme.model.level, surrogate)
    bound = kind_for(scheme.model)(scheme, surrogate.basis.comm, surrogate.grid, solutions)
    bounds, norms = bound.at(y)
    return bounds, bound.floor.under(y, norms)


def kind_for(model: Model) -> "type[PointBound | SampledBound]":
    """The class of the bound that holds for a model."""
    return PointBound if model.has_closed_forms else SampledBound


def bytes_per_point(scheme: Scheme) -> int:
    """The memory of a collocation point's fields and fluxes, with their copies in transit."""
    return 32 * (scheme.dim + len(scheme.operator.terms)) * CELL_POINTS


class PointBound:
    """The bound B(y) from interpolated fluxes. Building it and all methods are collective.

    A bound up to `decisive` ends the run, so the search for it is made thorough.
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
        self._cell_sinks, self._decisive = scheme.operator.cell_sinks, decisive
        data, friedrichs = np.zeros((3, len(grid))), 0.0
        with collective_errors(comm):
            groups = [Equilibrated(scheme, p, grid.points[p], U) for p, U in by_mesh(solutions)]
            for group in groups:
                majorant = group.majorant
                parts = majorant.oscillation, majorant.face_oscillation, np.sqrt(majorant.lifting)
                data[:, group.points] = np.linalg.norm(parts, axis=1)
            if scheme.model.c.directions and 0 in solutions:
                friedrichs = _friedrichs_constant(scheme, solutions[0].mesh)
        self._data, self._friedrichs = allreduce(comm, data), comm.allreduce(friedrichs)
        places = sorted({term.on_faces for term in scheme.operator.terms})
        self._samples = [PointSample(scheme, comm, groups, on_faces) for on_faces in places]
        self.floor = Floor(scheme.model.scale, self._rough_norms)

    def at(self, y: Floats) -> tuple[Floats, Floats]:
        """An upper estimate of B and a lower one of the norm of u_I, at each y."""
        parts = []
        for sample in self._samples:
            totals, squares = self._sums(sample, y, sample.count, with_squares=True)
            parts.append(Mean.of_sums(totals, squares, sample.count))
        integrals = Mean.total(parts)
        energies = np.maximum(integrals.lower(INTEGRAL_MARGIN)[_ENERGY], 0)
        return self._total(y, integrals.upper(INTEGRAL_MARGIN)), np.sqrt(energies)

    def maximum(self) -> Bound:
        """The largest relative bound over the box.

        The search integrates over part of the quadrature points, and what it finds over all.
        """
        grid, floor = self._grid, self.floor

        @Remembered
        def rough(y: Floats) -> Floats:
            bounds, norms = self._rough(y)
            return bounds / floor.under(y, norms)

        samples = distinct(np.vstack([extreme_samples(grid.dimension, _SAMPLES), floor.valley]))
        bounds, norms = self._rough(samples)
        references = floor.under(samples, norms)
        errors, warnings = bounds / references, floor.warnings(norms, references)
        lines = line_sizes(grid, range(grid.dimension))
        y = samples[np.argsort(-errors)[:_RUNNERS_UP]]
        most = np.clip(_MAX_TRIALS_PER_SWEEP // max(sum(lines.values()), 1), _CLIMBS, _MAX_CLIMBS)
        for starts in sorted({_CLIMBS, int(most)}):
            y = np.vstack([maximise(rough, samples, errors, lines, starts, _SWEEPS)[0], y])
            bounds, norms = self.at(y)
            norms = floor.under(y, norms)
            heights, k = bounds / norms, (bounds / norms).argmax()
            if heights[k] > self._decisive:
                break
        spatial = self._spatial(y[k, None])[0] / norms[k]
        picture = np.vstack([y, samples]), np.append(heights, errors)
        return _split(heights[k], spatial, *picture, warnings)

    def root_mean_square(self) -> Bound:
        """The root mean square of the bound, relative to that of u_I.

        Many y are integrated over part of the quadrature points, and corrected by a few over all.
        """
        model = self._model
        tails = Tails.of(model.box.measures)
        tails = tails.following(lambda y: self._rough(y)[0] ** 2, _MEAN_SAMPLES // 4)
        samples, shares = weighted = tails.samples(_MEAN_SAMPLES)
        bounds, norms = self._rough(samples)
        importance = [] if tails.is_plain else [bounds**2]
        few, weights = representatives(weighted, _CORRECTION_SAMPLES, *importance)
        correction = [
            weights @ all_points**2 / max(float(weights @ part**2), 1e-300)
            for all_points, part in zip(self.at(few), self._rough(few), strict=True)
        ]
        norm = model.scale.nonzero(np.sqrt(correction[1] * np.mean(shares * norms**2)))
        size = np.sqrt(correction[0] * upper_mean(shares * bounds**2)) / norm
        spatial = root_mean_square(self._spatial(few), weights) / float(norm)
        picture = samples[:_SAMPLES], bounds[:_SAMPLES] / norm
        return _split(float(size), spatial, *picture, model.scale.warnings(norms))

    def _total(self, y: Floats, sums: Floats) -> Floats:
        """B from the integrals, with the oscillations and liftings of the points.

        On their own cells the points' oscillations are small but add up. On the initial cells they
        cancel as they do in the interpolant. Either is a bound.
        """
        bound, lifting = np.sqrt(sums[_MISFIT]), 0.0
        if self._data.any():
            added_up, on_faces, lifting = self._data @ np.abs(self._grid.lagrange(y)).T
            bound += np.minimum(added_up, np.sqrt(sums[_OSCILLATION]) + on_faces)
        with_reaction = np.hypot(bound, np.sqrt(sums[_REACTION_OVER_C]))
        if self._friedrichs:
            with_reaction = np.minimum(
                with_reaction, bound + self._friedrichs * np.sqrt(sums[_REACTION])
            )
        return np.hypot(with_reaction, lifting)

    def _rough(self, y: Floats) -> tuple[Floats, Floats]:
        """B and the norm of u_I from part of the quadrature points, with no margin."""
        sums = np.zeros((_INTEGRALS, len(y)))
        for sample in self._samples:
            count = sample.search_count
            sums += self._sums(sample, y, count, with_squares=False)[0] * (sample.count / count)
        return self._total(y, sums), np.sqrt(sums[_ENERGY])

    def _rough_norms(self, y: Floats) -> Floats:
        """The norm of u_I from a few of the points, which is enough for a floor."""
        squares = np.zeros(len(y))
        for sample in self._samples:
            count = sample.search_count // FLOOR_SAVING
            squares += self._sums(sample, y, count, False)[0][_ENERGY] * (sample.count / count)
        return np.sqrt(squares)

    def _sums(
        self, sample: PointSample, y: Floats, count: int, with_squares: bool
    ) -> tuple[Floats, Floats]:
        """The integrals over a sample's first points, and the sums of their squared terms."""
        local_count = len(range(self._comm.rank, count, self._comm.size))
        sums = np.zeros((2, _INTEGRALS, len(y)))
        for batch in chunks(len(y), max(len(self._grid), 2048)):
            lagrange = self._grid.lagrange(y[batch]).T
            for part in stopping.checked(self._comm, chunks(local_count, 16 * lagrange.shape[1])):
                densities = _oscillation(sample, part, lagrange)
                for term, K, fields, fluxes in _by_term(sample, part, y[batch]):
                    field, misfit = _times(fields, lagrange), _times(fluxes, lagrange)
                    misfit -= tensors.times(K, field)
                    parts = self._misfits(term, K, misfit)
                    if sample.ambient:
                        field -= sample.ambient.at(part, y[batch])[:, :, None]
                    parts[_ENERGY] = tensors.quadratic(K, field)
                    for row, density in parts.items():
                        densities[row] = densities[row] + density if row in densities else density
                for row, density in densities.items():
                    sums[0, row, batch] += sample.weights[part] @ density[:, 0]
                    if with_squares:
                        sums[1, row, batch] += sample.weights[part] ** 2 @ density[:, 0] ** 2
        totals, squares = allreduce(self._comm, sums)
        return totals, squares

    def _misfits(self, term: Term, K: Floats, misfit: Floats) -> dict[int, Floats]:
        if term in self._cell_sinks:
            return {
                _REACTION_OVER_C: term.misfit_density(K, misfit),
                _REACTION: misfit[:, :, 0] ** 2,
            }
        return {_MISFIT: term.misfit_density(K, misfit)}

    def _spatial(self, y: Floats) -> Floats:
        """What would be left of B if interpolation were exact.

        A point's defect is in about equal parts an error of its flux and of its gradient. The
        first enters B over sqrt(a(y)), and the second times it.
        """
        lagrange, sums = self._grid.lagrange(y).T, np.zeros((_INTEGRALS, len(y)))
        for sample in self._samples:
            for part in chunks(len(sample.weights), 4 * max(len(y), len(self._grid))):
                for row, density in _oscillation(sample, part, lagrange).items():
                    sums[row] += sample.weights[part] @ density[:, 0]
                at_points = _by_term(sample, part, self._grid.points)
                for (term, K, fields, fluxes), (_, K_p, _, _) in zip(
                    _by_term(sample, part, y), at_points, strict=True
                ):
                    defect = fluxes[:, None] - tensors.times(K_p, fields[:, None])
                    densities = self._misfits(term, K, _times(defect[:, 0], lagrange))
                    if term.of_gradient:
                        slopes = _times(tensors.times(tensors.inverse(K_p), defect)[:, 0], lagrange)
                        densities[_MISFIT] = (densities[_MISFIT] + tensors.quadratic(K, slopes)) / 2
                    for row, density in densities.items():
                        sums[row] += sample.weights[part] @ density[:, 0]
        return self._total(y, allreduce(self._comm, sums))


def _by_term(
    sample: PointSample, part: slice, y: Floats
) -> Iterator[tuple[Term, Floats, Floats, Floats]]:
    """Each term with its coefficient for `y`, its fields and its fluxes, at some of the points."""
    for term, coefficient, fields, fluxes in zip(
        sample.terms, sample.coefficients, sample.fields, sample.fluxes, strict=True
    ):
        K = coefficient.at(part, y)
        yield term, K if term.of_gradient else np.maximum(K, 0), fields[part], fluxes[part]


def _oscillation(sample: PointSample, part: slice, lagrange: Floats) -> dict[int, Floats]:
    if sample.oscillations is None:
        return {}
    return {_OSCILLATION: _times(sample.oscillations[part], lagrange)[:, :, 0] ** 2}


def _times(values: Floats, lagrange: Floats) -> Floats:
    """Interpolate (points, m, collocation points) to (points, 1, m, K)."""
    return (values.reshape(-1, len(lagrange)) @ lagrange).reshape(
        len(values), 1, values.shape[1], -1
    )


def _friedrichs_constant(scheme: Scheme, mesh: MeshRecord) -> float:
    """An estimate from above of the L2 norm over the energy norm of an error, for any y.

    A misfit of the reaction cannot be divided by a c(y) that is zero. By the maximum principle, the
    square of this constant is at most the peak of the solution for f = 1 with the least data.
    """
    model = scheme.model
    load = model.load.of_source(Datum.uniform("the unit source", model.f.fields, {ONE: 1.0}))
    with Space(scheme, LiveMesh.build(MPI.COMM_SELF, mesh)) as space:
        peak = space.solve(load, Extreme.LEAST).max()
    diameters = scheme.operator.diffusion.diameters(mesh, slice(None), Extreme.LEAST)
    return math.sqrt(_TORSION_MARGIN * peak + (diameters.max() / np.pi) ** 2)


def _split(
    size: float, spatial: float, samples: Floats, errors: Floats, warnings: tuple[str, ...]
) -> Bound:
    """The bound of some size, of which the parametric part is what the spatial one leaves."""
    spatial = min(spatial, MAX_SPATIAL_SHARE * size)
    parametric = math.sqrt(size**2 - spatial**2)
    return Bound(float(size), float(spatial), parametric, samples, errors, samples[:0], warnings)
