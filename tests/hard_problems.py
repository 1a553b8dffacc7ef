"""Seeded problems with closed forms, of the kinds on which an error bar most easily misses.

Each lives on a strip, and its solution depends on x alone.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.special
import scipy.stats
import ufl
from dolfinx import mesh
from problems import LEFT, RIGHT, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap

HEIGHT = 0.25
TRUTH_ERROR = 1e-7  # The truths are good to this share of a quantity's root mean square.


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


def rule_of(law, order=8):
    """Points and weights for a distribution, which reach far into both of its tails."""
    low, high = law.support()
    if math.isinf(high):
        z, weights = panel_rule(np.linspace(-12, 12, 49), order)
        tails, weights = scipy.special.ndtr(-np.abs(z)), weights * scipy.stats.norm.pdf(z)
        points = np.where(z < 0, law.ppf(tails), law.isf(tails))
        return np.maximum(points, np.nextafter(low, high)), weights
    shares = np.linspace(0, 1, 21)
    if law.dist.name != "uniform":
        steps = np.geomspace(1e-14, 1, 60)
        shares = np.unique(np.concatenate([shares, steps, 1 - steps]))
    points, weights = panel_rule(low + (high - low) * shares, order)
    weights = weights * np.nan_to_num(law.pdf(points), posinf=0.0)
    return points, weights / weights.sum()


def expectation(law, function):
    """The mean of a function of one parameter."""
    points, weights = rule_of(law)
    return weights @ function(points)


class Field(NamedTuple):
    """The exact du/dx and the coefficient, and with a reaction that and u, each (rows, points)."""

    slope: np.ndarray
    a: np.ndarray | float = 1.0
    c: np.ndarray | float = 0.0
    u: np.ndarray | float = 0.0


class Case(NamedTuple):
    """A problem with the options of its run, and what is known of it.

    Attributes:
        laws: The parameters' distributions.
        truth: Maps rows of y to the exact quantities by name.
        field: Maps rows of y and places x to the exact `Field`.
        closed_moments: By name, a mean and a deviation for which quadrature would not do. A run
            must be refused if one of them is infinite.
    """

    problem: scfe.Problem
    options: dict
    laws: list
    truth: Callable
    field: Callable
    closed_moments: dict | None = None

    @property
    def pointwise(self):
        """Whether the bounds hold at each y, and not only in the mean square."""
        return self.options.get("norm") != "l2"

    @property
    def finite(self):
        return bool(np.isfinite(list((self.closed_moments or {}).values())).all())

    def rule(self, order=8):
        """A tensor rule for the distributions."""
        points, weights = zip(*(rule_of(law, order) for law in self.laws), strict=True)
        y = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(points))
        return y, functools.reduce(np.multiply.outer, weights).ravel()

    def scan(self, count):
        """About so many values of y on a lattice that fills the box."""
        steps = round(count ** (1 / len(self.laws)))
        lines = (np.linspace(*law.support(), steps) for law in self.laws)
        return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(self.laws))

    def moments(self):
        """The exact mean and standard deviation of each quantity."""
        if self.closed_moments:
            return self.closed_moments
        y, weights = self.rule()
        return {
            name: (weights @ values, math.sqrt(weights @ (values - weights @ values) ** 2))
            for name, values in self.truth(y).items()
        }


def strip(columns, rows):
    """The mesh of 1 x `HEIGHT`, and the tags of its sides."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, columns, rows)
    tags = side_tags(msh)
    msh.geometry.x[:, 1] *= HEIGHT
    return msh, tags


def uniform(low, high):
    return scipy.stats.uniform(low, high - low)


