"""The warning about parameter values that are too unlikely for a bound in the mean square."""

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.cli.terminal import counted
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

# Beyond this many deviations lies a probability of 6e-7, which a mean square hardly sees.
_FAR_DEVIATIONS = 5.0


def far_in_the_tails(box: Box, y: Floats, lines: list[int] | None) -> str | None:
    """A warning on the first row of y with a value past `_FAR_DEVIATIONS`, or `None`.

    Many values count as far out if together they are as unlikely as one value at that distance.
    `lines` gives each row's line in a file, for the warning to name.
    """
    unbounded = np.flatnonzero(list(map(bool, box.unbounded)))
    if not len(unbounded):
        return None
    z = np.abs(DEVIATIONS * box.reference(y)[0][:, unbounded])
    radius = np.sqrt(scipy.special.chdtri(len(unbounded), 2 * scipy.special.ndtr(-_FAR_DEVIATIONS)))
    alone = z.round(6).max(axis=1) > _FAR_DEVIATIONS
    rows = np.flatnonzero(alone | (np.hypot.reduce(z, axis=1).round(6) > radius.round(6)))
    if not len(rows):
        return None
    row, what = rows[0], "the values together are far in the tails of their distributions"
    if alone[row]:
        n = unbounded[z[row].argmax()]
        what = (
            f"{box.names[n]} = {y[row, n]:.12g} is far in the tail of its distribution, as rare "
            f"as {z[row].max():.3g} standard deviations of a normal one"
        )
    more = f" (and {counted(len(rows) - 1, 'more row')})" if len(rows) > 1 else ""
    where = f"line {lines[row]}{more}: " if lines else ""
    return f"{where}{what}; the bound on the mean square error says nothing about the result there"
