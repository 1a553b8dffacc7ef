"""Problems with closed forms, for the tests that pin what release 0.2 added to the documentation.

The tests in this folder are programs that a user of that release could have written. A later
release may add to what they see, but must pass them as they are. They use only documented names,
and compare with closed forms to the tolerance that was asked for.
"""

import contextlib
import csv
import io
import itertools
import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import mesh

import scfe_dolfinx as scfe

DATA = Path(__file__).parents[1] / "data"
SHAPES = Path(__file__).parents[1] / "gmsh_files" / "shapes"
LEFT, RIGHT, BOTTOM, TOP, SEAM = 1, 2, 3, 4, 9

# Values of (k, c) for the fin, with the corners of their ranges.
Y = np.array([[1.0, 1.0], [1.0, 4.0], [3.0, 1.0], [3.0, 4.0], [1.3, 2.9], [2.4, 1.7]])
FIN_FILE = """
mesh = "square.msh"
coefficient = "k"
reaction = "c"

[parameters]
k = [1, 3]
c = [1, 4]

[dirichlet]
left = 1

[quantities]
flow = { flux = "left" }
warmth = { average = "u" }
"""

# Here flow = -sqrt(q) and heat = sqrt(q) / k.
LOGNORMAL_FILE = """
mesh = "square.msh"
coefficient = "k"
source = "sqrt(q)"

[parameters]
k = { distribution = "lognormal", median = 2, sigma = 0.3 }
q = [0, 1]

[dirichlet]
left = 0

[quantities]
heat = { average = "3 * u" }
flow = { flux = "left" }
"""


def sides(msh):
    """Tag 2k + 1 where x_k is least, 2k + 2 where it is largest, and SEAM halfway along x."""
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    x, tags = msh.geometry.x, {}
    planes = {SEAM: (0, (x[:, 0].min() + x[:, 0].max()) / 2)}
    for k in range(dim):
        planes |= {2 * k + 1: (k, x[:, k].min()), 2 * k + 2: (k, x[:, k].max())}
    for tag, (k, place) in planes.items():
        found = mesh.locate_entities(msh, dim - 1, lambda x, k=k, at=place: abs(x[k] - at) < 1e-6)
        tags |= dict.fromkeys(found, tag)
    return mesh.meshtags(msh, dim - 1, *np.array(sorted(tags.items()), np.int32).T.copy())


def square(n=2, **options):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, **options)
    return msh, sides(msh)


