"""The errors of a reduced solution at the values of y that have been tried."""

import enum
from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.shared_mesh.spatial_search import Row, as_array, as_rows


class Source(enum.Enum):
    """What gave an error: the residual estimator, or a flux with common or with own weights."""

    ESTIMATOR = enum.auto()
    COMMON = enum.auto()
    OWN = enum.auto()


class KnownErrors:
    """For each y a row with the norm of the solution, and then its squared error by region.

    They stay bounds while the basis grows, which only lowers the error of a Galerkin solution. So
    the search for a quantity's bound takes over what the search for the energy's has found.
    """

    def __init__(self) -> None:
        self._rows: dict[Source, dict[Row, Floats]] = {source: {} for source in Source}

    def copy(self) -> "KnownErrors":
        """A copy for a basis that grows apart from this one's."""
        other = KnownErrors()
        other._rows = {source: dict(rows) for source, rows in self._rows.items()}
        return other

    def add(self, source: Source, y: Floats, norms: Floats, regions: Floats) -> None:
        """Keep the errors at rows of y. Those by own weights are sharper, so they serve both."""
        rows = dict(zip(as_rows(y), np.column_stack([norms, regions]), strict=True))
        for kind in (source, Source.COMMON) if source is Source.OWN else (source,):
            self._rows[kind] |= rows

    def get(
        self, source: Source, y: Floats, compute: Callable[[Floats], tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """The norms and the errors by region at rows of y. `compute` gives those that are new."""
        known, rows = self._rows[source], as_rows(y)
        if new := list(dict.fromkeys(row for row in rows if row not in known)):
            self.add(source, as_array(new), *compute(as_array(new)))
        found = np.array([known[row] for row in rows])
        return found[:, 0], found[:, 1:]