def front(contrast, width, places, cells, options):
    """A coefficient that rises from 1 to a contrast at an uncertain place, between u = 1 and 0."""
    msh, tags = strip(*cells)
    x, p = ufl.SpatialCoordinate(msh)[0], scfe.Parameter(msh, "p", places)

    def coefficient(x, p, lib):
        return 1 + (contrast - 1) * (1 + lib.tanh((x - p) / width)) / 2

    def resistance(p):
        low, high = (np.logaddexp(0, math.log(contrast) + 2 * (end - p) / width) for end in (0, 1))
        return 1 + (1 / contrast - 1) * width / 2 * (high - low)

    def field(y, x):
        a = coefficient(x, y, np)
        return Field(-1 / (a * resistance(y)), a)

    problem = scfe.Problem(
        msh,
        [p],
        coefficient=coefficient(x, p, ufl),
        facet_tags=tags,
        dirichlet={LEFT: 1.0, RIGHT: 0.0},
        quantities={"flow": scfe.Flux(LEFT)},
    )
    laws = [uniform(*places)]
    return Case(problem, options, laws, lambda y: {"flow": HEIGHT / resistance(y[:, 0])}, field)


def sources(width, ranges, cells, options):
    """Narrow sources of the strength 1 at uncertain places, between cold ends.

    They stay six widths from the ends, so that Green's function gives all in closed form.
    """
    msh, tags = strip(*cells)
    x = ufl.SpatialCoordinate(msh)[0]
    places = [scfe.Parameter(msh, f"p{n}", own) for n, own in enumerate(ranges)]
    f = sum(ufl.exp(-(((x - p) / width) ** 2) / 2) for p in places) / (width * math.tau**0.5)

    def truth(y):
        # Green's function is (s + t - |s - t|) / 2 - s t, and s - t is normal.
        s, t, spread = y[:, :, None], y[:, None, :], math.sqrt(2) * width
        distances = scipy.stats.foldnorm.mean(np.abs(s - t) / spread, scale=spread)
        wave = np.sin(np.pi * y).sum(axis=1) * math.exp(-((np.pi * width) ** 2) / 2) / np.pi**2
        work = ((s + t - distances) / 2 - s * t).sum(axis=(1, 2))
        return {"wave": HEIGHT * wave, "work": HEIGHT * work}

    def field(y, x):
        return Field(sum(1 - p - scipy.special.ndtr((x - p) / width) for p in y.T[:, :, None]))

    problem = scfe.Problem(
        msh,
        places,
        coefficient=1.0,
        source=f,
        facet_tags=tags,
        dirichlet={LEFT: 0.0, RIGHT: 0.0},
        quantities={
            "wave": lambda u: ufl.sin(ufl.pi * x) * u * ufl.dx,
            "work": lambda u: f * u * ufl.dx,
        },
    )
    return Case(problem, options, [uniform(*own) for own in ranges], truth, field)


def fin(law, cells, options):
    """An uncertain reaction, with u = 1 at one end."""
    msh, tags = strip(*cells)
    c = scfe.Parameter(msh, "c", law)

    def truth(y):
        root = np.sqrt(y[:, 0])
        return {"inflow": HEIGHT * root * np.tanh(root)}

    def field(y, x):
        root = np.sqrt(y)
        near, far = (np.exp(-root * s) / (1 + np.exp(-2 * root)) for s in (x, 2 - x))
        return Field(root * (far - near), 1.0, y, near + far)

    data = {"facet_tags": tags, "dirichlet": {LEFT: 1.0}, "quantities": {"inflow": scfe.Flux(LEFT)}}
    problem = scfe.Problem(msh, [c], coefficient=1.0, reaction=c, **data)
    return Case(problem, options | {"norm": "l2"}, [law], truth, field)


def inverse_moment(law, power):
    """The mean of k^-power for a gamma, Weibull or lognormal k of the scale 1."""
    (shape,) = law.args
    if law.dist.name == "lognorm":
        return math.exp((power * shape) ** 2 / 2)
    if shape <= power:
        return math.inf
    if law.dist.name == "gamma":
        return math.gamma(shape - power) / math.gamma(shape)
    return math.gamma(1 - power / shape)


