"""What all meshes of a run share: the operator, the degrees, and the compiled forms."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data import samples
from scfe_dolfinx.diffusion.forms import compiled_forms
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.projection import Projection
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.model import Model

# What a flux cannot balance is bounded by way of a cell's longest side, though the error lives on
# its shortest. Past each of these elongations the flux gains a degree, which makes that rest small.
# The halves of a square have the elongation 2, and tetrahedra from a mesh generator up to 3.
_ELONGATIONS = 4, 50
_MAX_FLUX_DEGREE = {2: 5, 3: 4}  # By dimension. Higher degrees take too much memory.
_FLAT_ELONGATION = 20  # A cell is flat if its diameter is more than so many times its height.
_MANY_CELLS = 0.1  # This share of flat cells is enough to spoil a flux.
_SOME_CELLS = 0.01  # This share of flat cells is enough to slow multigrid.


class Scheme:
    """The discretisation of a model. Building it is collective, so that one rank compiles.

    The forms see the data in cells as their L2 projections on discontinuous polynomials. That loses
    nothing against quadrature, and one compilation serves every problem. An axisymmetric problem
    is to them a plane one whose data hold the factor 2 pi r.

    Attributes:
        duals: The dual problems, which are solved beside the primal one.
        tolerance: The relative tolerance of iterative solves.
        max_memory: The most memory of the run in GB over all ranks, which limits direct solvers.
        ranks: The number of ranks of the run.
        projection: The projection of the data.
        residual_degrees: The degrees of the rules for the squared residual in cells and on faces.
        has_flat_cells: Whether many cells are flat, as in a thin layer.
        slows_multigrid: Whether some cells are flat, or an anisotropic coefficient makes them so.
        flux_degree: The Raviart-Thomas degree of equilibrated fluxes.
        face_data_vary: Whether h, or the inflow of the model or of a dual, varies within faces.
    """

    def __init__(
        self,
        model: Model,
        degree: int,
        comm: Comm,
        tolerance: float = 1e-10,
        petsc_options: PetscOptions | None = None,
        duals: Sequence[Forcing] = (),
        max_memory: float = math.inf,
    ) -> None:
        self.duals, self.max_memory = duals, max_memory
        self.ranks = comm.size
        self.model, self.degree, self.dim = model, degree, model.initial.dim
        self.tolerance, self.petsc_options = tolerance, petsc_options or PetscOptions()
        self.operator = operator = Operator(model)
        self.projection = _projection(model, operator, degree, duals)
        k, p = self.projection.degree, degree
        degrees = [term.residual_degrees(p) for term in operator.terms]
        in_cells, on_faces = np.max(degrees, axis=0).tolist()
        self.residual_degrees = 2 * min(k + in_cells, p + 1), 2 * min(k + on_faces, p + 1)
        geometry = model.initial.geometry()
        elongations = _elongations(geometry)
        flat = elongations > _FLAT_ELONGATION
        self.has_flat_cells = bool(flat.mean() > _MANY_CELLS)
        if model.a.shape:
            elongations = _elongations(_stretched(model, geometry))
        self.slows_multigrid = bool(np.mean(elongations > _FLAT_ELONGATION) > _SOME_CELLS)
        typical = np.sqrt(np.average(elongations**2, weights=geometry.volume))
        self.flux_degree = _flux_degree(model, operator, degree, typical)
        if self.has_flat_cells and _has_slivers(geometry, flat):
            # A sliver turns a flux across it into one along it, unless that has a degree to spare.
            self.flux_degree = max(self.flux_degree, min(degree + 1, _MAX_FLUX_DEGREE[self.dim]))
        inflows = model.load.inflow, *(dual.load.inflow for dual in duals)
        face_data = *inflows, *(term.coefficient for term in operator.face_sinks)
        self.face_data_vary = any(datum.varies_in_cells for datum in face_data)
        self.forms = compiled_forms(operator, comm, self.dim, p, k, self.residual_degrees)


def _projection(
    model: Model, operator: Operator, degree: int, duals: Sequence[Forcing]
) -> Projection:
    """The projection of the least degree that serves all terms and loads."""
    needs = [t.projection_degrees(degree) for t in operator.terms if t.coefficient.varies_in_cells]
    of_duals = (datum for dual in duals for datum in (dual.load.source, dual.load.imposed_flux))
    if any(datum and datum.varies_in_cells for datum in (model.f, *of_duals)):
        needs.append(operator.diffusion.projection_degrees(degree))
    k, rule = np.max([(0, 0), *needs], axis=0).tolist()
    if model.initial.axisymmetric:  # The data then hold the factor r.
        k, rule = max(k, 1), max(rule + 1, 2)
    return Projection(model.domain, k, rule)


def _elongations(geometry: simplex.Simplices) -> Floats:
    """The diameter of each cell over its least height."""
    return geometry.diameter / geometry.heights.min(axis=1)


def _stretched(model: Model, geometry: simplex.Simplices) -> simplex.Simplices:
    """The initial cells in coordinates that make an anisotropic coefficient isotropic."""
    a = samples.in_cells(model.a, np.zeros((1, len(model.box))))[..., 0].mean(axis=1)
    shifted = geometry.vertices - geometry.vertices[:, :1]
    return simplex.Simplices(shifted @ np.linalg.cholesky(np.linalg.inv(a)))


def _flux_degree(model: Model, operator: Operator, degree: int, elongation: float) -> int:
    """The degree of the solution, or more if such a flux cannot balance the load exactly."""
    initial, load = model.initial, model.load
    in_cells = bool(load.source.varies_as_stated or operator.cell_sinks or initial.axisymmetric)
    if not (in_cells or load.inflow.varies_as_stated or operator.face_sinks):
        return degree
    gained = np.searchsorted(_ELONGATIONS, elongation)
    return max(degree, min(degree + max(int(gained), in_cells), _MAX_FLUX_DEGREE[initial.dim]))


def _has_slivers(geometry: simplex.Simplices, flat: Ints) -> bool:
    """Whether many cells are flat and also skew: any d of their edges are nearly dependent.

    The directions of d edges span the volume 1 in a cell that was cut from a box.
    """
    edges = simplex.Simplices(geometry.vertices[flat]).all_edges()
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    choices = itertools.combinations(range(edges.shape[1]), geometry.dim)
    spans = np.max([np.abs(np.linalg.det(edges[:, chosen])) for chosen in choices], axis=0)
    return bool(np.sum(1 / spans > _FLAT_ELONGATION) > _MANY_CELLS * len(flat))
