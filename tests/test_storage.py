"""Saved solutions: whole after loading, safe to write, and refused when damaged."""

import io
import json
import resource
import signal
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import ufl
from problems import LEFT, box, run_python
from stored_ring import stored_ring

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of

DATA = Path(__file__).parent / "data"
Y, X = [[1.2, 0.3], [2.9, 1.0]], [[0.5, 0.5], [0.1, 0.77], [1, 1]]


def stored_problem():
    """The problem of the files in data/: u = q (2 x - x^2) / (2 k). Never change it."""
    msh, tags = box(2, 2)
    k = scfe.Parameter(msh, "k", scipy.stats.beta(2, 5, 1, 2))
    q = scfe.Parameter(msh, "Wärme", (0.25, 1))
    quantities = {"heat": lambda u: 3 * u * ufl.dx, "loss": lambda u: k * u.dx(0) * ufl.ds(LEFT)}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": quantities}
    return scfe.Problem(msh, [k, q], coefficient=k, source=q, **data)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "solution.npz"
    scfe.solve(stored_problem(), rtol=0.05).save(path)
    return path


@pytest.mark.parametrize("meshes", ["single", "per-point", "uniform", "fixed"])
def test_a_loaded_solution_is_the_saved_one(meshes, tmp_path):
    solution = scfe.solve(stored_problem(), meshes=meshes, degree=1, rtol=0.1, nodes="leja")
    solution.save(tmp_path / "result")
    loaded = scfe.load(tmp_path / "result")
    for name in ("converged", "stop_reason", "error_bound", "dofs", "history", "parameters"):
        assert getattr(loaded, name) == getattr(solution, name)
    for name in ("points", "indices", "eta"):
        assert np.array_equal(getattr(loaded, name), getattr(solution, name))
    assert dict(loaded.margin) == dict(solution.margin)
    assert np.array_equal(loaded.evaluate(Y, X), solution.evaluate(Y, X))
    assert np.array_equal(loaded.gradient(Y, X), solution.gradient(Y, X))
    assert np.array_equal(loaded.variance().x.array, solution.variance().x.array)
    for name, quantity in solution.quantities.items():
        assert loaded.quantities[name].sobol() == quantity.sobol()
        assert np.array_equal(loaded.quantities[name].sample(5, 1), quantity.sample(5, 1))
    with np.load(tmp_path / "result", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind in "fiu" for name in arrays)


@pytest.mark.parametrize("name", ["version1_single.npz", "version1_per_point.npz"])
def test_files_of_version_1_open_and_go_on(name):
    solution = scfe.load(DATA / name)
    (k, q), x = np.array(Y).T, np.array(X)[:, 0]
    assert solution.converged
    assert solution.evaluate(Y, X) == pytest.approx(np.outer(q / k, x - x**2 / 2), rel=0.01)
    assert solution.quantities["heat"](Y) == pytest.approx(q / k, rel=0.01)
    mean = 0.625 * scipy.stats.beta(2, 5, 1, 2).expect(lambda t: 1 / t)
    assert solution.quantities["heat"].mean == pytest.approx(mean, rel=0.01)
    assert solution.quantities["loss"].sobol().first["Wärme"] == pytest.approx(1, abs=0.01)
    assert solution.history[-1].error_bound == solution.error_bound < 0.01
    assert scfe.solve(stored_problem(), start=solution, rtol=1e-4).converged


def test_a_file_of_version_5_opens_with_its_outline_and_goes_on():
    solution = scfe.load(DATA / "version5_outline.npz")
    (k, q), outline = np.array(Y).T, result_of(solution).outline
    assert solution.quantities["heat"](Y) == pytest.approx(q / k, rel=0.01)
    assert outline.regions == [("the whole domain", 1, ("coefficient = k", "source = Wärme"))]
    assert [part.size for part in outline.boundaries] == [1, 3]
    assert scfe.solve(stored_problem(), start=solution, rtol=1e-4).converged


def test_a_file_of_version_6_opens_with_its_bounds_at_single_values_and_goes_on():
    solution = scfe.load(DATA / "version6_bounds.npz")
    (k, q), heat = np.array(Y).T, solution.quantities["heat"]
    errors, bars = abs(heat(Y) - q / k), heat.error_at(Y)
    assert np.all(errors <= bars)
    assert np.all(bars <= np.minimum(5 * errors, 0.9 * heat.error_bound))
    assert scfe.solve(stored_problem(), start=solution, rtol=0.02).converged


