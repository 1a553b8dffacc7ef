"""Random points on which the fields and fluxes of all per-point meshes meet, for the bound.

The meshes have no common refinement. Each draws its share of the points where its own error and
energy lie, and the weights undo the density of all of them together.
"""

import contextlib
import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.flux import Equilibration
from scfe_dolfinx.fem.linear import Numbering
from scfe_dolfinx.fem.majorant import Majorant, diameters, oscillates
from scfe_dolfinx.fem.operator import Term
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import ROBIN
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, allreduce, any_size, collective_errors
from scfe_dolfinx.problem.datum import Tabulated
from scfe_dolfinx.problem.factors import Extreme
from scfe_dolfinx.sampling import draw, mixture

CELL_POINTS, FACE_POINTS = 12288, 4096
_SEARCH_SAVING = 6  # The search over y uses this many times fewer.


class Equilibrated:
    """One point's solution with its flux, and the probabilities by which it draws places."""

    def __init__(self, scheme: Scheme, y: Floats, solution: FunctionData) -> None:
        self.solution, load = solution, scheme.model.load
        self._faces = faces = scheme.model.boundary.faces(solution.mesh)
        count, mesh = int(faces.facets.max()) + 1, solution.mesh
        facets = Numbering(MPI.COMM_SELF, np.arange(count), count)
        arguments = load, y[None], solution.dofmap, solution.values
        with contextlib.closing(Equilibration(scheme, faces, len(mesh), facets)) as equilibration:
            sigma = equilibration.fluxes(*arguments)
        self.majorant = majorant = Majorant(scheme, faces, *arguments, sigma, for_all_y=True)
        error, energy = (majorant.defect + majorant.imbalance)[:, 0], majorant.energy[:, 0]
        self._in_cells = mixture(error, energy, mesh.volumes())
        self._on_faces = np.zeros((len(mesh) * bool(scheme.operator.robin), mesh.dim + 1))
        if scheme.operator.robin:
            cells, rule = faces.quadrature((ROBIN,), slice(None), 0)
            self._on_faces[cells, rule.sides] = mixture(error[cells], energy[cells], rule.sizes)

    def drawn(self, on_faces: bool, count: int, seed: int) -> QuadraturePoints:
        """Points in the cells, or on the Robin faces."""
        faces, mesh = self._faces, self.solution.mesh
        if not on_faces:
            cells, X = draw(self._in_cells, count, mesh.dim, seed)
            return mesh.places(cells, X[:, None])
        candidates = np.flatnonzero(self._on_faces)
        chosen, X = draw(self._on_faces.ravel()[candidates], count, mesh.dim - 1, seed)
        cells, sides = np.divmod(candidates[chosen], mesh.dim + 1)
        X = simplex.on_faces(X[:, None], simplex.face_vertices(mesh.dim)[sides])
        facets = faces.initial_facet[cells, sides]
        return Quadrature(faces.initial, mesh, cells, X, np.ones(1), sides, facets).inside()

    def density(self, rule: Quadrature) -> Floats:
        """The probability density of one draw at a rule's single points."""
        if rule.sides is None:
            return self._in_cells[rule.cells] / rule.sizes
        return self._on_faces[rule.cells, rule.sides] / rule.sizes


class PointSample:
    """The sample in the cells, or on the Robin faces. Building it is collective.

    Rank k keeps every k-th point of the sample, with the values of all collocation points.

    Attributes:
        terms: The operator's terms that are integrated there.
        count: The number of points on all ranks.
        search_count: How many of the first ones serve for a search over y.
        weights: The weights of this rank's points.
        coefficients: Each term's coefficient at them.
        ambient: The ambient value at them, on faces.
        fields: For each term D U_p, (points, m, collocation points).
        fluxes: Likewise what stands for K D u.
        oscillations: Likewise the oscillating imbalance in cells, if there is one. Its mean is zero
            on each initial cell too, and it is scaled by Poincaré's constant there.
    """

    def __init__(
        self, scheme: Scheme, comm: Comm, own: Mapping[int, Equilibrated], on_faces: bool
    ) -> None:
        model, size = scheme.model, comm.allreduce(len(own))
        self.terms = [term for term in scheme.operator.terms if term.on_faces == on_faces]
        wanted = FACE_POINTS if on_faces else CELL_POINTS
        each, self.search_count = math.ceil(wanted / size), wanted // _SEARCH_SAVING
        drawn = {p: point.drawn(on_faces, each, seed=p) for p, point in own.items()}
        for part in any_size(comm).allgather(drawn):
            drawn |= part
        self.count = each * size
        order = np.random.default_rng(0).permutation(self.count)
        points = QuadraturePoints.joined([drawn[p] for p in range(size)])[order]

        oscillating = not on_faces and oscillates(scheme, model.load)
        density = np.zeros(self.count)
        parcels: list[dict[int, list[Floats]]] = [{} for _ in range(comm.size)]
        with collective_errors(comm):
            for p, point in stopping.checked(MPI.COMM_SELF, own.items()):
                rule = Quadrature.at_points(model.initial, Locator(point.solution.mesh), points)
                density += each * point.density(rule)
                values = [v for term in self.terms for v in _field_and_flux(point, term, rule)]
                values += [point.majorant.oscillating(rule)[:, 0]] if oscillating else []
                for rank, parcel in enumerate(parcels):
                    parcel[p] = [own_values[rank :: comm.size] for own_values in values]
        mine = slice(comm.rank, None, comm.size)
        points = points[mine]
        self.weights = model.initial.revolution(points.x[:, 0]) / allreduce(comm, density)[mine]
        arrived: dict[int, list[Floats]] = {}
        for parcel in any_size(comm).alltoall(parcels) if comm.size > 1 else parcels:
            arrived |= parcel
        tables = [np.stack(v, axis=-1) for v in zip(*map(arrived.get, range(size)), strict=True)]
        self.oscillations = None
        if oscillating:
            initial = MeshRecord.initial(model.initial)
            cells, rows = np.unique(points.ancestor, return_inverse=True)
            constants = diameters(scheme, initial, cells, Extreme.LEAST)[rows] / np.pi
            self.oscillations = constants[:, :, None] * tables.pop()
        self.fields, self.fluxes = tables[::2], tables[1::2]
        self.coefficients = [Tabulated(term.coefficient, points) for term in self.terms]
        self.ambient = Tabulated(model.load.ambient, points) if on_faces else None


def _field_and_flux(point: Equilibrated, term: Term, rule: Quadrature) -> tuple[Floats, Floats]:
    solution = point.solution
    field = term.field(rule, solution.degree, solution.values[solution.dofmap[rule.cells]])
    return field[:, 0, :, 0], point.majorant.flux(term, rule)[:, 0, :, 0]
