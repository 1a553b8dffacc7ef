"""The demos on meshes of their own, against estimates, series, standards and a plain solve."""

import runpy
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.path
import meshio
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from plain_solver import PlainSolver

DEMOS = Path(__file__).parents[1] / "demos"
YEAR = 365.25 * 86400


def dupuit_seepage(sand, silt, gravel, stage, recharge):
    """The inflow from the river if all flow were horizontal, as in a long, thin aquifer."""
    x = np.arange(0.5, 300)
    bottom = np.interp(x, [0, 190, 210], [11, 11, 14])
    top = np.interp(x, [0, 185, 210], [20, 18, 14])
    transmissivity = gravel * bottom + silt * (top - bottom) + sand * (36 - x / 75 - top)
    gained = recharge / 1000 / YEAR * x
    return (stage - 36.5 - np.sum(gained / transmissivity)) / np.sum(1 / transmissivity)


def test_groundwater():
    demo = runpy.run_path(DEMOS / "groundwater" / "seepage.py")
    solution = demo["solution"]
    assert solution.converged
    for y in ([1e-4, 1e-6, 8e-4, 39, 200], [1.8e-4, 6e-7, 6e-4, 39.9, 110]):
        river, canal = (solution.quantities[name](y) for name in ("from_river", "from_canal"))
        assert river == pytest.approx(dupuit_seepage(*y), rel=0.02)
        assert river + y[-1] / 1000 / YEAR * np.hypot(300, 4) == pytest.approx(-canal, rel=1e-9)
    assert demo["shares"]["K_gravel"] > 0.5 > demo["shares"]["stage"] > demo["shares"]["K_silt"]


