"""The modes of a random field as Lagrange functions, of the least degree that holds them."""

import math
from dataclasses import dataclass

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree
from scipy.stats import qmc

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.entities import number_nodes
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.real_cells import RealCells
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.mesh.source import TabulatedFunction
from scfe_dolfinx.parallel import map_rows
from scfe_dolfinx.random_fields.clusters import by_weight
from scfe_dolfinx.random_fields.karhunen_loeve import Modes, allowed_loss, signs

_MAX_DEGREE = 4  # Every evaluation of the field pays for the nodes of its element.
_FIELD_ERROR = 0.01  # Interpolation may change the field by this share of its root mean square.
_MODE_ERROR = 0.25  # One mode may change by this share, since the last ones weigh little.
# The alternative to the highest degree is a refusal, so it may lose this many times the variance.
_LAST_RESORT = 3
_SAMPLED_CELLS = 128  # The errors of interpolation are measured in this many cells.
_RULE_DEGREE = 2 * _MAX_DEGREE + 2  # Their rule has more points than any element has nodes.
# The search for a cell size that would do takes steps of this factor, and one more for safety.
_SHRINK = 0.8
# Nodes this close, as a share of the domain's size, are the same.
_SAME_NODE = 1e-14
# Ranks share the nodes in blocks of this many, so that their number cannot change any rounding.
_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Continuous Lagrange functions on the simplices of an initial mesh.

    Attributes:
        degree: The polynomial degree.
        dofmap: The nodes of each cell, (cells, basis).
        nodes: The nodes' places, from the mesh's lowest corner, (nodes, d).
        values: The functions at the nodes, (nodes, functions).
        rest: Samples of what the functions leave out of the field, (nodes, samples).
        kept: The share of the variance that the first one, two and so on hold.
    """

    degree: int
    dofmap: Ints
    nodes: Floats
    values: Floats
    rest: Floats
    kept: Floats


def cells_of(initial: InitialMesh) -> RealCells:
    """The cells, measured from the lowest corner, so that no digit is lost far from the origin."""
    return RealCells(
        Simplices((initial.x - initial.x.min(axis=0))[initial.cells]), initial.curvature
    )


def interpolate(initial: InitialMesh, modes: Modes, least: float) -> Interpolant:
    """The modes in the least degree that holds them. Collective.

    Args:
        initial: The mesh.
        modes: The modes, on `cells_of` that mesh.
        least: The share of the variance that must remain.
    """
    cells, loss = cells_of(initial), allowed_loss(least)
    sample = cells[by_weight(cells.volume, _SAMPLED_CELLS)]
    exact = modes(sample.place(simplex.quadrature(initial.dim, _RULE_DEGREE)[0]))
    for degree in range(1, _MAX_DEGREE + 1):
        allowed = _LAST_RESORT * loss if degree == _MAX_DEGREE else loss
        if _holds(modes, sample, exact, degree, allowed):
            interpolant = _interpolant(initial, cells, modes, degree)
            if interpolant.kept[-1] >= least:
                return interpolant
    longest, enough = cells.straight.diameter.max(), _sufficient_size(modes, sample.straight, loss)
    raise InputError(
        f"msh: it is too coarse for the {len(modes)} modes of this field, even in degree "
        f"{_MAX_DEGREE}; its longest edge is {longest:.3g}, so refine it until none "
        f"is above {enough:.2g}, or keep fewer modes"
    )


def rest_of(modes: Modes, interpolant: Interpolant) -> Floats:
    """Samples of what the interpolant's leading modes leave out of the field, (nodes, samples)."""
    dropped = interpolant.values[:, len(modes) :]
    samples = interpolant.rest + dropped @ signs(len(modes), interpolant.values.shape[1])
    return math.sqrt(modes.covariance.variance) * samples


