"""Install conda-forge packages into a folder with py-rattler, which needs no conda.

make_environment.py runs this script in a throw-away environment that has py-rattler.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import sys
from pathlib import Path

import rattler

CHANNEL = "conda-forge"


async def install(prefix: Path, specs: list[str], marker: Path) -> None:
    """Make a folder hold the given packages, and keep each installed version that still fits.

    Args:
        prefix: The folder of the environment, which may be empty.
        specs: Requirements in conda's notation, such as `petsc * real*`.
        marker: A file to create before the first change. A failed solve changes nothing.
    """
    installed = [rattler.PrefixRecord.from_path(path) for path in prefix.glob("conda-meta/*.json")]
    records = await rattler.solve(
        [CHANNEL],
        specs,
        locked_packages=installed,
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    marker.touch()
    await rattler.install(records, prefix, show_progress=sys.stderr.isatty())


def main() -> None:
    """Install what the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", type=Path)
    parser.add_argument("marker", type=Path)
    parser.add_argument("specs", nargs="+")
    args = parser.parse_args()
    try:
        asyncio.run(install(args.prefix, args.specs, args.marker))
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
    except Exception as error:  # The errors of py-rattler have no base class of their own.
        sys.exit(f"{type(error).__name__}: {error}")
    # The threads of py-rattler sometimes crash an interpreter that shuts down in the usual way,
    # which would report a whole installation as failed.
    sys.stderr.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
