"""Reader of Abaqus input files with one part.

meshio knows none of the elements for heat transfer, skips surfaces and the placement of
instances, and gives a set the wrong elements unless every block of elements names one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io import text
from scfe_dolfinx.io.blame import blame, excerpt
from scfe_dolfinx.io.mesh_file.elements import (
    Block,
    Elements,
    Label,
    in_basix_order,
    parse_numbers,
    positions,
)
from scfe_dolfinx.io.mesh_file.tags import groups_of_nodes
from scfe_dolfinx.mesh import shapes
from scfe_dolfinx.mesh.shapes import Shape

# For each family of elements, the start of its names, and the shape by the number that follows.
_FAMILIES = {
    r"(?:DC|AC|C|DCC)3D": {
        **dict.fromkeys((4, 10), shapes.TETRAHEDRON),
        **dict.fromkeys((5, 13), shapes.PYRAMID),
        **dict.fromkeys((6, 15), shapes.PRISM),
        **dict.fromkeys((8, 20, 27), shapes.HEXAHEDRON),
    },
    r"(?:CPS|CPE|CAX|DCAX|DC2D|DCC2D|AC2D|M3D|R3D|SFM3D|DS|STRI|S)": {
        **dict.fromkeys((3, 6), shapes.TRIANGLE),
        **dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL),
    },
    r"(?:T2D|T3D|DC1D)": dict.fromkeys((2, 3), shapes.INTERVAL),
}
# These names do not end in their number of nodes. meshio writes them.
_ALIASES = {"B21": "T2D2", "B31": "T3D2", "B22": "T2D3", "B32": "T3D3", "STRI65": "STRI6"}
# The faces S1, S2, ... of each shape, by their numbers in Basix.
_FACES = {
    shapes.TRIANGLE: (2, 0, 1),
    shapes.QUADRILATERAL: (0, 2, 3, 1),
    shapes.TETRAHEDRON: (3, 2, 0, 1),
    shapes.PRISM: (0, 4, 1, 3, 2),
    shapes.HEXAHEDRON: (0, 5, 1, 3, 4, 2),
}
# These make or move nodes and elements, so skipping them would give another mesh.
_GENERATORS = {"INCLUDE", "SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FLATTEN = "write one flat file (in Abaqus/CAE: 'Do not use parts and assemblies in input files')"

type _Sets = dict[str, tuple[str, Ints]]
"""Sets by their name in capitals: the name as first written, and the numbers of the members."""


class _Card(NamedTuple):
    """A keyword and the names of its options in capitals, and the lines of data below it."""

    keyword: str
    options: dict[str, str]
    data: str


def read_abaqus(path: Path) -> Elements:
    """Read an Abaqus file. Messages leave it to the caller to name the file."""
    deck = _Deck()
    for card in _cards(text.decode(text.read_bytes(path))):
        with blame(f"*{card.keyword}"):
            deck.read(card)
    if not deck.points or not deck.elements:
        raise InputError("no *NODE or no *ELEMENT, so it holds no Abaqus mesh; export it again")
    return deck.mesh()


def _cards(content: str) -> Iterator[_Card]:
    content = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", content)
    for card in re.split(r"(?m)^[ \t]*\*", content)[1:]:
        # A line of options that ends in a comma goes on in the next.
        head, _, data = re.sub(r"\A(.*,)[ \t]*\n(?=.*=)", r"\1", card).partition("\n")
        keyword, *words = head.split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(" ".join(keyword.upper().split()), options, data.strip())


@dataclass
class _Deck:
    """What the cards so far have defined, by the file's own numbers."""

    numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    elements: list[tuple[Shape, Ints, Ints]] = field(default_factory=list)
    sets: dict[str, _Sets] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}})
    surfaces: dict[str, list[tuple[Ints, int]]] = field(default_factory=dict)
    of_part: set[tuple[str, str]] = field(default_factory=set)
    seen: set[str] = field(default_factory=set)
    instance: str = ""

    def read(self, card: _Card) -> None:
        keyword, options, data = card
        if keyword in _GENERATORS or (keyword in ("NODE", "ELEMENT") and "INPUT" in options):
            if keyword != "SYSTEM" or data:
                raise InputError("this is not supported; list all nodes and elements in one file")
        elif keyword in ("PART", "INSTANCE"):
            if keyword in self.seen or _numbers(data, np.float64).any():
                raise InputError(f"only one part, placed once and not moved, is read; {_FLATTEN}")
            self.seen.add(keyword)
            self.instance = options.get("NAME", "")
        elif keyword == "END INSTANCE":
            self.of_part = {(kind, key) for kind, sets in self.sets.items() for key in sets}
            self.of_part |= {("SURFACE", name) for name in self.surfaces}
        elif keyword == "NODE" and data:
            self._nodes(card)
        elif keyword == "ELEMENT" and data:
            self._elements(card)
        elif keyword in self.sets:
            self._add(keyword, options, self._listed(card))
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self._surface(card)

    def mesh(self) -> Elements:
        elements = np.sort(np.concatenate([numbers for _, numbers, _ in self.elements]))
        if (repeated := elements[1:][elements[1:] == elements[:-1]]).size:
            raise InputError(f"element {repeated[0]} is defined twice; export the mesh again")
        numbers = np.concatenate(self.numbers)
        order = np.argsort(numbers, kind="stable")
        node_sets = list(self.sets["NSET"].values())
        listed = [nodes for _, _, nodes in self.elements] + [nodes for _, nodes in node_sets]
        found = positions(numbers[order], listed)
        blocks, sets = [], self.sets["ELSET"].values()
        for (shape, element_numbers, _), nodes in zip(self.elements, found, strict=False):
            blocks.append(Block(shape, nodes, []))
            for number, (name, members) in enumerate(sets, 1):
                if len(inside := nodes[np.isin(element_numbers, members)]):
                    blocks.append(Block(shape, inside, [Label(shape.dim, number, name)]))
            for number, (name, parts) in enumerate(self.surfaces.items(), len(sets) + 1):
                for members, side in parts:
                    if len(inside := nodes[np.isin(element_numbers, members)]):
                        blocks.append(_faces(shape, inside, side, number, name))
        names = (name for name, _ in node_sets)
        by_name = dict(zip(names, found[len(self.elements) :], strict=True))
        blocks += list(groups_of_nodes(blocks, by_name))
        return Elements(np.concatenate(self.points)[order], blocks)

    def _nodes(self, card: _Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("only rectangular coordinates are read; export without SYSTEM")
        width = len(_numbers(card.data.partition("\n")[0], np.float64))
        values = _numbers(card.data, np.float64)
        lines = len(re.findall(r"(?m)^.*\d", card.data))
        if width not in (3, 4) or len(values) != width * lines or (values[::width] % 1).any():
            raise InputError(
                "give each node a whole number and the same two or three coordinates, with "
                "decimal points"
            )
        rows = values.reshape(-1, width)
        self.numbers.append(rows[:, 0].astype(np.int64))
        self.points.append(np.pad(rows[:, 1:], ((0, 0), (0, 4 - width))))
        self._add("NSET", card.options, self.numbers[-1])

    def _elements(self, card: _Card) -> None:
        shape, count = _kind(card.options.get("TYPE", "").upper())
        values = _numbers(card.data, np.int64)
        ends = np.cumsum([len(line.split()) for line in card.data.replace(",", " ").splitlines()])
        if not np.isin(np.arange(count + 1, len(values) + count + 1, count + 1), ends).all():
            raise InputError(
                f"an element does not have the {count} nodes of its type; export again"
            )
        rows = values.reshape(-1, count + 1)
        # The middle node of a line stands between its ends.
        nodes = rows[:, [1, -1]] if shape == shapes.INTERVAL else rows[:, 1:]
        self.elements.append((shape, rows[:, 0], in_basix_order(shape, nodes)))
        self._add("ELSET", card.options, rows[:, 0])

    def _surface(self, card: _Card) -> None:
        name = card.options.get("NAME", "")
        if self._hides("SURFACE", name):
            self.surfaces[f"{self.instance}.{name}"] = self.surfaces.pop(name)
        for line in card.data.splitlines():
            members, _, side = (word.strip() for word in line.rstrip(", \t").partition(","))
            # Other surfaces, such as the sides of shells, are no boundaries.
            if re.fullmatch(r"[Ss][1-6]", side):
                part = self._members("ELSET", members), int(side[1])
                self.surfaces.setdefault(name, []).append(part)
            elif members and not side:
                raise InputError(f"{excerpt(members)} has no face; add one, as in 'set, S1'")

    def _listed(self, card: _Card) -> Ints:
        if card.keyword == "NSET" and "ELSET" in card.options:
            members = self._members("ELSET", card.options["ELSET"])
            parts = [nodes[np.isin(ids, members)].ravel() for _, ids, nodes in self.elements]
        elif "GENERATE" in card.options:
            known = self.numbers if card.keyword == "NSET" else [e[1] for e in self.elements]
            lines = filter(str.strip, card.data.splitlines())
            parts = [_in_range(numbers, line) for line in lines for numbers in known]
        elif re.search(r"[^\d\s,]", card.data):
            words = filter(None, map(str.strip, re.split(r"[,\n]", card.data)))
            parts = [self._members(card.keyword, word) for word in words]
        else:
            return _numbers(card.data, np.int64)
        return np.concatenate([np.empty(0, np.int64), *parts])

    def _members(self, kind: str, word: str) -> Ints:
        """The numbers of the nodes or elements that a word names: one number, or a set."""
        key = word.strip('"').upper()
        for spelling in (key, key.removeprefix(f"{self.instance.upper()}.")):
            if spelling in self.sets[kind]:
                return self.sets[kind][spelling][1]
            if spelling.isdecimal():
                return _numbers(spelling, np.int64)
        raise InputError(f"the set {excerpt(word)} is not defined; define it before its use")

    def _hides(self, kind: str, key: str) -> bool:
        """Whether the assembly reuses a name of the part for the first time.

        The caller then renames the part's set or surface to INSTANCE.NAME.
        """
        hides = (kind, key) in self.of_part
        self.of_part.discard((kind, key))
        return hides

    def _add(self, kind: str, options: dict[str, str], members: Ints) -> None:
        if not (name := options.get(kind)):
            return
        sets, key = self.sets[kind], name.upper()
        if self._hides(kind, key):
            qualified = f"{self.instance}.{name}"
            sets[qualified.upper()] = qualified, sets.pop(key)[1]
        name, earlier = sets.get(key, (name, members[:0]))
        sets[key] = name, np.concatenate([earlier, members])


def _numbers(data: str, dtype: type) -> NDArray[Any]:
    return parse_numbers(data.replace(",", " ").encode(), dtype)


def _in_range(numbers: Ints, line: str) -> Ints:
    """The numbers among some that a line "first, last, step" generates."""
    values = _numbers(line, np.int64).tolist()
    if len(values) not in (2, 3) or min(values) < 1:
        raise InputError(f"found {excerpt(line)}; GENERATE needs 'first, last, step'")
    first, last, step = [*values, 1][:3]
    return numbers[(numbers >= first) & (numbers <= last) & ((numbers - first) % step == 0)]


def _kind(name: str) -> tuple[Shape, int]:
    """The shape and the number of nodes of a type of element."""
    plain = _ALIASES.get(name.removesuffix("H"), name)
    for start, by_count in _FAMILIES.items():
        if (found := re.match(rf"{start}(\d{{1,2}})", plain)) and int(found[1]) in by_count:
            return by_count[int(found[1])], int(found[1])
    raise InputError(
        f"the type {excerpt(name)} is not supported; keep only solid, plane, shell and truss "
        "elements, such as DC3D8 or CPS3"
    )


def _faces(shape: Shape, nodes: Ints, side: int, number: int, name: str) -> Block:
    if side > len(_FACES.get(shape, ())):
        raise InputError(
            f"the surface {excerpt(name)} names the face S{side} of a {shape.name}, which is not "
            "supported; give that boundary as a set of nodes"
        )
    face = shape.faces[_FACES[shape][side - 1]]
    return Block(
        shapes.FACE_SHAPES[len(face)], nodes[:, face], [Label(shape.dim - 1, number, name)]
    )
