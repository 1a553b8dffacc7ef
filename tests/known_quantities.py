"""Seeded problems whose quantities are known without the package.

A slab of layers has the solution X_0(x) + X_1(x) w(y, z), where w is a wave. Each X solves an
ordinary differential equation, here by polynomials of degree 20 in each layer. A checkerboard and
an L-shape have closed forms with singular points.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.integrate
import scipy.stats
import ufl
from dolfinx import mesh
from numpy.polynomial import legendre
from problems import LEFT, RIGHT, function, side_tags

import scfe_dolfinx as scfe

BOTTOM, TOP, SEAM = 3, 4, 9
DEGREE = 20
# The truths are good to this share of a quantity's largest value.
TRUTH_ERROR = 1e-9


class Range(NamedTuple):
    low: float
    high: float
    loguniform: bool = False
    linear: bool = False  # Whether the quantities are affine in it, as they are in a load.

    def parameter(self, msh, name):
        ends = self.low, self.high
        return scfe.Parameter(msh, name, scipy.stats.loguniform(*ends) if self.loguniform else ends)

    def spread(self, t):
        """The parameter for t in [0, 1]."""
        low, high = self.low, self.high
        return np.clip(
            low + (high - low) * t if self.linear else low * (high / low) ** t, low, high
        )

    def gauss(self):
        t, weights = legendre.leggauss(2 if self.linear else 28)
        y = self.spread((t + 1) / 2)
        weights = weights * (1 if self.linear or self.loguniform else y)
        return y, weights / weights.sum()


class Case(NamedTuple):
    """A problem, options, and the function from rows of y to the true quantities by name.

    Attributes:
        balance: The quantities that sum to zero.
    """

    problem: scfe.Problem
    options: dict
    ranges: list[Range]
    truth: Callable
    balance: tuple[str, ...] = ()

    def samples(self, count=150):
        """The corners of the box and points within it."""
        corners = np.indices((2,) * len(self.ranges)).reshape(len(self.ranges), -1).T
        t = np.vstack([corners, np.random.default_rng(0).random((count, len(self.ranges)))])
        return np.column_stack([own.spread(t[:, n]) for n, own in enumerate(self.ranges)])

    def rule(self):
        """A tensor Gauss rule for the distributions."""
        points, weights = zip(*(own.gauss() for own in self.ranges), strict=True)
        y = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(points))
        return y, functools.reduce(np.multiply.outer, weights).ravel()


class Line:
    """Polynomials on n equal pieces of [0, 1]: the hats, and then each piece's bubbles."""

    def __init__(self, n):
        self.n, (t, weights) = n, legendre.leggauss(DEGREE + 10)
        self.x = ((np.arange(n)[:, None] + (t + 1) / 2) / n).ravel()
        self.weights, self.piece = np.tile(weights / 2 / n, n), np.repeat(np.arange(n), len(t))
        self.values, self.slopes = self.at(self.x), self.at(self.x, 1)

    def at(self, x, order=0):
        n, table = self.n, np.zeros((len(x), self.n * DEGREE + 1))
        piece = np.minimum((n * x).astype(int), n - 1)
        shapes = [[0.5, -0.5], [0.5, 0.5]]
        shapes += [legendre.legint(np.eye(DEGREE)[k], lbnd=-1) for k in range(1, DEGREE)]
        for k, shape in enumerate(shapes):
            column = piece + k if k < 2 else n + 1 + piece * (DEGREE - 1) + k - 2
            derivative = legendre.legder(shape, order, scl=2 * n)
            table[np.arange(len(x)), column] = legendre.legval(2 * (n * x - piece) - 1, derivative)
        return table

    def solve(self, a, c, f, ends):
        """X for -(a X')' + c X = f, and the inflows at both ends, for rows of data.

        `a` and `c` are given by piece, `f` at `x`, and each end as (kind, value, h).
        """
        pieces = (self.piece == np.arange(self.n)[:, None]) * self.weights
        stiffness, mass = (
            np.einsum("pq,qi,qj->pij", pieces, v, v) for v in (self.slopes, self.values)
        )
        A, b = (
            np.tensordot(a, stiffness, 1) + np.tensordot(c, mass, 1),
            f * self.weights @ self.values,
        )
        matrix, load = A.copy(), b.copy()
        for node, (kind, value, h) in zip((0, self.n), ends, strict=True):
            if kind == "dirichlet":
                matrix[:, node] = np.eye(A.shape[1])[node] * A[:, node, node, None]
                load[:, node] = value * A[:, node, node]
            else:
                matrix[:, node, node] += h
                load[:, node] += value * (h if kind == "robin" else 1)
        X = np.linalg.solve(matrix, load[..., None])[..., 0]
        # Rounding in a stiff layer would spoil a flux, so improve X and take it in long doubles.
        wide = [part.astype(np.longdouble) for part in (a, c, f, X)]
        for _ in range(3):
            residual = self._residual(*wide)
            inflows, residual = -residual[:, [0, self.n]], residual.copy()
            for node, (kind, value, h) in zip((0, self.n), ends, strict=True):
                given = h * (value - wide[3][:, node]) if kind == "robin" else value
                residual[:, node] = 0 if kind == "dirichlet" else residual[:, node] + given
            wide[3] += np.linalg.solve(matrix, residual.astype(float)[..., None])[..., 0]
        return wide[3].astype(float), inflows.astype(float)

    def _residual(self, a, c, f, X):
        flux = a[:, self.piece] * (X @ self.slopes.T) * self.weights
        supply = (f - c[:, self.piece] * (X @ self.values.T)) * self.weights
        return supply @ self.values - flux @ self.slopes


