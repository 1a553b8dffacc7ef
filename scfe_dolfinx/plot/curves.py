"""Estimators, errors and cost along a run, or along several runs for comparison."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.api.verification import Verification
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.solution.history import Record

type Runs = Solution | Mapping[str, Solution]
type Checks = Iterable[tuple[Solution | Record, Verification]]
type Every = Literal["evaluation", "iteration"]

_DOFS_LABEL = "degrees of freedom, summed over the points"
_REDUCED_DOFS_LABEL = f"{_DOFS_LABEL} or basis functions"
_MARKERS = "osD^vP"
_PAPER_PARTS = {"estimate": "total estimator", "zeta": "parametric, ζ", "eta": "finite element, η"}
_QUANTITY_PARTS = {"quantity_error": "the quantity that is farthest from its tolerance"}
_BOUND_PARTS = {
    "error_bound": "error bound",
    "parametric": "from the sparse grid",
    "spatial": "from the meshes",
}


def convergence(
    runs: Runs,
    path: Target = None,
    *,
    every: Every = "evaluation",
    slope: float | Literal["optimal"] | None = "optimal",
    ax: Axes | None = None,
) -> Figure:
    """The estimators against the dofs: the total and its parts, or the totals of several runs.

    A reduced solution alone shows against the dofs of its mesh, as its basis is built anew on each.
    A run with `qtol` alone shows the error bars of its quantities.

    Args:
        runs: A solution, or solutions by label.
        path: Where to write the picture.
        every: "evaluation" shows each record, "iteration" the last before each enrichment.
        slope: The slope of a reference line, such as -0.5. "optimal" is -degree / dimension.
        ax: Axes to draw into, in place of a new figure.
    """
    labelled, comm = _labelled(runs)
    ax, first = _axes(ax), next(iter(labelled.values()))
    relative = [result_of(run).settings.goal.certified for run in labelled.values()]
    xlabel = _REDUCED_DOFS_LABEL if _any_reduced(labelled) else _DOFS_LABEL
    ylabel = "relative energy error" if all(relative) else "estimator"
    if isinstance(runs, Solution):
        records = _records(first, every)
        sizes = [r.dofs for r in records]
        if reduced := _reduced_records(first):
            records, sizes = reduced, [r.dofs // r.points for r in reduced]
            xlabel = "degrees of freedom of the mesh"
            if len(reduced) < len(first.history):
                ax.set_title(f"From step {reduced[0].step}, where the reduced basis took over")
        goal = result_of(first).settings.goal
        parts, level = _BOUND_PARTS if relative[0] else _PAPER_PARTS, goal.tolerance
        name = f"{'rtol' if goal.certified else 'eps'} = {level:g}"
        if not goal.drives_energy:
            parts, level, name, ylabel = _QUANTITY_PARTS, 1.0, "qtol", "error bar / tolerance"
            slope = None if slope == "optimal" else slope
        for k, (field, label) in enumerate(parts.items()):
            values = [getattr(r, field) for r in records]
            _line(ax, list(zip(sizes, values, strict=True)), label, k)
        if ax.lines and level > ax.dataLim.ymin / 10:  # A distant one would squash the curves.
            ax.axhline(level, color="0.4", lw=1, ls=":", label=name)
    else:
        for k, (label, run) in enumerate(labelled.items()):
            records = _reduced_records_with_bound(run) or _records(run, every)
            _line(ax, [(r.dofs, _total(r, relative[k])) for r in records], label, k)
    if slope == "optimal":
        slope = -result_of(first).settings.degree / result_of(first).surrogate.basis.extent.shape[1]
    _reference_slope(ax, slope)
    _frame(ax, xlabel, ylabel)
    return canvas.finished(ax, path, comm)


def estimator_and_error(
    runs: Checks | Mapping[str, Checks],
    path: Target = None,
    *,
    slope: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The bound and the true error against the dofs.

    The bound is the paper's in an `eps` run, beside `Verification.absolute_error`. Otherwise it is
    `error_bound`, beside `Verification.error`.

    Args:
        runs: Pairs of a solution from `iterate` and what `verify` says of it, or such lists by
            label. To save memory, `solution.history[-1]` may stand for the solution.
        path: Where to write the picture.
        slope: The slope of a reference line.
        ax: Axes to draw into.
    """
    ax = _axes(ax)
    for k, (label, rows) in enumerate(_measured(runs).items()):
        prefix = f"{label}: " if label else ""
        _line(ax, [(dofs, bound) for dofs, bound, _ in rows], f"{prefix}estimator", k)
        errors = [(dofs, error) for dofs, _, error in rows]
        _line(ax, errors, f"{prefix}error", k, ls="--", markerfacecolor="white")
    _reference_slope(ax, slope)
    _frame(ax, _DOFS_LABEL, "estimator and error")
    return canvas.finished(ax, path, None)


