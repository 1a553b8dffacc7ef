"""The options of a run, checked and with their defaults filled in."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.goal import EstimateGoal, Goal, goal_of
from scfe_dolfinx.options.strategy import Strategy, check_choice
from scfe_dolfinx.parameters.norms import NORMS, Norm
from scfe_dolfinx.sparse_grid.nodes import FAMILIES

_CHOICES: dict[str, tuple[Any, ...]] = {  # The first is the default.
    "meshes": ("single", "per-point", "uniform", "fixed"),
    "degree": (2, 1, 3),
    "norm": tuple(NORMS),
    "nodes": tuple(FAMILIES),
}
# The share of the tolerance that the empirical interpolants of the data may take at first.
_DATA_SHARE_IN_MEAN_SQUARE = 0.15
_DATA_SHARE_IN_WORST_CASE = 0.02  # The worst error is several times the mean one.
_REQUIRED_IF_UNBOUNDED = {"norm": "l2", "nodes": "leja"}


@dataclass(frozen=True)
class Settings:
    """The options that shape a result. `surrogate` is "auto" only if both kinds are open."""

    goal: Goal
    meshes: str
    degree: int
    norm: Norm
    nodes: str
    strategy: Strategy
    surrogate: str = "polynomial"

    @classmethod
    def checked(
        cls, given: Mapping[str, Any], earlier: "Settings | None" = None, unbounded: str = ""
    ) -> "Settings":
        """Settings from the user's options. `None` is the earlier run's value, or the default.

        `unbounded` names a parameter with an unbounded range, if there is one.
        """
        goal = goal_of(given, earlier.goal if earlier else None)
        before, chosen = earlier.as_dict() if earlier else {}, {}
        for name, value in _REQUIRED_IF_UNBOUNDED.items() if unbounded else ():
            before[name] = value
            if given[name] != value and given[name] in _CHOICES[name]:
                raise InputError(
                    f"{name}: {given[name]!r} needs bounded ranges, and the parameter "
                    f"{unbounded!r} is unbounded; take {value!r}, or truncate its distribution"
                )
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
            alike = earlier and earlier.goal.certified == goal.certified
            strategy = earlier.strategy if earlier and alike else Strategy()
        if not isinstance(strategy, Strategy):
            raise InputError(
                f"strategy: found {strategy!r}; give Strategy(...) or Strategy.paper()"
            )
        chosen["norm"] = NORMS[chosen["norm"]]
        settings = cls(goal, strategy=_completed(strategy, goal, chosen["meshes"]), **chosen)
        return replace(settings, surrogate=_surrogate(given, earlier, settings))

    @classmethod
    def from_dict(cls, options: Mapping[str, Any]) -> "Settings":
        """Settings from the mapping that `as_dict` gives and files hold."""
        settings = cls.checked({**options, "strategy": Strategy(**options["strategy"])})
        return replace(settings, surrogate=options["surrogate"])

    def as_dict(self) -> dict[str, Any]:
        """The settings by the names of their options, as files hold them."""
        method = {"meshes": self.meshes, "degree": self.degree, "norm": self.norm.name}
        return (
            self.goal.options
            | method
            | {"nodes": self.nodes, "strategy": asdict(self.strategy), "surrogate": self.surrogate}
        )

    @property
    def default_strategy(self) -> Strategy:
        """The strategy of a run with this goal and these meshes, if the user gives none."""
        return _completed(Strategy(), self.goal, self.meshes)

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
    def data_accuracy(self) -> float:
        """The relative accuracy that the empirical interpolants of the data start with."""
        share = _DATA_SHARE_IN_WORST_CASE if self.norm.pointwise else _DATA_SHARE_IN_MEAN_SQUARE
        return share * self.goal.data_tolerance

    @property
    def solver_tolerance(self) -> float:
        """The relative tolerance of iterative solves. The paper's steps need exact ones."""
        return (EstimateGoal if self.published else self.goal).solver_tolerance


def _surrogate(given: Mapping[str, Any], earlier: Settings | None, settings: Settings) -> str:
    """The kind of surrogate that the run must take, or "auto" if it may choose."""
    wanted = given["surrogate"]
    if wanted is not None:
        check_choice("surrogate", wanted, ("auto", "polynomial", "reduced"))
    obstacles = {
        "eps": not settings.goal.certified,
        'meshes="per-point"': settings.per_point,
        "the paper's steering": settings.published,
        "initial_indices": given.get("initial_indices") is not None,
    }
    obstacle = next((name for name, present in obstacles.items() if present), None)
    if wanted == "reduced":
        if obstacle:
            raise InputError(
                "surrogate: 'reduced' needs a shared mesh and the error bound, and chooses its own "
                f"grid, so it does not go with {obstacle}; leave one of the two out"
            )
        return wanted
    inherited = earlier.surrogate if earlier else "auto"
    about_grid = any(given.get(name) is not None for name in ("nodes", "strategy", "max_points"))
    if obstacle or (about_grid and (wanted or inherited) == "auto"):
        return "polynomial"
    return wanted or inherited


def _compatible(name: str, value: Any, earlier: Any) -> bool:
    """Whether a run with this value of an option can go on from one with the earlier value."""
    return value == earlier or (name == "meshes" and "per-point" not in (value, earlier))


def _completed(strategy: Strategy, goal: Goal, meshes: str) -> Strategy:
    """A strategy with the defaults for this goal and these meshes in place of each `None`."""
    defaults = asdict(goal.strategy)
    defaults["fe_estimator"] = "l2" if meshes == "per-point" else "cellwise"
    unset = {name: defaults[name] for name, value in asdict(strategy).items() if value is None}
    strategy = replace(strategy, **unset)
    if strategy.fe_tolerance == "balanced" and not goal.certified:
        raise InputError("fe_tolerance: 'balanced' steers by the error bound; give rtol, not eps")
    if strategy.fe_estimator == "cellwise" and meshes == "per-point":
        raise InputError("fe_estimator: 'cellwise' needs a shared mesh; use 'l2', 'sum' or 'max'")
    return strategy
