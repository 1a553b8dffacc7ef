"""The triangular factors of tall matrices whose rows come in pieces, and on several ranks."""

from collections.abc import Hashable

import numpy as np
from scipy.linalg import lapack

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parallel import Comm, for_large_messages

_WAITING_NUMBERS = 2**16  # Rows are factorised once they hold so many numbers, which fit the cache.
_PANEL = 16  # The columns that LAPACK reflects at once.


class Triangles[K: Hashable]:
    """For each key, R with |R x| = |A x| for all x, where A holds the rows that were added."""

    def __init__(self) -> None:
        self._pieces: dict[K, list[Floats]] = {}

    def add(self, key: K, rows: Floats) -> None:
        """Add rows (..., columns) to the matrix of a key."""
        pieces, columns = self._pieces.setdefault(key, []), rows.shape[-1]
        rows = rows.reshape(-1, columns)
        step = max(_WAITING_NUMBERS // columns, 4 * columns)
        for start in range(0, len(rows), step):
            pieces.append(rows[start : start + step])
            if sum(map(len, pieces)) >= step:
                pieces[:] = [_triangle(pieces)]

    def gathered(self, comm: Comm) -> dict[K, Floats]:
        """The factors for the rows of all ranks, the same on each. Collective."""
        own = {key: _triangle(pieces) for key, pieces in self._pieces.items() if pieces}
        if comm.size == 1:
            return own
        pieces: dict[K, list[Floats]] = {}
        for triangles in for_large_messages(comm).allgather(own):
            for key, triangle in triangles.items():
                pieces.setdefault(key, []).append(triangle)
        return {key: _triangle(parts) for key, parts in pieces.items()}


def _triangle(pieces: list[Floats]) -> Floats:
    count, columns = sum(map(len, pieces)), pieces[0].shape[1]
    rows = np.concatenate(pieces, out=np.empty((count, columns), order="F"))
    if count <= columns:
        return rows
    return np.triu(lapack.dgeqrt(min(_PANEL, columns), rows, overwrite_a=True)[0][:columns])