def slab(rng, dim):
    """Layers with a contrast of up to 1e6, all kinds of ends, and data that are no polynomials."""
    n, walled = int(rng.integers(2, 4)), rng.random() < 0.2
    cells = (n * int(rng.integers(1, 3)), *[2] * (dim - 1))
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(MPI.COMM_WORLD, *cells)
    x, tags = ufl.SpatialCoordinate(msh), tags_with_seam(msh, 1 / n)
    layers = [function(msh, "DG", 0, lambda x, k=k: np.floor(n * x[0]) == k) for k in range(n)]
    sizes = 10 ** (
        rng.choice([0, 2, 4, 6]) * rng.permutation(np.linspace(0, 1, n)) - rng.integers(4)
    )
    spans = [10 ** rng.choice([0.3, 1, 2, 3] if dim == 2 else [0.3, 1]) for _ in range(2)]
    ranges = [Range(1 / span, 1.0, bool(rng.integers(2))) for span in spans]
    ranges.append(Range(*[(0.5, 2.0), (0.0, 1.0), (-1.0, 1.0)][rng.integers(3)], linear=True))
    parameters = [own.parameter(msh, name) for own, name in zip(ranges, "khq", strict=True)]
    uncertain = rng.permutation(n)[:2]
    kinds = [
        str(rng.choice(["dirichlet", "neumann", "robin"])),
        str(rng.choice(["dirichlet", "robin"])),
    ]
    across, reaction = (
        rng.choice([1, 1, 0.2, 5]),
        rng.choice([0, 0, 3 if dim == 2 else 0.3]) * sizes.min(),
    )
    level, wavy = (0.0, 1.0) if walled else (rng.choice([0, 300]), rng.choice([0, 0.5, 0.5]))
    steady, growth, heat = (
        float(not walled),
        rng.uniform(-3, 3),
        rng.choice([0, 3, 10]) * sizes.min(),
    )

    def data(k, h, q, lib, x):
        """The layers' a, the source less its wave, and the ends, in UFL or in NumPy."""
        second = 1 if "robin" in kinds else h
        a = [
            s * (k if i == uncertain[0] else second if i == uncertain[1] else 1)
            for i, s in enumerate(sizes)
        ]
        values = (sizes.min() if kinds[0] == "neumann" else 1.0), 0.3 * q
        ends = [
            (kind, v, 5 * h * sizes.min() * (kind == "robin"))
            for kind, v in zip(kinds, values, strict=True)
        ]
        return a, heat * q * lib.exp(growth * x) * lib.cos(5 * x), ends

    trig = ufl.sin if walled else ufl.cos
    wave = math.prod(trig(ufl.pi * x[i]) for i in range(1, dim))
    profile = steady + wavy * wave
    a, f, ends = data(*parameters, ufl, x[0])
    a = sum(own * layer for own, layer in zip(a, layers, strict=True))
    f = f * profile + reaction * level
    conditions = {"dirichlet": dict.fromkeys(range(BOTTOM, 2 * dim + 1) if walled else (), 0.0)}
    for tag, (kind, value, h) in zip((LEFT, RIGHT), ends, strict=True):
        datum = value * profile + level * (kind != "neumann")
        conditions.setdefault(kind, {})[tag] = (h, datum) if kind == "robin" else datum
    places = rng.random((2, dim))
    weight = ufl.exp(x[0]) * wave
    quantities = {
        "left": scfe.Flux(LEFT),
        "right": scfe.Flux(RIGHT),
        "walls": scfe.Flux(list(range(BOTTOM, 2 * dim + 1))),
        "source": lambda u: (f - reaction * u) * ufl.dx(domain=msh),
        "layer": lambda u: (u - level) * layers[-1] * ufl.dx,
        "weighted": lambda u: parameters[0] * weight * u * ufl.dx,
        "gradient": lambda u: a * u.dx(0) * layers[0] * ufl.dx,
        "seam": lambda u: ufl.avg((u - level) * (1 + wave)) * ufl.dS(SEAM),
        "end": lambda u: (u - level) * (1 + wave) * ufl.ds(LEFT),
        "point0": scfe.PointValue(places[0]),
        "point1": scfe.PointValue(places[1]),
    }
    for name in rng.permutation(["layer", "weighted", "gradient", "seam", "end"])[2:]:
        del quantities[name]
    problem = scfe.Problem(
        msh,
        parameters,
        coefficient=a if across == 1 else a * ufl.diag(ufl.as_vector([1, *[across] * (dim - 1)])),
        reaction=reaction,
        source=f,
        facet_tags=tags,
        quantities=quantities,
        **conditions,
    )
    line, mean, square = Line(n), walled * (2 / math.pi) ** (dim - 1), 0.5 ** (dim - 1)
    waves = np.prod((np.sin if walled else np.cos)(np.pi * places[:, 1:]), axis=1)

    def truth(y):
        a, f, ends = data(y[:, 0], y[:, 1], y[:, 2, None], np, line.x)
        a = np.column_stack([np.broadcast_to(own, len(y)) for own in a])
        ends = [(kind, np.ravel(value), h) for kind, value, h in ends]
        (X0, in0), (X1, in1) = (
            line.solve(a, reaction + m * across * a, f, ends) for m in (0, (dim - 1) * np.pi**2)
        )
        plain, with_wave = steady * X0 + wavy * mean * X1, steady * mean * X0 + wavy * square * X1
        inflows = steady * in0 + wavy * mean * in1
        last, first = (line.weights * (line.piece == k) for k in (n - 1, 0))
        ones = np.zeros(X0.shape[1])
        ones[: n + 1] = 1
        values = {
            "left": inflows[:, 0],
            "right": inflows[:, 1],
            "walls": -wavy
            * mean
            * (dim - 1)
            * np.pi**2
            * across
            * (a[:, line.piece] * (X1 @ line.values.T))
            @ line.weights,
            "source": ((steady + wavy * mean) * f - reaction * plain @ line.values.T)
            @ line.weights,
            "layer": plain @ line.values.T @ last,
            "weighted": y[:, 0]
            * ((with_wave + level * mean * ones) @ line.values.T @ (np.exp(line.x) * line.weights)),
            "gradient": a[:, 0] * (plain @ line.slopes.T @ first),
            "seam": (plain + with_wave)[:, 1],
            "end": (plain + with_wave)[:, 0],
        }
        for k, row in enumerate(line.at(places[:, 0])):
            values[f"point{k}"] = level + (steady * X0 + wavy * waves[k] * X1) @ row
        return values

    return problem, ranges, truth, ("left", "right", "walls", "source")


