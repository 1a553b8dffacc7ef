"""Telling a result that was computed with straight cells in place of a problem's curved ones."""

import re
from dataclasses import replace

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.source import TabulatedFunction
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.problem.fingerprint import CURVATURE, OF_MESH, Fingerprint
from scfe_dolfinx.problem.model import Model


def lacks_curvature(fingerprint: Fingerprint, model: Model) -> bool:
    """Whether a model has curved cells, and the problem of a fingerprint had none."""
    return bool(model.initial.curvature) and CURVATURE not in fingerprint.sums


def difference_when_straight(fingerprint: Fingerprint, box: Box, model: Model) -> str | None:
    """A part in which a solved problem differs from a model with straightened cells, if any.

    A random field has other modes on the straight cells, and perhaps another number of them. Data
    that hold one are therefore not compared, and with another number no data are.
    """
    functions = model.domain.deformation.fields.functions
    has_field = any(isinstance(function, TabulatedFunction) for function in functions)
    if box.names != model.box.names:
        if not has_field or _without_modes(box) != _without_modes(model.box):
            return "list of parameters"
        return fingerprint.difference(model.fingerprint, only=OF_MESH)
    try:
        straight = replace(model, functionals={}).with_curvature(None)
        own = Fingerprint.of(straight.box, straight.domain, straight.stated, straight.boundary)
    except InputError:  # A well lies outside the straight cells.
        return CURVATURE
    compared = fingerprint.parts | own.parts
    return fingerprint.difference(own, only=compared - own.unbounded if has_field else compared)


def _without_modes(box: Box) -> set[str]:
    """The names of the parameters, with one for all modes of a field."""
    names = zip(box.names, box.unbounded, strict=True)
    return {re.sub("_[0-9]+$", "", name) if unbounded else name for name, unbounded in names}
