"""Telling whether one load is a multiple of another, so that one solution serves both."""

from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, NEUMANN, ROBIN
from scfe_dolfinx.problem import samples
from scfe_dolfinx.problem.factors import Factors
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model

type Ratio = Callable[[Floats], Floats]
"""Gives a number for each row of y."""

_SUMS = 6  # Random sums that stand for each datum.
_PROBES = 4  # Values of y at which two loads are compared.
_SAME = 1e-11  # Loads that agree to this share count as equal.


class Sketch:
    """Random sums over the source, the Dirichlet values and the inflow of a load."""

    def __init__(self, model: Model, load: Load) -> None:
        self._factors = factors = Factors(load.factors, load.dirichlet.factors)
        self._complete = not (load.imposed_flux or len(load.inflow.inner_facets))
        mesh, boundary, rng = model.first_mesh, model.boundary, np.random.default_rng(0)
        self._probes = rng.uniform(-1, 1, (_PROBES, len(model.box)))

        def sums(values: Floats) -> Floats:
            rows = samples.flat(values)
            return rng.uniform(-1, 1, (_SUMS, len(rows))) @ rows

        X = simplex.quadrature(mesh.dim, 2)[0]
        in_cells = sum(
            sums(load.source.at(mesh.places(part, X), factors.terms))
            for part in chunks(len(mesh), 16 * _SUMS)
        )
        free = np.concatenate([boundary.facets(NEUMANN), boundary.facets(ROBIN)])
        on_facets = (load.dirichlet, boundary.facets(DIRICHLET)), (load.inflow, free)
        self._terms = np.vstack(
            [in_cells, *(sums(samples.on_facets(*own, factors.terms)) for own in on_facets)]
        )

    def over(self, other: "Sketch", constant: bool) -> Ratio | None:
        """The ratio of this load to another, if it has one, which may have to be `constant`."""
        sizes = np.linalg.norm(other._terms, axis=1)
        if not (self._complete and other._complete) or self._terms[sizes == 0].any():
            return None
        units = np.where(sizes > 0, sizes, 1)  # The three data have different units.

        def loads(y: Floats) -> list[Floats]:
            return [own._factors(y) @ own._terms.T / units for own in (self, other)]

        def ratio(y: Floats) -> Floats:
            own, theirs = loads(y)
            return (own * theirs).sum(axis=1) / np.maximum((theirs**2).sum(axis=1), 1e-300)

        own, theirs = loads(self._probes)
        ratios = ratio(self._probes[:1] if constant else self._probes)
        misses = np.linalg.norm(own - ratios[:, None] * theirs, axis=1)
        if np.any(misses > _SAME * np.linalg.norm(own, axis=1)):
            return None
        return (lambda y: np.full(len(y), ratios[0])) if constant else ratio
