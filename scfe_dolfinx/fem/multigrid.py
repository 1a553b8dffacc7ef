"""Preconditioners for CG: algebraic multigrid, alone or below one level of higher degree.

Algebraic multigrid is at its best on the matrices of continuous linear elements. So for elements
of a higher degree, and for unknowns on facets, it only corrects within that space, between two
sweeps of symmetric Gauss-Seidel.
"""

from typing import Any, override

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.matrix import Matrix
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.fem.petsc_errors import memory_errors

AMG = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
_AMG_SETTINGS: dict[str, dict[str, Any]] = {
    # BoomerAMG's defaults make dense coarse levels in 3D, and may diverge on many ranks.
    "hypre": {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.25,
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
        "pc_hypre_boomeramg_no_CF": True,
    },
    # By default GAMG joins nodes however weak their link, also across a jump of the coefficient.
    "gamg": {"pc_gamg_threshold": 0.01},
}
# Each rank sweeps on its own. Where three or more meet, a sweep may then overshoot by more than the
# factor 2 that CG allows (2.4 was seen on flat cells), unless it is damped like this.
_DAMPING = 2 / 3
_NEGLIGIBLE_WEIGHT = 1e-9  # A smaller value of a hat function at a node is rounding.


class Multigrid:
    """Algebraic multigrid on the matrix itself.

    Args:
        aggressive: Whether the first coarsening is twice as strong, which suits rows with very few
            entries. GAMG does that in any case.
    """

    def __init__(self, aggressive: bool = False) -> None:
        self._aggressive = aggressive

    def close(self) -> None:
        """Free the PETSc objects. Collective."""

    def set_up(self, pc: Any) -> dict[str, Any]:
        """Prepare a preconditioner that has its prefix, and give the options that it must read."""
        settings = {"pc_type": AMG, **_AMG_SETTINGS[AMG]}
        if self._aggressive and AMG == "hypre":
            settings["pc_hypre_boomeramg_agg_nl"] = 1
        return settings


class TwoLevel(Multigrid):
    """Gauss-Seidel around algebraic multigrid in the continuous linear functions. Collective.

    Args:
        vertices: The vertices of the mesh.
        corners: For each owned unknown, the vertices of a cell that holds it, (unknowns, d + 1).
        weights: The values there of those vertices' hat functions, or zero for a fixed vertex.
        matrix: The operator on the linear functions, which `close` frees. Else PETSc projects.
    """

    def __init__(
        self, vertices: Numbering, corners: Ints, weights: Floats, matrix: Matrix | None = None
    ) -> None:
        super().__init__()
        self.matrix, used = matrix, weights > _NEGLIGIBLE_WEIGHT
        starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(PETSc.IntType)
        columns = vertices.numbers.astype(PETSc.IntType)[corners[used]]
        sizes, rows = (
            ((len(corners), None), (vertices.owned, None)),
            (starts, columns, weights[used]),
        )
        with memory_errors():
            self._prolongation = PETSc.Mat().createAIJ(sizes, csr=rows, comm=vertices.comm)

    @override
    def close(self) -> None:
        self._prolongation.destroy()
        if self.matrix:
            self.matrix.close()

    @override
    def set_up(self, pc: Any) -> dict[str, Any]:
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._prolongation)
        if self.matrix:
            pc.getMGCoarseSolve().setOperators(self.matrix.petsc)
        return {
            "pc_mg_galerkin": "none" if self.matrix else "both",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_ksp_richardson_scale": _DAMPING if pc.getComm().getSize() > 2 else 1,
            "mg_levels_pc_type": "sor",
            **{f"mg_coarse_{key}": value for key, value in super().set_up(pc).items()},
        }
