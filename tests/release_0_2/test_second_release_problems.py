"""What release 0.2 added to stating a problem in Python."""

import inspect
import math
import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from second_release_cases import (
    BOTTOM,
    LEFT,
    RIGHT,
    TOP,
    assert_holds,
    assert_is_graded,
    graded,
    sides,
    square,
)

import scfe_dolfinx as scfe
from scfe_dolfinx import examples

QTOL = 1e-3
K = np.array([[1.0], [1.7], [3.0]])
NO_DEFAULT = inspect.Parameter.empty


def solved(problem, **options):
    solution = scfe.solve(problem, qtol=QTOL, **options)
    assert solution.converged
    return solution.quantities


def between_two_heads(msh, parameters, coefficient, **data):
    data = {"dirichlet": {LEFT: 1, RIGHT: 0}, "quantities": {"flow": scfe.Flux(LEFT)}} | data
    return scfe.Problem(msh, parameters, coefficient=coefficient, facet_tags=sides(msh), **data)


def mesh_of(cells, points, degree=1):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
    return mesh.create_mesh(
        MPI.COMM_WORLD, cells=np.array(cells), x=np.array(points, float), e=ufl.Mesh(element)
    )


@pytest.mark.parametrize(
    ("name", "positional", "defaults"),
    [
        ("Problem", "msh parameters", {"reaction": 0, "robin": None, "axisymmetric": False}),
        ("Flux", "tag", {}),
        ("PointValue", "x", {}),
        ("well", "msh centre radius", {}),
        ("report", "solution path", {"title": "Results", "at": None}),
        ("random_field", "msh name", {"covariance": NO_DEFAULT, "length": None, "std": 1}),
        ("random_field", "msh name", {"nu": None, "modes": None, "variance_kept": 0.95}),
    ],
)
def test_arguments_keep_their_names_order_and_defaults(name, positional, defaults):
    found = inspect.signature(getattr(scfe, name)).parameters
    assert list(found)[: len(positional.split())] == positional.split()
    assert all(
        found[own].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD for own in positional.split()
    )
    assert {own: found[own].default for own in defaults} == defaults


def test_distributions_of_every_kind():
    if not hasattr(scipy.stats, "make_distribution"):
        pytest.skip("Random variables came with SciPy 1.15.")
    cut = scipy.stats.truncnorm(-1, 2)
    laws = {
        "histogram": (scipy.stats.rv_histogram(([1, 3], [0, 1, 2])), 1.25, 13 / 48),
        "uniform": (scipy.stats.Uniform(a=1, b=2), 1.5, 1 / 12),
        "cut": (scipy.stats.truncate(scipy.stats.Normal(), -1, 2), cut.mean(), cut.var()),
        "made": (scipy.stats.make_distribution(scipy.stats.beta)(a=2, b=5), 2 / 7, 10 / 392),
        "normal": (scipy.stats.norm(1, 0.5), 1, 0.25),
        "gamma": (scipy.stats.gamma(9, scale=0.1), 0.9, 0.09),
    }
    msh, tags = square()
    parameters = [scfe.Parameter(msh, name, law) for name, (law, _, _) in laws.items()]
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": {"out": scfe.Flux(LEFT)}}
    problem = scfe.Problem(msh, parameters, coefficient=1, source=-sum(parameters), **data)
    out = solved(problem)["out"]
    mean, variance = np.sum([moments for _, *moments in laws.values()], axis=0)
    exact = mean, math.sqrt(variance)
    assert (out.mean, out.std) == pytest.approx(exact, abs=QTOL * math.hypot(*exact))
    shares = {name: own / variance for name, (_, _, own) in laws.items()}
    assert out.sobol().first == pytest.approx(shares, abs=0.04)


def test_data_that_are_neither_separable_nor_bounded():
    solution = scfe.solve(graded(), qtol=QTOL)
    assert solution.converged
    assert_is_graded(solution, QTOL)
    assert dict(solution.parameters) == {"k": (0, math.inf), "p": (0.5, 1.5)}
    with pytest.raises(scfe.InputError):
        solution.quantities["flow"].interval([2, 1])


