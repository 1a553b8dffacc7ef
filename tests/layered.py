"""Problems whose worst error can be found without the package's estimators or searches.

Layers in series have closed forms for u and for the statistics of the flux. Checkerboards and
L-shapes have none, but their bound must cover what `certify` gives at each corner of the box.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import mesh
from problems import LEFT, RIGHT, box, function, notched, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap

ROUNDING = 1e-6  # Relative errors below this say nothing about the sharpness of a bound.
SWITCHED_OFF = 0.01
FORMS = {"k": lambda p: p, "1 / R": lambda p: 1 / p, "10**logK": lambda p: 10**p}


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A datum that is a function, named in `FORMS`, of a parameter in (low, high)."""

    low: float
    high: float
    loguniform: bool = False
    form: str = "k"

    @property
    def distribution(self):
        ends = self.low, self.high
        return scipy.stats.loguniform(*ends) if self.loguniform else ends

    def spread(self, t):
        """The parameter for t in [0, 1], evenly in the logarithm if that has a meaning."""
        if self.low > 0 and self.form != "10**logK":
            return np.clip(self.low * (self.high / self.low) ** t, self.low, self.high)
        return np.clip(self.low + (self.high - self.low) * t, self.low, self.high)


class End(NamedTuple):
    """A "dirichlet" value, a "neumann" inflow, or a "robin" ambient value with its h."""

    kind: str
    value: float | Uncertain
    h: float | Uncertain = 0.0


class Layers(NamedTuple):
    """Equal strips across the unit square. Each datum is a number or `Uncertain`."""

    a: tuple
    sources: tuple = ()
    left: End = End("dirichlet", 0.0)
    right: End = End("dirichlet", 1.0)

    @property
    def loads(self):
        data = *self.sources, self.left.value, self.right.value
        return [datum for datum in data if isinstance(datum, Uncertain)]

    @property
    def uncertain(self):
        """In the order of the columns of y: the operator's data, and then the loads."""
        data = *self.a, self.left.h, self.right.h
        return [datum for datum in data if isinstance(datum, Uncertain)] + self.loads

    def problem(self):
        n = len(self.a)
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, 2)
        parameters = {
            datum: scfe.Parameter(msh, f"p{k}", datum.distribution)
            for k, datum in enumerate(self.uncertain)
        }
        strips = [function(msh, "DG", 0, lambda x, k=k: np.floor(n * x[0]) == k) for k in range(n)]

        def stated(datum):
            return FORMS[datum.form](parameters[datum]) if datum in parameters else datum

        def by_strip(data):
            return sum(stated(datum) * strip for datum, strip in zip(data, strips, strict=False))

        conditions = {}
        for tag, (kind, value, h) in ((LEFT, self.left), (RIGHT, self.right)):
            datum = (stated(h), stated(value)) if kind == "robin" else stated(value)
            conditions.setdefault(kind, {})[tag] = datum
        a = by_strip(self.a)
        return scfe.Problem(
            msh,
            list(parameters.values()),
            coefficient=a,
            source=by_strip(self.sources),
            facet_tags=side_tags(msh),
            quantities={"flux": lambda u: a * u.dx(0) * ufl.dx},
            **conditions,
        )

    def values(self, data, y):
        """Some data at rows of y, (len(y), len(data))."""
        columns = {datum: FORMS[datum.form](y[:, k]) for k, datum in enumerate(self.uncertain)}
        return np.stack([np.broadcast_to(columns.get(datum, datum), len(y)) for datum in data], 1)

    def exact(self, y):
        """The flux a u' at the n + 1 edges of the strips, u at both ends, and the norm of u."""
        n, ends = len(self.a), (self.left, self.right)
        a, f = self.values(self.a, y), self.values(self.sources or [0.0] * n, y)
        value, h = self.values([e.value for e in ends], y), self.values([e.h for e in ends], y)
        lost = np.hstack([np.zeros((len(y), 1)), np.cumsum(f, axis=1) / n])
        resistance, drop = (1 / a).mean(1), ((lost[:, 1:] + lost[:, :-1]) / 2 / a).mean(1)
        # u and the inflow at each end, as coefficients of u(0), of the flux at 0, and of 1.
        one, zero = np.ones(len(y)), np.zeros(len(y))
        u = np.array([[one, zero, zero], [one, resistance, -drop]])
        inflow = np.array([[zero, -one, zero], [zero, one, -lost[:, -1]]])
        rows = []
        for k, end in enumerate(ends):
            given = np.array([zero, zero, value[:, k]])
            robin = inflow[k] + h[:, k] * (u[k] - given)
            kinds = {"dirichlet": u[k] - given, "neumann": inflow[k] - given, "robin": robin}
            rows.append(kinds[end.kind])
        unknowns = np.cross(*rows, axis=0)
        unknowns /= unknowns[2]
        flux, at_ends = unknowns[1][:, None] - lost, (u * unknowns).sum(axis=1).T
        before, after = flux[:, :-1], flux[:, 1:]
        energy = ((before**2 + before * after + after**2) / 3 / a).mean(1)
        return flux, at_ends, np.sqrt(energy + (h * (at_ends - value) ** 2).sum(1))

    def reference(self, y):
        """The norm of u, or a hundredth of its largest over the loads, which is at a corner."""
        result = self.exact(y)[2]
        for corner in itertools.product(*[(load.low, load.high) for load in self.loads]):
            rows = y.copy()
            rows[:, y.shape[1] - len(corner) :] = corner
            result = np.maximum(result, SWITCHED_OFF * self.exact(rows)[2])
        return result


