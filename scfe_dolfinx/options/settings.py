"""The options of a run, checked and with their defaults filled in."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.goal import DEFAULT_GOAL, GOALS, EstimateGoal, Goal
from scfe_dolfinx.options.strategy import Strategy, check_choice, positive
from scfe_dolfinx.sparse_grid.nodes import FAMILIES
from scfe_dolfinx.sparse_grid.norms import NORMS, Norm

_CHOICES: dict[str, tuple[Any, ...]] = {  # The first is the default.
    "meshes": ("single", "per-point", "uniform", "fixed"),
    "degree": (2, 1, 3),
    "norm": tuple(NORMS),
    "nodes": tuple(FAMILIES),
}


@dataclass(frozen=True)
class Settings:
    """The options that shape a result."""

    goal: Goal
    meshes: str
    degree: int
    norm: Norm
    nodes: str
    strategy: Strategy

    @classmethod
    def checked(cls, given: Mapping[str, Any], earlier: "Settings | None" = None) -> "Settings":
        """From the user's options, where `None` is the earlier run's value or the default."""
        goals = [kind for kind in GOALS if given[kind.name] is not None]
        if len(goals) > 1:
            raise InputError(
                "rtol and eps: both are given; keep one, as they are two rules to stop"
            )
        goal = earlier.goal if earlier else DEFAULT_GOAL
        for kind in goals:
            goal = kind(positive(kind.name, given[kind.name]))
        before, chosen = earlier.as_dict() if earlier else {}, {}
        for name, choices in _CHOICES.items():
            value = before.get(name, choices[0]) if given[name] is None else given[name]
            check_choice(name, value, sorted(choices))
            chosen[name] = choices[choices.index(value)]
            if earlier and name != "norm" and not _compatible(name, value, before[name]):
                raise InputError(
                    f"{name}: found {value!r}, but the run to go on from has {before[name]!r}; "
                    "leave the option out, or solve afresh"
                )
        strategy = given["strategy"]
        if strategy is None:
            strategy = (
                earlier.strategy if earlier and earlier.goal.name == goal.name else Strategy()
            )
        if not isinstance(strategy, Strategy):
            raise InputError(
                f"strategy: found {strategy!r}; give Strategy(...) or Strategy.paper()"
            )
        chosen["norm"] = NORMS[chosen["norm"]]
        return cls(goal, strategy=_completed(strategy, goal, chosen["meshes"]), **chosen)

    @classmethod
    def from_dict(cls, options: Mapping[str, Any]) -> "Settings":
        """The inverse of `as_dict`."""
        return cls.checked({**options, "strategy": Strategy(**options["strategy"])})

    def as_dict(self) -> dict[str, Any]:
        """The settings by the names of their options, as files hold them."""
        goals = dict.fromkeys(kind.name for kind in GOALS) | {self.goal.name: self.goal.tolerance}
        method = {"meshes": self.meshes, "degree": self.degree, "norm": self.norm.name}
        return goals | method | {"nodes": self.nodes, "strategy": asdict(self.strategy)}

    @property
    def published(self) -> bool:
        """Whether the paper's estimators steer the run."""
        return self.strategy.fe_tolerance != "balanced"

    @property
    def per_point(self) -> bool:
        """Whether each collocation point has a mesh of its own."""
        return self.meshes == "per-point"

    @property
    def fixed_mesh(self) -> bool:
        """Whether the mesh is never refined."""
        return self.meshes == "fixed"

    @property
    def solver_tolerance(self) -> float:
        """The relative tolerance of iterative solves. The paper's steps need exact ones."""
        return (EstimateGoal if self.published else self.goal).solver_tolerance


def _compatible(name: str, value: Any, earlier: Any) -> bool:
    return value == earlier or (name == "meshes" and "per-point" not in (value, earlier))


def _completed(strategy: Strategy, goal: Goal, meshes: str) -> Strategy:
    defaults = asdict(goal.strategy)
    defaults["fe_estimator"] = "l2" if meshes == "per-point" else "cellwise"
    unset = {name: defaults[name] for name, value in asdict(strategy).items() if value is None}
    strategy = replace(strategy, **unset)
    if strategy.fe_tolerance == "balanced" and not goal.certified:
        raise InputError("fe_tolerance: 'balanced' steers by the error bound; give rtol, not eps")
    if strategy.fe_estimator == "cellwise" and meshes == "per-point":
        raise InputError("fe_estimator: 'cellwise' needs a shared mesh; use 'l2', 'sum' or 'max'")
    return strategy
