"""What a quantity's error bar resolves, and its figures as the terminal and the pages show them."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from scfe_dolfinx.parameters.families import families, summed
from scfe_dolfinx.parameters.norms import Norm

if TYPE_CHECKING:
    from scfe_dolfinx.solution.quantity import Quantity

_NEAR_NOISE = 10  # An error bound within this multiple of the noise is itself rounding.
_WIDEST_SHARES = 0.2  # A Sobol index with a wider range does not rank its parameter.
_MOST_DIGITS = 10  # Further digits are below the tolerance of the linear solver.
LEADING = 3  # So many Sobol indices fit into a row of a table.
_VISIBLE = 0.005  # A smaller share would show as 0%.

HEADINGS = "mean", "std", "error bar", "largest total Sobol indices"
ON_MODEL_ERRORS = "A model error comes on top of the error bar; the warnings give its cause."


class Share(NamedTuple):
    """A share of a quantity's variance, with what causes it."""

    cause: str
    value: float
    resolved: bool

    @property
    def percent(self) -> str:
        """The share as text such as "40%", with a question mark unless it is resolved."""
        return f"{self.value:.0%}{'' if self.resolved else '?'}"


class Summary(NamedTuple):
    """A quantity's row under the `HEADINGS`. A question mark follows what is not resolved."""

    mean: str
    std: str
    error_bar: str
    causes: str

    @classmethod
    def of(cls, quantity: "Quantity", plus_minus: str = "\N{PLUS-MINUS SIGN}") -> "Summary":
        """The row of a quantity."""
        error = quantity.error_bound
        return cls(
            shown(quantity.mean, error, 6),
            shown(quantity.std, error, 4) + ("" if std_is_resolved(quantity) else "?"),
            ", ".join(filter(None, (error_bar(quantity, plus_minus), model_caution(quantity)))),
            listed(largest_shares(quantity, LEADING)),
        )

    @property
    def doubtful(self) -> bool:
        """Whether the row has a question mark."""
        return self.std.endswith("?") or "%?" in self.causes


def error_bar(quantity: "Quantity", plus_minus: str = "\N{PLUS-MINUS SIGN}") -> str:
    """The error bar with its kind, or "none"."""
    if (error := quantity.error_bound) is None:
        return "none"
    return f"{plus_minus}{rounded_up(error)} {'guaranteed' if quantity.guaranteed else 'estimated'}"


def model_caution(quantity: "Quantity") -> str:
    """Words such as "model error about 1.3" where that passes the error bar, and else ""."""
    if not quantity._data.model_error_matters:
        return ""
    size = quantity.model_error or 0.0
    return f"model error about {size:.2g}" if math.isfinite(size) else "model error unknown"


def largest_shares(quantity: "Quantity", count: int) -> list[Share]:
    """The leading total Sobol indices."""
    return _visible(quantity, sorted(quantity.sobol().total.items(), key=lambda s: -s[1])[:count])


def variance_parts(quantity: "Quantity", count: int) -> list[Share]:
    """The whole variance by first-order indices, with each family of parameters as one."""
    if not quantity.std:
        return []
    first = quantity.sobol().first
    by_stem = families(quantity._box)
    groups = {f"{stem} ({len(names)} summed)": names for stem, names in by_stem.items()}
    grouped = set().union(*groups.values())
    groups |= {name: [name] for name in first if name not in grouped}
    ranked = sorted(groups, key=lambda label: -summed(first, groups[label]))
    parts = [(label, summed(first, groups[label])) for label in ranked[:count]]
    rest = [name for label in ranked[count:] for name in groups[label]]
    parts.append((rest[0] if len(rest) == 1 else f"{len(rest)} others", summed(first, rest)))
    parts.append(("interactions", 1 - summed(first, first)))
    return _visible(quantity, parts)


def listed(shares: Iterable[Share]) -> str:
    """The shares as text such as "k 60%, q 40%"."""
    return ", ".join(f"{share.cause} {share.percent}" for share in shares) or "none"


def _visible(quantity: "Quantity", shares: Iterable[tuple[str, float]]) -> list[Share]:
    return [Share(k, s, share_is_resolved(quantity, s)) for k, s in shares if s >= _VISIBLE]


def std_is_resolved(quantity: "Quantity") -> bool:
    """Whether the error bound tells if the quantity varies: it is below the spread, or rounding."""
    error = quantity.error_bound or 0.0
    constant = error <= _NEAR_NOISE * quantity._data.noise or not len(quantity._box)
    return bool(quantity.std > error or (constant and not quantity.std))


def share_is_resolved(quantity: "Quantity", share: float) -> bool:
    """Whether the error bound tells a Sobol index from zero, and leaves it a narrow range."""
    low, high = share_range(quantity, share)
    return not high or (low > 0 and high - low <= _WIDEST_SHARES)


def share_range(quantity: "Quantity", share: float) -> tuple[float, float]:
    """The least and the most that a Sobol index can be, given the error bound.

    The index splits the centred quantity into two orthogonal parts, and the bound holds for the
    norm of their errors. So the angle between the quantity and a part is off by asin(error / std)
    at most.
    """
    bar, std = quantity._data.error_bar, quantity.std
    error = bar.size + bar.sobol * std if bar else 0.0
    if error >= std:
        return (0.0, 0.0) if std_is_resolved(quantity) else (0.0, 1.0)
    angle, slack = math.asin(math.sqrt(min(share, 1))), math.asin(error / std)
    return math.sin(max(angle - slack, 0)) ** 2, math.sin(min(angle + slack, math.pi / 2)) ** 2


def rounded_up(error: float) -> str:
    """An error bar with two digits, which is never less than the number."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit) * unit:.2g}"


def shown(value: float, error: float | None, digits: int) -> str:
    """A value with some digits, or with more if its rounding would add much to its error."""
    if 1 < (ratio := abs(value) / (error or math.inf)) < math.inf:
        digits = min(max(digits, math.ceil(math.log10(ratio)) + 2), _MOST_DIGITS)
    return f"{value:.{digits}g}"


def html_table(rows: Iterable[Sequence[str]], headings: Sequence[str] = ()) -> str:
    """A table for a notebook, in which the first cell of each row names it."""

    def row(cells: Sequence[str], named: int) -> str:
        tags = ["th"] * named + ["td"] * len(cells)
        return "".join(f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, cells, strict=False))

    head = f"<thead><tr>{row(headings, len(headings))}</tr></thead>" if headings else ""
    body = "".join(f"<tr>{row(cells, 1)}</tr>" for cells in rows)
    # The classes keep MathJax from reading dollar signs in names.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'


def over_parameters(norm: Norm) -> str:
    """A sentence on how the error bars of a run in this norm cover the parameters."""
    if norm.pointwise:
        return "It was scanned over the parameters' ranges for its largest value."
    return "It was sampled from the parameters' distributions, with a margin for the sampling."
