"""The modes that random fields lack, as a cause of model error.

At a few values of y, the problem is solved as it is, and with a sample r of the missing part of
each field added and subtracted. The part of a quantity's change that is odd in r adds to its
variance. The even part shifts its mean, and its deviation too if it grows with the quantity.
"""

import copy
import math
from typing import cast

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.duals import Duals
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.errors import abridged
from scfe_dolfinx.expressions.deformation import Deformation
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.model_error.cause import Effect
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.parameters.sampling import seed_for, typical_samples
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.evaluators import FullSolution, Quadratures, evaluators_of
from scfe_dolfinx.random_fields.field import Mode, Truncation
from scfe_dolfinx.random_fields.karhunen_loeve import REST_SAMPLES, percent
from scfe_dolfinx.shape.real_domain import RealDomain
from scfe_dolfinx.solution.quantity import Quantity
from scfe_dolfinx.solution.result import Result

_SAFETY = 1.3  # The samples are few, so an estimate may be a third too low without this.
# Where a lognormal field shifts a mean, it stretches the deviation by about this share of that.
_USUAL_STRETCH = 0.4
_SOLVER_TOLERANCE = 1e-9  # The changes are differences, of as little as 1e-6 of the values.
_ENOUGH_NODES = 600  # So many quadratic nodes follow the leading ones among the missing modes.
_LINEAR_VERTICES = 4000  # With so many vertices, linear elements do so too, at far less cost.
_NAMES_SHOWN = 4  # More would not fit a line.


def truncated_fields(model: Model) -> dict[Truncation, list[int]]:
    """The random fields that a model's data hold, each with the positions of its parameters."""
    fields: dict[Truncation, list[int]] = {}
    captured = model.domain.deformation.fields.functions
    for n, parameter in enumerate(model.parameters):
        if isinstance(parameter, Mode) and parameter.truncation.modes in captured:
            fields.setdefault(parameter.truncation, []).append(n)
    return fields


class MissingModes:
    """The effect on the quantities' means and deviations, from solves on a coarse mesh."""

    advice = "Raise variance_kept, or the number of modes."

    def __init__(
        self, model: Model, fields: dict[Truncation, list[int]], options: PetscOptions
    ) -> None:
        self._model, self._fields, self._options = model, fields, options
        self._changes: Floats | None = None

    @property
    def finding(self) -> str:
        """The fields, as a sentence."""
        names = abridged([field.name for field in self._fields], _NAMES_SHOWN)
        if len(self._fields) > 1:
            return f"The random fields {names} lack the modes that hold the rest of their variance"
        share = percent(1 - next(iter(self._fields)).kept)
        return f"The random field {names} lacks the modes that hold {share} of its variance"

    def effect(self, result: Result) -> Effect:
        """For each quantity, the larger of the changes of its mean and deviation. Collective."""
        comm = result.surrogate.basis.comm
        if self._changes is None:
            self._changes = comm.bcast(self._sampled(comm))
        sizes = {}
        for name, values in zip(self._model.functionals, self._changes.T, strict=True):
            if name in result.quantities:
                std = Quantity(result.quantities[name], result.surrogate).std
                sizes[name] = _SAFETY * _effect(values.T, std)
        return Effect(sizes)

    def _sampled(self, comm: Comm) -> Floats:
        """The quantities without the samples, with them added, and subtracted: (3, rows, Q)."""
        model = self._model
        mesh, degree = _coarse_mesh(model, comm)
        y = typical_samples(model.box.measures, REST_SAMPLES, seed_for("missing modes"))
        batch = min(map(len, self._fields.values()))
        batches = np.array_split(np.arange(len(y)), math.ceil(len(y) / batch))
        found = [self._quantities(model, mesh, degree, y)]
        for sign in (1, -1):
            parts = [
                self._quantities(self._with_rest(y, rows, sign), mesh, degree, y[rows])
                for rows in batches
            ]
            found.append(np.vstack(parts))
        return np.array(found)

    def _with_rest(self, y: Floats, rows: Ints, sign: int) -> Model:
        """The model whose modes are changed so that at each of some rows they add its sample."""
        model, old = self._model, self._model.domain.deformation
        fields, values = copy.copy(old.fields), model.box.physical(y[rows])
        fields.functions = dict(fields.functions)
        for k, (field, positions) in enumerate(self._fields.items()):
            modes = field.modes.simplex_values.copy()
            components = [cast(Mode, model.parameters[n]).component for n in positions]
            # Fields of one covariance have the same samples, but are independent.
            flips = np.random.default_rng(k).choice([-sign, sign], REST_SAMPLES)
            rest = (flips * field.rest)[:, rows]
            modes[:, components] += rest @ np.linalg.pinv(values[:, positions].T)
            degree = fields.functions[field.modes].degree
            fields.functions[field.modes] = CellPolynomials(
                degree, modes[field.modes.simplex_dofmap]
            )
        deformation = Deformation(fields, old.curvature, old.displacement)
        return model.on_domain(RealDomain(deformation, model.parameters))

    def _quantities(self, model: Model, mesh: LiveMesh, degree: int, y: Floats) -> Floats:
        """The quantities of finite element solutions, (rows, quantities)."""
        scheme = Scheme(model, degree, mesh.comm, _SOLVER_TOLERANCE, self._options)
        first_rules = Quadratures(model.box, mesh.comm, math.inf, lambda _: None)
        evaluators, values = evaluators_of(Duals(model).plans.values(), first_rules), []
        with Space(scheme, mesh) as space:
            for row in y[:, None]:
                (entries,) = space.stiffness(row)
                U = space.solve(model.load, row, entries=entries)
                solution = FullSolution(space, row, U, entries)
                values.append([evaluators[name].value(solution) for name in model.functionals])
        return np.array(values)


def _coarse_mesh(model: Model, comm: Comm) -> tuple[LiveMesh, int]:
    """The first mesh and a degree that give enough nodes, after refining it if need be."""
    mesh, nodes = LiveMesh.build(comm, model.first_mesh.block(comm)), len(model.first_mesh.x)
    if nodes >= _LINEAR_VERTICES:
        return mesh, 1
    while (nodes := nodes * 2**model.initial.dim) < _ENOUGH_NODES:
        mesh = mesh.refined(None)
    return mesh, 2


def _effect(values: Floats, std: float) -> float:
    """The larger of the changes of a quantity's mean and deviation, from its sampled values."""
    plain, added, subtracted = values
    odd, even = (added - subtracted) / 2, (added + subtracted) / 2 - plain
    shift, covariance = abs(even.mean()), np.cov(plain, even)
    slope = abs(covariance[0, 1]) / covariance[0, 0] if covariance[0, 0] else 0.0
    # So few samples show a slope by chance, so only what passes its standard error counts.
    noise = math.sqrt(covariance[1, 1] / len(even))
    stretch = max(slope * std - noise, min(_USUAL_STRETCH * shift, std))
    gained = np.mean(odd**2) + covariance[1, 1]
    return max(shift, math.sqrt((std + stretch) ** 2 + gained) - std)
