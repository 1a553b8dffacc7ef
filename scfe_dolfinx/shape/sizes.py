"""The real size of a set of cells or facets, as an expression in the parameters."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import scipy.linalg
import ufl
from ufl import classes as node

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.evaluation import Evaluation
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.trees import Expr, balanced_sum, fold, operands
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parameters.sampling import sobol_sequence
from scfe_dolfinx.shape.real_domain import RealDomain

_ROUNDING = 1e-12  # Sizes that differ by this share are the same, for a rule and for a fit.
_ACCEPTED = 1e-7  # A fit that runs out of terms may be off by this share, far below any error bar.
_RULE_DEGREES = (4, 8, 14, 24)  # The first rule that the next one confirms is taken.
_MAX_DEGREE = 24  # Higher powers are too alike for a least-squares fit.
_MAX_TERMS = 1001  # Those of the degree 4 in ten amounts. The fit's work grows with the cube.
_ROWS_PER_TERM = 2  # With so many more values than terms, the residual tells the error,
_SPARE_ROWS = 8  # and with these it does so for few terms too.
_NUMBERS_PER_VALUE = 8  # A density holds many temporaries, so chunks are this much shorter.


def real_size(
    domain: RealDomain,
    region: npt.NDArray[np.bool_],
    on_facets: bool,
    where: str,
    revolved: bool = True,
) -> float | Expr:
    """The volume of some initial cells, or the area of some initial facets. Not collective.

    It is a number unless it depends on the parameters, and then a polynomial in the amounts by
    which they move the domain. That is exact for a volume, and fitted to an area.

    Args:
        domain: The real domain.
        region: For each initial cell or facet, whether it counts.
        on_facets: Whether `region` is one of facets.
        where: What an error message names.
        revolved: Whether the section of a solid of revolution counts as that solid.

    Raises:
        InputError: The size varies too much with too many parameters to be fitted.
    """
    initial, revolved = domain.initial, revolved and domain.initial.axisymmetric
    if not domain.deformation:
        members = np.flatnonzero(region)
        sizes = initial.facet_areas(members) if on_facets else initial.volumes[members]
        if not revolved:
            return float(sizes.sum())
        vertices = initial.facet_vertices(members) if on_facets else initial.cells[members]
        return float(sizes @ initial.revolution(initial.x[vertices].mean(axis=1)))  # By Pappus.
    return _fitted(_Size(domain, region, on_facets, revolved), domain, where)


class _Size:
    """A size as an integral over facets, which for cells comes from the divergence theorem."""

    def __init__(
        self, domain: RealDomain, region: npt.NDArray[np.bool_], on_facets: bool, revolved: bool
    ) -> None:
        initial, self._deformation = domain.initial, domain.deformation
        self._positions = {p: domain.box.names.index(p.name) for p in self._deformation.parameters}
        x, n = ufl.SpatialCoordinate(initial.source), ufl.FacetNormal(initial.source)
        if on_facets:
            self._facets, integrand = np.flatnonzero(region), ufl.as_ufl(1.0)
            signs = np.ones(len(self._facets))
        else:
            sides = np.bincount(initial.facets[region].ravel())
            self._facets = np.flatnonzero(sides == 1)
            signs = np.where(region[initial.facet_cell[self._facets]], 1, -1)
            # The last coordinate has the divergence 1 in a solid of revolution too.
            last = initial.dim - 1
            middle = float(initial.x[initial.cells[region, 0], last].mean())
            integrand = (x[last] - middle) * n[last]
        self._weights = signs * initial.facet_areas(self._facets)
        integrand = 2 * math.pi * x[0] * integrand if revolved else integrand
        self._density = self._deformation.density(integrand, on_facets=True, revolved=False)
        self.amounts = _amounts(self._density)
        self._degree, rows = _RULE_DEGREES[0], domain.samples[[0, -1]]
        sizes = self(rows)
        for degree, richer in itertools.pairwise(_RULE_DEGREES):
            self._degree, coarse = richer, sizes
            if np.allclose(sizes := self(rows), coarse, _ROUNDING, 0.0):
                self._degree = degree
                break

    def __call__(self, values: Floats) -> Floats:
        """The size for each row of parameter values in the user's units."""
        fields, total = self._deformation.fields, np.zeros(len(values))
        X, weights = simplex.quadrature(fields.initial.dim - 1, self._degree)
        for part in chunks(len(self._facets), _NUMBERS_PER_VALUE * len(X) * len(values)):
            points = fields.initial.facet_points(self._facets[part], X)
            density = Evaluation(fields, points, self._given(values))(self._density)
            density = np.broadcast_to(density, (len(points), len(X), len(values)))
            total += self._weights[part] @ (weights @ density)
        return total

    def amounts_at(self, amounts: Sequence[Expr], values: Floats) -> Floats:
        """The values (rows, amounts) of trees that hold no coordinates."""
        fields = self._deformation.fields
        evaluate = Evaluation(fields, fields.initial.first_vertices(slice(1)), self._given(values))
        return np.column_stack([evaluate(amount) for amount in amounts])

    def _given(self, values: Floats) -> dict[Expr, Floats]:
        return {parameter: values[:, n] for parameter, n in self._positions.items()}