def checkerboard(rng, dim):
    """Between two electrodes it conducts as the geometric mean (Keller and Dykhne)."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    ranges = [
        Range(1.0, rng.uniform(2, 5), bool(rng.integers(2))),
        Range(rng.uniform(0.3, 0.8), 1.0),
    ]
    k, h = (own.parameter(msh, name) for own, name in zip(ranges, "kh", strict=True))
    black = function(msh, "DG", 0, lambda x: (x[0] < 0.5) == (x[1] < 0.5))
    quantities = {
        "left": scfe.Flux(LEFT),
        "right": scfe.Flux(RIGHT),
        "mean": lambda u: u * ufl.dx,  # Half a turn maps u to 3 - u.
    }
    conditions = {"facet_tags": side_tags(msh), "dirichlet": {LEFT: 2.0, RIGHT: 1.0}}
    a = k * black + h * (1 - black)
    problem = scfe.Problem(msh, [k, h], coefficient=a, quantities=quantities, **conditions)

    def truth(y):
        flow = np.sqrt(y[:, 0] * y[:, 1])
        return {"left": flow, "right": -flow, "mean": np.full(len(y), 1.5)}

    return problem, ranges, truth, ("left", "right")


def l_shape(rng, dim):
    """u = q r^(2/3) sin(2 theta / 3), driven through the outer sides."""
    whole = mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], (4, 4))
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    inside = mesh.compute_midpoints(whole, 2, cells) @ [[1, 0], [0, -1], [0, 0]]
    msh = mesh.create_submesh(whole, 2, cells[(inside < 0).any(axis=1)])[0]
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    outer = np.abs(mesh.compute_midpoints(msh, 1, facets)).max(axis=1) > 1 - 1e-9
    tags = mesh.meshtags(msh, 1, facets, np.where(outer, 1, 2).astype(np.int32))
    ranges = [Range(10 ** -rng.uniform(0.3, 3), 1.0, True), Range(0.5, 2.0, linear=True)]
    k, q = (own.parameter(msh, name) for own, name in zip(ranges, "kq", strict=True))

    def shape(x, lib=np, atan2=np.arctan2):
        angle = atan2(-x[0] - x[1], x[1] - x[0]) + 3 * math.pi / 4
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * lib.sin(2 * angle / 3)

    u = shape(ufl.SpatialCoordinate(msh), ufl, ufl.atan2)
    conditions = {"dirichlet": {2: 0.0}}
    if rng.integers(2):
        conditions["neumann"] = {1: q * ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))}
    else:
        conditions["robin"] = {1: (k, q / k * (u + ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))))}
    radii, angles = 10 ** rng.uniform(-1.5, 0, 2), rng.uniform(0.1, 4.6, 2)
    places = np.transpose(radii * [np.cos(angles), np.sin(angles)])
    quantities = {"outer": scfe.Flux(1), "notch": scfe.Flux(2), "integral": lambda u: u * ufl.dx}
    quantities |= {f"point{n}": scfe.PointValue(x) for n, x in enumerate(places)}
    problem = scfe.Problem(
        msh, [k, q], coefficient=k, facet_tags=tags, quantities=quantities, **conditions
    )

    def sector(angle):
        return (
            3 / 8 * np.sin(2 * angle / 3) / max(abs(np.cos(angle)), abs(np.sin(angle))) ** (8 / 3)
        )

    corners = np.pi / 4 * np.arange(7)
    integral = scipy.integrate.quad(sector, 0, corners[-1], points=corners[1:-1], epsabs=1e-13)[0]

    def truth(y):
        size, points = y[:, 1] / y[:, 0], enumerate(shape(places.T))
        flows = {"outer": 2 * y[:, 1], "notch": -2 * y[:, 1], "integral": integral * size}
        return flows | {f"point{n}": value * size for n, value in points}

    return problem, ranges, truth, ("outer", "notch")


def tags_with_seam(msh, x):
    """The tags of the sides, and `SEAM` on the plane at some x."""
    sides, fdim = side_tags(msh), msh.topology.dim - 1
    seam = mesh.locate_entities(msh, fdim, lambda p: np.isclose(p[0], x))
    facets, values = np.append(sides.indices, seam), np.append(sides.values, [SEAM] * len(seam))
    order = np.argsort(facets)
    return mesh.meshtags(msh, fdim, facets[order].astype(np.int32), values[order].astype(np.int32))


def seeded_case(seed):
    """Of each ten, six are plane slabs, two are solid ones, and two have a singular point."""
    rng, degree = np.random.default_rng(seed), 1 + seed % 3
    dim = 3 if seed % 10 in (3, 7) else 2
    problem, *known = {4: checkerboard, 9: l_shape}.get(seed % 10, slab)(rng, dim)
    qtol = {1: [0.03, 0.1], 2: [3e-3, 0.01], 3: [1e-3, 3e-3]}[degree][rng.integers(2)]
    options = {"degree": degree, "qtol": qtol}
    variants = [{}, {}, {}, {"norm": "l2"}, {"rtol": 0.2}, {"surrogate": "polynomial"}]
    if dim == 2 and all(own.linear or own.high < 8 * own.low for own in known[0]):
        variants += [{"meshes": "per-point"}] * 3  # On wider ranges they take minutes.
    case = Case(problem, options | variants[rng.integers(len(variants))], *known)
    if dim == 3:  # Absolute tolerances, as a flux that nearly cancels would take a huge mesh.
        sizes = {name: np.abs(own).max() for name, own in case.truth(case.samples()).items()}
        sizes = {name: max(size, 0.3) for name, size in sizes.items()}  # u varies by about 1.
        sizes |= dict.fromkeys(case.balance, sum(sizes[name] for name in case.balance))
        case.options["qtol"] = {name: 10 * qtol * sizes[name] for name in problem.quantities}
    return case


class Outcome(NamedTuple):
    """A quantity's error bar, its true error in the run's norm, and that of its moments."""

    name: str
    guaranteed: bool
    bar: float
    error: float
    moment_error: float
    rms: float


def outcomes(case, solution):
    """Each quantity against its truth. The errors are less the truth's own."""
    (y, weights), samples = case.rule(), case.samples()
    exact, at_samples = case.truth(y), case.truth(samples)
    for name, quantity in solution.quantities.items():
        mean = weights @ exact[name]
        std = math.sqrt(weights @ (exact[name] - mean) ** 2)
        error = math.sqrt(weights @ (quantity(y) - exact[name]) ** 2)
        if case.options.get("norm") != "l2":
            low, high = quantity.interval(samples)
            error = np.abs((low + high) / 2 - at_samples[name]).max()
        slack = TRUTH_ERROR * np.abs(at_samples[name]).max()
        errors = error - slack, max(abs(quantity.mean - mean), abs(quantity.std - std)) - slack
        rms = math.hypot(quantity.mean, quantity.std)
        yield Outcome(name, quantity.guaranteed, quantity.error_bound, *np.maximum(errors, 0), rms)


def imbalance(case, solution):
    """The largest sum of the fluxes and the source, over the sum of their error bars."""
    quantities = [solution.quantities[name] for name in case.balance]
    (y, weights), pointwise = case.rule(), case.options.get("norm") != "l2"
    sums = sum(quantity(case.samples() if pointwise else y) for quantity in quantities)
    size = np.abs(sums).max() if pointwise else math.sqrt(weights @ sums**2)
    return size / max(sum(quantity.error_bound for quantity in quantities), 1e-300)
