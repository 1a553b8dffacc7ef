"""Curved cells and displacements from Python, against closed forms and plain DOLFINx."""

import re

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from round_parts import END, INNER, OUTER, START, mapped_box, sector
from shaped_problems import errors_over_bars, seeded_case

import scfe_dolfinx as scfe

QUARTER = np.pi / 2


def square(counts=(3, 3), order=1):
    return mapped_box(counts, lambda *X: X, order)


def radius(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2)


def thickening(msh, outer):
    """The displacement that takes the outer radius of a `sector` from 2 to `outer`."""
    x, r = ufl.SpatialCoordinate(msh), radius(msh)
    return (outer - 2) * (r - 1) / r * ufl.as_vector([x[0], x[1], 0][: msh.geometry.dim])


def wall(counts, order, outer=None, **quantities):
    """A quarter of a pipe's wall between u = 1 and u = 0, whose outer radius may be uncertain."""
    msh, tags = sector(counts, order)
    k, b = scfe.Parameter(msh, "k", (1, 2)), scfe.Parameter(msh, "b", outer or (1, 2))
    return scfe.Problem(
        msh,
        [k, b] if outer else [k],
        coefficient=k,
        facet_tags=tags,
        dirichlet={INNER: 1.0, OUTER: 0.0},
        displacement=thickening(msh, b) if outer else None,
        quantities={"flow": scfe.Flux(INNER), **quantities},
    )


@pytest.mark.parametrize(
    "seed",
    [
        0,
        1,
        2,
        3,
        5,
        6,
        8,
        10,
        *(pytest.param(s, marks=pytest.mark.slow) for s in (4, 7, 9, 16, 21)),
    ],
)
def test_the_bars_hold_on_exact_shapes(seed):
    _, case = seeded_case(seed)
    solution = scfe.solve(case.problem, **case.options)
    ratios = list(errors_over_bars(case, solution).values())
    assert solution.converged
    assert all(quantity.guaranteed for quantity in solution.quantities.values())
    assert 0.02 < np.max(ratios) <= 1


@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4), (3, 4)])
def test_the_error_of_the_geometry_falls_at_its_rate(order, rate):
    """Evenly spaced nodes on an arc miss its area by h^2 at order 1, and by h^4 at 2 and 3."""
    errors = []
    for segments in (2, 4, 8):
        msh, tags = sector((2, segments), order)
        f = scfe.Parameter(msh, "f", (1, 2))
        data = {"facet_tags": tags, "dirichlet": {INNER: 0.0, OUTER: 0.0}}
        heat = {"heat": lambda u: u * ufl.dx}
        problem = scfe.Problem(msh, [f], coefficient=1.0, source=f, **data, quantities=heat)
        quantity = scfe.solve(problem, qtol=1e-7 if order > 1 else 1e-4, degree=3).quantities[
            "heat"
        ]
        errors.append(abs(quantity([1.0]) - QUARTER / 16 * (15 - 9 / np.log(2))))
        assert quantity.error_bound < errors[-1] / 5
    assert np.log2(errors[1] / errors[2]) == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize(("counts", "order"), [((3, 5), 2), ((2, 3), 3), ((2, 3, 2), 2)])
