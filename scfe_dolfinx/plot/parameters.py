"""Pictures over the parameters: the index set, and the error that remains."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.canvas import Target

_BARS = 12


def index_set(
    solution: Solution,
    path: Target = None,
    *,
    pairs: Sequence[tuple[str | int, str | int]] | None = None,
) -> Figure:
    """Projections of the index set on pairs of parameters.

    Args:
        solution: The solution.
        path: Where to write the picture.
        pairs: Parameters by name, or by their number from 1. By default the parameter with the
            highest level beside up to six others, from the next highest to the lowest.
    """
    comm, names, indices = canvas.comm_of(solution), list(solution.parameters), solution.indices
    if not names:
        ax = canvas.new_figure().subplots()
        canvas.note(ax, "the problem has no parameters")
        return canvas.finished(ax, path, comm)
    if pairs:
        chosen = [(_column(a, names), _column(b, names)) for a, b in pairs]
    else:
        first, *others = np.argsort(-indices.max(axis=0), kind="stable").tolist()
        picks = np.unique(np.geomspace(1, len(others), 6).round()) if len(others) > 6 else None
        others = others if picks is None else [others[int(k) - 1] for k in picks]
        chosen = [(first, other) for other in others or [first]]
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = math.ceil(len(chosen) / columns)
    figure = canvas.new_figure(2.7 * columns + 0.5, 2.7 * rows + 0.3)
    purpose = "\nof the grid for the statistics" if solution.surrogate == "reduced" else ""
    figure.suptitle(f"Levels of the {len(indices):,} indices{purpose}")
    limits = (0.4, indices[:, np.ravel(chosen)].max() + 0.6)
    for k, (a, b) in enumerate(chosen):
        ax = figure.add_subplot(rows, columns, k + 1, aspect="equal", xlim=limits, ylim=limits)
        levels = np.unique(indices[:, [a, b]], axis=0)
        ax.scatter(levels[:, 0], levels[:, 1], s=min(90, 600 / limits[1]), marker="s")
        ax.set(xlabel=canvas.literal(names[a]), ylabel=canvas.literal(names[b]))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    return canvas.finished(figure, path, comm)


def error_over_parameters(solution: Solution, path: Target = None) -> Figure:
    """For which parameter values the error is largest, and which parameters lack points.

    The left shows the estimated error at the run's samples, over the two parameters that explain
    most of it; an `eps` run has no samples, and shows eta_y at the collocation points. The right
    shows the share of zeta that involves each parameter. A reduced surrogate lacks no points, so
    there it shows the same for the surpluses on the margin of the grid for its statistics.
    """
    comm, result = canvas.comm_of(solution), result_of(solution)
    names = [canvas.literal(name) for name in solution.parameters]
    figure = canvas.new_figure(10, 4.4)
    if not names:
        canvas.note(figure.subplots(), "the problem has no parameters")
        return canvas.finished(figure, path, comm)
    left, right = figure.subplots(1, 2, width_ratios=[1.3, 1])
    y, errors, label = result.samples, result.errors, "estimated relative energy error"
    if not len(errors):
        y, errors, label = (
            result_of(solution).surrogate.grid.points,
            solution.eta,
            "residual estimator η",
        )
    order = np.argsort(errors)[: np.count_nonzero(np.isfinite(errors))]  # The worst go on top.
    y, errors = y[order], errors[order]
    box, shown = result.surrogate.box, []
    physical = box.physical(y)
    if not errors.any():
        canvas.note(left, "no error is left, or none was estimated")
    elif len(names) == 1:
        left.plot(physical[:, 0], errors, "o", ms=4)
        left.set(xlabel=names[0], ylabel=label, ylim=(0, 1.1 * errors.max()))
        shown = [0]
    else:
        a, b = np.argsort(-_explained(y, errors), kind="stable")[:2]
        dots = left.scatter(physical[:, a], physical[:, b], c=errors, s=36, cmap="magma_r", vmin=0)
        figure.colorbar(dots, label=label)
        left.set(xlabel=names[a], ylabel=names[b])
        shown = [a, b]
    left.locator_params(nbins=5)
    for n, axis, set_scale in zip(
        shown, (left.xaxis, left.yaxis), (left.set_xscale, left.set_yscale), strict=False
    ):
        if box.logarithmic[n]:
            set_scale("log")
            canvas.label_logarithmic(axis)
    left.set_title("Where the error is largest")
    _zeta_shares(right, solution, names)
    return canvas.finished(figure, path, comm)


def _column(parameter: str | int, names: list[str]) -> int:
    if isinstance(parameter, Integral) and 1 <= int(parameter) <= len(names):
        return int(parameter) - 1
    if parameter not in names:
        raise InputError(f"pairs: {unknown_name('parameter', parameter, names)}")
    return names.index(str(parameter))


def _explained(y: Floats, errors: Floats) -> Floats:
    """For each parameter, the variation of the errors between five parts of its range."""
    parts, centred = np.minimum(2.5 * (y + 1), 4).astype(int), errors / errors.max()
    centred = centred - centred.mean()
    explained = np.zeros(y.shape[1])
    for inside in (parts == k for k in range(5)):
        explained += (centred @ inside) ** 2 / np.maximum(inside.sum(axis=0), 1)
    return explained


def _zeta_shares(ax: Axes, solution: Solution, names: list[str]) -> None:
    reduced = solution.surrogate == "reduced"
    ax.set_title(
        "Where the statistics' grid is coarsest" if reduced else "Which parameters lack points"
    )
    zeta = np.fromiter(solution.margin.values(), float)
    if not zeta.any():
        canvas.note(ax, "its surpluses are zero" if reduced else "ζ is zero")
        return
    levels = np.fromiter(itertools.chain.from_iterable(solution.margin), np.int16)
    shares = zeta @ (levels.reshape(len(zeta), -1) > 1) / zeta.sum()
    order = np.argsort(-shares, kind="stable")[:_BARS]
    ax.barh(range(len(order)), shares[order], tick_label=[names[n] for n in order])
    ax.invert_yaxis()
    ax.set_xlabel(f"share of {'its error' if reduced else 'ζ'} that involves the parameter")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
