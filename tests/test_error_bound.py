"""The constant-free bound is never below the true error, and not far above it."""

import contextlib

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from problems import LEFT, TOP, box, mostly_slow, random_problem
from random_terms import bound_and_error

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion.flux import Equilibration
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import face_points
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.problem import model_of

RTOL = {2: {1: 0.1, 2: 0.03, 3: 0.02}, 3: {1: 0.4, 2: 0.15}}
# Seed, dimension, degree and mesh strategy. In 2D, every other pair of seeds is axisymmetric.
FAMILY = [
    *((seed, 2, (2, 1, 3, 2)[seed // 2 % 4], "single") for seed in range(21)),
    *((seed, 2, 2, "per-point") for seed in (0, 6, 9, 10, 12, 16)),
    *((seed, 2, 3, "uniform") for seed in (2, 17)),
    *((seed, 3, 2, "single") for seed in (1, 2, 4, 5, 6)),
    (9, 3, 1, "single"),
    (2, 3, 2, "per-point"),
]


@pytest.mark.parametrize(("seed", "dim", "degree", "meshes"), mostly_slow(FAMILY, every=7))
def test_the_bound_on_random_problems_with_all_terms(seed, dim, degree, meshes):
    options = {
        "degree": degree,
        "meshes": meshes,
        "nodes": "clenshaw-curtis" if seed % 3 else "leja",
    }
    axisymmetric = dim == 2 and seed % 4 > 1
    solution, certified, true = bound_and_error(
        seed, dim, axisymmetric, rtol=RTOL[dim][degree], **options
    )
    assert solution.converged
    assert np.all(certified >= true)
    assert true.max() <= solution.error_bound <= 2.5 * true.max()


@pytest.mark.parametrize(
    ("seed", "meshes"), [(1, "single"), (2, "per-point"), (4, "single"), (7, "uniform")]
)
def test_the_bound_with_high_contrasts_and_rough_sources(seed, meshes):
    problem = random_problem(seed, 2)
    solution = scfe.solve(problem, rtol=0.15, meshes=meshes)
    true = scfe.verify(problem, solution).error
    assert solution.converged
    assert true <= solution.error_bound <= 2.5 * true


@pytest.mark.parametrize(("length", "anisotropy"), [(1, 100), (100, 1), (10, 0.01)])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_cells_that_are_long_for_the_operator_keep_a_sharp_bound(degree, length, anisotropy):
    msh, _ = box(2, 4)
    msh.geometry.x[:, 0] *= length
    x = ufl.SpatialCoordinate(msh)
    a = ufl.diag(ufl.as_vector([1, anisotropy])) if anisotropy != 1 else 1
    exact = ufl.sin(np.pi * x[0] / length) * ufl.sin(np.pi * x[1])
    squares = {
        "error": lambda u: ufl.dot(a * ufl.grad(u - exact), ufl.grad(u - exact)) * ufl.dx,
        "norm": lambda u: ufl.dot(a * ufl.grad(exact), ufl.grad(exact)) * ufl.dx,
    }
    source = -ufl.div(a * ufl.grad(exact))
    problem = scfe.Problem(msh, [], coefficient=a, source=source, quantities=squares)
    solution = scfe.solve(problem, degree=degree, rtol=RTOL[2][degree])
    true = (solution.quantities["error"].mean / solution.quantities["norm"].mean) ** 0.5
    assert solution.converged
    assert true <= solution.error_bound <= 2 * true


@pytest.mark.parametrize("meshes", ["single", "per-point"])
@pytest.mark.parametrize("norm", ["max", "l2"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_bound_against_a_closed_form(meshes, norm, degree):
    """u = w / k for a known w."""
    msh, tags = box(2, 2)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    k = scfe.Parameter(msh, "k", (0.5, 2))
    w = ufl.sin(4 * x[0]) * ufl.exp(2 * x[1])
    problem = scfe.Problem(
        msh,
        [k],
        coefficient=k,
        source=-ufl.div(ufl.grad(w)),
        facet_tags=tags,
        dirichlet={LEFT: 0},
        neumann=dict.fromkeys([2, 3, TOP], ufl.dot(ufl.grad(w), n)),
    )
    solution = scfe.solve(problem, rtol=0.05, degree=degree, meshes=meshes, norm=norm)
    places = np.random.default_rng(0).random((20_000, 2))
    values = np.linspace(0.5, 2, 31)[:, None]
    exact = np.exp(2 * places[:, 1:]) * np.stack(
        [4 * np.cos(4 * places[:, 0]), 2 * np.sin(4 * places[:, 0])], 1
    )
    errors = ((values[:, None] * solution.gradient(values, places) - exact) ** 2).sum(axis=(1, 2))
    relative = np.sqrt(errors / (exact**2).sum())
    true = (
        relative.max()
        if norm == "max"
        else np.sqrt(np.average(relative**2, weights=1 / values[:, 0]))
    )
    assert np.all(scfe.certify(problem, solution, values) >= relative)
    assert true <= solution.error_bound <= 0.05


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_boundary_values_that_the_mesh_misses_are_in_the_bound(meshes):
    """The data vanish at all nodes, so U = 0 there and the flux alone would see no error."""
    msh, tags = box(2, 2)
    x = ufl.SpatialCoordinate(msh)
    exact = x[1] + 0.2 * ufl.sin(2 * np.pi * x[1]) * ufl.exp(-2 * np.pi * x[0])
    errors = {"error": lambda u: ufl.grad(u - exact) ** 2 * ufl.dx}
    data = {"facet_tags": tags, "dirichlet": dict.fromkeys(range(1, 5), exact)}
    problem = scfe.Problem(msh, [], coefficient=1, quantities=errors, **data)
    solution = scfe.solve(problem, degree=1, meshes=meshes, rtol=0.05)
    assert solution.converged
    assert solution.quantities["error"].mean ** 0.5 <= solution.error_bound


@pytest.mark.slow
@pytest.mark.parametrize(("meshes", "most"), [("single", 2), ("per-point", 2.5)])
@pytest.mark.parametrize("name", ["inclusion", "kl5"])
def test_the_bound_is_sharp(name, meshes, most):
    problem = scfe.examples.inclusion() if name == "inclusion" else scfe.examples.karhunen_loeve(5)
    rtol = 0.01 if meshes == "single" else 0.05
    solution = scfe.solve(problem, rtol=rtol, meshes=meshes)
    true = scfe.verify(problem, solution, reference=scfe.solve(problem, rtol=rtol / 5, degree=3))
    assert rtol / 4 < true.error <= solution.error_bound <= min(most * true.error, rtol)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_fluxes_are_in_equilibrium_to_rounding(dim, degree):
    """Whatever function it starts from, the flux has divergence -f, no jumps, and the data."""
    msh, tags = box(dim, 2)
    x = ufl.SpatialCoordinate(msh)
    k = scfe.Parameter(msh, "k", (1, 1000))
    power = (1 + x[0] - 2 * x[1]) ** (degree - 1)
    a = ufl.conditional(x[0] < 0.5, k, 2 + x[1])
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "neumann": {TOP: 3 * power}}
    model = model_of(scfe.Problem(msh, [k], coefficient=a, source=power, **data))
    live = LiveMesh.build(MPI.COMM_SELF, MeshRecord.initial(model.initial)).refined(np.arange(3))
    space = Space(Scheme(model, degree, MPI.COMM_SELF), live)
    live.msh.topology.create_entities(dim - 1)
    facets = Numbering.of(MPI.COMM_SELF, live.msh.topology.index_map(dim - 1))
    U = np.random.default_rng(0).normal(size=(space.size, 1)) / 1000
    with contextlib.closing(Equilibration(space.scheme, space.faces, live.owned, facets)) as flux:
        sigma = flux.fluxes(model.load, np.array([[0.7]]), space.dofmap, U)
    geometry = live.record.geometry(slice(None))

    def at(places):
        X = geometry.pull_back(places)
        return sigma.values(Quadrature(model.initial, live.record, slice(None), X, None))[..., 0]

    def expected(places):
        return (1 + places[..., 0] - 2 * places[..., 1]) ** (degree - 1)

    inside, divergence = geometry.place(simplex.quadrature(dim, 4)[0]), 0
    for i, step in enumerate(0.01 * np.eye(dim)):  # This stencil is exact for cubics.
        near, far = (at(inside + s * step) - at(inside - s * step) for s in (1, 2))
        divergence += (8 * near - far)[..., i] / 0.12
    assert -divergence == pytest.approx(expected(inside), abs=1e-8)

    places = np.stack(
        [geometry.place(X) for X in face_points(dim, 6)[0][space.faces.arrangement].swapaxes(0, 1)],
        1,
    )
    out = np.stack([at(places[:, f]) @ geometry.normals[:, f, :, None] for f in range(dim + 1)], 1)
    out, places = out.reshape(-1, places.shape[2]), places.reshape(-1, *places.shape[2:])
    other = space.faces.opposite.ravel()
    interior = other != np.arange(len(other))
    assert (out + out[other])[interior] == pytest.approx(0, abs=1e-10)
    neumann = ~interior & (places[:, :, 0].max(axis=1) > 1e-9)
    top = places[:, :, 1].min(axis=1, keepdims=True) > 1 - 1e-9
    assert out[neumann] == pytest.approx((3 * expected(places) * top)[neumann], abs=1e-10)


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_the_narrow_peak_where_the_data_nearly_cancel(meshes):
    """Where the two heads are equal only a faint source is left, which a coarse mesh misses."""
    msh, tags = box(2, 4)
    x = ufl.SpatialCoordinate(msh)
    ranges = {"k": (1, 1.5), "left": (9, 12), "right": (9.7, 10.9)}
    k, left, right = (scfe.Parameter(msh, name, bounds) for name, bounds in ranges.items())
    source = 0.01 * ufl.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    data = {"source": source, "facet_tags": tags, "dirichlet": {LEFT: left, 2: right}}
    problem = scfe.Problem(msh, [k, left, right], coefficient=k, **data)
    solution = scfe.solve(problem, meshes=meshes, rtol=0.03, max_points=30)
    y = [[k, head, head] for k in (1, 1.1, 1.5) for head in (9.7, 10.3)]
    assert scfe.verify(problem, solution, y).error <= solution.error_bound
    assert solution.converged or meshes == "per-point"


def test_the_tail_of_a_skewed_distribution_is_in_the_mean():
    msh, tags = box(2, 4)
    load = scipy.stats.truncpareto(1.5, 200)
    q = scfe.Parameter(msh, "q", load)
    data = {"facet_tags": tags, "dirichlet": {LEFT: 10, 2: 0}}
    problem = scfe.Problem(msh, [q], coefficient=1, source=q, **data)
    solution = scfe.solve(problem, norm="l2", degree=1, rtol=0.01)
    # The error is q times that at q = 1, and the energy is 100 + q^2 / 12.
    error = scfe.verify(problem, solution, [1]).energy_error[0] * load.moment(2) ** 0.5
    assert error / (100 + load.moment(2) / 12) ** 0.5 <= solution.error_bound