def as_function(
    initial: InitialMesh, modes: Modes, interpolant: Interpolant, name: str
) -> TabulatedFunction:
    """The modes times the field's standard deviation, on the user's mesh. Collective.

    They are the interpolant's leading functions. Where the mesh's cells are split, it has nodes
    that the interpolant lacks.
    """
    msh, std = initial.source, math.sqrt(modes.covariance.variance)
    values = std * interpolant.values[:, : len(modes)]
    # DOLFINx cannot share nodes on facets of two kinds. The values still agree across them.
    family = "DG" if msh.topology.cell_name() in ("prism", "pyramid") else "Lagrange"
    V = fem.functionspace(msh, (family, interpolant.degree, (len(modes),)))
    function = TabulatedFunction(V, name, interpolant.dofmap, values)
    geometry = msh.ufl_domain().ufl_coordinate_element().basix_element
    weights = geometry.tabulate(0, V.element.basix_element.points)[0, :, :, 0]
    places = msh.geometry.x[:, : initial.dim] - initial.x.min(axis=0)
    nodal = function.x.array.reshape(-1, len(modes))
    x = np.zeros((len(nodal), initial.dim))
    x[V.dofmap.list] = weights @ places[geometry_dofmap(msh)]
    distance, nearest = KDTree(interpolant.nodes, balanced_tree=False).query(x)
    for part in chunks(len(nodal), len(modes)):
        nodal[part] = values[nearest[part]]
    apart = distance > _SAME_NODE * np.ptp(initial.x, axis=0).max()
    nodal[apart] = std * modes(x[apart])
    return function


def _holds(modes: Modes, cells: RealCells, exact: Floats, degree: int, loss: float) -> bool:
    """Whether a degree is enough, in cells of equal weight with the modes at the rule's points."""
    X, weights = simplex.quadrature(cells.dim, _RULE_DEGREE)
    nodal = modes(cells.place(simplex.lagrange(cells.dim, degree).points))
    interpolated = simplex.shape_values(degree, X) @ nodal
    errors = (weights @ (interpolated - exact) ** 2).mean(axis=0)
    lost = (weights @ (exact**2 - interpolated**2)).mean(axis=0).sum()
    return bool(
        errors.sum() <= _FIELD_ERROR**2 * modes.eigenvalues.sum()
        and np.all(errors <= _MODE_ERROR**2 * modes.eigenvalues)
        and abs(lost) <= loss
    )


def _sufficient_size(modes: Modes, sample: Simplices, loss: float) -> float:
    """A longest edge at which the highest degree holds the modes, found by shrinking the cells."""
    dim, X = sample.dim, simplex.quadrature(sample.dim, _RULE_DEGREE)[0]
    # A few large cells stand for the whole domain only if they shrink towards many places.
    cube = np.sort(qmc.Halton(dim, scramble=False).random(_SAMPLED_CELLS), axis=1)
    centres = sample.place(np.diff(cube, axis=1, prepend=0)[:, None])
    size = float(sample.diameter.max())
    for _ in range(math.ceil(math.log(_SAME_NODE, _SHRINK))):
        factors = np.minimum(size / sample.diameter, 1)[:, None, None]
        cells = RealCells(Simplices(centres + factors * (sample.vertices - centres)))
        size *= _SHRINK
        if _holds(modes, cells, modes(cells.place(X)), _MAX_DEGREE, loss):
            break
    return size


def _interpolant(initial: InitialMesh, cells: RealCells, modes: Modes, degree: int) -> Interpolant:
    dofmap = number_nodes(initial.cells, degree)
    nodes = np.empty((dofmap.max() + 1, initial.dim))
    nodes[dofmap] = cells.place(simplex.lagrange(initial.dim, degree).points)

    def in_blocks(starts: Ints) -> Floats:
        return np.concatenate([modes.with_rest(nodes[start : start + _BLOCK]) for start in starts])

    starts: Ints = np.arange(0, len(nodes), _BLOCK)
    values, rest = np.hsplit(map_rows(initial.comm, in_blocks, starts), [len(modes)])
    X, weights = simplex.quadrature(initial.dim, 2 * degree)
    table, variances = simplex.shape_values(degree, X), np.zeros(len(modes))
    for part in chunks(len(dofmap), len(X) * len(modes)):
        measure = cells.straight.volume[part, None] * cells[part].ratios(X) * weights
        variances += np.tensordot(measure, (table @ values[dofmap[part]]) ** 2, 2)
    # What an overshoot of the polynomials adds is no variance of the field.
    kept = np.minimum(np.cumsum(variances / cells.volume.sum()), np.cumsum(modes.eigenvalues))
    return Interpolant(degree, dofmap, nodes, values, rest, kept)
