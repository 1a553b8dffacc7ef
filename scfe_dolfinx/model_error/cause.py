"""What a cause of model error must offer."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from scfe_dolfinx.solution.result import Result


class Effect(NamedTuple):
    """How much a cause changes a result, as estimates.

    Attributes:
        quantities: By name, the absolute change of a quantity's values, mean and deviation. One
            that is left out counts as not estimated.
        energy: The relative change of u in the energy norm, if that was estimated.
    """

    quantities: Mapping[str, float]
    energy: float | None = None


class Cause(Protocol):
    """A way in which a problem differs from the one that was meant. It lives for one run."""

    @property
    def finding(self) -> str:
        """What differs, as a sentence without its full stop. It is read after `effect`."""

    @property
    def advice(self) -> str:
        """A sentence on how to remove the difference."""

    def effect(self, result: Result) -> Effect:
        """The effect on a result. Collective on the result's ranks.

        Long work calls `stopping.check`, as it must end when the run's time is up.
        """
