"""Random points on which the fields and fluxes of all per-point meshes meet, for the bound.

The meshes have no common refinement. Each draws its share of the points where its own error and
energy lie, and the weights undo the density of all of them together.
"""

import abc
import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import override

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data.base import Tabulated
from scfe_dolfinx.diffusion.flux import Equilibration
from scfe_dolfinx.diffusion.majorant import Majorant, oscillates
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.expressions.factors import Extreme
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.fem.raviart_thomas import FluxField
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.tracking import Tracker
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors, for_large_messages
from scfe_dolfinx.parameters.sampling import draw, mixture
from scfe_dolfinx.problem.load import Load

CELL_POINTS = 12288  # The size of the sample in cells. Its cost grows with it, its margin falls.
FACE_POINTS = 4096  # The size of the sample on faces, which have one dimension less.
_SEARCH_SAVING = 6  # The search over y only ranks values, so it uses this many times fewer points.


class Drawing(abc.ABC):
    """The solutions at the points of one mesh, and the probabilities by which they draw places.

    Args:
        scheme: The discretisation.
        points: The numbers of the collocation points.
        mesh: The mesh that they share.
        error: Each cell's part of the solutions' squared errors, (cells, points).
        energy: Each cell's part of the solutions' squared norms, (cells, points).
    """

    def __init__(
        self, scheme: Scheme, points: list[int], mesh: MeshRecord, error: Floats, energy: Floats
    ) -> None:
        self.points, self.mesh, self._boundary = points, mesh, scheme.model.boundary
        self._in_cells = _mixtures(error, energy, mesh.volumes())
        if kinds := tuple(kind for term in scheme.operator.terms for kind in term.face_kinds):
            cells, self._face_rule = self._faces.quadrature(kinds, slice(None), 0)
            self._on_faces = _mixtures(error[cells], energy[cells], self._face_rule.sizes)

    @abc.abstractmethod
    def values(self, term: Term, rule: Quadrature) -> list[Floats]:
        """A term's field at a rule's single points and what it is compared with, (rows, m, K)."""

    def oscillating(self, rule: Quadrature) -> list[Floats]:
        """The oscillating imbalance at a rule's single points, if the bound has one."""
        return []

    @cached_property
    def _faces(self) -> Faces:
        return self._boundary.faces(self.mesh)

    def drawn(self, on_faces: bool, count: int) -> dict[int, QuadraturePoints]:
        """For each collocation point, `count` places in the cells, or on the faces with a term."""
        mesh, all_shares = self.mesh, self._on_faces if on_faces else self._in_cells
        dim = mesh.dim - 1 if on_faces else mesh.dim
        draws = [
            draw(shares, count, dim, seed=p)
            for p, shares in zip(self.points, all_shares, strict=True)
        ]
        chosen, X = map(np.concatenate, zip(*draws, strict=True))
        if on_faces:
            faces, rule = self._faces, self._face_rule
            cells, sides = np.asarray(rule.cells)[chosen], np.asarray(rule.sides)[chosen]
            X = simplex.on_faces(X[:, None], simplex.face_vertices(mesh.dim)[sides])
            facets = faces.initial_facet[cells, sides]
            places = Quadrature(faces.initial, mesh, cells, X, np.ones(1), sides, facets).inside()
        else:
            places = mesh.places(chosen, X[:, None])
        return {p: places[k * count : (k + 1) * count] for k, p in enumerate(self.points)}

    def density(self, rule: Quadrature) -> Floats:
        """At a rule's single points, the density of one draw, summed over the solutions."""
        if rule.sides is None:
            return self._in_cells.sum(axis=0)[rule.cells] / rule.sizes
        by_face = np.zeros(self.mesh.cells.shape)
        by_face[self._face_rule.cells, self._face_rule.sides] = self._on_faces.sum(axis=0)
        return by_face[rule.cells, rule.sides] / rule.sizes


def _mixtures(error: Floats, energy: Floats, sizes: Floats) -> Floats:
    return np.array([mixture(*pair, sizes) for pair in zip(error.T, energy.T, strict=True)])


class Equilibrated(Drawing):
    """The solutions on one mesh, whose fields are compared with their equilibrated fluxes."""

    def __init__(self, scheme: Scheme, points: list[int], y: Floats, data: FunctionData) -> None:
        load, faces = scheme.model.load, scheme.model.boundary.faces(data.mesh)
        arguments = load, y, data.dofmap, data.values
        sigma = flux_alone(scheme, faces, None, *arguments)
        self.majorant = majorant = Majorant(scheme, faces, *arguments, sigma, for_all_y=True)
        self._data, self._faces, self._oscillates = data, faces, oscillates(scheme, faces, load)
        error = majorant.defect + majorant.imbalance
        super().__init__(scheme, points, data.mesh, error, majorant.energy)

    @override
    def values(self, term: Term, rule: Quadrature) -> list[Floats]:
        return [
            self._data.at_rule(rule, term.of_gradient),
            self.majorant.balance.flux(term, rule)[:, 0],
        ]

    @override
    def oscillating(self, rule: Quadrature) -> list[Floats]:
        return [self.majorant.balance.oscillating(rule)] if self._oscillates else []


