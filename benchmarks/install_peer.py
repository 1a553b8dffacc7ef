"""Install Tasmanian into the running Python's environment, unless it already imports.

It is built from source, which takes a C++ compiler and a few minutes.
"""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

CONSTRAINTS = Path(__file__).resolve().parent.parent / "constraints.txt"


def imports() -> bool:
    """Return whether Tasmanian loads in a fresh interpreter."""
    command = [sys.executable, "-c", "import Tasmanian"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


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
    """Install the pinned release, and leave every other package as it is."""
    if imports():
        return
    (pin,) = (pin for pin in CONSTRAINTS.read_text().splitlines() if pin.startswith("tasmanian=="))
    print(f"Building {pin}, which takes a few minutes", flush=True)
    # Its build writes the environment's path into the wheel, so a cached wheel is of no use.
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-cache-dir",
        "--no-deps",
        pin,
    ]
    if subprocess.run(install, check=False).returncode:
        sys.exit("Tasmanian did not build: see above. It needs a C++ compiler.")
    add_library_links()
    if not imports():
        sys.exit(f"Tasmanian does not load. To see why: {sys.executable} -c 'import Tasmanian'")


if __name__ == "__main__":
    main()
