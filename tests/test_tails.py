"""Means that live in the tails of skewed and of unbounded distributions, against quadrature."""

import math

import numpy as np
import pytest
import scipy.stats
from hard_problems import expectation, truncated_lognormal
from problems import box

import scfe_dolfinx as scfe
from scfe_dolfinx.expressions.parameter import box_of
from scfe_dolfinx.parameters.sampling import typical_samples
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.statistics.moments import moments_of

LOGNORMAL, PARETO = truncated_lognormal(2.0, 1e-3, 1e4), scipy.stats.truncpareto(2, 1e5)
# A distribution, whether the box has its logarithm, and a function whose mean square is far out.
SKEWED = {
    "lognormal": (LOGNORMAL, True, lambda c: c),
    "lognormal, linear": (LOGNORMAL, False, lambda c: c),
    "lognormal, low end": (LOGNORMAL, True, lambda c: 1 / c),
    "pareto": (PARETO, True, lambda c: c**1.5),
    "pareto, linear": (PARETO, False, lambda c: c),
    "pareto past 1e-16": (scipy.stats.truncpareto(4, 1e5), False, lambda c: c**2),
    "beta, low end": (scipy.stats.beta(2, 5), False, lambda c: (c + 1e-3) ** -2),
    "beta, far end": (scipy.stats.beta(0.5, 20), False, lambda c: np.exp(20 * c)),
}


def box_with(laws, logarithmic=False):
    msh, _ = box(2, 1)
    parameters = [scfe.Parameter(msh, f"k{n}", law) for n, law in enumerate(laws)]
    return box_of(parameters, range(len(laws)) if logarithmic else ())


def test_mild_distributions_keep_their_plain_samples():
    laws = (1, 2), scipy.stats.beta(2, 2), scipy.stats.triang(0.3), scipy.stats.truncnorm(-2, 2)
    measures = box_with(laws).measures + box_with([(0.1, 1)], logarithmic=True).measures
    y, weights = Tails.of(measures).following(lambda y: np.exp(9 * y[:, 1]), 64).samples(64, 3)
    assert np.array_equal(y, typical_samples(measures, 64, 3))
    assert np.all(weights == 1)


@pytest.mark.parametrize("name", ["lognormal", "lognormal, linear", "pareto", "pareto, linear"])
def test_quantiles_hold_far_into_the_tails(name):
    law, logarithmic, _ = SKEWED[name]
    space, levels = box_with([law], logarithmic), np.geomspace(1e-11, 0.5, 500)
    upper, lower = (
        space.physical(space.measures[0].quantile(p)[:, None])[:, 0] for p in (1 - levels, levels)
    )
    assert law.sf(upper) == pytest.approx(levels, rel=5e-3, abs=0)
    assert law.cdf(lower)[levels > 1e-7] == pytest.approx(levels[levels > 1e-7], rel=5e-3, abs=0)


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize(
    ("count", "active", "tolerance"), [(1, 1, 0.01), (3, 3, 0.1), (10, 1, 0.25)]
)
def test_samples_find_a_mean_square_in_the_tails(name, count, active, tolerance):
    """The function is a product over the first `active` of `count` parameters."""
    law, logarithmic, function = SKEWED[name]
    space = box_with([law] * count, logarithmic)

    def squares(y):
        return function(space.physical(y)[:, :active]).prod(axis=1) ** 2

    exact = expectation(law, lambda c: function(c) ** 2) ** active
    y, weights = Tails.of(space.measures).following(squares, 1024).samples(4096, seed=7)
    assert np.mean(weights * squares(y)) == pytest.approx(exact, rel=tolerance)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert weights.max() <= 2


def test_samples_reach_into_skewed_and_unbounded_tails_at_once():
    space = box_with([PARETO, scipy.stats.lognorm(1.5), (1, 2)])

    def squares(y):
        return space.physical(y).prod(axis=1) ** 2

    y, weights = Tails.of(space.measures).following(squares, 512).samples(4096, seed=7)
    exact = 2 * math.log(1e5) * math.exp(2 * 1.5**2) * 7 / 3
    assert np.mean(weights * squares(y)) == pytest.approx(exact, rel=0.03)


def moments_with_error(space, function):
    """The mean, the deviation and their error, for a function of the user's values."""
    found = moments_of(
        lambda y: function(space.physical(y))[:, None],
        *(space, "leja", 0.02, np.zeros(1), np.full(1, np.inf), 1e6),
    )
    return found.moments[0].mean, math.sqrt(found.moments[0].variance), found.errors[0]


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize("count", [1, 2])
def test_moments_of_skewed_inputs_are_within_their_error(name, count):
    law, logarithmic, function = SKEWED[name]
    space = box_with([law] * count, logarithmic)
    mean, std, error = moments_with_error(space, lambda c: function(c).prod(axis=1))
    first, second = (expectation(law, lambda c, p=p: function(c) ** p) ** count for p in (1, 2))
    assert [mean, std] == pytest.approx([first, math.sqrt(second - first**2)], rel=1e-9, abs=error)
    assert error < 0.02 * std
