"""What the terminal says at the end of a run."""

import math
import re
from collections.abc import Mapping

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.cli.terminal import counted, say, table, warn
from scfe_dolfinx.solution.figures import (
    HEADINGS,
    LEADING,
    ON_MODEL_ERRORS,
    Summary,
    listed,
    model_caution,
    over_parameters,
    variance_parts,
)

_NARROWER = "narrow the range over which the coefficient comes near zero"
_REASONS = {
    "max_memory": "the memory budget is used up; ask for less accuracy, or go on with --resume "
    "and a higher --max-memory",
    "max_level": "a parameter needs more nodes than their family has; ask for less accuracy, "
    f"{_NARROWER}, or use --surrogate reduced on a shared mesh",
    "max_basis": "the reduced basis or the interpolation of the data reached its largest size, "
    "since the data vary in too many ways; ask for less accuracy, or change what the warnings name",
    "fixed mesh": "the initial mesh is too coarse for this tolerance; let it be refined with "
    "--meshes single, or raise --degree",
    "interrupted": "the run was interrupted; go on with --resume",
    "running": "this is the checkpoint of a run that has not ended; if it was killed, go on with "
    "scfe run --resume",
}


def why_unfinished(solution: Solution) -> str:
    """The reason that the tolerance was not reached, with what to do about it."""
    reason = solution.stop_reason
    if reason.startswith("max_") and reason not in _REASONS:
        flag = "--" + reason.replace("_", "-")
        return f"{flag} was reached; go on with --resume and a higher one, or none"
    if reason == "max_level" and not result_of(solution).surrogate.box.bounded:
        return _REASONS[reason].replace(_NARROWER, "give its distribution less spread")
    return _REASONS.get(reason, reason)


def in_flags(sentence: str) -> str:
    """Write the options that a sentence of the library recommends as flags."""
    return re.sub(r'\b(surrogate|meshes|norm|nodes)="([\w-]+)"', r"--\1 \2", sentence)


def caution(solution: Solution) -> None:
    """Print on standard error what the user of a saved result must know."""
    if not solution.converged:
        warn(f"the tolerance was not reached: {why_unfinished(solution)}")
    for sentence in solution.warnings:
        warn(in_flags(sentence))


def describe(solution: Solution) -> None:
    """Print the accuracy, the cost and a table of the quantities."""
    last, settings = solution.history[-1], result_of(solution).settings
    goal = _tolerance(settings.goal.options, "rtol" if settings.goal.certified else "eps")
    say()
    say(
        "Tolerance reached."
        if solution.converged
        else f"Stopped early: {why_unfinished(solution)}."
    )
    if not settings.goal.certified:
        if last.estimate is not None:
            say(f"The paper's error estimate is {last.estimate:.3g}{goal}.")
    elif solution.error_bound is not None and math.isfinite(solution.error_bound):
        goal = goal or " (no --rtol was set)"
        bound = f"{solution.error_bound:.3g} in the {settings.norm.words}{goal}"
        say(f"The bound on the relative energy error is {bound}.")
    else:
        say("There is no bound on the error yet.")
    _cost(solution)
    if solution.quantities:
        say()
        _quantities(solution)
    say()
    for sentence in solution.warnings:
        say(f"Warning: {in_flags(sentence)}")
    if solution.warnings:
        say()


def _tolerance(options: Mapping[str, object], name: str) -> str:
    """A tolerance in brackets, such as " (rtol 0.01)", or "" if it is not set."""
    if isinstance(value := options[name], Mapping):
        return f" ({name} {', '.join(f'{key}={limit:g}' for key, limit in value.items())})"
    return "" if value is None else f" ({name} {value:g})"


def _quantities(solution: Solution) -> None:
    """Print the table of the quantities, and what its error bars and its marks mean."""
    summaries = {name: Summary.of(q, "+-") for name, q in solution.quantities.items()}
    cautioned = any(map(model_caution, solution.quantities.values()))
    rows = [[name, *summary] for name, summary in summaries.items()]
    table([["quantity", *HEADINGS], *rows], "<>><<" if cautioned else "<>>><")
    doubtful = any(summary.doubtful for summary in summaries.values())
    settings = result_of(solution).settings
    if any(quantity.error_bound is not None for quantity in solution.quantities.values()):
        values = "every value" if settings.norm.pointwise else "the values in the root mean square"
        goal = _tolerance(settings.goal.options, "qtol")
        say(f"An error bar holds for the mean, the std and {values}{goal}.")
        say(over_parameters(settings.norm))
    if cautioned:
        say(ON_MODEL_ERRORS)
    box = result_of(solution).surrogate.box
    if not box.bounded and len(box) > LEADING:
        rows = [
            [name, listed(variance_parts(quantity, LEADING))]
            for name, quantity in solution.quantities.items()
        ]
        doubtful = doubtful or any("%?" in shares for _, shares in rows)
        say()
        table([["quantity", "shares of the variance (first-order Sobol indices)"], *rows], "<<")
    if doubtful:
        say("A figure with ? is not resolved by its error bar; a smaller --qtol may resolve it.")


def _cost(solution: Solution) -> None:
    """Print the kind of surrogate, what it stores and what it took. Collective."""
    result, dofs = result_of(solution), counted(solution.dofs, "dof")
    basis, points = result.surrogate.basis, counted(len(solution.points), "point")
    if solution.surrogate == "reduced":
        say(f"The surrogate is reduced: a Galerkin solution in a small basis, {dofs} in all.")
    else:
        say(f"The surrogate is polynomial: {points}, {dofs} summed over them.")
    if basis.shared:
        size = counted(basis.comm.allreduce(len(basis.functions[0].values)), "dof")
        say(f"It stores {counted(basis.width, 'function')} on one mesh with {size}.")
    else:
        meshes = "1 mesh" if basis.width == 1 else f"{basis.width:,} meshes"
        say(f"It stores {meshes}, with one function on each.")
    solves = "" if result.solves is None else f"{counted(result.solves, 'full solve')} and "
    say(f"The run took {solves}{solution.history[-1].seconds:.1f} s.")