def test_the_least_coefficient_is_over_the_likely_range():
    likely = 2 * math.exp(0.3 * scipy.stats.norm.ppf(0.0015))
    assert graded().a_min == pytest.approx(likely, rel=0.05)


@pytest.mark.parametrize("options", [{"norm": "max"}, {"nodes": "clenshaw-curtis"}, {"eps": 1}])
def test_options_that_an_unbounded_parameter_rules_out(options):
    with pytest.raises(scfe.InputError, match=next(iter(options))):
        scfe.solve(graded(), **options)


def test_a_distribution_needs_a_variance():
    with pytest.raises(scfe.InputError):
        scfe.Parameter(square()[0], "q", scipy.stats.cauchy())


def test_correlated_parameters_from_a_cholesky_factor():
    msh, _ = square()
    z = [scfe.Parameter(msh, f"z{n}", scipy.stats.norm()) for n in (1, 2)]
    covariance = np.outer([0.2, 0.3], [0.2, 0.3]) * [[1, 0.6], [0.6, 1]]
    log_k = ufl.as_matrix(np.linalg.cholesky(covariance)) * ufl.as_vector(z)
    lower = ufl.SpatialCoordinate(msh)[1] < 0.5
    a = 2 * ufl.conditional(lower, ufl.exp(log_k[0]), ufl.exp(log_k[1]))
    flow = solved(between_two_heads(msh, z, a))["flow"]
    means = np.exp(np.diag(covariance) / 2)
    exact = means.sum(), math.sqrt(means @ np.expm1(covariance) @ means)
    assert (flow.mean, flow.std) == pytest.approx(exact, abs=QTOL * math.hypot(*exact))


def test_separable_data_need_not_be_affine():
    msh, _ = square()
    R, p = scfe.Parameter(msh, "R", (0.5, 2)), scfe.Parameter(msh, "p", (-1, 0))
    problem = between_two_heads(msh, [R, p], 10**p / R * (1 + ufl.SpatialCoordinate(msh)[0]))
    y = np.array([[0.5, 0], [2, -1], [1.1, -0.3]])
    assert_holds(solved(problem)["flow"], y, 10 ** y[:, 1] / y[:, 0] / math.log(2), QTOL)
    with pytest.raises(scfe.InputError, match="eps"):
        scfe.solve(problem, eps=1)


@pytest.mark.parametrize("matrix", [list, ufl.as_matrix], ids=["rows", "ufl"])
def test_a_matrix_coefficient(matrix):
    """These inflows at the top and the bottom make u = 1 - x."""
    msh, _ = square()
    k = scfe.Parameter(msh, "k", (1, 3))
    a = matrix([[2 * k, 0.5], [0.5, 2]])
    problem = between_two_heads(msh, [k], a, neumann={TOP: -0.5, BOTTOM: 0.5})
    assert problem.a_min == pytest.approx(1.5, rel=0.02)
    assert_holds(solved(problem)["flow"], K, 2 * K[:, 0], QTOL)


def test_robin_faces_fix_the_level():
    msh, tags = square()
    h, air = scfe.Parameter(msh, "h", (8, 40)), scfe.Parameter(msh, "air", (-5, 5))
    data = {"robin": {LEFT: (8.0, 20.0), RIGHT: (h, air)}, "quantities": {"loss": scfe.Flux(LEFT)}}
    loss = solved(scfe.Problem(msh, [h, air], coefficient=2, facet_tags=tags, **data))["loss"]
    y = np.array([[8, 5], [40, -5], [25, 1]])
    assert_holds(loss, y, (20 - y[:, 1]) / (1 / 8 + 1 / 2 + 1 / y[:, 0]), QTOL)


