"""The boundaries and interfaces of a mesh as smooth patches, with their normals at the nodes."""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import Sampler
from scfe_dolfinx.mesh.entities import number_nodes
from scfe_dolfinx.mesh.initial import InitialMesh, components
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.shape import kinks, patches
from scfe_dolfinx.shape.hinges import Hinges, sagittas
from scfe_dolfinx.shape.kinks import Mask
from scfe_dolfinx.shape.polylines import line_bulges
from scfe_dolfinx.tensors import unit

# Curved facets that meet at less than this share of the angle that they turn by are one surface,
# even if their file does not say so.
_KINK_PER_TURN = 0.3


class Fans(NamedTuple):
    """The smooth pieces of surface at each node. A node on an edge or a corner has several.

    Attributes:
        node: The node of each fan.
        facet: One of its facets, as a position in `Surfaces.facets`.
        place: The node's place in the user's mesh.
        normal: The unit normal there, out of that facet's `facet_cell`.
        ruling: The unit direction in which a curved surface is straight there, or else zero.
        curvature: About the largest curvature there, which is zero on a plane.
    """

    node: Ints
    facet: Ints
    place: Floats
    normal: Floats
    ruling: Floats
    curvature: Floats


class _Joints(NamedTuple):
    """The ridges at which exactly two facets of one label carry on from each other.

    Attributes:
        sides: The two facets of each, (joints, 2).
        ridge: The number of each among all ridges.
        kink: The largest angle between the facets' normals on it.
        shared: For each node on a joint, that joint and the node's position in its two facets.
    """

    sides: Ints
    ridge: Ints
    kink: Floats
    shared: tuple[Ints, ...]


