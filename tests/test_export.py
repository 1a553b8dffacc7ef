"""The files for ParaView, read back and interpolated by VTK."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import mesh
from vtkmodules.vtkCommonCore import reference

import scfe_dolfinx as scfe
from scfe_dolfinx import export


def interpolated(path, name, rng):
    """Places inside some cells, and the field there, by VTK's own shape functions."""
    grid = pv.read(path)
    places, values = [], []
    for number in rng.choice(grid.n_cells, 20):
        cell = grid.GetCell(number)
        dim, nodes = cell.GetCellDimension(), range(cell.GetNumberOfPoints())
        X = [*rng.dirichlet(np.ones(dim + 1))[:dim], 0.0][:3]
        x, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), X, x, weights)
        places.append(x[:dim])
        values.append(grid[name][[cell.GetPointId(k) for k in nodes]] @ weights)
    return np.array(places), np.array(values)


@pytest.mark.parametrize(
    ("dim", "degree", "meshes"),
    [(2, 1, "single"), (2, 2, "per-point"), (2, 3, "single"), (3, 2, "single"), (3, 3, "single")],
)
def test_vtk_reads_the_moments_at_their_full_degree(dim, degree, meshes, tmp_path):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(MPI.COMM_WORLD, *[2] * dim)
    k = scfe.Parameter(msh, "k", (1, 3))
    problem = scfe.Problem(msh, [k], coefficient=k + ufl.SpatialCoordinate(msh)[0], source=1.0)
    start = {"initial_indices": [[1], [2]], "max_steps": 0}
    solution = scfe.solve(problem, eps=1e-6, degree=degree, meshes=meshes, **start)
    export(solution, tmp_path / "fields")

    rng, (nodes, weights) = np.random.default_rng(0), np.polynomial.legendre.leggauss(4)
    x, mean = interpolated(tmp_path / "fields/mean.vtu", "mean", rng)
    assert mean == pytest.approx(weights / 2 @ solution.evaluate(2 + nodes[:, None], x), abs=1e-13)
    x, variance = interpolated(tmp_path / "fields/std.vtu", "variance", rng)
    u = solution.evaluate(2 + nodes[:, None], x)
    assert variance.max() > 1e-6
    assert variance == pytest.approx(weights / 2 @ (u - weights / 2 @ u) ** 2, abs=1e-15)
    deviation = pv.read(tmp_path / "fields/std.vtu")
    assert deviation["std"] ** 2 == pytest.approx(deviation["variance"])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_cell_has_a_positive_volume(dim, degree, tmp_path):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    problem = scfe.Problem(create(MPI.COMM_WORLD, *[2] * dim), [], coefficient=1.0, source=1.0)
    export(scfe.solve(problem, eps=1e-6, degree=degree, max_steps=0), tmp_path)
    for name in ("mean", "std", "density"):
        grid = pv.read(tmp_path / f"{name}.vtu")
        assert grid.integrate_data()["Area" if dim == 2 else "Volume"][0] == pytest.approx(1)
        corners = grid.points[grid.cell_connectivity.reshape(grid.n_cells, -1)[:, : dim + 1], :dim]
        assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_density_is_that_of_the_cells_that_vtk_measures(tmp_path):
    export(scfe.solve(scfe.examples.inclusion(), eps=1, degree=1, max_steps=3), tmp_path)
    grid = pv.read(tmp_path / "density.vtu").compute_cell_sizes()
    assert grid.n_cells > 512
    assert grid["Area"].sum() == pytest.approx(1)
    assert grid["log10_density"] == pytest.approx(-np.log10(grid["Area"]))