def test_plain_isoparametric_dolfinx_gives_the_same_solution(counts, order):
    msh, tags = sector(counts, order)
    x, n, dim = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), len(counts)
    k = scfe.Parameter(msh, "k", (1, 3))
    V = fem.functionspace(msh, ("Lagrange", 2))
    measured = fem.Function(V)
    measured.interpolate(lambda x: 1 + x[0] * x[1])
    a = k * measured * ufl.as_matrix((np.eye(dim) + 0.3).tolist())
    f, c, g = ufl.sin(x[0]) + measured.dx(1), 1 + x[1], n[0] + x[1]
    h, ambient = 2 + x[0], x[1]
    ds = ufl.ds(subdomain_data=tags, degree=10)
    forms = {
        "inside": lambda u: (x[0] * u + u.dx(0)) * ufl.dx(degree=10),
        "on_faces": lambda u: u * n[1] * ds(OUTER),
    }
    conditions = {"dirichlet": {START: 0.0}, "neumann": {INNER: g}, "robin": {OUTER: (h, ambient)}}
    data = {"coefficient": a, "source": f, "reaction": c, "facet_tags": tags, "quantities": forms}
    solution = scfe.solve(scfe.Problem(msh, [k], **data, **conditions), meshes="fixed", rtol=1e-6)

    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=10)
    left = (ufl.inner(a * ufl.grad(u), ufl.grad(v)) + c * u * v) * dx + h * u * v * ds(OUTER)
    right = f * v * dx + g * v * ds(INNER) + h * ambient * v * ds(OUTER)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, tags.find(START)), V)
    options = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
    plain = LinearProblem(left, right, bcs=[wall], petsc_options_prefix="plain_", **options).solve()
    nodes = V.tabulate_dof_coordinates()[:, :dim]
    assert solution.evaluate([2.0], nodes) == pytest.approx(plain.x.array, abs=2e-5)
    for name, form in forms.items():
        expected = fem.assemble_scalar(fem.form(form(plain)))
        assert solution.quantities[name]([2.0]) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 0.01},
        {"rtol": 0.01, "surrogate": "reduced"},
        {"rtol": 0.02, "meshes": "per-point"},
        {"rtol": 0.01, "meshes": "uniform", "norm": "l2"},
    ],
)
def test_values_and_gradients_are_those_of_the_moved_domain(options):
    solution = scfe.solve(wall((2, 4), 3, (1.7, 2.3)), **options)
    y = np.array([[1.0, 1.7], [1.5, 2.05], [2.0, 2.3]])
    r, angle = np.array([1.0, 1.3, 1.69]), np.array([0.3, QUARTER, 1.0])
    outwards = np.column_stack([np.cos(angle), np.sin(angle)])
    x, logarithms = r[:, None] * outwards, np.log(y[:, 1:])
    assert solution.converged
    assert solution.evaluate(y, x) == pytest.approx(1 - np.log(r) / logarithms, abs=3e-3)
    slopes = -outwards / (r * logarithms)[:, :, None]
    assert solution.gradient(y, x) == pytest.approx(slopes, abs=0.08)
    flow = solution.quantities["flow"]
    assert flow(y) == pytest.approx(QUARTER * y[:, 0] / logarithms[:, 0], rel=2e-3)
    # A place beyond the mesh belongs to the domain when the wall is thick, and only then.
    assert solution.evaluate(y[2], [[2.2, 0]]) == pytest.approx(
        1 - np.log(2.2) / np.log(2.3), abs=3e-3
    )
    with pytest.raises(scfe.InputError, match=r"\(2.2, 0\) is outside the domain for b = 2.05"):
        solution.evaluate(y[1:], [[2.2, 0]])


def test_the_papers_rule_takes_curved_cells_but_no_moving_ones():
    solution = scfe.solve(wall((2, 4), 3), eps=0.1)
    assert solution.converged
    assert solution.evaluate([1.0], [[1.2, 0.9]]) == pytest.approx(1 - np.log2(1.5), abs=1e-3)
    with pytest.raises(scfe.InputError, match="a shape that moves"):
        scfe.solve(wall((2, 4), 2, (1.7, 2.3)), eps=0.1)


def test_the_energy_bound_holds_on_the_moved_domain():
    msh, tags = mapped_box((2, 3), lambda s, t: (s + 1, t), 1)
    X, b = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "b", (1.5, 2.5))
    r = 1 + (X[0] - 1) * (b - 1)
    moved = r * ufl.as_vector([ufl.cos(QUARTER * X[1]), ufl.sin(QUARTER * X[1])])
    data = {"facet_tags": tags, "dirichlet": {INNER: 1.0, OUTER: 0.0}, "displacement": moved - X}
    solution = scfe.solve(scfe.Problem(msh, [b], coefficient=1.0, **data), rtol=0.005)
    shares, errors = scipy.stats.qmc.Sobol(2, seed=0).random(4096).T, []
    for outer in np.linspace(1.5, 2.5, 5):
        radii, angles = outer ** shares[0], QUARTER * shares[1]  # As dense as the energy.
        outwards = np.column_stack([np.cos(angles), np.sin(angles)])
        scaled = (
            solution.gradient([outer], radii[:, None] * outwards) * (radii * np.log(outer))[:, None]
        )
        errors.append(np.sqrt(np.mean(np.sum((scaled + outwards) ** 2, axis=1))))
    assert solution.converged
    assert solution.error_bound / 2.5 < max(errors) < solution.error_bound


