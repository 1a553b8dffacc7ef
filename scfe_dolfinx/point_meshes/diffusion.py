"""What the diffusion equation adds on per-point meshes: the paper's estimators, and the bound."""

import math
from typing import override

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import (
    Bound,
    Certifier,
    Focus,
    Gram,
    PublishedEstimator,
    SpatialError,
)
from scfe_dolfinx.collocation.point_weights import PointWeights
from scfe_dolfinx.diffusion.flux_sample import FluxSample
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.fem.equation import LEAST_NORM
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.point_meshes.bound import kind_for
from scfe_dolfinx.point_meshes.estimators import PointEstimator
from scfe_dolfinx.point_meshes.spaces import PointMeshes

_FLUX_OVERHEAD = 2000  # Before its first cell, a flux costs as much as this many cells do.


class DiffusionPointEstimator(PointEstimator[FluxSample], PublishedEstimator, Certifier):
    """All estimators of the diffusion equation on per-point meshes, and its bound."""

    def __init__(self, spaces: PointMeshes[FluxSample], scheme: Scheme, settings: Settings) -> None:
        super().__init__(spaces, settings)
        self._scheme, self._weights = scheme, PointWeights(scheme.model.box, settings)

    @override
    def eta(self) -> SpatialError:
        spaces = self._spaces
        value, weights = self._weights.combine(spaces.grid, spaces.summary["eta"])
        return SpatialError(value, weights[:, None])

    @override
    def gram(self, directions: list[int]) -> Gram:
        """The Gram matrices, with the typical size of the flux at the centre as their scale."""
        (fluxes, vectors, surpluses), model = self._spaces.sampled(), self._scheme.model

        def of_detail(detail: Detail) -> Floats:
            parts = [fluxes.flux(part.number, part.collapse(surpluses)) for part in detail.parts]
            fields = np.vstack(parts) if len(parts) > 1 else parts[0]
            return fields @ fields.T

        size = math.sqrt(fluxes.squares(vectors)[0] / len(vectors))
        return Gram(
            of_detail, max(size, model.scale.rounding_energy * model.a_min**0.5, LEAST_NORM)
        )

    @override
    def strengths(self) -> Floats:
        return self._spaces.strengths()

    @override
    def bound(self, focus: Focus) -> Bound:
        spaces, scheme = self._spaces, self._scheme
        spaces.balance_for(_FLUX_OVERHEAD)
        arguments = scheme, spaces.comm, spaces.grid, spaces.functions(), focus.decisive
        return self._settings.norm.take(kind_for(scheme.model)(*arguments))
