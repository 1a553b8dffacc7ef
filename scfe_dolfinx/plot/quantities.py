"""The spread of a quantity, and the parameters that cause it."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.solution.quantity import Quantity

_BARS = 15


def sobol(solution: Solution, path: Target = None, *, quantity: str | None = None) -> Figure:
    """Bars of the first and total Sobol indices of a quantity, for the 15 leading parameters.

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
        canvas.note(ax, "it does not depend on the parameters")
        return canvas.finished(ax, path, comm)
    rows = np.arange(len(names))
    ax.barh(rows - 0.2, [first[n] for n in names], 0.4, label="first: alone")
    bars = ax.barh(rows + 0.2, [total[n] for n in names], 0.4, label="total: with interactions")
    ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize=8)
    ax.set_yticks(rows, [canvas.literal(n) for n in names])
    ax.set(xlabel="share of the variance", xlim=(0, 1.14 * total[names[0]]))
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
    noise = result_of(solution).quantities[name].noise
    if chosen.std <= noise or np.ptp(values) <= 1e-13 * abs(chosen.mean):
        canvas.note(ax, f"it is {chosen.mean:.6g} for all parameter values")
        return canvas.finished(ax, path, comm)
    counts, edges = np.histogram(values, bins=50)
    ax.stairs(counts / samples, edges, fill=True)
    low, high = np.quantile(values, [0.05, 0.95])
    mean, *ends = (canvas.value_in(v, edges[0], edges[-1]) for v in (chosen.mean, low, high))
    ax.axvline(chosen.mean, color="k", label=f"mean {mean}, standard deviation {chosen.std:.3g}")
    ax.axvline(low, color="k", ls=":", label=f"90% lie between {ends[0]} and {ends[1]}")
    ax.axvline(high, color="k", ls=":")
    ax.set_ylabel(f"share of {samples:,} samples")
    ax.locator_params(nbins=6)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return canvas.finished(ax, path, comm)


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
