"""Operations on both the place and the parameters, such as exp(field), within separated data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import ufl

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.factors import ONE, Factor, Factors, directions_of
from scfe_dolfinx.expressions.trees import Expr, nodes
from scfe_dolfinx.mesh.conversion import coordinate_element
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box

type Expansion = dict[Factor, Expr]
"""For each factor, its function of x. That of the factor 1 may hold `Mixed` terminals."""


@dataclass(eq=False)
class Scope:
    """Where and how well the mixed terms of one model are interpolated, if that is asked for.

    Attributes:
        box: The parameters' box.
        mesh: A mesh that resolves the features of the mixed terms.
        accuracy: The relative error to reach.
        worst_case: Whether it is wanted in the corners of the box too, and not just on average.
        known: The terminal of each tree and degree of separation, so that equal trees share one.
    """

    box: Box
    mesh: MeshRecord | None = None
    accuracy: float = 1.0
    worst_case: bool = False
    known: dict[tuple[Expr, int], "Mixed"] = field(default_factory=dict)


class Mixed(ufl.Constant):
    """A terminal that stands for an operation which no rule separates.

    Its operands are separated as far as they can be, so a sum of many modes is one matrix product.
    """

    def __init__(self, kind: type, parts: Sequence[Expansion], scope: Scope) -> None:
        super().__init__(_any_domain())
        self.kind, self.parts, self.scope = kind, parts, scope


def mixed_in(term: Expr) -> list[Mixed]:
    """The mixed terminals of a term, without those nested in their operands."""
    return [current for current in nodes(term) if isinstance(current, Mixed)]


def nested(expansions: Sequence[Expansion]) -> Iterator[Expansion]:
    """Some expansions, and the operands of all mixed terminals within them."""
    pending, seen = list(expansions), set[Mixed]()
    while pending:
        yield (terms := pending.pop())
        for terminal in mixed_in(terms[ONE]) if ONE in terms else ():
            if terminal not in seen:
                seen.add(terminal)
                pending += terminal.parts


def directions_in(expansions: Sequence[Expansion]) -> list[int]:
    """The parameters that some expansions hold."""
    return sorted({n for terms in nested(expansions) for m in terms for n in directions_of(m)})


def at_parameters(term: Expr, y: Floats) -> Expr:
    """A term as a function of x alone, for one row of y."""
    fixed = {m: m.kind(*(_summed(terms, y) for terms in m.parts)) for m in mixed_in(term)}
    return ufl.replace(term, fixed) if fixed else term


def _summed(terms: Expansion, y: Floats) -> Expr:
    factors = Factors(terms)
    pairs = zip(factors(y)[0].tolist(), factors, strict=True)
    return sum((weight * at_parameters(terms[m], y) for weight, m in pairs), ufl.zero())


@cache
def _any_domain() -> ufl.Mesh:
    return ufl.Mesh(coordinate_element(2))
