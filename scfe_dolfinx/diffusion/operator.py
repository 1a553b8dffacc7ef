"""The bilinear form of a model, as the list of its terms."""

from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data.base import directions_of_all
from scfe_dolfinx.data.pulled_back import DeformedCoefficient
from scfe_dolfinx.diffusion.terms import (
    DATA_DEGREE,
    Diffusion,
    Reaction,
    Robin,
    Sink,
    Term,
)
from scfe_dolfinx.diffusion.terms.deformed import DeformedDiffusion
from scfe_dolfinx.expressions.factors import Columns, Extreme, Factors
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model

_WIDE_RATIO = 30  # If a coefficient varies more over the box, no one weight suits all y.
_LEAST_RATIO = 1e-12  # A smaller ratio of energies would be rounding.


def diffusion_of(model: Model) -> Diffusion:
    """The term that every model has."""
    a = model.a
    return DeformedDiffusion(a) if isinstance(a, DeformedCoefficient) else Diffusion(a)


def sinks_of(model: Model) -> list[Sink]:
    """The terms that a model has besides the diffusion."""
    return [term for term in (Reaction(model.c), Robin(model.h)) if term.coefficient]


class Operator:
    """The left-hand side of a model. Whatever needs a right-hand side takes a `Load`.

    Attributes:
        diffusion: The term that every model has.
        terms: All terms, with the diffusion first.
        cell_terms: The terms in cells, which the compiled forms hold.
        cell_sinks: The terms without derivatives in cells.
        face_sinks: The terms without derivatives on faces.
        directions: The parameters that the coefficients hold.
        separable: Whether all coefficients are separable.
        centre: The middle of the box, as one row.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.diffusion, sinks = model, diffusion_of(model), sinks_of(model)
        self.terms: list[Term] = [self.diffusion, *sinks]
        self.cell_terms = [term for term in self.terms if not term.on_faces]
        self.cell_sinks = [term for term in sinks if not term.on_faces]
        self.face_sinks = [term for term in sinks if term.on_faces]
        self.directions = directions_of_all(model.operator_data)
        self.separable = all(datum.separable for datum in model.operator_data)
        self.centre = np.zeros((1, len(model.box)))

    @property
    def factors(self) -> Factors:
        """The theta_q of A(y) = sum_q theta_q(y) A_q, with those of empirical interpolants."""
        return self._model.operator_factors

    def sinks_at(self, rule: Quadrature) -> list[Sink]:
        """The sinks where a rule lies: in cells, or on faces."""
        return self.cell_sinks if rule.sides is None else self.face_sinks

    def absorption(self, rule: Quadrature, y: Columns) -> Floats:
        """The sum of the sinks' coefficients at a rule's points, (rows, q or 1, K)."""
        parts = (term.at(rule.points, y) for term in self.sinks_at(rule))
        return sum(parts, np.zeros((len(rule), 1, len(y))))

    def energies(
        self,
        faces: Faces,
        cells: Ints | slice,
        degree: int,
        nodal: Floats,
        y: Columns,
        load: Load | None = None,
        extra: int = DATA_DEGREE,
    ) -> Floats:
        """Each cell's part, (cells, K), of the squared energy norm of Lagrange functions.

        With a load they are its solutions, and count from `Term.origin`. Without one they are
        errors. `extra` is what the rules add for data that vary within cells.
        """
        parts = [term.energies(faces, cells, degree, nodal, y, load, extra) for term in self.terms]
        return sum(parts[1:], parts[0])

    @cached_property
    def strong_directions(self) -> list[int]:
        """The parameters of the load, and those that change a coefficient markedly somewhere."""
        model = self._model
        strong = {*model.load_factors.directions, *model.forcing.directions}
        return sorted(strong.union(*(term.strong_directions(model) for term in self.terms)))

    @cached_property
    def is_wide(self) -> bool:
        """Whether a coefficient varies so much over the box that no one weight suits all y."""
        return any(
            np.any(term.sizes(Extreme.LARGEST) > _WIDE_RATIO * term.sizes(Extreme.LEAST))
            for term in self.terms
        )

    @cached_property
    def least_ratio(self) -> float:
        """About the least energy of a function anywhere in the box, over that at the centre."""
        least = min(term.least_ratio(self._model) for term in self.terms)
        return float(np.clip(least, _LEAST_RATIO, 1))
