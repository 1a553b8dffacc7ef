"""The empirical interpolants in a saved file. docs/file-format.md describes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from scfe_dolfinx.data.empirical import FittedFactors
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.expressions.program import Operation, Program, Step
from scfe_dolfinx.expressions.table import Combination, Table
from scfe_dolfinx.io.archive import Array, DamagedError, Reader
from scfe_dolfinx.io.saved_factors import read_factors, read_kind, stored_factors


def fits_in(groups: Iterable[Factors]) -> list[Any]:
    """The fits that some factors hold, in the order of their serial numbers."""
    return sorted({fit for factors in groups for fit in factors.fits}, key=lambda fit: fit.serial)


def stored_operation(step: Operation) -> dict[str, Any]:
    """A step of a program that operates on earlier steps, as JSON."""
    return {"operation": step.kind.__name__, "operands": step.operands}


def read_operation(entry: Mapping[str, Any], number: int) -> Operation:
    """The step that `stored_operation` wrote, which has this number in its program."""
    operands = tuple(map(range(number).index, entry["operands"]))
    return Operation(read_kind(entry["operation"], operands), operands)


def stored_fits(fits: Sequence[FittedFactors], arrays: dict[str, Array]) -> list[dict[str, Any]]:
    """The entry "fits" of the header. Their arrays are added to `arrays`."""
    entries = []
    for k, fit in enumerate(fits):
        arrays[f"fit{k}/matrix"], programs = fit.matrix, []
        for j, (places, program) in enumerate(fit.table.pieces):
            arrays[f"fit{k}/piece{j}/places"] = places.astype(np.int32)
            steps: list[dict[str, Any]] = []
            for i, step in enumerate(program.steps):
                if isinstance(step, Operation):
                    steps.append(stored_operation(step))
                else:
                    assert isinstance(step, Combination)
                    steps.append({"factors": stored_factors(step.factors)})
                    arrays[f"fit{k}/piece{j}/terms{i}"] = step.terms
            programs.append(steps)
        entries.append({"directions": sorted(fit.directions), "pieces": programs})
    return entries


def read_fits(reader: Reader, entries: Sequence[Mapping[str, Any]], N: int) -> list[FittedFactors]:
    """The fits of N parameters, from the entry "fits" of the header."""
    fits = []
    for k, entry in enumerate(entries):
        matrix, pieces = reader.array(f"fit{k}/matrix", "f", (None, None)), []
        for j, steps in enumerate(entry["pieces"]):
            places = reader.array(f"fit{k}/piece{j}/places", "i", (None,))
            if not (steps and np.all((places >= 0) & (places < matrix.shape[1]))):
                raise DamagedError(f"fit{k} names places that do not exist")
            name = f"fit{k}/piece{j}"
            read = [
                _read_step(reader, step, name, i, len(places), N) for i, step in enumerate(steps)
            ]
            pieces.append((places, Program(read)))
        directions = frozenset(map(range(N).index, entry["directions"]))
        fits.append(FittedFactors(Table.of_pieces(matrix.shape[1], pieces), matrix, directions))
    return fits


def _read_step(
    reader: Reader, entry: Mapping[str, Any], folder: str, number: int, places: int, N: int
) -> Step:
    if "factors" in entry:
        factors = read_factors(entry["factors"], N)
        terms = reader.array(f"{folder}/terms{number}", "f", (places, len(factors)))
        return Combination(factors, terms)
    return read_operation(entry, number)
