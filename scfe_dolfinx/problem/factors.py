"""The factors theta_q(y) of separable data, sum_q theta_q(y) g_q(x).

Code that evaluates data takes `Columns`, and gives one column of results for each. Most often they
are rows of parameter values. A reduced basis asks for the terms g_q alone, and a bound that must
serve every y asks for an extreme over the box.
"""

import enum
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scfe_dolfinx.arrays import Floats

type Monomial = tuple[int, ...]
"""The product of the y_n in these directions, which ascend and may repeat."""

ONE: Monomial = ()


@dataclass(frozen=True)
class Terms:
    """Columns that are each one term g_q, named by its factor. `None` is a column of zeros."""

    factors: Sequence[Monomial | None]

    def __len__(self) -> int:
        return len(self.factors)


class Extreme(enum.Enum):
    """One column: at each place the least or the largest value of an affine datum over the box."""

    LEAST = -1
    LARGEST = 1

    def __len__(self) -> int:
        return 1


type Columns = Floats | Terms | Extreme


class Factors:
    """Distinct monomials, in order of degree and then of direction."""

    def __init__(self, *groups: Iterable[Monomial]) -> None:
        self._monomials = sorted({m for group in groups for m in group}, key=lambda m: (len(m), m))
        self.degree = max(map(len, self._monomials), default=0)
        # Short monomials are filled up with the position of a column of ones.
        padded = [m + (-1,) * (max(self.degree, 1) - len(m)) for m in self._monomials]
        self._padded = np.array(padded, dtype=int).reshape(len(self), max(self.degree, 1))

    @classmethod
    def affine(cls, dimension: int) -> "Factors":
        """1, y_1, ..., y_N."""
        return cls([ONE], ((n,) for n in range(dimension)))

    def __len__(self) -> int:
        return len(self._monomials)

    def __iter__(self) -> Iterator[Monomial]:
        return iter(self._monomials)

    @property
    def directions(self) -> list[int]:
        """The parameters that occur."""
        return sorted({n for monomial in self for n in monomial})

    @property
    def terms(self) -> Terms:
        """The columns that pick each factor's term in turn."""
        return Terms(self._monomials)

    def __call__(self, y: Floats | Terms) -> Floats:
        """The weight of each term in each column, (K, terms)."""
        if isinstance(y, Terms):
            position = {monomial: q for q, monomial in enumerate(self)}
            weights = np.zeros((len(y), len(self) + 1))
            weights[np.arange(len(y)), [position.get(m, -1) for m in y.factors]] = 1  # type: ignore[arg-type]
            return weights[:, :-1]
        extended = np.hstack([y, np.ones((len(y), 1))])
        weights = extended[:, self._padded[:, 0]]
        for positions in self._padded.T[1:]:
            weights *= extended[:, positions]
        return weights
