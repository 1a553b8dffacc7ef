"""The quantities and the reduced systems in a saved file. docs/file-format.md describes them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from scfe_dolfinx.data.empirical import FittedFactors
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.io.archive import Array, DamagedError, Reader
from scfe_dolfinx.io.saved_bounds import read_forms, read_radius, stored_form, stored_radius
from scfe_dolfinx.io.saved_factors import read_factors, stored_factors
from scfe_dolfinx.solution.bound_form import BoundForm
from scfe_dolfinx.solution.quantity_data import (
    NOISE,
    Correction,
    ErrorBar,
    LinearForm,
    Moments,
    Output,
    QuantityData,
)
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.index_set import work
from scfe_dolfinx.sparse_grid.nodes import FAMILIES

type Arrays = dict[str, Array]
type Fits = Sequence[FittedFactors]

_SYSTEM_FACTORS = "operator", "load", "liftings"


def levels(indices: list[tuple[int, ...]], dimension: int) -> Array:
    """Multi-indices as the file holds them."""
    return np.array(indices, dtype=np.uint8).reshape(len(indices), dimension)


def read_levels(reader: Reader, name: str, N: int, nodes: str, points: int) -> list[Any]:
    """Read multi-indices, which must have so many points."""
    read = reader.array(name, "u", (None, N))
    if len(read) > points or sum(work(i, FAMILIES[nodes]) for i in read.tolist()) != points:
        raise DamagedError(f"{name} do not fit the number of points")
    return read.tolist()


def all_factors(surrogate: Surrogate, quantities: Mapping[str, QuantityData]) -> Iterator[Factors]:
    """The factors of a result's systems and forms."""
    systems = [surrogate.system]
    for form in (data.form for data in quantities.values() if data.form):
        if isinstance(form, Output):
            systems += [form.system, form.correction.dual if form.correction else None]
        yield (form.form if isinstance(form, Output) else form).factors
    for system in filter(None, systems):
        yield from (system.factors, system.load_factors, system.lifting_factors)


def stored_system(system: ReducedSystem, folder: str, arrays: Arrays, fits: Fits) -> dict[str, Any]:
    """The entry of a system in the header. Its arrays are added to `arrays`."""
    arrays |= {f"{folder}/matrices": system.matrices, f"{folder}/loads": system.loads}
    factors = system.factors, system.load_factors, system.lifting_factors
    return dict(
        zip(_SYSTEM_FACTORS, (stored_factors(group, fits) for group in factors), strict=True)
    )


def read_system(
    reader: Reader,
    entry: Mapping[str, Any],
    folder: str,
    N: int,
    fits: Fits,
    width: int | None = None,
) -> ReducedSystem:
    """The reduced system with this entry in the header, and its arrays in `folder`."""
    operator, load, liftings = (read_factors(entry[name], N, fits) for name in _SYSTEM_FACTORS)
    loads = reader.array(f"{folder}/loads", "f", (len(load), width))
    if len(liftings) > (size := loads.shape[1]):
        raise DamagedError("it has more liftings than basis functions")
    matrices = reader.array(f"{folder}/matrices", "f", (len(operator), size, size))
    return ReducedSystem(operator, matrices, load, loads, liftings)


