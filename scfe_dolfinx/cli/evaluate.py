"""`scfe eval`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.cli import folder, outcome, spreadsheet
from scfe_dolfinx.cli.spreadsheet import Table
from scfe_dolfinx.cli.terminal import say, warn
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.text import read_text
from scfe_dolfinx.parallel import collective_errors


def main(args: argparse.Namespace) -> int:
    """Write a row for each vector of parameter values."""
    comm, solution = MPI.COMM_WORLD, folder.open_solution(args.folder)
    if not args.at and (args.gradient or not solution.quantities):
        what = "--gradient needs a place" if args.gradient else "the problem has no quantities"
        raise InputError(f"{what}; name one place or more with --at X,Y")
    y: Floats = np.empty(0)
    table = None
    with collective_errors(comm):
        if comm.rank == 0:
            y, table = _parameters(args, solution)
    y = comm.bcast(y)
    columns = [*zip(solution.parameters, y.T, strict=True)]
    columns += [(name, quantity(y)) for name, quantity in solution.quantities.items()]
    columns += _at_places(solution, y, args.at, args.gradient) if args.at else []
    columns += _error_bars(solution, y, bool(args.at)) if args.error_bars else []
    if table and table.ignored:
        warn(f"{args.csv}: ignored the columns {', '.join(map(repr, table.ignored))}")
    outcome.caution(solution)
    with collective_errors(comm):
        if comm.rank == 0:
            header = spreadsheet.header_line([name for name, _ in columns])
            _write(header, np.column_stack([values for _, values in columns]), args)
    return 0


def _parameters(args: argparse.Namespace, solution: Solution) -> tuple[Floats, Table | None]:
    ranges, table = solution.parameters, None
    given: dict[str, float | Floats] = {}
    for word in args.values:
        name, value = _assignment(word, list(ranges))
        if name in given:
            raise InputError(f"{word}: {name} has a value already; give one")
        given[name] = value
    if args.csv:
        text = read_text(args.csv, spreadsheet.MAX_BYTES)
        try:
            table = spreadsheet.read_table(text, list(ranges), args.decimal)
        except InputError as error:
            raise InputError(f"{args.csv}: {error}") from None
        if twice := [name for name in table.columns if name in given]:
            raise InputError(f"{twice[0]}: it is a column of {args.csv} too; give it once")
        given |= table.columns
    if (missing := [name for name in ranges if name not in given]) and not args.centre:
        some = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
        others = f" (the other columns are {table.ignored})" if table and table.ignored else ""
        raise InputError(
            f"no value for {some}{others}; give {missing[0]}=VALUE, a column of that name with "
            "--csv, or --centre for the middle of the range"
        )
    y = np.empty((len(table.lines) if table else 1, len(ranges)))
    for n, (name, (low, high)) in enumerate(ranges.items()):
        y[:, n] = given.get(name, (low + high) / 2)
    try:
        result_of(solution).surrogate.box.reference(y)
    except InputError as error:
        where = f"{args.csv}: line {_first_outside(solution, y, table)}: " if table else ""
        raise InputError(where + str(error).removeprefix("y: ")) from None
    return y, table


def _assignment(word: str, names: list[str]) -> tuple[str, float]:
    key, equals, value = word.rpartition("=")
    if not equals:
        raise InputError(f"{word}: write NAME=VALUE, or --csv FILE for a table")
    (name,) = spreadsheet.matching([key], names)
    if name is None:
        raise InputError(unknown_name("parameter", key, names))
    try:
        return name, float(value)
    except ValueError:
        raise InputError(f"{word}: give a number with a decimal point, such as 0.5") from None


def _first_outside(solution: Solution, y: Floats, table: Table) -> int:
    """The line of the first row that the parameter box refuses, by bisection."""
    good, bad = 0, len(y)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            result_of(solution).surrogate.box.reference(y[good:middle])
            good = middle
        except InputError:
            bad = middle
    return table.lines[good]


def _error_bars(solution: Solution, y: Floats, places: bool) -> Iterator[tuple[str, Any]]:
    if not solution.quantities:
        raise InputError("--error-bars: the problem has no quantities; state what you need as one")
    for name, quantity in solution.quantities.items():
        try:
            low, high = quantity.interval(y)
        except InputError as error:
            message = str(error).removeprefix("interval").replace("as start", "with --start")
            raise InputError(f"--error-bars{outcome.in_flags(message)}") from None
        yield f"{name} low", low
        yield f"{name} high", high
    if places:
        warn('the columns of --at have no error bars; for one, state a quantity { value = "u" }')


def _at_places(
    solution: Solution, y: Floats, places: list[list[float]], gradient: bool
) -> Iterator[tuple[str, Floats]]:
    dim = result_of(solution).surrogate.basis.extent.shape[1]
    if any(len(place) != dim for place in places):
        raise InputError(f"--at: give {dim} coordinates, as in --at {','.join(['0.5'] * dim)}")
    try:
        values = solution.evaluate(y, places)
    except InputError as error:
        raise InputError(f"--at{str(error).removeprefix('x')}") from None
    gradients = solution.gradient(y, places) if gradient else np.empty((*values.shape, 0))
    for m, place in enumerate(places):
        label = " ".join(f"{coordinate:.15g}" for coordinate in place)
        yield f"u({label})", values[:, m]
        for axis, column in zip("xyz", gradients[:, m].T, strict=False):
            yield f"du/d{axis}({label})", column


def _write(header: str, numbers: Floats, args: argparse.Namespace) -> None:
    blocks = (
        "\n".join(",".join(map(repr, row)) for row in numbers[part].tolist())
        for part in chunks(*numbers.shape)
    )
    if not args.out:
        say(header)
        for block in blocks:
            say(block)
        return
    # Without the byte-order mark Excel reads accents in a legacy code page.
    encoding = "utf-8" if header.isascii() else "utf-8-sig"
    try:
        file = Path(args.out).open("w" if args.overwrite else "x", encoding=encoding)  # noqa: SIM115
    except OSError as error:
        mend = "add --overwrite" if isinstance(error, FileExistsError) else "check the path"
        raise InputError(f"--out {args.out}: {error.strerror}; {mend}") from None
    with file:
        print(header, file=file)
        file.writelines(f"{block}\n" for block in blocks)
