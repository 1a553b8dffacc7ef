"""`scfe plot`, and the pictures and fields that `scfe run` leaves."""

import argparse
import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from scfe_dolfinx import plot
from scfe_dolfinx.api.solution import Solution, export, result_of
from scfe_dolfinx.cli import folder, outcome, written
from scfe_dolfinx.cli.failure import FAILED, memory_advice
from scfe_dolfinx.cli.progress import progress
from scfe_dolfinx.cli.terminal import say, warn
from scfe_dolfinx.errors import is_lack_of_memory
from scfe_dolfinx.parallel import collective_errors, is_on_all_ranks
from scfe_dolfinx.plot.fields import MESHES_PER_PAGE
from scfe_dolfinx.progress import phase
from scfe_dolfinx.reporting.page import is_foreign, write_page

type Job = partial[Any]

_NEED_OPENGL = (plot.gallery, plot.mean, plot.std, plot.error_in_space)
_FIELD_FILES = ("mean.vtu", "std.vtu", "density.vtu")


def main(args: argparse.Namespace) -> int:
    """Draw everything, one page of the gallery, or a window."""
    solution, out = folder.open_solution(args.folder), folder.folder_of(args.folder)
    outcome.caution(solution)
    if args.show:
        return 0 if make([partial(plot.show, solution)], bool, None) else FAILED
    with collective_errors(MPI.COMM_WORLD):
        folder.check_writable(out)
    if args.page is not None:
        jobs = [_meshes(solution, out, args.at, args.page)]
    else:
        jobs = (
            _extra_pictures(solution, out) + of_run(solution, out, args.at) + fields(solution, out)
        )
    if not make(jobs, bool, Path(args.folder)):
        return FAILED
    points, shared = len(solution.points), result_of(solution).surrogate.basis.shared
    if args.page is None and not shared and points > MESHES_PER_PAGE:
        say(f"The gallery shows {MESHES_PER_PAGE} of {points:,} meshes; --page 2 draws the next.")
    say(f"The pictures are in {out}")
    return 0


def fields(solution: Solution, out: Path) -> list[Job]:
    """The job that writes the files for ParaView."""
    return [partial(export, solution, out)]


def of_run(solution: Solution, out: Path, at: list[float] | None = None) -> list[Job]:
    """The jobs for the pictures of every run. The slow ones, which need a common mesh, are last."""
    jobs: list[Job] = [partial(plot.convergence, solution, out / "convergence.png")]
    jobs.append(_meshes(solution, out, at, 1))
    if solution.parameters:
        path = out / "error-over-parameters.png"
        jobs.append(partial(plot.error_over_parameters, solution, path))
        for name, stem in written.stems(solution.quantities).items():
            for draw in (plot.sobol, plot.histogram):
                path = out / f"{draw.__name__}-{stem}.png"
                jobs.append(partial(draw, solution, path, quantity=name))
        jobs.append(partial(plot.std, solution, out / "std.png", at=at))
    jobs.append(partial(plot.mean, solution, out / "mean.png", at=at))
    jobs.append(partial(plot.error_in_space, solution, out / "error-in-space.png", at=at))
    return jobs


def report(solution: Solution, out: Path, source: str) -> list[Job]:
    """The job that writes a run's report, unless a file of the user's has its name.

    `source` is the name or path of the problem.
    """
    path = out / written.REPORT
    if MPI.COMM_WORLD.bcast(is_foreign(path)):
        warn(f"{path} is a file of yours, so it stays; scfe report --out writes ours elsewhere")
        return []
    return [partial(write_page, solution, path, title=folder.title_of(source))]


def make(jobs: list[Job], interrupted: Callable[[], bool], again: Path | None) -> bool:
    """Run the jobs that can run, warn once of each failure, and say if all succeeded. Collective.

    A report reuses the pictures that were drawn before it. `again` is the folder to name in the
    advice to run `scfe plot`.
    """
    later = f"; then run scfe plot {again}" if again else ""
    complaints: set[str] = set()
    memory_advice.set(lambda: f"the solution is saved; give it more memory{later}")
    drawn: dict[tuple[Any, str | None], Path] = {}
    can_render = True

    def attempt(job: Job) -> None:
        nonlocal can_render
        try:
            if can_render or job.func not in _NEED_OPENGL:
                earlier = {"drawn": drawn, "can_render": can_render}
                job(**earlier if job.func is write_page else {})
                if len(job.args) > 1:
                    drawn[job.func, job.keywords.get("quantity")] = job.args[1]
                _note_files(job)
        except Exception as error:
            if not isinstance(error, plot.RenderError | OSError) and not is_lack_of_memory(error):
                raise
            if MPI.COMM_WORLD.size > 1 and not is_on_all_ranks(error):
                raise
            if isinstance(error, plot.RenderError):
                can_render = False
            message, complaint = str(error), getattr(error, "strerror", None) or str(error)
            if is_lack_of_memory(error):
                message = complaint = "out of memory for some pictures or fields; give it more"
            if complaint not in complaints:
                warn(f"{message}{later}")
            complaints.add(complaint)

    # A window needs no word of progress.
    with progress("drawing") if again else contextlib.nullcontext():
        for job in jobs:
            if interrupted():
                warn(f"pictures and fields were left out; scfe plot {again} makes them")
                return False
            with phase(_described(job)):
                attempt(job)
    return not complaints


def _described(job: Job) -> str:
    if job.func is export:
        return "writing the fields for ParaView"
    verb = "writing" if job.func is write_page else "drawing"
    return f"{verb} {job.args[1].name}" if len(job.args) > 1 else "showing the meshes"


def _meshes(solution: Solution, out: Path, at: list[float] | None, page: int) -> Job:
    name = "density" if result_of(solution).surrogate.basis.shared else "gallery"
    path = out / (f"{name}.png" if page == 1 else f"{name}-{page}.png")
    return partial(plot.gallery, solution, path, page=page, at=at)


def _extra_pictures(solution: Solution, out: Path) -> list[Job]:
    return [
        partial(plot.convergence, solution, out / "convergence-iterations.png", every="iteration"),
        partial(plot.index_set, solution, out / "index-set.png"),
        partial(plot.zeta, solution, out / "zeta.png"),
        partial(plot.dofs_per_point, solution, out / "dofs-per-point.png"),
    ]


def _note_files(job: Job) -> None:
    """List what a job wrote. Its arguments are the solution and, if it writes, a path."""
    with collective_errors(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0 and len(job.args) > 1:
            path = job.args[1]
            if job.func is export:
                written.note(path, [path / name for name in _FIELD_FILES])
            else:
                written.note(path.parent, [path])
