"""Parts that overlap or touch are refused, and slits and gaps are not."""

import itertools

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import mesh
from problems import box
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.boxes import meeting_pairs
from scfe_dolfinx.mesh.conversion import geometry_dofmap

pytestmark = pytest.mark.parametrize("dim", [2, 3])


def block(dim, n, origin=0.0, size=1.0):
    """Points and cells of a box. Of three coordinates, the plane takes the first two."""
    msh, _ = box(dim, n, comm=MPI.COMM_SELF)
    origin, size = (np.broadcast_to(own, 3)[:dim] for own in (origin, size))
    return origin + size * msh.geometry.x[:, :dim], geometry_dofmap(msh).copy()


def together(*blocks, merged=lambda x: np.zeros(len(x), dtype=bool)):
    """One mesh of them, in which nodes at the same place become one where `merged` says so."""
    starts = np.cumsum([0, *(len(x) for x, _ in blocks)])
    x = np.vstack([x for x, _ in blocks])
    cells = np.vstack([cells + start for (_, cells), start in zip(blocks, starts, strict=False)])
    keys = np.column_stack([x.round(12), np.where(merged(x), -1, np.arange(len(x)))])
    _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return x[first], number.ravel()[cells]


def everywhere(x):
    return np.ones(len(x), dtype=bool)


def verdict(x, cells):
    """The complaint of `Problem`, or "accepted". The same, if the mesh is turned and shrunk."""
    dim, found = x.shape[1], []
    turn = Rotation.from_rotvec([0.3 * (dim == 3), 0.5 * (dim == 3), 0.7]).as_matrix()[:dim, :dim]
    element = basix.ufl.element("Lagrange", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    for points in (x, 1e-4 * x @ turn + 3):
        msh = mesh.create_mesh(MPI.COMM_SELF, np.array(cells, np.int64), element, points)
        try:
            scfe.Problem(msh, [], coefficient=1.0)
            message = "accepted BooleanFragments"
        except scfe.InputError as error:
            message = str(error)
        assert "BooleanFragments" in message
        found += [
            word for word in ("accepted", "overlap", "two parts", "hanging") if word in message
        ]
    assert found[0] == found[1]
    return found[0]


@pytest.mark.parametrize(
    ("origin", "size", "expected"),
    [
        ((0.7, 0.21, 0.33), 1.0, "overlap"),
        ((0.5, 0, 0), 1.0, "overlap"),
        (0.0, 1.0, "overlap"),
        (0.41, 0.01, "overlap"),  # Inside one cell.
        (0.25, 0.5, "overlap"),
        ((-1, 0.31, 0.31), (3, 0.01, 0.01), "overlap"),  # A needle through it.
        ((1, 0, 0), 1.0, "two parts"),
        ((1, 0.23, 0.23), 0.4, "two parts"),
        ((1 + 3e-8, 0.23, 0.23), 0.4, "two parts"),  # As single precision leaves it.
        ((1 + 1e-5, 0.23, 0.23), 0.4, "accepted"),
        ((2, 0, 0), 1.0, "accepted"),
    ],
)
def test_a_second_part(dim, origin, size, expected):
    assert verdict(*together(block(dim, 2), block(dim, 3, origin, size))) == expected


def test_parts_with_some_common_nodes(dim):
    assert verdict(*together(block(dim, 1), block(dim, 1, 1.0), merged=everywhere)) == "accepted"
    beside = together(block(dim, 1), block(dim, 2, (1, 0, 0)), merged=everywhere)
    assert verdict(*beside) == "two parts"


def test_a_part_in_a_hole_of_another(dim):
    x, cells = block(dim, 3)
    frame = x, cells[abs(x[cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6]
    assert verdict(*together(frame, block(dim, 1, 0.34, 0.32))) == "accepted"
    assert verdict(*together(frame, block(dim, 2, 1 / 3, 1 / 3))) == "two parts"


def test_a_hanging_node_within_one_part(dim):
    x, cells = block(dim, 3)
    middle = abs(x[cells].mean(axis=1) - 0.5).max(axis=1).argmin()
    halves = np.array([cells[middle]] * 2)
    halves[0, 0] = halves[1, 1] = len(x)
    x = np.vstack([x, x[cells[middle, :2]].mean(axis=0)])
    assert verdict(x, np.vstack([np.delete(cells, middle, axis=0), halves])) == "hanging"


def test_a_half_that_is_mirrored_against_the_other(dim):
    """All nodes are shared, but in 3D the squares between the halves have other diagonals."""
    x, cells = block(dim, 2, (1, 0, 0))
    x[:, 1] = 1 - x[:, 1]
    halves = together(block(dim, 2), (x, cells), merged=everywhere)
    assert verdict(*halves) == ("accepted" if dim == 2 else "two parts")


@pytest.mark.parametrize("inner", [False, True])
def test_a_slit(dim, inner):
    def beyond(x):
        return abs(x[:, 1] - 0.5) > 0.2 if inner else x[:, 1] < 0.6

    halves = block(dim, 4), block(dim, 4, (1, 0, 0))
    assert verdict(*together(*halves, merged=beyond)) == "accepted"


def test_a_slit_whose_sides_are_meshed_differently(dim):
    left, (x, cells) = block(dim, 4), block(dim, 4, (1, 0, 0))
    x[x[:, 1] == 0.75, 1] = 0.8
    assert verdict(*together(left, (x, cells), merged=lambda x: x[:, 1] < 0.6)) == "accepted"


def test_one_part_that_overlaps_itself(dim):
    x, cells = block(dim, 4)
    angle, radius = 6.6 * x[:, 0], 1 + x[:, 1]
    coiled = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]])
    assert verdict(coiled, cells) == "overlap"
    x[(x == 0.5).all(axis=1), 0] = 0.9
    assert verdict(x, cells) == "overlap"


