"""Features of the data that are narrower than the cells are resolved or refused."""

import numpy as np
import pytest
import ufl
from known_spots import spot, with_spot
from problems import LEFT, RIGHT, box

import scfe_dolfinx as scfe
from scfe_dolfinx.problem.checks import features
from scfe_dolfinx.problem.problem import model_of


def slab(make, cells=8):
    """A square between the values 0 and 1, with the data that `make` gives for x."""
    msh, tags = box(2, cells)
    data = {"coefficient": 1, "dirichlet": {LEFT: 0, RIGHT: 1}} | make(ufl.SpatialCoordinate(msh))
    return scfe.Problem(msh, [], facet_tags=tags, quantities={"q": scfe.Flux(RIGHT)}, **data)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "dim"), [(seed, 2) for seed in range(8)] + [(1, 3), (4, 3)])
def test_a_spot_in_any_datum_is_resolved(seed, dim):
    problem, exact = with_spot(seed, dim)
    solution = scfe.solve(problem, qtol=0.01)
    quantity = solution.quantities["q"]
    assert solution.converged
    assert abs(quantity([]) - exact) <= quantity.error_bound <= 0.01 * abs(exact)


def test_the_fluxes_balance_a_narrow_well_and_the_recharge():
    msh, tags = box(2, 8)
    source = 1 - 2 * spot(ufl.SpatialCoordinate(msh), [0.43, 0.61], 1e-3)
    walls = {str(tag): scfe.Flux(tag) for tag in range(1, 5)}
    problem = scfe.Problem(msh, [], coefficient=1, source=source, facet_tags=tags, quantities=walls)
    fluxes = scfe.solve(problem).quantities.values()
    assert sum(flux([]) for flux in fluxes) == pytest.approx(1, abs=1e-4)


def test_a_wall_between_the_quadrature_points_holds_the_flow_back():
    """The resistance of the slab is the integral of 1 / a."""
    solution = scfe.solve(
        slab(lambda x: {"coefficient": 1 / (1 + spot([x[0]], [0.4], 2e-3))}), qtol=0.01
    )
    assert solution.converged
    assert solution.quantities["q"]([]) == pytest.approx(0.5, rel=0.01)


def test_a_spot_in_the_reaction_draws_the_flow():
    """A weak sink of strength c takes c u, and the share x of that comes from the right."""
    problem = slab(lambda x: {"reaction": 0.01 * spot(x, [0.6, 0.3], 1e-4)})
    solution = scfe.solve(problem, qtol=1e-5)
    assert solution.quantities["q"]([]) - 1 == pytest.approx(0.01 * 0.6**2, rel=0.03)


def test_a_spot_on_a_steep_background_is_found():
    def source(x):
        return {"source": 1e4 * ufl.sin(9 * x[0]) + ufl.exp(-1e8 * (x - centre) ** 2)}

    centre = ufl.as_vector([0.31, 0.67])
    mesh = model_of(slab(source)).first_mesh
    assert np.linalg.norm(mesh.centroids() - [0.31, 0.67], axis=1).min() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: ufl.conditional(abs(x[0] - 0.4) < 1e-6, 1e6, 0), "cuts through cells"),
        (lambda x: spot([x[0] + x[1] / 3], [0.4], 1e-7), "thin feature .* region of its own"),
        (lambda x: spot(x, [0.31, 0.43], 1e-12), "rounding hides it"),
    ],
)
def test_what_cannot_be_resolved_is_refused(make, words, monkeypatch):
    monkeypatch.setattr(features, "_MOST_CELLS", 3000)  # It takes long to reach the real limit.
    with pytest.raises(scfe.InputError, match=f"source: .*{words}"):
        slab(lambda x: {"source": make(x)})


def test_a_coefficient_that_is_negative_in_a_narrow_spot_is_refused():
    with pytest.raises(scfe.InputError, match="coefficient"):
        slab(lambda x: {"coefficient": 1 - 1e-7 * spot(x, [0.31, 0.43], 1e-4)})


@pytest.mark.parametrize(
    "make",
    [
        lambda x: ufl.sin(7 * x[0]) * ufl.cos(5 * x[1]),
        lambda x: ufl.sqrt(x**2) ** -0.5,
        lambda x: ufl.sin(2 * ufl.atan2(x[1], x[0]) / 3) * (x**2) ** (1 / 3),
        lambda x: ufl.tanh(1e4 * (x[0] - 0.4)),
        lambda x: abs(x[0] - 0.3) * ufl.exp(x[1]),
        lambda x: ufl.sin(x[0]) ** 2 + ufl.cos(x[0]) ** 2,
    ],
)
def test_data_that_the_samples_show_leave_the_mesh_alone(make):
    model = model_of(slab(lambda x: {"source": make(x)}))
    assert len(model.first_mesh) == len(model.initial.cells)
    assert not model.warnings
