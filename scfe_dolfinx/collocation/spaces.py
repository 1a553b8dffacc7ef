"""What the loop asks of a mesh strategy: the finite element solutions on a sparse grid."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

type Admission = Callable[[int, float, float], None]
"""Raises if a state of so many points, dofs and bytes would pass a budget."""

POINT_BYTES = 30_000  # The grid's and the margin's tables for one collocation point.


class Size(NamedTuple):
    """How large some spaces are, and what they have cost.

    Attributes:
        points: How many functions the surrogate combines.
        dofs: The degrees of freedom, summed over those functions.
        solves: How many finite element systems have been solved in full.
    """

    points: int
    dofs: int
    solves: int


class Spaces(Protocol):
    """The finite element solutions at the points of a grid. All methods are collective.

    Attributes:
        interpolates: Whether the surrogate is the grid's interpolant, so that the grid must grow.
    """

    interpolates: bool
    comm: Comm
    grid: SparseGrid

    @property
    def size(self) -> Size:
        """The points, the dofs and the full solves so far."""

    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        """Mark, refine and solve (Algorithm 2, lines 5 to 9), unless `admit` raises."""

    def add(self, grid: SparseGrid) -> None:
        """Solve at the new points of a richer grid (Algorithm 3, line 3)."""

    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """The dofs and the bytes of memory after each new point of a richer grid."""

    def surrogate(self, indicators: Floats | None) -> Surrogate:
        """The present solutions as plain data, with any indicators as a picture of their error."""

    def point_estimators(self, surrogate: Surrogate, indicators: Floats | None) -> Floats:
        """eta_y for each point of the present surrogate, which was made with these indicators."""

    def fork(self) -> Self:
        """A cheap copy that still gives the present `surrogate` after these spaces have changed."""

    def close(self) -> None:
        """Free what PETSc holds. The spaces can be used again afterwards."""
