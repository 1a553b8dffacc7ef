"""What all meshes of a run share: the operator, the degrees, and the compiled forms."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data import samples
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.diffusion.forms import compiled_forms
from scfe_dolfinx.diffusion.operator import DATA_DEGREE, Operator
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.model import Model

# What a flux cannot balance is bounded by way of a cell's longest side, though the error lives on
# its shortest. Past each of these elongations the flux gains a degree, which makes that rest small.
# The halves of a square have the elongation 2, and tetrahedra from a mesh generator up to 3.
_ELONGATIONS = 4, 50
_MAX_FLUX_DEGREE = {2: 5, 3: 4}
_FLAT, _MANY = 20, 0.1  # The elongation of a flat cell, and the share of cells that counts as many.


class Scheme:
    """The discretisation of a model. Building it is collective, so that one rank compiles.

    The forms see the data in cells as their L2 projections on discontinuous polynomials. That loses
    nothing against quadrature, and one compilation serves every problem. An axisymmetric problem
    is to them a plane one whose data hold the factor 2 pi r.

    Attributes:
        duals: The problems that are solved beside the model's own.
        tolerance: The relative tolerance of iterative solves.
        data_degree: The degree of those polynomials.
        residual_degrees: The degrees of the rules for the squared residual in cells and on faces.
        has_flat_cells: Whether many cells are flat, as in a thin layer.
        flux_degree: The Raviart-Thomas degree of equilibrated fluxes.
    """

    def __init__(
        self,
        model: Model,
        degree: int,
        comm: Comm,
        tolerance: float = 1e-10,
        petsc_options: PetscOptions | None = None,
        duals: Sequence[Forcing] = (),
    ) -> None:
        self.duals = duals
        self.model, self.degree, self.dim = model, degree, model.initial.dim
        self.tolerance, self.petsc_options = tolerance, petsc_options or PetscOptions()
        self.operator = operator = Operator(model)
        p, radial = degree, int(model.initial.axisymmetric)
        data = [d for dual in duals for d in (dual.load.source, dual.load.imposed_flux) if d]
        if model.c.varies_in_cells:
            k, rule = 2 * p, 2 * p + max(2 * p, DATA_DEGREE) + radial
        elif any(datum.varies_in_cells for datum in (model.a, model.f, *data)):
            k, rule = max(2 * p - 2, 2), max(4 * p - 4, 2 * p + 2) + radial
        else:
            k, rule = radial, 2 * radial
        self.data_degree, self._rule_degree = k, rule
        in_cells = k + (p if operator.reaction else max(p - 2, 0))
        on_faces = k + (p if operator.robin else p - 1)
        self.residual_degrees = 2 * min(in_cells, p + 1), 2 * min(on_faces, p + 1)
        geometry = model.initial.geometry()
        flat = geometry.diameter > _FLAT * geometry.heights.min(axis=1)
        self.has_flat_cells = bool(flat.mean() > _MANY)
        self.flux_degree = _flux_degree(model, degree)
        if self.has_flat_cells and np.sum(_skewness(geometry, flat) > _FLAT) > _MANY * len(flat):
            # A sliver turns a flux across it into one along it, unless that has a degree to spare.
            self.flux_degree = max(self.flux_degree, min(degree + 1, _MAX_FLUX_DEGREE[self.dim]))
        self.forms = compiled_forms(operator, comm, self.dim, p, k, self.residual_degrees)

    def project(self, datum: Datum, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
        """A datum's projection as nodal values, (cells, basis, *shape, K)."""
        points = mesh.places(cells, simplex.quadrature(self.dim, self._rule_degree)[0])
        values = datum.at(points, y)
        if not self.data_degree:
            return values
        flat = values.reshape(*values.shape[:2], len(y) * len(datum.components))
        if self.model.initial.axisymmetric:
            flat = flat * self.model.initial.revolution(points.x)[:, :, None]
        nodal = simplex.projection(self.dim, self.data_degree, self._rule_degree) @ flat
        return nodal.reshape(*nodal.shape[:2], *values.shape[2:])

    def values(self, nodal: Floats, X: Floats) -> Floats:
        """What `project` returns, at reference points (q, d) or (cells, q, d)."""
        return _combined(simplex.shape_values(self.data_degree, X), nodal)

    def mean(self, nodal: Floats) -> Floats:
        """Its mean in each cell, as the value at one point: (cells, 1, ..., K)."""
        X, weights = simplex.quadrature(self.dim, self._rule_degree)
        return _combined(weights[None] @ simplex.shape_values(self.data_degree, X), nodal)


def _flux_degree(model: Model, degree: int) -> int:
    """That of the solution, or more if such a flux cannot balance the load exactly."""
    initial, load = model.initial, model.load
    in_cells = bool(load.source.varies_in_cells or model.c or initial.axisymmetric)
    if not (in_cells or load.inflow.varies_in_cells or model.h):
        return degree
    geometry = initial.geometry()
    volumes = geometry.volume
    if model.a.shape:  # An anisotropic coefficient stretches the cells as the solver sees them.
        a = samples.in_cells(model.a, np.zeros((1, len(model.box))))[..., 0].mean(axis=1)
        shifted = geometry.vertices - geometry.vertices[:, :1]
        geometry = simplex.Simplices(shifted @ np.linalg.cholesky(np.linalg.inv(a)))
    squares = (geometry.diameter / geometry.heights.min(axis=1)) ** 2
    gained = np.searchsorted(_ELONGATIONS, np.sqrt(np.average(squares, weights=volumes)))
    return max(degree, min(degree + max(int(gained), in_cells), _MAX_FLUX_DEGREE[initial.dim]))


def _skewness(geometry: simplex.Simplices, cells: Ints) -> Floats:
    """One over the largest volume that the directions of d edges span. It is 1 for a cut box."""
    edges = simplex.Simplices(geometry.vertices[cells]).all_edges()
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    choices = itertools.combinations(range(edges.shape[1]), geometry.dim)
    return 1 / np.max([np.abs(np.linalg.det(edges[:, own])) for own in choices], axis=0)


def _combined(table: Floats, nodal: Floats) -> Floats:
    values = table @ nodal.reshape(*nodal.shape[:2], math.prod(nodal.shape[2:]))
    return values.reshape(*values.shape[:2], *nodal.shape[2:])