def effectivity(
    runs: Checks | Mapping[str, Checks], path: Target = None, *, ax: Axes | None = None
) -> Figure:
    """The bound divided by the true error, for the same arguments as `estimator_and_error`."""
    ax = _axes(ax)
    for k, (label, rows) in enumerate(_measured(runs).items()):
        _line(ax, [(dofs, bound / error) for dofs, bound, error in rows if error], label, k)
    _frame(ax, _DOFS_LABEL, "effectivity: estimator / error", from_zero=True)
    return canvas.finished(ax, path, None)


def zeta(runs: Runs, path: Target = None, *, ax: Axes | None = None) -> Figure:
    """The parametric estimator at each iteration, against the number of points."""
    (labelled, comm), ax = _labelled(runs), _axes(ax)
    for k, (label, run) in enumerate(labelled.items()):
        _line(ax, [(r.points, r.zeta) for r in _records(run, "iteration")], label, k)
    if _any_reduced(labelled):
        ax.set_title("Until the reduced basis took over, which has no ζ")
    _frame(ax, "collocation points", "parametric estimator ζ")
    return canvas.finished(ax, path, comm)


def dofs_per_point(runs: Runs, path: Target = None, *, ax: Axes | None = None) -> Figure:
    """The mean size of a mesh at each iteration, against the number of points.

    A reduced surrogate shows wherever it was bounded, against the size of its basis.
    """
    (labelled, comm), ax = _labelled(runs), _axes(ax)
    for k, (label, run) in enumerate(labelled.items()):
        reduced = _reduced_records(run)
        records = [r for r in _records(run, "iteration") if r not in reduced]
        name = label or ("sparse grid" if reduced else "")
        _line(ax, [(r.points, r.dofs / r.points) for r in records], name, k)
        name = f"{label}: reduced basis" if label else "reduced basis"
        sizes = [(r.points, r.dofs / r.points) for r in _reduced_records_with_bound(run)]
        _line(ax, sizes, name, k, ls="--", markerfacecolor="white")
    if _any_reduced(labelled):
        _frame(ax, "collocation points, or basis functions", "degrees of freedom of a mesh")
    else:
        _frame(ax, "collocation points", "degrees of freedom per point")
    return canvas.finished(ax, path, comm)


def _labelled(runs: Runs) -> tuple[Mapping[str, Solution], Comm]:
    labelled = runs if isinstance(runs, Mapping) else {"": runs}
    if not labelled:
        raise InputError("runs: it is empty; give a Solution, or a dict of them by label")
    return labelled, [canvas.comm_of(run) for run in labelled.values()][-1]


def _records(solution: Solution, every: Every) -> Sequence[Record]:
    if every == "evaluation":
        return solution.history
    if every != "iteration":
        raise InputError(f"every: {unknown_name('value', every, ['evaluation', 'iteration'])}")
    reduced = _reduced_records(solution)  # They follow no enrichment, so each one counts.
    before = solution.history[: len(solution.history) - len(reduced)]
    groups = itertools.groupby(before, lambda record: record.iteration)
    return [*(list(records)[-1] for _, records in groups), *reduced]


