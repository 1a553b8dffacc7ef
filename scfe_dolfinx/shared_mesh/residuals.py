"""The residual estimators of functions in a reduced basis: the paper's, and the energy error's."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.collocation.estimators import SpatialError
from scfe_dolfinx.diffusion.indicators import indicators_of
from scfe_dolfinx.diffusion.majorant import boundary_oscillations
from scfe_dolfinx.diffusion.residuals import Residuals, residuals
from scfe_dolfinx.expressions.factors import Columns, Terms
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.sampling import draw, extreme_samples, mixture
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients

_SAMPLES = 1024  # The values of y over which each cell's largest residual is taken.
# Past this many cells, a pilot group in each batch picks the samples for its neighbours.
_THOROUGH_CELLS = 4096
_PILOT_CELLS = 64  # The size of that group, from the largest residuals to the smallest.
_SAMPLED_CELLS = 128  # So many cells give an estimator to about a tenth.


def energy_indicators(reduced: ReducedModel, y: Floats, c: Floats) -> Floats:
    """The squared residual indicators (owned cells, len(y)) of functions in the reduced basis."""
    return indicators_of(reduced.space, reduced.load, y, reduced.functions(c))


class PointResiduals:
    """The residuals of the solutions at all points, as combinations of as few columns as will do.

    With many points, those of the products a_n grad v of terms and basis functions are fewer.
    `maximum` and `root_mean_square` give the single-mesh estimator, which takes in each cell the
    norm over y of the interpolated residual.
    """

    def __init__(self, reduced: ReducedModel, grid: SparseGrid, coefficients: Floats) -> None:
        self._space, self._load, self._grid = reduced.space, reduced.load, grid
        operator, load = reduced.space.scheme.operator.factors, reduced.load.factors
        weights = operator(grid.points)
        used = weights.any(axis=0)
        terms = list(itertools.compress(operator, used))
        self._columns: tuple[Floats, Columns, Columns]
        if len(grid) <= len(terms) * reduced.size + len(load) or operator.fits or load.fits:
            self._columns = reduced.functions(coefficients), grid.points, grid.points
            self._to_points = np.eye(len(grid))
            return
        basis = reduced.functions()
        products = [term for term in terms for _ in range(reduced.size)]
        self._columns = (
            np.hstack([np.tile(basis, len(terms)), np.zeros((len(basis), len(load)))]),
            Terms([*products, *[None] * len(load)]),
            Terms([*[None] * len(products), *load]),
        )
        of_products = weights[:, used, None] * coefficients[:, None, :]
        self._to_points = np.hstack([of_products.reshape(len(grid), -1), load(grid.points)])

    def point_estimators(self, importance: Floats | None = None) -> Floats:
        """eta_y for each point. With the `importance` of each cell, from a sample. Collective."""
        space, gram = self._space, np.zeros((self._to_points.shape[1],) * 2)
        cells, weights = None, np.ones(space.mesh.owned)
        if importance is not None and space.mesh.owned > _SAMPLED_CELLS:
            probabilities = mixture(weights, importance)
            drawn = draw(probabilities, _SAMPLED_CELLS, 0, seed=0)[0]
            weights = np.bincount(drawn, minlength=len(weights)) / (_SAMPLED_CELLS * probabilities)
            cells = np.unique(drawn)
        for part in residuals(space, self._load, *self._columns, cells):
            rows = part.rows(part.point_weights()) * np.sqrt(weights[part.cells])[:, None, None]
            gram += rows.reshape(-1, len(gram)).T @ rows.reshape(-1, len(gram))
        squares = ((self._to_points @ allreduce(self._space.comm, gram)) * self._to_points).sum(
            axis=1
        )
        for batch, oscillations in self._oscillations():
            squares[batch] += allreduce(self._space.comm, oscillations.sum(axis=0))
        return np.sqrt(np.maximum(squares, 0))

    def weighted_squares(self, weights: Floats) -> Floats:
        """For each cell, the sum over the points of a weight times eta_(y,T)^2."""
        factor = np.linalg.qr(np.sqrt(weights)[:, None] * self._to_points, mode="r")
        parts = [_squares(p.rows(p.point_weights()), factor).sum(1) for p in self._residuals()]
        squares = np.concatenate([np.empty(0), *parts])
        return sum((misses @ weights[part] for part, misses in self._oscillations()), squares)

    def maximum(self) -> SpatialError:
        """The single-mesh estimator for the worst case, over samples of y. Collective."""
        grid, space = self._grid, self._space
        samples = extreme_samples(grid.dimension, _SAMPLES) * (np.array(grid.levels) > 1)
        combinations = grid.interpolate(self._to_points, np.unique(samples, axis=0))
        thorough = space.comm.allreduce(space.mesh.owned) <= _THOROUGH_CELLS

        def largest(rows: Floats) -> Floats:
            chosen = combinations
            if not thorough and len(combinations) > _PILOT_CELLS:
                ranking = np.argsort(np.einsum("crk,crk->c", rows, rows))[::-1]
                places = np.unique(np.geomspace(1, len(rows), _PILOT_CELLS).astype(int)) - 1
                chosen = chosen[np.unique(_squares(rows[ranking[places]], chosen).argmax(axis=1))]
            return _squares(rows, chosen).max(axis=1)

        return self._cellwise(largest)

    def root_mean_square(self) -> SpatialError:
        """The single-mesh estimator for the mean square, exactly. Collective."""
        measures = self._space.scheme.model.box.measures
        expansion = orthonormal_coefficients(self._grid, measures, self._to_points)
        combinations = np.linalg.qr(expansion, mode="r")
        return self._cellwise(lambda rows: _squares(rows, combinations).sum(axis=1))

    def _cellwise(self, squared_norms: Callable[[Floats], Floats]) -> SpatialError:
        squares = np.empty(self._space.mesh.owned)
        for part in self._residuals():
            squares[part.cells] = squared_norms(part.rows(part.geometry.diameter[:, None]))
        # The data are simple in y, so their largest oscillation at the points stands for all y.
        largest = [misses.max(axis=1) for _, misses in self._oscillations()]
        squares += np.max(largest, axis=0, initial=0.0)
        return SpatialError(float(np.sqrt(allreduce(self._space.comm, squares.sum()))), squares)

    def _oscillations(self) -> Iterator[tuple[slice, Floats]]:
        """For batches of the points, the squared flux of the Dirichlet values that U misses."""
        if self._load.dirichlet.varies_in_cells:
            for part in chunks(len(self._grid), self._space.size):
                yield part, boundary_oscillations(self._space, self._load, self._grid.points[part])

    def _residuals(self) -> Iterator[Residuals]:
        return residuals(self._space, self._load, *self._columns)


def _squares(rows: Floats, combinations: Floats) -> Floats:
    """The squared lengths (cells, M) of combinations (M, K) of vectors (cells, rows, K)."""
    squares = np.empty((len(rows), len(combinations)))
    for part in chunks(len(rows), 4 * rows.shape[1] * len(combinations)):
        values = rows[part].reshape(-1, rows.shape[2]) @ combinations.T
        values = values.reshape(-1, rows.shape[1], len(combinations))
        squares[part] = np.einsum("crm,crm->cm", values, values)
    return squares
