"""Gram matrices of the fields a_n grad v on a shared mesh, for the closed form of zeta."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.diffusion.flux_sample import FluxSample
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.parameters.sampling import draw, mixture
from scfe_dolfinx.reduced_basis.model import ReducedModel

_POINTS = 8192  # So many quadrature points give the Gram matrices to about 1%.

type _Sampled = tuple[FluxSample, Floats]
"""Quadrature points, and the basis there as vectors."""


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
        operator, dimension = space.scheme.operator, len(space.scheme.model.box)
        self._terms = operator.terms
        self._numbers = range(dimension, dimension + len(operator.factors.nonaffine))
        nowhere = self._terms[0].quadrature(space.faces, slice(0), space.scheme.degree)[1]
        self._points = len(nowhere.weights)
        self._sample: list[_Sampled] | None = None
        if space.comm.allreduce(space.mesh.owned) * self._points <= _POINTS:
            self._sample = list(self._all_cells())
        elif not exact:
            self._sample = [self._drawn(coefficients)] if space.mesh.owned else []

    def flux_squares(self, coefficients: Floats) -> Floats:
        """The summed squared flux of some solutions, at the centre and by term. Collective."""
        squares = np.zeros(1 + self._numbers.stop)
        for sample, vectors in self._samples():
            squares += sample.squares(coefficients @ vectors)
        return allreduce(self._space.comm, squares)

    def of_details(
        self, active: list[int], directions: list[int], surpluses: Floats
    ) -> Callable[[Detail], Floats]:
        """A function that gives the Gram matrix of a detail in some directions. Collective.

        Where a detail has two affine terms, both lie in `active` directions.
        """
        pairs = {(n, n) for n in directions} | {(n, m) for n in active for m in active if n < m}
        pairs |= {(n, m) for m in self._numbers for n in [*directions, *self._numbers] if n <= m}
        self._compute(sorted(pairs.difference(self._blocks)))
        blocks = self._blocks

        def gram(detail: Detail) -> Floats:
            fields = [(term.number, term.collapse(surpluses)) for term in detail.parts]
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
        for sample, vectors in self._samples():
            blocks += [sample.gram(n, m, vectors) for n, m in pairs]
        self._blocks.update(zip(pairs, allreduce(self._space.comm, blocks), strict=True))

    def _samples(self) -> Iterator[_Sampled]:
        return self._all_cells() if self._sample is None else iter(self._sample)

    def _all_cells(self) -> Iterator[_Sampled]:
        space = self._space
        for part in chunks(
            space.mesh.owned, self._points * space.scheme.dim * max(self.size, 16) // 2
        ):
            yield self._at(
                [t.quadrature(space.faces, part, space.scheme.degree)[1] for t in self._terms]
            )

    def _drawn(self, coefficients: Floats) -> _Sampled:
        """Random points, in cells drawn by volume and by the energy of solutions and basis."""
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
        weights = 1 / (probabilities[cells, None] * count)
        drawn = Quadrature(space.faces.initial, space.record, cells, X[:, None], weights)
        everywhere = space.faces, slice(space.mesh.owned), space.scheme.degree
        return self._at(
            [t.quadrature(*everywhere)[1] if t.on_faces else drawn for t in self._terms]
        )

    def _at(self, rules: Sequence[Quadrature]) -> _Sampled:
        sample = FluxSample(self._space.scheme.operator, rules)
        return sample, sample.vectors_of(self._space.local(self._basis))