def _reduced_records(solution: Solution) -> list[Record]:
    """The last records of a reduced solution, from when it had no sparse grid and so no zeta."""
    if solution.surrogate != "reduced":
        return []
    return [*itertools.takewhile(lambda record: not record.zeta, solution.history[::-1])][::-1]


def _reduced_records_with_bound(solution: Solution) -> list[Record]:
    """The reduced records that have a bound. In the others the basis is too small for the box."""
    return [record for record in _reduced_records(solution) if record.error_bound is not None]


def _any_reduced(runs: Mapping[str, Solution]) -> bool:
    return any(run.surrogate == "reduced" for run in runs.values())


def _total(record: Record, relative: bool) -> float | None:
    if relative and record.spatial is not None and record.parametric is not None:
        return math.hypot(record.spatial, record.parametric)
    return record.estimate


def _measured(runs: Checks | Mapping[str, Checks]) -> dict[str, list[tuple[int, float, float]]]:
    """The dofs, the bound and the error that it bounds, wherever there is a bound."""
    measured: dict[str, list[tuple[int, float, float]]] = {}
    for label, checks in (runs if isinstance(runs, Mapping) else {"": runs}).items():
        if not isinstance(checks, Iterable):
            raise InputError("runs: give pairs of a solution and its verify(problem, solution)")
        rows = measured[label] = []
        for state, check in checks:
            record = state.history[-1] if isinstance(state, Solution) else state
            if record.spatial is None and record.estimate is not None:
                rows.append((record.dofs, record.estimate, check.absolute_error))
            elif bound := state.error_bound or record.error_bound:
                rows.append((record.dofs, bound, check.error))
    return measured


def _axes(ax: Axes | None) -> Axes:
    return canvas.new_figure().subplots() if ax is None else ax


def _line(
    ax: Axes, points: Sequence[tuple[float, float | None]], label: str, k: int, **style: Any
) -> None:
    """Draw the points that have a place on logarithmic axes."""
    if shown := [(x, y) for x, y in points if x > 0 and y is not None and 0 < y < math.inf]:
        style |= {"marker": _MARKERS[k % len(_MARKERS)], "ms": 4 if len(shown) < 60 else 2}
        x, y = zip(*shown, strict=True)
        ax.plot(x, y, color=f"C{k}", lw=1.3, label=canvas.literal(label), **style)


def _reference_slope(ax: Axes, slope: float | None) -> None:
    """A line of some slope, above the last part of the first curve."""
    if not slope or not ax.lines:
        return
    x, y = np.asarray(ax.lines[0].get_xydata()).T
    if x.max() > 2 * x.min():
        ends = np.array([x.min() ** 0.6 * x.max() ** 0.4, x.max()])
        height = 1.5 * np.max((y / (x / ends[1]) ** slope)[x >= ends[0]])
        label = f"slope {slope:.3g}".replace("-", "\N{MINUS SIGN}")
        ax.plot(ends, height * (ends / ends[1]) ** slope, "k--", lw=1, label=label)


def _frame(ax: Axes, xlabel: str, ylabel: str, from_zero: bool = False) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if not ax.lines:
        canvas.note(ax, "zero, or not computed, throughout the run")
        return
    ax.set_xscale("log")
    canvas.label_logarithmic(ax.xaxis)
    if from_zero:
        ax.set_ylim(0, 1.1 * max(np.asarray(line.get_ydata()).max() for line in ax.lines))
    else:
        ax.set_yscale("log")
        canvas.label_logarithmic(ax.yaxis)
    ax.grid(color="0.9")
    # Matplotlib gives a line without a label a name of this form.
    if named := [line for line in ax.lines if not str(line.get_label()).startswith("_child")]:
        ax.legend(named, [str(line.get_label()) for line in named], fontsize=9)
