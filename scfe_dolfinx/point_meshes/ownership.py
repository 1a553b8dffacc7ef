"""Which rank works on which collocation point."""

import math
from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parallel import Comm, for_large_messages

_BUILDING = 3  # Building a mesh and ordering its matrix cost as much as so many tasks on it.
_LARGE_SET = 0.5  # Of a rank's fair load. A smaller set is not worth building twice.


def balanced(ranks: int, meshes: Ints, work: Floats, preferred: Ints) -> Ints:
    """A rank for each task: the largest sets first, to the least loaded rank.

    The tasks on one mesh are a set, or several if they are much of the work. A set stays
    with the preferred rank, which has its data, if that is nearly as free.
    """

    def cost(tasks: Ints) -> float:
        return work[tasks].sum() + _BUILDING * work[tasks].max()

    groups, sets = [np.flatnonzero(meshes == mesh) for mesh in np.unique(meshes)], []
    fair = sum(map(cost, groups)) / ranks
    for tasks in groups:
        parts = min(ranks, len(tasks), math.ceil(work[tasks].sum() / (_LARGE_SET * fair)))
        sets += np.array_split(tasks[np.argsort(preferred[tasks], kind="stable")], parts)
    loads, chosen = np.zeros(ranks), preferred.copy()
    for tasks in sorted(sets, key=cost, reverse=True):
        rank, size = np.bincount(preferred[tasks]).argmax(), cost(tasks)
        chosen[tasks] = rank = loads.argmin() if loads[rank] > loads.min() + 0.1 * size else rank
        loads[rank] += size
    return chosen


def nearest(points: Floats, y: Floats, strengths: Floats) -> Ints:
    """For each row of y the nearest point, with the directions weighted by their strength."""
    scale = np.round(strengths, 6) + 1e-6
    distances = ((((points - row) * scale) ** 2).sum(axis=1) for row in y)
    return np.array([np.argmax(d <= d.min() * (1 + 1e-9)) for d in distances], dtype=int)


def delivered[T](
    comm: Comm, items: Mapping[int, T], keys: Ints, destinations: Ints
) -> dict[int, T]:
    """Send the items with these keys, whoever has them, to their destinations. Collective."""
    parcels: list[dict[int, T]] = [{} for _ in range(comm.size)]
    for key, rank in zip(keys.tolist(), destinations.tolist(), strict=True):
        if key in items:
            parcels[rank][key] = items[key]
    arrived, parcels[comm.rank] = parcels[comm.rank], {}
    for parcel in for_large_messages(comm).alltoall(parcels):
        arrived |= parcel
    return arrived
