"""Random fields, as release 0.2 documented them."""

import itertools

import numpy as np
import pytest
import ufl
from second_release_cases import LEFT, RIGHT, command, square, summary, table, write_square

import scfe_dolfinx as scfe

# A field with this length along y varies only along x, so its modes are those of an interval.
ENDLESS = 1e6


def gaussian(r):
    return np.exp(-(r**2) / 2)


def matern(r):
    """That with nu = 1.5."""
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


def modes_on_the_interval(correlation, length):
    """The eigenvalues, and the modes times their roots at the midpoints of 400 even parts."""
    x = (np.arange(400) + 0.5) / 400
    values, vectors = np.linalg.eigh(correlation(abs(x[:, None] - x) / length) / 400)
    return values[::-1], (vectors * np.sqrt(400 * abs(values)))[:, ::-1]


def flow_moments(correlation, length, std, count):
    """The mean and the deviation of the flow through exp(field): its harmonic mean."""
    z, w = np.polynomial.hermite_e.hermegauss(9)
    modes = std * modes_on_the_interval(correlation, length)[1][:, :count]
    flow = 1 / np.exp(-modes @ np.array(list(itertools.product(z, repeat=count))).T).mean(axis=0)
    weights = np.prod(list(itertools.product(w / w.sum(), repeat=count)), axis=1)
    return weights @ flow, np.sqrt(weights @ flow**2 - (weights @ flow) ** 2)


@pytest.mark.parametrize(
    ("options", "correlation"),
    [
        ({"covariance": "exponential"}, lambda r: np.exp(-r)),
        ({"covariance": "gaussian"}, gaussian),
        ({"covariance": "matern", "nu": 1.5}, matern),
        ({"covariance": lambda r: 4 / (1 + r**2)}, lambda r: 4 / (1 + r**2)),
    ],
    ids=["exponential", "gaussian", "matern", "function"],
)
def test_the_eigenvalues_of_each_covariance(options, correlation):
    field = scfe.random_field(square(4)[0], "g", length=[0.7, ENDLESS], modes=2, **options)
    exact = modes_on_the_interval(correlation, 0.7)[0]
    assert len(field.parameters) == 2
    assert field.eigenvalues == pytest.approx(exact[:2], rel=0.01)
    assert field.variance_kept == pytest.approx(exact[:2].sum() / exact.sum(), abs=0.005)


@pytest.mark.parametrize(("options", "count"), [({}, 4), ({"variance_kept": 0.7}, 3)])
def test_the_share_of_the_variance_keeps_equal_modes_together(options, count):
    """The shares add up to 0.67, 0.80, 0.94 and 0.96, and the second mode has a twin."""
    field = scfe.random_field(square(4)[0], "g", covariance="gaussian", length=0.58, **options)
    line = modes_on_the_interval(gaussian, 0.58)[0][:3]
    exact = np.sort(np.outer(line, line).ravel())[::-1][:count]
    assert field.eigenvalues == pytest.approx(exact, rel=0.01)
    assert field.variance_kept == pytest.approx(exact.sum(), abs=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "gaussian"},
        {"covariance": "matern", "length": 1},
        {"covariance": lambda r: 1.0 * (r < 0.5), "length": 1},
    ],
    ids=["no length", "no nu", "not definite"],
)
def test_a_bad_covariance_is_refused(options):
    with pytest.raises(scfe.InputError):
        scfe.random_field(square(4)[0], "g", **options)


def test_the_flow_through_a_lognormal_field():
    msh, tags = square(4)
    options = {"covariance": "gaussian", "length": (0.5, ENDLESS), "std": 0.4, "modes": 2}
    field = scfe.random_field(msh, "logK", **options)
    problem = scfe.Problem(
        msh,
        field.parameters,
        coefficient=ufl.exp(field.expression),
        facet_tags=tags,
        dirichlet={LEFT: 1, RIGHT: 0},
        quantities={"flow": scfe.Flux(LEFT)},
    )
    solution = scfe.solve(problem, qtol=1e-3)
    assert solution.converged
    assert dict(solution.parameters) == dict.fromkeys(["logK_1", "logK_2"], (-np.inf, np.inf))
    flow = solution.quantities["flow"]
    # The modes may be interpolated to 1% of the field's deviation.
    exact = flow_moments(gaussian, 0.5, 0.4, 2)
    assert (flow.mean, flow.std) == pytest.approx(exact, abs=1e-3 + 0.01 * 0.4)


def test_a_field_in_a_problem_file(tmp_path):
    write_square(tmp_path)
    (tmp_path / "soil.toml").write_text(f"""
        mesh = "square.msh"
        coefficient = "exp(logK)"
        dirichlet = {{ left = 1, right = 0 }}
        quantities.flow = {{ flux = "left" }}

        [fields.logK]
        covariance = "matern"
        nu = 1.5
        length = [0.7, {ENDLESS}]
        std = 0.4
        modes = 2
    """)
    solution = scfe.solve(scfe.read_problem(tmp_path / "soil.toml"), qtol=1e-3)
    flow, exact = solution.quantities["flow"], flow_moments(matern, 0.7, 0.4, 2)
    assert (flow.mean, flow.std) == pytest.approx(exact, abs=1e-3 + 0.01 * 0.4)
    assert any("logK" in sentence for sentence in solution.warnings)


def test_two_fields_and_a_parameter_on_the_command_line(tmp_path):
    """The outflow is the integral of the source, in which g keeps 4 modes by default."""
    write_square(tmp_path, 8)
    (tmp_path / "rain.toml").write_text(f"""
        mesh = "square.msh"
        coefficient = 1
        source = "-(q + g + e + w)"
        dirichlet.left = 0
        quantities.out = {{ flux = "left" }}

        [fields]
        g = {{ covariance = "gaussian", length = 0.58 }}
        e = {{ covariance = "exponential", length = [0.7, {ENDLESS}], variance_kept = 0.85 }}
        w = {{ covariance = "gaussian", length = 0.58, modes = 3 }}

        [parameters]
        q = [1, 2]
    """)
    folder = tmp_path / "run"
    flags = ("--qtol", 0.01, "--no-plots", "--no-fields", "--out", folder)
    assert command("run", tmp_path / "rain.toml", *flags).status == 0
    assert scfe.plot.sobol(scfe.load(folder / "solution.npz")).axes[0].has_data()
    found = summary(folder)
    modes = [
        f"{name}_{n + 1}" for name, count in {"g": 4, "e": 3, "w": 3}.items() for n in range(count)
    ]
    assert list(found["parameters"]) == ["q", *modes]
    assert found["parameters"]["g_1"] == [None, None]
    smooth = modes_on_the_interval(gaussian, 0.58)[1][:, 0].mean() ** 4
    rough = np.sum(modes_on_the_interval(lambda r: np.exp(-r), 0.7)[1][:, :3].mean(axis=0) ** 2)
    out, exact = found["quantities"]["out"], (1.5, np.sqrt(1 / 12 + 2 * smooth + rough))
    assert (out["mean"], out["std"]) == pytest.approx(exact, abs=0.01 * np.hypot(*exact))

    columns = table(command("eval", folder, "g_1=1.5", "--centre").out)
    assert set(columns) & set(modes) == {"g_1"}
    assert abs(columns["out"] - 1.5) == pytest.approx([1.5 * np.sqrt(smooth)], rel=0.02)