def stored_quantities(
    quantities: Mapping[str, QuantityData], dimension: int, arrays: Arrays, fits: Fits
) -> dict[str, Any]:
    """The header's "quantities", "systems" and "bounds". Their arrays are added to `arrays`."""
    systems: dict[ReducedSystem, int] = {}
    forms: dict[BoundForm, int] = {}
    entries = []
    for k, (name, data) in enumerate(quantities.items()):
        entry: dict[str, Any] = {"name": name, "noise": data.noise, "own_grid": True}
        parts = {"indices": levels(data.grid.indices, dimension), "values": data.values}
        form = data.form
        if isinstance(form, Output):
            entry["system"] = systems.setdefault(form.system, len(systems))
            if correction := form.correction:
                entry["dual"] = systems.setdefault(correction.dual, len(systems))
                parts |= {"matrices": correction.matrices, "loads": correction.loads}
            form = form.form
        if form:
            entry["factors"] = stored_factors(form.factors, fits)
            parts |= {"slopes": form.slopes, "constants": form.constants}
        if data.sampled:
            entry["sampled"], parts["moments"] = True, np.hstack(data.sampled)
        if data.error_bar:
            entry["error_bar"] = data.error_bar._asdict()
        if data.model_error is not None:  # JSON has no infinity.
            entry["model_error"] = data.model_error if math.isfinite(data.model_error) else None
        if data.radius:
            entry["radius"] = stored_radius(data.radius, f"quantity{k}", forms, arrays, fits)
        arrays |= {f"quantity{k}/{part}": array for part, array in parts.items()}
        entries.append(entry)
    stored = [stored_system(system, f"system{k}", arrays, fits) for system, k in systems.items()]
    bounds = [stored_form(form, f"bound{k}", arrays, fits) for form, k in forms.items()]
    return {"quantities": entries, "systems": stored, "bounds": bounds}


def read_quantities(
    reader: Reader, header: Mapping[str, Any], surrogate: Surrogate, fits: Fits
) -> Iterator[tuple[str, QuantityData]]:
    """The name and the data of each quantity that the header lists."""
    N, grid = len(surrogate.box), surrogate.grid
    systems = [
        read_system(reader, entry, f"system{k}", N, fits)
        for k, entry in enumerate(header["systems"])
    ]
    forms = list(read_forms(reader, header, N, fits))
    for k, entry in enumerate(header["quantities"]):
        folder, nodes = f"quantity{k}", grid.family.name
        values = reader.array(f"{folder}/values", "f", (None,))
        points = len(values) - (0 if entry["own_grid"] else len(grid))
        indices = read_levels(reader, f"{folder}/indices", N, nodes, points)
        quantity_grid = (surrogate.box.star(nodes) if entry["own_grid"] else grid).enriched(indices)
        form = (
            _read_form(reader, entry, folder, systems, surrogate, fits)
            if "factors" in entry
            else None
        )
        moments = bar = radius = None
        if entry.get("sampled"):
            stored = reader.array(f"{folder}/moments", "f", (2 + 2 * N,))
            moments = Moments(stored[0], stored[1], stored[2 : 2 + N], stored[2 + N :])
        if given := entry.get("error_bar"):
            flags = bool(given["guaranteed"]), bool(given["pointwise"])
            bar = ErrorBar(float(given["size"]), *flags, float(given["sobol"]))
        if (given := entry.get("radius")) and isinstance(form, Output):
            radius = read_radius(reader, given, folder, forms, form, N, fits)
        parts = float(entry["noise"]), (), form, moments, bar, radius, _read_model_error(entry)
        yield entry["name"], QuantityData(quantity_grid, values, *parts)


def _read_model_error(entry: Mapping[str, Any]) -> float | None:
    if "model_error" not in entry:
        return None
    return math.inf if entry["model_error"] is None else float(entry["model_error"])


def _read_form(
    reader: Reader,
    entry: Mapping[str, Any],
    folder: str,
    systems: list[ReducedSystem],
    surrogate: Surrogate,
    fits: Fits,
) -> LinearForm | Output:
    factors = read_factors(entry["factors"], len(surrogate.box), fits)
    system = systems[entry["system"]] if "system" in entry else None
    width = system.loads.shape[1] if system else surrogate.basis.width
    slopes = reader.array(f"{folder}/slopes", "f", (len(factors), width))
    constants = reader.array(f"{folder}/constants", "f", (len(factors),))
    form = LinearForm(factors, slopes, constants, float(entry["noise"]) / NOISE)
    if system is None or "dual" not in entry:
        return Output(system, form) if system else form
    dual = systems[entry["dual"]]
    matrices = reader.array(
        f"{folder}/matrices", "f", (len(system.factors), width, dual.loads.shape[1])
    )
    loads = reader.array(f"{folder}/loads", "f", (len(system.load_factors), dual.loads.shape[1]))
    return Output(system, form, Correction(dual, matrices, loads))
