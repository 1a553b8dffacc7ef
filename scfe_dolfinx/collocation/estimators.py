"""What the loop asks about the error of some spaces.

Every equation has an `Estimator`. Only some have the paper's estimators, or a bound. All methods
are collective, and an estimate holds all that the next step needs.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.details import Detail

LEADING_POINTS = 32  # The first points' solutions stand for all in the strengths of the directions.


class Focus(NamedTuple):
    """Where an estimate must be good.

    Attributes:
        directions: The parameters that matter for now.
        accuracy: The relative error that is aimed at.
        critical: The parameter values at which the last bound was largest, (n, N).
        decisive: A bound up to this size ends the run, so its search must be thorough.
    """

    directions: list[int]
    accuracy: float
    critical: Floats
    decisive: float


class SpatialError(NamedTuple):
    """An estimate of the finite element error, and what its spaces mark by.

    Attributes:
        value: The estimate.
        indicators: On a shared mesh, the squares on this rank's cells. Per-point meshes keep their
            squares with them, and have here a row of weights for each point.
        moves: Whether the error's place moves so much with y that a few values do not show it.
    """

    value: float
    indicators: Floats
    moves: bool = False


class Gram(NamedTuple):
    """The Gram matrices from which zeta_i follows in closed form.

    Attributes:
        of: Gives the matrix of one detail's fields. It is not collective.
        scale: What zeta is divided by to become a relative error.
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
        critical: The parameter values that later estimates should watch.
        warnings: Sentences on what the bound is relative to, where that is not u.
        indicators: Where in space the bound arises, as in `SpatialError`, if that is known.
        of_basis: The part that is due to a reduced basis which can grow no further, else 0.
        shortfall: The factor by which the data's empirical interpolants must and can improve.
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


class Estimator(Protocol):
    """Estimates of the two parts of the relative error, each up to a constant."""

    def spatial(self, focus: Focus) -> SpatialError:
        """The error that finer meshes remove."""

    def parametric(self, focus: Focus, relative_zeta: float) -> float:
        """The error that a richer grid removes. `relative_zeta` is the margin's estimate of it."""

    def surplus_squares(self) -> Floats:
        """The squared norm of each point's surplus, in any unit."""


class PublishedEstimator(Protocol):
    """The estimators of Feischl and Scaglioni, which need an operator that is separable."""

    def eta(self) -> SpatialError:
        """The finite element estimator eta_FE."""

    def gram(self, directions: list[int]) -> Gram:
        """What zeta_i needs, for indices in these directions."""

    def strengths(self) -> Floats:
        """For each direction, the size of a_n grad U beside that of a_0 grad U."""


class Certifier(Protocol):
    """What bounds the error with no unknown constant."""

    def bound(self, focus: Focus) -> Bound:
        """The bound for the present solutions."""
