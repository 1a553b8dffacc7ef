"""Curved and warped cells, from files and from DOLFINx, against closed forms and Gmsh."""

import json
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from problems import run_python
from round_parts import INNER, OUTER, mapped_box, sector

import scfe_dolfinx as scfe
from scfe_dolfinx.io.mesh_file.domain import Domain, read_mesh
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.entities import number_nodes
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.overlap import check_glued

SHAPES = Path(__file__).parent / "gmsh_files" / "shapes"
VOLUMES = json.loads((SHAPES / "volumes.json").read_text())
SELF = MPI.COMM_SELF
KINDS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3, "prism": 3}


def initial_of(path, **options):
    return InitialMesh(Domain(read_mesh([path]), SELF).msh, **options)


def mesh_of(kind, order, x, cells):
    variant, dim = basix.LagrangeVariant.equispaced, KINDS[kind]
    element = basix.ufl.element("Lagrange", kind, order, variant, shape=(dim,))
    cells = np.array(cells, dtype=np.int64)
    return mesh.create_mesh(SELF, cells=cells, e=ufl.Mesh(element), x=np.array(x, dtype=float))


def arrays_of(msh):
    return msh.geometry.x[:, : msh.topology.dim].copy(), geometry_dofmap(msh).copy()


def written(folder, name, kind, x, cells, **data):
    file = meshio.Mesh(
        np.pad(x, ((0, 0), (0, 3 - np.shape(x)[1]))), [(kind, cells)], cell_data=data
    )
    meshio.write(folder / name, file)
    return folder / name


def volume_in_dolfinx(msh):
    dx = ufl.dx(domain=msh, metadata={"quadrature_degree": 9})
    return fem.assemble_scalar(fem.form(1 * dx))


def least_ratio(initial):
    return initial.real_cells().ratios(simplex.lattice(initial.dim, 6)).min()


def assert_continuous(initial):
    """Cells agree on the bulges at the nodes that they share, and vertices have none."""
    curvature = initial.curvature
    values = np.where(curvature.rows[:, None, None] >= 0, curvature.values[curvature.rows], 0)
    dofmap = number_nodes(initial.cells, curvature.degree)
    nodal = np.empty((dofmap.max() + 1, initial.dim))
    nodal[dofmap] = values
    assert abs(nodal[dofmap] - values).max() < 1e-15
    assert not values[:, : initial.dim + 1].any()


@pytest.mark.parametrize("name", VOLUMES)
def test_a_file_has_the_volume_that_gmsh_finds(name):
    arrays = read_mesh([SHAPES / name])
    assert arrays.volume(np.arange(len(arrays.cells))) == pytest.approx(VOLUMES[name], rel=1e-6)
    initial = InitialMesh(Domain(arrays, SELF).msh)
    assert initial.real_cells().volume.sum() == pytest.approx(VOLUMES[name], rel=1e-6)
    assert least_ratio(initial) > 0.05
    assert_continuous(initial)
    check_glued(initial)


@pytest.mark.parametrize(
    ("name", "area", "accuracy"),
    [
        ("disc-2.msh", 2, 5e-4),
        ("disc-3.msh", 2, 1e-4),
        ("rod-2.msh", 4, 5e-4),
        ("ball-2.msh", 4, 5e-3),
    ],
)
def test_the_outside_has_the_size_of_the_round_part(name, area, accuracy):
    arrays = read_mesh([SHAPES / name])
    assert arrays.area(np.flatnonzero(arrays.exterior)) == pytest.approx(area * np.pi, accuracy)


