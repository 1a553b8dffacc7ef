"""Means that live in the tails of skewed and of unbounded distributions, against quadrature."""

import math

import numpy as np
import pytest
import scipy.stats
import ufl
from hard_problems import expectation, inverse_moment, truncated_lognormal
from problems import LEFT, RIGHT, box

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
        *(space, "leja", 0.02, np.zeros(1), np.full(1, np.inf), 1e6, ["Q"]),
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


@pytest.mark.parametrize(
    ("laws", "powers"),
    [
        ([scipy.stats.gamma(2.2)], [-1]),
        ([scipy.stats.weibull_min(2.1)], [-1]),
        ([scipy.stats.gamma(1.1)], [-0.5]),
        ([scipy.stats.pareto(4.3)], [2]),
        ([scipy.stats.lognorm(2)], [2]),
        ([scipy.stats.gamma(2.2), scipy.stats.norm()], [-1, 1]),
        ([scipy.stats.gamma(2.3), scipy.stats.pareto(2.3)], [-1, 1]),
    ],
)
def test_moments_include_what_lies_beyond_the_samples(laws, powers):
    """Up to a half of the variance of these products of powers lies past 8 deviations."""

    def moment(law, power):
        return inverse_moment(law, -power) if power < 0 else law.moment(power)

    mean, std, error = moments_with_error(box_with(laws), lambda k: np.prod(k**powers, axis=1))
    first, second = (math.prod(map(moment, laws, p * np.array(powers))) for p in (1, 2))
    assert [mean, std] == pytest.approx([first, math.sqrt(second - first**2)], abs=error)
    assert error < 0.05 * std


@pytest.mark.parametrize(
    ("laws", "function", "words"),
    [
        ([scipy.stats.gamma(2)], lambda k: 300 + 1e-2 / k[0], "'k0'.*nears 0.*its standard dev"),
        ([scipy.stats.gamma(2)], lambda k: np.log(k[0]) / k[0], "nears 0"),
        ([(1, 2), scipy.stats.pareto(3)], lambda k: k[0] * k[1] ** 2, "'k1'.*k1 grows that"),
        ([scipy.stats.t(3)], lambda k: np.minimum(k[0], 1) ** 2, "k0 falls"),
        ([scipy.stats.norm()], lambda k: np.exp(k[0] ** 2 / 3), "its standard dev"),
        ([scipy.stats.expon()], lambda k: np.exp(k[0]), "its mean and standard dev"),
        ([scipy.stats.expon()] * 2, lambda k: 1 / (k[0] + k[1]), "parameters 'k0' and 'k1'"),
    ],
)
def test_a_function_without_a_variance_is_refused(laws, function, words):
    with pytest.raises(scfe.InputError, match=words):
        moments_with_error(box_with(laws), lambda k: function(k.T))


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (scipy.stats.expon(), lambda k: 1 / (1e-4 + k)),
        (scipy.stats.gamma(0.5), lambda k: k / (1 + k)),
        (scipy.stats.gamma(0.5), np.log),
        (scipy.stats.gamma(2), lambda k: k**5),
        (scipy.stats.gamma(2), lambda k: 1 + k**-0.8 * 1e-2 + k**-0.3),
    ],
)
def test_a_function_that_grows_slowly_enough_has_its_moments(law, function):
    mean, std, error = moments_with_error(box_with([law]), lambda k: function(k[:, 0]))
    exact = expectation(law, function)
    spread = math.sqrt(expectation(law, lambda k: (function(k) - exact) ** 2))
    assert [mean, std] == pytest.approx([exact, spread], abs=error)
    assert error < 0.02 * std


def slab(law, quantity=lambda u: u * ufl.dx):
    """The integral of u is 1 / k."""
    msh, tags = box(2, 2)
    k, data = scfe.Parameter(msh, "k", law), {"facet_tags": tags, "dirichlet": {LEFT: 0.0}}
    return scfe.Problem(msh, [k], coefficient=k, source=3.0, quantities={"q": quantity}, **data)


