"""The bound at given parameter values on a shared mesh, from equilibrated fluxes."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.parallel import allreduce

type Functions = Callable[[Floats], Floats]
"""Gives the vectors (dofs, K) of some functions for rows of y."""

_BATCH = 8
_REGIONS = 2048
# For a mean, own weights are tried at this many values, and serve all if they gain this factor.
TRIED_OWN, _WORTH_OWN = 3, 1.15


class PointwiseBounds(NamedTuple):
    """B and the norm of the surrogate at K values of y.

    Attributes:
        regions: The parts of B^2 by region, (K, regions).
        indicators: Each owned cell's part of the relative B^2, summed over the values.
    """

    bounds: Floats
    norms: Floats
    regions: Floats
    indicators: Floats


def by_region(space: Space, squares: Floats) -> Floats:
    """Sum values (owned cells, K) over regions made of initial cells: (K, regions). Collective."""
    stopping.check(space.comm)
    cells, owned = len(space.faces.initial.cells), space.mesh.owned
    count = min(cells, _REGIONS)
    region = space.record.ancestor[:owned].astype(np.int64) * count // cells
    members = scipy.sparse.csc_array((np.ones(owned), region, np.arange(owned + 1)), (count, owned))
    return allreduce(space.comm, (members @ squares).T)


def own_weights_pay(bounds: Callable[[bool], Floats]) -> bool:
    """Whether they do, given some bounds with and without them."""
    own = np.linalg.norm(bounds(True))
    return bool(np.linalg.norm(bounds(False)) > _WORTH_OWN * own)


def batches(y: Floats, own: bool) -> Iterator[Floats]:
    """Rows of y that share the weights of the centre, or else one at a time for its `own`.

    Own weights are sharp far from the centre, but cost a factorisation each.
    """
    size = 1 if own else _BATCH
    return (y[k : k + size] for k in range(0, len(y), size))


class Fluxes:
    """Bounds the error of a surrogate by the fluxes of better solutions, such as reduced ones."""

    def __init__(self, space: Space, solutions: Functions, functions: Functions) -> None:
        self._space, self._solutions, self._functions = space, solutions, functions

    def bounds(self, y: Floats, own: bool) -> PointwiseBounds:
        """Those at rows of y, with the weights that `batches` gives."""
        parts = [self._bounds(rows, own) for rows in batches(y, own)]
        bounds, norms, regions, indicators = zip(*parts, strict=True)
        joined = np.concatenate(bounds), np.concatenate(norms), np.vstack(regions)
        return PointwiseBounds(*joined, np.sum(indicators, axis=0))

    def _bounds(self, y: Floats, own: bool) -> PointwiseBounds:
        space = self._space
        arguments = space.scheme.model.load, y, space.dofmap
        solutions = self._solutions(y)
        sigma = space.equilibration(y if own else None).fluxes(*arguments, solutions)
        majorant = Majorant(space.scheme, space.faces, *arguments, self._functions(y), sigma)
        squares = majorant.squares()
        sums = allreduce(space.comm, [squares.sum(axis=0), majorant.energy.sum(axis=0)])
        bounds, norms = np.sqrt(sums)
        indicators = squares @ (1 / np.maximum(sums[1], 1e-150))
        return PointwiseBounds(bounds, norms, by_region(space, squares), indicators)
