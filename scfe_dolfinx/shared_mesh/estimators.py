"""The paper's finite element estimators on a shared mesh."""

from collections.abc import Iterator

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.collocation.spaces import Estimator
from scfe_dolfinx.fem.residuals import Residuals, residuals
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.datum import with_one
from scfe_dolfinx.shared_mesh.reduced import ReducedModel
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients
from scfe_dolfinx.sparse_grid.search import extreme_samples

_SAMPLES = 1024
# Past this many cells, a pilot group in each batch picks the samples for its neighbours.
_THOROUGH_CELLS = 4096
_PILOT_CELLS = 64


class PointResiduals:
    """The residuals of the solutions at all points, as combinations of as few columns as will do.

    With many points, those of the products a_n grad v of terms and basis functions are fewer.
    """

    def __init__(self, reduced: ReducedModel, grid: SparseGrid, coefficients: Floats) -> None:
        self._space, self._grid = reduced.space, grid
        model, factors = reduced.space.scheme.model, with_one(grid.points)
        terms = [n for n in model.a.terms if factors[:, n].any()]
        data = [0, *(n + 1 for n in model.data_directions)]
        if len(grid) <= len(terms) * reduced.size + len(data):
            self._columns = reduced.functions(coefficients), factors, factors
            self._to_points = np.eye(len(grid))
            return
        unit, basis = np.eye(factors.shape[1]), reduced.functions()
        a_factors = np.repeat(unit[terms], reduced.size, axis=0)
        self._columns = (
            np.hstack([np.tile(basis, len(terms)), np.zeros((len(basis), len(data)))]),
            np.vstack([a_factors, 0 * unit[data]]),
            np.vstack([0 * a_factors, unit[data]]),
        )
        products = factors[:, terms, None] * coefficients[:, None, :]
        self._to_points = np.hstack([products.reshape(len(grid), -1), factors[:, data]])

    def point_estimators(self) -> Floats:
        """eta_y for each point. Collective."""
        gram = np.zeros((self._to_points.shape[1],) * 2)
        for part in self._residuals():
            rows = part.rows(part.point_weights()).reshape(-1, len(gram))
            gram += rows.T @ rows
        squares = ((self._to_points @ allreduce(self._space.comm, gram)) * self._to_points).sum(
            axis=1
        )
        return np.sqrt(np.maximum(squares, 0))

    def weighted_squares(self, weights: Floats) -> Floats:
        """For each cell, the sum over the points of a weight times eta_(y,T)^2."""
        factor = np.linalg.qr(np.sqrt(weights)[:, None] * self._to_points, mode="r")
        parts = [_squares(p.rows(p.point_weights()), factor).sum(1) for p in self._residuals()]
        return np.concatenate([np.empty(0), *parts])

    def cellwise(self, norm: str) -> Estimator:
        """The single-mesh estimator: in each cell, the norm over y of the interpolated residual."""
        grid, space = self._grid, self._space
        if norm == "l2":
            expansion = orthonormal_coefficients(
                grid, space.scheme.model.box.measures, self._to_points
            )
            combinations = np.linalg.qr(expansion, mode="r")
        else:
            samples = extreme_samples(grid.dimension, _SAMPLES) * (np.array(grid.levels) > 1)
            combinations = grid.interpolate(self._to_points, np.unique(samples, axis=0))
        thorough = space.comm.allreduce(space.mesh.owned) <= _THOROUGH_CELLS
        squares = np.empty(space.mesh.owned)
        for part in self._residuals():
            rows = part.rows(part.geometry.diameter[:, None])
            if norm == "l2":
                squares[part.cells] = _squares(rows, combinations).sum(axis=1)
                continue
            chosen = combinations
            if not thorough and len(combinations) > _PILOT_CELLS:
                ranking = np.argsort(np.einsum("crk,crk->c", rows, rows))[::-1]
                places = np.unique(np.geomspace(1, len(rows), _PILOT_CELLS).astype(int)) - 1
                chosen = chosen[np.unique(_squares(rows[ranking[places]], chosen).argmax(axis=1))]
            squares[part.cells] = _squares(rows, chosen).max(axis=1)
        return Estimator(float(np.sqrt(allreduce(space.comm, squares.sum()))), squares)

    def _residuals(self) -> Iterator[Residuals]:
        return residuals(self._space, *self._columns)


def _squares(rows: Floats, combinations: Floats) -> Floats:
    """The squared lengths (cells, M) of combinations (M, K) of vectors (cells, rows, K)."""
    squares = np.empty((len(rows), len(combinations)))
    for part in chunks(len(rows), 4 * rows.shape[1] * len(combinations)):
        values = rows[part].reshape(-1, rows.shape[2]) @ combinations.T
        values = values.reshape(-1, rows.shape[1], len(combinations))
        squares[part] = np.einsum("crm,crm->cm", values, values)
    return squares
