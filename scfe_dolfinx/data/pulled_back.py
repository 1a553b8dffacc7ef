"""The data that the solvers read: those with the same integrals on the straight mesh."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data import empirical
from scfe_dolfinx.data.datum import Datum, StatedDatum
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.expressions.mixed import Expansion
from scfe_dolfinx.expressions.trees import balanced_sum
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.shape.frames import Frame
from scfe_dolfinx.shape.real_domain import RealDomain


def density(stated: StatedDatum) -> Datum:
    """A scalar per unit of the real volume or area, as one per unit of the straight."""
    separation = stated.separation
    if not (separation.deformation and stated):
        return stated
    tree = separation.deformation.density(balanced_sum(stated.trees[0]), stated.on_facets)
    terms = [separation(tree, stated.where)]
    datum = Datum(stated.where, stated.fields, terms, (), stated.on_facets, stated.varies_in_cells)
    datum.definite = stated.definite
    return datum


def coefficient(stated: StatedDatum, domain: RealDomain) -> Datum:
    """The coefficient of the gradients, as a matrix for those on the straight mesh."""
    if not domain.deformation:
        return stated
    separation = replace(stated.separation, expands_map=False)
    trees = domain.deformation.coefficient([balanced_sum(entry) for entry in stated.trees])
    terms = {tree: separation(tree, stated.where) for tree in dict.fromkeys(trees)}
    return DeformedCoefficient(stated, domain, [terms[tree] for tree in trees])


class DeformedCoefficient(Datum):
    """M^T a M, in the terms of `shape.frames`. Its values come from those of a and of M.

    Its trees serve only where the terms of a domain that moves are asked for.

    Attributes:
        stated: a.
    """

    definite = True

    def __init__(
        self, stated: StatedDatum, domain: RealDomain, components: Sequence[Expansion]
    ) -> None:
        shape = (domain.initial.dim,) * 2
        super().__init__(
            stated.where, stated.fields, components, shape, False, stated.varies_in_cells
        )
        self.stated, self._domain, self._box = stated, domain, stated.separation.scope.box

    def frame(self, points: QuadraturePoints, y: Columns) -> Frame | None:
        """M at some points, unless the datum is better taken by its terms for these columns."""
        if not self._domain.directions:
            return self._domain.frame(points)
        if self.separable or not isinstance(y, np.ndarray):
            return None
        return self._domain.frame(points, self._box.physical(y))

    @override
    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        if not (frame := self.frame(points, y)):
            return super().at(points, y)
        a = self.stated.at(points, y)
        a = frame.coefficient(a if self.stated.varies_in_cells else a[:, :1])
        if not tensors.is_matrix(a):
            a = a[:, :, None, None] * np.eye(self.shape[0])[:, :, None]
        return np.broadcast_to(a, (*points.x.shape[:2], *self.shape, len(y)))

    @cached_property
    def _empirical_interpolant(self) -> empirical.EmpiricalInterpolant:
        """The empirical interpolant, which is the stated coefficient's unless the domain moves."""
        if self._domain.directions:
            return super()._empirical_interpolant
        return self.stated._empirical_interpolant
