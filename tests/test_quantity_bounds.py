"""Error bars of quantities against independent truths. The benchmark runs a hundred seeds."""

import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import mesh
from known_quantities import imbalance, outcomes, seeded_case, tags_with_seam
from problems import BOTTOM, LEFT, RIGHT, TOP, box, function, mostly_slow, run_python, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion.duals import Duals
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.problem.problem import model_of

ROOT = Path(__file__).parents[1]


def rms(quantity):
    return math.hypot(quantity.mean, quantity.std)


def assert_encloses(quantity, y, exact, qtol):
    low, high = quantity.interval(y)
    assert np.all((low <= exact) & (exact <= high))
    assert quantity.error_bound <= qtol * rms(quantity)


@pytest.mark.parametrize(
    "seed", mostly_slow([0, 2, 3, 4, 5, 7, 8, 9, 11, 14, 16, 24, 29, 38], every=4)
)
def test_seeded_problems(seed):
    case = seeded_case(seed)
    solution = scfe.solve(case.problem, **case.options)
    assert solution.converged
    assert imbalance(case, solution) <= 1
    found, qtol = list(outcomes(case, solution)), case.options["qtol"]
    absolute = isinstance(qtol, dict)
    for own in found:
        assert max(own.error, own.moment_error) <= own.bar, own
        is_zero = any(f"{own.name!r} is zero" in sentence for sentence in solution.warnings)
        assert is_zero or own.bar <= (qtol[own.name] if absolute else qtol * own.rms), own
        assert own.guaranteed or own.name in ("point0", "point1", "left", "right", "walls")
    assert min(own.bar / own.error for own in found if own.error) < 15


@pytest.mark.slow
def test_seeded_problems_on_two_ranks():
    result = run_python(2, ROOT / "benchmarks" / "quantity_reliability.py", "0", "6")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "0 did not converge and 0 did not balance" in result.stdout


@pytest.mark.parametrize("surrogate", ["polynomial", "reduced"])
def test_the_bound_is_sharp_where_the_dual_is_u(surrogate):
    """The integral of u for f = 1 in the unit square is 0.03514425 / k, by its series."""
    msh, _ = box(2, 4)
    k = scfe.Parameter(msh, "k", (1, 3))
    data = {"coefficient": k, "source": 1.0}
    options = {"rtol": 0.02, "surrogate": surrogate}
    heat = {"heat": lambda u: 2 * u * ufl.dx}
    solution = scfe.solve(scfe.Problem(msh, [k], **data, quantities=heat), **options)
    odd = np.arange(1, 200, 2)
    exact = 2 * (1 / 12 - 16 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5))
    error = exact - solution.quantities["heat"]([1])
    assert solution.converged
    assert error <= solution.quantities["heat"].error_bound <= 2.5 * error


@pytest.mark.parametrize("dim", [2, 3])
def test_inflow_and_outflow_equal_the_energy_at_a_contrast(dim):
    """The gradient on the boundary gave an outflow that was a fifth below the inflow."""
    msh, sides = box(dim, 8 if dim == 2 else 4)
    middles = mesh.compute_midpoints(msh, dim - 1, sides.indices)
    kept = (sides.values == LEFT) | ((sides.values == RIGHT) & (abs(middles[:, 1] - 0.5) < 0.25))
    tags = mesh.meshtags(msh, dim - 1, sides.indices[kept], sides.values[kept])
    k, far = scfe.Parameter(msh, "k", (0.5, 2)), scfe.Parameter(msh, "far", (0.5e4, 2e4))
    a = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.25, k, far)
    quantities = {"in": scfe.Flux(LEFT), "out": scfe.Flux(RIGHT)}
    quantities["energy"] = lambda u: a * ufl.grad(u) ** 2 * ufl.dx
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1, RIGHT: 0}, "quantities": quantities}
    solution = scfe.solve(scfe.Problem(msh, [k, far], coefficient=a, **data))
    inflow, outflow, energy = solution.quantities.values()
    y = np.array([[0.5, 2e4], [2, 0.5e4], [1.1, 1e4]])
    assert solution.converged
    assert inflow(y) == pytest.approx(-outflow(y), rel=1e-9)
    assert inflow(y) == pytest.approx(energy(y), rel=2e-4)
    assert inflow(y) == pytest.approx(4 * y[:, 0], rel=2e-3)  # The stiff part is nearly a short.
    assert inflow.guaranteed
    assert inflow.error_bound < 0.01 * rms(inflow)


