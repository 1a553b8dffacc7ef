"""The displacement of a problem file: a sum of amounts, each times a unit motion of the mesh."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.trees import Expr, balanced_sum
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.problem_file.amounts import Amounts
from scfe_dolfinx.io.problem_file.expression import Value
from scfe_dolfinx.io.problem_file.initial_groups import InitialGroups
from scfe_dolfinx.io.problem_file.moves import Move, moves_of
from scfe_dolfinx.io.problem_file.schema import Statement
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.parallel import collective_errors, for_large_messages
from scfe_dolfinx.progress import phase
from scfe_dolfinx.shape.constraints import Constraints, UnitMotion
from scfe_dolfinx.shape.extension import in_cells, moved_vertices
from scfe_dolfinx.shape.surfaces import Surfaces
from scfe_dolfinx.tensors import unit

# Where surfaces meet, a node may miss one by a share of the motion. Past the first share that gets
# a warning, since the error bar does not cover it, and past the second it is refused.
_NOTED_MISS = 2e-3
_REFUSED_MISS = 0.05
_DOWN = 0.95  # An advised limit is lowered so far, so that rounding it to two digits is safe.
_SAME_LINE = 1e-9  # Shifts by one amount are one motion if their directions agree so well.


class Displacement(NamedTuple):
    """What the table of motions gives a problem.

    Attributes:
        expression: The displacement, or None if nothing moves.
        doubts: Sentences on where the moved domain is not quite the stated one.
    """

    expression: Expr | None = None
    doubts: tuple[str, ...] = ()


class _Drive(NamedTuple):
    """The offsets by multiples of one amount, or such shifts along one line, which act together.

    Attributes:
        amount: Its position in `Amounts.distinct`.
        line: The unit vector of the shifts, or for offsets the one number 1.
        members: Each move, and how far it goes along that for a unit of the amount.
    """

    amount: int
    line: Floats
    members: list[tuple[Move, float]]

    @property
    def scale(self) -> float:
        """The furthest of those distances."""
        return max(abs(distance) for _, distance in self.members)

    def takes(self, amount: int, vector: Floats) -> bool:
        """Whether a multiple of an amount belongs to this drive."""
        if (amount, len(vector)) != (self.amount, len(self.line)):
            return False
        direction = unit(vector)
        return bool(np.abs(direction - (direction @ self.line) * self.line).max() < _SAME_LINE)


def stated_displacement(
    statement: Statement, domain: Domain, initial: InitialMesh, names: Mapping[str, Value]
) -> Displacement:
    """The displacement that a file states. Collective."""
    groups, amounts = InitialGroups(domain, initial), Amounts(names, list(statement.fields))
    moves = moves_of(statement.shape, groups, amounts)
    comm, extended = initial.comm, _Extension(groups, moves)
    terms, doubts = [], list[str]()
    for number, drive in enumerate(_drives(moves), 1):
        amount = amounts.distinct[drive.amount]
        # One rank solves, so that the shape is the same to the last digit on any number of them.
        with phase("moving the mesh"), collective_errors(comm):
            found = None if comm.rank else extended(drive, drive.scale * amount.reach)
        polynomials, doubt = for_large_messages(comm).bcast(found)
        function = groups.function(polynomials, f"motion_{number}")
        terms.append(drive.scale * amount.expression * function)
        doubts += doubt
    return Displacement(balanced_sum(terms) if terms else None, tuple(doubts))


def _drives(moves: Sequence[Move]) -> list[_Drive]:
    drives: list[_Drive] = []
    for move in moves:
        for amount, vector in move.multiples.items():
            drive = next((drive for drive in drives if drive.takes(amount, vector)), None)
            if drive is None:
                drive = _Drive(amount, np.ones(1) if move.is_offset else unit(vector), [])
                drives.append(drive)
            drive.members.append((move, float(vector @ drive.line)))
    return drives


class _Extension:
    """Extends drives into the mesh, and words what goes wrong. It is not collective."""

    def __init__(self, groups: InitialGroups, moves: Sequence[Move]) -> None:
        self._groups, self._moves = groups, moves

    @cached_property
    def _constraints(self) -> Constraints:
        groups = self._groups
        return Constraints(Surfaces(groups.initial, groups.surfaces, groups.labels()))

    def __call__(self, drive: _Drive, reach: float) -> tuple[CellPolynomials, list[str]]:
        """The unit motion, and the doubts about it if it goes as far as `reach`."""
        constraints, surfaces = self._constraints, self._groups.surfaces
        facets, cells = np.zeros(len(surfaces)), np.zeros(len(self._groups.cell))
        for move, distance in drive.members:
            signs = move.facets[surfaces]
            facets[signs != 0] = signs[signs != 0] * distance / drive.scale
            cells[move.cells] = distance / drive.scale
        motion = UnitMotion(drive.line if len(drive.line) > 1 else None, facets, cells)
        doubts = self._doubts(drive, motion, reach)
        return in_cells(constraints, motion, moved_vertices(constraints, motion)), doubts

    def _doubts(self, drive: _Drive, motion: UnitMotion, reach: float) -> list[str]:
        fans, (gaps, sags) = self._constraints.surfaces.fans, self._constraints.departures(motion)
        misses = gaps + reach * sags
        if (miss := misses[worst := misses.argmax()]) <= _NOTED_MISS:
            return []
        here = fans.node == fans.node[worst]
        moving = motion.facets[fans.facet] != 0
        missed = misses > _NOTED_MISS / 2
        involved = np.append(np.flatnonzero(here & moving), np.flatnonzero(here & missed))
        facets = self._groups.surfaces[fans.facet[involved]]
        names = " and ".join(dict.fromkeys(self._name_of(facet, drive) for facet in facets))
        place = describe_place(fans.place[worst])
        if gaps[worst] > _REFUSED_MISS:
            raise InputError(
                f"{names}: the motions contradict each other at {place}, where the faces meet; "
                "give both the same motion, or at a corner use offsets, which slide along the sides"
            )
        if miss > _REFUSED_MISS:
            limit = (_REFUSED_MISS - gaps[worst]) / sags[worst]
            raise InputError(
                f"{names}: at {place} the motion of up to {reach:.3g} slides along a curved face, "
                f"which would lose its shape; keep it below {_DOWN * limit:.2g}, or state a "
                "displacement in Python"
            )
        doubt = (
            f"Where {names} meet, at {place}, the moved mesh misses the stated shape by about "
            f"{miss * reach:.2g}, or {miss:.1%} of the motion; no error bar covers that."
        )
        return [doubt]

    def _name_of(self, facet: int, drive: _Drive) -> str:
        moves = (*(move for move, _ in drive.members), *self._moves)
        keys = [move.where for move in moves if move.facets[facet]]
        return keys[0] if keys else self._groups.name_of(facet)