@pytest.mark.parametrize(("name", "order"), [("moving", 2), ("model_error", 1)])
def test_files_of_version_7_open_with_their_domain_and_go_on(name, order):
    solution = scfe.load(DATA / f"version7_{name}.npz")
    flow, y, R = solution.quantities["flow"], [3, 0.2], 2.2
    error = abs(flow(y) + 3 * np.pi / (1 - R**-2))
    assert (flow.model_error is None) == (order == 2)
    assert error <= flow.error_bound + (flow.model_error or 0)
    u = solution.evaluate(y, [[2.1, 0], [0, 1.5]])
    assert u == pytest.approx((1 - np.array([2.1, 1.5]) ** -2) / (1 - R**-2), abs=0.02)
    assert result_of(solution).outline.motions[0].startswith("displacement along x = ")
    assert scfe.solve(stored_ring(moving=True, order=order), start=solution, qtol=0.001).converged


def test_an_older_file_gives_its_error_bar_at_every_value():
    heat = scfe.load(DATA / "version5_outline.npz").quantities["heat"]
    assert heat.error_at(Y).tolist() == [heat.error_bound] * 2


def rewritten(source, target, name, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return target


def with_array(change):
    def edit(data):
        buffer = io.BytesIO()
        np.save(buffer, change(np.load(io.BytesIO(data))))
        return buffer.getvalue()

    return edit


def newer(header):
    return np.frombuffer(json.dumps(json.loads(header.tobytes()) | {"version": 99}).encode(), "u1")


def absurd(_):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**14, 2)}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("header.npy", with_array(newer), "version 99.*upgrade"),
        ("mesh0/x.npy", absurd, "declares the shape"),
        ("indices.npy", with_array(lambda i: i + 40), "do not fit"),
        ("mesh0/cells.npy", with_array(lambda cells: cells + 1000), "do not exist"),
        ("eta.npy", with_array(lambda eta: eta.astype(object)), "corrupted"),
    ],
)
def test_unsound_files_are_refused(saved, tmp_path, name, change, words):
    with pytest.raises(scfe.InputError, match=words):
        scfe.load(rewritten(saved, tmp_path / "bad.npz", name, change))


def in_domain(key, change):
    def edit(data):
        header = json.loads(data.tobytes())
        header["domain"][key] = change(header["domain"][key])
        return np.frombuffer(json.dumps(header).encode(), "u1")

    return edit


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("domain/cells", lambda cells: cells + 1000),
        ("domain/x", lambda x: x * np.nan),
        ("domain/function0/rows", lambda rows: rows + 1),
        ("domain/function0/values", lambda values: values[:, 1:]),
        ("mesh0/ancestor", lambda ancestor: ancestor + 1),
        ("header", in_domain("steps", lambda steps: steps[::-1])),
        ("header", in_domain("steps", lambda steps: [{"parameter": 2}, *steps[1:]])),
        ("header", in_domain("steps", lambda steps: [*steps, {"operation": "eval"}])),
        ("header", in_domain("gradient", lambda steps: steps[1:])),
        ("header", in_domain("degree", lambda _: 10**6)),
    ],
)
def test_an_unsound_domain_is_refused(tmp_path, name, change):
    source, path = DATA / "version7_moving.npz", tmp_path / "bad.npz"
    with pytest.raises(scfe.InputError, match="corrupted"):
        scfe.load(rewritten(source, path, f"{name}.npy", with_array(change)))


def test_damage_is_refused_or_harmless(saved, tmp_path):
    data, path, rng = saved.read_bytes(), tmp_path / "bad.npz", np.random.default_rng(0)
    expected = scfe.load(saved).evaluate(Y, X)
    for length in (0, 10, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(scfe.InputError, match="truncated"):
            scfe.load(path)
    refused = 0
    for place in [*rng.integers(len(data), size=60), *rng.integers(-1500, 0, size=60)]:
        damaged = bytearray(data)
        damaged[place] ^= 0x55
        path.write_bytes(damaged)
        try:
            assert np.array_equal(scfe.load(path).evaluate(Y, X), expected)
        except scfe.InputError:
            refused += 1
    assert refused > 60
    with pytest.raises(scfe.InputError, match="No such file"):
        scfe.load(tmp_path / "missing.npz")


def test_a_failed_write_leaves_the_earlier_file(saved, tmp_path):
    """A limit on file size fails a write part of the way through, as a full disk does."""
    path, solution = tmp_path / "solution.npz", scfe.load(saved)
    solution.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="earlier file is unchanged"):
            solution.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_run_killed_at_twenty_moments(tmp_path):
    result = run_python(1, Path(__file__).parent / "jobs" / "killed.py", tmp_path)
    assert result.returncode == 0, result.stderr
    folders = sorted(tmp_path.iterdir())
    assert len(folders) == 20
    assert sum((folder / ".state.npz.partial").exists() for folder in folders) >= 5
    states = [scfe.load(path) for path in tmp_path.glob("*/state.npz")]
    assert len({state.dofs for state in states}) >= 3
    state = max((state for state in states if not state.converged), key=lambda state: state.dofs)
    resumed = scfe.solve(scfe.examples.karhunen_loeve(3), start=state)
    assert resumed.converged
    assert resumed.history[len(state.history)].dofs == state.dofs
