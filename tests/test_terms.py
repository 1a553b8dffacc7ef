"""Robin faces, a reaction, matrix coefficients and axisymmetry, against independent results."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from plain_solver import PlainSolver
from problems import BOTTOM, LEFT, RIGHT, TOP, box, function

import scfe_dolfinx as scfe
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.diffusion.indicators import indicators_of, published_indicators
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import Reaction, Robin
from scfe_dolfinx.expressions.extremes import Extremes
from scfe_dolfinx.expressions.factors import ONE, Factors
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.problem import model_of

both = pytest.mark.parametrize("meshes", ["single", "per-point"])
ALL_MESHES = ["single", "per-point", "uniform", "fixed"]
KINDS = ["robin", "reaction", "matrix", "axisymmetric", "all"]


def stated(kind, dim):
    """Polynomial data, which both solvers integrate exactly."""
    msh, tags = box(dim, 3 if dim == 2 else 2)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    k, h, outside = (scfe.Parameter(msh, name, (1, 3)) for name in ("k", "h", "outside"))
    upper = function(msh, "DG", 0, lambda p: p[1] > 0.6)
    data = {"coefficient": 1 + k * upper, "source": 1 + upper, "facet_tags": tags}
    data |= {"dirichlet": {BOTTOM: outside * (1 + x[0])}, "neumann": {TOP: 2 - x[0]}}
    if kind in ("robin", "all"):
        data["robin"] = {RIGHT: (h * (1 + x[1] * n[0]), outside + x[1] ** 2), TOP: (5, h)}
        data["neumann"] = {}
    if kind in ("reaction", "all"):
        data["reaction"] = h * (upper + x[0] * x[1])
        data["source"] += h * outside * x[1]
    if kind in ("matrix", "all"):
        skew = ufl.as_vector([1, 0.5 + x[0], -0.3][:dim])
        data["coefficient"] = data["coefficient"] * ufl.Identity(dim) + k * ufl.outer(skew, skew)
    data["axisymmetric"] = kind in ("axisymmetric", "all") and dim == 2
    return msh, [k, h, outside], data


@both
@pytest.mark.parametrize(
    ("kind", "dim", "degree"),
    [(kind, 2, 2) for kind in KINDS] + [("all", 2, 1), ("all", 2, 3), ("all", 3, 2)],
)
def test_each_term_is_that_of_a_plain_linear_problem(kind, dim, degree, meshes):
    msh, parameters, data = stated(kind, dim)
    options = {"degree": degree, "meshes": meshes, "eps": 1e-9, "max_steps": 0}
    options["initial_indices"] = [(1, 1, 1), (2, 1, 1)]
    solution = scfe.solve(scfe.Problem(msh, parameters, **data), **options)
    plain = PlainSolver(msh, parameters, degree, quadrature=2 * degree + 4, **data)
    values = solution.evaluate(solution.points, plain.V.tabulate_dof_coordinates())
    for y, found in zip(solution.points, values, strict=True):
        assert found == pytest.approx(plain.solve(y).x.array, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dim"), [*((kind, 2) for kind in KINDS), ("all", 3)])
def test_the_indicators_are_those_of_their_definition(kind, dim):
    """Both the compiled form and the residual vectors, against the user's UFL."""
    msh, parameters, data = stated(kind, dim)
    problem = scfe.Problem(msh, parameters, **data)
    plain = PlainSolver(msh, parameters, 2, **data)
    u, w, n = plain.solve([2, 2, 2]), plain.weight, ufl.FacetNormal(msh)
    flux, mean = w * plain.a * ufl.grad(u), function(msh, "DG", 0, lambda p: 1 + 0 * p[0])
    if data["axisymmetric"]:
        mean.interpolate(lambda p: 2 * np.pi * p[0])
    h_e = (ufl.FacetArea if dim == 2 else ufl.MaxFacetEdgeLength)(msh)
    inside = w * (data["source"] - plain.c * u) + ufl.div(flux)
    form = ufl.CellDiameter(msh) ** 2 * inside**2 / mean * plain.dx
    form += h_e("+") * ufl.jump(flux, n) ** 2 / 2 / ufl.max_value(mean("+"), mean("-")) * ufl.dS
    inflows = {tag: h * (ambient - u) for tag, (h, ambient) in data.get("robin", {}).items()}
    inflows = dict.fromkeys(set(range(1, 2 * dim + 1)) - {BOTTOM}, 0) | data["neumann"] | inflows
    for tag, inflow in inflows.items():
        form += h_e * (w * inflow - ufl.dot(flux, n)) ** 2 / mean * plain.ds(tag)
    expected = fem.assemble_scalar(fem.form(form)) ** 0.5
    for meshes in ("single", "per-point"):
        eta = scfe.solve(problem, eps=1e-9, meshes=meshes, max_steps=0).eta[0]
        assert eta == pytest.approx(expected, rel=2e-2 if kind == "all" else 1e-3)


