"""The bounds at single y in a saved file. docs/file-format.md describes them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scfe_dolfinx.data.empirical import FittedFactors
from scfe_dolfinx.diffusion.multiples import Ratio
from scfe_dolfinx.io.archive import Array, DamagedError, Reader
from scfe_dolfinx.io.saved_factors import read_factors, stored_factors
from scfe_dolfinx.solution.bound_form import BoundForm, Part
from scfe_dolfinx.solution.quantity_data import Output, Radius

type Fits = Sequence[FittedFactors]

_ARRAYS = "kappas", "floors", "blocks", "fluxes", "functions", "balance", "unbalanced", "load_sizes"


def stored_radius(
    radius: Radius, folder: str, forms: dict[BoundForm, int], arrays: dict[str, Array], fits: Fits
) -> dict[str, Any]:
    """A quantity's entry "radius". Its arrays go into `arrays`, and its forms get numbers."""
    ratio = radius.ratio
    arrays |= {f"{folder}/ratio": ratio.terms, f"{folder}/divisor": ratio.divisor_terms}
    return {
        "bounds": [forms.setdefault(form, len(forms)) for form in radius.forms],
        "ratio": stored_factors(ratio.factors, fits),
        "divisor": stored_factors(ratio.divisor_factors, fits),
        "rest": radius.rest,
        "largest": radius.largest,
    }


def stored_form(
    form: BoundForm, folder: str, arrays: dict[str, Array], fits: Fits
) -> dict[str, Any]:
    """An entry of "bounds" in the header. Its arrays are added to `arrays`."""
    arrays |= {f"{folder}/{name}": getattr(form, name) for name in _ARRAYS}
    factors = {"operator": form.factors, "load": form.load_factors}
    return {name: stored_factors(group, fits) for name, group in factors.items()}


def read_forms(
    reader: Reader, header: Mapping[str, Any], N: int, fits: Fits
) -> Iterator[BoundForm]:
    """The forms that the header lists."""
    for k, entry in enumerate(header.get("bounds", [])):
        operator, load = (read_factors(entry[name], N, fits) for name in ("operator", "load"))
        blocks = reader.array(f"bound{k}/blocks", "i", (None, 3))
        rows = int(blocks[:, 0].sum())
        shapes = {
            "kappas": (len(blocks), None, len(operator)),
            "floors": (len(blocks),),
            "fluxes": (rows, None),
            "functions": (rows, None),
            "balance": (len(load), None),
            "unbalanced": (len(load), None),
            "load_sizes": (len(load),),
        }
        read = {
            name: reader.array(f"bound{k}/{name}", "f", shape) for name, shape in shapes.items()
        }
        sound = blocks[:, 0].min() > 0 and set(blocks[:, 1].tolist()) <= set(Part)
        if (
            not sound
            or not read["kappas"].size
            or read["balance"].shape[1] > read["fluxes"].shape[1]
        ):
            raise DamagedError(f"the arrays of bound{k} do not fit each other")
        yield BoundForm(factors=operator, load_factors=load, blocks=blocks, **read)


def read_radius(
    reader: Reader,
    entry: Mapping[str, Any],
    folder: str,
    forms: Sequence[BoundForm],
    output: Output,
    N: int,
    fits: Fits,
) -> Radius:
    """The radius with this entry in the header, for a quantity with this output."""
    factors, divisors = (read_factors(entry[name], N, fits) for name in ("ratio", "divisor"))
    terms = reader.array(f"{folder}/ratio", "f", (len(factors), None))
    divisor_terms = reader.array(f"{folder}/divisor", "f", (len(divisors), terms.shape[1]))
    own = tuple(forms[k] for k in entry["bounds"])
    systems = [output.system, *([output.correction.dual] if output.correction else [])]
    if [form.functions.shape[1] for form in own] != [system.loads.shape[1] for system in systems]:
        raise DamagedError(f"the bounds of {folder} do not fit its systems")
    ratio = Ratio(factors, terms, divisors, divisor_terms)
    return Radius(own, ratio, float(entry["rest"]), float(entry["largest"]))
