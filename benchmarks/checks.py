"""What the checks of the data and the mesh cost, as the time of building a whole Problem."""

import dataclasses
import timeit
from functools import partial
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import mesh

import scfe_dolfinx as scfe

DEMOS = Path(__file__).parents[1] / "demos"
BUDGET = 10  # Seconds. The 3D demo takes minutes at the default tolerance, so its share is lower.


def least(call, repeats=3):
    """The seconds of the fastest call."""
    return min(timeit.repeat(call, number=1, repeat=repeats))


def with_varying_data(msh):
    """A problem whose data are no polynomials, so that every cell is searched."""
    x = ufl.SpatialCoordinate(msh)
    source = ufl.sin(7 * x[0]) * ufl.exp(x[1])
    return scfe.Problem(msh, [], coefficient=2 + ufl.cos(3 * x[0]), source=source)


def main():
    """Print the share for each demo, and the time per cell as meshes grow."""
    for path in sorted(DEMOS.glob("*/problem.toml")):
        problem = scfe.read_problem(path)
        checks = least(partial(dataclasses.replace, problem))
        run = least(partial(scfe.solve, problem, max_seconds=BUDGET))
        print(f"{path.parent.name:16}{checks:7.3f} s, {checks / run:6.1%} of a default solve")
    for create, dim, sizes in (
        (mesh.create_unit_square, 2, (125, 500)),
        (mesh.create_unit_cube, 3, (17, 44)),
    ):
        for size in sizes:
            msh = create(MPI.COMM_SELF, *[size] * dim)
            cells = msh.topology.index_map(dim).size_global
            seconds = least(partial(with_varying_data, msh), repeats=1)
            print(f"{dim}D {cells:9,} cells {1e6 * seconds / cells:6.1f} microseconds each")


if __name__ == "__main__":
    main()