@pytest.mark.parametrize("shift", [0, 0.08], ids=["flat cells", "slivers"])
@pytest.mark.parametrize("multigrid", [False, True])
def test_a_thin_layer_is_enclosed(shift, multigrid, monkeypatch):
    if multigrid:  # As on a mesh whose factorisations would not fit the memory.
        monkeypatch.setattr("scfe_dolfinx.diffusion.solver_choice._DIRECT_SHARE", 0)
    msh, t = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 3), 0.001
    x = msh.geometry.x
    level = np.rint(3 * x[:, 2]).astype(int)
    x[(level > 1) & (abs(x[:, :2] - 0.5) < 0.4).all(axis=1), :2] += [shift, shift / 2]
    x[:, 2] = np.array([0, 0.25, 0.25 + t, 0.5 + t])[level]
    z, k = ufl.SpatialCoordinate(msh)[2], scfe.Parameter(msh, "k", (0.01, 0.03))
    top = ufl.conditional(z > 0.25 + t, 1, 0)
    sink = mesh.locate_entities_boundary(msh, 2, lambda p: p[2] < 1e-9)
    problem = scfe.Problem(
        msh,
        [k],
        coefficient=ufl.conditional(z < 0.25, 1, ufl.conditional(z < 0.25 + t, k, 1)),
        source=4 * top,
        facet_tags=mesh.meshtags(msh, 2, sink, 1),
        dirichlet={1: 0},
        quantities={"T": lambda u: 4 * top * u * ufl.dx},
    )
    scheme = Scheme(model_of(problem), 1, MPI.COMM_WORLD)
    assert (scheme.has_flat_cells, scheme.flux_degree) == (True, 2 if shift else 1)
    solution, y = scfe.solve(problem, qtol=0.05, degree=1), np.linspace(0.01, 0.03, 5)
    assert solution.converged
    assert_encloses(solution.quantities["T"], y[:, None], 0.25 + t / y + 0.25 / 3, 0.05)


def test_the_flow_of_iso_10211_is_enclosed(tmp_path):
    """An independent finite element solution gives 9.492."""
    (tmp_path / "iso.toml").write_text(f"""
        mesh = '{ROOT / "demos" / "thermal_bridge" / "roof.msh"}'
        coefficient = {{ concrete = 1.15, wood = 0.12, insulation = 0.029, aluminium = 230 }}
        robin.inside = {{ h = "1 / 0.11", ambient = 20 }}
        robin.outside = {{ h = "1 / 0.06", ambient = 0 }}
        quantities.gain = {{ flux = "inside" }}
    """)
    solution = scfe.solve(scfe.read_problem(tmp_path / "iso.toml"), qtol=1e-3)
    gain = solution.quantities["gain"]
    assert (solution.converged, gain.guaranteed) == (True, True)
    assert_encloses(gain, [], 9.492, 1e-3)


def test_the_thermal_fin_is_enclosed_over_its_whole_ranges():
    """The least output is 0.37, so 3e-4 is a thousandth everywhere. The checks have four digits."""
    solution = scfe.solve(scfe.examples.thermal_fin(), qtol={"root": 3e-4})
    root = solution.quantities["root"]
    assert (solution.converged, root.guaranteed) == (True, True)
    assert root.error_bound <= 3e-4 <= 1e-3 * root([10, 10, 10, 10, 1])
    low, high = root.interval([[1.5, 1.5, 1.5, 1.5, 0.1], [0.4, 0.6, 0.8, 1.2, 0.1]])
    assert np.all((low - 5e-5 <= [1.5367, 1.7352]) & (high + 5e-5 >= [1.5367, 1.7352]))


