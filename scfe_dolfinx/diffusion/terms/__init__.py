"""The terms of the bilinear form, each the integral of (K D u) . D v.

D v is the term's field, K its coefficient, and K D v its flux:

    term        K   D         over
    Diffusion   a   gradient  cells
    Reaction    c   value     cells
    Robin       h   value     Robin faces

The matrix, the residual, the balance of a flux, the bound and the norm are sums over these terms.
"""

from scfe_dolfinx.diffusion.terms.base import DATA_DEGREE, FACE_DATA_DEGREE, Term, accumulate
from scfe_dolfinx.diffusion.terms.diffusion import Diffusion
from scfe_dolfinx.diffusion.terms.sinks import Reaction, Robin, Sink

__all__ = [
    "DATA_DEGREE",
    "FACE_DATA_DEGREE",
    "Diffusion",
    "Reaction",
    "Robin",
    "Sink",
    "Term",
    "accumulate",
]