def in_series(count, low, high, loguniform=False):
    """A strip with a = 1 and so many uncertain ones, between u = 0 and u = 1."""
    return Layers((1.0, *(Uncertain(low, high, loguniform) for _ in range(count))))


def seeded_layers(seed):
    """Layers with 2 to 8 parameters over up to 4 decades, and the options to solve them with."""
    rng = np.random.default_rng(seed)
    count, decades = 2 + seed % 7, rng.choice([0.5, 1, 2, 3, 4])

    def positive():
        width = decades * rng.choice([1, rng.uniform(0.2, 1)])
        low, form = -width * rng.uniform(), str(rng.choice(["k", "k", "1 / R", "10**logK"]))
        if form == "10**logK":
            return Uncertain(low, low + width, form=form)
        return Uncertain(10**low, 10 ** (low + width), bool(rng.integers(2)), form)

    def load():
        return Uncertain(*[(0.0, 1.0), (-1.0, 1.0), (0.5, 2.0)][rng.integers(3)])

    spare = count - 1

    def perhaps(uncertain, otherwise):
        nonlocal spare
        if not spare or rng.uniform() < 0.5:
            return otherwise
        spare -= 1
        return uncertain()

    def end(kind, value):
        return End(kind, value, perhaps(positive, 2.0) if kind == "robin" else 0.0)

    left = end(str(rng.choice(["dirichlet", "neumann", "robin"])), perhaps(load, 1.0))
    right = end(str(rng.choice(["dirichlet", "robin"])), 0.0)
    heated = [perhaps(load, 1.0), perhaps(load, -0.5)] if rng.uniform() < 0.6 else []
    a = [1.0, *(positive() for _ in range(spare + 1))]
    sources = heated and heated + [0.0] * (len(a) - 2)
    a, sources = (tuple(data[k] for k in rng.permutation(len(data))) for data in (a, sources))
    degree = 1 if heated and rng.uniform() < 0.4 else 2
    rtol = rng.choice([0.1, 0.2] if degree == 1 else [0.01, 0.03, 0.1])
    return Layers(a, sources, left, right), {"degree": degree, "rtol": float(rtol)}


