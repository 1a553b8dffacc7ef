"""Extending the motion of some surfaces into the cells.

The vertices follow a harmonic function. Where that distorts cells most, as around a small hole, the
cells are made stiffer and it is solved again, which evens the distortion out. A motion that is
linear in each layer stays so. Between the vertices it is linear, except on curved surfaces.
"""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.linear import LinearSolver
from scfe_dolfinx.fem.matrix import Matrix, Pattern
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.shape.constraints import Constraints, UnitMotion

_STIFFENINGS = 2  # Further rounds widen the ranges that fold no cell by little.
_SOFTEST = 0.02  # In a round, a cell's stiffness falls to no less than this share of another's.
_TOLERANCE = 1e-13  # Of CG. A saved run is only resumed on a shape that agrees to eleven digits.
_ROUNDING = 1e-11  # A smaller part of a unit motion is none.


def moved_vertices(constraints: Constraints, motion: UnitMotion) -> Floats:
    """How far a unit motion moves each vertex, (vertices, d). Not collective."""
    initial = constraints.surfaces.initial
    given, free = constraints.at_vertices(motion)
    inverse = initial.geometry().inverse
    hats = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    weights = initial.volumes / initial.volumes.mean()
    values = _harmonic(_stiffness(initial, hats, weights), given, free, given)
    for _ in range(_STIFFENINGS):
        if np.ptp(values, axis=0).max() < _ROUNDING:
            break
        distortion = np.linalg.norm(hats.transpose(0, 2, 1) @ values[initial.cells], axis=(1, 2))
        weights = weights * np.hypot(distortion / distortion.max(), _SOFTEST)
        values = _harmonic(_stiffness(initial, hats, weights), given, free, values)
    return _cleaned(values)


def in_cells(constraints: Constraints, motion: UnitMotion, vertices: Floats) -> CellPolynomials:
    """The whole of a unit motion, given that of the vertices. It is linear if it can be."""
    surfaces, initial = constraints.surfaces, constraints.surfaces.initial
    linear, dofmap = vertices[initial.cells], surfaces.dofmap
    nodes = np.empty((dofmap.max() + 1, initial.dim))
    X = simplex.lagrange(initial.dim, surfaces.degree).points
    nodes[dofmap] = simplex.barycentric(X) @ linear
    corrections = _cleaned(constraints.corrections(motion, nodes))
    if not corrections.any():
        return CellPolynomials(1, linear)
    return CellPolynomials(surfaces.degree, (nodes + corrections)[dofmap])


def _stiffness(initial: InitialMesh, hats: Floats, weights: Floats) -> sparse.csr_array:
    """The Laplacian on linear vector functions, from the gradients of each cell's hat functions."""
    entries = weights[:, None, None] * (hats @ hats.transpose(0, 2, 1))
    rows, columns = np.broadcast_arrays(initial.cells[:, :, None], initial.cells[:, None])
    scalar = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    return sparse.kron(scalar, sparse.eye_array(initial.dim), format="csr")


def _harmonic(stiffness: sparse.csr_array, given: Floats, free: Floats, guess: Floats) -> Floats:
    """The motion of the least energy that differs from a given one only in the free directions."""
    count, size = len(given), given.size
    P = sparse.bsr_array((_cleaned(free), np.arange(count), np.arange(count + 1))).tocsr()
    P.eliminate_zeros()
    load = -(P @ (stiffness @ given.ravel()))
    if not load.any():
        return given
    held = sparse.diags_array(stiffness.diagonal()) @ (sparse.eye_array(size) - P)
    A = (P @ stiffness @ P + held).tocsr()
    A.sort_indices()
    numbering = Numbering(MPI.COMM_SELF, np.arange(size), size)
    pattern = Pattern(A.indptr.astype(PETSc.IntType), A.indices)
    matrix = Matrix.of_rows(numbering, np.empty(0, dtype=int), pattern)
    with closing(
        LinearSolver(matrix, given.shape[1], direct=False, tolerance=_TOLERANCE)
    ) as solver:
        solver.set_matrix(A.data)
        change = solver.solve(load[:, None], (guess - given).reshape(-1, 1))
    return given + (P @ change).reshape(given.shape)


def _cleaned(values: Floats) -> Floats:
    return np.where(np.abs(values) < _ROUNDING, 0.0, values)