def test_a_deviation_that_is_partly_extrapolated_is_right_and_says_so():
    with pytest.warns(RuntimeWarning, match="extrapolated to values of 'k'"):
        solution = scfe.solve(slab(scipy.stats.gamma(2.2)), qtol=0.01)
    q = solution.quantities["q"]
    assert solution.converged
    assert [q.mean, q.std] == pytest.approx([1 / 1.2, 1.86339], abs=q.error_bound)
    assert q.error_bound < 0.02
    assert not q.guaranteed
    assert any("variance of u" in sentence and "'k'" in sentence for sentence in solution.warnings)


@pytest.mark.parametrize(
    "law", [scipy.stats.gamma(2), scipy.stats.weibull_min(2), scipy.stats.expon()]
)
@pytest.mark.parametrize("options", [{"qtol": 0.01}, {"rtol": 0.1, "meshes": "per-point"}])
def test_a_run_is_refused_if_u_has_no_variance(law, options):
    with pytest.raises(scfe.InputError, match=r"parameter 'k': u .* may be infinite; truncate"):
        scfe.solve(slab(law), **options)


def test_a_run_is_refused_if_only_a_quantity_has_no_variance():
    with pytest.raises(scfe.InputError, match=r"parameter 'k': the quantity 'q' .* infinite"):
        scfe.solve(slab(scipy.stats.gamma(4), lambda u: u**2 * ufl.dx), qtol=0.01)


@pytest.mark.parametrize("law", [scipy.stats.gamma(2), scipy.stats.expon()])
def test_a_conductivity_near_zero_does_no_harm_between_two_values(law):
    """A layer of k in series with one of 1, under a gamma-distributed head."""
    msh, tags = box(2, 2)
    k, head = scfe.Parameter(msh, "k", law), scfe.Parameter(msh, "head", scipy.stats.gamma(2))
    problem = scfe.Problem(
        msh,
        [k, head],
        coefficient=ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, k, 1.0),
        facet_tags=tags,
        dirichlet={LEFT: head, RIGHT: 0.0},
        quantities={"flow": scfe.Flux(LEFT)},
    )
    solution = scfe.solve(problem, qtol=0.01)
    flow = solution.quantities["flow"]
    first, second = (expectation(law, lambda k, p=p: (2 * k / (1 + k)) ** p) for p in (1, 2))
    exact = 2 * first, math.sqrt(6 * second - 4 * first**2)
    assert solution.converged
    assert flow.guaranteed
    assert not solution.warnings
    assert [flow.mean, flow.std] == pytest.approx(exact, abs=flow.error_bound)


@pytest.mark.parametrize("probability", [3.3e-5, 8e-6, 1 - 3.3e-5])
def test_the_limits_of_a_rare_probability_hold_over_many_seeds(probability):
    """A limit fails once in 740 times at most, so more than two of 300 would be a surprise."""
    msh, tags = box(2, 1)
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0.0}, "quantities": {"out": scfe.Flux(LEFT)}}
    q = scfe.Parameter(msh, "q", (0, 1))
    problem = scfe.Problem(msh, [q], coefficient=1.0, source=-q, **data)
    out = scfe.solve(problem, qtol=1e-7).quantities["out"]
    found = [out.exceedance(1 - probability, seed=seed) for seed in range(300)]
    assert sum(not own.low <= probability <= own.high for own in found) <= 2
    assert max(own.high - own.low for own in found) < 3e-4


def test_the_limits_for_no_hits_and_of_a_quantile_are_binomial():
    q = scfe.solve(slab((1, 2)), qtol=1e-6).quantities["q"]
    none = q.exceedance(2.0, n=1000)
    assert (none.value, none.low) == (0, 0)
    assert (1 - none.high) ** 1000 == pytest.approx(scipy.stats.norm.sf(3))
    found = [q.quantile(0.99, n=800, seed=seed) for seed in range(300)]
    assert sum(not own.low <= 1 / 1.01 <= own.high for own in found) <= 2
    assert max(own.high - own.low for own in found) < 0.06
