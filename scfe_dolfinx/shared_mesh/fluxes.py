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

_BATCH = 8  # So many fluxes are held at once.
_REGIONS = 2048  # Errors are remembered for at most so many groups of initial cells.
TRIED_OWN = 3  # For a mean, own weights are tried at this many values of y,
_WORTH_OWN = 1.15  # and serve all if they gain this factor.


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
    """Whether fluxes with the weights of their own y are much sharper than with the centre's.

    `bounds` gives a few bounds, with those weights or without.
    """
    sharper = np.linalg.norm(bounds(True))
    return bool(np.linalg.norm(bounds(False)) > _WORTH_OWN * sharper)


def batches(y: Floats, own_weights: bool) -> Iterator[Floats]:
    """Rows of y that share the weights of the centre, or else one at a time for their own weights.

    Own weights are sharp far from the centre, but cost a factorisation each.
    """
    size = 1 if own_weights else _BATCH
    return (y[k : k + size] for k in range(0, len(y), size))


class Fluxes:
    """Bounds the error of a surrogate by the fluxes of better solutions, such as reduced ones."""

    def __init__(self, space: Space, solutions: Functions, functions: Functions) -> None:
        self._space, self._solutions, self._functions = space, solutions, functions

    def bounds(self, y: Floats, own_weights: bool) -> PointwiseBounds:
        """The bounds at rows of y, by fluxes with the weights of each row or of the centre."""
        parts = [self._bounds(rows, own_weights) for rows in batches(y, own_weights)]
        bounds, norms, regions, indicators = zip(*parts, strict=True)
        joined = np.concatenate(bounds), np.concatenate(norms), np.vstack(regions)
        return PointwiseBounds(*joined, np.sum(indicators, axis=0))

    def _bounds(self, y: Floats, own_weights: bool) -> PointwiseBounds:
        space = self._space
        arguments = space.scheme.model.load, y, space.dofmap
        solutions = self._solutions(y)
        sigma = space.equilibration(y if own_weights else None).fluxes(*arguments, solutions)
        majorant = Majorant(space.scheme, space.faces, *arguments, self._functions(y), sigma)
        squares = majorant.squares()
        sums = allreduce(space.comm, [squares.sum(axis=0), majorant.energy.sum(axis=0)])
        bounds, norms = np.sqrt(sums)
        indicators = squares @ (1 / np.maximum(sums[1], 1e-150))
        return PointwiseBounds(bounds, norms, by_region(space, squares), indicators)
