"""Narrow features whose place or width depends on the parameters, sought at samples of those."""

from collections.abc import Sequence
from dataclasses import replace

from ufl import classes as node

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.evaluation import Fields, leaf, nodes
from scfe_dolfinx.expressions.factors import ONE
from scfe_dolfinx.expressions.mixed import at_parameters, directions_in, nested
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.search import typical_samples
from scfe_dolfinx.problem.checks.features import Subject, resolve_features

# The mesh stands once it has served this many values of y in a row, among the second number.
_SERVED, _MOST_SAMPLES = 12, 128
# A term with more parameters is a sum of modes, each of which has been searched by itself. With
# no coordinate in it, the second number says so.
_MODES, _MODES_OF_FUNCTIONS = 16, 3


def resolve_moving_features(
    subjects: Sequence[Subject], box: Box, fields: Fields, record: MeshRecord
) -> tuple[MeshRecord, tuple[str, ...]]:
    """`resolve_features` for terms with mixed terminals, wherever the parameters take them."""
    subjects, doubts = [own for own in subjects if _may_move(own)], dict[str, str]()
    samples = typical_samples(box.measures, _MOST_SAMPLES)
    samples[1::2] = box.extremes(_MOST_SAMPLES // 2)
    served = 0
    for y in samples[:, None] if subjects else ():
        fixed = [replace(own, expr=at_parameters(own.expr, y)) for own in subjects]
        finer, sentences = resolve_features(fixed, fields, record)
        doubts |= {sentence.partition(" near ")[0]: sentence for sentence in sentences}
        record, served = finer, served + 1 if len(finer) == len(record) else 0
        if served == _SERVED:
            break
    if subjects and served < _SERVED:
        names = " or ".join(dict.fromkeys(own.where for own in subjects))
        raise InputError(
            f"{names}: it has a feature that is narrower than the cells and moves with the "
            "parameters over many times its width; widen it, narrow their ranges, or refine the "
            "mesh along its path"
        )
    return record, tuple(doubts.values())


def _may_move(subject: Subject) -> bool:
    terms = (term for own in nested([{ONE: subject.expr}]) for term in own.values())
    leaves = (leaf(current)[0] for term in terms for current in nodes(term))
    placed = any(isinstance(terminal, node.SpatialCoordinate) for terminal in leaves)
    return len(directions_in([{ONE: subject.expr}])) <= (_MODES if placed else _MODES_OF_FUNCTIONS)