def test_a_dimension_has_its_sobol_index_and_its_gradient():
    flow = scfe.solve(wall((2, 4), 3, (1.7, 2.3)), qtol=1e-3).quantities["flow"]
    t, w = np.polynomial.legendre.leggauss(12)
    of_k, of_b = 1.5 + t / 2, QUARTER / np.log(2 + 0.3 * t)
    (mean_k, square_k), (mean_b, square_b) = ((w @ v / 2, w @ v**2 / 2) for v in (of_k, of_b))
    variance = square_k * square_b - (mean_k * mean_b) ** 2
    assert abs(flow.mean - mean_k * mean_b) < flow.error_bound < 1e-3 * flow.mean * 1.1
    assert flow.sobol().first["b"] == pytest.approx(
        mean_k**2 * (square_b - mean_b**2) / variance, abs=2e-3
    )
    slopes = QUARTER / np.log(2.1) * np.array([1, -1.2 / (2.1 * np.log(2.1))])
    assert flow.gradient([1.2, 2.1]) == pytest.approx(slopes, rel=5e-3)


@pytest.mark.parametrize("counts", [(2, 4), (2, 3, 1)])
def test_a_point_stays_in_place_while_the_material_moves_past_it(counts):
    place = [1.2, 0.9, 0.4][: len(counts)]
    solution = scfe.solve(wall(counts, 3, (1.7, 2.3), T=scfe.PointValue(place)), qtol=5e-3)
    y, T = np.column_stack([np.ones(7), np.linspace(1.7, 2.3, 7)]), solution.quantities["T"]
    assert solution.converged
    assert np.abs(T(y) - 1 + np.log(1.5) / np.log(y[:, 1])).max() < T.error_bound < 2.5e-3


def test_a_point_on_the_true_circle_counts_as_on_the_curved_side():
    angles = np.linspace(0, QUARTER, 23)
    solution = scfe.solve(wall((1, 2), 2), rtol=0.01)
    on_circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert solution.evaluate([1.0], 2 * on_circle) == pytest.approx(0, abs=1e-3)
    assert solution.evaluate([1.0], on_circle) == pytest.approx(1, abs=2e-3)
    for outside in (2.02, 0.98):
        with pytest.raises(scfe.InputError, match="outside the domain"):
            solution.evaluate([1.0], outside * on_circle[5:6])


def test_a_stretch_along_an_axis_keeps_the_problem_separable():
    msh, tags = square()
    x, t = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "t", (0.2, 3))
    problem = scfe.Problem(
        msh,
        [t],
        coefficient=2.0,
        source=1.0,
        facet_tags=tags,
        dirichlet={INNER: 0.0},
        displacement=ufl.as_vector([(t - 1) * x[0], 0]),
        quantities={"heat": lambda u: u * ufl.dx},
    )
    heat, y = scfe.solve(problem, qtol=1e-6).quantities["heat"], np.array([[0.2], [1.1], [3]])
    assert problem._model.separable
    assert heat(y) == pytest.approx(y[:, 0] ** 3 / 6, rel=1e-6)


def test_a_rigid_motion_changes_nothing_but_the_places():
    msh, tags = sector((2, 4), 2)
    x, turn = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "turn", (0, 3))
    rotation = ufl.as_matrix([[ufl.cos(turn), -ufl.sin(turn)], [ufl.sin(turn), ufl.cos(turn)]])
    problem = scfe.Problem(
        msh,
        [turn],
        coefficient=1.0,
        facet_tags=tags,
        dirichlet={INNER: 1.0, OUTER: 0.0},
        displacement=rotation * x - x,
        quantities={"flow": scfe.Flux(INNER)},
    )
    solution = scfe.solve(problem, qtol=1e-3)
    assert solution.quantities["flow"].mean == pytest.approx(QUARTER / np.log(2), rel=1e-3)
    assert solution.quantities["flow"].std < 1e-6
    assert solution.evaluate([3.0], [[-1.2, -0.9]]) == pytest.approx(1 - np.log2(1.5), abs=2e-3)


