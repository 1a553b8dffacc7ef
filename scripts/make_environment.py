"""Make or update an environment, with the package in editable mode and the tools that test it.

If the interpreter that runs this script has a supported DOLFINx, a new environment borrows that
interpreter's packages and changes none of them. Otherwise it gets the packages of environment.yml
from conda-forge, with a Python of its own. This script therefore has to run on Python 3.8.
"""

from __future__ import annotations

import argparse
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT_FILE = ROOT / "environment.yml"
CONSTRAINTS = ROOT / "constraints.txt"

# Files in an environment that tell its state.
INSTALLED = "installed"  # Everything is there and was checked. The Makefile looks for this one.
UNFINISHED = "unfinished"  # Python and DOLFINx may be half there, so the next run starts again.
CONDA_SPECS = "conda-specs.txt"  # The packages are conda-forge's, solved for these requirements.
CONDA_CONSTRAINTS = "conda-constraints.txt"  # What pip has to respect beside those packages.
BORROWED_CONSTRAINTS = "borrowed-constraints.txt"  # The packages are another interpreter's.

# The last release that runs on Python 3.8 and 3.9, which macOS and older Linux systems ship.
RATTLER = "py-rattler==0.25.0"
# DOLFINx and petsc4py were compiled against these.
COMPILED_AGAINST = ("mpi4py", "numpy")
# Their verdicts change between releases, so they are pinned in every environment.
LINTERS = ("import-linter", "mypy", "ruff")

CHECK_DOLFINX = (
    "import sys; assert sys.version_info >= (3, 12); "
    "from scfe_dolfinx import installation; installation.check()"
)
# Forms are compiled by a plain `gcc` or `clang`, which has to be the environment's own also when
# nobody has activated it. Python runs this line of a .pth file at each start.
BIN_ON_PATH = (
    "import os, sys; own = os.path.join(sys.prefix, 'bin'); "
    "path = os.environ.get('PATH', os.defpath); "
    "os.environ['PATH'] = path if own in path.split(os.pathsep) else own + os.pathsep + path\n"
)
# The standard library's scripts `activate`, `activate.fish` and so on, without the rest of a venv.
WRITE_ACTIVATION_SCRIPTS = """
import os, sys, types, venv
name = os.path.basename(sys.prefix)
venv.EnvBuilder().setup_scripts(types.SimpleNamespace(
    env_dir=sys.prefix, env_name=name, prompt=name, env_exe=sys.executable,
    bin_name="bin", bin_path=os.path.join(sys.prefix, "bin"),
))
"""


def run(*command: str | Path, failure: str, **variables: str) -> None:
    """Run a command in the repository with some more variables, and exit if it fails."""
    if subprocess.run(command, cwd=ROOT, env={**os.environ, **variables}, check=False).returncode:
        sys.exit(failure)


def succeeds(python: Path | str, code: str) -> bool:
    """Return whether an interpreter runs some code without an error."""
    result = subprocess.run([python, "-c", code], cwd=ROOT, capture_output=True, check=False)
    return result.returncode == 0


def output_of(python: Path, code: str) -> str:
    """Return what an interpreter prints when it runs some code, ignoring PYTHONPATH."""
    return subprocess.check_output([python, "-I", "-c", code], text=True).strip()