def thiem(radius):
    """A well at the centre of a square whose sides have the heads of Thiem's solution."""
    msh, tags = box(2, 4, size=200.0, origin=-100.0)
    k, rate = scfe.Parameter(msh, "k", (1e-4, 3e-4)), scfe.Parameter(msh, "rate", (1e-3, 2e-3))
    centre, x = (3.0, -7.0), ufl.SpatialCoordinate(msh)
    r = ufl.sqrt((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2)
    sides = [LEFT, RIGHT, BOTTOM, TOP]
    quantities = {f"r={d}": scfe.PointValue((centre[0] + d, centre[1])) for d in (0.05, 1, 30)}
    return scfe.Problem(
        msh,
        [k, rate],
        coefficient=k,
        source=-rate * scfe.well(msh, centre, radius),
        facet_tags=tags,
        dirichlet=dict.fromkeys(sides, -rate / k * ufl.ln(100 / r) / (2 * np.pi)),
        quantities=quantities | {"inflow": scfe.Flux(sides)},
    )


@pytest.mark.parametrize("options", [{}, {"qtol": 1e-3}])
def test_thiems_well_with_a_thousandth_of_a_cell_as_its_radius(options):
    solution = scfe.solve(thiem(0.05), **options)
    y, qtol = np.array([[1e-4, 2e-3], [3e-4, 1e-3], [1.7e-4, 1.3e-3]]), options.get("qtol", 0.01)
    assert solution.converged
    for r in (0.05, 1, 30):
        exact = -y[:, 1] / y[:, 0] * math.log(100 / r) / (2 * np.pi)
        assert_encloses(solution.quantities[f"r={r}"], y, exact, qtol)
    assert_encloses(solution.quantities["inflow"], y, y[:, 1], 1e-4)


@pytest.mark.parametrize(
    ("dim", "centre", "axisymmetric"),
    [(2, (0, 0), False), (2, (0, 0.4), True), (2, (0.6, 0.4), True), (3, (0.3, 0.4, 0.5), False)],
)
def test_a_well_has_the_integral_one_wherever_it_is(dim, centre, axisymmetric):
    msh, tags = box(dim, 2)
    data = {"facet_tags": tags, "dirichlet": {RIGHT: 0}, "quantities": {"out": scfe.Flux(RIGHT)}}
    source = scfe.well(msh, centre, 5e-4 if dim == 2 else 0.01)
    problem = scfe.Problem(msh, [], coefficient=1, source=source, axisymmetric=axisymmetric, **data)
    solution = scfe.solve(problem, qtol=1e-3, degree=4 - dim)
    assert solution.converged
    assert_encloses(solution.quantities["out"], [], -1, 1e-3)


def test_a_moved_well_is_another_problem():
    solution = scfe.solve(thiem(0.05), qtol=0.1)
    with pytest.raises(scfe.InputError, match="well in the source"):
        scfe.solve(thiem(0.06), start=solution)


def test_a_solid_of_revolution_with_an_inner_surface():
    """Between two cylinders u = ln(r) / ln(2), and the flow is 2 pi k / ln(2)."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    tags = tags_with_seam(msh, 0.5)
    msh.geometry.x[:, 0] += 1
    k = scfe.Parameter(msh, "k", (1, 3))
    quantities = {
        "flow": scfe.Flux(RIGHT),
        "seam": lambda u: u("+") * ufl.dS(9),
        "slope": lambda u: k * u.dx(0) * ufl.dx,
    }
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0, RIGHT: 1}, "quantities": quantities}
    solution = scfe.solve(
        scfe.Problem(msh, [k], coefficient=k, axisymmetric=True, **data), qtol=1e-6
    )
    y = np.array([[1.0], [2.2], [3.0]])
    flow = 2 * np.pi * y[:, 0] / math.log(2)
    assert solution.converged
    for name, exact in (("flow", flow), ("seam", 3 * np.pi * math.log2(1.5)), ("slope", flow)):
        assert solution.quantities[name].guaranteed
        assert_encloses(solution.quantities[name], y, exact, 1e-6)


def test_weights_that_jump_across_an_inner_line():
    """u = sin(pi x) sin(pi y), whose integral along x = 1/2 is 2 / pi."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    x, weight = ufl.SpatialCoordinate(msh), function(msh, "DG", 0, lambda x: 1 + 4 * (x[0] > 0.5))
    f = 2 * np.pi**2 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    quantities = {"mean": lambda u: ufl.avg(weight * u) * ufl.dS(9)}
    data = {"coefficient": 1, "source": f, "facet_tags": tags_with_seam(msh, 0.5)}
    solution = scfe.solve(scfe.Problem(msh, [], **data, quantities=quantities), qtol=1e-5)
    assert solution.converged
    assert_encloses(solution.quantities["mean"], [], 6 / np.pi, 1e-5)
    with pytest.raises(scfe.InputError, match=r"which side.*ufl\.avg"):
        scfe.Problem(msh, [], **data, quantities={"q": lambda u: (weight * u)("+") * ufl.dS(9)})


def test_fluxes_through_sides_that_touch_balance_and_are_exact_for_a_linear_u():
    msh, tags = box(2, 3)
    k, x = scfe.Parameter(msh, "k", (1, 2)), ufl.SpatialCoordinate(msh)
    sides = [LEFT, RIGHT, BOTTOM, TOP]
    data = {"dirichlet": dict.fromkeys(sides, x[0] + 3 * x[1]), "facet_tags": tags}
    quantities = {str(tag): scfe.Flux(tag) for tag in sides}
    solution = scfe.solve(scfe.Problem(msh, [k], coefficient=k, quantities=quantities, **data))
    assert [own([2]) for own in solution.quantities.values()] == pytest.approx([-2, 2, -6, 6])
    assert not any(own.guaranteed for own in solution.quantities.values())
    assert ["touch other Dirichlet" in sentence for sentence in solution.warnings] == [True]


@pytest.mark.parametrize("degree", [None, 40])
def test_a_steep_nonlinear_form(degree):
    """It was a fifth too low, whatever the degree."""
    msh, tags = box(2, 2)
    steep = {"q": lambda u: ufl.exp(30 * u) * ufl.dx(degree=degree)}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0, RIGHT: 1}, "quantities": steep}
    problem, exact = scfe.Problem(msh, [], coefficient=1, **data), math.expm1(30) / 30
    for options in ({}, {"eps": 0.1}):
        quantity = scfe.solve(problem, degree=1, **options).quantities["q"]
        assert quantity.mean == pytest.approx(exact, rel=1e-9 if degree else 1e-4)
        assert not quantity.guaranteed
        assert options or abs(quantity.mean - exact) <= quantity.error_bound <= 1e-3 * exact


