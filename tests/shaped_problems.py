"""Seeded problems with closed forms on curved and moving domains, whose geometry is exact.

A shell has constant data and a solution that depends on its radius alone. It is the image of a box
under a `displacement`, or a slab whose inner cells are curved. A manufactured problem lives on the
image of a box under a polynomial, which its curved cells hold exactly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import ufl
from round_parts import mapped_box

import scfe_dolfinx as scfe

TRUTH_ERROR = 1e-9  # The truths are good to this share of a quantity's size.
_GAUSS = 24


class Case(NamedTuple):
    """A problem, the options of its run, and its exact quantities for one row of y, by name."""

    problem: scfe.Problem
    options: dict
    truth: Callable


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _gauss(dim):
    """Points (dim, n) and weights of the unit box."""
    t, w = np.polynomial.legendre.leggauss(_GAUSS)
    points = np.reshape(np.meshgrid(*[(t + 1) / 2] * dim), (dim, -1))
    return points, np.prod(np.meshgrid(*[w / 2] * dim), axis=0).ravel()


def _options(rng, dim):
    degree = _pick(rng, 1, 2, 2, 3) if dim == 2 else 2
    qtol = {1: 0.01, 2: 0.002, 3: 0.0005}[degree] * (1 if dim == 2 else 4)
    meshes = _pick(rng, "single", "single", "single", "per-point") if dim == 2 else "single"
    return {
        "degree": degree,
        "qtol": qtol,
        "meshes": meshes,
        "norm": _pick(rng, "max", "max", "l2"),
    }


class Shell(NamedTuple):
    """A kind of shell. Its area at the radius r is `area` times r to the `power`.

    Attributes:
        place: Maps the radius and the box's other coordinates to the real ones.
        radial: The axis of the box along which the radius grows.
    """

    dim: int
    power: int
    area: float
    place: Callable
    radial: int = 0
    axisymmetric: bool = False


def _on_sphere(r, t, z):
    polar, azimuth = 0.8 + 0.7 * t, 0.9 * z
    return [
        r * ufl.sin(polar) * ufl.cos(azimuth),
        r * ufl.sin(polar) * ufl.sin(azimuth),
        r * ufl.cos(polar),
    ]


SHELLS = {
    "slab": Shell(2, 0, 1.0, lambda r, t: [r, t]),
    "block": Shell(3, 0, 1.0, lambda r, t, z: [r, t, z]),
    "ring": Shell(2, 1, 1.2, lambda r, t: [r * ufl.cos(1.2 * t), r * ufl.sin(1.2 * t)]),
    "tube": Shell(3, 1, 1.0, lambda r, t, z: [r * ufl.cos(t), r * ufl.sin(t), z]),
    "sphere": Shell(3, 2, 0.9 * (math.cos(0.8) - math.cos(1.5)), _on_sphere),
    "revolved tube": Shell(2, 1, math.tau, lambda r, t: [r, t], 0, True),
    "revolved sphere": Shell(
        2,
        2,
        math.tau * (1 - math.cos(1.3)),
        lambda r, t: [r * ufl.sin(1.3 * t), r * ufl.cos(1.3 * t)],
        1,
        True,
    ),
}


def radial_functions(power, k, c, f, r):
    """Two solutions without the source and one with it, as values (3, ...) and slopes."""
    one = np.ones_like(r)
    if not c:
        second = np.log(r) if power == 1 else r ** (1 - power) / (1 - power)
        scale = -f / (k * (power + 1))
        return np.array([one, second, scale * r**2 / 2]), np.array([0 * r, r**-power, scale * r])
    m, order = math.sqrt(c / k), (power - 1) / 2
    kinds = scipy.special.iv, scipy.special.kv
    values = [r**-order * bessel(order, m * r) for bessel in kinds]
    slopes = [
        sign * m * r**-order * bessel(order + 1, m * r)
        for sign, bessel in zip((1, -1), kinds, strict=True)
    ]
    return np.array([*values, f / c * one]), np.array([*slopes, 0 * r])


def _wiggled(*X):
    """A map of the unit box onto itself that bends only the cells of one half."""
    bump = np.prod([np.sin(np.pi * along) for along in X[1:]], axis=0) * np.maximum(
        np.sin(math.tau * X[0]), 0
    )
    return [along + 0.06 * bump * (-1) ** k for k, along in enumerate(X)]


def shell(rng, name):
    """A shell with a condition of any kind on each of its two faces, which may move."""
    dim, power, area, place, radial, axisymmetric = SHELLS[name]
    counts, flat = (4, 3, 2)[:dim] if power == 0 else (2, 3, 2)[:dim], power == 0
    offset = float(flat or name == "revolved tube")  # Keeps the mesh away from the radius 0.

    def mapping(*X):
        first, *others = _wiggled(*X) if flat else X
        return [first + offset, *others]

    msh, tags = mapped_box(counts, mapping, _pick(rng, 2, 3) if flat else 1)
    fixed = {
        "k": rng.uniform(0.5, 3),
        "h": rng.uniform(1, 10),
        "f": _pick(rng, 0.0, rng.uniform(1, 5)),
    }
    fixed |= {"c": _pick(rng, 0.0, 0.0, rng.uniform(0.5, 4))}
    fixed |= (
        {"inner": 1.0, "outer": 2.0}
        if flat
        else {"inner": rng.uniform(0.5, 1), "outer": rng.uniform(1.5, 2)}
    )
    ranges = {"k": (fixed["k"], fixed["k"] * rng.uniform(1.5, 4))}
    ranges |= _pick(rng, {}, {"h": (fixed["h"], 3 * fixed["h"])})
    for radius in _pick(rng, (), (), ("inner",), ("outer",), ("outer",), ("inner", "outer")):
        reach = rng.uniform(0.03, 0.18)
        ranges[radius] = fixed[radius] - reach, fixed[radius] + reach
    kinds = _pick(rng, "DD", "DR", "RD", "NR", "RR", "ND", "RN")
    if "R" not in kinds:
        ranges.pop("h", None)
    parameters = {key: scfe.Parameter(msh, key, bounds) for key, bounds in ranges.items()}
    data, X = fixed | parameters, list(ufl.SpatialCoordinate(msh))
    sides, given = (2 * radial + 1, 2 * radial + 2), (rng.uniform(3, 6), rng.uniform(-1, 1))
    others = [along for k, along in enumerate(X) if k != radial]
    moved = place(data["inner"] + (X[radial] - offset) * (data["outer"] - data["inner"]), *others)
    by_kind = {
        kind: {s: g for s, g, own in zip(sides, given, kinds, strict=True) if own == kind}
        for kind in "DNR"
    }
    still = flat and not {"inner", "outer"} & set(ranges)
    problem = scfe.Problem(
        msh,
        list(parameters.values()),
        coefficient=data["k"],
        source=data["f"],
        reaction=data["c"],
        facet_tags=tags,
        dirichlet=by_kind["D"],
        neumann=by_kind["N"],
        robin={side: (data["h"], ambient) for side, ambient in by_kind["R"].items()},
        axisymmetric=axisymmetric,
        displacement=None if still else ufl.as_vector(moved) - ufl.as_vector(X),
        quantities={
            "inflow": scfe.Flux(sides[0]),
            "content": lambda u: u * ufl.dx,
            "skin": lambda u: (1 + u) * ufl.ds(sides[1]),
        },
    )

    def truth(y):
        at = fixed | dict(zip(ranges, y, strict=True))
        k, h, ends = at["k"], at["h"], np.array([at["inner"], at["outer"]])
        values, slopes = radial_functions(power, k, at["c"], at["f"], ends)
        inflows = k * slopes * [-1, 1]
        rows = {"D": values, "N": inflows, "R": values + inflows / h}
        system = np.array([rows[kind][:, side] for side, kind in enumerate(kinds)])
        weights = np.append(np.linalg.solve(system[:, :2], given - system[:, 2]), 1)
        (t,), w = _gauss(1)
        r, areas = ends[0] + t * np.ptp(ends), area * ends**power
        inside = weights @ radial_functions(power, k, at["c"], at["f"], r)[0]
        return {
            "inflow": areas[0] * weights @ inflows[:, 0],
            "content": np.ptp(ends) * area * w @ (inside * r**power),
            "skin": areas[1] * (1 + weights @ values[:, 1]),
        }

    return Case(problem, _options(rng, dim), truth)


def manufactured(rng, dim):
    """A wave on a bent box with a condition of each kind. The box may also bulge and turn."""
    order, bends = _pick(rng, 2, 3), rng.uniform(-0.25, 0.25, (dim, dim))
    wave, moves = rng.uniform(0.5, 1.5, dim), _pick(rng, False, True)
    matrix = _pick(rng, np.eye(dim), np.eye(dim) + 0.3 * np.ones((dim, dim)) + np.diag(range(dim)))
    reaction, transfer = _pick(rng, 0.0, 2.0), rng.uniform(1, 5)

    def bent(*X):
        return [
            X[i] + sum(bends[i, j] * X[j] ** order * (i != j) for j in range(dim))
            for i in range(dim)
        ]

    def displacement(x, s, lib):
        return [s * x[0] * lib.cos(x[1]), s * x[0] * x[0] / 2, *[s * x[1] / 3] * (dim - 2)]

    def exact(x, k, lib):
        return 1 + lib.sin(sum(w * along for w, along in zip(wave, x, strict=True))) / k

    msh, tags = mapped_box((2,) * dim, bent, order)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    k, s = (
        scfe.Parameter(msh, "k", (1, rng.uniform(1.5, 3))),
        scfe.Parameter(msh, "s", (-0.1, 0.15)),
    )
    a, u = k * ufl.as_matrix(matrix.tolist()), exact(x, k, ufl)
    inflow = ufl.dot(a * ufl.grad(u), n)
    problem = scfe.Problem(
        msh,
        [k, s][: 1 + moves],
        coefficient=k if np.array_equal(matrix, np.eye(dim)) else a,
        source=-ufl.div(a * ufl.grad(u)) + reaction * u,
        reaction=reaction,
        facet_tags=tags,
        dirichlet={1: u},
        robin={2: (transfer, u + inflow / transfer)},
        neumann=dict.fromkeys(range(3, 2 * dim + 1), inflow),
        displacement=ufl.as_vector(displacement(x, s, ufl)) if moves else None,
        quantities={
            "moment": lambda u: x[0] * u * ufl.dx,
            "slope": lambda u: u.dx(1) * ufl.dx,
            "skin": lambda u: u * n[0] * ufl.ds(2),
        },
    )

    def truth(y):
        def place(X):
            x = bent(*X)
            return np.add(x, displacement(x, y[1], np)) if moves else np.array(x)

        def gradient(X):
            steps = 1e-30j * np.eye(dim)[:, :, None]
            return np.transpose([place(X + step).imag / 1e-30 for step in steps], (2, 1, 0))

        X, w = _gauss(dim)
        x, volumes = place(X), w * np.linalg.det(gradient(X))
        face, face_weights = _gauss(dim - 1)
        face = np.vstack([np.ones(face.shape[1]), face])
        F = gradient(face)
        along_x = face_weights * np.linalg.det(F) * np.linalg.inv(F)[:, 0, 0]
        return {
            "moment": volumes @ (x[0] * exact(x, y[0], np)),
            "slope": volumes @ (wave[1] * np.cos(wave @ x) / y[0]),
            "skin": along_x @ exact(place(face), y[0], np),
        }

    return Case(problem, _options(rng, dim), truth)


KINDS = [*SHELLS, "manufactured in 2D", "manufactured in 2D", "manufactured in 3D"]


def seeded_case(seed):
    """The kind and the case for a seed. The kinds take turns."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    return kind, shell(rng, kind) if kind in SHELLS else manufactured(rng, int(kind[-2]))


def errors_over_bars(case, solution):
    """For each quantity, the true error of its values in the run's norm, over its bar."""
    low, high = np.transpose(list(solution.parameters.values()))
    t, w = np.polynomial.legendre.leggauss(5)
    grid = np.reshape(np.meshgrid(*[(t + 1) / 2] * len(low)), (len(low), -1)).T
    weights = np.prod(np.meshgrid(*[w / 2] * len(low)), axis=0).ravel()
    corners = np.indices((2,) * len(low)).reshape(len(low), -1).T
    y = low + (high - low) * np.vstack([grid, corners])
    truths, ratios = [case.truth(row) for row in y], {}
    for name, quantity in solution.quantities.items():
        exact = np.array([truth[name] for truth in truths])
        errors, inner = np.abs(quantity(y) - exact), slice(len(grid))
        of_values = math.sqrt(weights @ errors[inner] ** 2)
        if case.options["norm"] == "max":
            of_values = errors.max()
        error = of_values - TRUTH_ERROR * np.abs(exact).max()
        ratios[name] = float(max(error, 0.0) / quantity.error_bound)
    return ratios
