"""The map to the real domain in a saved file. docs/file-format.md describes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.program import Operation
from scfe_dolfinx.io.archive import Array, DamagedError, Reader
from scfe_dolfinx.io.saved_fits import read_operation, stored_operation
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.shape.domain_map import (
    Component,
    Coordinate,
    DomainMap,
    Number,
    ParameterValue,
    Step,
)

_DEGREES = range(21)  # No mesh or Function has a higher one, and its element would take minutes.


def stored_domain(domain: DomainMap, arrays: dict[str, Array]) -> dict[str, Any]:
    """The entry "domain" of the header. Its arrays are added to `arrays`."""
    arrays |= {"domain/x": domain.x, "domain/cells": domain.cells.astype(np.int32)}
    for k, function in enumerate(domain.functions):
        arrays[f"domain/function{k}/values"] = function.values
        if function.rows is not None:
            arrays[f"domain/function{k}/rows"] = function.rows.astype(np.int32)
    return {
        "functions": [{"degree": f.degree, "sparse": f.rows is not None} for f in domain.functions],
        "steps": list(map(_stored_step, domain.steps)),
        "offset": domain.offset,
        "gradient": domain.gradient,
        "degree": domain.degree,
    }


def _stored_step(step: Step) -> dict[str, Any]:
    match step:
        case Number(value):
            return {"number": value}
        case ParameterValue(n):
            return {"parameter": n}
        case Coordinate(axis):
            return {"coordinate": axis}
        case Component(function, component, axis):
            return {"function": function, "component": component, "derivative": axis}
        case Operation():
            return stored_operation(step)


def read_domain(reader: Reader, entry: Mapping[str, Any], N: int) -> DomainMap:
    """The map of a problem with N parameters, from its entry in the header and its arrays."""
    x = _finite(reader, "domain/x", (None, None))
    dim = x.shape[1]
    cells = reader.array("domain/cells", "i", (None, dim + 1))
    if dim not in (2, 3) or not 0 <= cells.min() <= cells.max() < len(x):
        raise DamagedError("its domain names vertices that do not exist")
    functions = [
        _read_function(reader, f"domain/function{k}", function, len(cells), dim)
        for k, function in enumerate(entry["functions"])
    ]
    steps = [_read_step(step, k, functions, dim, N) for k, step in enumerate(entry["steps"])]
    offset, gradient = (
        list(map(range(len(steps)).index, entry[key])) for key in ("offset", "gradient")
    )
    if (len(offset), len(gradient)) != (dim, dim**2) or entry["degree"] < 1:
        raise DamagedError("the map of its domain does not fit its mesh")
    return DomainMap(x, cells, functions, steps, offset, gradient, _DEGREES.index(entry["degree"]))


def _read_function(
    reader: Reader, folder: str, entry: Mapping[str, Any], cells: int, dim: int
) -> CellPolynomials:
    degree, sparse = _DEGREES.index(entry["degree"]), entry["sparse"]
    shape = None if sparse else cells, simplex.lagrange(dim, degree).dim, None
    values = _finite(reader, f"{folder}/values", shape)
    rows = reader.array(f"{folder}/rows", "i", (cells,)) if sparse else None
    if rows is not None and not -1 <= rows.min() <= rows.max() < len(values):
        raise DamagedError(f"{folder} names rows that do not exist")
    return CellPolynomials(degree, values, rows)


def _read_step(
    entry: Mapping[str, Any], number: int, functions: Sequence[CellPolynomials], dim: int, N: int
) -> Step:
    match entry:
        case {"number": value}:
            return Number(float(value))
        case {"parameter": n}:
            return ParameterValue(range(N).index(n))
        case {"coordinate": axis}:
            return Coordinate(range(dim).index(axis))
        case {"function": k, "component": component, "derivative": axis}:
            k = range(len(functions)).index(k)
            component = range(functions[k].values.shape[2]).index(component)
            return Component(k, component, None if axis is None else range(dim).index(axis))
    return read_operation(entry, number)


def _finite(reader: Reader, name: str, shape: tuple[int | None, ...]) -> Floats:
    if not np.isfinite(values := reader.array(name, "f", shape)).all():
        raise DamagedError(f"{name} is not finite")
    return values