def space_of(problem):
    model = model_of(problem)
    return Space(Scheme(model, 2, MPI.COMM_WORLD), LiveMesh.build(MPI.COMM_WORLD, model.first_mesh))


def test_a_further_term_needs_only_to_be_listed(monkeypatch):
    """Two reactions act as their sum in the solve, both indicators, the bound and the fluxes."""
    msh, parameters, data = stated("all", 2)
    problem = scfe.Problem(msh, parameters, **data | {"reaction": data["reaction"] + 5})
    y = np.array([[0.3, -0.5, 0.8]])

    def results():
        with space_of(problem) as space:
            scheme, load = space.scheme, space.scheme.model.load
            U = space.solve(load, y)
            sigma = space.equilibration().fluxes(load, y, space.dofmap, U)
            majorant = Majorant(scheme, space.faces, load, y, space.dofmap, U, sigma)
            rule = Quadrature.in_cells(space.faces.initial, space.record, slice(None), 2)
            uptake = sum(majorant.balance.flux(term, rule) for term in scheme.operator.cell_sinks)
            indicators = [f(space, load, y, U) for f in (indicators_of, published_indicators)]
        return U, *indicators, majorant.squares(), majorant.energy, uptake

    def split(model):
        part = Datum.uniform("a part of c", model.c.fields, {ONE: 2.0})
        return [Reaction(model.c - part), Robin(model.h), Reaction(part)]

    expected = results()
    monkeypatch.setattr("scfe_dolfinx.diffusion.operator.sinks_of", split)
    for found, whole in zip(results(), expected, strict=True):
        assert found == pytest.approx(whole, rel=1e-7)


def test_the_shift_turns_the_energy_into_the_norm_from_the_ambient_value():
    msh, parameters, data = stated("robin", 2)
    y = np.array([[0.3, -0.5, 0.8]])
    with space_of(scfe.Problem(msh, parameters, **data)) as space:
        load = space.scheme.model.load
        U, (shift,) = space.solve(load, y), space.norm_shifts(load)
        energy = U[:, 0] @ space.matrix(space.stiffness(y)[0]) @ U
        square = energy + shift(y, shift.vectors.T @ U, np.ones((1, 1)))
        assert square == pytest.approx(space.norms(load, y, U) ** 2, rel=1e-10)


@both
def test_zeta_is_that_of_its_definition(meshes):
    """Delta^i of a grad U, c U and h U, by interpolating them on the grid with and without i."""
    msh, tags = box(2, 3)
    k, c, h = parameters = [scfe.Parameter(msh, name, (1, 3)) for name in "kch"]
    a = ufl.as_matrix([[1 + k, k / 2], [k / 2, 2]])
    data = {"coefficient": a, "reaction": 4 * c, "source": 1, "facet_tags": tags}
    data |= {"dirichlet": {LEFT: 0}, "robin": {RIGHT: (h, 0)}}
    indices = [(1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2), (2, 2, 1)]
    options = {"meshes": meshes, "norm": "l2", "eps": 1e-9, "max_steps": 0}
    solution = scfe.solve(scfe.Problem(msh, parameters, **data), initial_indices=indices, **options)
    t, weights = np.polynomial.legendre.leggauss(5)
    y = np.array(list(itertools.product(t, t, t)))
    weights = np.prod(list(itertools.product(weights / 2, repeat=3)), axis=1)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, size = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        2.5,
    )  # The mean eigenvalue at the centre.
    slope = ufl.as_matrix([[1, 0.5], [0.5, 0]])
    forms = (
        ufl.dot(slope * ufl.grad(u), slope * ufl.grad(v)) * ufl.dx,
        16 * size / 8 * u * v * ufl.dx,
        size / 2 * u * v * ufl.ds(RIGHT, subdomain_data=tags),
    )
    grams = [fem.assemble_matrix(fem.form(form)).to_dense() for form in forms]
    for index in [(3, 1, 1), (2, 1, 2), (1, 2, 2), (1, 1, 3), (2, 3, 1)]:
        full = list(itertools.product(*(range(1, level + 1) for level in index)))
        grid, without = (scfe.sparse_grid.SparseGrid(part) for part in (full, full[:-1]))
        U, square = solution.evaluate(2 + grid.points, V.tabulate_dof_coordinates()), 0
        for n, gram in enumerate(grams):
            values = grid.points[:, n, None] * U
            detail = grid.interpolate(values, y) - without.interpolate(values[: len(without)], y)
            square += weights @ ((detail @ gram) * detail).sum(axis=1)
        assert solution.margin[index] == pytest.approx(square**0.5, rel=1e-4), index