@pytest.mark.parametrize("insulated", [True, False])
def test_a_reaction_with_and_without_an_empty_neumann_table(insulated):
    msh, _ = square()
    c = scfe.Parameter(msh, "c", (1, 3))
    data = {"neumann": {} if insulated else None, "quantities": {"heat": lambda u: u * ufl.dx}}
    heat = solved(scfe.Problem(msh, [c], coefficient=1, reaction=c, source=2, **data))["heat"]
    m, n = np.meshgrid(*[np.pi * np.arange(1, 600, 2.0)] * 2)
    cooled = [np.sum(128 / (m**2 * n**2 * (m**2 + n**2 + own))) for own in K[:, 0]]
    assert_holds(heat, K, 2 / K[:, 0] if insulated else np.array(cooled), QTOL)


def test_a_solid_of_revolution():
    """In a cylinder that is cooled on its mantle, u = (1 - r^2) / k."""
    msh, tags = square()
    k = scfe.Parameter(msh, "k", (1, 3))
    quantities = {
        "mantle": scfe.Flux(RIGHT),
        "heat": lambda u: u * ufl.dx,
        "lid": lambda u: u * ufl.ds(TOP),
    }
    data = {"facet_tags": tags, "dirichlet": {RIGHT: 0}, "quantities": quantities}
    found = solved(scfe.Problem(msh, [k], coefficient=k, source=4, axisymmetric=True, **data))
    assert_holds(found["mantle"], K, -4 * np.pi, QTOL)
    assert_holds(found["heat"], K, np.pi / 2 / K[:, 0], QTOL)
    assert_holds(found["lid"], K, np.pi / 2 / K[:, 0], QTOL)


def test_a_well_is_a_point_source_outside_its_radius():
    msh, tags = square()
    rate = scfe.Parameter(msh, "rate", (1, 3))
    source = -rate * scfe.well(msh, centre=(0.3, 0.4), radius=0.01)
    quantities = {
        "river": scfe.Flux(LEFT),
        "head": lambda u: u * scfe.well(msh, (0.8, 0.7), 0.1) * ufl.dx,
    }
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": quantities}
    found = solved(scfe.Problem(msh, [rate], coefficient=1, source=source, **data))
    n = np.pi * np.arange(1, 40)
    along = np.sinh(0.3 * n) * np.cosh(0.2 * n) / (n * np.cosh(n))
    green = 0.3 + np.sum(2 * np.cos(0.4 * n) * np.cos(0.7 * n) * along)
    assert_holds(found["river"], K, K[:, 0], QTOL)
    assert_holds(found["head"], K, -green * K[:, 0], QTOL)
    assert found["head"].guaranteed


@pytest.mark.parametrize("kind", ["cut well", "narrow spot"])
def test_small_sources_keep_their_total_on_a_fixed_mesh(kind):
    msh, tags = square()
    q, x = scfe.Parameter(msh, "q", (1, 3)), ufl.SpatialCoordinate(msh)
    spot = ufl.exp(-((x[0] - 0.61) ** 2 + (x[1] - 0.27) ** 2) / 0.003**2) / (np.pi * 0.003**2)
    source = q * (scfe.well(msh, (1, 1), 0.05) if kind == "cut well" else spot)
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": {"out": scfe.Flux(LEFT)}}
    problem = scfe.Problem(msh, [q], coefficient=1, source=source, **data)
    out = scfe.solve(problem, qtol=0.01, meshes="fixed").quantities["out"]
    assert out(K) == pytest.approx(-K[:, 0], rel=0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron", "single precision", "order 2"])
def test_other_meshes_than_plain_simplices(kind):
    if kind == "quadrilateral":
        msh, _ = square(cell_type=mesh.CellType.quadrilateral)
    elif kind == "hexahedron":
        msh = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 1, mesh.CellType.hexahedron)
    elif kind == "single precision":
        msh, _ = square(dtype=np.float32)
    else:
        points = [(i / 2, j / 2) for j in range(3) for i in range(3)]
        msh = mesh_of([[0, 2, 8, 5, 4, 1], [0, 8, 6, 7, 3, 4]], points, degree=2)
    k = scfe.Parameter(msh, "k", (1, 3))
    assert_holds(solved(between_two_heads(msh, [k], k))["flow"], K, K[:, 0], QTOL)