class PointSample:
    """The sample in the cells, or on the faces that have a term. Building it is collective.

    Rank k keeps every k-th point of the sample, with the values of all collocation points.

    Attributes:
        terms: The operator's terms that are integrated there.
        count: The number of sample points on all ranks.
        search_count: How many of the first points serve for a search over y.
        weights: The weights of this rank's points.
        coefficients: Each term's coefficient at this rank's points.
        ambient: On faces, the ambient value at this rank's points.
        fields: For each term D U_p, (points, m, collocation points).
        fluxes: For each term what its field is compared with, as a rule the equilibrated flux.
        oscillations: The oscillating imbalance in cells, if there is one, shaped like a field. Its
            mean is zero on each initial cell too, and it is scaled by Poincaré's constant there.
    """

    def __init__(
        self, scheme: Scheme, comm: Comm, groups: Sequence[Drawing], on_faces: bool
    ) -> None:
        model, size = scheme.model, comm.allreduce(sum(len(group.points) for group in groups))
        self.terms = [term for term in scheme.operator.terms if term.on_faces == on_faces]
        wanted = FACE_POINTS if on_faces else CELL_POINTS
        each, self.search_count = math.ceil(wanted / size), wanted // _SEARCH_SAVING
        drawn = {p: places for group in groups for p, places in group.drawn(on_faces, each).items()}
        for part in for_large_messages(comm).allgather(drawn):
            drawn |= part
        self.count = each * size
        order = np.random.default_rng(0).permutation(self.count)
        points = QuadraturePoints.joined([drawn[p] for p in range(size)])[order]

        self._comm, self._initial, self._points = comm, model.initial, points
        self._tracker, density, values = Tracker.of(points), np.zeros(self.count), []
        with collective_errors(comm):
            for group in stopping.checked(MPI.COMM_SELF, groups):
                rule = Quadrature.at_points(model.initial, group.mesh, points, self._tracker)
                density += each * group.density(rule)
                tables = [table for term in self.terms for table in group.values(term, rule)]
                if not on_faces:
                    tables += group.oscillating(rule)
                values.append((group.points, tables))
        kept = slice(comm.rank, None, comm.size)
        points, tables = points[kept], self._tables(values)
        self.weights = model.initial.revolution(points.x[:, 0]) / allreduce(comm, density)[kept]
        self.oscillations = None
        if len(tables) > 2 * len(self.terms):
            initial = MeshRecord.initial(model.initial)
            cells, rows = np.unique(points.ancestor, return_inverse=True)
            constants = scheme.operator.diffusion.diameters(initial, cells, Extreme.LEAST) / np.pi
            self.oscillations = constants[rows, :, None] * tables.pop()
        self.fields, self.fluxes = tables[::2], tables[1::2]
        self.coefficients = [Tabulated(term.coefficient, points) for term in self.terms]
        self.ambient = Tabulated(model.load.ambient, points) if on_faces else None

    def fields_of(self, functions: Sequence[tuple[list[int], FunctionData]]) -> list[Floats]:
        """`fields` for further functions, which the ranks give with their numbers. Collective."""
        values = []
        with collective_errors(self._comm):
            for numbers, data in stopping.checked(MPI.COMM_SELF, functions):
                rule = Quadrature.at_points(self._initial, data.mesh, self._points, self._tracker)
                values.append((numbers, [data.at_rule(rule, t.of_gradient) for t in self.terms]))
        return self._tables(values)

    def _tables(self, values: list[tuple[list[int], list[Floats]]]) -> list[Floats]:
        """Exchange this rank's functions at all points for all functions at this rank's points."""
        comm = self._comm
        if comm.size > 1:
            parcels = [
                [(numbers, [v[rank :: comm.size] for v in tables]) for numbers, tables in values]
                for rank in range(comm.size)
            ]
            values = [
                part for parcel in for_large_messages(comm).alltoall(parcels) for part in parcel
            ]
        numbers, tables = zip(*values, strict=True)
        order = np.argsort(np.concatenate(numbers))
        return [np.concatenate(row, axis=-1).take(order, -1) for row in zip(*tables, strict=True)]


def flux_alone(
    scheme: Scheme,
    faces: Faces,
    weights: Floats | None,
    load: Load,
    y: Floats,
    dofmap: Ints,
    U: Floats,
) -> FluxField:
    """`Equilibration.fluxes` on a mesh that this rank has whole, with the weights of one y."""
    count = int(faces.facets.max()) + 1
    facets = Numbering(MPI.COMM_SELF, np.arange(count), count)
    equilibration = Equilibration(scheme, faces, len(faces.mesh), facets, weights)
    with contextlib.closing(equilibration):
        return equilibration.fluxes(load, y, dofmap, U)