@pytest.mark.parametrize("meshes", ALL_MESHES)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_wall_between_two_fluids(dim, meshes):
    """h times the ambient value, both uncertain, and no Dirichlet boundary."""
    msh, tags = box(dim, 2)
    ranges = {"k": (1, 2), "h": (2, 8), "hot": (60, 80)}
    k, h, hot = parameters = [scfe.Parameter(msh, *entry) for entry in ranges.items()]
    flow = {"flow": lambda u: h * (hot - u) * ufl.ds(LEFT)}
    data = {"facet_tags": tags, "robin": {LEFT: (h, hot), RIGHT: (3, 20)}, "quantities": flow}
    solution = scfe.solve(scfe.Problem(msh, parameters, coefficient=k, **data), meshes=meshes)
    y = np.random.default_rng(0).uniform(*np.transpose(list(ranges.values())), (50, 3))
    exact = (y[:, 2] - 20) / (1 / y[:, 1] + 1 / y[:, 0] + 1 / 3)
    assert solution.converged
    assert solution.evaluate(y, [[1] * dim])[:, 0] - 20 == pytest.approx(exact / 3, rel=0.02)
    assert solution.quantities["flow"](y) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("options", [{"rtol": 0.01}, {"rtol": 0.01, "norm": "l2"}, {"eps": 0.05}])
@both
def test_a_fin_whose_reaction_can_vanish(meshes, options):
    """u = cosh(m (1 - x)) / cosh(m) with m^2 = c, which is 0 at one end of its range."""
    msh, tags = box(2, 2)
    c = scfe.Parameter(msh, "c", (0, 6))
    data = {"reaction": c, "source": c, "facet_tags": tags, "dirichlet": {LEFT: 0}}
    problem = scfe.Problem(msh, [c], coefficient=1, neumann={RIGHT: 1}, **data)
    solution = scfe.solve(problem, meshes=meshes, **options)
    m = np.sqrt(np.linspace(1e-12, 6, 25))
    tip = 1 - 1 / np.cosh(m) + np.tanh(m) / m
    assert solution.converged
    assert solution.evaluate(m[:, None] ** 2, [[1, 0.3]])[:, 0] == pytest.approx(tip, rel=0.01)
    check = scfe.verify(problem, solution)
    if "eps" in options:
        assert check.absolute_error <= solution.history[-1].estimate
    else:
        assert check.error <= solution.error_bound <= 2.5 * check.error


@both
def test_a_reaction_alone_fixes_a_constant_solution(meshes):
    msh, _ = box(2, 2)
    c = scfe.Parameter(msh, "c", (1, 3))
    problem = scfe.Problem(msh, [c], coefficient=1, reaction=c, source=2, neumann={})
    solution = scfe.solve(problem, meshes=meshes, max_points=40)
    y = np.linspace(1, 3, 11)[:, None]
    assert solution.converged
    assert solution.evaluate(y, [[0.3, 0.4]]) == pytest.approx(2 / y, rel=0.01)