def test_a_low_degree_is_respected_and_its_error_is_shown():
    """The midpoint rule for x^2 on two triangles gives 5/18, and the integral is 1/3."""
    msh, tags = box(2, 1)
    rough = {"q": lambda u: u**2 * ufl.dx(degree=1)}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0, RIGHT: 1}, "quantities": rough}
    quantity = scfe.solve(scfe.Problem(msh, [], coefficient=1, **data), rtol=0.01).quantities["q"]
    assert quantity.mean == pytest.approx(5 / 18)
    assert 1 / 18 <= quantity.error_bound <= 4 / 18


def heated(quantities, distribution=(1, 2)):
    """The unit square with f = 1 and cold sides, on a mesh with no mirror symmetry."""
    msh, tags = box(2, 3)
    k = scfe.Parameter(msh, "k", distribution)
    forms = quantities(ufl.SpatialCoordinate(msh), k, ufl.FacetNormal(msh))
    return scfe.Problem(msh, [k], coefficient=k, source=1.0, facet_tags=tags, quantities=forms)


def test_a_quantity_that_is_zero_ends_the_run_with_a_warning():
    problem = heated(lambda x, k, n: {"odd": lambda u: (x[0] - 0.5) ** 3 * (2 + x[1]) * u * ufl.dx})
    solution = scfe.solve(problem, qtol=1e-3)
    odd = solution.quantities["odd"]
    assert solution.converged
    assert ["'odd' is zero" in sentence for sentence in solution.warnings] == [True]
    assert abs(odd.mean) <= odd.error_bound < 1e-6
    assert "not resolved" in repr(odd)


