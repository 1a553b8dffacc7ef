"""A quantity as the solvers read it."""

from collections.abc import Sequence
from dataclasses import replace

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.evaluation import Expr, Fields
from scfe_dolfinx.expressions.factors import ONE, Factor
from scfe_dolfinx.expressions.linearity import degree_in
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.separation import MovingJumpError, Separation, check_listed, is_mixed
from scfe_dolfinx.problem.integrals import Integral, Mask


class Functional:
    """A quantity Q(y, u): some integrals, a flux, or the value at a point.

    Attributes:
        u: What stands for the solution in the integrands.
        integrals: For a flux, those over its Neumann and Robin facets.
        through: For a flux, the initial facets that it passes.
        point: For a point value, the place.
        directions: The positions of the parameters that the integrands hold.
        degree_in_u: The polynomial degree in u, or infinity.
    """

    def __init__(
        self,
        name: str,
        u: Expr,
        integrals: Sequence[Integral],
        parameters: Sequence[Parameter],
        fields: Fields,
        through: Mask | None = None,
        point: Floats | None = None,
    ) -> None:
        self.where = where = f"quantities[{name!r}]"
        self.name, self.u, self.fields = name, u, fields
        self.integrals, self.through, self.point = integrals, through, point
        trees = [integral.integrand for integral in integrals]
        self.directions = sorted({n for t in trees for n in check_listed(t, parameters, where)})
        self.parameters = {n: parameters[n] for n in self.directions}
        self.degree_in_u = max((degree_in(tree, u) for tree in trees), default=0)

    def separated(self, separation: Separation) -> dict[Factor, list[Integral]] | None:
        """Each factor's integrals, which hold no parameter, if Q is separable and affine in u."""
        if self.degree_in_u > 1:
            return None
        terms: dict[Factor, list[Integral]] = {ONE: []}
        try:
            for integral in self.integrals:
                if is_mixed(expansion := separation(integral.integrand, self.where)):
                    return None
                for factor, integrand in expansion.items():
                    terms.setdefault(factor, []).append(replace(integral, integrand=integrand))
        except MovingJumpError:
            return None
        return terms
