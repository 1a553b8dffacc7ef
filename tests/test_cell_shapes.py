"""Cells of every shape and order, in files and in DOLFINx, against closed forms and Gmsh."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import scfe_dolfinx as scfe
from scfe_dolfinx.io.mesh_file.domain import read_mesh
from scfe_dolfinx.mesh import splitting
from scfe_dolfinx.mesh.cell_maps import CellMaps
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.shapes import HEXAHEDRON, PRISM, PYRAMID, QUADRILATERAL
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.problem.problem import model_of

SHAPES = Path(__file__).parent / "gmsh_files" / "shapes"
SELF = MPI.COMM_SELF
NAMED = ("soft", "hard", "left", "right")
NUMBERED = ("1", "2", "3", "4")


def values_at(problem, x):
    solution = scfe.solve(problem, meshes="fixed", degree=1, max_steps=0, comm=SELF)
    return np.ravel(solution.evaluate([1.0], x))


def assert_layers_in_series(path, groups, folder):
    """With a = 1 up to x = 1 and 3 beyond, u(0) = 0 and an inflow of 3, u is 3 x and then 2 + x."""
    soft, hard, left, right = groups
    (folder / "a.toml").write_text(
        f"mesh = '{path}'\nparameters.k = [0.5, 1.5]\ndirichlet.{left} = 0\nneumann.{right} = 3\n"
        f"coefficient = {{ {soft} = 'k', {hard} = 3 }}"
    )
    problem = scfe.read_problem(folder / "a.toml", SELF)
    initial = model_of(problem).initial
    assert initial.geometry().volume.sum() == pytest.approx(2)
    # A face whose two cells were cut differently would count as boundary.
    outside = initial.facet_areas(np.flatnonzero(initial.on_boundary)).sum()
    assert outside == pytest.approx({2: 6, 3: 10}[initial.dim])
    x = initial.x[:, 0]
    assert values_at(problem, initial.x) == pytest.approx(np.minimum(3 * x, 2 + x), abs=1e-6)
    return initial


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("plate.msh", NAMED),
        ("plate.mesh", NUMBERED),
        ("plate-2.inp", NAMED),
        ("layers.msh", NAMED),
        ("layers.inp", NAMED),
        ("layers.med", NAMED),
        ("layers.vtk", NUMBERED),
        ("hybrid.msh", NAMED),
        ("subdivided.msh", NAMED),
    ],
)
def test_what_gmsh_writes_gives_the_linear_solution(name, groups, tmp_path):
    assert assert_layers_in_series(SHAPES / name, groups, tmp_path).curvature is None


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".meshb"])
def test_what_meshio_converts_gives_the_linear_solution(suffix, tmp_path):
    file = meshio.read(SHAPES / "hybrid.msh")
    tags = {"medit:ref": file.cell_data["gmsh:physical"]}
    meshio.write(tmp_path / f"a{suffix}", meshio.Mesh(file.points, file.cells, cell_data=tags))
    assert_layers_in_series(tmp_path / f"a{suffix}", NUMBERED, tmp_path)


@pytest.mark.parametrize("shape", [QUADRILATERAL, HEXAHEDRON, PRISM, PYRAMID])
def test_the_pieces_cover_a_cell_once_for_any_numbering(shape):
    rng = np.random.default_rng(0)
    inside = rng.dirichlet(np.ones(shape.size), 50) @ shape.vertices
    for _ in range(30):
        cell = rng.permutation(shape.size)
        maps = CellMaps(shape, shape.vertices, cell[None], shape.vertices[np.argsort(cell)])
        (pieces,), x, _ = splitting.split([maps])
        simplices = Simplices(x[pieces.simplices[pieces.used]])
        X = simplices.pull_back(inside[None])
        assert (((X > 0).all(axis=2) & (X.sum(axis=2) < 1)).sum(axis=0) == 1).all()
        assert simplices.volume.sum() == pytest.approx(basix.cell.volume(shape.cell_type))


def written(folder, points, *cells):
    meshio.write(folder / "a.vtu", meshio.Mesh(np.array(points, float), list(cells)))
    return read_mesh([folder / "a.vtu"])


CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def test_a_dart_is_cut_along_its_inner_diagonal(tmp_path):
    dart = written(tmp_path, [(0, 0, 0), (1, 1, 0), (2, 0, 0), (1, 3, 0)], ("quad", [range(4)]))
    assert dart.volume(np.arange(2)) == pytest.approx(2)


def test_a_hexahedron_may_be_collapsed_to_a_prism(tmp_path):
    arrays = written(tmp_path, CUBE, ("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]]))
    assert (len(arrays.cells), arrays.volume(np.arange(3))) == (3, pytest.approx(0.5))


def test_a_warped_outer_face_keeps_its_warp(tmp_path):
    # The top is z = 1 + x y. Two plane triangles would give the volume 4 / 3.
    points = [*CUBE[:6], (1, 1, 2), CUBE[7]]
    arrays = written(tmp_path, points, ("hexahedron", [range(8)]))
    assert arrays.volume(np.arange(len(arrays.cells))) == pytest.approx(5 / 4)


def test_triangles_across_the_cut_of_a_face_are_refused(tmp_path):
    tetrahedra = ("tetra", [[4, 5, 7, 8], [5, 6, 7, 8]])
    with pytest.raises(scfe.InputError, match=r"meets two triangular ones.*pyramids"):
        written(tmp_path, [*CUBE, (0.5, 0.5, 2)], ("hexahedron", [range(8)]), tetrahedra)


def box(kind, dtype=np.float64):
    kind = mesh.CellType[kind]
    if mesh.cell_dim(kind) == 2:
        return mesh.create_rectangle(SELF, [(0, 0), (2, 1)], (4, 3), kind, dtype=dtype)
    return mesh.create_box(SELF, [(0, 0, 0), (2, 1, 1)], (4, 2, 3), kind, dtype=dtype)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_a_dolfinx_mesh_keeps_its_tags_and_piecewise_data(kind):
    msh = box(kind)
    dim = msh.topology.dim
    x = msh.geometry.x
    x[:, 1] += 0.2 * np.sin(np.pi * x[:, 1]) * np.cos(3 * x[:, 0])
    hard = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, lambda x: x[0] > 0.99), 2)
    ends = mesh.locate_entities_boundary(msh, dim - 1, lambda x: abs(x[0] - 1) > 0.99)
    sides = np.where(mesh.compute_midpoints(msh, dim - 1, ends)[:, 0] < 1, 3, 4)
    problem = scfe.Problem(
        msh,
        [k := scfe.Parameter(msh, "k", (0.5, 1.5))],
        coefficient=k + 2 * scfe.indicator(msh, hard, 2),
        facet_tags=mesh.meshtags(msh, dim - 1, ends, sides),
        dirichlet={3: 0},
        neumann={4: 3},
    )
    expected = np.minimum(3 * x[:, 0], 2 + x[:, 0])
    assert values_at(problem, x[:, :dim]) == pytest.approx(expected, abs=1e-6)


def test_a_dolfinx_mesh_of_prisms_is_split():
    initial = InitialMesh(box("prism"))
    assert initial.geometry().volume.sum() == pytest.approx(2)
    assert initial.facet_areas(np.flatnonzero(initial.on_boundary)).sum() == pytest.approx(10)


def test_a_function_that_the_split_would_change_is_refused():
    msh = box("quadrilateral")
    a = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="a")
    with pytest.raises(scfe.InputError, match=r"coefficient: .*would change a.*DG0"):
        scfe.Problem(msh, [], coefficient=1 + a)


@pytest.mark.parametrize("kind", ["triangle", "tetrahedron", "quadrilateral"])
def test_a_constant_in_the_legendre_basis_keeps_its_value(kind):
    msh = box(kind)
    element = basix.ufl.element("DG", kind, 0, lagrange_variant=basix.LagrangeVariant.legendre)
    one = fem.Function(fem.functionspace(msh, element))
    one.interpolate(lambda x: np.ones(x.shape[1]))
    assert scfe.Problem(msh, [], coefficient=one).a_min == pytest.approx(1)


def test_a_mesh_in_single_precision_is_solved():
    msh = box("triangle", np.float32)
    a = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), dtype=np.float32)
    a.x.array[:] = 2
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: abs(x[0] - 1) > 0.99)
    problem = scfe.Problem(
        msh,
        [k := scfe.Parameter(msh, "k", (0.5, 1.5))],
        coefficient=k * a,
        facet_tags=mesh.meshtags(msh, 1, ends, 1),
        dirichlet={1: ufl.SpatialCoordinate(msh)[0]},
    )
    assert values_at(problem, [[0.7, 0.4]]) == pytest.approx(0.7)


@pytest.mark.parametrize(("kind", "dtype"), [("triangle", np.float32), ("quadrilateral", float)])
def test_regions_serve_indicators_and_quantities(kind, dtype):
    msh = box(kind, dtype)
    hard = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] > 0.99), 2)
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: abs(x[0] - 1) > 0.99)
    problem = scfe.Problem(
        msh,
        [k := scfe.Parameter(msh, "k", (0.5, 1.5))],
        coefficient=k + 2 * k * scfe.indicator(msh, hard, 2),
        facet_tags=mesh.meshtags(msh, 1, ends, 1),
        dirichlet={1: 2 * ufl.SpatialCoordinate(msh)[0]},
        quantities={"heat": lambda u: u * ufl.dx(2, subdomain_data=hard)},
    )
    solution = scfe.solve(problem, meshes="fixed", degree=1, max_steps=0, comm=SELF)
    assert solution.quantities["heat"].mean == pytest.approx(3.5)
