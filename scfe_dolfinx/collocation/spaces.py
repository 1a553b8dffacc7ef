"""What the loop asks of a mesh strategy.

The methods may be called in any order. Each takes what it needs as arguments, and an estimator
returns all that the next step needs.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

type Admission = Callable[[int, float, float], None]
"""Raises if a state of so many points, dofs and bytes would pass a budget."""


class Focus(NamedTuple):
    """Where an estimate must be good.

    Attributes:
        directions: Those that matter for now.
        accuracy: The relative error that is aimed at.
        critical: The parameter values at which the last bound was largest, (n, N).
        decisive: A bound up to this size ends the run, so its search must be thorough.
    """

    directions: list[int]
    accuracy: float
    critical: Floats
    decisive: float


class Estimator(NamedTuple):
    """A finite element estimator, and what its spaces mark by.

    On a shared mesh `indicators` are the squares on this rank's cells. Per-point meshes keep their
    own, which move with them between the ranks, and `indicators` has a row for each point:
    its weight, and then what `point_meshes.marking` needs.
    An error `wanders` if a few values of y do not show where it lies, as when a feature moves.
    """

    value: float
    indicators: Floats
    wanders: bool = False


class Gram(NamedTuple):
    """The Gram matrices of the details' fields.

    Attributes:
        of: Gives that of one detail. It is not collective.
        scale: What turns zeta into a relative error, if the spaces forecast with it.
    """

    of: Callable[[Detail], Floats]
    scale: float = 1.0


class Bound(NamedTuple):
    """The bound B over the energy norm of u_I, in the run's norm over the parameters.

    Attributes:
        total: The bound.
        spatial: The part of it that finer meshes remove.
        parametric: The part that a richer grid removes.
        samples: Parameter values, (n, N), for a picture of the error.
        errors: The estimated error at each.
        critical: The values that later estimates should watch.
        warnings: Sentences on what the bound is relative to, where that is not u.
        indicators: Where in space the bound arises, as in `Estimator`, if that is known.
        of_basis: The part that is due to a reduced basis which can grow no further, else 0.
        shortfall: The error of the data's stand-ins, over what it may be.
    """

    total: float
    spatial: float
    parametric: float
    samples: Floats
    errors: Floats
    critical: Floats
    warnings: tuple[str, ...]
    indicators: Floats | None = None
    of_basis: float = 0.0
    shortfall: float = 0.0


class Spaces(Protocol):
    """The finite element solutions at the points of a grid. All methods are collective.

    Attributes:
        interpolates: Whether the surrogate is the grid's interpolant, so that the grid must grow.
    """

    interpolates: bool
    comm: Comm
    grid: SparseGrid

    @property
    def dofs(self) -> int:
        """The degrees of freedom, summed over the points."""

    @property
    def points(self) -> int:
        """How many functions the surrogate combines."""

    @property
    def solves(self) -> int:
        """How many finite element systems these spaces have solved in full."""

    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        """Mark, refine and solve (Algorithm 2, lines 5 to 9), unless `admit` raises."""

    def add(self, grid: SparseGrid) -> None:
        """Solve at the new points of a richer grid (Algorithm 3, line 3)."""

    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """The dofs and the bytes of memory after each new point of a richer grid."""

    def published_estimator(self) -> Estimator:
        """The paper's eta_FE."""

    def estimators_of(self, surrogate: Surrogate, indicators: Floats) -> Floats:
        """eta_y for each point of the present surrogate, which was made with these indicators."""

    def gram(self, directions: list[int]) -> Gram:
        """What zeta_i needs, for indices in these directions."""

    def strengths(self) -> Floats:
        """For each direction, the size of a_n grad U beside that of a_0 grad U."""

    def surplus_squares(self) -> Floats:
        """The squared size of each point's surplus, in any unit."""

    def spatial_estimator(self, focus: Focus) -> Estimator:
        """A residual estimate, up to a constant, of the relative energy error of the meshes."""

    def parametric_estimator(self, focus: Focus, relative_zeta: float) -> float:
        """An estimate, up to a constant, of the relative energy error of the grid."""

    def bound(self, focus: Focus) -> Bound:
        """The constant-free bound."""

    def surrogate(self, indicators: Floats) -> Surrogate:
        """The present state as plain data, with these indicators as its picture of the error."""

    def unmarked(self) -> Floats:
        """The indicators for a `surrogate` whose error was not estimated."""

    def fork(self) -> Self:
        """A cheap copy that still gives the present `surrogate` after these spaces have changed."""

    def close(self) -> None:
        """Free what PETSc holds."""
