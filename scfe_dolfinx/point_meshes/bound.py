"""The error bound on per-point meshes.

Each point has its own equilibrated flux. The Lagrange functions reproduce the affine data, so the
interpolated flux is in equilibrium at every y. The meshes have no common refinement; the integral
runs over points drawn from all of them, and carries a margin for its standard error.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.collocation.sampling import draw, mixture, representatives, upper_mean
from scfe_dolfinx.collocation.spaces import Bound
from scfe_dolfinx.fem.flux import Equilibration, flux_values
from scfe_dolfinx.fem.linear import Numbering
from scfe_dolfinx.fem.majorant import defects, liftings, oscillations
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.record import FunctionData
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.problem.datum import with_one
from scfe_dolfinx.problem.pointwise import QuadraturePoints
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.search import extreme_samples, line_sizes, maximise, typical_samples

POINTS = 12288
_SEARCH_POINTS = 2048  # The search over y uses this many of them.
_STANDARD_ERRORS = 4
_SAMPLES = 1024


class _Flux(NamedTuple):
    sigma: Floats
    probabilities: Floats  # For drawing cells.
    oscillation: float
    lifting: float


class PointBound:
    """The bound for the present solutions. Building it and all methods are collective."""

    def __init__(
        self, scheme: Scheme, comm: Comm, grid: SparseGrid, functions: Mapping[int, FunctionData]
    ) -> None:
        self._scheme, self._model, self._comm, self._grid = scheme, scheme.model, comm, grid
        each = math.ceil(POINTS / len(grid))
        fluxes, drawn = {}, {}
        with collective_errors(comm):
            for p, data in functions.items():
                fluxes[p] = self._flux(grid.points[p], data)
                cells, X = draw(fluxes[p].probabilities, each, scheme.dim, seed=p)
                drawn[p] = data.mesh.places(cells, X[:, None])
        for part in comm.allgather(drawn):
            drawn |= part
        self._count = each * len(grid)
        order = np.random.default_rng(0).permutation(self._count)
        x = np.concatenate([drawn[p].x[:, 0] for p in range(len(grid))])[order]
        ancestor = np.concatenate([drawn[p].ancestor for p in range(len(grid))])[order]

        # Rank k keeps every k-th point of the sample, with the fields of all collocation points.
        density, terms = np.zeros(len(x)), np.zeros((2, len(grid)))
        parcels: list[dict[int, Floats]] = [{} for _ in range(comm.size)]
        with collective_errors(comm):
            for p, data in functions.items():
                flux, locator = fluxes.pop(p), Locator(data.mesh)
                cells, _ = locator.find(x, 0.0, ancestor)
                X, geometry = locator.reference(cells, x), data.mesh.geometry(cells)
                density += each * flux.probabilities[cells] / geometry.volume
                terms[:, p] = flux.oscillation, flux.lifting
                sigma = flux_values(geometry, data.degree, X[:, None], flux.sigma[cells])[:, 0]
                fields = np.stack([data.at(cells, X, gradient=True), sigma])[..., 0]
                for rank, parcel in enumerate(parcels):
                    parcel[p] = fields[:, rank :: comm.size]
        mine = slice(comm.rank, None, comm.size)
        self._weights, self._data = 1 / allreduce(comm, density)[mine], allreduce(comm, terms)
        self._gradients, self._fluxes = np.empty((2, len(self._weights), scheme.dim, len(grid)))
        for parcel in comm.alltoall(parcels) if comm.size > 1 else parcels:
            for p, fields in parcel.items():
                self._gradients[:, :, p], self._fluxes[:, :, p] = fields
        places = QuadraturePoints(ancestor[mine], x[mine, None])
        self._a = self._model.a.values(places, range(grid.dimension + 1))[:, 0].copy()

    def at(self, y: Floats) -> tuple[Floats, Floats]:
        """An upper estimate of B and a lower one of the energy norm of u_I, at each y."""
        sums = self._sums(y, self._count, with_squares=True)
        errors = np.sqrt(np.maximum(sums[2:] - sums[:2] ** 2 / self._count, 0)) * _STANDARD_ERRORS
        return self._with_data(y, sums[0] + errors[0]), np.sqrt(np.maximum(sums[1] - errors[1], 0))

    def maximum(self) -> Bound:
        """By a search on part of the quadrature points, and all of them for what it finds."""
        grid, model, typical = self._grid, self._model, 0.0
        if model.can_vanish:
            typical = np.sqrt(
                np.mean(self._rough(typical_samples(model.box.measures, 256))[1] ** 2)
            )

        def relative(bounds: Floats, norms: Floats) -> Floats:
            return bounds / model.reference_norms(norms, typical)

        weak = model.cancellation_samples(lambda y: self._rough(y)[1])
        samples = np.vstack([extreme_samples(grid.dimension, _SAMPLES), weak])
        errors = relative(*self._rough(samples))
        lines = line_sizes(grid, range(grid.dimension))
        summits, _ = maximise(lambda y: relative(*self._rough(y)), samples, errors, lines, 6, 3)
        y = np.vstack([summits, samples[np.argsort(-errors)[:26]]])
        bounds, norms = self.at(y)
        heights = relative(bounds, norms)
        k = heights.argmax()
        spatial = relative(self._spatial(y[k, None]), norms[k, None])[0]
        return _split(heights[k], spatial, np.vstack([y, samples]), np.append(heights, errors))

    def root_mean_square(self) -> Bound:
        """By sampling: many y on part of the quadrature points, corrected by a few y on all."""
        model = self._model
        samples = typical_samples(model.box.measures, 4 * _SAMPLES)
        bounds, norms = self._rough(samples)
        few, weights = representatives(samples, 64)
        correction = [
            weights @ all_points**2 / max(float(weights @ part**2), 1e-300)
            for all_points, part in zip(self.at(few), self._rough(few), strict=True)
        ]
        norm = model.reference_norms(np.sqrt(correction[1] * np.mean(norms**2)), 0.0)
        size = np.sqrt(correction[0] * upper_mean(bounds**2)) / norm
        spatial = np.sqrt(np.mean(weights * self._spatial(few) ** 2)) / norm
        return _split(float(size), spatial, samples[:_SAMPLES], bounds[:_SAMPLES] / norm)

    def _flux(self, y: Floats, data: FunctionData) -> _Flux:
        scheme, mesh, a = self._scheme, data.mesh, self._model.a
        faces = Faces(self._model.boundary, mesh)
        count = int(faces.facets.max()) + 1
        facets = Numbering(MPI.COMM_SELF, np.arange(count), count)
        with contextlib.closing(Equilibration(scheme, faces, len(mesh), facets)) as equilibration:
            sigma = equilibration.fluxes(y[None], data.dofmap, data.values)
        arguments = scheme, mesh, data.dofmap, y[None], data.values
        defect, energy = (part[:, 0] for part in defects(*arguments, sigma))
        # These two terms serve every y, so they take the coefficient's extremes over the box.
        rough = oscillations(
            scheme, faces, len(mesh), y[None], lambda at: a.extremes(at)[0][..., None]
        )
        lifting = liftings(*arguments, lambda at: a.extremes(at)[1][..., None])
        probabilities = mixture(defect, energy, mesh.volumes())
        return _Flux(sigma, probabilities, float(np.linalg.norm(rough)), math.sqrt(lifting.sum()))

    def _with_data(self, y: Floats, squares: Floats) -> Floats:
        if not self._data.any():
            return np.sqrt(squares)
        oscillation, lifting = self._data @ np.abs(self._grid.lagrange(y)).T
        return np.hypot(np.sqrt(squares) + oscillation, lifting)

    def _rough(self, y: Floats) -> tuple[Floats, Floats]:
        sums = self._sums(y, _SEARCH_POINTS, with_squares=False) * (self._count / _SEARCH_POINTS)
        return self._with_data(y, sums[0]), np.sqrt(sums[1])

    def _sums(self, y: Floats, count: int, with_squares: bool) -> Floats:
        """Over the first points, the sums of the terms of B^2 and of the energy, and of squares."""
        own = len(range(self._comm.rank, count, self._comm.size))
        sums = np.zeros((4, len(y)))
        for batch in chunks(len(y), max(len(self._grid), 2048)):
            lagrange, factors = self._grid.lagrange(y[batch]).T, with_one(y[batch]).T
            for part in chunks(own, 16 * lagrange.shape[1]):
                a = self._a[part] @ factors
                gradients, misfit = (
                    _times(f[part], lagrange) for f in (self._gradients, self._fluxes)
                )
                misfit -= a[:, None] * gradients
                terms = np.array([_squares(misfit) / a, _squares(gradients) * a])
                sums[:2, batch] += self._weights[part] @ terms
                if with_squares:
                    sums[2:, batch] += self._weights[part] ** 2 @ terms**2
        return allreduce(self._comm, sums)

    def _spatial(self, y: Floats) -> Floats:
        """What would be left of B if interpolation were exact.

        A point's defect is in about equal parts an error of its flux and of its gradient. The
        first enters B over sqrt(a(y)), and the second times it.
        """
        lagrange, at_points = self._grid.lagrange(y).T, with_one(self._grid.points).T
        squares = np.zeros(len(y))
        for part in chunks(len(self._weights), 4 * max(len(y), len(self._grid))):
            a, own = self._a[part] @ with_one(y).T, (self._a[part] @ at_points)[:, None]
            defect = self._fluxes[part] - own * self._gradients[part]
            terms = (
                _squares(_times(defect, lagrange)) / a
                + _squares(_times(defect / own, lagrange)) * a
            )
            squares += self._weights[part] @ terms / 2
        return self._with_data(y, allreduce(self._comm, squares))


def _times(fields: Floats, lagrange: Floats) -> Floats:
    return (fields.reshape(-1, len(lagrange)) @ lagrange).reshape(*fields.shape[:2], -1)


def _squares(fields: Floats) -> Floats:
    return np.einsum("qik,qik->qk", fields, fields)


def _split(size: float, spatial: float, samples: Floats, errors: Floats) -> Bound:
    spatial = min(spatial, 0.97 * size)
    return Bound(float(size), float(spatial), math.sqrt(size**2 - spatial**2), samples, errors)
