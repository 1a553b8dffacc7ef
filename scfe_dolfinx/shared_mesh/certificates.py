"""The bound for a finished surrogate on a shared mesh, at given parameter values."""

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.energy_bounds import batches, majorant
from scfe_dolfinx.reduced_basis.training import restored
from scfe_dolfinx.solution.surrogate import Surrogate


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats, expected: float) -> Floats:
    """B over the norm of the surrogate at each y, by a flux for each. Collective.

    A flux gets its own weights if the coefficients vary widely, or if those of the centre leave the
    ratio above the `expected` one, which a combination of fluxes may have reached.
    """
    model, stored = scheme.model, surrogate.basis.common
    if model.separable:
        reduced, basis = restored(scheme, surrogate)
        reduced = reduced.including(range(len(model.box)))
        space = reduced.space
    else:
        space = Space(scheme, LiveMesh.build(stored.comm, stored.mesh))
        basis = space.inherited(stored)

    def functions(rows: Floats) -> Floats:
        return basis @ surrogate.weights(rows).T - model.level(rows)

    def solutions(rows: Floats) -> Floats:
        if model.separable:
            return reduced.solutions(rows)
        return np.hstack([space.solve(model.load, row) for row in rows[:, None]])

    def sizes(rows: Floats) -> Floats:
        if model.separable:
            return reduced.norms(rows)
        return space.norms(model.load, rows, functions(rows))

    def ratios(rows: Floats, own_weights: bool) -> Floats:
        sums = np.empty((2, len(rows)))
        for part in batches(len(rows), own_weights):
            some = rows[part]
            found = majorant(space, model.load, some, solutions(some), functions(some), own_weights)
            sums[:, part] = found.squares().sum(axis=0), found.energy.sum(axis=0)
        bounds, norms = np.sqrt(allreduce(space.comm, sums))
        return bounds / floor.under(rows, norms)

    floor = Floor(model.scale, sizes)
    with space:
        relative = ratios(y, own_weights=False)
        again = space.comm.bcast((relative > expected) | scheme.operator.is_wide)
        if again.any():
            relative[again] = np.minimum(relative[again], ratios(y[again], own_weights=True))
    return relative