def module_temperature(k_alloy, k_pad, power, T_wall):
    """Solve at degree 3, with the mesh read by meshio and nothing from the package."""
    file = meshio.read(DEMOS / "heat_part" / "bracket.msh")
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    msh = mesh.create_mesh(MPI.COMM_SELF, file.cells_dict["tetra"], element, file.points)
    pieces = fem.functionspace(msh, ("DG", 0))
    k, module = fem.Function(pieces), fem.Function(pieces)
    x, _, z = pieces.tabulate_dof_coordinates().T
    module.x.array[:] = (x > 0.03) & (z > 0.008)
    k.x.array[:] = np.select([module.x.array > 0, (x > 0.03) & (z > 0.006)], [120, k_pad], k_alloy)

    V = fem.functionspace(msh, ("Lagrange", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    problem = LinearProblem(
        k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        module * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, wall, V)],
        petsc_options_prefix="bracket_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    rise = problem.solve().x.array @ problem.b.array
    return T_wall + power * rise / (0.020 * 0.016 * 0.004) ** 2


def test_heat_in_a_part():
    demo = runpy.run_path(DEMOS / "heat_part" / "overheating.py")
    assert demo["solution"].converged
    assert demo["worst"] == pytest.approx(module_temperature(143, 3, 12, 45), abs=0.1)
    assert 0 < demo["risk"].low < demo["risk"].high < 0.5


@pytest.mark.slow
def test_pumping():
    demo = runpy.run_path(DEMOS / "pumping" / "drawdown.py")
    problem, drawdown, risk = demo["problem"], demo["drawdown"], demo["risk"]
    assert demo["solution"].converged
    assert drawdown.guaranteed
    assert 0.02 < risk.low < risk.value < risk.high < 0.045

    # By reciprocity it is the rate times the head at the well, for a unit source on the wetland.
    msh = problem.msh
    corners = np.array([[380, 290], [480, 280], [490, 370], [400, 380]])
    wetland = fem.Function(fem.functionspace(msh, ("DG", 0)))
    wetland.interpolate(lambda p: matplotlib.path.Path(corners).contains_points(p[:2].T))
    wetland.x.array[:] /= fem.assemble_scalar(fem.form(wetland * ufl.dx))
    names = "coefficient", "facet_tags", "robin"
    data = {name: getattr(problem, name) for name in names}
    data["dirichlet"] = dict.fromkeys(problem.dirichlet, fem.Constant(msh, 0.0))
    plain = PlainSolver(msh, problem.parameters, 3, source=wetland, **data)
    well = np.linalg.norm(plain.V.tabulate_dof_coordinates() - [260, 220, 0], axis=1).argmin()
    y = np.random.default_rng(0).normal(size=(4, len(problem.parameters)))
    y[:, :2] = 0.021, 4e-5
    expected = [0.021 * plain.solve(row).x.array[well] for row in y]
    assert drawdown(y) == pytest.approx(expected, abs=drawdown.error_bound)


def test_thermal_bridge():
    demo = runpy.run_path(DEMOS / "thermal_bridge" / "heat_loss.py")
    assert demo["solution"].converged
    # ISO 10211 gives 9.5, and an independent finite element solution 9.492.
    assert demo["standard"] == pytest.approx(9.492, rel=1e-3)
    assert demo["shares"]["k_insulation"] > 0.5 > 0.01 > demo["shares"]["k_aluminium"]


def plate_edge_temperature(k, h, coolant):
    """T(0.6, 0.2) of NAFEMS T4, as a series in cos(m x) with m tan(0.6 m) = h / k."""
    ratio, rise = h / k, 0.0
    for n in range(40):
        bracket = np.pi * np.array([n, n + 0.5]) / 0.6
        m = scipy.optimize.brentq(lambda m: m * np.sin(0.6 * m) - ratio * np.cos(0.6 * m), *bracket)
        weight = np.sin(0.6 * m) / (0.3 * m + np.sin(1.2 * m) / 4)
        at_place, at_base = (m * np.cosh(m * d) + ratio * np.sinh(m * d) for d in (0.8, 1.0))
        rise += weight * np.cos(0.6 * m) * at_place / at_base
    return coolant + (100 - coolant) * rise


def test_cooled_plate():
    demo = runpy.run_path(DEMOS / "cooled_plate" / "edge_temperature.py")
    assert demo["solution"].converged
    series = [plate_edge_temperature(*case) for case in demo["cases"]]
    assert series[0] == pytest.approx(18.2537565, abs=1e-7)
    assert [demo["benchmark"], demo["coldest"], demo["warmest"]] == pytest.approx(series, abs=0.01)


def pipe_loss(thickness, eccentricity, k):
    """From harmonics about the pipe's centre, which meet all conditions but that of the jacket."""
    bore, steel, jacket, n = 0.0405, 0.0445, 0.0445 + thickness, np.arange(1, 16)
    resistance = 1 / (1500 * bore) + np.log(steel / bore) / 50
    # In each material a mode is r^n plus a multiple of r^-n. These are the two terms' ratios.
    in_steel = (50 * n / bore - 1500) / (50 * n / bore + 1500) * (bore / steel) ** (2 * n)
    conductance = 50 * (1 - in_steel) / (1 + in_steel)
    in_wool = (k - conductance) / (k + conductance)
    normal = np.exp(1j * np.linspace(0, np.pi, 60))[:, None]
    z = (jacket * normal - eccentricity) / steel
    values = np.hstack([resistance + np.log(z) / k, z**n + in_wool * z**-n])
    slopes = (
        np.hstack([np.full_like(z, 1 / k), n * (z**n - in_wool * z**-n)]) * normal / (z * steel)
    )
    weights = np.linalg.lstsq((k * slopes + 10 * values).real, np.full(len(z), 10 * (15 - 150)))[0]
    return -2 * np.pi * weights[0]


def test_insulated_pipe():
    demo = runpy.run_path(DEMOS / "insulated_pipe" / "tolerances.py")
    loss, cases = demo["loss"], (demo["AS_DRAWN"], demo["WORST"])
    assert demo["solution"].converged
    assert loss.guaranteed
    expected = [pipe_loss(*case) for case in cases]
    assert [demo["as_drawn"], demo["worst"]] == pytest.approx(expected, abs=loss.error_bound)
    slope = (pipe_loss(0.0401, 0, 0.041) - pipe_loss(0.0399, 0, 0.041)) / 0.2
    assert demo["per_millimetre"] == pytest.approx(slope, rel=0.01)


def test_calibration_recovers_the_conductivities():
    demo = runpy.run_path(DEMOS / "calibration" / "calibrate.py")
    assert demo["solution"].converged
    assert demo["site"].converged
    fit, samples = demo["fit"], np.log(demo["posterior"])
    spread = samples.std(axis=0)
    assert fit.success
    assert np.all(np.abs(samples.mean(axis=0) - np.log(demo["TRUE"])) < 2.5 * spread)
    assert np.all(np.abs(samples.mean(axis=0) - fit.x) < spread / 2)
    assert np.all(spread < 0.05 * (demo["high"] - demo["low"]))
    # For so narrow a posterior, Laplace's approximation from our gradient must agree with emcee.
    assert spread == pytest.approx(np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))), rel=0.25)