def package_name(requirement: str) -> str:
    """Return the name that a requirement of pip or conda begins with, in one spelling."""
    return re.sub(r"[_.]", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def tested_pins() -> dict[str, str]:
    """Return the lines of constraints.txt by the name of their package."""
    lines = CONSTRAINTS.read_text().splitlines()
    return {package_name(line): line for line in lines if "==" in line}


def conda_specs(text: str, replacements: list[str]) -> list[str]:
    """Return the requirements of an environment file.

    No reader of YAML is installed yet, so the list has to be flat, with one entry on each line.

    Args:
        text: The contents of the file.
        replacements: Changes such as `mpich:openmpi`, each of which names a package of the file
            and the requirement that takes its place.
    """
    specs, section = {}, ""
    for raw in text.splitlines():
        line = re.sub(r"(^|\s)#.*", "", raw).rstrip()
        if line[:1].isalpha():
            section = line
        elif line and section == "dependencies:":
            entry = re.fullmatch(r"""\s*-\s+["']?(\w[^:"']*)["']?""", line)
            if not entry:
                sys.exit(f"environment.yml: expected one package, but found {line.strip()!r}.")
            specs[package_name(entry[1])] = entry[1]
    if not specs:
        sys.exit("environment.yml: expected `dependencies:`, and then one package on each line.")
    for replacement in replacements:
        name, _, spec = replacement.partition(":")
        if name not in specs or not spec:
            sys.exit(f"--replace {replacement}: expected a package of environment.yml, then :SPEC.")
        specs[name] = spec
    return list(specs.values())


def install_rattler(folder: Path) -> None:
    """Put py-rattler into an empty folder, with this interpreter's ensurepip or else its pip."""
    python: Path | str = sys.executable
    if succeeds(python, "import ensurepip"):
        venv.create(folder / "pip", symlinks=True, with_pip=True)
        python = folder / "pip" / "bin" / "python"
    elif not succeeds(python, "import pip"):
        sys.exit(
            f"{python} has neither pip nor ensurepip, so it cannot fetch the installer. Add one "
            "(Debian, Ubuntu: apt-get install python3-venv), or set PYTHON to another Python."
        )
    options = ["--quiet", "--disable-pip-version-check", "--only-binary=:all:", "--target", folder]
    failure = f"pip could not install {RATTLER}: mend the cause above and try again."
    run(python, "-m", "pip", "install", *options, RATTLER, failure=failure)


def install_conda_packages(prefix: Path, specs: list[str]) -> None:
    """Install or update conda-forge's packages, unless the environment has these already."""
    record, wanted = prefix / CONDA_SPECS, "\n".join(specs) + "\n"
    if record.exists() and record.read_text() == wanted:
        return
    print(
        f"Installing environment.yml from conda-forge into {prefix.name}; "
        "the first time downloads about 1 GB",
        flush=True,
    )
    script = Path(__file__).resolve().with_name("install_conda_packages.py")
    with tempfile.TemporaryDirectory() as folder:
        install_rattler(Path(folder))
        failure = "conda-forge's packages did not install: mend the cause above and try again."
        command = [sys.executable, script, prefix, prefix / UNFINISHED, *specs]
        run(*command, failure=failure, PYTHONPATH=folder)
    record.write_text(wanted)


def prepare_conda_environment(prefix: Path) -> None:
    """Let a conda environment be used like a virtual one, and write its constraints for pip."""
    python = prefix / "bin" / "python"
    # This hides the packages in the user's home folder, which would come before conda-forge's.
    (prefix / "pyvenv.cfg").write_text("include-system-site-packages = false\n")
    site_packages = output_of(python, "import sysconfig; print(sysconfig.get_path('purelib'))")
    Path(site_packages, "bin-on-path.pth").write_text(BIN_ON_PATH)
    output_of(python, WRITE_ACTIVATION_SCRIPTS)

    # What pip adds has its tested version. What conda-forge brought is not pinned, so pip
    # replaces it only if a tool needs a later release, and never if DOLFINx was built against it.
    pins = tested_pins()
    for package in metadata.distributions(path=[site_packages]):
        name = package_name(package.metadata["Name"] or "")
        if name in COMPILED_AGAINST:
            pins[name] = f"{name}=={package.version}"
        elif (package.read_text("INSTALLER") or "").strip() != "pip" and name not in LINTERS:
            pins.pop(name, None)
    (prefix / CONDA_CONSTRAINTS).write_text("\n".join(pins.values()) + "\n")


def borrow_packages(prefix: Path) -> None:
    """Make a virtual environment that sees this interpreter's packages and programs.

    `venv --system-site-packages` would not do: it skips a parent that is itself a virtual
    environment, as the one of the FEniCSx image is.
    """
    print(f"Making {prefix.name} from {sys.executable}, with its DOLFINx", flush=True)
    venv.create(prefix, symlinks=True, with_pip=True)
    folders = [
        folder
        for folder in (site.getusersitepackages(), *site.getsitepackages())
        if folder in sys.path
    ]
    lines = [f"import site; site.addsitedir({folder!r})" for folder in folders]
    if library := min(Path(sys.prefix, "lib").glob("libmpi.so.*"), default=None):
        # The wheel of mpi4py would look for it in the borrower's folder.
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
    site_packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(prefix)}))
    (site_packages / "borrowed.pth").write_text("\n".join(lines) + "\n")
    for name in ("mpirun", "mpiexec", "gmsh"):
        if program := shutil.which(name, path=Path(sys.executable).parent):
            # Not a link: MPICH looks for its proxy beside the path that it was called by.
            wrapper = prefix / "bin" / name
            wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(program)} "$@"\n')
            wrapper.chmod(0o755)
    pins = [f"{name}=={metadata.version(name)}" for name in COMPILED_AGAINST]
    pins += [pin for name, pin in tested_pins().items() if name in LINTERS]
    (prefix / BORROWED_CONSTRAINTS).write_text("\n".join(pins) + "\n")


