"""The groups of a mesh file on the initial mesh, which numbers its cells and facets otherwise."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Ints, chunks, classes_of
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, Sampler
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.shape.bulges import regions_beside

_ROUNDING = 1e-13  # A smaller part of a unit motion comes from evaluating it at a node.


class InitialGroups:
    """Takes cells and sides of a file to its initial mesh, and functions back. Collective to build.

    Attributes:
        cell: The initial cell of each of the file's cells.
        facet: The initial facet of each of the file's sides.
        outwards: For each side, 1 if its cell is that facet's `facet_cell`, and else -1.
    """

    def __init__(self, domain: Domain, initial: InitialMesh) -> None:
        self.domain, self.initial, arrays = domain, initial, domain.arrays
        numbers = domain.cell_tags(np.arange(1, len(arrays.cells) + 1, dtype=np.int32))
        self.cell = np.argsort(initial.read_tags(numbers, initial.dim, "mesh"))
        faces = np.empty(arrays.cells.shape, dtype=np.int8)
        for part in chunks(len(faces), faces.shape[1] ** 3):
            ours, theirs = (
                arrays.points[arrays.cells[part]],
                initial.x[initial.cells[self.cell[part]]],
            )
            faces[part] = np.abs(ours[:, :, None] - theirs[:, None]).sum(axis=3).argmin(axis=2)
        facets = initial.facets[self.cell[:, None], faces]
        self.facet = facets.ravel()
        self.outwards = np.where(initial.facet_cell[facets] == self.cell[:, None], 1, -1).ravel()

    @cached_property
    def surfaces(self) -> Ints:
        """The facets that are boundary, lie between regions, or belong to a named boundary."""
        arrays, initial = self.domain.arrays, self.initial
        count = len(initial.cells)
        regions = (_mask(self.cell[group.members], count) for group in arrays.regions)
        beside = regions_beside(initial, classes_of(regions, count)[0])
        chosen = initial.on_boundary | (beside[:, 0] != beside[:, 1])
        for group in arrays.boundaries:
            chosen[self.facet[group.members]] = True
        return np.flatnonzero(chosen)

    def labels(self) -> Ints:
        """For each of `surfaces` a number, which those in the same named boundaries share."""
        groups = self.domain.arrays.boundaries
        columns = (np.isin(self.surfaces, self.facet[group.members]) for group in groups)
        return classes_of(columns, len(self.surfaces))[0]

    def name_of(self, facet: int) -> str:
        """What a reader would call the surface that a facet lies on."""
        arrays, sides = self.domain.arrays, np.flatnonzero(self.facet == facet)
        if self.initial.on_axis[facet]:
            return "the axis"
        for group in sorted(arrays.boundaries, key=lambda group: len(group.members)):
            if np.isin(sides, group.members).any():
                return f"the boundary {group.key!r}"
        for group in sorted(arrays.regions, key=lambda group: len(group.members)):
            if np.isin(sides // arrays.cells.shape[1], group.members).sum() == 1:
                return f"the boundary of the region {group.key!r}"
        return "a boundary that has no name"

    def function(self, polynomials: CellPolynomials, name: str) -> fem.Function:
        """A unit motion of the initial mesh, as a function on the file's. Collective."""
        arrays, msh, initial = self.domain.arrays, self.domain.msh, self.initial
        V = fem.functionspace(msh, ("Lagrange", polynomials.degree, (initial.dim,)))
        function, cells = fem.Function(V, name=name), np.asarray(msh.topology.original_cell_index)
        weights = simplex.barycentric(V.element.basix_element.points)
        nodal = function.x.array.reshape(-1, initial.dim)
        for part in chunks(len(cells), weights.size * len(weights)):
            x = weights @ arrays.points[arrays.cells[cells[part]]]
            sample = Sampler(initial.x, initial.cells, QuadraturePoints(self.cell[cells[part]], x))
            nodal[V.dofmap.list[part]] = sample(polynomials)[0].transpose(1, 2, 0)
        nodal[np.abs(nodal) < _ROUNDING] = 0  # So the axis and the planes stay exactly in place.
        return function


def _mask(members: Ints, count: int) -> Ints:
    mask = np.zeros(count, dtype=bool)
    mask[members] = True
    return mask
