"""All that a run leaves behind, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.problem.fingerprint import Fingerprint
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.outline import Outline
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.quantity_data import QuantityData
from scfe_dolfinx.solution.straightened import difference_when_straight, lacks_curvature
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.index_set import Index

_MAPPINGS = ("quantities", "margin", "calibration")


@dataclass(frozen=True, eq=False)
class Result:
    """What is saved, resumed and drawn. Users see it through a `Solution`, which explains more.

    Attributes:
        solves: How many finite element systems were solved in full, if that is known.
        fingerprint: What tells its problem from another.
        calibration: What the steering had learnt, as numbers by name.
        samples: Reference parameter values at which the error was estimated, (n, N).
        errors: The estimated relative energy error at each.
        outline: The problem for a reader, unless the result is from an old file.
    """

    converged: bool
    stop_reason: str
    error_bound: float | None
    dofs: int
    history: tuple[Record, ...]
    quantities: Mapping[str, QuantityData]
    warnings: tuple[str, ...]
    solves: int | None
    margin: Mapping[Index, float]
    eta: Floats
    surrogate: Surrogate
    settings: Settings
    fingerprint: Fingerprint
    calibration: Mapping[str, float]
    samples: Floats
    errors: Floats
    outline: Outline | None

    def __getstate__(self) -> dict[str, Any]:
        """The fields, with plain dicts for the read-only mappings, which do not pickle."""
        plain = {name: dict(getattr(self, name)) for name in _MAPPINGS}
        return vars(self) | plain | {"settings": self.settings.as_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        mappings = {name: MappingProxyType(state[name]) for name in _MAPPINGS}
        vars(self).update(state, **mappings, settings=Settings.from_dict(state["settings"]))

    def calibration_for(self, settings: Settings) -> Mapping[str, float]:
        """What a run that goes on from this result may take over. It holds only in one norm."""
        return self.calibration if self.settings.norm is settings.norm else {}

    def is_straightened(self, model: Model) -> bool:
        """Whether this solves a model's problem but for the curvature of its cells."""
        return lacks_curvature(self.fingerprint, model) and not self._difference(model)

    def model_of(self, model: Model, argument: str) -> Model:
        """A model on this result's box. It must be that of the problem that was solved."""
        if differing := self._difference(model):
            raise InputError(
                f"{argument}: it belongs to a different problem (the {differing} differs); "
                "use the problem that it was computed for, or solve afresh"
            )
        if lacks_curvature(self.fingerprint, model):
            raise InputError(
                f"{argument}: it was computed on straight cells, and the problem's cells are "
                "curved, so the two have different domains; solve the problem again"
            )
        return model.in_logarithms(np.flatnonzero(self.surrogate.box.logarithmic).tolist())

    def _difference(self, model: Model) -> str | None:
        """A part in which a model differs from the solved problem, but for a lack of curvature."""
        box = self.surrogate.box
        if lacks_curvature(self.fingerprint, model):
            return difference_when_straight(self.fingerprint, box, model)
        if box.names != model.box.names:
            return "list of parameters"
        return self.fingerprint.difference(model.fingerprint)
