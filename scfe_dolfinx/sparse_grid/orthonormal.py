"""The polynomials that are orthonormal under a quadrature rule, by their three-term recurrence."""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats


class Orthonormal(NamedTuple):
    """p_0 = 1 and norms_k p_(k+1) = (t - centres_k) p_k - norms_(k-1) p_(k-1)."""

    centres: Floats
    norms: Floats

    @classmethod
    def under(cls, points: Floats, weights: Floats, degree: int) -> tuple["Orthonormal", Floats]:
        """The polynomials up to a degree, and their values times sqrt(weights), (degree + 1, q).

        This is the method of Lanczos, which stays stable by orthogonalising against all vectors.
        """
        centres, norms = np.empty((2, degree))
        vectors = np.empty((degree + 1, len(points)))
        vectors[0] = np.sqrt(weights / weights.sum())
        for k in range(degree):
            known, v = vectors[: k + 1], points * vectors[k]
            centres[k] = v @ vectors[k]
            for _ in range(2):
                v -= (known @ v) @ known
            norms[k] = np.linalg.norm(v)
            vectors[k + 1] = v / norms[k]
        return cls(centres, norms), vectors

    def __call__(self, t: Floats) -> Floats:
        """The values of all the polynomials, (degree + 1, len(t))."""
        values = np.ones((len(self.norms) + 1, len(t)))
        for k, (centre, norm) in enumerate(zip(self.centres, self.norms, strict=True)):
            before = self.norms[k - 1] * values[k - 1] if k else 0.0
            values[k + 1] = ((t - centre) * values[k] - before) / norm
        return values
