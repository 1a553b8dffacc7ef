"""Straight sides that stand for curves, as a cause of model error."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.model_error import round_parts
from scfe_dolfinx.model_error.cause import Effect
from scfe_dolfinx.model_error.round_parts import RoundPart
from scfe_dolfinx.model_error.shape_derivative import Change, Perturbation, ShapeDerivative
from scfe_dolfinx.parallel import for_large_messages
from scfe_dolfinx.parameters.sampling import distinct, typical_samples
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.shape.bulges import Bulges
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.quantity import Quantity
from scfe_dolfinx.solution.result import Result

_SAFETY = 1.1  # For the terms of second order, and for the values of y that were not tried.
# The terms of second order are about this share of each part's effect, times the kinks' angle. They
# remain where the effects of a bore and a jacket cancel.
_SECOND_ORDER = 0.1
_MOST_GROUPS = 4  # Each costs a solve, so the further parts count as one.
_WORTH_NAMING = 0.1  # A part with a smaller share of each effect is not named.
_SOLVER_TOLERANCE = 1e-5  # An estimate needs few digits, but a contrast may cost some.
_CANDIDATES = 64  # The values of y to solve at are chosen among so many.
_FURTHER_ROWS = 3  # Beside the centre. Each costs two solves.
_MANY_DOFS = 50_000  # With more there is one further row, as the run itself may take few solves.
# Up to so many cells, a run of degree 1 is compared at degree 2, which can follow a bulge.
_FEW_CELLS = 20_000
_LEAST_CELLS = 400  # A coarser mesh may hold u well, but not its change. Refining it costs little.
_HURRIED = "max_seconds", "interrupted"  # Such a run has time for the centre alone.
_PARAMETER_WEIGHT = 0.1  # How much y itself counts in choosing rows, beside the quantities' values.
_LEAST_DISTANCE = 0.4  # A row nearer to a chosen one, in spans of the values, adds nothing.
_MOST_RESCALING = 3  # A sample that misses a quantity's size by more says little about the effect.


class StraightSides:
    """The effect of the missing bulges, from their shape derivative at a few values of y."""

    advice = round_parts.ADVICE

    def __init__(self, model: Model, parts: Sequence[RoundPart], options: PetscOptions) -> None:
        self._model, self._options = model, options
        self._parts = self._named = parts
        last = _MOST_GROUPS - 1
        self._groups = [[part] for part in parts[:last]]
        if parts[last:]:
            self._groups.append(list(parts[last:]))

    @property
    def finding(self) -> str:
        """The parts that matter, as a sentence."""
        return round_parts.finding(part.name for part in self._named)

    def effect(self, result: Result) -> Effect:
        """The effect in the result's norm over the parameters, on its own mesh. Collective."""
        basis, names = result.surrogate.basis, list(self._model.functionals)
        comm, mesh = basis.comm, _mesh_of(basis)
        degree = max(basis.degree, 2 if comm.allreduce(len(mesh)) <= _FEW_CELLS else 1)
        scheme = Scheme(self._model, degree, comm, _SOLVER_TOLERANCE, self._options)
        live = LiveMesh.build(comm, mesh)
        while comm.allreduce(live.owned) < _LEAST_CELLS:
            live = live.refined(None)
        with Space(scheme, live) as space:
            y = comm.bcast(_rows(result, space.size) if comm.rank == 0 else None)
            sizes, shares = self._changes(ShapeDerivative(space, y), len(y))
        matters = np.any(shares > _WORTH_NAMING * shares.sum(axis=0), axis=1)
        named = list(itertools.compress(self._groups, matters)) or self._groups
        self._named = list(itertools.chain(*named))
        if not names:
            return Effect({}, _SAFETY * result.settings.norm.of(sizes[:, 0]))
        least = _SECOND_ORDER * np.array([_joined(group).angle for group in self._groups]) @ shares
        totals = [_over_parameters(result, name, y, sizes[:, q]) for q, name in enumerate(names)]
        return Effect(dict(zip(names, _SAFETY * np.maximum(totals, least), strict=True)))

    def _changes(self, derivative: ShapeDerivative, rows: int) -> tuple[Floats, Floats]:
        """The sizes of the changes: by all parts at each row of y, and by each group at the first.

        There is a column for each quantity, or else one for u.
        """

        def sizes(change: Change, parts: Sequence[RoundPart], row: int) -> Floats:
            if len(change.quantities):
                return np.abs(change.quantities)
            return np.array([derivative.energy(change, _joined(parts).in_cells(), row)])

        each = [derivative.perturbation(_joined(group).in_cells()) for group in self._groups]
        at_centre = [derivative.change(perturbation, 0) for perturbation in each]
        changes = [Change(*_summed(at_centre))]
        changes += [derivative.change(Perturbation(*_summed(each)), row) for row in range(1, rows)]
        totals = [sizes(change, self._parts, row) for row, change in enumerate(changes)]
        shares = [sizes(*pair, 0) for pair in zip(at_centre, self._groups, strict=True)]
        return np.array(totals), np.array(shares)