def test_a_gradient_on_the_boundary_is_an_estimate_and_names_flux():
    problem = heated(lambda x, k, n: {"out": lambda u: k * ufl.dot(ufl.grad(u), n) * ufl.ds})
    with pytest.warns(RuntimeWarning, match="use Flux"):
        solution = scfe.solve(problem, qtol=0.01)
    assert (solution.converged, solution.quantities["out"].guaranteed) == (True, False)
    assert any("use Flux" in sentence for sentence in solution.warnings)
    assert_encloses(solution.quantities["out"], [[1], [2]], -1, 0.01)


def test_a_quantity_without_a_limit_does_not_keep_a_run_from_ending():
    """Where a Dirichlet side ends, the squared gradient on it is like 1 / r."""
    msh, sides = box(2, 4)
    kept = (sides.values == LEFT) & (mesh.compute_midpoints(msh, 1, sides.indices)[:, 1] < 0.5)
    tags = mesh.meshtags(msh, 1, sides.indices[kept], sides.values[kept])
    endless = {"q": lambda u: ufl.grad(u) ** 2 * ufl.ds(LEFT)}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": endless}
    with pytest.warns(RuntimeWarning):
        solution = scfe.solve(scfe.Problem(msh, [], coefficient=1, source=1, **data), qtol=0.01)
    assert solution.converged
    assert any("no longer lowers it" in sentence for sentence in solution.warnings)


def test_qtol_alone_leaves_the_energy_error_where_it_does_not_matter():
    problem = seeded_case(24).problem
    by_flow, by_energy = (scfe.solve(problem, **own) for own in ({"qtol": 0.01}, {"rtol": 0.01}))
    assert by_flow.converged
    assert 0.02 < by_flow.error_bound < 0.2
    assert by_flow.dofs < by_energy.dofs / 3