@pytest.mark.parametrize("outer", [None, pytest.param((1.95, 2.05), marks=pytest.mark.slow)])
def test_a_well_lies_at_its_real_place(outer):
    """The centre is in the bulge of a cell, outside the straight mesh."""
    msh, tags = sector((2, 2), 3)
    q, b = scfe.Parameter(msh, "q", (1, 2)), scfe.Parameter(msh, "b", outer or (1, 2))
    centre = 1.87 * np.array([np.cos(0.4), np.sin(0.4)])
    problem = scfe.Problem(
        msh,
        [q, b] if outer else [q],
        coefficient=1.0,
        source=q * scfe.well(msh, centre, 0.06),
        facet_tags=tags,
        dirichlet={INNER: 0.0, OUTER: 0.0},
        displacement=thickening(msh, b) if outer else None,
        quantities={"inner": scfe.Flux(INNER), "outer": scfe.Flux(OUTER)},
    )
    y, flows = [1.0, 2.04][: 1 + bool(outer)], scfe.solve(problem, qtol=0.01).quantities
    share = np.log(1.87) / np.log(2.04 if outer else 2)
    assert [-flows["inner"](y), -flows["outer"](y)] == pytest.approx([1 - share, share], abs=2e-3)


def test_a_conditional_on_a_straight_interface_beside_curved_cells_is_settled():
    msh, tags = sector((2, 4), 2)
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (1, 2))
    a = ufl.conditional(ufl.lt(x[1], x[0]), k, 5.0)
    data = {"facet_tags": tags, "dirichlet": {START: 1.0, END: 0.0}}
    problem = scfe.Problem(msh, [k], coefficient=a, **data, quantities={"flow": scfe.Flux(START)})
    flow = scfe.solve(problem, qtol=1e-4).quantities["flow"]
    assert flow([2.0]) == pytest.approx(np.log(2) / (np.pi / 4 * (1 / 2 + 1 / 5)), rel=3e-4)


def moved(displacement, bounds=(0, 0.1), order=1, **further):
    """A problem on the unit square, whose displacement is a function of the mesh, x and s."""
    msh, tags = square(order=order)
    x, s = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "s", bounds)
    given = {key: value(msh, x) if callable(value) else value for key, value in further.items()}
    data = {"coefficient": 1.0, "facet_tags": tags, "dirichlet": {OUTER: 0.0}} | given
    return scfe.Problem(msh, [s], displacement=displacement(msh, x, s), **data)


def along_x(profile):
    return lambda msh, x, s: ufl.as_vector([s * profile(x[0]), 0])


def piecewise_constant(msh, x, s):
    function = fem.Function(fem.functionspace(msh, ("DG", 0, (2,))))
    function.interpolate(lambda x: x[:2])
    return s * function


def slope_of_a_function(msh, x, s):
    return s * ufl.grad(fem.Function(fem.functionspace(msh, ("Lagrange", 2))))


@pytest.mark.parametrize(
    ("displacement", "further", "message"),
    [
        (lambda msh, x, s: s * x[0], {}, "give a vector with 2 components"),
        (lambda msh, x, s: "wider", {}, "displacement: found str"),
        (lambda msh, x, s: scfe.Parameter(msh, "t", (0, 1)) * x, {}, "'t' is used but not listed"),
        (along_x(lambda x: x), {"bounds": scipy.stats.norm(0, 0.01)}, "'s' has no bounds"),
        (piecewise_constant, {}, "it jumps by .* tears the part"),
        (slope_of_a_function, {}, "gradient of a Function"),
        (along_x(lambda x: ufl.conditional(x < 1 / 3, 0, 1)), {}, "tears the part"),
        (along_x(lambda x: ufl.max_value(x - 0.5, 0)), {}, "displacement: a conditional cuts"),
        (along_x(lambda x: ufl.sqrt(x - 0.5)), {}, "displacement: it is NaN"),
        (lambda msh, x, s: -2 * x[0] * ufl.as_vector([1, s]), {}, "folds .* make it smaller"),
        (along_x(lambda x: 1), {"axisymmetric": True}, "points on the axis must stay there"),
        (
            along_x(lambda x: -x),
            {"quantities": {"T": scfe.PointValue([0.95, 0.5])}},
            r"quantities\['T'\]: .* is outside the domain for s = 0.0625",
        ),
        (
            along_x(lambda x: -x),
            {"source": lambda msh, x: scfe.well(msh, [0.85, 0.5], 0.1)},
            "a boundary that moves cuts the well",
        ),
        (
            along_x(lambda x: x),
            {"coefficient": lambda msh, x: ufl.conditional(x[0] < 1 / 3, 1, 2)},
            "coefficient: .* as the domain moves.* indicator",
        ),
    ],
)
def test_a_bad_displacement_is_refused(displacement, further, message):
    with pytest.raises(scfe.InputError, match=message):
        moved(displacement, **further)