def _amounts(tree: Expr) -> dict[Expr, frozenset[str]]:
    """The largest subtrees that hold parameters and no place, each with its parameters' names."""
    amounts: dict[Expr, frozenset[str]] = {}

    def names(expr: Expr, inputs: list[frozenset[str] | None]) -> frozenset[str] | None:
        if isinstance(expr, Parameter):
            return frozenset([expr.name])
        if not inputs:
            return frozenset() if isinstance(expr, node.RealValue | node.Zero) else None
        if None not in inputs:
            return frozenset[str]().union(*filter(None, inputs))
        for operand, own in zip(operands(expr), inputs, strict=True):
            if own:
                is_condition = isinstance(operand, node.Condition)
                amounts[ufl.conditional(operand, 1.0, 0.0) if is_condition else operand] = own
        return None

    whole = fold(tree, names)
    return {tree: whole} if whole else amounts


def _fitted(size: _Size, domain: RealDomain, where: str) -> float | Expr:
    """The polynomial of the least degree that fits a size."""
    if not (influential := _influential(size, domain)):
        return float(size(domain.samples[:1])[0])
    values = _shapes(domain, _ROWS_PER_TERM * _MAX_TERMS + _SPARE_ROWS)
    amounts = [amount for amount, names in size.amounts.items() if names & influential]
    variables, table = _independent(amounts, size.amounts_at(amounts, values))
    sizes, error = np.empty(0), np.inf
    powers: list[tuple[int, ...]] = [()]
    for degree in range(1, _MAX_DEGREE + 1):
        new = list(itertools.combinations_with_replacement(range(len(variables)), degree))
        if len(powers) + len(new) > _MAX_TERMS:
            break
        powers += new
        count = _ROWS_PER_TERM * len(powers) + _SPARE_ROWS
        sizes = np.append(sizes, size(values[len(sizes) : count]))
        monomials = np.column_stack([table[:count, power].prod(axis=1) for power in powers])
        weights = scipy.linalg.lstsq(monomials / sizes[:, None], np.ones(count))[0]
        if (error := np.abs(monomials @ weights / sizes - 1).max()) <= _ROUNDING:
            break
    if not error <= _ACCEPTED:
        raise InputError(
            f"{where}: the size of its group varies too much with {', '.join(sorted(influential))} "
            "to be fitted; narrow their ranges, or ask for the integral, and for that of 1"
        )
    least = _ROUNDING * sizes.min() / len(powers)
    terms = [
        math.prod((variables[k] ** power.count(k) for k in sorted(set(power))), start=weight)
        for power, weight in zip(powers, weights.tolist(), strict=True)
        if abs(weight) > least
    ]
    return balanced_sum(terms)


def _shapes(domain: RealDomain, count: int) -> Floats:
    """Rows in the user's units, of which any first few are spread like Chebyshev nodes."""
    box, directions = domain.box, domain.directions
    y = np.zeros((count, len(box)))
    uniform = sobol_sequence(len(directions), 0).random_base2(math.ceil(math.log2(count)))
    y[:, directions] = np.cos(np.pi * uniform[:count])
    y[:2, directions] = [[-1], [1]]
    return box.physical(y)


def _influential(size: _Size, domain: RealDomain) -> set[str]:
    """The parameters that change a size, at either end of their range in a general shape."""
    if not (directions := domain.directions):
        return set()
    rows = np.tile(_shapes(domain, 3)[-1], (1 + 2 * len(directions), 1))
    for k, n in enumerate(directions):
        rows[1 + 2 * k : 3 + 2 * k, n] = domain.box.bounds[n]
    sizes = size(rows)
    changes = np.abs(sizes[1:] / sizes[0] - 1).reshape(-1, 2).max(axis=1)
    return {domain.box.names[n] for n in itertools.compress(directions, changes > _ROUNDING)}


def _independent(amounts: Sequence[Expr], table: Floats) -> tuple[list[Expr], Floats]:
    """The amounts that are no affine function of earlier ones, and their values, within [-1, 1]."""
    middles, reaches = (table.max(axis=0) + table.min(axis=0)) / 2, np.ptp(table, axis=0) / 2
    variables, columns = [], [np.ones(len(table))]
    for k in np.flatnonzero(reaches).tolist():
        column = (table[:, k] - middles[k]) / reaches[k]
        if np.linalg.matrix_rank(np.column_stack([*columns, column])) > len(columns):
            variables.append((amounts[k] - float(middles[k])) * float(1 / reaches[k]))
            columns.append(column)
    return variables, np.column_stack(columns[1:])
