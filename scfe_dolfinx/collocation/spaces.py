"""What the loop asks of a mesh strategy."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from scfe_dolfinx.adapt.budget import Budget
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.details import Detail
from scfe_dolfinx.sparse_grid.grid import SparseGrid

type Gram = Callable[[Detail], Floats]


class Estimator(NamedTuple):
    """A finite element estimator, and the squared indicators to mark by on this rank's cells."""

    value: float
    squares: Floats


class Bound(NamedTuple):
    """The bound B over the energy norm of u_I, in the run's norm over the parameters.

    Attributes:
        total: The bound.
        spatial: The part of it that finer meshes remove.
        parametric: The part that a richer grid removes.
        samples: Parameter values, (n, N), for a picture of the error.
        errors: The estimated error at each.
    """

    total: float
    spatial: float
    parametric: float
    samples: Floats
    errors: Floats


class Spaces(Protocol):
    """The finite element solutions at the points of a grid. All methods are collective."""

    comm: Comm
    grid: SparseGrid

    @property
    def dofs(self) -> int:
        """The degrees of freedom, summed over the points."""

    def forecast(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """The dofs and the bytes of memory after each new point of a richer grid."""

    def add(self, grid: SparseGrid) -> None:
        """Solve at the new points of a richer grid."""

    def refine(self, squares: Floats, theta: float, budget: Budget) -> str | None:
        """Mark, refine and solve; or change nothing, and name the budget that forbids it."""

    def focus(self, directions: list[int], accuracy: float) -> None:
        """Learn which directions matter for now, and the relative error that is aimed at."""

    def published_estimator(self) -> Estimator:
        """The paper's eta_FE."""

    def spatial_estimator(self) -> Estimator:
        """A residual estimate, up to a constant, of the relative energy error of the meshes."""

    def parametric_estimate(self, zeta: Floats) -> float:
        """An estimate, up to a constant, of the relative energy error of the grid."""

    def strengths(self) -> Floats:
        """For each direction, the size of a_n grad U beside that of a_0 grad U."""

    def gram(self, directions: list[int]) -> Gram:
        """A function, not collective, for the Gram matrix of a detail in these directions."""

    def bound(self) -> Bound:
        """The constant-free bound."""

    def surrogate(self) -> Surrogate:
        """The present state as plain data."""

    def point_estimators(self) -> Floats:
        """eta_y for each point."""

    def close(self) -> None:
        """Free what PETSc holds."""
