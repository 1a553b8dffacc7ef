"""The fluxes of the operator's terms at quadrature points, from which zeta is integrated."""

from collections.abc import Sequence
from typing import override

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.expressions.factors import Factors, Terms
from scfe_dolfinx.fem.equation import InnerProduct
from scfe_dolfinx.mesh.quadrature import Quadrature


class FluxSample(InnerProduct):
    """K_n D v for each factor n of the operator, as vectors whose dot products are integrals.

    The first N factors are y_1 to y_N, and the operator's other factors follow. Data that are not
    separable have none.

    The paper has only a_n grad v. The fluxes c_n v and h_n v get its unit by the factor
    sqrt(a / c) or sqrt(a / h), taken at the centre of the box.

    Args:
        operator: The operator.
        rules: A rule for each of its terms.
    """

    def __init__(self, operator: Operator, rules: Sequence[Quadrature]) -> None:
        super().__init__(rules, [term.of_gradient for term in operator.terms])
        columns = Terms([])
        if operator.separable:
            affine = ((n,) for n in range(operator.centre.shape[1]))
            columns = Terms([*affine, *operator.factors.nonaffine])
        parts = [
            _diagonals(operator, term, rule, columns)
            for term, rule in zip(operator.terms, rules, strict=True)
        ]
        # A matrix acts through its cyclic diagonals, and a scalar has only the first of them.
        diffusion, dim = parts[0], rules[0].mesh.dim
        self._main = (
            np.hstack([diagonals[0] for diagonals in parts]) if len(parts) > 1 else diffusion[0]
        )
        self._others: list[tuple[Floats, Ints]] = []
        for shift, diagonal in enumerate(diffusion[1:], 1):
            size, source = diagonal.shape[1], np.arange(self._main.shape[1])
            source[:size] = np.roll(source[:size].reshape(-1, dim), -shift, axis=1).ravel()
            self._others.append((np.pad(diagonal, [(0, 0), (0, len(source) - size)]), source))

    @override
    def squared_norms(self, vectors: Floats) -> Floats:
        """About the energy of each vector (K, size) at the centre of the box."""
        return np.einsum("pr,pr,r->p", vectors, vectors, self._main[0])

    def flux(self, n: int, vectors: Floats) -> Floats:
        """K_n applied to vectors (K, size)."""
        return self._apply(n + 1, vectors)

    def gram(self, n: int, m: int, vectors: Floats) -> Floats:
        """The products of K_n v_k and K_m v_l."""
        if self._others:
            return self.flux(n, vectors) @ self.flux(m, vectors).T
        weight = self._main[n + 1] * self._main[m + 1]
        inside = slice(None) if weight.all() else np.flatnonzero(weight)
        support = vectors[:, inside]
        return (support * weight[inside]) @ support.T

    def squares(self, vectors: Floats) -> Floats:
        """For the centre and then each term, the sum over the vectors of the squared flux."""
        if self._others:
            return np.array([np.sum(self._apply(t, vectors) ** 2) for t in range(len(self._main))])
        return self._main**2 @ np.einsum("kr,kr->r", vectors, vectors)

    def _apply(self, term: int, vectors: Floats) -> Floats:
        flux = self._main[term] * vectors
        for diagonal, source in self._others:
            flux += diagonal[term] * vectors[:, source]
        return flux


def strengths(operator: Operator, squares: Floats) -> Floats:
    """From `FluxSample.squares`, how much each direction changes the flux at the centre."""
    sizes, unit = np.sqrt(squares[1:] / max(squares[0], 1e-300)), np.eye(operator.centre.shape[1])
    others = Factors(operator.factors.nonaffine)
    changes = (np.abs(others(sign * unit) - others(operator.centre)) / 2 for sign in (-1, 1))
    return sizes[: len(unit)] + sum(changes) @ sizes[len(unit) :]


def _diagonals(operator: Operator, term: Term, rule: Quadrature, columns: Terms) -> list[Floats]:
    """The cyclic diagonals of a term's coefficient at a rule's points, each (1 + terms, size)."""
    parts = [term.coefficient.at(rule.points, y) for y in (operator.centre, columns)]
    K, dim = np.concatenate(parts, axis=-1), rule.mesh.dim
    if tensors.is_matrix(K):
        rows = np.arange(dim)
        diagonals = [K[:, :, rows, (rows + shift) % dim] for shift in range(dim)]
    elif term.of_gradient:
        diagonals = [np.broadcast_to(K[:, :, None], (*K.shape[:2], dim, K.shape[-1]))]
    else:
        a = tensors.size(operator.diffusion.at(rule.points, operator.centre))
        diagonals = [K * np.sqrt(a / np.where(K[..., :1] > 0, K[..., :1], np.inf))]
    return [np.ascontiguousarray(np.moveaxis(d, -1, 0)).reshape(K.shape[-1], -1) for d in diagonals]
