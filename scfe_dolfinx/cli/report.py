"""`scfe report`."""

import argparse
from pathlib import Path

from mpi4py import MPI

from scfe_dolfinx.cli import folder, outcome, written
from scfe_dolfinx.cli.progress import progress
from scfe_dolfinx.cli.terminal import say, warn
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parallel import collective_errors
from scfe_dolfinx.reporting.page import is_foreign, write_page


def main(args: argparse.Namespace) -> int:
    """Draw the pictures anew, and write the page."""
    solution, home = folder.open_solution(args.folder), folder.folder_of(args.folder)
    path, comm = Path(args.out or home / written.REPORT).expanduser(), MPI.COMM_WORLD
    with collective_errors(comm):
        if path.is_dir() or is_foreign(path):
            raise InputError(f"{path}: it exists, and is no report; name another file with --out")
        folder.check_writable(path.parent)
    outcome.caution(solution)
    title = args.title or _title(Path(args.folder))
    with progress(f"writing {path.name}"):
        complaint = write_page(solution, path, title=title, at=args.at)
    if complaint:
        warn(f"the report lacks some pictures: {complaint}")
    with collective_errors(comm):
        if comm.rank == 0 and not args.out:
            written.note(home, [path])
    say(f"The report is {path}")
    return 0


def _title(given: Path) -> str:
    try:
        return folder.title_of(folder.problem_source(given))
    except InputError:
        return given.resolve().stem