@both
def test_a_body_at_its_ambient_value_ends_at_once(meshes):
    msh, tags = box(2, 2)
    h, air = scfe.Parameter(msh, "h", (1e-3, 1e-2)), scfe.Parameter(msh, "air", (280, 300))
    problem = scfe.Problem(msh, [h, air], coefficient=1, facet_tags=tags, robin={TOP: (h, air)})
    solution = scfe.solve(problem, meshes=meshes)
    assert (solution.converged, len(solution.history)) == (True, 1)
    assert solution.evaluate([2e-3, 291], [[0.3, 0.4]]) == pytest.approx(291, rel=1e-12)


@pytest.mark.parametrize("meshes", ALL_MESHES)
def test_a_rod_with_a_reaction_has_bessels_solution(meshes):
    """u = (1 - I_0(m r) / I_0(m)) / c, on a mesh that touches the axis."""
    msh, tags = box(2, 4)
    c = scfe.Parameter(msh, "c", (2, 6))
    quantities = {"heat": lambda u: u * ufl.dx, "area": lambda u: 1 * ufl.ds(TOP, domain=msh)}
    data = {"facet_tags": tags, "dirichlet": {RIGHT: 0}, "quantities": quantities}
    problem = scfe.Problem(msh, [c], coefficient=1, reaction=c, source=1, axisymmetric=True, **data)
    solution = scfe.solve(problem, meshes=meshes, degree=3, rtol=2e-3)
    values = np.linspace(2, 6, 9)[:, None]
    m, (I0, I1) = np.sqrt(values), scipy.special.iv([[[0]], [[1]]], np.sqrt(values))
    assert solution.converged
    assert solution.evaluate(values, [[0, 0.5]]) == pytest.approx((1 - 1 / I0) / values, rel=2e-3)
    heat = np.pi / values * (1 - 2 * I1 / (m * I0))
    assert solution.quantities["heat"](values) == pytest.approx(heat[:, 0], rel=2e-3)
    assert solution.quantities["area"].mean == pytest.approx(np.pi)


@pytest.mark.parametrize(("cells", "size"), [(5, 1), (4, 0.05), (4, 1000)])
def test_rounding_does_not_give_the_axis_an_area(cells, size):
    msh, _ = box(2, cells, size)
    problem = scfe.Problem(msh, [], coefficient=1, source=size**-2, axisymmetric=True)
    solution = scfe.solve(problem, rtol=3e-3)
    assert solution.converged
    assert scfe.verify(problem, solution).error <= solution.error_bound


@both
def test_a_reaction_with_a_faint_tail(meshes):
    """Far from the spot it is 1e-40, and rounding in the balance must not be divided by that."""
    msh, _ = box(2, 16)
    x = ufl.SpatialCoordinate(msh)
    spot = 10 * ufl.exp(-200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    problem = scfe.Problem(msh, [], coefficient=1, reaction=spot, source=1)
    solution = scfe.solve(problem, meshes=meshes, max_steps=2)
    true = scfe.verify(problem, solution).error
    assert solution.converged
    assert true <= solution.error_bound <= 2 * true


@pytest.mark.parametrize("conditions", [{}, {"dirichlet": {7: 0}}], ids=["default", "one tag"])
def test_the_axis_is_left_out_of_the_whole_boundary(conditions):
    msh, tags = box(2, 2)
    r, z = ufl.SpatialCoordinate(msh)
    rim = mesh.meshtags(msh, 1, tags.indices, 7)
    source = 4 * z * (1 - z) + 2 * (1 - r**2)
    data = {"source": source, "facet_tags": rim, "axisymmetric": True} | conditions
    solution = scfe.solve(scfe.Problem(msh, [], coefficient=1, **data), rtol=2e-3, degree=3)
    assert solution.evaluate([], [[0, 0.5]]) == pytest.approx(0.25, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("held_by", ["dirichlet", "robin", "reaction"])
@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 0.02},
        {"rtol": 0.05, "meshes": "per-point", "max_steps": 3},
        {"eps": 1e-9, "max_steps": 5},
    ],
    ids=["single", "per-point", "eps"],
)
def test_kelvin_takes_the_steps_of_degrees_celsius(options, held_by):
    def run(zero):
        msh, tags = box(2, 4)
        x = ufl.SpatialCoordinate(msh)
        k, h = scfe.Parameter(msh, "k", (1, 3)), scfe.Parameter(msh, "h", (2, 5))
        air = scfe.Parameter(msh, "air", (zero - 4, zero + 4))
        data = {"coefficient": ufl.conditional(x[0] < 0.5, k, 1), "neumann": {LEFT: 30 * x[1]}}
        if held_by == "reaction":
            data |= {"reaction": h, "source": h * zero}
        else:
            data["robin"] = {TOP: (h, air), RIGHT: (7, zero)}
        if held_by == "dirichlet":
            data |= {"dirichlet": {BOTTOM: zero + 10}, "reaction": k, "source": k * air}
        return scfe.solve(scfe.Problem(msh, [k, h, air], facet_tags=tags, **data), **options)

    celsius, kelvin = run(0.0), run(273.15)
    steps = [[(r.action, r.points, r.dofs) for r in run.history] for run in (celsius, kelvin)]
    assert len(steps[0]) > 1
    assert steps[0] == steps[1]
    last = [run.history[-1].error_bound or run.history[-1].estimate for run in (celsius, kelvin)]
    assert last[1] == pytest.approx(last[0], rel=1e-6)
    value = celsius.evaluate([2, 3, 1], [[0.2, 0.7]]) + 273.15
    assert kelvin.evaluate([2, 3, 274.15], [[0.2, 0.7]]) == pytest.approx(value, rel=1e-10)


