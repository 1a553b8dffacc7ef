"""The scripts behind `make env`. Nothing is downloaded: the commands that would are recorded."""

import ast
import importlib.util
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
ENVIRONMENT = (ROOT / "environment.yml").read_text()


@pytest.fixture
def script():
    spec = importlib.util.spec_from_file_location("script", ROOT / "scripts/make_environment.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Machine:
    """Has no DOLFINx. It notes each step of the set-up, and fails the one that `broken` names."""

    def __init__(self, script, folder, monkeypatch):
        self.script, self.prefix, self.broken = script, folder / ".venv", None
        self.file = folder / "environment.yml"
        self.file.write_text(ENVIRONMENT)
        monkeypatch.setattr(script, "ENVIRONMENT_FILE", self.file)
        monkeypatch.setattr(script, "succeeds", lambda *_: False)
        monkeypatch.setattr(script, "install_rattler", lambda _: None)
        monkeypatch.setattr(script, "prepare_conda_environment", lambda _: None)
        monkeypatch.setattr(script, "run", self.run)

    def make(self, *arguments):
        self.steps = {}
        self.script.main([str(self.prefix), *arguments])
        assert (self.prefix / "installed").exists()
        return self.steps

    def has(self, *files):
        for file in files:
            (self.prefix / file).parent.mkdir(parents=True, exist_ok=True)
            (self.prefix / file).touch()

    def step(self, name, arguments):
        self.steps[name] = arguments
        if name == self.broken:
            self.broken = None
            raise KeyboardInterrupt

    def run(self, _python, *arguments, **_):
        if str(arguments[0]).endswith("install_conda_packages.py"):
            self.step("solve", arguments[3:])
            arguments[2].touch()
            self.has("bin/python")
            self.step("link", arguments[3:])
        else:
            self.step("pip" if "pip" in arguments else "check", arguments)


@pytest.fixture
def machine(script, tmp_path, monkeypatch):
    return Machine(script, tmp_path, monkeypatch)


def test_make_reads_the_packages_that_conda_reads(script):
    content = yaml.safe_load(ENVIRONMENT)
    assert script.conda_specs(ENVIRONMENT, []) == content["dependencies"]
    assert content["channels"] == ["conda-forge"]


def test_the_environment_file_has_the_requirements_of_the_package(script):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    specs = {spec.replace("-base", "") for spec in script.conda_specs(ENVIRONMENT, [])}
    # DOLFINx brings the first two, and PyVista the third.
    assert set(project["dependencies"]) - specs == {"mpi4py", "numpy", "vtk>=9.4"}


def test_a_replacement_changes_one_package(script):
    before, after = (set(script.conda_specs(ENVIRONMENT, r)) for r in ([], ["mpich:openmpi"]))
    assert (before - after, after - before) == ({"mpich"}, {"openmpi"})


@pytest.mark.parametrize(
    ("text", "replacements", "words"),
    [
        (ENVIRONMENT + "  - pip:\n    - emcee\n", [], "found '- pip:'"),
        ("dependencies: [python]\n", [], "one package on each line"),
        (ENVIRONMENT, ["mpch:openmpi"], "--replace mpch"),
    ],
    ids=["nested", "inline", "unknown"],
)
def test_what_cannot_be_read_is_refused(script, text, replacements, words):
    with pytest.raises(SystemExit, match=words):
        script.conda_specs(text, replacements)


def test_only_a_changed_list_is_solved_again_and_in_place(machine):
    assert list(machine.make()) == ["solve", "link", "pip", "check"]
    machine.has("added-by-the-user")
    assert list(machine.make()) == ["pip", "check"]
    machine.file.write_text(ENVIRONMENT + "  - tqdm\n")
    assert "tqdm" in machine.make()["link"]
    assert (machine.prefix / "added-by-the-user").exists()


@pytest.mark.parametrize("updating", [False, True])
@pytest.mark.parametrize("step", ["solve", "link", "pip", "check"])
def test_an_interrupted_set_up_is_not_taken_for_a_whole_one(machine, step, updating):
    if updating:
        machine.make()
        machine.file.write_text(ENVIRONMENT + "  - tqdm\n")
    machine.broken = step
    with pytest.raises(KeyboardInterrupt):
        machine.make()
    assert not (machine.prefix / "installed").exists()
    machine.has("left-over")
    assert step in machine.make()
    starts_again = step == "link" or (step == "solve" and not updating)
    assert (machine.prefix / "left-over").exists() != starts_again


@pytest.mark.parametrize(
    ("file", "target"),
    [
        ("lib/python3.12/site-packages/dolfinx_solver_real-0.11.0.dist-info", ".[binary,dev]"),
        ("borrowed-constraints.txt", ".[dev]"),
    ],
)
def test_an_environment_keeps_the_dolfinx_that_it_has(machine, file, target):
    machine.has("bin/python", file)
    steps = machine.make()
    assert list(steps) == ["pip", "check"]
    assert steps["pip"][-1] == target


def test_a_folder_of_the_user_is_left_alone(machine):
    machine.has("bin/python", "conda-meta/history")
    with pytest.raises(SystemExit, match="not made by this set-up"):
        machine.make()
    assert {path.name for path in machine.prefix.iterdir()} == {"bin", "conda-meta"}


def test_a_path_with_a_space_is_refused_before_the_download(machine):
    machine.prefix = machine.prefix.with_name("my work")
    with pytest.raises(SystemExit, match="path with a space"):
        machine.make()
    assert not machine.prefix.exists()


def test_a_python_that_cannot_install_says_what_it_lacks(script, monkeypatch, tmp_path):
    monkeypatch.setattr(script, "succeeds", lambda *_: False)
    with pytest.raises(SystemExit, match="neither pip nor ensurepip"):
        script.install_rattler(tmp_path)


def test_the_scripts_keep_to_the_syntax_of_the_oldest_python():
    for path in (ROOT / "scripts").glob("*.py"):
        ast.parse(path.read_text(), feature_version=(3, 8))


@pytest.mark.parametrize(("python", "status"), [(sys.executable, 0), ("no-such-python", 1)])
def test_a_named_python_is_the_only_one_considered(python, status):
    found = subprocess.run(
        ["sh", "scripts/find_python.sh"],
        cwd=ROOT,
        env=os.environ | {"PYTHON": python},
        capture_output=True,
        text=True,
        check=False,
    )
    assert found.returncode == status
    assert python in (found.stderr if status else found.stdout)
