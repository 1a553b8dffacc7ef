"""Round parts on Gmsh's default meshes, against the closed forms of the real parts."""

import numpy as np
import pytest
from round_files import BALL, CABLE, COOKIES, PIPE, TUBE, true_errors

import scfe_dolfinx as scfe

pytest.importorskip("gmsh")

PARTS = {"pipe": PIPE, "cable": CABLE, "tube": TUBE, "ball": BALL}


def solved(part, folder, order, qtol, moving=False):
    solution = scfe.solve(scfe.read_problem(part.written(folder, order, moving)), qtol=qtol)
    assert solution.converged
    return solution


@pytest.mark.parametrize(
    ("name", "order"),
    [("pipe", 2), ("pipe", 3), ("cable", 2), ("cable", 3), ("tube", 2), ("ball", 2)],
)
def test_curved_cells_give_the_real_part_to_a_thousandth(name, order, tmp_path):
    solution = solved(PARTS[name], tmp_path, order, qtol=5e-4)
    for quantity, (_, share) in true_errors(PARTS[name], solution).items():
        assert share < 1e-3
        assert solution.quantities[quantity].guaranteed
        assert solution.quantities[quantity].model_error is None
    assert not solution.warnings


@pytest.mark.parametrize("name", PARTS)
def test_straight_cells_say_how_far_off_they_are(name, tmp_path):
    with pytest.warns(RuntimeWarning, match="order 2"):
        solution = solved(PARTS[name], tmp_path, 1, qtol=2e-3)
    for quantity, (error, _) in true_errors(PARTS[name], solution).items():
        assert error > solution.quantities[quantity].error_bound
        assert 0.7 * error < solution.quantities[quantity].model_error < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_a_dimension_may_be_uncertain(name, tmp_path):
    solution = solved(PARTS[name], tmp_path, 2, qtol=1e-3, moving=True)
    for _, share in true_errors(PARTS[name], solution).values():
        assert share < 2e-3  # The tolerance, and as much for the cells' shape.


@pytest.mark.slow
def test_the_nine_cookies_give_the_published_energy(tmp_path):
    """The figures are Bespalov and Rocchi's, and an extrapolation from ever finer polygons."""
    curved = solved(COOKIES, tmp_path, 2, qtol=2e-4).quantities
    assert np.sqrt(curved["energy"].mean) == pytest.approx(0.18986, abs=1.5e-5)
    assert curved["middle"].mean == pytest.approx(0.003664, abs=1.5e-6)
    with pytest.warns(RuntimeWarning, match="order 2"):
        straight = solved(COOKIES, tmp_path, 1, qtol=2e-4).quantities
    y = np.vstack([np.ones(9), -np.ones(9), np.random.default_rng(0).choice([-1, 1], (60, 9))])
    for name, quantity in straight.items():
        effect = np.abs(quantity(y) - curved[name](y)).max()
        assert 0.7 * effect < quantity.model_error < 3 * effect