def test_thin_layers_and_sharp_tips(dim):
    assert verdict(*block(dim, 3, size=(1, 1e-7, 1))) == "accepted"
    assert verdict(np.eye(dim + 1)[:, 1:] * [1, 0.01, 1][:dim], [range(dim + 1)]) == "accepted"


def test_two_random_cells_overlap_if_a_linear_program_finds_a_common_point(dim):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(15):
        first, second = rng.random((2, dim + 1, dim))
        equations = np.vstack([np.hstack([first.T, -second.T]), np.repeat(np.eye(2), dim + 1, 1)])
        meet = linprog(np.zeros(2 * dim + 2), A_eq=equations, b_eq=[0] * dim + [1, 1]).success
        found = verdict(np.vstack([first, second]), np.arange(2 * dim + 2).reshape(2, -1))
        assert found == ("overlap" if meet else "accepted")
        seen.add(found)
    assert len(seen) == 2


def test_a_file_is_refused_under_its_key(dim, tmp_path):
    x, cells = together(block(dim, 2), block(dim, 3, (1, 0.23, 0.23), 0.4))
    file = meshio.Mesh(np.pad(x, ((0, 0), (0, 3 - dim))), {["triangle", "tetra"][dim - 2]: cells})
    meshio.write(tmp_path / "parts.msh", file, "gmsh22", binary=False)
    (tmp_path / "problem.toml").write_text('mesh = "parts.msh"\ncoefficient = 1')
    with pytest.raises(scfe.InputError, match=r"mesh: two parts .* touch .*BooleanFragments"):
        scfe.read_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize("count", [1, 2, 3, 64, 150])
def test_the_boxes_that_meet_are_those_of_the_definition(dim, count):
    rng = np.random.default_rng(count)
    low = rng.integers(0, 9, (count, dim)).astype(float)
    high = low + rng.integers(0, 5, (count, dim))
    found = [sorted(p) for batch in meeting_pairs(low, high) for p in np.transpose(batch).tolist()]
    pairs = itertools.combinations(range(count), 2)
    meet = [[i, j] for i, j in pairs if (low[i] <= high[j]).all() and (low[j] <= high[i]).all()]
    assert sorted(found) == meet
