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


def bounds_of(scheme: Scheme, surrogate: Surrogate, y: Floats) -> tuple[Floats, Floats]:
    """B at each y, by a flux of its own, and what it is relative to. Collective."""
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
            return reduced.functions(reduced.solve(rows))
        return np.hstack([space.solve(model.load, row) for row in rows[:, None]])

    def sizes(rows: Floats) -> Floats:
        if model.separable:
            return reduced.norms(rows)
        return space.norms(model.load, rows, functions(rows))

    squares, energies = np.full((2, len(y)), np.inf)
    with space:
        for own_weights in (False, True) if scheme.operator.is_wide else (False,):
            for part in batches(len(y), own_weights):
                rows = y[part]
                found = majorant(
                    space, model.load, rows, solutions(rows), functions(rows), own_weights
                )
                sums = allreduce(
                    space.comm, [found.squares().sum(axis=0), found.energy.sum(axis=0)]
                )
                squares[part], energies[part] = np.minimum(squares[part], sums[0]), sums[1]
    return np.sqrt(squares), Floor(model.scale, sizes).under(y, np.sqrt(energies))
