"""Former import paths."""

# ruff: noqa: F401
from scfe_dolfinx.parameters.maximum import Remembered, line_sizes, maximise
from scfe_dolfinx.parameters.sampling import distinct, extreme_samples, typical_samples
from scfe_dolfinx.parameters.valleys import valley_bottoms, valley_samples

remembering = Remembered
