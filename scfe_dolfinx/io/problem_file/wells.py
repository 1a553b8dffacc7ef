"""The entries of the source that name points of the mesh."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import matching
from scfe_dolfinx.io.problem_file.entries import Entry, Well
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.syntax import Tree
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.wells import well

_RADIUS = 1e-3  # Unless the file gives one, this share of the domain's shortest extent.


def split_source(
    entries: Sequence[Entry[Tree | Well]], domain: Domain, names: Mapping[str, Value]
) -> tuple[list[Entry[Tree]], list[Value], dict[str, str]]:
    """The entries on regions, the source of each well, and its key by its place. Collective."""
    arrays, on_regions, wells, keys = domain.arrays, [], [], {}
    for entry in entries:
        value, key = entry.value, entry.group
        if not isinstance(value, Well):
            if key is None or matching(arrays.regions, key) or not matching(arrays.places, key):
                on_regions.append(Entry(entry.where, key, value))
                continue
            value = Well(value)
        with blame(entry.where):
            if key is None or key == "default":
                raise InputError("a well needs the name of a physical point of the mesh")
            radius = value.radius or _RADIUS * _shortest_extent(domain)
            rate = translate(value.rate, names)
            for x in arrays.find(key, "point").members:
                wells.append(rate * well(domain.msh, x, radius))
                keys[describe_place(x)] = entry.where
    return on_regions, wells, keys


def _shortest_extent(domain: Domain) -> float:
    """The shortest side of the box around the nodes, those of curved cells included. Collective."""
    x = domain.msh.geometry.x[:, : domain.tdim]
    ends = np.hstack([x, -x]).max(axis=0, initial=-np.inf)
    return float(allreduce(domain.msh.comm, ends, MPI.MAX).reshape(2, -1).sum(axis=0).min())