@pytest.mark.parametrize(("name", "degree"), [("disc-3.msh", 3), ("rod-2.msh", 2)])
def test_only_the_cells_at_a_curved_side_have_a_row(name, degree):
    initial = initial_of(SHAPES / name)
    on_rim = np.isclose(np.hypot(*initial.x[:, :2].T), 1)
    assert initial.curvature.degree == degree
    assert (on_rim[initial.cells[initial.curvature.rows >= 0]].sum(axis=1) >= 2).all()


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".inp"])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_each_format_keeps_the_shape_of_second_order_cells(kind, suffix, tmp_path):
    msh, _ = sector((2, 3, 1)[: KINDS[kind]], 2, cell=kind, comm=SELF)
    with io.XDMFFile(SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(msh)
    x, cells = arrays_of(msh)
    if suffix != ".xdmf":
        cells = cells[:, np.argsort(io.utils.cell_perm_vtk(msh.topology.cell_type, cells.shape[1]))]
        name = {6: "triangle6", 9: "quad9", 10: "tetra10", 27: "hexahedron27"}[cells.shape[1]]
        if suffix == ".inp":
            name = {6: "CPS6", 9: "M3D9", 10: "DC3D10", 27: "C3D27"}[cells.shape[1]]
            nodes, rows = (
                [", ".join(map(str, [k, *row])) for k, row in enumerate(a, 1)]
                for a in (x, cells + 1)
            )
            (tmp_path / "a.inp").write_text(
                "\n".join(["*NODE", *nodes, f"*ELEMENT, TYPE={name}", *rows])
            )
        else:
            written(tmp_path, f"a{suffix}", name, x, cells)
    found = initial_of(tmp_path / f"a{suffix}").real_cells().volume.sum()
    assert found == pytest.approx(InitialMesh(msh).real_cells().volume.sum(), rel=1e-12)
    assert found == pytest.approx(3 * np.pi / 4, rel=2e-4)


def test_lagrange_cells_of_vtk_keep_their_shape(tmp_path):
    msh, _ = sector((2, 3), 4, comm=SELF)
    x, cells = arrays_of(msh)
    cells = cells[:, np.argsort(io.utils.cell_perm_vtk(msh.topology.cell_type, 15))]
    path = written(tmp_path, "a.vtu", "VTK_LAGRANGE_TRIANGLE", x, cells)
    assert initial_of(path).real_cells().volume.sum() == pytest.approx(3 * np.pi / 4, rel=1e-6)


def wavy(s, t, r):
    bump = 0.1 * np.sin(2 * s + 1) * np.sin(2 * t + 2) * np.sin(2 * r + 0.5)
    return s + bump, t - bump, r + bump


@pytest.mark.parametrize(("order", "degree"), [(1, 2), (2, 4)])
def test_hexahedra_keep_their_faces_exactly(order, degree):
    msh, _ = mapped_box((2, 2, 1), wavy, order, "hexahedron", SELF)
    initial = InitialMesh(msh)
    assert initial.curvature.degree == degree
    assert initial.real_cells().volume.sum() == pytest.approx(volume_in_dolfinx(msh), rel=1e-10)
    assert_continuous(initial)


def test_a_prism_keeps_its_faces_exactly():
    X = basix.create_element(
        basix.ElementFamily.P, basix.CellType.prism, 2, basix.LagrangeVariant.equispaced
    ).points
    x, y, z = X.T
    msh = mesh_of("prism", 2, np.transpose([x, y - 0.3 * x * (1 - x) * z**2, z]), [range(18)])
    # The map shears along y, so it keeps the volume, while the side y = 0 gains 0.3 / 6 / 3.
    initial = InitialMesh(msh)
    assert initial.real_cells().volume.sum() == pytest.approx(0.5, rel=1e-12)
    real = initial.real_cells().place(simplex.lattice(3, 5))
    lowest = -0.3 * real[..., 0] * (1 - real[..., 0]) * real[..., 2] ** 2
    assert np.isclose(real[..., 1], lowest, atol=1e-13).sum() >= 2 * 21
    assert (real[..., 1] >= lowest - 1e-13).all()


def test_a_quadrilateral_that_is_collapsed_to_a_triangle_keeps_its_curved_side(tmp_path):
    x = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.6, 0.6), (0, 0.5)]
    for start in range(4):
        corners, sides = np.roll([0, 1, 2, 2], start), np.roll([3, 4, 2, 5], start)
        path = written(tmp_path, "a.vtu", "quad8", x, [[*corners, *sides]])
        # By Archimedes, the bulge adds two thirds of its chord times its height.
        assert initial_of(path).real_cells().volume.sum() == pytest.approx(0.5 + 2 / 3 * 0.2)


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_thin_curved_layers_do_not_fold(kind):
    def layers(s, t, *z):
        angle = (t + 0.3 * t * (1 - t)) * np.pi / 2
        return (1 + 1e-3 * s) * np.cos(angle), (1 + 1e-3 * s) * np.sin(angle), *z

    initial = InitialMesh(mapped_box((3, 3, 1)[: KINDS[kind]], layers, 2, kind, SELF)[0])
    assert least_ratio(initial) > 0.45
    assert initial.real_cells().volume.sum() == pytest.approx(np.pi / 4 * 2.001e-3, rel=1e-3)
    check_glued(initial)