def _summed(records: Sequence[Sequence[Floats]]) -> list[Floats]:
    return [np.sum(arrays, axis=0) for arrays in zip(*records, strict=True)]


def _joined(parts: Sequence[RoundPart]) -> Bulges:
    arrays = zip(*((p.bulges.nodes, p.bulges.offsets, p.bulges.facets) for p in parts), strict=True)
    return Bulges(parts[0].bulges.initial, *map(np.concatenate, arrays))


def _mesh_of(basis: SpatialBasis) -> MeshRecord:
    """This rank's block of the shared mesh, or of the largest per-point mesh. Collective."""
    if basis.shared:
        return basis.functions[0].mesh
    own = max((data.mesh for data in basis.functions.values()), key=len, default=None)
    owner = int(np.argmax(basis.comm.allgather(len(own) if own else 0)))
    return for_large_messages(basis.comm).bcast(own, root=owner).block(basis.comm)


def _rows(result: Result, dofs: int) -> Floats:
    """The centre of the box, and a few rows that are typical, or else extreme."""
    box = result.surrogate.box
    centre = np.zeros((1, len(box)))
    if not len(box) or result.stop_reason in _HURRIED:
        return centre
    count = 1 if dofs > _MANY_DOFS else _FURTHER_ROWS
    if not result.settings.norm.pointwise:
        return np.vstack([centre, typical_samples(box.measures, _CANDIDATES)[:count]])
    return _extreme_rows(result, np.vstack([centre, distinct(box.extremes(_CANDIDATES))]), count)


def _extreme_rows(result: Result, y: Floats, count: int) -> Floats:
    """The first row, the one with the largest quantities, and each time the most different one."""
    box, sizes = result.surrogate.box, np.linalg.norm(y, axis=1) * np.finfo(float).eps
    features = [_PARAMETER_WEIGHT / math.sqrt(len(box)) * y]
    for data in result.quantities.values():
        values = np.asarray(Quantity(data, result.surrogate)(box.physical(y)))
        if np.isfinite(values).all() and np.ptp(values) > data.noise:
            features.append(values[:, None] / np.ptp(values))
            sizes += np.abs(values) / np.abs(values).max()
    points, chosen = np.hstack(features), [0, 1 + int(sizes[1:].argmax())]
    while len(chosen) <= count:
        distances = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
        if distances.max() < _LEAST_DISTANCE and len(chosen) > 2:
            break
        chosen.append(int(distances.argmax()))
    return y[chosen]


def _over_parameters(result: Result, name: str, y: Floats, sizes: Floats) -> float:
    """The norm of a quantity's change over the parameters, from its sizes at a few rows.

    The rows are taken to miss as much of that norm as they miss of the quantity's own.
    """
    norm, data = result.settings.norm, result.quantities[name]
    quantity = Quantity(data, result.surrogate)
    sampled = norm.of(np.abs(quantity(result.surrogate.box.physical(y))))
    whole = np.abs(data.values).max() if norm.pointwise else math.hypot(quantity.mean, quantity.std)
    ratio = whole / sampled if sampled > data.noise else 1.0
    return norm.of(sizes) * min(max(ratio, 1), _MOST_RESCALING)
