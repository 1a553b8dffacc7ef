"""The maximum, the mean and the fit of a function of the parameters, against closed forms."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.stats

from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.fit import Fit
from scfe_dolfinx.parameters.maximum import Remembered, along, climb, maximise, scattered
from scfe_dolfinx.parameters.mean import (
    MARGIN,
    SEQUENCE_MARGIN,
    Mean,
    mean_in_rounds,
    sample_until,
    sequence_error,
    sequence_means,
)
from scfe_dolfinx.parameters.norms import NORMS
from scfe_dolfinx.parameters.sampling import Weighted, extreme_samples
from scfe_dolfinx.parameters.scan import Scan, intervals
from scfe_dolfinx.parameters.search import Effort, Landscape, search
from scfe_dolfinx.sparse_grid.measure import UNIFORM

PEAK = np.array([0.3, -0.45, 1.0])
BOX = Box(("a", "b"), np.array([[-1.0, 1.0]] * 2), (UNIFORM,) * 2, (False,) * 2, (None,) * 2)


def hill(y):
    return 9 - ((y - PEAK) ** 2).sum(axis=1)


def test_line_sweeps_find_a_peak_between_their_first_trials():
    samples = extreme_samples(3, 16)
    y, heights = maximise(hill, samples, hill(samples), dict.fromkeys(range(3), 9), sweeps=10)
    assert y[0] == pytest.approx(PEAK, abs=1e-3)
    assert heights == pytest.approx(hill(y))


def test_one_combined_move_settles_all_directions_of_a_sum():
    slopes, batches = np.linspace(-1, 1, 20), []

    def plane(y):
        batches.append(len(y))
        return 1 + y @ slopes

    sweeps = [[along(range(20), lambda *_: np.array([-1.0, 0.5, 1.0]))]] * 9
    y, _ = climb(plane, np.zeros((1, 20)), sweeps, min_gain=0.01, combine=True)
    assert y[0].tolist() == np.sign(slopes).tolist()
    assert batches == [1, 60, 1, 60, 1]  # The second sweep gains nothing and is the last.


def test_scattered_moves_stay_in_the_box_and_reach_the_peak():
    rng, known = np.random.default_rng(0), Remembered(hill)
    sweeps = [[scattered(distance, 16, rng)] for distance in np.geomspace(1, 0.01, 20)]
    y, _ = climb(known, np.zeros((2, 3)), sweeps)
    assert np.abs(y - PEAK).max() < 0.02
    assert np.abs(known.tried()[0]).max() == 1


def test_a_remembered_function_computes_each_row_once():
    computed = []
    known = Remembered(lambda y: computed.extend(y[:, 0]) or y[:, 0] ** 2)
    assert known(np.array([[1.0], [0.0], [1.0]])).tolist() == [1, 0, 1]
    assert known(np.array([[-0.0], [-2.0]])).tolist() == [0, 4]
    assert computed == [1, 0, -2]
    assert known.ranked()[0].ravel().tolist() == [-2, 1, 0]


def test_standard_errors_agree_with_scipy():
    samples = np.random.default_rng(0).random((2, 50))
    errors = scipy.stats.sem(samples, axis=1, ddof=0)
    assert Mean.of(samples.T).upper() == pytest.approx(samples.mean(axis=1) + MARGIN * errors)
    parts = [Mean.of_sums(t.sum(), (t**2).sum(), 50) for t in samples / 50]
    assert Mean.total(parts) == pytest.approx((samples.sum() / 50, np.hypot(*errors)))


@pytest.mark.parametrize(("wanted", "most", "count"), [(1, 99, 4), (9, 99, 16), (99, 40, 32)])
def test_samples_double_until_the_test_or_the_limit_is_met(wanted, most, count):
    results, total = sample_until(
        lambda more, earlier: earlier + np.arange(more), lambda _, n: n >= wanted, 4, most
    )
    assert (results.tolist(), total) == (list(range(count)), count)


@pytest.mark.parametrize(("decisive", "count"), [(0.1, 16), (1.0, 256), (100.0, 32)])
def test_costly_samples_grow_only_while_the_margin_decides(decisive, count):
    drawn = []

    def draw(more, seed):
        drawn.append(more)
        return np.resize([4.0, 0, 0, 0], more)

    mean = mean_in_rounds(draw, 0.0, decisive)
    assert sum(drawn) == count
    assert mean.upper == pytest.approx(1 + MARGIN * np.sqrt(3 / count))


def test_sequences_integrate_within_their_margin():
    means, count = sequence_means(
        lambda y, weights: weights * np.exp(y.sum(axis=1)),
        lambda cube: Weighted(cube**2, np.prod(2 * cube, axis=1)),
        2,
        lambda means: sequence_error(means) < 1e-4,
        16,
        1e6,
    )
    assert abs(means.mean() - (np.e - 1) ** 2) < SEQUENCE_MARGIN * sequence_error(means) < 1e-3
    assert count < 1e5  # Independent samples would take some hundred million.


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_a_fit_reaches_its_tolerance_away_from_the_test_points(norm):
    def function(y):
        return np.exp(y[:, 0] * y[:, 1])  # It is constant on both axes.

    found = Fit(function, BOX, NORMS[norm], 256).grow(BOX.star("leja"), range(2), 1e-6, 500)
    y = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    assert found.error <= 1e-6
    assert NORMS[norm].of(np.abs(found.grid.interpolate(found.values, y) - function(y))) < 2e-6


@pytest.mark.parametrize(("norm", "size"), [("max", 1), ("l2", 5**-0.5)])
def test_a_fit_measures_the_error_in_its_norm(norm, size):
    fit, centre = Fit(lambda y: y[:, 0] ** 2, BOX, NORMS[norm], 256), BOX.star("leja")
    assert fit.errors(partial(centre.interpolate, [0.0])) == pytest.approx([size], rel=1e-2)


def test_a_fit_keeps_to_its_size_and_ignores_a_component_of_infinite_scale():
    fit = Fit(lambda y: np.column_stack([y[:, 0], np.abs(y[:, 1])]), BOX, NORMS["max"], 64)
    assert len(fit.grow(BOX.star("leja"), range(2), 1e-9, 40).grid) in range(20, 41)
    found = fit.grow(BOX.star("leja"), range(2), 1e-9, 40, np.array([1, np.inf]))
    assert len(found.grid) == 3
    assert found.values[:, 1].tolist() == np.abs(found.grid.points[:, 1]).tolist()


def test_a_fit_needs_no_dolfinx():
    code = "import sys, scfe_dolfinx.parameters.fit; sys.exit('dolfinx' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def bump(width):
    """A Gaussian that the first parameter moves across many places."""
    places = np.linspace(-1.2, 1.2, 500)
    return lambda y: np.exp(-(((places - y[:, :1]) / width) ** 2))


@pytest.mark.parametrize("width", [0.02, 0.05, 0.2])
def test_the_intervals_of_a_scan_follow_the_width_of_what_moves(width):
    # A chord of the length h misses the top of the bump by (h / width)^2 / 4.
    assert 0.6 < intervals(bump(width), 0, 2) / (2 / (0.63 * width)) < 1.5
    assert intervals(bump(width), 1, 2) == 1
    assert intervals(lambda y: np.exp(5 * y[:, :1] * np.linspace(-1, 1, 9)), 0, 2) == 1


@pytest.mark.parametrize("seed", range(8))
def test_a_search_finds_the_highest_of_many_narrow_peaks(seed):
    rng, width = np.random.default_rng(seed), 0.03
    places, heights = (
        np.linspace(-0.9, 0.9, 12) + rng.uniform(-0.02, 0.02, 12),
        rng.uniform(0.7, 1, 12),
    )

    def function(y):
        peaks = (heights * np.exp(-(((places - y[:, :1]) / width) ** 2))).max(axis=1)
        return peaks * (2 + y[:, 1]) * (1 - (y[:, 2] - 0.3) ** 2 / 4)

    scan = Scan({0: intervals(bump(width), 0, 3)})
    effort = Effort(corners=8, samples=8, trials=24, climbs=6, line=3, scan=500, zooms=3)
    _, values = search(function, Landscape(np.zeros((1, 3)), [0, 2], scan, seed), effort, np.inf)
    assert values[0] == pytest.approx(3 * heights.max(), rel=0.01)


def test_a_scan_that_cannot_be_afforded_names_its_parameters():
    assert Scan({0: 32, 1: 4, 2: 4}).doubt(200, "pqr") is None
    assert "'p', 'r'" in Scan({0: 32, 1: 4, 2: 16}).doubt(200, "pqr")
