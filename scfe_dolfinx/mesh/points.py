"""Points of the domain, with what the data need to know about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints


@dataclass(frozen=True)
class QuadraturePoints:
    """Rows of points, each row within one initial cell.

    Attributes:
        ancestor: The initial cell that holds each row.
        x: The points, (rows, q, d).
        normal: For rows on facets, the outer unit normal, (rows, d).
        facet: For rows on facets, the initial facet.
    """

    ancestor: Ints
    x: Floats
    normal: Floats | None = None
    facet: Ints | None = None

    def __len__(self) -> int:
        return len(self.ancestor)

    def moved(self, x: Floats) -> "QuadraturePoints":
        """Other points in the same cells or facets."""
        return replace(self, x=x)

    def one_per_row(self) -> "QuadraturePoints":
        """These points, each in a row of its own: (rows * q, 1, d)."""
        rows = np.repeat(np.arange(len(self)), self.x.shape[1])
        single = QuadraturePoints(self.ancestor, self.x[:, :1], self.normal, self.facet)[rows]
        return replace(single, x=self.x.reshape(-1, 1, self.x.shape[2]))

    @staticmethod
    def joined(parts: "Sequence[QuadraturePoints]") -> "QuadraturePoints":
        """The rows of several sets of one kind."""
        columns = zip(*((p.ancestor, p.x, p.normal, p.facet) for p in parts), strict=True)
        return QuadraturePoints(*(None if c[0] is None else np.concatenate(c) for c in columns))  # type: ignore[arg-type]

    def __getitem__(self, rows: Ints | slice) -> "QuadraturePoints":
        normal, facet = (None if part is None else part[rows] for part in (self.normal, self.facet))
        return QuadraturePoints(self.ancestor[rows], self.x[rows], normal, facet)


def describe_place(x: Floats) -> str:
    """A point, for a message."""
    return f"x = ({', '.join(f'{value:.8g}' for value in x)})"
