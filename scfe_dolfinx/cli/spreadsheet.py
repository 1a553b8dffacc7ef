"""CSV as spreadsheets save it and read it."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError

MAX_BYTES = 2**28  # The whole table is held in memory, and a larger file is likely the wrong one.
# The header is sought among this many rows.
_MAX_HEADER_ROW = 100
_DELIMITERS = ";\t,|"
_TOTALS = ("total", "totals", "sum")
_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_DECIMAL_AND_GROUP_MARKS = {"point": (".", ","), "comma": (",", ".")}
# Digits may be grouped in threes by the other mark, by spaces or by apostrophes.
_NUMBERS = {
    name: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])(?:[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+(?!.*[eE])|[0-9]*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for name, (mark, group) in _DECIMAL_AND_GROUP_MARKS.items()
}

type Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a file.

    Attributes:
        columns: The values under each wanted heading that the file has.
        lines: The line of each row.
        ignored: The file's other headings.
    """

    columns: dict[str, Floats]
    lines: list[int]
    ignored: list[str]


def read_table(text: str, names: Sequence[str], decimal: str | None = None) -> Table:
    """The columns with these names, under the first row that has the most of them.

    Args:
        text: The file's content.
        names: The headings to look for.
        decimal: "point" or "comma"; by default whichever the numbers show.
    """
    delimiter, first, header = _header(text, names)
    found: dict[str, int] = {}
    for k, name in enumerate(matching(header, names)):
        if name is not None and found.setdefault(name, k) != k:
            raise InputError(f"line {first}: two columns are named {name!r}; rename one")
    ignored = [cell for k, cell in enumerate(header) if cell and k not in found.values()]
    lines, cells = [], []
    for line, row in _rows(text, delimiter):
        if line <= first or row == header or (row[0].startswith("# ") and not any(row[1:])):
            continue
        if row[0].rstrip(":").casefold() in _TOTALS:
            raise InputError(f"line {line}: {row[0]!r} marks a row of totals; delete or rename it")
        if any(row[len(header) :]):
            raise InputError(
                f"line {line}: it has more cells than the {len(header)} of the header; if its "
                "numbers have decimal commas, separate the cells with semicolons"
            )
        row.extend([""] * (len(header) - len(row)))
        lines.append(line)
        cells += [row[k] for k in found.values()]
    if not lines:
        raise InputError(f"line {first}: no rows follow the header; add the values below it")
    # Where commas could separate cells, 1.234 is no thousand.
    plain = (delimiter == "," or len(header) == 1) and not any("," in cell for cell in cells)
    numbers = _numbers(cells, decimal or ("point" if plain else None), lines, list(found))
    return Table(dict(zip(found, numbers.reshape(len(lines), -1).T, strict=True)), lines, ignored)


def matching(headings: Sequence[str], names: Sequence[str]) -> list[str | None]:
    """The name that each heading means. Case counts only where it tells names apart."""

    def canonical(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).split()).lstrip("'# ")

    def folded(text: str) -> str:
        return canonical(text).casefold().replace(" ", "_")

    exact, loose = {canonical(name): name for name in names}, dict[str, str | None]()
    for name in names:
        key = folded(name)
        loose[key] = None if key in loose else name
    strict = [h if h in names else exact.get(canonical(h)) for h in headings]
    loose = {key: name for key, name in loose.items() if name not in strict}
    return [s or loose.get(folded(h)) for s, h in zip(strict, headings, strict=True)]


def as_text(name: str) -> str:
    """A name that a spreadsheet takes neither for a formula nor for a number."""
    safe = re.match(r"[^\W\d]", name) and name.upper() not in ("TRUE", "FALSE")
    return name if safe else f"'{name}"


def header_line(names: Sequence[str]) -> str:
    """A row of names. Some spreadsheets would split an unquoted one at a semicolon."""
    line, tricky = io.StringIO(), any(re.search(r"[;\t\r]", name) for name in names)
    writer = csv.writer(line, quoting=csv.QUOTE_ALL if tricky else csv.QUOTE_MINIMAL)
    writer.writerow(map(as_text, names))
    return line.getvalue().removesuffix("\r\n")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, each with its line."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; check its quotation marks") from None


def _header(text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
    best, header, damage = (0, 0), None, None
    for delimiter in _DELIMITERS:
        try:
            for line, row in itertools.islice(_rows(text, delimiter), _MAX_HEADER_ROW):
                score = len(set(matching(row, names)) - {None}), len(row)
                if score[0] > best[0] or (score > best and header and line == header[1]):
                    best, header = score, (delimiter, line, row)
        except InputError as error:  # Most likely it is the wrong delimiter.
            damage = error
    if header is None:
        raise InputError(
            f"no row names a parameter{f' ({damage})' if damage else ''}; put a header above the "
            f"values, such as {','.join(names[:8])}"
        )
    return header


def _numbers(cells: list[str], decimal: str | None, lines: list[int], names: list[str]) -> Floats:
    """Read all cells with one decimal mark: the only one that fits, unless both agree."""

    def where(k: int) -> str:
        return f"line {lines[k // len(names)]}, column {names[k % len(names)]}"

    marks = [decimal] if decimal else list(_DECIMAL_AND_GROUP_MARKS)
    readings = np.array([[_number(cell, mark) for cell in cells] for mark in marks])
    failed = np.isnan(readings)
    if (neither := failed.all(axis=0)).any():
        k = int(neither.argmax())
        found = f"found {cells[k][:40]!r}" if cells[k] else "the cell is empty"
        how = f" with a decimal {decimal}" if decimal and re.search("[.,]", cells[k]) else ""
        raise InputError(f"{where(k)}: {found}; give a plain number{how}, without a unit")
    fitting = readings[~failed.any(axis=1)]
    if not len(fitting):
        comma, point = map(int, failed.argmax(axis=1))
        raise InputError(
            f"{where(point)} has a decimal point ({cells[point]}), but {where(comma)} a decimal "
            f"comma ({cells[comma]}); use one throughout"
        )
    if (differing := fitting[0] != fitting[-1]).any():
        k = int(differing.argmax())
        raise InputError(
            f"{where(k)}: {cells[k]} may mean {fitting[0, k]:.15g} or {fitting[1, k]:.15g}; say "
            "which with --decimal point or --decimal comma"
        )
    return fitting[0]


def _number(cell: str, decimal: str) -> float:
    """The number in a cell, with the decimal mark "point" or "comma"; NaN if it holds none."""
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    text = text.removeprefix("'")  # A spreadsheet's sign for a number kept as text.
    if not _NUMBERS[decimal].fullmatch(text):
        return np.nan
    mark, group = _DECIMAL_AND_GROUP_MARKS[decimal]
    return float(text.replace(group, "").replace(" ", "").replace("'", "").replace(mark, "."))
