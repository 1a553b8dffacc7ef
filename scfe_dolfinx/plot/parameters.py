"""Pictures over the parameters: the index set, and the error that remains."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import numpy.typing as npt
import scipy.special
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

_MAX_BARS = 12  # More labels would overlap.
# In the tails the error grows without limit, so the colours end at this quantile of the samples.
_TOP_COLOUR_QUANTILE = 0.99
# Errors that differ by less than this share are one estimate for all samples.
_EQUAL_ERRORS_SHARE = 1e-6
_AXIS_REACH = 1.06  # An axis reaches this far in reference values, so that no dot is cut.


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
    varied = indices.max(axis=0) > 1
    # Most modes of a random field may never vary, and their projections would show nothing.
    bounded = result_of(solution).surrogate.box.bounded
    skips_constant = not bounded and 1 < int(varied.sum()) < len(names)
    if pairs:
        chosen = [(_column(a, names), _column(b, names)) for a, b in pairs]
    else:
        first, *others = np.argsort(-indices.max(axis=0), kind="stable").tolist()
        others = [n for n in others if varied[n] or not skips_constant]
        picks = np.unique(np.geomspace(1, len(others), 6).round()) if len(others) > 6 else None
        others = others if picks is None else [others[int(k) - 1] for k in picks]
        chosen = [(first, other) for other in others or [first]]
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = math.ceil(len(chosen) / columns)
    figure = canvas.new_figure(2.7 * columns + 0.5, 2.7 * rows + 0.3)
    purpose = "\nof the grid for the statistics" if solution.surrogate == "reduced" else ""
    if skips_constant:
        purpose += f"\n{varied.sum():,} of {len(names):,} parameters vary"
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

    Unbounded parameters show over their likely range, without the samples that lie far outside it.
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
    box = result.surrogate.box
    _scatter_errors(left, box, y, errors, label)
    left.set_title("Where the error is largest" + ("" if box.bounded else ", among likely values"))
    _zeta_shares(right, solution, names)
    return canvas.finished(figure, path, comm)


def _scatter_errors(ax: Axes, box: Box, y: Floats, errors: Floats, label: str) -> None:
    """Dots for the errors at rows of reference values, over one parameter or two."""
    unbounded, top, shown = np.array(list(map(bool, box.unbounded))), None, []
    if unbounded.any() and len(y):
        likely = _likely_together(y[:, unbounded])
        y, errors = y[likely], errors[likely]
        top = float(np.quantile(errors, _TOP_COLOUR_QUANTILE)) or None
    if errors.any():
        clipped = errors.clip(0, top)
        shown = np.argsort(-_explained_variation(y, clipped), kind="stable")[:2].tolist()
        if unbounded.any() and len(box) > 2:
            shown[1] = _runner_up(y, clipped, shown[0])
        inside = np.all((np.abs(y) <= 1)[:, shown] | ~unbounded[shown], axis=1)
        y, errors = y[inside], errors[inside]
    if not errors.any():
        canvas.note(ax, "no error is left, or none was estimated")
        return
    if unbounded.any() and len(errors) > 1 and np.ptp(errors) <= _EQUAL_ERRORS_SHARE * errors.max():
        canvas.note(ax, f"the {label} is {errors.max():.3g}\nand does not tell the values apart")
        return
    values = box.physical(y)[:, shown].T
    if len(shown) == 1:
        ax.plot(*values, errors, "o", ms=4)
        ax.set(ylabel=label, ylim=(0, 1.1 * errors.max()))
    else:
        top = top if top and top < errors.max() else None
        dots = ax.scatter(values[0], values[1], c=errors, s=36, cmap="magma_r", vmin=0, vmax=top)
        ax.figure.colorbar(dots, label=label, extend="max" if top else "neither")
    ax.locator_params(nbins=5)
    marks = box.physical(np.outer([-_AXIS_REACH, 0, _AXIS_REACH], np.ones(len(box))))
    for n, letter, axis in zip(shown, "xy", (ax.xaxis, ax.yaxis), strict=False):
        axis.set_label_text(canvas.literal(box.names[n]))
        logarithmic = canvas.suits_logarithm(*marks[:, n]) if unbounded[n] else box.logarithmic[n]
        if logarithmic:
            ax.set(**{f"{letter}scale": "log"})
        if unbounded[n]:
            ax.set(**{f"{letter}lim": marks[::2, n]})
        if logarithmic:
            canvas.label_logarithmic(axis)


def _likely_together(y: Floats) -> npt.NDArray[np.bool_]:
    """Which rows of normal reference values lie in a ball as likely as [-1, 1] is for one value.

    If most rows lie outside, the ball grows until it holds half.
    """
    squares = np.sum((DEVIATIONS * y) ** 2, axis=1)
    limit = scipy.special.chdtri(y.shape[1], 2 * scipy.special.ndtr(-DEVIATIONS))
    return squares <= max(limit, np.median(squares))


def _column(parameter: str | int, names: list[str]) -> int:
    if isinstance(parameter, Integral) and 1 <= int(parameter) <= len(names):
        return int(parameter) - 1
    if parameter not in names:
        raise InputError(f"pairs: {unknown_name('parameter', parameter, names)}")
    return names.index(str(parameter))


def _explained_variation(y: Floats, errors: Floats) -> Floats:
    """For each parameter, the variation of the errors between five parts of its range."""
    parts, centred = np.clip(2.5 * (y + 1), 0, 4).astype(int), errors / errors.max()
    centred = centred - centred.mean()
    explained = np.zeros(y.shape[1])
    for inside in (parts == k for k in range(5)):
        explained += (centred @ inside) ** 2 / np.maximum(inside.sum(axis=0), 1)
    return explained


def _runner_up(y: Floats, errors: Floats, first: int) -> int:
    """The parameter that explains most of what the first leaves.

    Among many parameters, the quasi-random samples of some follow those of the first, and such a
    one would seem to explain the errors too.
    """
    order = np.argsort(y[:, first])
    parts = np.array_split(errors[order], math.isqrt(len(y)))
    left = np.concatenate([part - part.mean() for part in parts]) + errors.max()
    explained = _explained_variation(y[order], left)
    explained[first] = -1
    return int(explained.argmax())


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
    order = np.argsort(-shares, kind="stable")[:_MAX_BARS]
    ax.barh(range(len(order)), shares[order], tick_label=[names[n] for n in order])
    ax.invert_yaxis()
    ax.set_xlabel(f"share of {'its error' if reduced else 'ζ'} that involves the parameter")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
