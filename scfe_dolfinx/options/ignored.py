"""The fields of a `Strategy` that a run has no use for."""

from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.options.strategy import Strategy


def ignored_fields(given: Strategy | None, settings: Settings) -> list[str]:
    """A sentence for each field of a strategy that the user set, but that the run ignores."""
    if given is None:
        return []
    defaults = [Strategy(), settings.default_strategy]
    if settings.published:
        defaults.append(Strategy.paper())
    return [
        f"strategy: {name}={getattr(given, name)!r} is ignored, as {reason}; leave it out."
        for name, reason in _reasons(settings).items()
        if all(getattr(given, name) != getattr(default, name) for default in defaults)
    ]


def _reasons(settings: Settings) -> dict[str, str]:
    """The fields of a strategy that a run ignores, each with the reason."""
    never_refined = "a fixed mesh is never refined"
    rules = [
        (
            isinstance(settings.strategy.fe_tolerance, float),
            ["alpha"],
            "fe_tolerance is a number",
        ),
        (
            not settings.published,
            ["fe_estimator", "alpha", "C", "lazy"],
            "it belongs to the paper's steering, which eps or Strategy.paper() selects",
        ),
        (settings.fixed_mesh, ["alpha", "theta", "lazy"], never_refined),
        (settings.fixed_mesh and not settings.goal.certified, ["fe_tolerance"], never_refined),
        (settings.meshes == "uniform", ["theta"], "a uniform mesh is refined everywhere"),
        (not settings.per_point, ["inherit_meshes"], "all points share one mesh"),
        (settings.surrogate == "reduced", ["profit", "bulk"], "a reduced surrogate has no grid"),
    ]
    return {name: reason for applies, names, reason in rules if applies for name in names}