@pytest.mark.slow
@both
def test_a_saved_run_with_all_terms_goes_on_only_with_the_same_ones(meshes, tmp_path):
    msh, parameters, data = stated("all", 2)
    problem = scfe.Problem(msh, parameters, **data)
    rough = scfe.solve(problem, meshes=meshes, rtol=0.5)
    rough.save(tmp_path / "rough.npz")
    loaded, y = scfe.load(tmp_path / "rough.npz"), [[1.2, 2.9, 1.7]]
    assert scfe.certify(problem, loaded, y) == pytest.approx(scfe.certify(problem, rough, y))
    fine = scfe.solve(problem, start=loaded, rtol=0.9 * rough.error_bound)
    assert fine.converged
    assert fine.history[len(rough.history)].dofs == rough.dofs
    assert scfe.verify(problem, fine, y).error <= fine.error_bound
    (h, ambient), (k, _, outside) = data["robin"][TOP], parameters
    changes = {
        "reaction": {"reaction": 0},
        "symmetry": {"axisymmetric": False},
        "coefficient": {"coefficient": ufl.diag(ufl.diag_vector(data["coefficient"]))},
        "heat transfer": {"robin": data["robin"] | {TOP: (2 * h, ambient)}},
        "ambient": {"robin": data["robin"] | {TOP: (h, ambient + 1)}},
        "source": {"source": data["source"] + (k - 2) * (outside - 2)},
    }
    for name, change in changes.items():
        with pytest.raises(scfe.InputError, match=f"different problem.*{name}"):
            scfe.solve(scfe.Problem(msh, parameters, **data | change), start=loaded)


@pytest.mark.parametrize(("count", "miss"), [(4, 1e-12), (8, 2e-2)], ids=["exact", "by search"])
@pytest.mark.parametrize("dim", [2, 3])
def test_extremes_of_matrices_against_all_corners(dim, count, miss):
    rng = np.random.default_rng(dim)
    terms = rng.normal(size=(400, 1, dim, dim, count + 1))
    terms = (terms + terms.swapaxes(2, 3)) / (5 * count)
    axes = np.linalg.qr(rng.normal(size=(400, 1, dim, dim)))[0]
    terms[..., 0] = axes * np.geomspace(1, 100, dim) @ axes.swapaxes(2, 3)
    corners = np.array([(1, *y) for y in itertools.product([-1, 1], repeat=count)])
    matrices = np.moveaxis(terms @ corners.T, -1, 0)
    least = np.linalg.eigvalsh(matrices)[..., 0].min(axis=0)
    extremes = Extremes(Factors.affine(count))
    assert extremes.least_eigenvalue(terms)[0] == pytest.approx(least, abs=miss)
    for sign in (-1, 1):
        gaps = np.linalg.eigvalsh(sign * (extremes.bound(terms, sign)[..., 0] - matrices))
        assert gaps[..., 0].min(axis=0) == pytest.approx(0, abs=miss)
