"""A solution's quantities as a model of the UM-Bridge protocol, version 1.0."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.cli.tails import far_in_the_tails
from scfe_dolfinx.cli.terminal import warn
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import excerpt
from scfe_dolfinx.solution.figures import model_caution

NAME = "forward"
_SUPPORT = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}

type Request = Mapping[str, Any]


class ProtocolError(Exception):
    """A refusal, with the protocol's name for its kind and an HTTP status."""

    def __init__(self, kind: str, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.kind, self.status = kind, status


class ForwardModel:
    """The map from one input vector, the parameters, to one output vector, the quantities."""

    def __init__(self, solution: Solution) -> None:
        self._quantities = list(solution.quantities.values())
        self._box, self._warned = result_of(solution).surrogate.box, False
        self._inputs, self._outputs = len(solution.parameters), len(self._quantities)
        cautions = {name: model_caution(q) for name, q in solution.quantities.items()}
        self._cautions = [f"{name}: {caution}" for name, caution in cautions.items() if caution]
        self._routes: dict[str, Callable[[Request], dict[str, Any]]] = {
            "POST /ModelInfo": lambda _: {"support": _SUPPORT},
            "POST /InputSizes": lambda _: {"inputSizes": [self._inputs]},
            "POST /OutputSizes": lambda _: {"outputSizes": [self._outputs]},
            "POST /Evaluate": self._evaluate,
            "POST /Gradient": self._gradient,
            "POST /ApplyJacobian": self._apply_jacobian,
        }

    def answer(self, route: str, request: object) -> dict[str, Any]:
        """The reply to a method with its path, such as "GET /Info", and a parsed body."""
        if route == "GET /Info":
            return {"protocolVersion": 1.0, "models": [NAME]}
        if route not in self._routes:
            message = f"{excerpt(route)} is not served; use GET /Info, {', '.join(self._routes)}"
            status = 400 if route == "POST /ApplyHessian" else 404
            raise ProtocolError("UnsupportedFeature", message, status)
        if not isinstance(request, dict) or "name" not in request:
            raise ProtocolError("InvalidInput", f'send a JSON object with "name": "{NAME}"')
        if request["name"] != NAME:
            message = f"there is no model {excerpt(request['name'])}; ask for {NAME!r}"
            raise ProtocolError("ModelNotFound", message)
        try:
            with np.errstate(all="ignore"):
                reply = self._routes[route](request)
        except InputError as error:
            raise ProtocolError("InvalidInput", str(error).removeprefix("y: ")) from None
        if "output" in reply and (warning := self._warning(request)):
            reply["warning"] = warning
        return reply

    def _warning(self, request: Request) -> str:
        """What a client must know about the output for a request, or ""."""
        far = far_in_the_tails(self._box, self._input(request)[None], None)
        if far and not self._warned:  # Clients pass over a key that they do not know.
            warn(f"{far} (further such requests are not reported here)")
            self._warned = True
        return "; ".join([far, *self._cautions] if far else self._cautions)

    def _evaluate(self, request: Request) -> dict[str, Any]:
        y = self._input(request)
        return {"output": [_finite(np.array([quantity(y) for quantity in self._quantities]))]}

    def _gradient(self, request: Request) -> dict[str, Any]:
        weights = _vector(request.get("sens"), "sens", self._outputs)
        return {"output": _finite(_weighted(weights, self._jacobian(request)))}

    def _apply_jacobian(self, request: Request) -> dict[str, Any]:
        direction = _vector(request.get("vec"), "vec", self._inputs)
        return {"output": _finite(_weighted(direction, self._jacobian(request).T))}

    def _jacobian(self, request: Request) -> Floats:
        for key in ("outWrt", "inWrt"):
            if request.get(key) != 0:
                raise InputError(f"{key}: give 0, as the model has one input and one output vector")
        y = self._input(request)
        return np.array([quantity.gradient(y) for quantity in self._quantities])

    def _input(self, request: Request) -> Floats:
        given = request.get("input")
        if not (isinstance(given, list) and len(given) == 1 and isinstance(given[0], list)):
            raise InputError(f"input: give a list that holds one list of {self._inputs} numbers")
        return _vector(given[0], "input", self._inputs)


def _vector(given: Any, key: str, size: int) -> Floats:
    if not isinstance(given, list) or len(given) != size:
        found = f"{len(given)} values" if isinstance(given, list) else "no list"
        raise InputError(f"{key}: found {found}; give a list of {size} numbers")
    for value in given:
        if type(value) not in (int, float) or not abs(value) <= float(np.finfo(float).max):
            raise InputError(f"{key}: found {excerpt(value)}; give finite numbers")
    return np.array(given, dtype=float)


def _weighted(weights: Floats, rows: Floats) -> Floats:
    """The weighted sum of rows. A row with the weight 0 may be infinite, as a root's slope is."""
    return weights[weights != 0] @ rows[weights != 0]


def _finite(values: Floats) -> list[float]:
    if not np.isfinite(values).all():
        raise ProtocolError("InvalidOutput", "the result is not finite at this input", 500)
    return values.tolist()
