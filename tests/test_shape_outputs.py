"""All that leaves a run on a curved or moving domain is in real coordinates."""

import pickle

import numpy as np
import pytest
import ufl
from round_parts import INNER, OUTER, sector

import scfe_dolfinx as scfe


def ring(counts=(2, 4), order=3, moving=True, spread=0.4):
    """A quarter of a ring or tube from r = 1 to R = 2 + t, with u = q log(r) / log(R)."""
    msh, tags = sector(counts, order)
    x, dim = ufl.SpatialCoordinate(msh), len(counts)
    q, t = scfe.Parameter(msh, "q", (1, 3)), scfe.Parameter(msh, "t", (-spread / 2, spread))
    outwards = (1 - 1 / ufl.sqrt(x[0] ** 2 + x[1] ** 2)) * ufl.as_vector([x[0], x[1], 0][:dim])
    return scfe.Problem(
        msh,
        [q, t] if moving else [q],
        coefficient=1.0,
        facet_tags=tags,
        dirichlet={INNER: 0, OUTER: q},
        displacement=t * outwards if moving else None,
        quantities={"flow": scfe.Flux(OUTER)},
    )


def exact(y, x):
    return y[0] * np.log(np.hypot(x[0], x[1])) / np.log(2 + y[1])


@pytest.fixture(scope="module")
def moving():
    return scfe.solve(ring(), rtol=0.005, qtol=1e-4)


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_a_loaded_or_pickled_solution_keeps_its_domain(meshes, tmp_path):
    solution = scfe.solve(ring(), rtol=0.02, meshes=meshes)
    solution.save(tmp_path / "ring.npz")
    y, x = [2.5, 0.35], np.array([[2.3, 0.3], [0.75, 0.7]])
    assert solution.evaluate(y, x) == pytest.approx(exact(y, x.T), abs=0.01)
    for copy in (scfe.load(tmp_path / "ring.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy.evaluate(y, x), solution.evaluate(y, x))
        assert np.array_equal(copy.gradient(y, x), solution.gradient(y, x))
        assert copy.quantities["flow"](y) == solution.quantities["flow"](y)
        assert copy.quantities["flow"].error_at(y) == solution.quantities["flow"].error_at(y)
