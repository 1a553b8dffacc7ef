"""What the far tails of unbounded parameters add to a function's moments, if that is finite.

Samples end at an edge, about 8 deviations out. Just inside it, the logarithm of the function is
fitted by a + b z + c t, where z is the standard normal variable and exp(-t) the probability beyond
it. That is exact for a power of a lognormal parameter (c = 0), and for one of a parameter whose
tail is a power law (b = 0). The mean is finite if c < 1, and the variance if c < 1 / 2.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.mean import MARGIN, Mean
from scfe_dolfinx.parameters.sampling import Function, typical_samples
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.parameters.unbounded import REACH, FromNormal
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

_MAX_CONTRAST = 1e8  # An edge is no further from the median, as solves then lose their digits.
# The function is probed at these shares of the edge. The first three and the last three give a fit.
_PROBES = np.array([0.85, 0.9, 0.95, 1.0])
_GROWN = 10  # A function within so many usual deviations at the edge has not begun to grow.
_NEGLIGIBLE = 1e-8  # A smaller share of the usual variance at the edge may be a solver's noise.
_NEARLY_ONE = 0.99  # The fit cannot tell a growth this near to the critical one from it.
# A variance may be infinite too if so much of it lies beyond the edge, as for ln(k) / k.
_MOSTLY_BEYOND = 0.9
_POWER_LIKE = 0.25  # That holds only past this c, and so never for a power of a lognormal.
# Samples of a normal or lognormal parameter pass the edge, and do see this share of a variance.
_SAMPLED_BEYOND = 0.1
_FIT_MARGIN = 10  # The two fits lie close together, while the tail goes on far beyond both.
_MAX_PAIRED = 5  # The heaviest tails are also probed in pairs, as conductors in parallel need.
_STEPS = np.geomspace(1e-4, 200, 2000)  # The distances past the edge, in z, of a trapezoidal rule.

type _Ray = dict[int, float]
"""For one or two directions, the z at the edge of a tail."""


class Beyond(NamedTuple):
    """What lies beyond the edges, for each of Q functions.

    Attributes:
        limits: The edges that matter, as the least and the largest y, (2, N).
        centres: The functions' usual values.
        first: What the tails add to the mean of the function at y clipped to the `limits`.
        second: What they add to its mean square about the centre.
        first_error: The error of `first`.
        second_error: The error of `second`.
        causes: The name of the parameter that adds most, or "" if none does.
    """

    limits: Floats
    centres: Floats
    first: Floats
    second: Floats
    first_error: Floats
    second_error: Floats
    causes: list[str]

    def clipped(self, function: Function) -> Function:
        """The function, held constant beyond the edges."""
        return lambda y: function(np.clip(y, *self.limits))

    def shares(self, variances: Floats) -> Floats:
        """The share of each whole variance that lies beyond the edges."""
        return np.clip(self.second / np.maximum(variances, 1e-300), 0, 1)

    def added(self, means: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """The means and variances with the tails, and the error that those add to mean and std."""
        offsets = means - self.centres
        whole = np.maximum(variances + self.second - self.first * (2 * offsets + self.first), 0)
        # Where two tails meet, neither counts what the other adds.
        several = np.isfinite(self.limits).sum() > 1
        slack = self.second_error + several * self.second**2 / np.maximum(variances, 1e-300)
        errors = np.sqrt(whole + slack) - np.sqrt(whole) + self.first_error
        return means + self.first, whole, errors


def beyond_the_edges(
    function: Function,
    box: Box,
    subjects: Sequence[str],
    noises: Floats,
    count: int,
    variances: Floats | None = None,
) -> Beyond:
    """Extrapolate Q functions into the tails, and refuse one whose variance may be infinite.

    Args:
        function: Maps rows of y to values, (n, Q).
        box: The parameters.
        subjects: What a message calls each function.
        noises: The variations of each that mean nothing.
        count: The samples of the other parameters at each probe, a power of two.
        variances: Rough variances from weighted samples. Without them, normal and lognormal
            parameters are not probed.
    """
    limits, zeros = np.outer([-np.inf, np.inf], np.ones(len(box))), np.zeros(len(subjects))
    if not (rays := _rays(box, variances is not None)):
        return Beyond(limits, zeros, zeros, zeros, zeros, zeros, [""] * len(subjects))
    usual = typical_samples(box.measures, count)
    centres = np.median(values := function(usual), axis=0)
    spreads = np.maximum(np.median(np.abs(values - centres), axis=0), noises)
    with np.errstate(all="ignore"):
        at_edges = np.abs(function(np.vstack([_moved(usual[:1], ray) for ray in rays])) - centres)
    least = np.sqrt(_NEGLIGIBLE * np.exp([_depth(ray) for ray in rays]))
    grown = at_edges > np.outer(np.maximum(least, _GROWN), spreads)
    for ray in itertools.compress(rays, grown.any(axis=1)):
        if len(ray) == 1:
            ((n, edge),) = ray.items()
            limits[int(edge > 0), n] = edge / DEVIATIONS
    y, weights = Tails.of(box.measures).samples(count)
    y = np.clip(y, *limits)
    totals, largest = np.zeros((4, len(subjects))), zeros.copy()
    causes, rough = [""] * len(subjects), zeros + np.inf if variances is None else variances
    for ray, own in zip(rays, grown, strict=True):
        if not own.any():
            continue
        with np.errstate(all="ignore"):
            probed = np.array([function(_moved(y, ray, share)) - centres for share in _PROBES])
        parts = np.zeros_like(totals)
        for q in np.flatnonzero(own & np.isfinite(probed).all(axis=(0, 1))).tolist():
            parts[:, q] = _part(box, ray, probed[:, :, q], weights, rough[q], subjects[q])
        if len(ray) > 1:
            continue
        ((n, edge),) = ray.items()
        mapping = box.unbounded[n]
        if mapping and mapping.is_exact and np.all(parts[1] <= _SAMPLED_BEYOND * rough):
            limits[int(edge > 0), n] *= np.inf
            continue
        totals += parts
        for q in np.flatnonzero(parts[1] > largest).tolist():
            largest[q], causes[q] = parts[1, q], box.names[n]
    return Beyond(limits, centres, totals[0], totals[1], totals[2], totals[3], causes)


def _rays(box: Box, with_exact: bool) -> list[_Ray]:
    """Both tails of each unbounded parameter, and the pairs of those that end soonest."""
    singles = [
        (n, sign * _edge(mapping, sign))
        for n, mapping in enumerate(box.unbounded)
        if mapping and (with_exact or not mapping.is_exact)
        for sign in (-1, 1)
    ]
    heavy = sorted((tail for tail in singles if abs(tail[1]) < REACH), key=lambda t: abs(t[1]))
    pairs = itertools.combinations(heavy[:_MAX_PAIRED], 2)
    return [dict([tail]) for tail in singles] + [dict(p) for p in pairs if p[0][0] != p[1][0]]


def _edge(mapping: FromNormal, sign: int) -> float:
    """How many deviations out a tail can be probed."""
    if mapping.is_exact or not mapping.side:
        return REACH
    outwards = np.array(mapping.knots[::sign][len(mapping.knots) // 2 :])
    z = np.linspace(0, REACH, len(outwards))
    return float(np.interp(math.log(_MAX_CONTRAST), np.abs(outwards - outwards[0]), z))


def _moved(y: Floats, ray: _Ray, share: float = 1.0) -> Floats:
    moved = y.copy()
    moved[:, list(ray)] = share * np.array(list(ray.values())) / DEVIATIONS
    return moved


def _depth(ray: _Ray, share: float = 1.0) -> float:
    """t: minus the logarithm of the probability beyond a share of the edge."""
    return -sum(scipy.special.log_ndtr(-share * abs(edge)) for edge in ray.values())


def _part(
    box: Box, ray: _Ray, probed: Floats, weights: Floats, variance: float, subject: str
) -> tuple[float, float, float, float]:
    """What one tail adds to the two moments, and the errors, from centred values (probes, n)."""
    t = np.array([_depth(ray, share) for share in _PROBES])
    z = -scipy.special.ndtri_exp(-t)
    logarithms = np.log(np.maximum(np.mean(weights * probed**2, axis=1), 1e-300)) / 2
    fits = [_fitted(z[part], t[part], logarithms[part]) for part in (slice(3), slice(1, 4))]
    growth = fits[1][1] if len(ray) == 1 else (logarithms[-1] - logarithms[0]) / (t[-1] - t[0])
    if min(growth, (np.diff(logarithms) / np.diff(t)).min()) > _NEARLY_ONE / 2:
        raise _refusal(box, ray, subject, growth)
    sizes, errors = [], []
    for power in (1, 2):
        at_edge = Mean.of(math.exp(-t[-1]) * weights * probed[-1] ** power)
        inner, outer = (_mean_growth(z[-1], b, c, power) - 1 for b, c in fits)
        sizes.append(float(at_edge.value * outer))
        of_fit = _FIT_MARGIN * abs(at_edge.value * (outer - inner))
        errors.append(float(of_fit + MARGIN * at_edge.standard_error * abs(outer)))
    if growth > _POWER_LIKE and sizes[1] > _MOSTLY_BEYOND * (sizes[1] + variance):
        raise _refusal(box, ray, subject, growth)
    return sizes[0], sizes[1], errors[0], errors[1]


def _fitted(z: Floats, t: Floats, logarithms: Floats) -> tuple[float, float]:
    """The b and c through three probes. A function that bends upwards keeps its last slope in t."""
    _, b, c = np.linalg.solve(np.column_stack([np.ones(3), z, t]), logarithms)
    slope = (logarithms[2] - logarithms[1]) / (t[2] - t[1])
    return (float(b), float(c)) if c < slope else (0.0, float(slope))


def _mean_growth(edge: float, b: float, c: float, power: int) -> float:
    """The mean beyond the edge of a power of the fitted function, over its value at the edge."""
    steps = np.append(0, _STEPS)
    t = scipy.special.log_ndtr(-edge) - scipy.special.log_ndtr(-edge - steps)
    exponents = power * (b * steps + min(c, _NEARLY_ONE / 2) * t) - t
    return float(np.trapezoid(np.exp(np.minimum(exponents, math.log(1e100))), t))


def _refusal(box: Box, ray: _Ray, subject: str, growth: float) -> InputError:
    names = _joined(repr(box.names[n]) for n in ray)
    ends = _joined(_approach(box, n, edge) for n, edge in ray.items())
    figures = "mean and standard deviation" if growth > _NEARLY_ONE else "standard deviation"
    return InputError(
        f"parameter{'s' * (len(ray) > 1)} {names}: {subject} grows so fast as {ends} that its "
        f"{figures} may be infinite; truncate the distribution to the values that can occur, as in "
        "scipy.stats.truncate(X, low, high), or take a lognormal one"
    )


def _approach(box: Box, n: int, edge: float) -> str:
    end = box.bounds[n, int(edge > 0)]
    way = f"nears {end:g}" if math.isfinite(end) else "grows" if edge > 0 else "falls"
    return f"{box.names[n]} {way}"


def _joined(words: Iterable[str]) -> str:
    return " and ".join(words)
