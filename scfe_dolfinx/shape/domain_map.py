"""The map from the straight mesh to the real domain as plain data, which a result can keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as node

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.expressions.deformation import Deformation
from scfe_dolfinx.expressions.degrees import degree_in_x
from scfe_dolfinx.expressions.operations import OPERATIONS
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.program import Operation, Program
from scfe_dolfinx.expressions.trees import Expr, fold, leaf, operands
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, Sampler
from scfe_dolfinx.mesh.points import QuadraturePoints

# Cells that show a map which is no polynomial of at most this degree get this degree.
_SMOOTH_DEGREE = 4
_NUMBERS_PER_POINT = 32  # About so many temporaries go into a gradient.


class Number(NamedTuple):
    """A constant input of the map."""

    value: float


class ParameterValue(NamedTuple):
    """Parameter n, in the user's units, as an input of the map."""

    n: int


class Coordinate(NamedTuple):
    """A coordinate in the straight mesh, as an input of the map."""

    axis: int


class Component(NamedTuple):
    """A component of one of the map's functions, or with an `axis` its derivative along that."""

    function: int
    component: int
    axis: int | None = None


type Step = Number | ParameterValue | Coordinate | Component | Operation


@dataclass(frozen=True, eq=False)
class DomainMap:
    """Where each point of the straight mesh lies in the real domain. No method is collective.

    `values` are those of all parameters in the user's units: (N,), or a row for each row of points.

    Attributes:
        x: The vertices of the initial mesh.
        cells: The cells of the initial mesh.
        functions: The curvature of the cells, and the functions in the displacement.
        steps: A program, as for `Program`.
        offset: The steps that give the real coordinates less the straight ones.
        gradient: The steps that give the map's gradient F, in C order.
        degree: The degree of cells that hold the map, exactly if it is a polynomial of a low one.
    """

    x: Floats
    cells: Ints
    functions: Sequence[CellPolynomials]
    steps: Sequence[Step]
    offset: Sequence[int]
    gradient: Sequence[int]
    degree: int

    @classmethod
    def of(cls, deformation: Deformation, parameters: Sequence[Parameter]) -> "DomainMap | None":
        """The map of a deformation, or `None` if that changes nothing."""
        if not deformation:
            return None
        fields, compiler = deformation.fields, _Compiler(deformation, parameters)
        offset = [compiler.step_of(tree) for tree in deformation.offset]
        gradient = [compiler.step_of(tree) for row in deformation.gradient for tree in row]
        degree = max(1, *(degree_in_x(tree, fields, {}) for tree in deformation.offset))
        most = max(_SMOOTH_DEGREE, deformation.curvature.degree if deformation.curvature else 1)
        initial, functions, steps = fields.initial, list(compiler.functions), compiler.steps
        degree = int(min(degree, most))
        return cls(initial.x, initial.cells, functions, steps, offset, gradient, degree)

    @cached_property
    def directions(self) -> list[int]:
        """The parameters that move the domain."""
        return sorted({step.n for step in self.steps if isinstance(step, ParameterValue)})

    def place(self, points: QuadraturePoints, values: Floats) -> Floats:
        """The real places (rows, q, d) of points of the straight mesh."""
        return points.x + self._outputs(self.offset, points, values)

    def jacobian(self, points: QuadraturePoints, values: Floats) -> Floats:
        """F at some points, (rows, q, d, d), in which row i is the gradient of coordinate i."""
        dim = self.x.shape[1]
        return self._outputs(self.gradient, points, values).reshape(*points.x.shape, dim)

    def columns(self, steps: Sequence[int], points: QuadraturePoints, values: Floats) -> list[Any]:
        """The results of some steps for K rows of values. They broadcast to (rows, q, K)."""
        return self._run(steps, _Inputs(self, points, values.T[:, None, None]))

    def _outputs(self, outputs: Sequence[int], points: QuadraturePoints, values: Floats) -> Floats:
        result, values = np.empty((*points.x.shape[:2], len(outputs))), np.atleast_2d(values)
        for part in chunks(len(points), _NUMBERS_PER_POINT * points.x.shape[1]):
            by_row = (values[part] if len(values) > 1 else values).T[:, :, None, None]
            for k, found in enumerate(self._run(outputs, _Inputs(self, points[part], by_row))):
                result[part, :, k, None] = found
        return result

    @cached_property
    def _program(self) -> Program:
        return Program(self.steps)  # type: ignore[arg-type]

    def _run(self, outputs: Sequence[int], inputs: "_Inputs") -> list[Any]:
        found = self._program.run(inputs, lambda kind, *at: OPERATIONS[kind].value(*at), outputs)
        return [found[output] for output in outputs]


class _Inputs:
    """The values of a map's inputs at some points, as arrays that broadcast to (rows, q, K)."""

    def __init__(self, domain: DomainMap, points: QuadraturePoints, values: Floats) -> None:
        self._functions, self._points, self._values = domain.functions, points, values
        self._sample = Sampler(domain.x, domain.cells, points)

    def __call__(self, step: Step) -> Any:
        match step:
            case Number(value):
                return np.float64(value)
            case ParameterValue(n):
                return self._values[n]
            case Coordinate(axis):
                return self._points.x[:, :, axis, None]
            case Component(function, component, axis):
                sampled = self._sample(self._functions[function], axis is not None)
                return sampled[axis or 0, component, :, :, None]


class _Compiler:
    """Turns a deformation's trees into steps, and numbers the functions that they hold."""

    def __init__(self, deformation: Deformation, parameters: Sequence[Parameter]) -> None:
        self.steps: list[Step] = []
        self.functions: dict[CellPolynomials, int] = {}
        self._fields, self._known = deformation.fields, dict[Expr, int]()
        self._positions = {id(parameter): n for n, parameter in enumerate(parameters)}

    def step_of(self, tree: Expr) -> int:
        """The number of the step that gives a tree."""
        cellwise = self._fields.cellwise
        return fold(tree, self._add, self._known, lambda e: () if e in cellwise else operands(e))

    def _add(self, expr: Expr, inputs: list[int]) -> int:
        self.steps.append(Operation(type(expr), tuple(inputs)) if inputs else self._input(expr))
        return len(self.steps) - 1

    def _input(self, expr: Expr) -> Step:
        fields, (terminal, component, gradient) = self._fields, leaf(expr)
        if expr in fields.cellwise:
            branch = CellPolynomials(0, fields.cellwise[expr][:, None, None].astype(float))
            return Component(self._number(branch), 0)
        if isinstance(terminal, Parameter):
            return ParameterValue(self._positions[id(terminal)])
        if isinstance(terminal, node.SpatialCoordinate):
            return Coordinate(component[0])
        if terminal in fields.constants:
            return Number(float(fields.constants[terminal][component]))
        if terminal not in fields.functions:
            return Number(float(terminal))
        entry, axis = (component[:-1], component[-1]) if gradient else (component, None)
        flat = int(np.ravel_multi_index(entry, terminal.ufl_shape)) if entry else 0
        return Component(self._number(fields.functions[terminal]), flat, axis)

    def _number(self, function: CellPolynomials) -> int:
        return self.functions.setdefault(function, len(self.functions))
