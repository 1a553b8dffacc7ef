"""`scfe init`."""

import argparse
import os
import shlex
from pathlib import Path

from mpi4py import MPI

from scfe_dolfinx.cli.terminal import counted, say
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.mesh_file.domain import Domain, read_mesh
from scfe_dolfinx.io.problem_file.blank import blank_problem
from scfe_dolfinx.io.text import write_whole
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.overlap import check_glued
from scfe_dolfinx.parallel import collective_errors


def main(args: argparse.Namespace) -> int:
    """Read a mesh, and write a problem file for it."""
    with collective_errors(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            _write([Path(name).expanduser() for name in args.mesh], args.out, args.overwrite)
    return 0


def _write(meshes: list[Path], name: str | None, overwrite: bool) -> None:
    out = Path(name or f"{meshes[0].stem}.toml").expanduser()
    if out.suffix.lower() != ".toml" or out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out: found {out}; name a .toml file in a folder that exists")
    if out.exists() and not overwrite:
        raise InputError(f"{out}: it exists; name another with --out, or give --overwrite")
    mesh = read_mesh(meshes)
    try:  # Better now than after the file is filled in.
        check_glued(InitialMesh(Domain(mesh, MPI.COMM_SELF).msh))
    except InputError as error:
        raise InputError(f"{meshes[0]}: {str(error).removeprefix('msh: ')}") from None
    home = out.parent.resolve()
    paths = [Path(os.path.relpath(file.parent.resolve() / file.name, home)) for file in meshes]
    write_whole(out, blank_problem(mesh, [path.as_posix() for path in paths]))
    regions, points = counted(len(mesh.regions), "region"), counted(len(mesh.places), "point")
    boundaries = counted(len(mesh.boundaries), "boundary part")
    cells = f"{counted(len(mesh.cells), 'cell')} in {len(mesh.axes)}D"
    say(f"The mesh has {cells}, and names {regions}, {boundaries} and {points}.")
    say(f"Fill in {out}, and then: scfe run {shlex.quote(str(out))}")
