"""Downward-closed sets of multi-indices: margin, the sets A_i, and profits.

A multi-index is a tuple of N levels, counted from 1.
"""

import math
from collections.abc import Collection, Container, Iterable, Iterator, Mapping

import numpy as np

from scfe_dolfinx.sparse_grid.nodes import NodeFamily

type Index = tuple[int, ...]

# Profits that agree to this relative size are ties, so that rounding does not pick the winner.
_TIE = 1e-9


def shifted(index: Index, direction: int, step: int) -> Index:
    """The index i + step e_n."""
    levels = list(index)
    levels[direction] += step
    return tuple(levels)


def support(index: Index) -> list[int]:
    """The directions in which an index is above 1."""
    return [n for n, level in enumerate(index) if level > 1]


def predecessors(index: Index) -> Iterator[Index]:
    """The indices i - e_n."""
    return (shifted(index, n, -1) for n in support(index))


def margin(indices: Collection[Index], directions: Iterable[int]) -> set[Index]:
    """The indices i + e_n outside the set, for i in the set and the given directions n."""
    return {shifted(i, n, 1) for n in directions for i in indices}.difference(indices)


def open_steps(indices: Collection[Index], dimension: int) -> dict[Index, set[int]]:
    """For each index, the n for which i + e_n is outside the set, and all its predecessors inside.

    They are the steps that all predecessors of i have taken, and i has not.
    """
    parents = {index: list(predecessors(index)) for index in indices}
    taken: dict[Index, set[int]] = {index: set() for index in indices}
    for index, below in parents.items():
        for n, parent in zip(support(index), below, strict=True):
            taken[parent].add(n)
    every = set(range(dimension))
    return {
        i: every.intersection(*map(taken.__getitem__, below)) - taken[i]
        for i, below in parents.items()
    }


def admissible(indices: Collection[Index], dimension: int) -> list[Index]:
    """The indices outside the set with all predecessors inside, by their oldest predecessor."""
    steps = open_steps(indices, dimension)
    return list(dict.fromkeys(shifted(i, n, 1) for i in steps for n in sorted(steps[i])))


def closure(index: Index, indices: Container[Index]) -> list[Index]:
    """The set A_i: the fewest indices to add with i to stay downward closed, parents first."""
    found, pending = {index}, [index]
    while pending:
        missing = [j for j in predecessors(pending.pop()) if j not in indices and j not in found]
        found.update(missing)
        pending += missing
    return sorted(found)


def work(index: Index, family: NodeFamily) -> int:
    """W_i: the number of points that an index adds."""
    return math.prod(family.width(level) for level in index if level > 1)


def most_profitable(
    zeta: Mapping[Index, float], indices: Container[Index], family: NodeFamily, profit: str
) -> list[Index]:
    """A_i for the margin index of largest profit; of equals, the lexicographically first.

    The profit is the sum of zeta_j over A_i ("workless"), or that over the sum of W_j ("work").
    """
    profits = {}
    for index in zeta:
        members = closure(index, indices)
        cost = sum(work(j, family) for j in members) if profit == "work" else 1
        profits[index] = sum(zeta[j] for j in members) / cost
    best = max(profits.values())
    return closure(min(i for i, value in profits.items() if value >= best * (1 - _TIE)), indices)


def bulk(
    zeta: Mapping[Index, float],
    indices: Collection[Index],
    family: NodeFamily,
    profit: str,
    share: float,
) -> list[Index]:
    """The best margin indices, with their sets A_i, that hold a share of the sum of all zeta_i.

    Indices are ranked by their own profit, which spares finding A_i for the whole margin. They
    come in an order in which every leading part keeps the set downward closed.
    """
    candidates = sorted(zeta)
    profits = np.array([zeta[index] for index in candidates])
    if profit == "work":
        widths = np.array([family.width(level) for level in range(1, family.max_level + 2)])
        profits /= widths[np.array(candidates) - 1].prod(axis=1)
    with np.errstate(divide="ignore"):
        ranking = np.argsort(-np.round(np.log(profits) / _TIE), kind="stable")
    wanted = share * sum(zeta.values())
    known = set(indices)
    chosen: list[Index] = []
    for index in (candidates[k] for k in ranking):
        if index not in known:
            members = closure(index, known)
            known.update(members)
            chosen += members
            wanted -= sum(zeta.get(j, 0.0) for j in members)
            if wanted <= 0:
                break
    return chosen