def true_errors(layers, solution):
    """The function from rows of y to relative energy errors, by rules that are exact for them."""
    msh, n = solution.mean().function_space.mesh, len(layers.a)
    vertices = msh.geometry.x[:, :2]
    triangles = vertices[geometry_dofmap(msh)]
    places = ((np.eye(3) / 2 + 1 / 6) @ triangles).reshape(-1, 2)
    weights = np.repeat(abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])) / 6, 3)
    strip, share = np.divmod(n * places[:, 0], 1)
    strip = strip.astype(int)
    nodes, gauss = np.polynomial.legendre.leggauss(3)

    def errors(y):
        flux, at_ends, _ = layers.exact(y)
        a = layers.values(layers.a, y)[:, strip]
        difference = solution.gradient(y, places)
        difference[..., 0] -= (flux[:, strip] * (1 - share) + flux[:, strip + 1] * share) / a
        squares = (a * (difference[..., 0] ** 2 + difference[..., 1] ** 2)) @ weights
        for x, end in enumerate((layers.left, layers.right)):
            if end.kind == "robin":
                edges = np.sort(vertices[abs(vertices[:, 0] - x) < 1e-12, 1])
                halves = np.diff(edges)[:, None] / 2
                heights = (edges[:-1, None] + halves * (1 + nodes)).ravel()
                u = solution.evaluate(y, np.column_stack([np.full(len(heights), x), heights]))
                integral = (u - at_ends[:, [x]]) ** 2 @ (halves * gauss).ravel()
                squares += layers.values([end.h], y)[:, 0] * integral
        return np.sqrt(squares) / layers.reference(y)

    def in_parts(y):
        y = np.atleast_2d(np.asarray(y, dtype=float))
        return np.concatenate(
            [errors(p) for p in np.array_split(y, 1 + len(y) * len(places) // 2**22)]
        )

    return in_parts


def worst_error(layers, solution, samples=3000, starts=8, steps=20):
    """The largest true error that a scan finds, and its y.

    It tries all corners, and samples inside the box and on its faces. From the worst of those,
    random steps of all lengths climb along the axes and across them.
    """
    errors, data = true_errors(layers, solution), layers.uncertain
    rng, N = np.random.default_rng(0), len(data)

    def physical(t):
        return np.stack([datum.spread(t[:, k]) for k, datum in enumerate(data)], axis=1)

    corners = list(itertools.product((0.0, 1.0), repeat=N))
    inside, near_faces = rng.random((samples // 2, N)), rng.uniform(-0.5, 1.5, (samples // 2, N))
    t = np.unique(np.vstack([corners, inside, near_faces.clip(0, 1)]), axis=0)
    t = t[np.argsort(-errors(physical(t)))[:starts]]
    for _ in range(steps):
        shape = starts, 32, N
        moves = rng.normal(size=shape) * 10 ** rng.uniform(-3, -0.3, (*shape[:2], 1))
        moves *= rng.random(shape) < rng.choice([1 / N, 1], (*shape[:2], 1))
        moves[:, 0] = 0
        trials = (t[:, None] + moves).clip(0, 1)
        found = errors(physical(trials.reshape(-1, N))).reshape(shape[:2])
        t = trials[np.arange(starts), found.argmax(axis=1)]
    return float(found.max()), physical(t)[found.max(axis=1).argmax()]


def flux_statistics(layers):
    """The mean, standard deviation, and first and total Sobol indices of the flux of `in_series`.

    The flux is 1 / S for a sum S of independent resistances. As the integral of exp(-t S) over t,
    its conditional moments are integrals of products of their Laplace transforms.
    """
    n, step = len(layers.a), 0.25
    t = np.exp(np.arange(-28, 7, step))
    nodes, gauss = np.polynomial.legendre.leggauss(96)
    apart, together = [], []
    for datum in layers.a:
        k, weights = np.array([datum]), np.ones(1)
        if isinstance(datum, Uncertain):
            k = datum.spread((nodes + 1) / 2)
            weights = gauss * (1 if datum.loguniform else k)
        decay, weights = np.exp(-np.outer(t, 1 / (n * k))), weights / weights.sum()
        apart.append(np.outer(decay @ weights, decay @ weights))
        together.append((decay * weights) @ decay.T)

    def product_mean(shared):
        """Of the fluxes at two draws that share some layers."""
        factors = [together[k] if k in shared else apart[k] for k in range(n)]
        return step**2 * t @ np.prod(factors, axis=0) @ t

    every = set(range(n))
    squared_mean, square = product_mean(set()), product_mean(every)
    variance = square - squared_mean
    first = [(product_mean({k}) - squared_mean) / variance for k in range(1, n)]
    total = [(square - product_mean(every - {k})) / variance for k in range(1, n)]
    return np.sqrt(squared_mean), np.sqrt(variance), first, total


def patchwork(shape, count, bounds):
    """A heated "checkerboard" or "l-shape" of square blocks, which take the parameters in turn."""
    side = 4 if shape == "l-shape" else 2 if count <= 4 else 3
    msh = notched(2, 4) if shape == "l-shape" else box(2, 2 * side)[0]
    k = [scfe.Parameter(msh, f"k{n}", bounds) for n in range(count)]
    stride = 2 if side == 2 and count > 2 else 3

    def owner(x):
        column, row = np.floor(side * x[:2])
        return (column + stride * row) % count

    blocks = [function(msh, "DG", 0, lambda x, n=n: owner(x) == n) for n in range(count)]
    a = sum(own * block for own, block in zip(k, blocks, strict=True))
    return scfe.Problem(msh, k, coefficient=a, source=1.0)


def worst_corner(problem, solution):
    """The largest value of `certify` at the corners of the box, and its y."""
    corners = np.array(list(itertools.product(*solution.parameters.values())))
    bounds = scfe.certify(problem, solution, corners)
    return float(bounds.max()), corners[bounds.argmax()]
