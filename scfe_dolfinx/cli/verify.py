"""`scfe verify`."""

import argparse

from scfe_dolfinx.api.checking import verify
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.cli import folder, outcome, problems
from scfe_dolfinx.cli.failure import FAILED
from scfe_dolfinx.cli.progress import progress
from scfe_dolfinx.cli.repeats import held_warnings
from scfe_dolfinx.cli.terminal import counted, say, table, warn
from scfe_dolfinx.parameters.norms import WorstCase

_ROUNDING = 1e-8  # A relative error may pass its bound by this much through rounding alone.


def main(args: argparse.Namespace) -> int:
    """Print the true error beside the bound."""
    solution = folder.open_solution(args.folder)
    reference = folder.open_solution(args.reference) if args.reference else None
    source = args.problem or folder.problem_source(folder.folder_of(args.folder))
    with held_warnings() as said_below, progress("reading the problem"):
        problem = problems.find_problem(source)
        said_below.extend(solution.warnings)
    outcome.caution(solution)
    with progress("measuring the true error"):
        check = verify(problem, solution, reference=reference)
    settings = result_of(solution).settings
    worst_case = isinstance(settings.norm, WorstCase)
    against = args.reference or "finer solves"
    over = settings.norm.words
    say(f"Against {against} at {counted(len(check.y), 'parameter vector')}, in the {over}:")
    rows = [["", "true error", "bound", "bound / error"]]
    estimate = None if settings.goal.certified else solution.history[-1].estimate
    for name, error, bound in (
        ("energy norm, relative", check.error, solution.error_bound),
        ("gradient norm, absolute", check.absolute_error, estimate),
    ):
        ratio = f"{bound / error:.3g}" if bound is not None and error else ""
        rows.append([name, f"{error:.3e}", "" if bound is None else f"{bound:.3e}", ratio])
    table(rows, "<>>>")
    # A root mean square from samples may pass a bound that holds.
    bound, conclusive = solution.error_bound, worst_case and not reference
    if conclusive and bound is not None and check.error > bound + _ROUNDING:
        warn("the true error is above the bound; do not rely on this result")
        return FAILED
    return 0
