"""How unevenly the map to the real domain stretches each cell, which decides its quadrature.

On the straight mesh, a constant datum varies wherever that map does. Most cells of a curved mesh
are straight and the others nearly so, and each kind is worked on apart, by the rule that it needs.
"""

import enum
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from scfe_dolfinx.arrays import Ints, chunks

type Cells = Ints | slice


class Bend(enum.IntEnum):
    """How much the map's gradient changes within a cell."""

    NONE = 0
    GENTLE = 1
    SHARP = 2


class Varying(Protocol):
    """Something that is integrated over cells."""

    @property
    def varies_in_cells(self) -> bool:
        """Whether it varies within some initial cell of the straight mesh."""

    @property
    def varies_as_stated(self) -> bool:
        """Whether it would also vary there without the map."""


class Bends(NamedTuple):
    """The `Bend` of each cell of a mesh, or `None` if the mesh is its own domain."""

    of_cells: Ints | None = None

    def added_degree(self, integrand: Varying, cells: Cells, full: int) -> int:
        """What a rule in some cells adds to its degree, if that is `full` for any variation."""
        if not integrand.varies_in_cells:
            return 0
        if self.of_cells is None or integrand.varies_as_stated:
            return full
        return math.ceil(full * int(self.of_cells[cells].max(initial=Bend.NONE)) / Bend.SHARP)

    def varies(self, integrand: Varying, cells: Cells) -> bool:
        """Whether something varies within some cells."""
        return self.added_degree(integrand, cells, 1) > 0

    def groups(self, cells: Cells) -> list[Cells]:
        """The positions among some cells of those with each bend."""
        if self.of_cells is None:
            return [slice(None)]
        found = (np.flatnonzero(self.of_cells[cells] == bend) for bend in Bend)
        return [positions for positions in found if len(positions)]

    def batches(self, count: int, width: Callable[[Cells], int]) -> Iterator[Cells]:
        """Cut the first cells into sets of one bend, for work that takes `width` numbers each.

        `width` is given a few cells of the kind that it is asked about.
        """
        if self.of_cells is None:
            yield from chunks(count, width(slice(0)))
            return
        for cells in self.groups(slice(count)):
            assert isinstance(cells, np.ndarray)
            yield from (cells[part] for part in chunks(len(cells), width(cells[:1])))