@pytest.mark.parametrize(
    "rounded",
    [
        lambda x: x,
        lambda x: x.astype(np.float32).astype(float),
        np.vectorize(lambda x: float(f"{x:.6g}")),
        np.vectorize(lambda x: float(f"{np.float32(x):.9g}")),
        lambda x: x.round(5),
    ],
    ids=["double", "single", "six digits", "single as text", "five decimals"],
)
@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_rounded_coordinates_are_no_curvature(kind, rounded):
    def skew(s, t, *z):
        return np.pi + s + t / 3, np.e * t - s / 7, *(r / 3 + s / 9 for r in z)

    x, cells = arrays_of(mapped_box((7, 6, 2)[: KINDS[kind]], skew, 2, kind, SELF)[0])
    assert InitialMesh(mesh_of(kind, 2, rounded(x), cells)).curvature is None


def test_a_small_arc_far_from_the_origin_is_no_rounding():
    x, cells = arrays_of(sector((2, 8), 2, radii=(0.1, 0.2), comm=SELF)[0])
    initial = InitialMesh(mesh_of("triangle", 2, x + 5e6, cells))
    assert initial.real_cells().volume.sum() == pytest.approx(0.03 * np.pi / 4, rel=1e-5)


def test_straight_sides_and_plane_faces_need_no_curvature():
    def tapered(s, t, *z):
        return s * (1 + t), t, *z

    for kind, order in (("quadrilateral", 1), ("quadrilateral", 2), ("hexahedron", 1)):
        msh, _ = mapped_box((3, 2, 2)[: KINDS[kind]], tapered, order, kind, SELF)
        assert InitialMesh(msh).curvature is None


def test_warped_faces_inside_a_group_need_no_curvature(tmp_path):
    x, cells = arrays_of(mesh.create_unit_cube(SELF, 2, 2, 2, mesh.CellType.hexahedron))
    upper = x[cells].mean(axis=1)[:, 2] > 0.5
    x[(x == 0.5).all(axis=1), 2] = 0.6
    cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    assert read_mesh([written(tmp_path, "a.vtu", "hexahedron", x, cells)]).curvature is None
    arrays = read_mesh([written(tmp_path, "a.vtu", "hexahedron", x, cells, part=[upper + 1])])
    assert arrays.volume(arrays.find("1", "region").members) == pytest.approx(0.5 + 0.1 / 4)


def test_a_quarter_point_cell_is_the_straight_one():
    x = [(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.25), (0.25, 0)]
    msh = mesh_of("triangle", 2, x, [range(6)])
    assert InitialMesh(msh).curvature is None
    with pytest.raises(scfe.InputError, match="would change"):
        scfe.Problem(msh, [], coefficient=1, source=fem.Function(fem.functionspace(msh, ("P", 1))))


def test_functions_follow_the_maps_of_curved_simplices():
    msh, _ = mapped_box((2, 2), lambda s, t: (s + 0.4 * s**2, t + 0.2 * s**2), 2, comm=SELF)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    f.interpolate(lambda x: x[0] + 2 * x[1])
    initial = InitialMesh(msh)
    nodes = initial.real_cells().place(simplex.lagrange(2, 2).points)
    assert initial.read_function(f, "source").values[..., 0] == pytest.approx(nodes @ [1, 2])


