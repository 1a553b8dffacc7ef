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
from scfe_dolfinx.diffusion.operator import Term
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import ONE, Extreme
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import representatives, upper_mean
from scfe_dolfinx.parameters.search import (
    distinct,
    extreme_samples,
    line_sizes,
    maximise,
    remembering,
    typical_samples,
)
from scfe_dolfinx.point_meshes.sample import CELL_POINTS, STANDARD_ERRORS, Equilibrated, PointSample
from scfe_dolfinx.point_meshes.sampled_bound import SampledBound
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_SAMPLES = 1024
_CLIMBS, _RUNNERS_UP = 6, 26  # The samples that the search starts from, and others it measures.
# A decisive search starts from up to this many, as far as one sweep of so many trials allows.
_MOST_CLIMBS, _TRIALS = 48, 1500
_CORRECTIONS = 64  # The samples that a mean is corrected by.
_FLOOR_SAVING = 8  # A floor takes this many times fewer points than a search.
# The spatial part is only estimated. This much at most keeps the grid from never being enriched.
_MOST_SPATIAL = 0.97
# A finite element solution understates the peak of the torsion function by far less than this.
_TORSION_MARGIN = 2

# The integrals at each y: the misfit of the fluxes of a and h; the squared norm of u_I; the misfit
# of the reaction, over c and plain; and the oscillation on the initial cells.
_MISFIT, _ENERGY, _OVER_C, _PLAIN, _OSCILLATION = range(_INTEGRALS := 5)


def without_level(model: Model, surrogate: Surrogate) -> dict[int, FunctionData]:
    """This rank's solutions of a finished surrogate, as the solver had them."""
    levels = model.level(surrogate.grid.points)
    return {p: data.plus(-levels[p]) for p, data in surrogate.basis.functions.items()}


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats) -> tuple[Floats, Floats]:
    """B at each y for a finished surrogate, and what it is relative to. Collective."""
    solutions = without_level(scheme.model, surrogate)
    bound = kind_for(scheme.model)(scheme, surrogate.basis.comm, surrogate.grid, solutions)
    bounds, norms = bound.at(y)
    return bounds, bound.floor.under(y, norms)


def kind_for(model: Model) -> "type[PointBound | SampledBound]":
    """The bound that holds for a model."""
    return PointBound if model.has_closed_forms else SampledBound


def bytes_per_point(scheme: Scheme) -> int:
    """The memory of a collocation point's fields and fluxes, with their copies in transit."""
    return 32 * (scheme.dim + len(scheme.operator.terms)) * CELL_POINTS


