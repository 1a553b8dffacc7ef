"""Small problems for the iterative solvers, and checks of their fluxes on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import BOTTOM, LEFT, RIGHT, TOP, box

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion.duals import Duals
from scfe_dolfinx.diffusion.flux_rules import net_supply
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.faces import INTERIOR, NEUMANN
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.problem import model_of


def misses(space, load, y, U, sigma):
    """The largest miss of the constraints on facets, and in cells, over the largest flow.

    The flows are integrals of the fluxes' values on the faces. A cell's balance is tested with 1,
    and a facet's with the monomials that a normal component can hold. Facets are matched by their
    midpoints. The data must be polynomials of low degree.
    """
    scheme, comm, owned = space.scheme, space.comm, space.mesh.owned
    rule = space.faces.quadrature(tuple(range(4)), slice(owned), 2 * sigma.degree + 2)[1]
    outward, kind = sigma.outward(rule), space.faces.kind[rule.cells, rule.sides]
    flows = rule.integral(outward)
    largest = comm.allreduce(np.abs(flows).max(initial=0), MPI.MAX)

    cells = Quadrature.in_cells(space.faces.initial, space.record, slice(owned), 2 * sigma.degree)
    net = cells.integral(net_supply(scheme, load, y, cells, U[space.dofmap[:owned]]))
    np.add.at(net, rule.cells, flows)
    has_sink = scheme.operator.absorption(cells, y).any(axis=(1, 2))
    in_cells = comm.allreduce(np.abs(net[~has_sink]).max(initial=0), MPI.MAX)

    given = rule.points.facet >= 0
    outward[given] -= load.inflow.at(rule.points[np.flatnonzero(given)], y)
    X = simplex.quadrature(scheme.dim - 1, 2 * sigma.degree + 2)[0]
    tests = [X[:, k] ** power for k in range(scheme.dim - 1) for power in range(sigma.degree)]
    moments = np.hstack([rule.integral(outward * test[:, None]) for test in tests])
    corners = rule.geometry.vertices[
        np.arange(len(rule))[:, None], simplex.face_vertices(scheme.dim)[rule.sides]
    ]
    bound = np.isin(kind, (INTERIOR, NEUMANN))
    parts = np.sort(corners, axis=1).mean(axis=1)[bound], moments[bound]
    midpoints, moments = (np.concatenate(comm.allgather(part)) for part in parts)
    facets = np.unique(midpoints, axis=0, return_inverse=True)[1].ravel()
    sums = np.zeros_like(moments)
    np.add.at(sums, facets, moments)
    return np.abs(sums).max() / largest, in_cells / largest


def sides(msh, tags, **data):
    """A problem with a source and two materials, which have a `contrast` and a common `shape`."""
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (2, 5))
    a = ufl.conditional(x[0] < 0.5, data.pop("contrast", 10) * k, 1) * data.pop("shape", 1)
    return scfe.Problem(msh, [k], **{"coefficient": a, "source": 1, "facet_tags": tags} | data)


def two_parts(dim, n):
    """Two slabs that do not touch. One has a Dirichlet side, and the other a Robin side."""
    full, _ = box(dim, n, comm=MPI.COMM_SELF)
    x, cells = full.geometry.x[:, :dim], geometry_dofmap(full)
    used, cells = np.unique(cells[x[cells].mean(1)[:, 0] // (1 / n) != n // 2], return_inverse=True)
    rows = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", full.basix_cell(), 1, shape=(dim,))
    msh = mesh.create_mesh(MPI.COMM_WORLD, cells.reshape(-1, dim + 1)[rows], element, x[used][rows])
    facets = [mesh.locate_entities(msh, dim - 1, lambda p, end=end: p[0] == end) for end in (0, 1)]
    order, values = (
        np.argsort(np.concatenate(facets)),
        np.repeat([LEFT, RIGHT], [len(f) for f in facets]),
    )
    tags = mesh.meshtags(
        msh, dim - 1, np.concatenate(facets)[order], values[order].astype(np.int32)
    )
    return sides(msh, tags, dirichlet={LEFT: 0}, robin={RIGHT: (3, 1)})


def problem_of(kind, dim):
    """A small problem that has one kind of term or difficulty."""
    n = 8 if dim == 2 else 4
    if kind == "two parts":
        return two_parts(dim, n)
    msh, tags = box(dim, n)
    x, outlet = ufl.SpatialCoordinate(msh), {"dirichlet": {BOTTOM: 0}}
    middle = mesh.meshtags(
        msh, dim - 1, mesh.locate_entities(msh, dim - 1, lambda p: p[1] == 0.5), 1
    )
    if kind == "flat":  # Skew cells too, whose mass matrices are badly conditioned.
        msh.geometry.x[:, 1] *= 1 + 0.3 * msh.geometry.x[:, 1]
        msh.geometry.x[:, 1] *= 0.02
    dS = ufl.Measure("dS", domain=msh, subdomain_data=middle)
    data = {
        "dirichlet": {"dirichlet": {BOTTOM: 0, RIGHT: x[1]}, "neumann": {TOP: 1 + x[0]}},
        "inner dirichlet": {"facet_tags": middle, "dirichlet": {1: 0}},
        "robin": {"robin": {BOTTOM: (1e-3, 0), TOP: (1e3, 1)}, "neumann": {RIGHT: 2}},
        "reaction": {"reaction": ufl.conditional(x[1] < 0.5, 3, 0), "neumann": {TOP: 1}},
        "contrast": {"contrast": 1e8, "dirichlet": {RIGHT: 0}, "neumann": {TOP: 1}},
        "anisotropy": {"shape": ufl.as_matrix(np.eye(dim) + 3), **outlet},
        "flat": {"reaction": ufl.conditional(x[0] < 0.5, 3, 0), "robin": {BOTTOM: (1, 0)}},
        "axisymmetry": {"axisymmetric": True, "robin": {RIGHT: (2, 1)}, **outlet},
        "inner inflow": {"quantities": {"q": lambda u: (1 + x[0]) * ufl.avg(u) * dS(1)}, **outlet},
        "imposed flux": {"quantities": {"q": lambda u: x[0] * u.dx(1) * ufl.dx}, **outlet},
    }
    return sides(msh, tags, **data[kind])


KINDS = (
    "dirichlet",
    "inner dirichlet",
    "robin",
    "reaction",
    "contrast",
    "anisotropy",
    "flat",
    "two parts",
    "inner inflow",
    "imposed flux",
)
CASES = [(kind, dim) for dim in (2, 3) for kind in KINDS] + [("axisymmetry", 2)]


def check_multigrid(kind, dim, degree):
    """With no memory for a factorisation, solutions and bounds are nearly those with one.

    A problem with a quantity is checked by its dual. The fluxes have the weights of their own y.
    """
    model, comm = model_of(problem_of(kind, dim)), MPI.COMM_WORLD
    duals, y = Duals(model).distinct[1:], np.array([[0.4], [0.4]])
    load = duals[0].load if duals else model.load
    assert bool(duals) == (kind in ("inner inflow", "imposed flux"))
    live = LiveMesh.build(comm, model.first_mesh.block(comm))
    found = []
    for memory in (np.inf, 1e-9):
        with Space(Scheme(model, degree, comm, duals=duals, max_memory=memory), live) as space:
            assert space.direct == (memory > 1)
            solved = space.solve(load, y[:1])
            # The second function is far from the solution, but its flux must balance all the same.
            U = (found[0][0] if found else solved) * [1, 0.5]
            sigma = space.equilibration(y[:1]).fluxes(load, y, space.dofmap, U)
            assert max(misses(space, load, y, U, sigma)) < 3e-12
            squares = Majorant(space.scheme, space.faces, load, y, space.dofmap, U, sigma).squares()
            found.append((solved, comm.allreduce(squares.sum(axis=0)) ** 0.5))
    (U, bounds), (iterated, rough_bounds) = found
    assert iterated == pytest.approx(U, abs=1e-5 * comm.allreduce(np.abs(U).max(), MPI.MAX))
    assert rough_bounds == pytest.approx(bounds, rel=0.02)