def thin_wall(dim):
    """A thin sector as a mesh generator curves it: only the nodes on its two arcs have moved."""
    msh, tags = sector((1, 3, 1)[:dim], 2, radii=(1, 1.1), comm=SELF)
    x, cells = arrays_of(msh)
    for k, ends in enumerate(basix.topology(msh.basix_cell())[1], dim + 1):
        radii = np.hypot(*x[cells[:, ends], :2].transpose(2, 0, 1))
        across = np.ptp(radii, axis=1) > 0.05
        msh.geometry.x[cells[across, k], :dim] = x[cells[across][:, ends]].mean(axis=1)
    return msh, tags


@pytest.mark.parametrize("dim", [2, 3])
def test_a_wall_that_its_arcs_fold_is_untangled(dim, tmp_path):
    msh, tags = thin_wall(dim)
    with io.XDMFFile(SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(msh)
    area = InitialMesh(sector((1, 3), 2, radii=(1, 1.1), comm=SELF)[0]).real_cells().volume.sum()
    for initial in (InitialMesh(msh), initial_of(tmp_path / "a.xdmf")):
        assert least_ratio(initial) > 0.2
        assert initial.real_cells().volume.sum() == pytest.approx(area, rel=1e-9)
        assert_continuous(initial)
    scfe.Problem(msh, [], coefficient=1.0, facet_tags=tags, dirichlet={INNER: 0, OUTER: 1})


def test_materials_must_not_meet_at_a_side_that_was_bent():
    msh, _ = thin_wall(2)
    a = fem.Function(fem.functionspace(msh, ("DG", 0)))
    a.x.array[:] = 1 + np.arange(len(a.x.array))
    with pytest.raises(scfe.InputError, match=r"coefficient: .*had to be bent.*HighOrderOptimize"):
        scfe.Problem(msh, [], coefficient=a)


def test_a_side_that_crosses_the_opposite_vertex_is_refused():
    x = [(0, 0), (1, 0), (0.5, 0.3), (0.75, 0.15), (0.25, 0.15), (0.5, 0.4)]
    with pytest.raises(scfe.InputError, match="curved cell is folded over"):
        scfe.Problem(mesh_of("triangle", 2, x, [range(6)]), [], coefficient=1.0)


@pytest.mark.parametrize("height", [0.0, -0.02])
def test_a_sound_cell_whose_straight_twin_is_not_gets_a_true_message(height):
    x = [
        (0, 0),
        (1, 0),
        (0.5, height),
        (0.75, height / 2 - 0.05),
        (0.25, height / 2 - 0.05),
        (0.5, -0.2),
    ]
    with pytest.raises(scfe.InputError, match="so thin that straight sides"):
        InitialMesh(mesh_of("triangle", 2, x, [range(6)]))


def test_nothing_bulges_from_the_axis():
    def ball(s, t):
        return (1 + s) * np.sin(np.pi * t) + 1e-12 * np.sin(9 * s), (1 + s**2) * np.cos(np.pi * t)

    initial = InitialMesh(mapped_box((2, 8), ball, 2, comm=SELF)[0], axisymmetric=True)
    facets = np.flatnonzero(initial.on_axis)
    sides = simplex.face_vertices(2)[initial.facet_face[facets]]
    X = simplex.on_faces(np.array([[0.3], [0.5]]), sides)
    assert len(facets) == 4
    assert abs(initial.real_cells(initial.facet_cell[facets]).place(X)[..., 0]).max() < 1e-15


@pytest.mark.parametrize(("bulge", "words"), [(0.1, "bulges away"), (-0.1, "radius is negative")])
def test_a_curved_side_with_both_ends_on_the_axis_is_refused(bulge, words):
    x = [(0, 0), (1, 0), (0, 1), (0.5, 0.5), (bulge, 0.5), (0.5, 0)]
    with pytest.raises(scfe.InputError, match=f"axisymmetric: .*{words}"):
        InitialMesh(mesh_of("triangle", 2, x, [range(6)]), axisymmetric=True)


@pytest.mark.parametrize("name", ["disc-2.msh", "rod-2.msh"])
def test_a_linear_solution_lies_within_the_bar(name, tmp_path):
    """For u = k (1 + x), the integral of u x over the unit disc or rod is k pi / 4."""
    (tmp_path / "a.toml").write_text(
        f"mesh = '{SHAPES / name}'\nparameters.k = [1, 3]\ncoefficient = 1\n"
        "dirichlet = 'k * (1 + x)'\nquantities.mean.average = 'u'\n"
        "quantities.moment.integral = 'u * x'"
    )
    found = scfe.solve(scfe.read_problem(tmp_path / "a.toml", SELF), qtol=2e-3).quantities
    assert abs(found["mean"].mean - 2) <= found["mean"].error_bound + 1e-4
    assert abs(found["moment"].mean - np.pi / 2) <= found["moment"].error_bound + 2e-3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("gap", "words"), [(0.01, None), (0.0, "join the parts"), (-0.01, "overlap")]
)
def test_round_parts_are_checked_by_their_real_shape(dim, gap, words):
    """The gap is below the sag, so the straight cells overlap in each case."""
    kind = ["triangle", "tetrahedron"][dim - 2]
    x, cells = arrays_of(sector((1, 5, 1)[:dim], 2, radii=(0.5, 1 - gap), comm=SELF)[0])
    z, others = arrays_of(sector((1, 3, 1)[:dim], 2, comm=SELF)[0])
    initial = InitialMesh(mesh_of(kind, 2, np.vstack([x, z]), np.vstack([cells, others + len(x)])))
    if words:
        with pytest.raises(scfe.InputError, match=words):
            check_glued(initial)
    else:
        check_glued(initial)


