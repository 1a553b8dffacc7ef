"""The list of the causes of model error."""

from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.model_error.cause import Cause
from scfe_dolfinx.model_error.missing_modes import MissingModes, truncated_fields
from scfe_dolfinx.model_error.round_parts import round_parts
from scfe_dolfinx.model_error.straight_sides import StraightSides
from scfe_dolfinx.problem.model import Model


def causes_of(model: Model, options: PetscOptions) -> list[Cause]:
    """The causes that a model has, found without a solve. Every rank finds the same."""
    causes: list[Cause] = []
    if parts := round_parts(model):
        causes.append(StraightSides(model, parts, options))
    if model.functionals and (fields := truncated_fields(model)):
        causes.append(MissingModes(model, fields, options))
    return causes
