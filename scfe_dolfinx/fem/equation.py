"""What the adaptive loop and the mesh strategies need to know of a PDE with parameters."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.space import LagrangeSpace
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box

# Peak bytes per cell during a solve, by dimension and degree. They are peaks of resident memory,
# measured with direct solvers on a scalar equation.
_SOLVE_BYTES = {2: (1000, 3500, 9500), 3: (1500, 9500, 28_000)}
SWITCHED_OFF = 1e-2
"""A solution below this share of the largest one counts as switched off, and has no own scale."""
LEAST_NORM = 1e-150
"""No error is relative to less, so that the square of a ratio cannot overflow."""


class Estimates(NamedTuple):
    """The error estimates of K finite element solutions on one mesh.

    Attributes:
        squares: Each owned cell's part of the squared errors, (cells, K).
        norms: The norms of the solutions over all ranks, (K,), which errors are relative to.
        published: The squares eta_T^2 of Feischl and Scaglioni, where they are not `squares`.
    """

    squares: Floats
    norms: Floats
    published: Floats | None = None


class InnerProduct:
    """A sum of integrals of u v or of grad u . grad v, as quadrature rules on one mesh.

    A function becomes a vector of its values at the rules' points. Functions on any mesh can be
    sampled there, which is how those of different meshes are compared.

    Args:
        rules: One rule for each integral.
        of_gradient: For each integral, whether it takes the gradient.
    """

    def __init__(self, rules: Sequence[Quadrature], of_gradient: Sequence[bool]) -> None:
        self.rules, self.of_gradient = rules, of_gradient
        self._roots = [np.sqrt(rule.measure)[:, :, None, None] for rule in rules]

    @property
    def size(self) -> int:
        """The length of the vectors."""
        pairs = zip(self.rules, self.of_gradient, strict=True)
        return sum(r.measure.size * (r.mesh.dim if gradient else 1) for r, gradient in pairs)

    def vectors(self, fields: Sequence[Floats]) -> Floats:
        """Vectors (K, size), from the values or gradients (rows, q, m, K) at each rule's points."""
        parts = [
            (root * field).reshape(math.prod(field.shape[:3]), field.shape[3]).T
            for root, field in zip(self._roots, fields, strict=True)
        ]
        return np.ascontiguousarray(np.hstack(parts))

    def vectors_of(self, data: FunctionData) -> Floats:
        """Vectors (K, size) of functions on the very mesh of the rules."""
        fields = []
        for rule, of_gradient in zip(self.rules, self.of_gradient, strict=True):
            nodal = data.values[data.dofmap[rule.cells]]
            if of_gradient:
                fields.append(rule.gradients(data.degree, nodal))
            else:
                fields.append(rule.values(data.degree, nodal)[:, :, None])
        return self.vectors(fields)

    def squared_norms(self, vectors: Floats) -> Floats:
        """The product of each vector (K, size) with itself."""
        return np.einsum("kr,kr->k", vectors, vectors)


class Equation[S: LagrangeSpace, P: InnerProduct](abc.ABC):
    """A PDE for one Lagrange function, which depends on parameters y in the reference box.

    The four abstract methods are all that an equation needs. They are collective on the space's
    ranks, and `y` always has one row for each column of functions.

    Attributes:
        box: The parameters.
        initial: The user's mesh, of which all others are refinements.
        first_mesh: The refinement that a run starts from.
        degree: The Lagrange degree.
    """

    def __init__(self, box: Box, initial: InitialMesh, first_mesh: MeshRecord, degree: int) -> None:
        self.box, self.initial, self.first_mesh, self.degree = box, initial, first_mesh, degree

    @abc.abstractmethod
    def space(self, mesh: LiveMesh) -> S:
        """The space on a mesh, with whatever solves on it have in common."""

    @abc.abstractmethod
    def solve(self, space: S, y: Floats, guess: Callable[[], Floats] | None = None) -> Floats:
        """The solutions (dofs, K), less `level`. `guess` gives those of a coarser mesh."""

    @abc.abstractmethod
    def estimate(self, space: S, y: Floats, U: Floats) -> Estimates:
        """The error indicators and the norms of solutions (dofs, K).

        Unless a bound calibrates them, the indicators must sum to about the true squared error.
        """

    @abc.abstractmethod
    def inner_product(self, mesh: MeshRecord) -> P:
        """The inner product in which surpluses are measured, on all cells of a mesh."""

    def level(self, y: Floats) -> Floats:
        """The constants (K,) that `solve` leaves out, such as a large ambient temperature."""
        return np.zeros(len(y))

    def nonzero(self, norms: Floats) -> Floats:
        """Norms of solutions, raised to the least value that an error may be relative to."""
        return np.maximum(norms, LEAST_NORM)

    def floors(self, y: Floats, norms: Callable[[Floats], Floats]) -> Floats:
        """What errors are relative to at rows of y where the solution's `norms` are smaller."""
        return np.full(len(y), SWITCHED_OFF * norms(y).max())

    def strengths(self, product: P, vectors: Floats) -> Floats:
        """How much each parameter changes the solution, (N,), given some solutions as vectors."""
        return np.ones(len(self.box))

    def working_bytes(self, cells: float) -> float:
        """The peak memory of the work on one mesh with so many cells."""
        return cells * _SOLVE_BYTES[self.initial.dim][self.degree - 1]
