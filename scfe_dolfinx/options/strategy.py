"""The choices within the adaptive algorithm. The paper's variants are values of them."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from scfe_dolfinx.errors import InputError, unknown_name


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How the loop chooses between meshes and grid, and what it refines.

    A field left at `None` follows the tolerance: the paper's choice with `eps`, and with `rtol`
    the one that reaches a certified error soonest.

    Attributes:
        profit: "work" divides the zeta of a set of indices by its new points; "workless" does not.
        fe_estimator: The paper's eta_FE, from the points' eta_y: "sum" is the sum of
            eta_y ||L_y||, "l2" is eta_2 Lambda_2, and "max" is eta_inf Lambda_1. "cellwise" is the
            estimator of a shared mesh. `None` is "l2" on per-point meshes, else "cellwise".
        fe_tolerance: When meshes are refined. "experiments": while eta_FE > alpha zeta. "proof":
            the same, with zeta over the sum of prod_n i_n on the margin. A number: while eta_FE is
            above it. "balanced": while they hold the larger part of the true error; needs `rtol`.
        alpha: The factor in those tolerances.
        theta: Dörfler's share. "balanced" takes less when it is close to the goal.
        C: The constant of eta_FE in the `eps` rule.
        lazy: Whether zeta is computed again only when eta_FE has met the old tolerance.
        bulk: The share of zeta that one enrichment takes from the margin; 0 takes one set A_i.
        inherit_meshes: Whether a new point starts from the mesh of the nearest one.
    """

    profit: str = "work"
    fe_estimator: str | None = None
    fe_tolerance: str | float | None = None
    alpha: float = 0.9
    theta: float = 0.7
    C: float = 1.0
    lazy: bool = True
    bulk: float | None = None
    inherit_meshes: bool | None = None

    def __post_init__(self) -> None:
        check_choice("profit", self.profit, ("work", "workless"))
        if self.fe_estimator is not None:
            check_choice("fe_estimator", self.fe_estimator, ("sum", "l2", "max", "cellwise"))
        if isinstance(self.fe_tolerance, str):
            check_choice("fe_tolerance", self.fe_tolerance, ("experiments", "proof", "balanced"))
        elif self.fe_tolerance is not None:
            self._set("fe_tolerance", positive("fe_tolerance", self.fe_tolerance))
        for name, most in (("alpha", math.inf), ("theta", 1), ("C", math.inf)):
            self._set(name, positive(name, getattr(self, name), most))
        if self.bulk is not None:
            self._set("bulk", 0.0 if self.bulk == 0 else positive("bulk", self.bulk, 1))
        self._set("lazy", bool(self.lazy))
        if self.inherit_meshes is not None:
            self._set("inherit_meshes", bool(self.inherit_meshes))

    @classmethod
    def paper(cls, **changes: Any) -> "Strategy":
        """The set-up of the experiments of Feischl and Scaglioni, with any fields changed."""
        return replace(cls(fe_tolerance="experiments", bulk=0, inherit_meshes=False), **changes)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if isinstance(value, bool) or not isinstance(value, str | Real) or value not in choices:
        raise InputError(f"{name}: {unknown_name('value', value, choices)}")


def positive(name: str, value: Any, most: float = math.inf) -> float:
    """Refuse anything but a finite positive number, up to a limit."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name}: found {value!r}; give a positive number")
    if not (0 < float(value) <= most and math.isfinite(value)):
        limit = "" if most == math.inf else f" of at most {most:g}"
        raise InputError(f"{name}: found {value}; give a positive number{limit}")
    return float(value)