def write_square(folder, n=4):
    """Write the unit square as square.msh, with the regions "near" and "far" split at x = 0.5."""
    node = 1 + np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    lines = {"left": node[0], "right": node[n], "bottom": node[:, 0], "top": node[:, n]}
    groups = {
        "probe": [(node[n // 4, n // 2],)],
        "pair": [(node[n // 4, n // 4],), (node[n // 2, 3 * n // 4],)],
        "seam": list(itertools.pairwise(node[n // 2])),
        **{name: list(itertools.pairwise(line)) for name, line in lines.items()},
        "near": [],
        "far": [],
    }
    for i, j in np.ndindex(n, n):
        (a, b), (c, d) = node[i : i + 2, j : j + 2]
        groups["near" if i < n // 2 else "far"] += [(a, c, d), (a, d, b)]
    names, elements = [], []
    for tag, (name, members) in enumerate(groups.items(), 1):
        dim = len(members[0]) - 1
        names.append(f'{dim} {tag} "{name}"')
        for member in members:
            words = (len(elements) + 1, (15, 1, 2)[dim], 2, tag, tag, *member)
            elements.append(" ".join(map(str, words)))
    nodes = [f"{number} {i / n} {j / n} 0" for (i, j), number in np.ndenumerate(node)]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for section, rows in {"PhysicalNames": names, "Nodes": nodes, "Elements": elements}.items():
        text += "\n".join([f"${section}", str(len(rows)), *rows, f"$End{section}\n"])
    (Path(folder) / "square.msh").write_text(text)


def fin(quantities=None):
    """-k u'' + c u = 0 with u(0) = 1 and u'(1) = 0, which no mesh solves exactly."""
    msh, tags = square()
    k, c = scfe.Parameter(msh, "k", (1, 3)), scfe.Parameter(msh, "c", (1, 4))
    if quantities is None:
        quantities = {"flow": scfe.Flux(LEFT), "warmth": lambda u: u * ufl.dx}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1}, "quantities": quantities}
    return scfe.Problem(msh, [k, c], coefficient=k, reaction=c, **data)


def decay(y):
    y = np.asarray(y)
    return np.sqrt(y[..., 1] / y[..., 0])


def fin_u(y, x):
    return np.cosh(decay(y) * (1 - x)) / np.cosh(decay(y))


def fin_warmth(y):
    return np.tanh(decay(y)) / decay(y)


def fin_flow(y):
    return np.asarray(y)[..., 1] * fin_warmth(y)


def fin_flow_gradient(y):
    """By complex steps, which are exact to rounding."""
    return np.stack([fin_flow(y + 1e-20j * step).imag / 1e-20 for step in np.eye(2)], axis=-1)


def fin_statistics(function):
    """The moments and the Sobol indices of a function of (k, c), by a tensor Gauss rule."""
    t, w = np.polynomial.legendre.leggauss(30)
    values, w = function(np.stack(np.meshgrid(2 + t, 2.5 + 1.5 * t, indexing="ij"), -1)), w / 2
    mean = w @ values @ w
    variance = w @ (values - mean) ** 2 @ w
    k, c = (w @ (part - mean) ** 2 / variance for part in (values @ w, w @ values))
    return SimpleNamespace(
        mean=mean,
        std=np.sqrt(variance),
        rms=np.sqrt(variance + mean**2),
        first={"k": k, "c": c},
        total={"k": 1 - c, "c": 1 - k},
    )


FLOW, WARMTH = fin_statistics(fin_flow), fin_statistics(fin_warmth)


def graded():
    """a = k exp(p x) between u = 1 and 0: neither separable nor bounded. A stored file needs it."""
    msh, tags = square()
    k = scfe.Parameter(msh, "k", scipy.stats.lognorm(0.3, scale=2))
    p = scfe.Parameter(msh, "p", (0.5, 1.5))
    return scfe.Problem(
        msh,
        [k, p],
        coefficient=k * ufl.exp(p * ufl.SpatialCoordinate(msh)[0]),
        facet_tags=tags,
        dirichlet={LEFT: 1, RIGHT: 0},
        quantities={"flow": scfe.Flux(LEFT), "warmth": lambda u: u * ufl.dx},
    )


def assert_is_graded(solution, qtol):
    """Check the root mean square errors of the quantities, and their moments."""
    (z, w), (t, v) = np.polynomial.hermite_e.hermegauss(7), np.polynomial.legendre.leggauss(8)
    y = np.array(list(itertools.product(2 * np.exp(0.3 * z), 1 + t / 2)))
    weights, (k, p) = np.outer(w / w.sum(), v / 2).ravel(), y.T
    for name, exact in {"flow": -k * p / np.expm1(-p), "warmth": 1 / p - 1 / np.expm1(p)}.items():
        quantity, mean = solution.quantities[name], weights @ exact
        error = np.sqrt(weights @ (quantity(y) - exact) ** 2)
        assert error <= quantity.error_bound <= 1.01 * qtol * np.sqrt(weights @ exact**2), name
        moments = mean, np.sqrt(weights @ (exact - mean) ** 2)
        assert (quantity.mean, quantity.std) == pytest.approx(moments, abs=quantity.error_bound)


def assert_holds(quantity, y, exact, qtol):
    """The values are within the error bar, and that is within the share `qtol` of the largest."""
    size = np.abs(exact).max()
    assert np.abs(quantity(y) - exact).max() <= quantity.error_bound + 1e-11 * size
    assert quantity.error_bound <= 1.01 * qtol * size


def command(*words):
    """Do what `python -m scfe_dolfinx` does, in this process."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["scfe", *map(str, words)]),
        mock.patch.object(sys, "path", list(sys.path)),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("scfe_dolfinx", run_name="__main__")
        except SystemExit as end:
            status = end.code or 0
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def finished_run(folder, text, flags):
    """The folder of a run of the problem file `text`, which reached its tolerance."""
    write_square(folder)
    (folder / "strip.toml").write_text(text)
    result = command("run", folder / "strip.toml", "--out", folder / "run", *flags.split())
    assert result.status == 0, result.err
    return folder / "run"


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


def table(text):
    """The columns of a CSV text by heading."""
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def assert_refused(result):
    assert result.status == 2
    assert len(result.err.strip().splitlines()) == 1