def test_the_default_run_goes_on_for_a_quantity_that_the_energy_does_not_see():
    """u = x^3 in a weak strip has next to no energy, beside a strong one with u = y."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    weak, x = function(msh, "DG", 0, lambda x: x[0] < 0.5), ufl.SpatialCoordinate(msh)
    bump = ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1])
    data = {
        "coefficient": 1 - weak + 1e-8 * weak,
        "source": 1e-8 * weak * 5 * np.pi**2 * bump,
        "facet_tags": side_tags(msh),
        "dirichlet": dict.fromkeys([LEFT, RIGHT, BOTTOM, TOP], x[1]),
        "quantities": {"bump": lambda u: weak * (u - x[1]) * ufl.dx},
    }
    problem, exact = scfe.Problem(msh, [], **data), 2 / np.pi**2
    by_energy, default = (scfe.solve(problem, degree=1, **own) for own in ({"rtol": 0.01}, {}))
    assert abs(by_energy.quantities["bump"].mean - exact) > 0.1 * exact
    assert_encloses(by_energy.quantities["bump"], [], exact, 2)
    assert default.converged
    assert_encloses(default.quantities["bump"], [], exact, 0.01)


def sine(weight, pulse=lambda t: 0):
    """u = (S + pulse S_2) / k, where S and S_2 are the first two diagonal modes of the square."""
    msh, _ = box(2, 4)
    k, t = scfe.Parameter(msh, "k", (1, 2)), scfe.Parameter(msh, "t", (0, 1))
    x = ufl.SpatialCoordinate(msh)
    first, second = (ufl.sin(m * np.pi * x[0]) * ufl.sin(m * np.pi * x[1]) for m in (1, 2))
    f = 2 * np.pi**2 * (first + 4 * pulse(t) * second)
    quantities = {"q": lambda u: weight(first, second, x, t) * u * ufl.dx}
    return scfe.Problem(msh, [k, t], coefficient=k, source=f, quantities=quantities)


def test_a_weight_that_equals_the_source_only_at_most_places_gets_its_own_dual():
    def weight(first, second, x, t):
        return first + ufl.exp(-((x[0] - 0.31) ** 2 + (x[1] - 0.58) ** 2) / 2e-4) / (2e-4 * np.pi)

    solution = scfe.solve(sine(weight), qtol=1e-4)
    exact = 0.25 + math.sin(0.31 * np.pi) * math.sin(0.58 * np.pi) * math.exp(-1e-4 * np.pi**2)
    assert solution.converged
    assert_encloses(solution.quantities["q"], [1, 0.5], exact, 1e-4)


def test_a_weight_that_equals_the_source_only_for_most_parameters_gets_its_own_dual():
    problem = sine(lambda first, second, x, t: first + 50 * ufl.max_value(t - 0.95, 0) * x[0])
    solution = scfe.solve(problem, qtol=1e-3)
    assert solution.converged
    assert_encloses(solution.quantities["q"], [1, 1], 0.25 + 2.5 * 2 / np.pi**2, 1e-3)


@pytest.mark.parametrize(
    ("weight", "distinct"),
    [
        (lambda first, second, x, t: 3 * first, 1),
        (lambda first, second, x, t: ufl.exp(t) * first, 1),
        (lambda first, second, x, t: second, 2),
        (lambda first, second, x, t: 1, 2),
        (lambda first, second, x, t: first + t * second, 2),
    ],
)
def test_only_a_multiple_of_the_load_shares_its_solution(weight, distinct):
    assert len(Duals(model_of(sine(weight))).distinct) == distinct


def test_a_narrow_pulse_inside_the_ranges_is_found():
    problem = sine(
        lambda first, second, x, t: second, lambda t: ufl.exp(-(((t - 0.37) / 0.002) ** 2))
    )
    solution = scfe.solve(problem, qtol={"q": 1e-3})
    low, high = solution.quantities["q"].interval([1, 0.37])
    assert solution.converged
    assert low <= 0.25 <= high <= low + 2e-3


@pytest.mark.parametrize(("h", "zero"), [(1e9, 0), (1e7, 300)])
def test_a_flux_through_a_face_with_a_huge_h(h, zero):
    msh, tags = box(2, 4)
    k, robin = scfe.Parameter(msh, "k", (1, 2)), {LEFT: (h, zero + 1), RIGHT: (h, zero)}
    data = {"facet_tags": tags, "robin": robin, "quantities": {"in": scfe.Flux(LEFT)}}
    inflow = scfe.solve(scfe.Problem(msh, [k], coefficient=k, **data)).quantities["in"]
    assert_encloses(inflow, [[1], [2]], [1 / (1 + 2 / h), 2 / (1 + 4 / h)], 1e-3)
    assert inflow.std == pytest.approx(12**-0.5, abs=inflow.error_bound)


def test_the_moments_of_a_heavy_tail():
    """Half of the mean square of 1 / k comes from a millionth of its range."""
    problem = heated(lambda x, k, n: {"heat": lambda u: u * ufl.dx}, (1e-6, 1))
    heat, shape = scfe.solve(problem, qtol=0.01).quantities["heat"], 0.03514425
    mean = shape * math.log(1e6) / (1 - 1e-6)
    assert abs(heat.mean - mean) <= heat.error_bound <= 0.01 * rms(heat)
    assert abs(heat.std - math.sqrt(1e6 * shape**2 - mean**2)) <= heat.error_bound


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_quantiles_and_exceedances_have_the_range_that_the_bound_implies(norm):
    distribution = scipy.stats.beta(2, 3, 1, 2)
    problem = heated(lambda x, k, n: {"heat": lambda u: u * ufl.dx}, distribution)
    heat = scfe.solve(problem, qtol=0.03, degree=1, norm=norm).quantities["heat"]
    true = 0.03514425 / distribution.ppf(0.2)
    level, tail = heat.quantile(0.8), heat.exceedance(true)
    value, standard_error = level
    assert true - value > 5 * standard_error  # The sampling alone does not explain it.
    assert level.low <= true <= level.high < level.low + 0.3 * true
    assert tail.low <= 0.2 <= tail.high < tail.low + 0.5
    if norm == "l2":
        with pytest.raises(scfe.InputError, match='norm="max"'):
            heat.interval([2])


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_an_eps_run_has_balanced_fluxes_and_no_error_bars(meshes):
    problem = heated(
        lambda x, k, n: {"out": scfe.Flux([1, 2, 3, 4]), "u": scfe.PointValue((0.5, 0.5))}
    )
    solution = scfe.solve(problem, eps=0.02, meshes=meshes)
    out, middle = solution.quantities.values()
    assert (out.mean, out.std, out.error_bound, out.guaranteed) == (
        pytest.approx(-1),
        0,
        None,
        False,
    )
    assert middle([1.3]) == pytest.approx(solution.evaluate([1.3], [[0.5, 0.5]])[0])
    assert out.quantile(0.5).low is None
    with pytest.raises(scfe.InputError, match="qtol"):
        out.interval([1])


@pytest.mark.parametrize(
    ("options", "reason"), [({"max_steps": 1}, "max_steps"), ({"meshes": "fixed"}, "fixed mesh")]
)
def test_a_run_that_stops_early_says_so_and_its_error_bars_hold(options, reason):
    case = seeded_case(24)
    solution = scfe.solve(case.problem, qtol=1e-4, **options)
    assert (solution.converged, solution.stop_reason) == (False, reason)
    assert all(own.error <= own.bar for own in outcomes(case, solution))
    further = scfe.solve(case.problem, start=solution, qtol=0.01, meshes="single")
    assert further.converged
    assert further.quantities["left"].error_bound < solution.quantities["left"].error_bound


BAD = [
    (lambda: scfe.Flux("rim"), "Flux: found 'rim'"),
    (lambda: scfe.Flux([]), "Flux: found"),
    (lambda: scfe.PointValue(0.5), "2 or 3 coordinates"),
    (lambda: scfe.PointValue((0, math.nan)), "2 or 3 coordinates"),
    (lambda: heated(lambda *_: {"q": scfe.Flux(7)}), r"quantities\['q'\].*facet tag 7"),
    (lambda: heated(lambda *_: {"q": scfe.Flux}), "give Flux"),
    (lambda: heated(lambda *_: {"q": scfe.PointValue((2, 0))}), r"x = \(2, 0\) is outside"),
    (lambda: heated(lambda *_: {"q": scfe.PointValue((0, 0, 1))}), "give 2 coordinates"),
    (lambda: heated(lambda *_: {"q": lambda u: u * ufl.dS}), "give it a tag"),
    (lambda: scfe.well(box(2, 1)[0], (0, 0), 0), "radius: found 0"),
    (lambda: scfe.well(box(3, 1)[0], (0, 0), 1), "give 3 coordinates"),
    (lambda: thiem(1e-12), "lost in the rounding"),
    (lambda: scfe.solve(heated(lambda *_: None), qtol=0.1), "has no quantities"),
    (lambda: scfe.solve(thiem(9), qtol={"infow": 1}), "qtol: unknown quantity.*inflow"),
    (lambda: scfe.solve(thiem(9), qtol={"inflow": 0}), r"qtol\['inflow'\]"),
    (lambda: scfe.solve(thiem(9), qtol={}), "qtol: it is empty"),
    (lambda: scfe.solve(thiem(9), qtol=0.1, eps=1), "qtol and eps"),
]


@pytest.mark.parametrize(("call", "message"), BAD)
def test_bad_input(call, message):
    with pytest.raises(scfe.InputError, match=message):
        call()


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_a_run_that_goes_on_resolves_a_well_in_a_new_quantity(meshes):
    msh, tags = box(2, 2)
    k = scfe.Parameter(msh, "k", (1, 2))
    data = {"coefficient": k, "facet_tags": tags, "dirichlet": {LEFT: 0, RIGHT: 1}}
    earlier = scfe.solve(scfe.Problem(msh, [k], **data), meshes=meshes)
    sensor = {"q": lambda u: scfe.well(msh, (0.31, 0.43), 1e-4) * u * ufl.dx}
    problem = scfe.Problem(msh, [k], quantities=sensor, **data)
    solution = scfe.solve(problem, start=earlier)
    assert solution.quantities["q"]([1.5]) == pytest.approx(0.31, rel=1e-4)
    assert len(scfe.solve(problem, start=solution).history) > len(solution.history)
