"""The problems that the peers solve, stated with plain DOLFINx. Nothing here uses scfe_dolfinx."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

# The corners of the unit square are mild singularities, for which three refinements are enough.
SQUARE_CORNERS = tuple((np.array(corner), 3) for corner in product((0, 1), repeat=2))
ROOT, COOLED = 1, 2  # The facet tags of the fin.


def unit_square(side: int) -> mesh.Mesh:
    """Return the uniform mesh with so many squares along a side."""
    return mesh.create_unit_square(MPI.COMM_SELF, side, side)


def triangles(x: np.ndarray, cells: np.ndarray) -> mesh.Mesh:
    """Return the mesh with the vertices x, (n, 2), and the cells (m, 3)."""
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), ufl.Mesh(element), x)


@dataclass(frozen=True)
class Model:
    """-div(a grad u) = f with a = a_0 + y_1 a_1 + ... + y_N a_N.

    Attributes:
        parameters: N.
        terms: Maps points (3, m) to a_0, ..., a_N there, shape (N + 1, m).
        source: Maps points (3, m) to f there. It is constant on each cell.
        piecewise_constant: Whether a is constant on each cell, too.
        sides: The uniform meshes that fit the data, by squares along a unit of length.
        singularities: Points where u is singular, each with how often to refine there for a
            reference solution.
        coarse_side: The uniform mesh from which that refinement starts.
        uniform: Maps one of `sides` to its mesh.
        ranges: The ends of positive ranges of y, (N, 2). Without them, y is in [-1, 1]^N.
        strong: The number of leading parameters that matter enough to test all their corners.
        hardest: The corner of [-1, 1]^N with the strongest singularities, if it is not the lowest.
        cooled: Whether a unit flux enters at x_2 = 0, and the rest of the boundary loses y_N u.
            Otherwise u = 0 on the boundary.
    """

    parameters: int
    terms: Callable[[np.ndarray], np.ndarray]
    source: Callable[[np.ndarray], np.ndarray]
    piecewise_constant: bool
    sides: tuple[int, ...]
    singularities: tuple[tuple[np.ndarray, int], ...]
    coarse_side: int = 16
    uniform: Callable[[int], mesh.Mesh] = unit_square
    ranges: np.ndarray | None = None
    strong: int = 6
    hardest: np.ndarray | None = None
    cooled: bool = False

    def parameters_at(self, t: np.ndarray) -> np.ndarray:
        """Map points of [-1, 1]^N to values of y. Positive ranges are spanned geometrically."""
        if self.ranges is None:
            return t
        low, high = self.ranges.T
        return np.clip(low * (high / low) ** ((1 + t) / 2), low, high)


def inclusion() -> Model:
    """Return the inclusion problem of Feischl and Scaglioni."""
    lows = [np.array([1 + 5 * i, 1 + 5 * j]) / 16 for j in range(3) for i in range(3)]
    heated = lows.pop(4)
    gammas = [1, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02, 0.01]

    def square(low: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.all(abs(x[:2].T - low - 0.125) < 0.125, axis=1)

    def terms(x: np.ndarray) -> np.ndarray:
        inclusions = [gamma * square(low, x) for gamma, low in zip(gammas, lows, strict=True)]
        return np.array([np.full(x.shape[1], 1.1), *inclusions])

    singularities = tuple(
        (low + offset, depth)
        for low, depth in zip([*lows, heated], [10, 8, 6, 4, 3, 2, 1, 1, 2], strict=True)
        for offset in product((0, 0.25), repeat=2)
    )
    singularities += SQUARE_CORNERS
    sides = tuple(range(16, 145, 16))
    return Model(8, terms, lambda x: 100.0 * square(heated, x), True, sides, singularities)


def karhunen_loeve(count: int) -> Model:
    """Return the truncated Karhunen-Loève expansion with correlation length 1/2."""
    length = 0.5
    scale = np.sqrt(np.sqrt(np.pi) * length) / 3

    def terms(x: np.ndarray) -> np.ndarray:
        rows = [np.ones(x.shape[1]), np.full(x.shape[1], scale / np.sqrt(2))]
        for n in range(2, count + 1):
            frequency, wave = n // 2 * np.pi, np.cos if n % 2 else np.sin
            rows.append(scale * np.exp(-((frequency * length) ** 2) / 8) * wave(frequency * x[0]))
        return np.array(rows)

    sides = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64)
    return Model(count, terms, lambda x: np.ones(x.shape[1]), False, sides, SQUARE_CORNERS)


def thermal_block() -> Model:
    """Return the heated square of 3 x 3 blocks, each with a conductivity in [0.1, 1]."""

    def terms(x: np.ndarray) -> np.ndarray:
        block = np.floor(3 * x[0]) + 3 * np.floor(3 * x[1])
        return 1.0 * (block == np.arange(-1, 9)[:, None])

    # On a checkerboard, a refinement at the crossings takes only a quarter off the error.
    crossings = tuple((np.array(point) / 3, 16) for point in product((1, 2), repeat=2))
    return Model(
        9,
        terms,
        lambda x: np.ones(x.shape[1]),
        piecewise_constant=True,
        sides=tuple(range(3, 145, 3)),
        singularities=crossings + SQUARE_CORNERS,
        coarse_side=6,
        ranges=np.array([(0.1, 1.0)] * 9),
        strong=9,
        hardest=(-1.0) ** np.arange(9),
    )


def thermal_fin() -> Model:
    """Return the post with four pairs of fins, with y = (k_1, ..., k_4, h)."""

    def terms(x: np.ndarray) -> np.ndarray:
        part = np.where(abs(x[0]) < 0.5, 0, np.ceil(x[1]))
        return 1.0 * (part == np.arange(6)[:, None])

    def uniform(side: int) -> mesh.Mesh:
        box = mesh.create_rectangle(MPI.COMM_SELF, [(-3, 0), (3, 4)], (6 * side, 4 * side))
        cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
        x = mesh.compute_midpoints(box, 2, cells).T
        return mesh.create_submesh(box, 2, cells[(abs(x[0]) < 0.5) | (x[1] % 1 > 0.75)])[0]

    # The fins meet the post in re-entrant corners, and the flux jumps at the ends of the root.
    heights = [(0, 2), *product((0.75, 1, 1.75, 2, 2.75, 3, 3.75, 4), [9])]
    return Model(
        5,
        terms,
        lambda x: np.zeros(x.shape[1]),
        piecewise_constant=True,
        sides=tuple(range(4, 65, 4)),
        singularities=tuple(
            (np.array([x, height]), depth) for x in (-0.5, 0.5) for height, depth in heights
        ),
        coarse_side=4,
        uniform=uniform,
        ranges=np.array([*[(0.1, 10.0)] * 4, (0.01, 1.0)]),
        hardest=np.ones(5),
        cooled=True,
    )


MODELS = {
    "inclusion": inclusion(),
    "kl5": karhunen_loeve(5),
    "kl11": karhunen_loeve(11),
    "block": thermal_block(),
    "fin": thermal_fin(),
}


class Data:
    """The weak form of a model on a space.

    Attributes:
        fixed: The dofs at which u = 0.
        ds: The measure of the boundary with its tags, if the model is cooled.
    """

    def __init__(self, model: Model, V: fem.FunctionSpace, extra_quadrature: int) -> None:
        msh, degree = V.mesh, 2 * V.ufl_element().degree - 2
        cellwise = W = fem.functionspace(msh, ("DG", 0))
        if not model.piecewise_constant:
            degree += extra_quadrature
            W = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=degree))
        self._dx, self.ds = ufl.dx(degree=degree), None
        self._a, self._f, self._h = fem.Function(W), fem.Function(cellwise), fem.Constant(msh, 0.0)
        self._f.interpolate(model.source)
        self._terms = model.terms(W.tabulate_dof_coordinates().T)
        msh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(msh.topology)
        self.fixed = fem.locate_dofs_topological(V, 1, facets[:0] if model.cooled else facets)
        if model.cooled:
            at_root = np.isclose(mesh.compute_midpoints(msh, 1, facets)[:, 1], 0)
            tags = mesh.meshtags(msh, 1, facets, np.where(at_root, ROOT, COOLED).astype(np.int32))
            self.ds = ufl.Measure("ds", msh, subdomain_data=tags)

    def bilinear(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the left-hand side."""
        form = self._a * ufl.inner(ufl.grad(u), ufl.grad(v)) * self._dx
        return form + self._h * u * v * self.ds(COOLED) if self.ds else form

    def linear(self, v: ufl.core.expr.Expr) -> ufl.Form:
        """Return the right-hand side."""
        form = self._f * v * ufl.dx
        return form + v * self.ds(ROOT) if self.ds else form

    def move_to(self, y: np.ndarray, constant: float = 1.0) -> None:
        """Set the data to those at y, with a_0 multiplied by `constant`."""
        self._a.x.array[:] = constant * self._terms[0] + y @ self._terms[1:]
        self._h.value = y[-1]


class PlainSolver:
    """Assembles and factorises anew for each y."""

    def __init__(self, model: Model, msh: mesh.Mesh, degree: int, package: str = "mumps") -> None:
        self.V = V = fem.functionspace(msh, ("Lagrange", degree))
        self.data = data = Data(model, V, extra_quadrature=1)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.problem = LinearProblem(
            data.bilinear(u, v),
            data.linear(v),
            bcs=[fem.dirichletbc(0.0, data.fixed, V)],
            petsc_options_prefix="peer_",
            petsc_options={
                "ksp_type": "preonly",
                "ksp_error_if_not_converged": True,
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": package,
                "pc_factor_mat_ordering_type": "nd" if package == "petsc" else "external",
            },
            jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
        )
        self.problem.A.setOption(self.problem.A.Option.SPD, True)
        if package == "mumps":
            # Approximate minimum fill factorises these matrices faster than the default ordering.
            pc = self.problem.solver.getPC()
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(7, 2)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return the dofs of the solution at y."""
        self.data.move_to(y)
        return self.problem.solve().x.array.copy()