class Surfaces:
    """Some facets of the initial mesh, seen as the surfaces that they stand for. Not collective.

    A ridge is a side of a facet, so in 2D it is a vertex.

    Args:
        initial: The mesh.
        facets: The facets.
        labels: For each of them a number. Facets with different ones are different surfaces.

    Attributes:
        degree: The order of the cells.
        dofmap: The Lagrange nodes of that degree in each cell. The vertices keep their numbers.
        fans: The smooth pieces of surface at the nodes.
        creases: The vertices (ridges, d - 1) of the ridges at which a smooth surface ends.
    """

    def __init__(self, initial: InitialMesh, facets: Ints, labels: Ints) -> None:
        self.initial, self.facets = initial, facets
        self.degree = initial.curvature.degree if initial.curvature else 1
        self.dofmap = number_nodes(initial.cells, self.degree)
        self._vertices = initial.facet_vertices(facets)
        self._ridges = simplex.number_facets(self._vertices)
        self._nodes, self._places, self._normals = self._at_nodes()
        self._turns, joints = patches.turns(self._normals), self._joints(labels)
        smooth = self._smooth(joints)
        self.creases = self._vertices_of(~np.isin(self._ridges, joints.ridge[smooth]))
        self.fans = self._fans(joints, smooth)

    def _at_nodes(self) -> tuple[Ints, Floats, Floats]:
        """The nodes of each facet, vertices first, and the facet's place and normal at them."""
        initial, dim = self.initial, self.initial.dim
        cells, element = initial.facet_cell[self.facets], simplex.lagrange(dim, self.degree)
        local = np.array(element.entity_closure_dofs[dim - 1])[initial.facet_face[self.facets]]
        x = initial.geometry(cells).place(element.points[local])
        normals = np.zeros_like(x) + np.asarray(initial.on_facets(self.facets, x).normal)[:, None]
        if initial.curvature:
            sample = Sampler(initial.x, initial.cells, QuadraturePoints(cells, x))
            slopes = sample(initial.curvature, gradient=True).transpose(2, 3, 0, 1)
            normals = unit((np.linalg.pinv(np.eye(dim) + slopes) @ normals[..., None])[..., 0])
            x = x + sample(initial.curvature)[0].transpose(1, 2, 0)
        return self.dofmap[cells[:, None], local], x, normals

    def _joints(self, labels: Ints) -> _Joints:
        ridges = self._ridges.ravel()
        pairs = kinks.paired(ridges)
        sides, opposite = np.divmod(pairs, self.initial.dim)
        inwards = self._inwards(sides.ravel(), opposite.ravel())
        turning = kinks.turning_angles(inwards.reshape(-1, 2, self.initial.dim))
        kept = np.equal(*labels[sides].T) & (turning < np.pi / 2)
        first, second = sides[kept].T
        joint, i, j = shared = np.nonzero(self._nodes[first, :, None] == self._nodes[second, None])
        kink = np.zeros(len(first))
        angles = patches.angle(self._normals[first[joint], i], self._normals[second[joint], j])
        np.maximum.at(kink, joint, angles)
        return _Joints(sides[kept], ridges[pairs[kept, 0]], kink, shared)

    def _inwards(self, facets: Ints, opposite: Ints) -> Floats:
        """The unit vector from a ridge into its facet, at right angles to the ridge."""
        rows, corners = np.arange(len(facets)), self.initial.x[self._vertices[facets]]
        ends = corners[rows[:, None], simplex.face_vertices(self.initial.dim - 1)[opposite]]
        across, along = corners[rows, opposite] - ends[:, 0], unit(ends[:, -1] - ends[:, 0])
        return unit(across - along * np.sum(across * along, axis=1, keepdims=True))

    def _smooth(self, joints: _Joints) -> Mask:
        """Whether each joint lies within a plane or another smooth surface."""
        sides, kink, bent = joints.sides, joints.kink, self._turns > patches.FLAT
        entities = np.full(len(self.facets), kinks.UNKNOWN_ENTITY)
        if self.initial.facet_entities is not None:
            entities = self.initial.facet_entities[self.facets]
        first, second = entities[sides].T
        flat = ~bent[sides].any(axis=1) & (kink <= patches.FLAT)
        curved = (bent | self._stand_for_curves(~bent, entities))[sides].all(axis=1)
        slight = kink <= _KINK_PER_TURN * self._turns[sides].max(axis=1)
        suggested = np.where(bent[sides].all(axis=1), slight, kinks.is_small(kink))
        gentle = np.where(first == kinks.UNKNOWN_ENTITY, suggested, kink <= kinks.SHARPEST)
        return flat | (curved & gentle & (first == second))

    def _stand_for_curves(self, straight: Mask, entities: Ints) -> Mask:
        """Whether each facet is straight, and yet stands for a curve."""
        x, vertices, entities = self.initial.x, self._vertices[straight], entities[straight]
        result, sheets = np.zeros_like(straight), np.zeros_like(entities)
        if not len(vertices):
            return result
        if self.initial.dim == 2:
            result[straight] = line_bulges(x, vertices, sheets, entities).any(axis=(1, 2))
        else:
            hinges = Hinges.of(x, vertices, sheets)
            result[straight] = sagittas(x, vertices, hinges, entities).any(axis=1)
        return result

    def _vertices_of(self, ridges: Mask) -> Ints:
        """The vertices of some of the facets' ridges, which are given as a mask (facets, d)."""
        return self._vertices[:, simplex.face_vertices(self.initial.dim - 1)][ridges]

    def _fans(self, joints: _Joints, smooth: Mask) -> Fans:
        (count, width), dim = self._nodes.shape, self.initial.dim
        joint, i, j = (column[smooth[joints.shared[0]]] for column in joints.shared)
        links = joints.sides[joint] * width + np.column_stack([i, j])
        fan = components(count * width, *links.T).reshape(count, width)
        facet, position = np.divmod(np.unique(fan, return_index=True)[1], width)
        places, areas = self._places[facet, position], self.initial.facet_areas(self.facets)
        patch = components(count, *joints.sides[smooth].T)
        own = unit(self._normals.sum(axis=1))
        planes = patches.mean_direction(patch, own, areas)
        off_plane = patches.angle(self._normals, planes[patch, None]).max(axis=1) > kinks.FLAT
        curved = np.isin(patch, patch[off_plane | (self._turns > patches.FLAT)])
        # Small facets tell the normal best. On a polygon these weights are exact for a circle.
        weights = np.repeat(areas ** (-1 / (dim - 1)), width)
        means = patches.mean_direction(fan.ravel(), self._normals.reshape(-1, dim), weights)
        normals = np.where(curved[facet, None], means, planes[patch[facet]])
        rulings, axes = np.zeros_like(normals), planes[np.unique(patch[~curved])]
        for members in _classes(patch, curved):
            rows, corners = np.unique(fan[members], return_inverse=True)
            piece = patches.Patch(
                places[rows],
                normals[rows],
                corners.reshape(len(members), width),
                self._normals[members],
                areas[members],
            )
            normals[rows], rulings[rows] = piece.normals_and_rulings(axes)
        normals *= np.sign(np.sum(normals * self._normals[facet, position], axis=1, keepdims=True))
        curvature = _curvature(fan[curved, :dim], places, normals)
        return Fans(self._nodes[facet, position], facet, places, normals, rulings, curvature)


def _classes(labels: Ints, chosen: Mask) -> list[Ints]:
    """The positions of each label among the chosen entries."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(labels[rows])) + 1) if len(rows) else []


def _curvature(corners: Ints, places: Floats, normals: Floats) -> Floats:
    """For each fan the fastest turn of the normal along an edge, given the fans of facets."""
    first, second = (corners[:, k] for k in np.triu_indices(corners.shape[1], 1))
    turns = patches.angle(normals[first], normals[second])
    rates = turns / np.linalg.norm(places[first] - places[second], axis=2)
    curvature = np.zeros(len(places))
    np.maximum.at(curvature, np.stack([first, second]), np.stack([rates, rates]))
    return curvature