def quotient(conductivity, load, growth, cells, options):
    """A source q exp(growth x) beside one cold end, so that the integral of u goes as q / k.

    Without a distribution for the `load`, q is 1.
    """
    msh, tags = strip(*cells)
    laws = [conductivity, *([load] if load else [])]
    k, *loads = (scfe.Parameter(msh, name, law) for name, law in zip("kq", laws, strict=False))
    x, weights = panel_rule(np.linspace(0, 1, 5))
    unit = HEIGHT * weights @ (np.exp(growth * x) * (x - x**2 / 2))
    first, second = (
        unit**p * inverse_moment(conductivity, p) * (load.moment(p) if load else 1) for p in (1, 2)
    )

    def ratio(y):
        return y[:, 1:].prod(axis=1) / y[:, 0]

    def field(y, x):
        return Field(ratio(y)[:, None] * (math.exp(growth) - np.exp(growth * x)) / growth, y[:, :1])

    problem = scfe.Problem(
        msh,
        [k, *loads],
        coefficient=k,
        source=math.prod(loads) * ufl.exp(growth * ufl.SpatialCoordinate(msh)[0]),
        facet_tags=tags,
        dirichlet={LEFT: 0.0},
        quantities={"heat": lambda u: u * ufl.dx},
    )
    moments = {"heat": (first, math.sqrt(second - first**2) if second < math.inf else math.inf)}
    options = options | {"norm": "l2"}
    return Case(problem, options, laws, lambda y: {"heat": unit * ratio(y)}, field, moments)


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _mesh_and_options(rng):
    """The cells of a first mesh, and a degree with tolerances that it soon reaches."""
    degree = _pick(rng, 1, 2, 2, 3)
    qtol, rtol = {1: (0.03, 0.15), 2: (0.01, 0.04), 3: (0.003, 0.02)}[degree]
    goal = _pick(rng, {"qtol": qtol}, {"qtol": qtol / 2}, {"rtol": rtol, "qtol": 3 * qtol})
    return _pick(rng, (4, 1), (8, 2), (8, 2), (11, 2), (16, 3)), {"degree": degree, **goal}


def _seeded_front(rng):
    contrast, width = _pick(rng, 0.1, 3, 10, 100, 100), rng.uniform(0.012, 0.05)
    middle, reach = rng.uniform(0.4, 0.6), rng.uniform(0.05, 0.25)
    return front(contrast, width, (middle - reach, middle + reach), *_mesh_and_options(rng))


def _seeded_sources(rng):
    count = _pick(rng, 1, 1, 2)
    width = rng.uniform(0.008 * count, 0.03)
    ranges = [(low, low + rng.uniform(0.1, 0.3)) for low in rng.uniform(0.2, 0.5, count)]
    return sources(width, ranges, *_mesh_and_options(rng))


def _seeded_skewed(rng):
    law = _pick(
        rng,
        truncated_lognormal(rng.uniform(1, 2.5), 1e-3, 10 ** rng.uniform(3, 4)),
        scipy.stats.truncpareto(rng.uniform(1.2, 3), 10 ** rng.uniform(3, 5)),
        scipy.stats.beta(rng.uniform(0.6, 2), rng.uniform(8, 40), scale=10 ** rng.uniform(2, 3.5)),
    )
    cells, options = _mesh_and_options(rng)
    return fin(law, cells, options | {"qtol": options["qtol"] / 2})


def _seeded_heavy(rng):
    stats, (cells, options) = scipy.stats, _mesh_and_options(rng)
    if rng.random() < 0.3:
        reactions = (
            stats.lognorm(rng.uniform(0.7, 1.7), scale=rng.uniform(1, 5)),
            stats.pareto(rng.uniform(2.5, 5)),
            stats.weibull_min(rng.uniform(0.4, 1), scale=3),
        )
        return fin(_pick(rng, *reactions), cells, options)
    shape = _pick(rng, _pick(rng, 1.0, 1.5, 2.0), rng.uniform(2.1, 2.6), *rng.uniform(2.3, 5, 2))
    k = _pick(rng, stats.gamma(shape), stats.weibull_min(shape), stats.lognorm(shape / 2))
    q = _pick(rng, None, stats.gamma(2), stats.pareto(rng.uniform(2.2, 4)), stats.lognorm(1))
    return quotient(k, q, rng.uniform(1, 4), cells, options)