def test_a_kink_of_the_displacement_may_follow_the_facets():
    heat = {"heat": lambda u: u * ufl.dx}
    problem = moved(
        along_x(lambda x: ufl.max_value(x - 1 / 3, 0)), (0, 0.6), source=1.0, quantities=heat
    )
    assert scfe.solve(problem, qtol=1e-4).quantities["heat"]([0.6]) == pytest.approx(
        1.4**3 / 3, rel=1e-4
    )


@pytest.mark.parametrize(
    ("profile", "bounds", "sound"),
    [
        (lambda x: -(x**2), (-0.2, 0.8), (-0.2, 0.5)),
        (lambda x: ufl.sin(2 * np.pi * x), (-3, 8), (-1 / (2 * np.pi), 1 / (2 * np.pi))),
        (lambda x: ufl.sin(2 * np.pi * x), (-1, 0.3), (-1 / (2 * np.pi), 1 / (2 * np.pi))),
    ],
)
def test_a_fold_is_refused_with_a_range_that_does(profile, bounds, sound):
    with pytest.raises(scfe.InputError, match=r"folds a cell over at x = \(.* for s = ") as error:
        moved(along_x(profile), bounds)
    advised = tuple(
        map(float, re.search(r"keep s within \[(.*), (.*)\]", str(error.value)).groups())
    )
    assert sound[0] <= advised[0] < advised[1] < sound[1]
    assert np.ptp(advised) > 0.8 * np.ptp(sound)
    moved(along_x(profile), advised)


def test_the_advice_leaves_a_harmless_range_alone():
    msh, _ = square()
    x, s, t = ufl.SpatialCoordinate(msh), *(scfe.Parameter(msh, n, (0, 1.5)) for n in "st")
    d = ufl.as_vector([-s * x[0] - t * x[0] / 50, t * x[1]])
    with pytest.raises(scfe.InputError, match=r"keep s within \[0, 0.9\d*\], or"):
        scfe.Problem(msh, [s, t], coefficient=1.0, displacement=d)


def test_a_folded_curved_cell_is_refused_with_its_place():
    msh, _ = mapped_box((1, 1), lambda s, t: (s, t + 4.4 * s * (1 - s) * (1 - t)), 2)
    with pytest.raises(scfe.InputError, match=r"msh: a curved cell is folded over or flat at x = "):
        scfe.Problem(msh, [], coefficient=1.0)


def test_a_fold_between_the_ends_of_a_range_is_found():
    def turning_through_itself(msh, x, s):
        return ufl.as_vector([-1.05 * ufl.exp(-(((s - 0.37) / 0.1) ** 2)) * x[0], 0])

    with pytest.raises(scfe.InputError, match=r"folds a cell over .* for s = 0.3[5-9]"):
        moved(turning_through_itself, (0, 1))


@pytest.mark.parametrize(
    "datum", [lambda x, n: x[1] ** 2, lambda x, n: n[0], lambda x, n: ufl.sin(x[1])]
)
def test_a_datum_that_vanishes_on_a_flat_face_of_curved_cells_is_no_feature(datum):
    msh, tags = sector((1, 3, 1), 3)
    inflow = datum(ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh))
    data = {"facet_tags": tags, "dirichlet": {INNER: 0.0}, "neumann": {START: inflow}}
    model = scfe.Problem(msh, [], coefficient=1.0, **data)._model
    assert len(model.first_mesh) == len(model.initial.cells)
    assert not model.warnings
