"""Gram matrices of the fields a_n grad v on a shared mesh, for the closed form of zeta."""

from collections.abc import Iterator

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.collocation.sampling import FieldSample, draw, mixture
from scfe_dolfinx.collocation.spaces import Gram
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.shared_mesh.reduced import ReducedModel
from scfe_dolfinx.sparse_grid.details import Detail

_POINTS = 8192


class BasisGram:
    """The blocks (a_n grad v_k, a_m grad v_l) of a basis, each computed when first needed.

    Args:
        reduced: The model with the basis.
        coefficients: Some solutions in that basis.
        exact: Whether to integrate exactly. Otherwise a large mesh is sampled, to about 1%.
    """

    def __init__(self, reduced: ReducedModel, coefficients: Floats, exact: bool) -> None:
        self._space = space = reduced.space
        self.size, self._basis = reduced.size, reduced.functions()
        self._blocks: dict[tuple[int, int], Floats] = {}
        scheme = space.scheme
        degree = 2 * scheme.degree - 2 + scheme.model.a_degree
        self._rule = simplex.quadrature(scheme.dim, degree)
        self._sample: list[FieldSample] | None = None
        if space.comm.allreduce(space.mesh.owned) * len(self._rule[1]) <= _POINTS:
            self._sample = list(self._all_cells())
        elif not exact:
            self._sample = [self._drawn(coefficients)] if space.mesh.owned else []

    def flux_squares(self, coefficients: Floats) -> Floats:
        """`FieldSample.flux_squares` of some solutions. Collective."""
        squares = np.zeros(len(self._space.scheme.model.box) + 1)
        for a, gradients in self._samples():
            squares += FieldSample(a, np.tensordot(coefficients, gradients, 1)).flux_squares()
        return allreduce(self._space.comm, squares)

    def of_details(self, active: list[int], directions: list[int], surpluses: Floats) -> Gram:
        """The Gram matrix of a detail. Two terms of one always lie in active directions."""
        pairs = {(n, n) for n in directions} | {(n, m) for n in active for m in active if n < m}
        self._compute(sorted(pairs.difference(self._blocks)))
        blocks = self._blocks

        def gram(detail: Detail) -> Floats:
            fields = [(term.direction, term.collapse(surpluses)) for term in detail.terms]
            if len(fields) == 1:
                n, c = fields[0]
                return c @ blocks[n, n] @ c.T
            ends = np.cumsum([0, *(len(c) for _, c in fields)])
            matrix = np.empty((ends[-1], ends[-1]))
            for i, (n, left) in enumerate(fields):
                for j, (m, right) in enumerate(fields[i:], i):
                    part = left @ blocks[n, m] @ right.T
                    matrix[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = part
                    matrix[ends[j] : ends[j + 1], ends[i] : ends[i + 1]] = part.T
            return matrix

        return gram

    def _compute(self, pairs: list[tuple[int, int]]) -> None:
        if not pairs:
            return
        blocks = np.zeros((len(pairs), self.size, self.size))
        for a, gradients in self._samples():
            for k, (n, m) in enumerate(pairs):
                weight = a[:, n + 1] * a[:, m + 1]
                inside = np.flatnonzero(weight) if not weight.all() else slice(None)
                fields = gradients[:, inside]
                shape = self.size, fields.shape[1] * fields.shape[2]
                blocks[k] += (fields * weight[inside, None]).reshape(shape) @ fields.reshape(
                    shape
                ).T
        self._blocks.update(zip(pairs, allreduce(self._space.comm, blocks), strict=True))

    def _samples(self) -> Iterator[FieldSample]:
        return self._all_cells() if self._sample is None else iter(self._sample)

    def _all_cells(self) -> Iterator[FieldSample]:
        X, weights = self._rule
        for part in chunks(self._space.mesh.owned, X.size * max(self.size, 16) // 2):
            yield self._at(part, X, self._space.record.geometry(part).volume[:, None] * weights)

    def _drawn(self, coefficients: Floats) -> FieldSample:
        """Cells count by their size, by the energy of some solutions, and by that of the basis."""
        space, comm = self._space, self._space.comm
        centre = simplex.quadrature(space.scheme.dim, 0)[0]
        sizes = np.empty((3, space.mesh.owned))
        for part in chunks(space.mesh.owned, space.dofmap.shape[1] * max(self.size, 8)):
            geometry = space.record.geometry(part)
            slopes = geometry.gradients(
                space.scheme.degree, centre, self._basis[space.dofmap[part]]
            )
            squares = [(s**2).sum(axis=(1, 2, 3)) for s in (slopes, slopes @ coefficients.T)]
            sizes[:, part] = geometry.volume * np.array([np.ones(len(slopes)), *squares])
        probabilities, count = mixture(*sizes), max(_POINTS // comm.size, 256)
        cells, X = draw(probabilities, count, space.scheme.dim, comm.rank)
        return self._at(cells, X[:, None], (sizes[0] / probabilities / count)[cells, None])

    def _at(self, cells: Ints | slice, X: Floats, weights: Floats) -> FieldSample:
        space, model = self._space, self._space.scheme.model
        nodal = self._basis[space.dofmap[cells]]
        gradients = space.record.geometry(cells).gradients(space.scheme.degree, X, nodal)
        gradients *= np.sqrt(weights)[:, :, None, None]
        a = model.a.values(space.record.places(cells, X), range(len(model.box) + 1))
        gradients = gradients.reshape(weights.size, space.scheme.dim, self.size)
        return FieldSample(a.reshape(weights.size, -1), gradients.transpose(2, 0, 1).copy())