def discard_unfinished(prefix: Path) -> None:
    """Empty an environment whose set-up was cut short. Its marker stays, in case this is too."""
    if not (prefix / UNFINISHED).exists():
        return
    if Path(sys.prefix).resolve() == prefix.resolve():
        sys.exit(f"{prefix.name} is unfinished: set PYTHON to a Python outside it, or unset it.")
    print(f"{prefix.name} is unfinished, so its set-up starts again", flush=True)
    for path in prefix.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.name != UNFINISHED:
            path.unlink()


def source_of_dolfinx(prefix: Path, may_borrow: bool) -> str:
    """Return "conda", "borrowed" or "wheel": where an environment has its DOLFINx, or will get it.

    Exits if the folder holds something that this script did not make.
    """
    if not any(path.name != UNFINISHED for path in prefix.glob("*")):
        return "borrowed" if may_borrow and succeeds(sys.executable, CHECK_DOLFINX) else "conda"
    if not (prefix / "bin" / "python").exists():
        sys.exit(f"{prefix.name} has no working Python: delete that folder and try again.")
    if (prefix / CONDA_SPECS).exists():
        return "conda"
    if (prefix / BORROWED_CONSTRAINTS).exists():
        return "borrowed"
    if any(prefix.glob("lib/*/*/dolfinx_solver_real-*")):
        return "wheel"
    sys.exit(
        f"{prefix.name} was not made by this set-up: delete the folder and try again. "
        "To keep a DOLFINx that it has, rename the folder and set PYTHON to its Python."
    )


def require_compiler() -> None:
    """Exit unless the C compiler that this interpreter names is on the path."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        sys.exit(f"DOLFINx compiles forms with {compiler}, which is missing: install it or set CC.")


def provide_dolfinx(prefix: Path, source: str, specs: list[str]) -> Path:
    """Give an environment its Python and DOLFINx, and return the file of constraints for pip."""
    if source == "wheel":
        print(
            f"{prefix.name} keeps its wheel of DOLFINx. For the official build, delete the folder.",
            flush=True,
        )
        return CONSTRAINTS
    if source == "conda" and re.search(r"\s", str(prefix)):
        sys.exit(
            f"conda-forge's compiler does not work in a path with a space, as in '{prefix}'. Move "
            "the clone, or activate an environment that has DOLFINx (docs/install.md)."
        )
    new = not (prefix / "bin").exists()
    if new:
        prefix.mkdir(exist_ok=True)
        (prefix / UNFINISHED).touch()
    if source == "conda":
        install_conda_packages(prefix, specs)
        prepare_conda_environment(prefix)
    elif new:
        borrow_packages(prefix)
    (prefix / UNFINISHED).unlink(missing_ok=True)
    return prefix / (CONDA_CONSTRAINTS if source == "conda" else BORROWED_CONSTRAINTS)


def main(argv: list[str] | None = None) -> None:
    """Create the environment if need be, install into it and check the result."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default=".venv", help="relative to the repository")
    parser.add_argument("--extra", default="dev", help="the extra of scfe_dolfinx to install")
    parser.add_argument(
        "--replace",
        action="append",
        default=[],
        metavar="PACKAGE:SPEC",
        help="install SPEC in place of a package of environment.yml, and borrow nothing",
    )
    args = parser.parse_args(argv)
    prefix = ROOT / args.folder
    python = prefix / "bin" / "python"
    specs = conda_specs(ENVIRONMENT_FILE.read_text(), args.replace)

    discard_unfinished(prefix)
    source = source_of_dolfinx(prefix, may_borrow=not args.replace)
    if source != "conda":
        require_compiler()
    (prefix / INSTALLED).unlink(missing_ok=True)
    constraints = provide_dolfinx(prefix, source, specs)

    target = f".[binary,{args.extra}]" if source == "wheel" else f".[{args.extra}]"
    print(f"Installing {target} with pip", flush=True)
    install = [python, "-m", "pip", "install", "--quiet", "-c", constraints, "--editable", target]
    failure = "pip failed: mend the cause above and try again."
    run(*install, failure=failure, PIP_ROOT_USER_ACTION="ignore")  # It takes conda for the system.
    failure = f"DOLFINx does not work in {prefix.name}: see above. Is another one on PYTHONPATH?"
    run(python, "-c", CHECK_DOLFINX, failure=failure)
    (prefix / INSTALLED).touch()


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run make again to finish the set-up.")
