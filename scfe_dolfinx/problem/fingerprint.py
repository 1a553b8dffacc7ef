"""Telling whether a saved solution belongs to a problem."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data import samples
from scfe_dolfinx.data.base import Data
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.expressions.factors import Columns, Factors
from scfe_dolfinx.mesh.faces import DIRICHLET, NEUMANN, ROBIN
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.problem.boundary import Boundary
from scfe_dolfinx.problem.wells import wells_in
from scfe_dolfinx.shape.real_domain import RealDomain

CURVATURE = "curvature of the cells"
"""The part that a problem has if its mesh is curved."""
OF_MESH = "mesh", "position of the mesh", "kind of boundary condition", "symmetry"
"""The parts that depend neither on the parameters nor on the curvature."""

_OF_TERM = 1e-11  # Two sums agree if they differ by this share of their term's size.
_OF_DATUM = 1e-14  # They may also differ by the rounding of the datum's largest term.
# A datum that is not separable, or has unbounded parameters, may hold a random field's modes. They
# are eigenvectors, which differ more between builds of LAPACK. So do displacements from a solve.
_OF_MODES = 1e-7
_DISPLACEMENT = "displacement"
_OFF_CENTRE = np.array([0.17, 0.23, 0.29])  # A reference point that the bend of any side moves.
_MIXED = ", not separable"  # The end of the name of a datum that is not separable.
# The data in cells that are listed even if they are zero. They come first.
_ALWAYS = "coefficient", "source"


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Sums with fixed random weights over the parts of a problem, by the name of the part.

    Unlike a hash, they can be compared up to rounding, which differs between machines. Saved files
    hold them, so a part's name and sums never change, and a problem lists only the parts it has.

    Attributes:
        unbounded: The names of the data that hold unbounded parameters, as a random field does. A
            saved fingerprint has none, since the problem's own tells them.
    """

    sums: Mapping[str, Floats]
    unbounded: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, box: Box, domain: RealDomain, in_cells: Mapping[str, Datum], boundary: Boundary
    ) -> "Fingerprint":
        """The fingerprint of a problem, given its data in cells by name."""
        initial, affine = boundary.initial, Factors.affine(len(box))
        quantiles = [m.quantile(np.linspace(0.05, 0.95, 7)) for m in box.measures]
        for n, unbounded in enumerate(box.unbounded):
            if unbounded:
                low, high = box.likely[n]
                quantiles[n] = (unbounded.physical(quantiles[n]) - low) / (high - low)
        start, end = np.take(initial.x, initial.cells[:, :2].T, axis=0)
        parts = {
            "mesh": np.hstack([end - start, initial.cells]),
            "position of the mesh": initial.x,
            "range of a parameter": box.likely.T,
            "distribution of a parameter": np.reshape(quantiles, (-1, 7)).T + 2,
            "kind of boundary condition": boundary.kind[:, None],
        }
        if initial.axisymmetric:
            parts["symmetry"] = np.ones((1, 1))
        probes = np.sin(np.arange(1.0, 3 * len(box) + 1) ** 2).reshape(3, len(box))
        probes = probes if box.bounded else probes / 3  # Many extremes at once could overflow.
        if domain.deformation.curvature:
            parts[CURVATURE] = _offsets(domain.unmoved(), box.medians[None])
        if domain.deformation.displacement:
            parts[_DISPLACEMENT] = _offsets(domain, box.physical(probes))
        in_cells = {
            name: in_cells[name]
            for name in (*_ALWAYS, *in_cells)
            if name in _ALWAYS or in_cells[name]
        }

        def columns(datum: Data) -> Columns:
            return affine.terms if datum.separable and not datum.exact.nonaffine else probes

        for name, datum in in_cells.items():
            parts[_named(name, datum)] = samples.in_cells(datum, columns(datum))
            if wells := wells_in(datum.fields, datum.terminals):  # The samples may miss a well.
                x = np.vstack([domain.in_mesh(w[:-2], domain.samples[:1], "well") for w in wells])
                cells = Locator(MeshRecord.initial(initial)).find(x, boundary_tolerance(initial.x))[
                    0
                ]
                peaks = datum.at(QuadraturePoints(cells, x[:, None]), probes)
                parts[f"well in the {name}"] = np.hstack([wells, peaks.reshape(len(x), -1)])
        stated = boundary.stated_data
        on_facets = {
            "Dirichlet value": (stated["dirichlet"], DIRICHLET),
            "Neumann value": (stated["neumann"], NEUMANN),
        }
        if boundary.h:
            on_facets["heat transfer coefficient"] = stated["h"], ROBIN
            on_facets["ambient value"] = stated["ambient"], ROBIN
        for name, (data, kind) in on_facets.items():
            parts[_named(name, data)] = samples.on_facets(
                data, boundary.facets(kind), columns(data)
            )
        matrices = {name: samples.flat(values) for name, values in parts.items()}
        weights = np.sin(np.arange(1.0, max(map(len, matrices.values())) + 1) ** 2)
        sums = {
            name: np.array([weights[: len(rows)] @ rows, _column_norms(rows)])
            for name, rows in matrices.items()
        }
        data_by_name = {**in_cells, **{name: data for name, (data, _) in on_facets.items()}}
        names = (n for n, d in data_by_name.items() if any(box.unbounded[k] for k in d.directions))
        return cls(sums, frozenset(names))

    @property
    def parts(self) -> set[str]:
        """The names of the parts, as `difference` gives and takes them."""
        return {name.removesuffix(_MIXED) for name in self.sums}

    def difference(self, other: "Fingerprint", only: Container[str] | None = None) -> str | None:
        """The name of a part in which two problems differ, of all parts or `only` of some."""
        for name in {**self.sums, **other.sums}:
            if only is not None and name.removesuffix(_MIXED) not in only:
                continue
            first, second = self.sums.get(name), other.sums.get(name)
            if first is None or second is None or first.shape != second.shape:
                return name.removesuffix(_MIXED)
            # A term of a datum may be rounding beside the others. Each range stands for itself.
            largest = 0.0 if "parameter" in name or "well" in name else first[1].max(initial=0.0)
            has_modes = name.endswith(_MIXED) or name in self.unbounded | other.unbounded
            share = _OF_MODES if has_modes or name == _DISPLACEMENT else _OF_TERM
            if not np.all(np.abs(first - second) <= share * first[1] + _OF_DATUM * largest):
                return name.removesuffix(_MIXED)
        return None


def _offsets(domain: RealDomain, values: Floats) -> Floats:
    """How far one point of each cell lies from its straight place, for rows in the user's units.

    The last column is that place, whose size sets the rounding of the others.
    """
    points = domain.initial.cell_points(slice(None), _OFF_CENTRE[None, : domain.initial.dim])
    return np.stack([*(domain.place(points, row) - points.x for row in values), points.x], axis=-1)


def _column_norms(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", rows, rows, dtype=float))


def _named(name: str, datum: Data) -> str:
    return name if datum.separable else name + _MIXED
