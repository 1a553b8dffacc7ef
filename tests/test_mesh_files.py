"""Mesh files that Gmsh, DOLFINx and meshio wrote, against the geometry that they describe."""

import struct
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

from scfe_dolfinx import read_problem
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.mesh_file.cleanup import clean
from scfe_dolfinx.io.mesh_file.domain import Domain, read_mesh
from scfe_dolfinx.io.mesh_file.elements import Block, Elements
from scfe_dolfinx.io.text import read_text
from scfe_dolfinx.mesh.shapes import TETRAHEDRON

GMSH = Path(__file__).parent / "gmsh_files"
PLATES = [f"plate-{version}-{kind}.msh" for version in (22, 41) for kind in ("text", "binary")]
NODES = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
CELLS = [(2, 1, 1, 2, 3), (2, 2, 1, 3, 4)]


def msh22(nodes=NODES, elements=CELLS):
    """The text of a mesh whose elements are given as (type, group, nodes...)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{number} {x} {y} {z}" for number, (x, y, z) in nodes.items()]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, group, *corners) in enumerate(elements):
        lines.append(f"{3 * i + 1} {kind} 2 {group} 1 {' '.join(map(str, corners))}")
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def read(folder, content, name="mesh.msh"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_mesh([folder / name])


def extents(arrays, kind):
    """For each group, its measure and the box around the cells or facets in it."""
    found = {}
    for group in arrays.groups(kind):
        if kind == "region":
            size, nodes = arrays.volume(group.members), arrays.cells[group.members].ravel()
        else:
            sides = zip(*np.divmod(group.members, arrays.cells.shape[1]), strict=True)
            size = arrays.area(group.members)
            nodes = np.concatenate([np.delete(arrays.cells[cell], i) for cell, i in sides])
        x = arrays.points[nodes]
        found[group.key] = np.round([size, *x.min(axis=0), *x.max(axis=0)], 9).tolist()
    return found


def assert_is_the_plate(arrays):
    assert (arrays.axes, len(arrays.cells)) == ("xy", 28)
    assert arrays.points.max(axis=0).tolist() == [2, 1]
    assert extents(arrays, "region") == {
        "steel": [1, 0, 0, 1, 1],
        "béton armé": [1, 1, 0, 2, 1],
        "all": [2, 0, 0, 2, 1],
    }
    assert extents(arrays, "boundary") == {
        "left": [1, 0, 0, 0, 1],
        "right": [1, 2, 0, 2, 1],
        "ends": [2, 0, 0, 2, 1],
        "seam": [2, 1, 0, 1, 1],  # both of its sides
        "6": [2, 0, 1, 2, 1],
    }
    assert arrays.area(np.flatnonzero(arrays.exterior)) == pytest.approx(6)


@pytest.mark.parametrize("name", [*PLATES, "plate-everything.msh"])
def test_every_gmsh_format_keeps_overlapping_groups(name):
    assert_is_the_plate(read_mesh([GMSH / name]))


@pytest.mark.parametrize("name", ["block-22-binary.msh", "block-41-text.msh"])
def test_tetrahedra(name):
    arrays = read_mesh([GMSH / name])
    assert extents(arrays, "region") == {"solid": [6, 0, 0, 0, 2, 1, 3]}
    assert extents(arrays, "boundary") == {
        "bottom": [2, 0, 0, 0, 2, 1, 0],
        "top": [2, 0, 0, 3, 2, 1, 3],
    }


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
}
EDITED = {
    "decomposed accents": lambda text: text.replace("é", "e\u0301"),
    "no last newline": str.rstrip,
    "loose white space": lambda text: text.replace("\n", " \t\n\n"),
    "comments": lambda text: f"$Comments\nby hand\n$EndComments\n{text}",
}


@pytest.mark.parametrize("name", ["plate-22-text.msh", "plate-41-text.msh"])
@pytest.mark.parametrize("way", SAVED | EDITED)
def test_a_mesh_as_editors_save_it(name, way, tmp_path):
    content = (SAVED | EDITED)[way]((GMSH / name).read_text("utf-8"))
    assert_is_the_plate(read(tmp_path, content, "pièce n° 1.MSH"))


@pytest.mark.parametrize("way", SAVED)
def test_text_as_editors_save_it(way, tmp_path):
    (tmp_path / "a").write_bytes(SAVED[way]("a = é\nb\n"))
    assert read_text(tmp_path / "a", 100) == "a = é\nb\n"


@pytest.mark.parametrize("order", "<>")
def test_binary_elements_under_one_header_in_either_byte_order(order, tmp_path):
    content = b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % struct.pack(f"{order}i", 1)
    nodes = b"".join(struct.pack(f"{order}i3d", number, *x) for number, x in NODES.items())
    cells = struct.pack(f"{order}13i", 2, 2, 1, 1, 7, 1, 2, 3, 2, 8, 1, 3, 4)
    content += b"$Nodes\n4\n%b\n$EndNodes\n$Elements\n2\n%b\n$EndElements\n" % (nodes, cells)
    half = [0.5, 0, 0, 1, 1]
    assert extents(read(tmp_path, content), "region") == {"7": half, "8": half}


@pytest.mark.parametrize(("axes", "constant"), [("xy", 2), ("xz", 1), ("yz", 0)])
def test_gaps_unused_nodes_and_a_constant_coordinate(axes, constant, tmp_path):
    corners = {900: (0, 0), 4: (2, 0), 10**12: (2, 1), 17: (0, 1)}
    nodes = {n: np.insert(x, constant, 35) for n, x in corners.items()} | {5: (9, 9, 9)}
    elements = [(2, 0, 900, 4, 10**12), (1, 3, 17, 900), (15, 1, 5), (2, 0, 17, 10**12, 900)]
    arrays = read(tmp_path, msh22(nodes, elements))
    assert (arrays.axes, len(arrays.points), arrays.regions) == (axes, 4, [])
    assert arrays.volume(np.arange(2)) == pytest.approx(2)
    assert extents(arrays, "boundary") == {"3": [1, 0, 0, 0, 1]}


def test_a_slit_is_not_taken_for_parts_that_fail_to_join(tmp_path):
    nodes = {1: (0, 0, 0), 2: (1, 0, 0), 3: (-1, 1, 0), 4: (-1, -1, 0), 5: (1, 0, 0)}
    arrays = read(tmp_path, msh22(nodes, [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4), (2, 1, 1, 4, 5)]))
    assert arrays.exterior.sum() == 5


def test_cells_stay_distinct_when_their_node_numbers_overflow_one_integer():
    # In base 2^17 the first of four node numbers is shifted by 51 bits, so 2^13 wraps to 0.
    points = np.random.default_rng(0).random((2**17, 3))
    cells = np.array([[0, 2**17 - 3, 2**17 - 2, 2**17 - 1]] * 2)
    cells[1, 0] = 2**13
    assert len(clean(Elements(points, [Block(TETRAHEDRON, cells, [])])).cells) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (msh22().replace("2.2", "4"), "format 4 is not supported.*msh41"),
        (msh22()[:-30], "truncated"),
        (msh22().split("$Nodes")[0], "saved before meshing"),
        (msh22() * 2, "twice"),
        (msh22() + "$PartitionedEntities\n$EndPartitionedEntities\n", "partitioned"),
        (msh22().replace("$Nodes\n4", "$Nodes\n99999999999"), "damaged"),
        (msh22().replace("$Elements\n2", "$Elements\n3"), "damaged"),
        (msh22().replace("\n4 0 1 0", "\n3 0 1 0"), "node 3 is defined twice"),
        (msh22(NODES | {3: ("1,5", 1, 0)}), "'1,5' has a decimal comma"),
        (msh22(NODES | {3: ("nan", 1, 0)}), "NaN"),
        (msh22(NODES | {3: (1, 1, 0.5)}), "Physical Volume"),
        (msh22(elements=[(2, 1, 1, 2, 8)]), "node 8, which is missing"),
        (msh22(elements=[(1, 1, 1, 2)]), "no cells.*physical group"),
        (msh22({}, []), "no cells"),
        (msh22(elements=[(3, 1, 1, 2, 4, 3)]), "folded over.*order of their nodes"),
        (msh22(elements=[(34, 1, 1, 2, 3, 4)]), "Gmsh type 34.*not supported"),
        (msh22(elements=[*CELLS, (2, 1, 1, 2, 2)]), "zero volume"),
        (msh22(NODES | {5: (2, 0, 0)}, [*CELLS, (2, 1, 1, 3, 5)]), r"\(0.5, 0.5\).*overlap"),
        ((GMSH / PLATES[0]).read_text("utf-8").encode("cp1252"), "line 12.*code page.*UTF-8"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_mistakes_in_gmsh_files(content, words, tmp_path):
    with pytest.raises(InputError, match=rf"mesh\.msh: .*{words}"):
        read(tmp_path, content)


def test_parts_with_nodes_of_their_own_in_the_same_place_are_refused(tmp_path):
    read(tmp_path, msh22(NODES | {5: (0, 0, 0), 6: (1, 1, 0)}, [CELLS[0], (2, 2, 5, 6, 4)]))
    (tmp_path / "problem.toml").write_text('mesh = "mesh.msh"\ncoefficient = 1\nsource = 1')
    with pytest.raises(InputError, match=r"share no nodes.*BooleanFragments"):
        read_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize("name", PLATES)
def test_a_truncated_or_holed_file_is_always_refused(name, tmp_path):
    content = (GMSH / name).read_bytes()
    for end in range(0, len(content) - 1, 37):
        with pytest.raises(InputError):
            read(tmp_path, content[:end])
    for start in range(content.index(b"$Nodes"), len(content) - 40, 37):
        with pytest.raises(InputError):
            read(tmp_path, content[:start] + content[start + 30 :])


def write_with_dolfinx(path, msh, encoding=io.XDMFFile.Encoding.HDF5, more=()):
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    tagged = [
        ("regions", tdim, 4, lambda x: x[0] < 0.51),
        ("boundaries", tdim - 1, 9, lambda x: x[1] > 0.99),
        *more,
    ]
    with io.XDMFFile(msh.comm, path, "w", encoding) as file:
        file.write_mesh(msh)
        for name, dim, value, marker in tagged:
            tags = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, marker), value)
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
        file.write_function(fem.Function(fem.functionspace(msh, ("DG", 0))))
    return path


@pytest.mark.parametrize("encoding", [io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx(encoding, tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    arrays = read_mesh([write_with_dolfinx(tmp_path / "carré 1.xdmf", square, encoding)])
    assert len(arrays.cells) == 24
    assert extents(arrays, "region") == {"4": [0.5, 0, 0, 0.5, 1]}
    assert extents(arrays, "boundary") == {"9": [1, 0, 1, 1, 1]}

    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    arrays = read_mesh([write_with_dolfinx(tmp_path / "cube.xdmf", cube, encoding)])
    assert extents(arrays, "boundary") == {"9": [1, 0, 1, 0, 1, 1, 1]}


def test_a_number_in_two_arrays_of_tags_needs_the_name_of_its_array(tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    more = [("heaters", 2, 4, lambda x: x[1] < 0.26)]
    arrays = read_mesh([write_with_dolfinx(tmp_path / "a.xdmf", square, more=more)])
    assert arrays.volume(arrays.find("heaters:4", "region").members) == pytest.approx(0.25)
    with pytest.raises(InputError, match=r"'regions:4'.* or 'heaters:4'"):
        arrays.find("4", "region")


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf_converted_whole_by_meshio(data_format, tmp_path):
    meshio.write(tmp_path / "a.xdmf", meshio.read(GMSH / PLATES[0]), data_format=data_format)
    converted, original = read_mesh([tmp_path / "a.xdmf"]), read_mesh([GMSH / PLATES[0]])
    for kind in ("region", "boundary"):
        assert list(extents(converted, kind).values()) == list(extents(original, kind).values())


def test_xdmf_with_facets_in_a_file_of_their_own_numbering(tmp_path):
    paths = [tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"]
    points, triangles = [[0.0, 0], [2, 0], [2, 1], [0, 1]], [("triangle", [[0, 1, 2], [0, 2, 3]])]
    data = {"name_to_read": [[1.0, 2.0]], "porosity": [[0.3, 0.2]]}
    meshio.write(paths[0], meshio.Mesh(points, triangles, cell_data=data))
    facets = meshio.Mesh([[2.0, 1, 0], [2, 0, 0]], [("line", [[0, 1]])], cell_data={"tags": [[5]]})
    meshio.write(paths[1], facets)
    arrays = read_mesh(paths)
    assert list(extents(arrays, "region")) == ["1", "2"]
    assert extents(arrays, "boundary") == {"5": [1, 2, 0, 2, 1]}

    facets.points[0, 0] = 3
    meshio.write(paths[1], facets)
    with pytest.raises(InputError, match=r"facets\.xdmf: .*nodes that the first grid lacks"):
        read_mesh(paths)


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def replace(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (halve, "truncated"),
        (lambda path: halve(path.with_suffix(".h5")), "'a.h5'.*truncated"),
        (lambda path: path.with_suffix(".h5").unlink(), "'a.h5': no such file"),
        (replace("/Mesh/mesh/", "/Mesh/other/"), "cannot be read"),
        (replace('"9 2"', '"900000000000 2"'), "dimensions"),
        (replace('"Triangle"', '"Triangle_6"'), "triangle_6' with 3 nodes"),
        (replace('"Triangle"', '"Polygon"'), "polygon.*not supported"),
        (replace("Topology", "Other"), "no <Grid>"),
    ],
)
def test_mistakes_in_xdmf_files(spoil, words, tmp_path):
    path = write_with_dolfinx(tmp_path / "a.xdmf", mesh.create_unit_square(MPI.COMM_SELF, 2, 2))
    spoil(path)
    with pytest.raises(InputError, match=rf"a\.xdmf: .*{words}"):
        read_mesh([path])


@pytest.mark.parametrize(
    ("name", "boundary", "integral"),
    [("plate-41-text.msh", "right", 2), ("block-41-text.msh", "top", 2)],
)
def test_tags_land_on_the_right_facets_in_dolfinx(name, boundary, integral):
    arrays = read_mesh([GMSH / name])
    domain = Domain(arrays, MPI.COMM_SELF)
    tags = np.zeros(len(arrays.exterior), np.int32)
    tags[arrays.find(boundary, "boundary").members] = 7
    ds = ufl.ds(7, domain=domain.msh, subdomain_data=domain.facet_tags(tags))
    form = fem.form(ufl.SpatialCoordinate(domain.msh)[0] * ds)
    assert fem.assemble_scalar(form) == pytest.approx(integral)
