"""The empirical interpolations in a saved file. docs/file-format.md describes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scfe_dolfinx.data.empirical import Fit
from scfe_dolfinx.expressions.evaluation import OPERATIONS
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.expressions.table import Combination, Operation, Program, Step, Table
from scfe_dolfinx.io.archive import Array, DamagedError, Reader

_KINDS = {kind.__name__: kind for kind in OPERATIONS}


def fits_in(groups: Iterable[Factors]) -> list[Any]:
    """Those that some factors hold, in their order."""
    return sorted({fit for factors in groups for fit in factors.fits}, key=lambda fit: fit.serial)


def stored_fits(fits: Sequence[Fit], arrays: dict[str, Array]) -> list[dict[str, Any]]:
    """The entry "fits" of the header. Their arrays are added to `arrays`."""
    entries = []
    for k, fit in enumerate(fits):
        arrays[f"fit{k}/matrix"], programs = fit.matrix, []
        for j, (places, program) in enumerate(fit.table.pieces):
            arrays[f"fit{k}/piece{j}/places"] = places.astype(np.int32)
            steps: list[dict[str, Any]] = []
            for i, step in enumerate(program.steps):
                if isinstance(step, Operation):
                    steps.append({"operation": step.kind.__name__, "operands": step.operands})
                else:
                    steps.append({"factors": list(step.factors)})
                    arrays[f"fit{k}/piece{j}/terms{i}"] = step.terms
            programs.append(steps)
        entries.append({"directions": sorted(fit.directions), "pieces": programs})
    return entries


def read_fits(reader: Reader, entries: Sequence[Mapping[str, Any]], N: int) -> list[Fit]:
    """The inverse."""
    fits = []
    for k, entry in enumerate(entries):
        matrix, pieces = reader.array(f"fit{k}/matrix", "f", (None, None)), []
        for j, steps in enumerate(entry["pieces"]):
            places = reader.array(f"fit{k}/piece{j}/places", "i", (None,))
            if not (steps and np.all((places >= 0) & (places < matrix.shape[1]))):
                raise DamagedError(f"fit{k} names places that do not exist")
            name = f"fit{k}/piece{j}"
            read = [_read_step(reader, own, name, i, len(places), N) for i, own in enumerate(steps)]
            pieces.append((places, Program(read)))
        directions = frozenset(map(range(N).index, entry["directions"]))
        fits.append(Fit(Table(matrix.shape[1], pieces), matrix, directions))
    return fits


def _read_step(
    reader: Reader, entry: Mapping[str, Any], folder: str, number: int, places: int, N: int
) -> Step:
    if "factors" in entry:
        factors = Factors.from_json(entry["factors"], N)
        terms = reader.array(f"{folder}/terms{number}", "f", (places, len(factors)))
        return Combination(factors, terms)
    kind, operands = _KINDS[entry["operation"]], tuple(map(range(number).index, entry["operands"]))
    if len(operands) != getattr(OPERATIONS[kind], "nin", 3):
        raise DamagedError(f"{kind.__name__} has the wrong number of operands")
    return Operation(kind, operands)
