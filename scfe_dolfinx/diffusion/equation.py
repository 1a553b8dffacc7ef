"""The diffusion equation behind the interface that the mesh strategies use."""

from collections.abc import Callable
from typing import override

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.flux_sample import FluxSample, strengths
from scfe_dolfinx.diffusion.indicators import published_indicators, weighted_liftings
from scfe_dolfinx.diffusion.majorant import boundary_oscillations
from scfe_dolfinx.diffusion.residuals import residuals
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.solver_choice import solver_choice
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import DATA_DEGREE
from scfe_dolfinx.fem.equation import Equation, Estimates
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.problem.sensitivity import strengths_of


class DiffusionEquation(Equation[Space, FluxSample]):
    """-div(a grad u) + c u = f, with residual indicators and the energy as its inner product.

    The settings say which indicators a run needs: those of the energy norm, the paper's, or both.
    """

    def __init__(self, scheme: Scheme, settings: Settings) -> None:
        self.scheme, self.model, self._settings = scheme, scheme.model, settings
        super().__init__(self.model.box, self.model.initial, self.model.first_mesh, scheme.degree)

    @override
    def space(self, mesh: LiveMesh) -> Space:
        return Space(self.scheme, mesh)

    @override
    def solve(self, space: Space, y: Floats, guess: Callable[[], Floats] | None = None) -> Floats:
        return space.solve(self.model.load, y, None if guess is None or space.direct else guess())

    @override
    def estimate(self, space: Space, y: Floats, U: Floats) -> Estimates:
        load, settings = self.model.load, self._settings
        (published, squares), norms = np.zeros((2, space.mesh.owned, len(y))), np.zeros(len(y))
        if settings.goal.certified:
            for part in residuals(space, load, U, y, y):
                published[part.cells], squares[part.cells] = part.published_and_energy()
            squares += weighted_liftings(space, load, y, U)
            norms = space.norms(load, y, U)
        if settings.published:
            for k, row in enumerate(y[:, None]):
                published[:, k] = published_indicators(space, load, row, U[:, [k]])
        if load.dirichlet.varies_in_cells:
            published += boundary_oscillations(space, load, y)
        return Estimates(squares, norms, published)

    @override
    def inner_product(self, mesh: MeshRecord) -> FluxSample:
        operator, faces = self.scheme.operator, self.model.boundary.faces(mesh)
        rules = [
            term.quadrature(faces, slice(None), self.degree, DATA_DEGREE // 2)[1]
            for term in operator.terms
        ]
        return FluxSample(operator, rules)

    @override
    def level(self, y: Floats) -> Floats:
        return self.model.level(y)

    @override
    def nonzero(self, norms: Floats) -> Floats:
        return self.model.scale.nonzero(norms)

    @override
    def floors(self, y: Floats, norms: Callable[[Floats], Floats]) -> Floats:
        return Floor(self.model.scale, norms)(y)

    @override
    def strengths(self, product: FluxSample, vectors: Floats) -> Floats:
        if not self.model.separable:
            return strengths_of(self.model, typical=True)
        return strengths(self.scheme.operator, product.squares(vectors))

    @override
    def working_bytes(self, cells: float) -> float:
        settings, ranks = self._settings, self.scheme.ranks
        meshes = ranks if settings.per_point else 1  # Each rank then works on a mesh of its own.
        choice = solver_choice(self.scheme, cells / meshes, ranks // meshes)
        return meshes * (choice.solve_bytes + (choice.flux_bytes if settings.goal.certified else 0))
