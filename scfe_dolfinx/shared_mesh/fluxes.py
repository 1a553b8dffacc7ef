"""The bound at given parameter values on a shared mesh, from equilibrated fluxes."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.flux import Equilibration
from scfe_dolfinx.fem.linear import Numbering
from scfe_dolfinx.fem.majorant import Majorant
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.shared_mesh.reduced import ReducedModel

type Functions = Callable[[Floats], Floats]
"""Gives the vectors (dofs, K) of the surrogate for rows of y."""

_BATCH = 8
_REGIONS = 2048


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
    cells, owned = len(space.faces.initial.cells), space.mesh.owned
    count = min(cells, _REGIONS)
    region = space.record.ancestor[:owned].astype(np.int64) * count // cells
    members = scipy.sparse.csr_array((np.ones(owned), (region, np.arange(owned))), (count, owned))
    return allreduce(space.comm, (members @ squares).T)


class Fluxes:
    """Bounds the error of a surrogate by the fluxes of the reduced solutions. Close it after use.

    All methods are collective.
    """

    def __init__(self, reduced: ReducedModel, functions: Functions) -> None:
        self._reduced, self._functions, self._space = reduced, functions, reduced.space
        self._common: Equilibration | None = None
        reduced.space.close()  # Two factorisations at once would double the peak of memory.

    def close(self) -> None:
        """Free the factorisation."""
        if self._common:
            self._common.close()
        self._common = None

    def common(self, y: Floats) -> PointwiseBounds:
        """With the weights of the centre, so that one factorisation serves all rows."""
        self._common = self._common or self._equilibration(None)
        parts = [self._bounds(self._common, y[k : k + _BATCH]) for k in range(0, len(y), _BATCH)]
        bounds, norms, regions, indicators = zip(*parts, strict=True)
        joined = np.concatenate(bounds), np.concatenate(norms), np.vstack(regions)
        return PointwiseBounds(*joined, np.sum(indicators, axis=0))

    def own(self, y: Floats) -> PointwiseBounds:
        """For one row (1, N) with its own weights: sharp far from the centre, but costly."""
        self.close()
        with contextlib.closing(self._equilibration(y)) as equilibration:
            return self._bounds(equilibration, y)

    def _equilibration(self, y: Floats | None) -> Equilibration:
        space = self._space
        faces = space.faces
        facets = Numbering.of(space.comm, space.mesh.msh.topology.index_map(space.scheme.dim - 1))
        return Equilibration(space.scheme, faces, space.mesh.owned, facets, y)

    def _bounds(self, equilibration: Equilibration, y: Floats) -> PointwiseBounds:
        reduced, space = self._reduced, self._space
        arguments = reduced.load, y, space.dofmap
        sigma = equilibration.fluxes(*arguments, reduced.functions(reduced.solve(y)))
        majorant = Majorant(space.scheme, space.faces, *arguments, self._functions(y), sigma)
        squares = majorant.squares()
        sums = allreduce(space.comm, [squares.sum(axis=0), majorant.energy.sum(axis=0)])
        bounds, norms = np.sqrt(sums)
        indicators = squares @ (1 / np.maximum(sums[1], 1e-150))
        return PointwiseBounds(bounds, norms, by_region(space, squares), indicators)
