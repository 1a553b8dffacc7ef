"""Translation of a syntax tree to UFL. Nothing in an expression is ever executed."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ufl
from ufl.constantvalue import RealValue, Zero
from ufl.core.expr import Expr

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.problem_file.syntax import Operation, Tree

type Value = float | Expr

MAX_EXPONENT = 100  # A larger power of ordinary values overflows.

CONSTANTS = {"pi": math.pi, "π": math.pi}

# For each function: how many arguments it takes, and its versions for numbers and for UFL.
FUNCTIONS: dict[str, tuple[int, Callable[..., float], Callable[..., Any]]] = {
    "abs": (1, abs, abs),
    "sqrt": (1, math.sqrt, ufl.sqrt),
    "exp": (1, math.exp, ufl.exp),
    "ln": (1, math.log, ufl.ln),
    "log": (1, math.log, ufl.ln),
    "log10": (1, math.log10, lambda value: ufl.ln(value) / math.log(10)),
    "sin": (1, math.sin, ufl.sin),
    "cos": (1, math.cos, ufl.cos),
    "tan": (1, math.tan, ufl.tan),
    "asin": (1, math.asin, ufl.asin),
    "acos": (1, math.acos, ufl.acos),
    "atan": (1, math.atan, ufl.atan),
    "atan2": (2, math.atan2, ufl.atan2),
    "sinh": (1, math.sinh, ufl.sinh),
    "cosh": (1, math.cosh, ufl.cosh),
    "tanh": (1, math.tanh, ufl.tanh),
    "erf": (1, math.erf, ufl.erf),
    "min": (2, min, ufl.min_value),
    "max": (2, max, ufl.max_value),
}


def translate(tree: Tree, names: Mapping[str, Value]) -> Value:
    """The UFL expression of a tree, or a finite `float` if it holds only numbers.

    Args:
        tree: A parsed expression.
        names: The meaning of each name other than `pi`.
    """
    try:
        return _translate(tree, {**CONSTANTS, **names})
    except ZeroDivisionError:
        raise InputError("the expression divides by zero; check its denominators") from None
    except OverflowError:
        raise InputError("the expression overflows; keep its numbers below 1e308") from None


def balanced(combine: Callable[[Any, Any], Any], values: Sequence[Value]) -> Value:
    """Reduce by halves, since UFL recurses through a long sum or product.

    The grouping shows in the formulas of saved files, and differs from that of `balanced_sum`.
    """
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return _plain(combine(balanced(combine, values[:half]), balanced(combine, values[half:])))


def _translate(tree: Tree, names: Mapping[str, Value]) -> Value:
    if isinstance(tree, str):
        if tree not in names:
            raise InputError(_unknown(tree, names))
        return names[tree]
    if not isinstance(tree, Operation):
        return _plain(tree)
    if tree.operator == "*":
        return _product(tree.operands, names)
    operands = [_translate(operand, names) for operand in tree.operands]
    match tree.operator:
        case "+":
            return balanced(operator.add, operands)
        case "-":
            return _plain(-operands[0])
        case "^":
            return _power(*operands)
        case name:
            return _call(name, operands, names)


def _product(operands: Sequence[Tree], names: Mapping[str, Value]) -> Value:
    multipliers, divisors = [], []
    for operand in operands:
        if isinstance(operand, Operation) and operand.operator == "/":
            divisors.append(_translate(operand.operands[0], names))
        else:
            multipliers.append(_translate(operand, names))
    product = balanced(operator.mul, multipliers)
    if not divisors:
        return product
    divisor = balanced(operator.mul, divisors)
    if isinstance(divisor, float) and divisor == 0:
        raise ZeroDivisionError
    return _plain(product / divisor)


def _power(base: Value, exponent: Value) -> Value:
    if not isinstance(exponent, float):
        if isinstance(base, float) and base <= 0:
            raise InputError(f"({base:g})^... is not real for every exponent; use a positive base")
        return _plain(base**exponent)
    if isinstance(base, float):
        try:
            return _plain(math.pow(base, exponent))
        except ValueError:
            raise InputError(f"({base:g})^{exponent:g} is not a real number; check it") from None
    if abs(exponent) > MAX_EXPONENT:
        raise InputError(f"the exponent {exponent:g} is too large; keep it within {MAX_EXPONENT}")
    # UFL knows a power for a polynomial only if the exponent is an int.
    return _plain(base ** (int(exponent) if exponent.is_integer() else exponent))


def _call(name: str, arguments: Sequence[Value], names: Mapping[str, Value]) -> Value:
    if name not in FUNCTIONS:
        if name in names:
            raise InputError(f"{name!r} is not a function; write {name} * (...) for a product")
        raise InputError(unknown_name("function", name, FUNCTIONS))
    count, of_numbers, of_ufl = FUNCTIONS[name]
    if len(arguments) != count:
        hint = "; if one is a decimal comma, write a point" if len(arguments) > count else ""
        noun = "argument" if count == 1 else "arguments"
        raise InputError(f"{name} takes {count} {noun}, not {len(arguments)}{hint}")
    if not all(isinstance(argument, float) for argument in arguments):
        return _plain(of_ufl(*arguments))
    try:
        return _plain(of_numbers(*arguments))
    except ValueError:
        raise InputError(f"{name}({arguments[0]:g}) is not a real number; check it") from None


def _plain(value: Any) -> Value:
    """Turn what UFL has simplified to a literal back into a `float`, and check its range."""
    if isinstance(value, Expr) and not isinstance(value, RealValue | Zero):
        return value
    if not math.isfinite(number := float(value)):
        raise OverflowError
    return number


def _unknown(name: str, names: Mapping[str, Value]) -> str:
    if name in FUNCTIONS:
        return f"{name} is a function; write {name}(...)"
    if name.lower() in ("nan", "inf", "infinity"):
        return f"{name} is not a finite number; give one"
    message = unknown_name("name", name, (known for known in names if known != "π"))
    if names.keys() == CONSTANTS.keys():
        return f"{message}, since only a number can stand here"
    if name in ("x", "y", "z"):
        return f"{message}; the mesh is flat and has no coordinate {name}"
    if name == "r":
        return f"{message}, or list it under [parameters]; r is the radius if axisymmetric = true"
    if name == "u":
        return f"{message}; only a quantity can depend on the solution u"
    return f"{message}, or list it under [parameters]"
