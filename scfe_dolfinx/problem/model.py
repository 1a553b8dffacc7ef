"""A checked problem in the form that the solvers read: arrays, and data split into terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.problem.boundary import DIRICHLET, NEUMANN, Boundary
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.datum import Affine
from scfe_dolfinx.problem.integrals import Functional
from scfe_dolfinx.problem.pointwise import QuadraturePoints
from scfe_dolfinx.sparse_grid.search import valley_samples

# Degrees that quadrature adds for data that vary within cells.
_EXTRA_DEGREE = 4


@dataclass(frozen=True, eq=False)
class Model:
    """The same on every rank. Parameter values are on the reference box here and below."""

    box: Box
    initial: InitialMesh
    a: Affine
    f: Affine
    boundary: Boundary
    functionals: Mapping[str, Functional]
    a_min: float

    @cached_property
    def a_degree(self) -> int:
        """The degree of the polynomials that stand for the coefficient in quadrature."""
        return _EXTRA_DEGREE * self.a.varies_in_cells()

    @cached_property
    def f_degree(self) -> int:
        """The same for the source."""
        return _EXTRA_DEGREE * self.f.varies_in_cells()

    @cached_property
    def nonconstant_dirichlet(self) -> bool:
        """Whether the Dirichlet values may lie outside the finite element spaces."""
        return any(datum.varies_in_cells() for datum in self.boundary.data_of(DIRICHLET))

    @cached_property
    def lifted_terms(self) -> list[int]:
        """The terms that the Dirichlet values have."""
        return sorted({n for datum in self.boundary.data_of(DIRICHLET) for n in datum.terms})

    @cached_property
    def data_directions(self) -> list[int]:
        """The parameters on which the source or the boundary data depend."""
        return sorted({n - 1 for datum in (self.f, *self.boundary.data) for n in datum.terms if n})

    @cached_property
    def can_vanish(self) -> bool:
        """Whether grad u is zero somewhere in the box, where a relative error means nothing."""
        if not self.data_directions:
            return False
        terms = [0, *(n + 1 for n in self.data_directions)]
        samples = [
            self._in_cells(self.f, terms),
            self._on_facets(NEUMANN, terms),
            (heads := self._on_facets(DIRICHLET, terms)) - heads[0],
        ]
        rows = [np.linalg.qr(s, mode="r") / np.linalg.norm(s) for s in samples if s.any()]
        if not rows:
            return True
        R = np.vstack(rows)
        fit = scipy.optimize.lsq_linear(R[:, 1:], -R[:, 0], bounds=(-1, 1), method="bvls")
        return bool(np.linalg.norm(fit.fun) < 1e-7)

    def cancellation_samples(self, norms: Callable[[Floats], Floats]) -> Floats:
        """Parameter values at which the data come closest to cancelling, if errors peak there."""
        if self.can_vanish or not self.data_directions:
            return np.empty((0, len(self.box)))
        return valley_samples(lambda y: norms(y) ** 2, len(self.box), self.data_directions, 128)

    @cached_property
    def least_ratio(self) -> float:
        """The least a(y) / a(centre) over the box, at one point of each cell."""
        a = self._in_cells(self.a, list(self.a.terms))
        return float(np.min(1 - np.abs(a[:, 1:]).sum(axis=1) / a[:, 0]).clip(1e-12))

    @cached_property
    def rounding_energy(self) -> float:
        """The energy norm of a u that varies by 1e-7 of its boundary values, and so is constant."""
        heads = np.abs(self._on_facets(DIRICHLET, [0, *self.lifted_terms])).sum(axis=1).max()
        size = np.ptp(self.initial.x, axis=0).max()
        return float(1e-7 * heads * np.sqrt(self.a_min) * size ** (self.initial.dim / 2 - 1))

    def reference_norms(self, norms: Floats, typical: float) -> Floats:
        """What errors are relative to: the energy norms of u, kept away from zero.

        If u vanishes somewhere in the box, they count as at least `typical`.
        """
        return np.maximum(norms, max(self.rounding_energy, typical * self.can_vanish, 1e-150))

    @cached_property
    def fingerprint(self) -> dict[str, Floats]:
        """Sums with fixed random weights that tell this problem's parts from another's.

        Unlike a hash, they can be compared up to rounding, which differs between machines.
        """
        initial, terms = self.initial, list(range(len(self.box) + 1))
        quantiles = [m.quantile(np.linspace(0.05, 0.95, 7)) for m in self.box.measures]
        parts = {
            "mesh": np.hstack([initial.geometry().edges[:, 0], initial.cells]),
            "position of the mesh": initial.x,
            "range of a parameter": self.box.bounds.T,
            "distribution of a parameter": np.reshape(quantiles, (-1, 7)).T + 2,
            "coefficient": self._in_cells(self.a, terms),
            "source": self._in_cells(self.f, terms),
            "kind of boundary condition": self.boundary.kind[:, None],
            "Dirichlet value": self._on_facets(DIRICHLET, terms),
            "Neumann value": self._on_facets(NEUMANN, terms),
        }
        prints = {}
        for name, values in parts.items():
            weights = np.sin(np.arange(1.0, len(values) + 1) ** 2)
            prints[name] = np.array([weights @ values, np.linalg.norm(values, axis=0)])
        return prints

    def _in_cells(self, datum: Affine, terms: list[int]) -> Floats:
        """The terms at one point of each cell, or at several on a coarse mesh: (points, terms)."""
        initial = self.initial
        count = len(initial.cells)
        X = simplex.quadrature(initial.dim, 4 if count < 100 else 0)[0] * 0.9
        parts = [
            datum.values(
                QuadraturePoints(np.arange(count)[part], initial.geometry(part).place(X)), terms
            )
            for part in chunks(count, len(X) * len(terms))
        ]
        return np.concatenate(parts).reshape(-1, len(terms))

    def _on_facets(self, kind: int, terms: list[int]) -> Floats:
        facets = self.boundary.facets(kind)
        X = simplex.barycentric(simplex.quadrature(self.initial.dim - 1, 2)[0])
        x = X @ self.initial.x[self.initial.facet_vertices(facets)]
        factors = np.eye(len(self.box) + 1)[terms]
        return self.boundary.combined(facets, x, factors).reshape(-1, len(terms))
