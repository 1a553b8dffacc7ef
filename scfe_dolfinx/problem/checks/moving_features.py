"""Narrow features whose place or width depends on the parameters, sought at samples of those."""

from collections.abc import Sequence
from dataclasses import replace

from ufl import classes as node

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.evaluation import Fields
from scfe_dolfinx.expressions.factors import ONE
from scfe_dolfinx.expressions.mixed import at_parameters, directions_in, nested
from scfe_dolfinx.expressions.trees import terminals
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.sampling import typical_samples
from scfe_dolfinx.problem.checks.features import Subject, resolve_features

_CLEAN_SAMPLES = 12  # The mesh is accepted once this many values of y in a row refine nothing.
_MAX_SAMPLES = 128  # A feature that needs more samples travels too far for one mesh.
# A term with more parameters is a sum of modes, each of which has been searched by itself.
_MAX_PARAMETERS = 16
# A term without coordinates holds only Functions, and is such a sum with fewer parameters.
_MAX_PARAMETERS_WITHOUT_X = 3


def resolve_moving_features(
    subjects: Sequence[Subject], box: Box, fields: Fields, record: MeshRecord
) -> tuple[MeshRecord, tuple[str, ...]]:
    """Refine a mesh wherever the parameters take narrow features. Also give sentences of doubt."""
    subjects, doubts = [subject for subject in subjects if _may_move(subject)], dict[str, str]()
    samples = typical_samples(box.measures, _MAX_SAMPLES)
    samples[1::2] = box.extremes(_MAX_SAMPLES // 2)
    clean = 0
    for y in samples[:, None] if subjects else ():
        fixed = [replace(subject, expr=at_parameters(subject.expr, y)) for subject in subjects]
        finer, sentences = resolve_features(fixed, fields, record)
        doubts |= {sentence.partition(" near ")[0]: sentence for sentence in sentences}
        record, clean = finer, clean + 1 if len(finer) == len(record) else 0
        if clean == _CLEAN_SAMPLES:
            break
    if subjects and clean < _CLEAN_SAMPLES:
        names = " or ".join(dict.fromkeys(subject.where for subject in subjects))
        raise InputError(
            f"{names}: it has a feature that is narrower than the cells and moves with the "
            "parameters over many times its width; widen it, narrow their ranges, or refine the "
            "mesh along its path"
        )
    return record, tuple(doubts.values())


def _may_move(subject: Subject) -> bool:
    expansions = [{ONE: subject.expr}]
    found = (t for terms in nested(expansions) for g in terms.values() for t in terminals(g))
    holds_x = any(isinstance(terminal, node.SpatialCoordinate) for terminal in found)
    limit = _MAX_PARAMETERS if holds_x else _MAX_PARAMETERS_WITHOUT_X
    return len(directions_in(expansions)) <= limit