class PointBound:
    """The bound for the present solutions. Building it and all methods are collective.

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
        self._reaction, self._decisive = scheme.operator.reaction, decisive
        data, friedrichs = np.zeros((3, len(grid))), 0.0
        with collective_errors(comm):
            own = [Equilibrated(scheme, p, grid.points[p], U) for p, U in by_mesh(solutions)]
            for group in own:
                majorant = group.majorant
                parts = majorant.oscillation, majorant.face_oscillation, np.sqrt(majorant.lifting)
                data[:, group.points] = np.linalg.norm(parts, axis=1)
            if scheme.model.c.directions and 0 in solutions:
                friedrichs = _friedrichs_constant(scheme, solutions[0].mesh)
        self._data, self._friedrichs = allreduce(comm, data), comm.allreduce(friedrichs)
        places = sorted({term.on_faces for term in scheme.operator.terms})
        self._samples = [PointSample(scheme, comm, own, on_faces) for on_faces in places]
        self.floor = Floor(scheme.model.scale, self._rough_norms)

    def at(self, y: Floats) -> tuple[Floats, Floats]:
        """An upper estimate of B and a lower one of the norm of u_I, at each y."""
        sums, variances = np.zeros((2, _INTEGRALS, len(y)))
        for sample in self._samples:
            own, squares = self._sums(sample, y, sample.count, with_squares=True)
            with np.errstate(invalid="ignore"):  # An infinite sum needs no margin.
                variances += np.fmax(squares - own**2 / sample.count, 0)
            sums += own
        margins = STANDARD_ERRORS * np.sqrt(variances)
        return self._total(y, sums + margins), np.sqrt(
            np.maximum(sums[_ENERGY] - margins[_ENERGY], 0)
        )

    def maximum(self) -> Bound:
        """By a search on part of the quadrature points, and all of them for what it finds."""
        grid, floor = self._grid, self.floor

        @remembering
        def rough(y: Floats) -> Floats:
            bounds, norms = self._rough(y)
            return bounds / floor.under(y, norms)

        samples = distinct(np.vstack([extreme_samples(grid.dimension, _SAMPLES), floor.valley]))
        bounds, norms = self._rough(samples)
        references = floor.under(samples, norms)
        errors, warnings = bounds / references, floor.warnings(norms, references)
        lines, y = (
            line_sizes(grid, range(grid.dimension)),
            samples[np.argsort(-errors)[:_RUNNERS_UP]],
        )
        most = np.clip(_TRIALS // max(sum(lines.values()), 1), _CLIMBS, _MOST_CLIMBS)
        for starts in sorted({_CLIMBS, int(most)}):
            y = np.vstack([maximise(rough, samples, errors, lines, starts, sweeps=3)[0], y])
            bounds, norms = self.at(y)
            norms = floor.under(y, norms)
            heights, k = bounds / norms, (bounds / norms).argmax()
            if heights[k] > self._decisive:
                break
        spatial = self._spatial(y[k, None])[0] / norms[k]
        picture = np.vstack([y, samples]), np.append(heights, errors)
        return _split(heights[k], spatial, *picture, warnings)

    def root_mean_square(self) -> Bound:
        """By sampling: many y on part of the quadrature points, corrected by a few y on all."""
        model = self._model
        samples = typical_samples(model.box.measures, 4 * _SAMPLES)
        bounds, norms = self._rough(samples)
        few, weights = representatives(samples, _CORRECTIONS)
        correction = [
            weights @ all_points**2 / max(float(weights @ part**2), 1e-300)
            for all_points, part in zip(self.at(few), self._rough(few), strict=True)
        ]
        norm = model.scale.nonzero(np.sqrt(correction[1] * np.mean(norms**2)))
        size = np.sqrt(correction[0] * upper_mean(bounds**2)) / norm
        spatial = root_mean_square(self._spatial(few), weights) / float(norm)
        return _split(
            float(size),
            spatial,
            samples[:_SAMPLES],
            bounds[:_SAMPLES] / norm,
            model.scale.warnings(norms),
        )

    def _total(self, y: Floats, sums: Floats) -> Floats:
        """B from the integrals, with the oscillations and liftings of the points.

        On their own cells the points' oscillations are small but add up. On the initial cells they
        cancel as they do in the interpolant. Either is a bound.
        """
        bound, lifting = np.sqrt(sums[_MISFIT]), 0.0
        if self._data.any():
            added_up, on_faces, lifting = self._data @ np.abs(self._grid.lagrange(y)).T
            bound += np.minimum(added_up, np.sqrt(sums[_OSCILLATION]) + on_faces)
        with_reaction = np.hypot(bound, np.sqrt(sums[_OVER_C]))
        if self._friedrichs:
            with_reaction = np.minimum(
                with_reaction, bound + self._friedrichs * np.sqrt(sums[_PLAIN])
            )
        return np.hypot(with_reaction, lifting)

    def _rough(self, y: Floats) -> tuple[Floats, Floats]:
        sums = np.zeros((_INTEGRALS, len(y)))
        for sample in self._samples:
            count = sample.search_count
            sums += self._sums(sample, y, count, with_squares=False)[0] * (sample.count / count)
        return self._total(y, sums), np.sqrt(sums[_ENERGY])

    def _rough_norms(self, y: Floats) -> Floats:
        """The norm of u_I from a few of the points, which is enough for a floor."""
        squares = np.zeros(len(y))
        for sample in self._samples:
            count = sample.search_count // _FLOOR_SAVING
            squares += self._sums(sample, y, count, False)[0, _ENERGY] * (sample.count / count)
        return np.sqrt(squares)

    def _sums(self, sample: PointSample, y: Floats, count: int, with_squares: bool) -> Floats:
        """The integrals over a sample's first points, and the sums of their squared terms."""
        own = len(range(self._comm.rank, count, self._comm.size))
        sums = np.zeros((2, _INTEGRALS, len(y)))
        for batch in chunks(len(y), max(len(self._grid), 2048)):
            lagrange = self._grid.lagrange(y[batch]).T
            for part in stopping.checked(self._comm, chunks(own, 16 * lagrange.shape[1])):
                densities = _oscillation(sample, part, lagrange)
                for term, K, fields, fluxes in _by_term(sample, part, y[batch]):
                    field, misfit = _times(fields, lagrange), _times(fluxes, lagrange)
                    misfit -= tensors.times(K, field)
                    densities |= self._misfits(term, K, misfit)
                    if sample.ambient:
                        field -= sample.ambient.at(part, y[batch])[:, :, None]
                    energy = tensors.quadratic(K, field)
                    densities[_ENERGY] = (
                        energy + densities[_ENERGY] if _ENERGY in densities else energy
                    )
                for row, density in densities.items():
                    sums[0, row, batch] += sample.weights[part] @ density[:, 0]
                    if with_squares:
                        sums[1, row, batch] += sample.weights[part] ** 2 @ density[:, 0] ** 2
        return allreduce(self._comm, sums)

    def _misfits(self, term: Term, K: Floats, misfit: Floats) -> dict[int, Floats]:
        if term is self._reaction:
            return {_OVER_C: term.misfit_density(K, misfit), _PLAIN: misfit[:, :, 0] ** 2}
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
                for (term, K, fields, fluxes), (_, own, _, _) in zip(
                    _by_term(sample, part, y), at_points, strict=True
                ):
                    defect = fluxes[:, None] - tensors.times(own, fields[:, None])
                    densities = self._misfits(term, K, _times(defect[:, 0], lagrange))
                    if term.of_gradient:
                        slopes = _times(tensors.times(tensors.inverse(own), defect)[:, 0], lagrange)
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
    within_cells = mesh.geometry(slice(None)).diameter.max() ** 2 / (np.pi**2 * model.a_min)
    return math.sqrt(_TORSION_MARGIN * peak + within_cells)


def _split(
    size: float, spatial: float, samples: Floats, errors: Floats, warnings: tuple[str, ...]
) -> Bound:
    spatial = min(spatial, _MOST_SPATIAL * size)
    parametric = math.sqrt(size**2 - spatial**2)
    return Bound(float(size), float(spatial), parametric, samples, errors, samples[:0], warnings)
