"""What a run notes each time that it has computed its estimators."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    """One line of `Solution.history`. A figure that the run did not compute is `None`.

    Attributes:
        step: How many refinements and enrichments came before.
        iteration: How many enrichments came before: the paper's outer loop.
        action: What the run chose next: "refine", "enrich" or "stop".
        points: The number of collocation points.
        dofs: The degrees of freedom, summed over the points.
        seconds: The time since the start, earlier parts of a resumed run included.
        zeta: The parametric estimator. While meshes are refined it may be the last known value.
        eta: The paper's finite element estimator.
        estimate: The paper's bound on the gradient norm of the error, (zeta + C eta) / a_min.
        spatial: The estimated relative energy error that comes from the meshes, at most 1.
        parametric: The estimated relative energy error that comes from the sparse grid.
        error_bound: The bound on the relative energy error, where it was worth computing.
        quantity_error: The largest ratio of a quantity's error to its tolerance, where computed.
    """

    step: int
    iteration: int
    action: str
    points: int
    dofs: int
    seconds: float
    zeta: float
    eta: float | None = None
    estimate: float | None = None
    spatial: float | None = None
    parametric: float | None = None
    error_bound: float | None = None
    quantity_error: float | None = None
