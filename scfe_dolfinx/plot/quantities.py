"""The spread of a quantity, and the parameters that cause it."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.solution.quantity import (
    Quantity,
    rounded_up,
    share_is_resolved,
    share_range,
    std_is_resolved,
)

_BARS = 15


def sobol(solution: Solution, path: Target = None, *, quantity: str | None = None) -> Figure:
    """Bars of the first and total Sobol indices of a quantity, for the 15 leading parameters.

    Whiskers show what the error bound allows, and a question mark that it allows too much.
    `quantity` is its name, which may be left out if there is only one.
    """
    comm = canvas.comm_of(solution)
    name, chosen = _chosen(solution, quantity)
    first, total = chosen.sobol()
    names = sorted(total, key=lambda parameter: -total[parameter])[:_BARS]
    ax = canvas.new_figure(height=max(2.4, 1.2 + 0.36 * len(names))).subplots()
    left_out = f", {len(names)} of {len(total)} parameters" if len(names) < len(total) else ""
    ax.set_title(f"Sobol indices of {canvas.literal(name)}{left_out}")
    if not any(total.values()):
        seen = "" if std_is_resolved(chosen) else f", {_error_bar(chosen)}"
        canvas.note(ax, f"it does not depend on the parameters{seen}")
        return canvas.finished(ax, path, comm)
    rows = np.arange(len(names))
    for shares, offset, label in (
        (first, -0.2, "first: alone"),
        (total, 0.2, "total: with interactions"),
    ):
        values = np.array([shares[n] for n in names])
        ranges = np.transpose([share_range(chosen, value) for value in values])
        whiskers = np.abs(ranges - values) if chosen.error_bound else None
        style = {"elinewidth": 0.8, "ecolor": "0.2"}
        bars = ax.barh(rows + offset, values, 0.4, label=label, xerr=whiskers, error_kw=style)
    marks = ["" if share_is_resolved(chosen, value) else " ?" for value in values]
    ax.bar_label(
        bars, [f"{v:.1%}{m}" for v, m in zip(values, marks, strict=True)], padding=3, fontsize=8
    )
    remark = "; whiskers from the error bar" * bool(chosen.error_bound) + ", ?: not resolved" * any(
        marks
    )
    ax.set_yticks(rows, [canvas.literal(n) for n in names])
    ax.set(xlabel=f"share of the variance{remark}", xlim=(0, 1.16 * ranges.max()))
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    ax.invert_yaxis()
    ax.figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return canvas.finished(ax, path, comm)


def histogram(
    solution: Solution, path: Target = None, *, quantity: str | None = None, samples: int = 20_000
) -> Figure:
    """The distribution of a quantity, from samples of the surrogate, with its mean and quantiles.

    `quantity` is its name, which may be left out if there is only one.
    """
    comm = canvas.comm_of(solution)
    name, chosen = _chosen(solution, quantity)
    ax = canvas.new_figure(height=4).subplots()
    ax.set_xlabel(canvas.literal(name))
    values = chosen.sample(samples)
    if not chosen.std or np.ptp(values) <= 1e-13 * abs(chosen.mean):
        canvas.note(
            ax, f"it is {chosen.mean:.6g} for all parameter values\n{_error_bar(chosen)}".strip()
        )
        return canvas.finished(ax, path, comm)
    counts, edges = np.histogram(values, bins=50)
    ax.stairs(counts / samples, edges, fill=True)
    low, high = np.quantile(values, [0.05, 0.95])
    mean, *ends = (canvas.value_in(v, edges[0], edges[-1]) for v in (chosen.mean, low, high))
    std = f"{chosen.std:.3g}" + ("" if std_is_resolved(chosen) else " (not resolved)")
    ax.axvline(chosen.mean, color="k", label=f"mean {mean}, standard deviation {std}")
    if error := chosen.error_bound:
        band = chosen.mean - error, chosen.mean + error
        ax.axvspan(*band, color="C1", alpha=0.4, lw=0, label=f"both are {_error_bar(chosen)}")
    ax.axvline(low, color="k", ls=":", label=f"90% lie between {ends[0]} and {ends[1]}")
    ax.axvline(high, color="k", ls=":")
    ax.set_ylabel(f"share of {samples:,} samples")
    ax.locator_params(nbins=6)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return canvas.finished(ax, path, comm)


def _error_bar(quantity: Quantity) -> str:
    if quantity.error_bound is None:
        return ""
    kind = "guaranteed" if quantity.guaranteed else "estimated"
    return f"within \N{PLUS-MINUS SIGN}{rounded_up(quantity.error_bound)} ({kind})"


def _chosen(solution: Solution, name: str | None) -> tuple[str, Quantity]:
    quantities = solution.quantities
    if not quantities:
        raise InputError("quantity: the problem has none; add one to its quantities")
    if name is None and len(quantities) > 1:
        raise InputError(f"quantity: there are several; name one of {', '.join(quantities)}")
    name = next(iter(quantities)) if name is None else name
    if name not in quantities:
        raise InputError(f"quantity: {unknown_name('quantity', name, quantities)}")
    return name, quantities[name]
