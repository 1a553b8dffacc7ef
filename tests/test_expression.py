"""The translator of formulas, against Python's arithmetic and UFL's own evaluation."""

import math

from mpi4py import MPI

import pytest
import ufl
from dolfinx import mesh
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.problem_file.expression import FUNCTIONS, translate
from scfe_dolfinx.io.problem_file.syntax import MAX_LENGTH, MAX_NESTING, parse

X = ufl.SpatialCoordinate(mesh.create_unit_square(MPI.COMM_SELF, 1, 1))
NAMES = {"x": X[0], "y": X[1], "lambda": 3.0, "perméabilité": 5.0}
POINT = {"x": 0.3, "y": 0.7}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def value(text):
    result = translate(parse(text), NAMES)
    return result if isinstance(result, float) else result(tuple(POINT.values()))


def compound(parts):
    return st.one_of(
        st.builds("{}{}{}".format, parts, st.sampled_from([" + ", "-", "*", " / "]), parts),
        st.builds("({})".format, parts),
        st.builds("-{}".format, parts),
        st.builds("({})**{}".format, parts, st.sampled_from(["2", "3", "-1", "0", "2**1"])),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "atan", "abs"]), parts),
    )


ATOMS = st.sampled_from(["x", "y", "pi", "0", "1", "2", "0.25", "1.5e-1", ".5", "3.", "x**y"])


@SEEDED
@given(st.recursive(ATOMS, compound, max_leaves=10))
def test_a_formula_means_what_python_says_with_either_sign_for_a_power(text):
    try:
        expected = eval(text, vars(math) | POINT)
    except ZeroDivisionError:
        assume(False)
    assume(abs(expected) < 1e6)
    assert value(text) == pytest.approx(expected, rel=1e-8, abs=1e-10)
    assert value(text.replace("**", "^")) == value(text)


@SEEDED
@given(
    st.lists(
        st.sampled_from([*"xyk0192.,e+-*/^()() _'[", "**", "1e308", *FUNCTIONS]) | st.characters(),
        max_size=12,
    ).map("".join)
)
def test_any_text_gives_a_finite_scalar_or_a_one_line_complaint(text):
    try:
        result = translate(parse(text), NAMES)
    except InputError as error:
        result = error
    if isinstance(result, InputError):
        assert len(str(result).splitlines()) == 1
    else:
        assert math.isfinite(result) if isinstance(result, float) else result.ufl_shape == ()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_agrees_on_numbers_and_on_coordinates(name):
    reference = {"abs": abs, "min": min, "max": max, "ln": math.log}.get(name)
    arguments = dict(list(POINT.items())[: FUNCTIONS[name][0]])
    expected = (reference or getattr(math, name))(*arguments.values())
    assert value(f"{name}({', '.join(arguments)})") == pytest.approx(expected)
    assert value(f"{name}({', '.join(map(str, arguments.values()))})") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("1/2*4", 2),
        ("8/2/2", 2),
        ("(-x)^2", 0.09),
        (" 007 ", 7),
        ("1_000", 1000),
        ("1.5E+03", 1500),
        ("1 +\n\t2", 3),
        ("2 * lambda", 6),
        ("perme\u0301abilite\u0301", 5),
        ("\u22122\u00a0\u00d7 \u03c0", -2 * math.pi),
        ("(" * MAX_NESTING + "x" + ")" * MAX_NESTING, 0.3),
    ],
)
def test_spellings(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_sum_of_a_thousand_modes_does_not_exhaust_the_stack():
    text = "+".join(f"sin({n}*x)/{n}" for n in range(1, 1001))
    assert value(text) == pytest.approx(sum(math.sin(n * 0.3) / n for n in range(1, 1001)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("0,5", "decimal comma"),
        ("2 * (1 + 0,5)", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("2x", "no operator between '2' and 'x'"),
        ("1 000", "no operator"),
        ("10²", r"\^ for a power"),
        ("5 m/s", "leave out units"),
        ("(1 + x", "unbalanced"),
        ("1 + x)", "unbalanced"),
        ("1 +", r"ends after '\+'"),
        ("x[0]", r"unexpected '\['"),
        ("x < 1", "unexpected '<'"),
        ("50%", "unexpected '%'"),
        ("lamda", "did you mean 'lambda'"),
        ("sine(x)", "did you mean 'sin'"),
        ("sin", "is a function"),
        ("x(1 + y)", r"x \* \("),
        ("z", "no coordinate z"),
        ("u", "only a quantity"),
        ("NaN", "not a finite number"),
        ("1e999", "overflows"),
        ("1e200 * 1e200", "overflows"),
        ("9^9^9", "overflows"),
        ("9**9**9**9", "overflows"),
        ("x^9^9", "exponent"),
        ("x / (1 - 1)", "divides by zero"),
        ("1 / (0 * x)", "divides by zero"),
        ("sqrt(-1)", "not a real number"),
        ("(-8)^0.5", "not a real number"),
        ("(-2)^x", "positive base"),
        pytest.param("1+" * MAX_LENGTH + "1", "limit is 20,000", id="long"),
        pytest.param("(" * 5000 + "1" + ")" * 5000, "nested more than 40", id="parentheses"),
        pytest.param("-" * 5000 + "1", "nested more than 40", id="signs"),
        pytest.param("1^" * 5000 + "1", "nested more than 40", id="powers"),
    ],
)
def test_mistakes(text, words):
    with pytest.raises(InputError, match=words):
        value(text)


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "__import__('os').mkdir({!r})"])
def test_python_in_a_formula_is_not_run(code, tmp_path):
    with pytest.raises(InputError):
        value(code.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())
