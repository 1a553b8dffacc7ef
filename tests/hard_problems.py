"""Seeded problems with closed forms, of the kinds on which an error bar most easily misses."""

import numpy as np
import scipy.stats


class _TruncatedLognormal(scipy.stats.rv_continuous):
    def _law(self, sigma):
        return scipy.stats.truncnorm(np.log(self.a) / sigma, np.log(self.b) / sigma, scale=sigma)

    def _pdf(self, x, sigma):
        return self._law(sigma).pdf(np.log(x)) / x

    def _cdf(self, x, sigma):
        return self._law(sigma).cdf(np.log(x))

    def _sf(self, x, sigma):
        return self._law(sigma).sf(np.log(x))

    def _ppf(self, p, sigma):
        return np.exp(self._law(sigma).ppf(p))


def truncated_lognormal(sigma, low, high):
    """A lognormal distribution with the median 1, cut to a range."""
    return _TruncatedLognormal(a=low, b=high, name="lognorm")(sigma)


def panel_rule(edges, order=8):
    """The points and weights of a composite Gauss rule."""
    t, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (t + 1) / 2).ravel(), (widths * weights / 2).ravel()


def rule_of(law):
    """Points and weights for a bounded distribution, graded towards both of its ends."""
    (low, high), steps = law.support(), np.geomspace(1e-14, 1, 60)
    shares = np.unique(np.concatenate([[0], steps, 1 - steps, np.linspace(0, 1, 21)]))
    points, weights = panel_rule(low + (high - low) * shares)
    weights = weights * np.nan_to_num(law.pdf(points), posinf=0.0)
    return points, weights / weights.sum()


def expectation(law, function):
    """The mean of a function of one parameter."""
    points, weights = rule_of(law)
    return weights @ function(points)
