"""What the assembly, the estimators and the bound ask of a term of the operator."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data import samples
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.diffusion.patch import Patch
from scfe_dolfinx.expressions.factors import Columns, Extreme, Terms
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.shape.frames import STRAIGHT, Frame

DATA_DEGREE = 4  # What a rule in cells adds to its degree for data that vary within cells.
FACE_DATA_DEGREE = 6  # What a rule on faces adds for any data, which is cheap as faces are few.
_LATTICE_DIVISIONS = 4  # The least value of K in a cell is taken on a lattice this fine.
LATTICE_INSET = 1e-6  # The lattice keeps this share of the cell from its faces, where K may jump.


class Term(abc.ABC):
    """One integral of (K D u) . D v in the bilinear form.

    Fields D v and fluxes K D v have the shape (rows, q, m, columns), with m = d for gradients and
    m = 1 for values. `nodal` holds the values of Lagrange functions, (rows, basis, columns).

    Attributes:
        coefficient: K.
        of_gradient: Whether D is the gradient.
        face_kinds: The kinds of face that the integral is over; none if it is over the cells.
    """

    of_gradient: ClassVar[bool] = False
    face_kinds: ClassVar[tuple[int, ...]] = ()

    def __init__(self, coefficient: Datum | FacetDatum) -> None:
        self.coefficient = coefficient

    @property
    def on_faces(self) -> bool:
        """Whether the integral is over faces."""
        return bool(self.face_kinds)

    # The integrand, at the points of a rule.

    def quadrature(
        self, faces: Faces, cells: Ints | slice, degree: int, extra: int = DATA_DEGREE
    ) -> tuple[Ints | slice, Quadrature]:
        """Each row's position in `cells`, and a rule for the energy of functions of a degree.

        `extra` is what a rule in cells adds to its degree if K varies within them.
        """
        if self.on_faces:
            return faces.quadrature(self.face_kinds, cells, 2 * degree + FACE_DATA_DEGREE)
        field_degree = degree - 1 if self.of_gradient else degree
        exact = 2 * field_degree + faces.initial.axisymmetric
        exact += faces.bends.added_degree(self.coefficient, cells, extra)
        return slice(None), Quadrature.in_cells(faces.initial, faces.mesh, cells, exact)

    @abc.abstractmethod
    def field(self, rule: Quadrature, degree: int, nodal: Floats) -> Floats:
        """The field D v at a rule's points."""

    @abc.abstractmethod
    def against_basis(self, rule: Quadrature, degree: int, flux: Floats) -> Floats:
        """The transpose of `field`: for each basis function, the sum of flux . D v."""

    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        """K at some points, as in `scfe_dolfinx.tensors`; once for each row if it is constant."""
        return self._values(self.coefficient, points, y)

    def factored(self, points: QuadraturePoints, y: Columns) -> tuple[Floats, Frame]:
        """A simpler coefficient and a frame M, such that K is M^T times that times M."""
        return self.at(points, y), STRAIGHT

    def _values(self, datum: Datum | FacetDatum, points: QuadraturePoints, y: Columns) -> Floats:
        values = datum.at(points, y)
        if not datum.varies_in_cells:
            values = values[:, :1]
        return values if isinstance(y, Terms) else self.admissible(values, points)

    @abc.abstractmethod
    def admissible(self, values: Floats, points: QuadraturePoints) -> Floats:
        """Values of K with the sign that the term needs, or an `InputError`."""

    def flux(self, rule: Quadrature, degree: int, nodal: Floats, y: Columns) -> Floats:
        """The flux K D v at a rule's points."""
        K, frame = self.factored(rule.points, y)
        return frame.straight_flux(
            tensors.times(K, frame.gradient(self.field(rule, degree, nodal)))
        )

    # Assembly. A term in cells gives UFL, and a term on faces gives matrices.

    def weak_form(self, K: Any, u: Any, v: Any) -> Any:
        """The integrand in cells, in UFL."""
        return 0

    def strong_form(self, K: Any, u: Any, n: Any) -> tuple[Any, Any]:
        """The term applied to u within a cell, and its jump across a face, in UFL."""
        return 0, 0

    def face_matrices(
        self, faces: Faces, cells: slice, degree: int, y: Columns
    ) -> tuple[Quadrature, Iterable[Floats]] | None:
        """A rule on some faces, and for each column of y their matrices, (faces, nodes * nodes).

        The nodes are those of `Faces.nodes`. A form would need K in cells, and a cell's faces may
        differ in it.
        """
        return None

    def projection_degrees(self, degree: int) -> tuple[int, int]:
        """The degrees of the polynomials and of the rule that project a K which varies in cells."""
        return 0, 0

    # The residual.

    @abc.abstractmethod
    def residual_degrees(self, degree: int) -> tuple[int, int]:
        """The degrees of the term's residual in cells and on faces, for a constant K."""

    @abc.abstractmethod
    def add_residual(self, patch: Patch, y: Columns) -> None:
        """Add the term's parts to the sums of a patch."""

    # The norm and the bound.

    def origin(self, load: Load) -> FacetDatum | None:
        """The value from which a solution counts in the term's part of its norm, if not zero."""
        return None

    def origin_flux(self, load: Load) -> FacetDatum | None:
        """K times `origin`."""
        return None

    def energy_density(
        self, points: QuadraturePoints, field: Floats, y: Columns, load: Load | None
    ) -> Floats:
        """The density (rows, q, columns) of the squared norm: of a load's solutions, or errors."""
        if load and (origin := self.origin(load)):
            field = field - origin.at(points, y)[:, :, None]
        K, frame = self.factored(points, y)
        return tensors.quadratic(K, frame.gradient(field))

    def energies(
        self,
        faces: Faces,
        cells: Ints | slice,
        degree: int,
        nodal: Floats,
        y: Columns,
        load: Load | None,
        extra: int = DATA_DEGREE,
    ) -> Floats:
        """The integral of `energy_density` in each cell or on its faces, (cells, columns)."""
        rows, rule = self.quadrature(faces, cells, degree, extra)
        density = self.energy_density(rule.points, self.field(rule, degree, nodal[rows]), y, load)
        energy = np.zeros((len(nodal), nodal.shape[2]))
        accumulate(energy, rows, rule.integral(density))
        return energy

    @abc.abstractmethod
    def misfit_density(self, coefficient: Floats, misfit: Floats) -> Floats:
        """The density of the bound, m . K^-1 m, for the misfit m of a flux from K D v."""

    def least_in_cells(self, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
        """For a term in cells, a value below K in each of some cells, (cells, 1, ..., columns)."""
        return self._least(self.coefficient, mesh, cells, y)

    def _least(
        self, datum: Datum | FacetDatum, mesh: MeshRecord, cells: Ints | slice, y: Columns
    ) -> Floats:
        X = simplex.quadrature(mesh.dim, 0)[0]
        if datum.varies_in_cells:
            X = simplex.lattice(mesh.dim, _LATTICE_DIVISIONS, LATTICE_INSET)
        return tensors.below_all(self._values(datum, mesh.places(cells, X), y))

    # How K varies over the parameters.

    def strong_directions(self, model: Model) -> list[int]:
        """The parameters that may change K markedly somewhere."""
        return self.coefficient.directions

    def least_ratio(self, model: Model) -> float:
        """About the least ratio of K anywhere in the box to K at its centre."""
        centre = np.zeros((1, len(model.box)))
        return float(np.min(self.sizes(Extreme.LEAST) / self.sizes(centre)))

    def sizes(self, y: Columns) -> Floats:
        """The size of K at a few places of each initial cell or facet, (rows, q, columns)."""
        K = self.coefficient
        if isinstance(K, FacetDatum):
            return samples.on_facets(K, K.facets, y)
        return tensors.size(samples.in_cells(K, y))


def accumulate(sums: Floats, rows: Ints | slice, values: Floats) -> None:
    """Add values to rows, which may repeat."""
    if isinstance(rows, slice):
        sums[rows] += values
    else:
        np.add.at(sums, rows, values)