def test_a_function_on_quadrilaterals():
    msh, _ = square(cell_type=mesh.CellType.quadrilateral)
    k, layers = scfe.Parameter(msh, "k", (1, 3)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    layers.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    assert_holds(solved(between_two_heads(msh, [k], k * layers))["flow"], K, 1.5 * K[:, 0], QTOL)


def test_parts_that_overlap_are_refused():
    msh = mesh_of([[0, 1, 2], [3, 4, 5]], [[0, 0], [1, 0], [0, 1], [0.2, 0.2], [2, 0.3], [0.3, 2]])
    with pytest.raises(scfe.InputError):
        scfe.Problem(msh, [], coefficient=1, source=1)


@pytest.mark.parametrize(
    ("data", "word"),
    [
        ({"coefficient": [[1, 0.5], [0, 1]]}, "coefficient"),
        ({"coefficient": [[1, 2], [2, 1]]}, "coefficient"),
        ({"reaction": -1}, "reaction"),
        ({"robin": {RIGHT: (-1, 20)}}, "robin"),
        ({"neumann": {}}, None),
    ],
)
def test_bad_data_are_refused(data, word):
    msh, tags = square()
    with pytest.raises(scfe.InputError, match=word):
        scfe.Problem(msh, [], **{"coefficient": 1, "source": 1, "facet_tags": tags} | data)


def test_a_normal_conductivity_is_refused():
    msh, _ = square()
    k = scfe.Parameter(msh, "k", scipy.stats.norm(10, 0.1))
    with pytest.raises(scfe.InputError, match="coefficient"):
        scfe.Problem(msh, [k], coefficient=k, source=1)


def test_a_parameter_without_effect_gets_a_warning():
    msh, _ = square()
    k, idle = scfe.Parameter(msh, "k", (1, 3)), scfe.Parameter(msh, "idle", (0, 1))
    with pytest.warns(RuntimeWarning, match="idle"):
        solution = scfe.solve(between_two_heads(msh, [k, idle], k))
    assert any("idle" in sentence for sentence in solution.warnings)


@pytest.mark.parametrize(
    ("arguments", "count", "bounds"), [({}, 4, (0.1, 1)), ({"n": 1, "bounds": (1, 2)}, 1, (1, 2))]
)
def test_the_thermal_block(arguments, count, bounds):
    solution = scfe.solve(examples.thermal_block(**arguments), qtol=0.01)
    assert list(solution.parameters.values()) == [bounds] * count
    m, n = np.meshgrid(*[np.pi * np.arange(1, 600, 2.0)] * 2)
    torsion = np.sum(64 / (m**2 * n**2 * (m**2 + n**2)))
    y = np.outer(bounds, np.ones(count))
    assert_holds(solution.quantities["integral"], y, torsion / np.array(bounds), 0.01)


def test_the_thermal_fin():
    """The heat of 1 leaves through a surface of 49, on which u is mostly below that of the root."""
    solution = scfe.solve(examples.thermal_fin(), qtol=0.1)
    assert list(solution.parameters.values()) == [(0.1, 10)] * 4 + [(0.01, 1)]
    y = np.array([[1.5, 1.5, 1.5, 1.5, 0.1], [10, 10, 10, 10, 0.01]])
    _, high = solution.quantities["root"].interval(y)
    assert np.all(high > 1 / (49 * y[:, 4]))


def test_an_unsupported_dolfinx_is_an_import_error():
    script = (
        "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.7.3'; import scfe_dolfinx as scfe\n"
        "try: scfe.Problem\n"
        "except ImportError: raise SystemExit(7)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=240, check=False).returncode == 7
