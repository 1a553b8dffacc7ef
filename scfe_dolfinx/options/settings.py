"""The options of a run, checked and with their defaults filled in."""

import operator
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.strategy import Strategy, check_choice, positive
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import shifted
from scfe_dolfinx.sparse_grid.nodes import FAMILIES

_CHOICES: dict[str, tuple[Any, ...]] = {  # The first is the default.
    "meshes": ("single", "per-point", "uniform", "fixed"),
    "degree": (2, 1, 3),
    "norm": ("max", "l2"),
    "nodes": tuple(FAMILIES),
}


@dataclass(frozen=True)
class Settings:
    """The options that shape a result. Exactly one of `rtol` and `eps` is a number."""

    rtol: float | None
    eps: float | None
    meshes: str
    degree: int
    norm: str
    nodes: str
    strategy: Strategy

    @classmethod
    def checked(cls, given: Mapping[str, Any], earlier: Mapping[str, Any] | None) -> "Settings":
        """From the user's options, where `None` is the earlier run's value or the default."""
        rtol, eps, strategy = given["rtol"], given["eps"], given["strategy"]
        if rtol is not None and eps is not None:
            raise InputError(
                "rtol and eps: both are given; keep one, as they are two rules to stop"
            )
        if rtol is None and eps is None:
            rtol, eps = (earlier["rtol"], earlier["eps"]) if earlier else (1e-2, None)
        rtol = None if rtol is None else positive("rtol", rtol)
        eps = None if eps is None else positive("eps", eps)
        chosen = {}
        for name, choices in _CHOICES.items():
            value = given[name]
            if value is None:
                value = earlier[name] if earlier else choices[0]
            check_choice(name, value, sorted(choices))
            chosen[name] = choices[choices.index(value)]
            if earlier and name != "norm" and not _compatible(name, value, earlier[name]):
                raise InputError(
                    f"{name}: found {value!r}, but the run to go on from has {earlier[name]!r}; "
                    "leave the option out, or solve afresh"
                )
        if strategy is None:
            same_rule = earlier and (earlier["eps"] is None) == (eps is None)
            strategy = Strategy(**earlier["strategy"]) if earlier and same_rule else Strategy()
        if not isinstance(strategy, Strategy):
            raise InputError(
                f"strategy: found {strategy!r}; give Strategy(...) or Strategy.paper()"
            )
        return cls(rtol, eps, strategy=_completed(strategy, eps, chosen["meshes"]), **chosen)

    @property
    def published(self) -> bool:
        """Whether the paper's estimators steer the run."""
        return self.strategy.fe_tolerance != "balanced"

    def as_dict(self) -> dict[str, Any]:
        """The settings as a solution stores them."""
        return asdict(self)


def _compatible(name: str, value: Any, earlier: Any) -> bool:
    return value == earlier or (name == "meshes" and "per-point" not in (value, earlier))


def _completed(strategy: Strategy, eps: float | None, meshes: str) -> Strategy:
    practical = Strategy(fe_tolerance="balanced", bulk=0.5, inherit_meshes=True)
    defaults = asdict(practical if eps is None else Strategy.paper())
    defaults["fe_estimator"] = "l2" if meshes == "per-point" else "cellwise"
    unset = {name: defaults[name] for name, value in asdict(strategy).items() if value is None}
    strategy = replace(strategy, **unset)
    if strategy.fe_tolerance == "balanced" and eps is not None:
        raise InputError("fe_tolerance: 'balanced' steers by the error bound; give rtol, not eps")
    if strategy.fe_estimator == "cellwise" and meshes == "per-point":
        raise InputError("fe_estimator: 'cellwise' needs a shared mesh; use 'l2', 'sum' or 'max'")
    return strategy


def initial_grid(model: Model, nodes: str, indices: Any) -> SparseGrid:
    """The user's index set, with level 2 wherever the source or boundary data hold a parameter.

    The data are then interpolated exactly, which both the estimator and the bound rely on.
    """
    root = (1,) * len(model.box)
    try:
        listed = [root] if indices is None else [tuple(map(operator.index, i)) for i in indices]
    except TypeError:
        raise InputError(
            f"initial_indices: give a list of tuples of {len(root)} whole numbers, counted from 1"
        ) from None
    try:
        for index in listed:
            if len(index) != len(root):
                raise InputError(f"index {index} must hold {len(root)} levels, one per parameter")
        if np.max(listed, initial=1) >= FAMILIES[nodes].max_level:
            raise InputError(f"keep the levels below {FAMILIES[nodes].max_level}")
        grid = SparseGrid(listed, nodes)
    except InputError as error:
        raise InputError(f"initial_indices: {error}") from None
    return grid.enriched(shifted(root, n, 1) for n in model.data_directions)
