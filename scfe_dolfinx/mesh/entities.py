"""The edges, faces and interiors of simplices, and the Lagrange nodes that belong to each.

All cells here have ascending vertices, so neighbours agree on the order of the nodes they share.
"""

import itertools
from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex

_ON_FACE = 1e-12  # A barycentric coordinate below this is zero.


@cache
def local_entities(dim: int) -> list[list[int]]:
    """The vertices of each entity of a simplex: of its vertices, edges, faces and interior."""
    return list(itertools.chain.from_iterable(basix.topology(simplex.CELL_TYPES[dim])))


@cache
def closures(dim: int) -> NDArray[np.bool_]:
    """Whether the entity of each row contains that of each column."""
    entities = [set(entity) for entity in local_entities(dim)]
    return np.array([[other <= entity for other in entities] for entity in entities])


@cache
def entity_of_node(dim: int, degree: int) -> Ints:
    """For each node of a Lagrange element, the entity that it lies inside."""
    by_entity = itertools.chain.from_iterable(simplex.lagrange(dim, degree).entity_dofs)
    return np.array([entity for entity, nodes in enumerate(by_entity) for _ in nodes])


@cache
def node_weights(dim: int, degree: int) -> Floats:
    """The barycentric coordinates of the Lagrange nodes, which on faces are exactly zero."""
    weights = simplex.barycentric(simplex.lagrange(dim, degree).points)
    return np.where(weights < _ON_FACE, 0, weights)


@cache
def hierarchical_basis(dim: int, degree: int) -> Floats:
    """A basis at the Lagrange nodes, (nodes, functions), with as many functions on each entity.

    Those of an entity are the product of its barycentric coordinates times polynomials of their
    differences. So they fade smoothly into the cell, and neighbours agree on them.
    """
    weights, columns = node_weights(dim, degree), []
    for entity in local_entities(dim):
        differences = weights[:, entity[1:]] - weights[:, entity[:1]]
        for powers in itertools.product(range(degree), repeat=len(entity) - 1):
            if sum(powers) + len(entity) <= degree:
                columns.append(weights[:, entity].prod(axis=1) * (differences**powers).prod(axis=1))
    return np.column_stack(columns)


def restricted(degree: int, values: Floats, kept: NDArray[np.bool_]) -> Floats:
    """Nodal values (cells, basis, d) with the parts of only some entities, (cells, entities)."""
    dim = values.shape[2]
    basis = hierarchical_basis(dim, degree)
    return basis @ (np.linalg.inv(basis) @ values * kept[:, entity_of_node(dim, degree), None])


def number_entities(cells: Ints, dim: int) -> Ints:
    """Number the entities of one dimension, (cells, entities), so a shared one has one number."""
    if dim == cells.shape[1] - 1:
        return np.arange(len(cells))[:, None]
    entities = [entity for entity in local_entities(cells.shape[1] - 1) if len(entity) == dim + 1]
    numbers, *others = cells[:, entities].reshape(-1, dim + 1).T.astype(np.int64)
    vertices = int(cells.max()) + 1
    for column in others:
        if (int(numbers.max()) + 1) * vertices >= 2**63:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * vertices + column
    return np.unique(numbers, return_inverse=True)[1].reshape(len(cells), -1)


def number_nodes(cells: Ints, degree: int) -> Ints:
    """The dofmap of continuous Lagrange elements. The vertices come first, in their own order."""
    element = simplex.lagrange(cells.shape[1] - 1, degree)
    dofmap, count = np.empty((len(cells), element.dim), dtype=np.int32), 0
    for dim, dofs in enumerate(map(np.array, element.entity_dofs)):
        if each := dofs.shape[1]:
            numbers = number_entities(cells, dim)
            dofmap[:, dofs] = count + each * numbers[:, :, None] + np.arange(each)
            count += each * (numbers.max() + 1)
    return dofmap
