"""Seeded problems with every kind of term, and the check of their bound against a true error."""

from typing import NamedTuple

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, mesh
from plain_solver import PlainSolver
from problems import BOTTOM, LEFT, RIGHT, TOP, box, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of

SCALES = 10.0 ** np.arange(-3, 4)


def statement(msh, tags, seed, axisymmetric):
    """The parameters and the other arguments of a problem on the unit square or cube.

    Over the seeds, h and c take each decade from 1e-3 to 1e3, the anisotropy is 1, 10 or 100 along
    random axes, and the level is held by a Dirichlet side, by convection, or by the reaction alone.
    Random numbers are constants, so that the seeds share their compiled forms.
    """
    rng, dim, x = np.random.default_rng(seed), msh.topology.dim, ufl.SpatialCoordinate(msh)

    def constant(value):
        return fem.Constant(msh, np.float64(value))

    def wave():
        return ufl.sin(ufl.dot(constant(rng.uniform(-3, 3, dim)), x) + constant(rng.uniform(0, 6)))

    def around(name, centre):
        spread = rng.uniform(0.2, 0.5)
        return scfe.Parameter(msh, name, (centre * (1 - spread), centre * (1 + spread)))

    k, c = around("k", 10 ** rng.uniform(-0.5, 0.5)), around("c", SCALES[seed % 7])
    h, outside = around("h", SCALES[(3 * seed + 2) % 7]), around("outside", 1)
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    strengths = np.geomspace(1, 10.0 ** (seed % 3), dim) / 10 ** (seed % 3 / 2)
    shape = constant(axes * strengths @ axes.T)
    a = (ufl.conditional(x[1] < 0.5, k, 1) + constant(0.1 * (seed % 2)) * wave()) * shape
    data = {"coefficient": a, "reaction": c * (1 + constant(0.5) * wave())}
    data["source"] = constant(rng.uniform(2, 6)) * (1 + wave()) + c * outside * constant(0.5)
    data["neumann"] = {TOP: constant(rng.uniform(-1, 1)) * (1 + wave())}
    if seed % 5:
        data["robin"] = {
            RIGHT: (h * (1 + constant(0.3) * wave()), outside + constant(0.3) * wave())
        }
    if seed % 5 > 2:
        data["dirichlet"] = {BOTTOM: constant(0.3) * wave()}
    if not axisymmetric:
        data["neumann"][LEFT] = outside * constant(0.5)
    return [k, c, h, outside], data | {"facet_tags": tags, "axisymmetric": axisymmetric}


class Outcome(NamedTuple):
    solution: scfe.Solution
    certified: np.ndarray
    true: np.ndarray


def bound_and_error(seed, dim, axisymmetric, **options):
    """Solve, and measure the error where the run found it largest and at two random values.

    The truth is a plain solve of a much higher degree, on the solution's mesh or a finer one.
    """
    msh, tags = box(dim, 4 if dim == 2 else 2)
    parameters, data = statement(msh, tags, seed, axisymmetric)
    problem = scfe.Problem(msh, parameters, **data)
    solution = scfe.solve(problem, **options)
    result, rng = result_of(solution), np.random.default_rng(seed)
    worst = np.unique(result.samples[np.argsort(-result.errors)[:4]], axis=0)
    y = result.surrogate.box.physical(np.vstack([worst, rng.uniform(-1, 1, (2, len(parameters)))]))
    fine = solution.mean().function_space.mesh
    if dim == 2 and len(fine.geometry.x) < 500:
        fine.topology.create_entities(1)
        fine = mesh.refine(fine)[0]
    parameters, data = statement(fine, side_tags(fine), seed, axisymmetric)
    reference = PlainSolver(fine, parameters, 5 if dim == 2 else 4, **data)
    return Outcome(
        solution, scfe.certify(problem, solution, y), reference.relative_errors(solution, y)
    )
