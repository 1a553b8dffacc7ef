"""Time reading and checking a large problem against two plain DOLFINx solves on its mesh.

Usage: python benchmarks/read_mesh.py [--cells 500000]

Reading is all of `read_problem`: parsing, building the DOLFINx mesh, and every check. A solve is
a `LinearProblem` with a warm form cache, by conjugate gradients with algebraic multigrid.
"""

import argparse
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from scfe_dolfinx import read_problem

PROBLEM = """\
mesh = "{name}"
[parameters]
k = [1, 10]
head = [1, 2]
[coefficient]
1 = 1
2 = "k"
[source]
2 = 1
[dirichlet]
3 = "head"
[quantities]
mean = {{ average = "u", over = 2 }}
"""

FORMATS = {
    "Gmsh 2.2, text": ("22-text.msh", {"file_format": "gmsh22", "binary": False}),
    "Gmsh 2.2, binary": ("22-binary.msh", {"file_format": "gmsh22", "binary": True}),
    "Gmsh 4.1, text": ("41-text.msh", {"file_format": "gmsh", "binary": False}),
    "Gmsh 4.1, binary": ("41-binary.msh", {"file_format": "gmsh", "binary": True}),
    "XDMF with HDF5": ("mesh.xdmf", {}),
}


def two_layers(cells: int) -> meshio.Mesh:
    """The unit square as regions 1 and 2 with its left side as 3, numbered at random."""
    n = 2 * round((cells / 8) ** 0.5)
    rng = np.random.default_rng(0)
    node = rng.permutation((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.zeros((node.size, 3))
    points[node, 0], points[node, 1] = np.mgrid[: n + 1, : n + 1] / n
    a, b, c, d = node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]
    halves = np.stack([a, b, c, a, c, d], axis=-1).reshape(2, -1, 3)
    blocks = [("triangle", rng.permutation(half)) for half in halves]
    blocks.append(("line", np.column_stack([node[0, :-1], node[0, 1:]])))
    tags = [np.full(len(nodes), tag) for tag, (_, nodes) in enumerate(blocks, start=1)]
    entities = np.zeros((node.size, 2), dtype=int)
    entities[node[: n // 2]], entities[node[n // 2 :]], entities[node[0]] = (2, 1), (2, 2), (1, 3)
    return meshio.Mesh(
        points,
        blocks,
        point_data={"gmsh:dim_tags": entities},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )


def seconds_to_solve(msh: mesh.Mesh, degree: int) -> float:
    """Solve the Poisson equation with u = 0 on the left side."""
    start = time.perf_counter()
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, left), V)],
        petsc_options_prefix="plain_",
        petsc_options={
            "ksp_type": "cg",
            "pc_type": "gamg",
            "ksp_rtol": 1e-8,
            "ksp_error_if_not_converged": True,
        },
    ).solve()
    return time.perf_counter() - start


def main() -> None:
    """Print the time to read each format, and its ratio to two solves of degree 1 and 2."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=500_000, help="roughly how many triangles")
    layers = two_layers(parser.parse_args().cells)

    reading = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.toml")
        for label, (name, options) in FORMATS.items():
            meshio.write(path.with_name(name), layers, **options)
            path.write_text(PROBLEM.format(name=name))
            start = time.perf_counter()
            msh = read_problem(path, MPI.COMM_SELF).msh
            reading[label] = time.perf_counter() - start

    solving = {}
    for degree in (1, 2):
        seconds_to_solve(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), degree)
        solving[degree] = seconds_to_solve(msh, degree) + seconds_to_solve(msh, degree)

    print(f"{msh.topology.index_map(2).size_global:,} triangles")
    print(f"two solves: {solving[1]:.1f} s at degree 1, {solving[2]:.1f} s at degree 2 (default)")
    print(f"{'format':<18}{'seconds':>8}{'/ degree 1':>12}{'/ degree 2':>12}")
    for label, seconds in reading.items():
        print(f"{label:<18}{seconds:8.1f}{seconds / solving[1]:12.2f}{seconds / solving[2]:12.2f}")


if __name__ == "__main__":
    main()