KINDS = {
    "fronts": _seeded_front,
    "sources": _seeded_sources,
    "skewed": _seeded_skewed,
    "heavy": _seeded_heavy,
}


def seeded_case(kind, seed):
    """One problem of a kind among the `KINDS`."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))


class Outcome(NamedTuple):
    """What was compared, whether its bar claims to be a bound, and its true error over that bar."""

    subject: str
    guaranteed: bool
    ratio: float


def outcomes(case, solution):
    """Each quantity's values and moments, and the energy bound, against the truth."""
    y, weights = (case.scan(2000), None) if case.pointwise else case.rule()
    exact, moments = case.truth(y), case.moments()
    for name, quantity in solution.quantities.items():
        (mean, std), bar = moments[name], quantity.error_bound
        if bar is None:
            continue
        slack = TRUTH_ERROR * math.hypot(mean, std)
        errors = np.maximum(np.abs(quantity(y) - exact[name]) - slack, 0)
        of_values = errors.max() if case.pointwise else math.sqrt(weights @ errors**2)
        of_moments = max(abs(quantity.mean - mean), abs(quantity.std - std), slack) - slack
        yield Outcome(f"{name}: values", quantity.guaranteed, of_values / bar)
        yield Outcome(f"{name}: moments", quantity.guaranteed, of_moments / bar)
        if hasattr(quantity, "error_at"):
            # Where no sample in 1e15 goes, rounding spoils both the value and its bound.
            likely = slice(None) if case.pointwise else weights > 1e-15
            ratios = errors[likely] / np.maximum(quantity.error_at(y[likely]), 1e-300)
            yield Outcome(f"{name}: error_at", quantity.guaranteed, ratios.max())
    if "rtol" in case.options and solution.error_bound:
        yield Outcome("energy", True, energy_error(case, solution) / solution.error_bound)


def energy_error(case, solution):
    """The true relative energy error, in the run's norm over the parameters."""
    order = 8 if len(case.laws) == 1 else 1  # A polynomial's error swings within the panels.
    y, weights = (case.scan(250), None) if case.pointwise else case.rule(order)
    errors, norms = energy_squares(case, solution, y)
    return math.sqrt(
        max(errors / norms) if case.pointwise else weights @ errors / (weights @ norms)
    )


def energy_squares(case, solution, y):
    """The squared energy norms of the error and of the exact solution, at rows of y."""
    msh = solution.function(y[len(y) // 2]).function_space.mesh
    owned = geometry_dofmap(msh)[: msh.topology.index_map(2).size_local]
    corners = np.concatenate(msh.comm.allgather(msh.geometry.x[owned, :2]))
    t, line = panel_rule(np.array([0.0, 1.0]), 12 if len(corners) < 200 else 6)
    X = np.column_stack([np.repeat(t, len(t)), np.outer(1 - t, t).ravel()])
    edges = corners[:, 1:] - corners[:, :1]
    points = (corners[:, :1] + X @ edges).reshape(-1, 2)
    measure = np.outer(np.abs(np.linalg.det(edges)), np.outer(line * (1 - t), line)).ravel()
    squares = []
    for rows in np.array_split(y, 1 + len(y) * len(points) // 4_000_000):
        exact, gradients = case.field(rows, points[:, 0]), solution.gradient(rows, points)
        errors = exact.a * ((gradients[..., 0] - exact.slope) ** 2 + gradients[..., 1] ** 2)
        if np.any(exact.c):
            errors += exact.c * (solution.evaluate(rows, points) - exact.u) ** 2
        norms = (
            exact.a * exact.slope**2 + exact.c * (exact.u - 1) ** 2
        )  # With a reaction, the level is 1.
        squares.append([errors @ measure, norms @ measure])
    return np.hstack(squares)