def test_a_part_within_a_bulge_overlaps_it_and_one_beside_it_does_not():
    x, cells = arrays_of(sector((1, 2), 2, comm=SELF)[0])
    speck = 1e-3 * np.array([(0, 0), (2, 0), (0, 2), (1, 1), (0, 1), (1, 0)])

    def with_speck(radius):
        place = radius * np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)])
        both = np.vstack([x, place + speck]), np.vstack([cells, len(x) + np.arange(6)])
        return InitialMesh(mesh_of("triangle", 2, *both))

    check_glued(with_speck(0.96))
    with pytest.raises(scfe.InputError, match="overlap"):
        check_glued(with_speck(1.95))


@pytest.mark.parametrize("name", ["plate-22-text.msh", "plate-41-binary.msh", "shapes/hybrid.msh"])
def test_facets_know_the_curve_or_surface_that_they_lie_on(name):
    """Each entity of these boxes is straight, and format 4.1 also shows the unsaved ones."""
    initial = initial_of(SHAPES.parent / name)
    entities = initial.facet_entities
    x = initial.x[initial.facet_vertices(np.arange(len(entities)))]
    for entity in np.unique(entities[entities >= 0]):
        extent = np.ptp(x[entities == entity], axis=(0, 1))
        assert np.sort(extent) == pytest.approx([0, 1, 1][: initial.dim])
    if "22" not in name:
        assert ((entities >= 0) == (initial.on_boundary | (x[:, :, 0] == 1).all(axis=1))).all()


def test_entities_come_through_meshio_unless_they_are_blank(tmp_path):
    file = meshio.read(SHAPES.parent / "plate-22-text.msh")
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(file.points, file.cells, cell_data=file.cell_data))
    expected = initial_of(SHAPES.parent / "plate-22-text.msh").facet_entities
    assert (initial_of(tmp_path / "a.vtu").facet_entities == expected).all()
    meshio.write(tmp_path / "a.msh", meshio.Mesh(file.points, file.cells), "gmsh22")
    assert initial_of(tmp_path / "a.msh").facet_entities is None


@pytest.mark.slow
def test_three_ranks_find_the_curvature_entities_and_model_error_of_one(tmp_path):
    (tmp_path / "a.toml").write_text(
        f"mesh = '{SHAPES / 'disc-3.msh'}'\ncoefficient = 'exp(g)'\nsource = 1\ndirichlet = 0\n"
        "fields.g = { covariance = 'gaussian', length = 2, std = 0.3 }\n"
        "quantities.mean.average = 'u'"
    )
    job = Path(__file__).parent / "jobs" / "curved_files.py"
    one, three = (json.loads(run_python(n, job, tmp_path / "a.toml").stdout) for n in (1, 3))
    assert three[0] == pytest.approx(one[0], abs=1e-15)
    assert three[1] == one[1]
    assert three[2] == pytest.approx(one[2], rel=0.05)
