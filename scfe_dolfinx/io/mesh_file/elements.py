"""What a mesh file holds, before it is cleaned: the common ground of the mesh readers."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import excerpt


class Label(NamedTuple):
    """How a file identifies a group of elements of one dimension."""

    dim: int
    number: int
    name: str | None


@dataclass(frozen=True)
class Elements:
    """Points and simplices as a file lists them, with any repeats and unused points.

    Attributes:
        points: Coordinates, of shape (n, 3).
        blocks: Arrays of shape (m, dim + 1) of indices into `points`, each with the groups that
            all its elements belong to.
        declared: Groups that the file names, whether or not they have elements.
    """

    points: Floats
    blocks: Sequence[tuple[Ints, Sequence[Label]]]
    declared: Sequence[Label] = ()


def curved_cells(found: str) -> InputError:
    """The complaint about elements of second or higher order."""
    return InputError(
        f"the mesh has curved elements, of second or higher order ({found}); export first-order "
        "triangles or tetrahedra (in Gmsh: -order 1, or Mesh.ElementOrder = 1)"
    )


def other_shapes(found: str) -> InputError:
    """The complaint about elements that are not simplices."""
    return InputError(
        f"the mesh has {found}, and only triangles and tetrahedra can be used; mesh it again "
        "without them (in Gmsh: remove Recombine, and set Mesh.RecombineAll = 0)"
    )


def parse_numbers(text: bytes, dtype: DTypeLike) -> NDArray[Any]:
    """The numbers in a text that holds nothing else but white space."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    try:
        with warnings.catch_warnings():
            # Older versions of NumPy only warn, and return what they read up to the mistake.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        number = rb"[-+]?\d+" if np.dtype(dtype).kind == "i" else rb"[-+]?[\d.]+([eE][-+]?\d+)?"
        word = next((word for word in text.split() if not re.fullmatch(number, word)), text)
    found = excerpt(word.decode(errors="replace"))
    if re.fullmatch(rb"[-+]?\d+,\d+([eE][-+]?\d+)?", word):
        raise InputError(f"{found} has a decimal comma; export the mesh with decimal points")
    raise InputError(f"found {found} where a number belongs; export the mesh again")


def leading_run(stream: NDArray[Any], width: int, header: slice) -> NDArray[Any]:
    """The records at the start of a flat array that have the same header as the first.

    Args:
        stream: Records of varying length, one after another.
        width: The length of the first record.
        header: The entries of a record that determine its length.

    Returns:
        A view of shape (records, width).
    """
    if not 0 < width <= len(stream):
        raise InputError("the list of elements is truncated or damaged; export the mesh again")
    records = stream[: len(stream) // width * width].reshape(-1, width)
    # A growing window keeps the cost in proportion to the run, however short it is.
    start = 1
    while start < len(records):
        differs = (records[start : 8 * start, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: start + int(differs.argmax())]
        start *= 8
    return records


def split_by_value(nodes: Ints, values: NDArray[Any]) -> list[tuple[Ints, int]]:
    """Split rows into blocks of equal value, each returned with that value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    blocks = np.split(nodes[order], starts[1:])
    return [(block, int(value)) for block, value in zip(blocks, distinct, strict=False)]
