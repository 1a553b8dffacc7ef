"""Full solutions that wait for a reduced basis to take them."""

import copy

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.reduced_basis.assembled import AssembledLoad


class SnapshotQueue:
    """The full solutions for one load, less their liftings, at most one for each y.

    A factorisation of A(y) serves every load. So whoever makes one solves for the dual loads too,
    and those solutions wait here until their basis is trained.
    """

    def __init__(self, load: AssembledLoad) -> None:
        self.load = load
        self._solved: frozenset[bytes] = frozenset()
        self._waiting: tuple[tuple[Floats, Floats], ...] = ()

    def __contains__(self, y: Floats) -> bool:
        """Whether one row of y has been solved for, be its solution still waiting or taken."""
        return y.tobytes() in self._solved

    def solve(self, y: Floats, entries: Floats, guess: Floats | None = None) -> None:
        """Solve at one row (1, N), whose matrix has these entries, unless that was done before."""
        if y not in self:
            self.put(y, self.load.solution(y, entries, guess))

    def put(self, y: Floats, solution: Floats) -> None:
        """Queue a known solution (dofs, 1) at one row (1, N), unless that row has had one."""
        if y not in self:
            self._solved |= {y.tobytes()}
            self._waiting += ((y, solution),)

    def take(self) -> tuple[Floats, Floats] | None:
        """Hand over the waiting solutions (dofs, K) and their rows (K, N), if there are any."""
        waiting, self._waiting = self._waiting, ()
        if not waiting:
            return None
        rows, solutions = zip(*waiting, strict=True)
        return np.hstack(solutions), np.vstack(rows)

    def renewed(self) -> "SnapshotQueue":
        """A copy for a new basis, which forgets the solutions that another basis has taken."""
        other = copy.copy(self)
        other._solved = frozenset(y.tobytes() for y, _ in self._waiting)
        return other
