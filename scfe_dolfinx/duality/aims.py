"""How far the bases are trained for the quantities."""

import math
from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.radii import Measured
from scfe_dolfinx.duality.sizes import Size
from scfe_dolfinx.duality.watch import Watch
from scfe_dolfinx.reduced_basis.over_box import ROUGH, SHARP

_COARSEST_BASIS = 0.1  # No basis has a larger relative error, however loose the targets are.
# Bases of solutions and fluxes are trained until they add this share of what the tolerances allow.
_BASIS_SHARE = 0.1
# Where that is dear, they are trained only until the radius is this share of its target.
_DEAR_SHARE = 0.7
_ROOM = 0.85  # The share of a target that the moments and the data errors leave to the radius.


def radius(solutions: PrimalDual, size: Size, target: float, rough: bool, of_mesh: float) -> float:
    """The radius to train the bases of solutions and fluxes down to.

    Args:
        solutions: The mesh and its bases.
        size: How large the quantity is.
        target: The error that it may have.
        rough: Whether another quantity needs a finer mesh, so that the bases will not last.
        of_mesh: The part of the radius that the mesh causes.
    """
    if of_mesh > target:
        return ROUGH**2 * of_mesh
    implied = solutions.settings.goal.tolerance**2 * size.scale
    enough = ROUGH * of_mesh + _BASIS_SHARE * min(target, implied)
    if math.isfinite(target) and (rough or solutions.primal.is_dear):
        enough = max(enough, _DEAR_SHARE * target)
    return max(SHARP**2 * of_mesh, min(enough, _ROOM * target), size.rounding)


def accuracies(
    solutions: PrimalDual,
    watch: Watch,
    bounds: Mapping[int, Measured],
    radii: Mapping[str, float],
    targets: Mapping[str, float],
) -> list[float]:
    """For each basis, the relative error that would be as large as that of the mesh.

    Args:
        solutions: The mesh and its bases.
        watch: The values of y that stand for the box.
        bounds: Each problem's bounds there.
        radii: The norm of the radius there, for the quantities that have no basis of fluxes.
        targets: The error that each quantity may have.
    """
    tolerance, norm = solutions.settings.goal.tolerance, solutions.settings.norm
    found = [_COARSEST_BASIS] * len(solutions.states)
    if solutions.duals.estimated:
        found[PRIMAL] = min(tolerance, _COARSEST_BASIS)
    for name, of_mesh in radii.items():
        dual, scale = solutions.duals.bounded[name], watch.sizes[name].scale
        if not scale > 0:
            continue
        loose = max(of_mesh, targets[name])
        tight = max(of_mesh, min(targets[name], tolerance**2 * scale))
        for trained, other in ((PRIMAL, dual.leader), (dual.leader, PRIMAL)):
            levers = dual.ratio(watch.y) * bounds[trained].norms * bounds[other].bounds
            lever = max(norm.of(np.abs(levers)), 1e-150)
            best, enough = (min(t / lever, math.sqrt(t / scale)) for t in (tight, loose))
            if trained == PRIMAL:  # Training it again pays only if a tolerance asks for that.
                best = max(best, min(enough, tolerance))
            found[trained] = min(found[trained], best)
    return found
