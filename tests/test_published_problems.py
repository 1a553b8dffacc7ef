"""Published benchmarks with convection, axisymmetry and a matrix, each as a problem file."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import scfe_dolfinx as scfe

DEMOS = Path(__file__).parents[1] / "demos"
GMSH = Path(__file__).parent / "gmsh_files"


@pytest.fixture
def solve(tmp_path):
    def solve(mesh, text, **options):
        path = tmp_path / "problem.toml"
        path.write_text(f"mesh = '{mesh}'\n{text}", "utf-8")
        solution = scfe.solve(scfe.read_problem(path, MPI.COMM_SELF), **options)
        assert solution.converged, solution.stop_reason
        return solution

    return solve


def test_nafems_t4(solve):
    """NAFEMS benchmark T4 gives 18.3, and the series solution of that problem 18.2537565."""
    text = """
        coefficient = 52
        dirichlet.hot = 100
        robin.cooled = { h = 750, ambient = 0 }
    """
    solution = solve(DEMOS / "cooled_plate" / "plate.msh", text, rtol=1e-6, degree=3)
    assert solution.evaluate([], [[0.6, 0.2]]) == pytest.approx([18.2537565], abs=1e-6)


# A place in mm, the standard's temperature, and that of an independent finite element solution.
# Three materials meet at (15, 41.5), so the value there converges slowly: bilinear elements on
# graded grids give 6.2709, 6.2719 and 6.2722 as the spacing halves, which extrapolates to 6.2723.
ISO_10211 = [
    (0, 47.5, 7.1, 7.064),
    (500, 47.5, 0.8, 0.761),
    (0, 41.5, 7.9, 7.897),
    (15, 41.5, 6.3, 6.2723),
    (500, 41.5, 0.8, 0.827),
    (0, 36.5, 16.4, 16.408),
    (15, 36.5, 16.3, 16.333),
    (0, 0, 16.8, 16.767),
    (500, 0, 18.3, 18.334),
]


def test_iso_10211_case_2(solve):
    """ISO 10211, case 2, as given in the heat toolbox of Feel++. The standard allows 0.1."""
    text = """
        coefficient = { concrete = 1.15, wood = 0.12, insulation = 0.029, aluminium = 230 }
        robin.inside = { h = "1 / 0.11", ambient = 20 }
        robin.outside = { h = "1 / 0.06", ambient = 0 }
        quantities = { gain = { flux = "inside" }, loss = { flux = "outside" } }
    """
    solution = solve(DEMOS / "thermal_bridge" / "roof.msh", text, rtol=1e-4, degree=3)
    table = np.array(ISO_10211)
    temperatures = solution.evaluate([], table[:, :2] / 1000)
    assert temperatures == pytest.approx(table[:, 2], abs=0.1)
    assert temperatures == pytest.approx(table[:, 3], abs=1e-3)
    for flow in (solution.quantities["gain"].mean, -solution.quantities["loss"].mean):
        assert flow == pytest.approx(9.5, abs=0.1)
        assert flow == pytest.approx(9.492, abs=1e-3)


def test_nafems_hollow_cylinder(solve):
    """The NAFEMS hollow cylinder with a heated band on its bore, as given in FEATool."""
    text = """
        axisymmetric = true
        coefficient = 52
        dirichlet.cold = 273.15
        neumann.heated = 5e5
    """
    solution = solve(GMSH / "cylinder.msh", text, rtol=1e-4, degree=3)
    assert solution.evaluate([], [[0.04, 0.04]]) == pytest.approx([332.97], abs=5e-3)


# FVCA5 is Herbin and Hubert's benchmark on discretization schemes for anisotropic diffusion (2008).
# In its test 1, the source is -(1.5 u_xx + u_xy + 1.5 u_yy).
FVCA5_MATRIX = "coefficient = [[1.5, 0.5], [0.5, 1.5]]\n"
LATTICE = np.mgrid[0:1:11j, 0:1:11j].reshape(2, -1).T


def test_fvca5_1_1(solve):
    """FVCA5, test 1.1: u = 16 x (1 - x) y (1 - y)."""
    text = 'source = "48 * (x * (1 - x) + y * (1 - y)) - 16 * (1 - 2 * x) * (1 - 2 * y)"'
    solution = solve(GMSH / "square.msh", FVCA5_MATRIX + text, rtol=1e-5, degree=3)
    x, y = LATTICE.T
    exact = 16 * x * (1 - x) * y * (1 - y)
    assert solution.evaluate([], LATTICE) == pytest.approx(exact, abs=1e-6)


def test_fvca5_1_2(solve):
    """FVCA5, test 1.2: u = sin(s t) + s^3 t^2, with s = 1 - x and t = 1 - y."""
    s, t = "(1 - x)", "(1 - y)"
    u_xx = f"-{t}^2 * sin({s} * {t}) + 6 * {s} * {t}^2"
    u_xy = f"cos({s} * {t}) - {s} * {t} * sin({s} * {t}) + 6 * {s}^2 * {t}"
    u_yy = f"-{s}^2 * sin({s} * {t}) + 2 * {s}^3"
    text = f"""
        source = "-1.5 * ({u_xx}) - ({u_xy}) - 1.5 * ({u_yy})"
        dirichlet = "sin({s} * {t}) + {s}^3 * {t}^2"
    """
    solution = solve(GMSH / "square.msh", FVCA5_MATRIX + text, rtol=1e-5, degree=3)
    s, t = 1 - LATTICE.T
    assert solution.evaluate([], LATTICE) == pytest.approx(np.sin(s * t) + s**3 * t**2, abs=1e-6)
