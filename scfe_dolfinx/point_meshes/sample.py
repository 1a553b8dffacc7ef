"""Random points on which the fields and fluxes of all per-point meshes meet, for the bound.

The meshes have no common refinement. Each draws its share of the points where its own error and
energy lie, and the weights undo the density of all of them together.
"""

import contextlib
import math
from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.flux import Equilibration
from scfe_dolfinx.fem.linear import Numbering
from scfe_dolfinx.fem.majorant import Majorant
from scfe_dolfinx.fem.operator import Term
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import ROBIN
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.problem.datum import Tabulated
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
    """

    def __init__(
        self, scheme: Scheme, comm: Comm, own: Mapping[int, Equilibrated], on_faces: bool
    ) -> None:
        model, size = scheme.model, comm.allreduce(len(own))
        self.terms = [term for term in scheme.operator.terms if term.on_faces == on_faces]
        wanted = FACE_POINTS if on_faces else CELL_POINTS
        each, self.search_count = math.ceil(wanted / size), wanted // _SEARCH_SAVING
        drawn = {p: point.drawn(on_faces, each, seed=p) for p, point in own.items()}
        for part in comm.allgather(drawn):
            drawn |= part
        self.count = each * size
        order = np.random.default_rng(0).permutation(self.count)
        points = QuadraturePoints.joined([drawn[p] for p in range(size)])[order]

        density = np.zeros(self.count)
        parcels: list[dict[int, list[Floats]]] = [{} for _ in range(comm.size)]
        with collective_errors(comm):
            for p, point in own.items():
                rule = Quadrature.at_points(model.initial, Locator(point.solution.mesh), points)
                density += each * point.density(rule)
                values = [_field_and_flux(point, term, rule) for term in self.terms]
                for rank, parcel in enumerate(parcels):
                    parcel[p] = [both[:, rank :: comm.size] for both in values]
        mine = slice(comm.rank, None, comm.size)
        points = points[mine]
        self.weights = model.initial.revolution(points.x[:, 0]) / allreduce(comm, density)[mine]
        widths = [scheme.dim if term.of_gradient else 1 for term in self.terms]
        tables = [np.empty((2, len(points), width, size)) for width in widths]
        for parcel in comm.alltoall(parcels) if comm.size > 1 else parcels:
            for p, values in parcel.items():
                for table, both in zip(tables, values, strict=True):
                    table[..., p] = both
        self.fields, self.fluxes = ([table[k] for table in tables] for k in (0, 1))
        self.coefficients = [Tabulated(term.coefficient, points) for term in self.terms]
        self.ambient = Tabulated(model.load.ambient, points) if on_faces else None


def _field_and_flux(point: Equilibrated, term: Term, rule: Quadrature) -> Floats:
    solution = point.solution
    field = term.field(rule, solution.degree, solution.values[solution.dofmap[rule.cells]])
    return np.stack([field, point.majorant.flux(term, rule)])[:, :, 0, :, 0]
