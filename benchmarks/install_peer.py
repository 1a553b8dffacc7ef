"""Install Tasmanian and pyMOR into the running Python's environment, unless they already import.

Tasmanian is built from source, which takes a C++ compiler and a few minutes.
"""

import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

CONSTRAINTS = Path(__file__).resolve().parent.parent / "constraints.txt"
# pyMOR, and those of its requirements that scfe_dolfinx may not have brought.
PYMOR = ("pymor", "diskcache", "QtPy", "cyclopts")


def imports(module: str) -> bool:
    """Return whether a module loads in a fresh interpreter."""
    command = [sys.executable, "-c", f"import {module}"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def is_installed(package: str) -> bool:
    """Return whether the environment has any release of a package."""
    return any(metadata.distributions(name=package))


def install(packages: tuple[str, ...], *options: str) -> bool:
    """Install the pinned releases, and leave every other package as it is; say if that worked."""
    pins = [pin for pin in CONSTRAINTS.read_text().splitlines() if pin.split("==")[0] in packages]
    print(f"Installing {', '.join(pins)}", flush=True)
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", *options, *pins]
    # Outside a virtual environment, as in conda's, Tasmanian seeks its libraries in the user base.
    environment = os.environ | {"PYTHONUSERBASE": sys.prefix}
    return subprocess.run(command, env=environment, check=False).returncode == 0


def add_library_links() -> None:
    """Link libtasmanian*.so and libtasmanian*.so.8 to the libraries: a wheel holds no links."""
    for file in metadata.files("tasmanian") or []:
        if file.match("libtasmanian*.so.*.*"):
            library = Path(file.locate())
            stem, _, major, *_ = library.name.split(".")
            for link in (library.with_name(f"{stem}.so"), library.with_name(f"{stem}.so.{major}")):
                if not link.exists():
                    link.symlink_to(library.name)


def main() -> None:
    """Install what is missing."""
    # conda-forge's PyVista brings a release of cyclopts, which has to stay.
    missing = tuple(name for name in PYMOR if name == "pymor" or not is_installed(name))
    if not imports("pymor.basic") and not install(missing):
        sys.exit("pyMOR did not install: see above.")
    if not imports("Tasmanian"):
        print("Tasmanian takes a few minutes to build", flush=True)
        # Its build writes the environment's path into the wheel, so a cached wheel is of no use.
        if not install(("tasmanian",), "--no-cache-dir", "--force-reinstall"):
            sys.exit("Tasmanian did not build: see above. It needs a C++ compiler.")
        add_library_links()
    for module in ("pymor.basic", "Tasmanian"):
        if not imports(module):
            sys.exit(f"{module} does not load. To see why: {sys.executable} -c 'import {module}'")


if __name__ == "__main__":
    main()
