"""The largest value and the mean square of a product of bounds, over the box.

With a basis of fluxes, one greedy search on the product trains the solutions and the fluxes. What
is left at a snapshot is the error of the mesh, so that tells when to stop. Without one, the bases
must have been trained, and each value costs a flux.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.mean import MARGIN, Mean, sample_until
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import Function, distinct, resampled, row_keys, seed_for
from scfe_dolfinx.parameters.scan import Scan
from scfe_dolfinx.parameters.search import Effort, Landscape, apart, search
from scfe_dolfinx.parameters.tails import TAIL_SAMPLES, Tails
from scfe_dolfinx.reduced_basis.energy_bounds import (
    EnergyBounds,
    FluxBasis,
    FluxSolves,
    add_fluxes,
    solve_at,
)

SHARP = 1.01
"""No bound is trained to less than this multiple of the mesh's part."""
ROUGH = 1.15
"""A bound that only steers is trained to this multiple of the mesh's part."""

# The search with a basis of fluxes, whose values cost some microseconds.
_DENSE = Effort(corners=1024, samples=1024, trials=1200, climbs=8, line=7, scan=8192, zooms=5)
# The rounds of the greedy search try fewer, until those show nothing more to solve for.
_ROUNDS = Effort(corners=256, samples=128, trials=200, climbs=4, line=2, scan=512, zooms=0)
# Past this many products for a value, as with dozens of materials, both try fewer.
_CHEAP = 500_000
_LARGE = _DENSE._replace(corners=64, samples=128, trials=600, climbs=3, line=3, zooms=3)
_LARGE_ROUNDS = _ROUNDS._replace(corners=16, samples=32, climbs=1)
# Such a search costs more than a few solves, so one that fails has values down to this share of the
# aim solved for, and the next one passes.
_AHEAD = 0.8
_RESTARTS = 16  # A later search starts from so many of the worst values of an earlier one.
# The search with a flux for each value.
_SPARSE = Effort(corners=32, samples=12, trials=24, climbs=6, line=3, scan=1500, zooms=3)
_SPARSE_MARGIN = 1.02  # For what a sparse search may miss between the values that it tries.
_WORTH_OWN = 1.1  # Own weights are given up unless they lower a bound by this factor.
_TRIED_OWN = 3  # For a mean, own weights are tried at this many values of y.
_MOST_SEEDS = 48  # Later snapshots of u may have served other quantities.
_CANDIDATES = 128  # A round chooses its snapshots among so many values that are too large.
_INDEPENDENT = 0.5  # It takes those whose misfits are this share of the aim apart from the others.
_LEAST_BATCH = 4  # A round may add so many snapshots, or half as many as the bases have.
_APART = 0.6  # Worst cases that differ by less in every direction count as one.
_ROUND_SAMPLES = 512  # They give a round's mean square to about a tenth.
_MEAN_SAMPLES = 2048, 32768  # The first and the largest number for the final mean square.
_MEAN_MARGIN = 0.1  # The samples double while the margin is a larger share of the mean square.

type Aim = Callable[[float], float]
"""Gives the value to train down to, from the part that the mesh alone causes."""


class Found(NamedTuple):
    """A product of bounds in a norm over the parameters.

    Attributes:
        value: Its norm.
        of_mesh: About what would be left of that with the best bases.
        y: The values that were tried, (n, N). For the maximum, the worst come first.
        values: The product there.
        snapshots: Those values of y that have had a full solve, the worst first.
        weights: For a mean, the weights of those samples.
    """

    value: float
    of_mesh: float
    y: Floats
    values: Floats
    snapshots: Floats
    weights: Floats | float = 1.0

    def worst(self, count: int) -> Floats:
        """Some values of y at which the mesh is at its worst, and which lie apart."""
        order = np.argsort(-self.weights * self.values**2, kind="stable")
        return apart(np.vstack([self.snapshots[: count // 2 + 1], self.y[order]]), _APART, count)


def doubt_about(scan: Scan, bounds: EnergyBounds) -> str | None:
    """Why the search for a maximum of some bounds does not follow the data, if it does not."""
    names = bounds.trainer.reduced.forcing.scale.box.names
    return scan.doubt((_DENSE if bounds.cheap else _SPARSE).scan, names)


class Product:
    """A function of y that is the product of some problems' bounds and a scale. Collective.

    Args:
        function: The product.
        problems: The distinct problems whose bounds it holds.
    """

    def __init__(self, function: Function, problems: Sequence[EnergyBounds]) -> None:
        self._function, self._problems = function, problems
        self._bases = [problem for problem in problems if isinstance(problem, FluxBasis)]
        self._space = problems[0].trainer.reduced.space
        self._operator, self._comm = self._space.scheme.operator, self._space.comm
        self._tries_own, self._own_weights = self._operator.is_wide, False
        self._height = 0.0

    def maximum(self, landscape: Landscape, aim: Aim, hopeless: float) -> Found:
        """The largest value. The search is thorough unless that is past `hopeless`."""
        if not self._bases:
            y, values = search(self._sharpened, landscape, _SPARSE, hopeless / _SPARSE_MARGIN)
            return Found(_SPARSE_MARGIN * values[0], _SPARSE_MARGIN * values[0], y, values, y[:0])
        pool = distinct(landscape.samples(_ROUNDS))
        self._start(pool)
        ceilings, of_mesh = np.full(len(pool), np.inf), self.of_mesh(aim(0.0))
        while True:
            wanted = aim(of_mesh)
            # Training only lowers the values, so those that were small enough need no new one.
            stale = ceilings > wanted
            ceilings[stale] = self._function(pool[stale])
            order = np.argsort(-ceilings, kind="stable")
            y, values = pool[order], ceilings[order]
            if not len(chosen := self._chosen(y, values, wanted)):
                starts = np.vstack([self._snapshots, y[:_RESTARTS], landscape.starts])
                y, values = self._searched(landscape._replace(starts=starts), wanted, hopeless)
                if not len(chosen := self._chosen(y, values, wanted)):
                    return Found(float(values[0]), of_mesh, y, values, self._ranked_snapshots())
                if not self._is_cheap and wanted * _AHEAD > of_mesh:
                    chosen = self._chosen(y, values, wanted * _AHEAD)
                peaks = y[:_CANDIDATES][values[:_CANDIDATES] > wanted]
                pool, ceilings = np.vstack([pool, peaks]), np.append(ceilings, values[: len(peaks)])
            solve_at(self._problems, chosen, self._own_weights)
            of_mesh = self.of_mesh(aim(0.0))

    def _searched(
        self, landscape: Landscape, wanted: float, hopeless: float
    ) -> tuple[Floats, Floats]:
        """A search that is thorough unless it finds more to solve for, or a hopeless value."""
        cheap = self._is_cheap
        y, values = search(self._function, landscape, _ROUNDS if cheap else _LARGE_ROUNDS, 0.0)
        if values[0] > hopeless or (values[0] > wanted and not self._is_full):
            return y, values
        landscape = landscape._replace(starts=np.vstack([y[:_RESTARTS], landscape.starts]))
        return search(self._function, landscape, _DENSE if cheap else _LARGE, hopeless)

    def trained_mean(self, aim: Aim) -> Found:
        """Train the bases of solutions and fluxes for the `mean`, and give that."""
        of_mesh = 0.0
        self._start(Tails.of(self._space.scheme.model.box.measures).samples(TAIL_SAMPLES).y)
        while True:
            y, weights = self._tails().samples(_ROUND_SAMPLES, self._seed("training"))
            self._start(y)
            values = self._function(y)
            value, before = root_mean_square(values, weights), len(self._snapshots)
            if not value > aim(of_mesh) or self._is_full:
                break
            rows = self._comm.bcast(resampled(weights * values**2, self._batch)[0])
            solve_at(self._problems, distinct(y[rows]), self._own_weights)
            self._try_own_weights(y[rows[:_TRIED_OWN]])
            of_mesh = value * root_mean_square(self._function(y[rows]) / values[rows])
            if len(self._snapshots) == before:
                break
        found = self.mean()
        return found._replace(of_mesh=min(of_mesh, found.value))

    def choose_weights(self, y: Floats) -> None:
        """Let every flux have its own weights, if that pays at the first rows of y."""
        self._try_own_weights(y[:_TRIED_OWN])
        for problem in self._problems:
            if isinstance(problem, FluxSolves):
                problem.own_weights = self._own_weights

    def mean(self) -> Found:
        """The root mean square with a margin for its sampling, by the fluxes of the bases."""
        tails, seed = self._tails(), self._seed("mean")

        def draw(count: int, earlier: int) -> Floats:
            y, weights = tails.samples(count, seed + earlier)
            self._start(y)
            return np.column_stack([self._function(y), weights, y])

        def mean(rows: Floats) -> Mean:
            return Mean.of(rows[:, 1] * rows[:, 0] ** 2)

        def enough(rows: Floats, _: int) -> bool:
            value, error = mean(rows)
            return self._comm.bcast(not MARGIN * error > _MEAN_MARGIN * value)

        rows, _ = sample_until(draw, enough, *_MEAN_SAMPLES)
        value = math.sqrt(mean(rows).upper())
        return Found(value, value, rows[:, 2:], rows[:, 0], rows[:0, 2:], rows[:, 1])

    def _tails(self) -> Tails:
        tails = Tails.of(self._space.scheme.model.box.measures)
        return tails.following(lambda y: self._function(y) ** 2, TAIL_SAMPLES)

    def _seed(self, purpose: str) -> int:
        return seed_for(purpose, self._space.size, *(len(basis.snapshots) for basis in self._bases))

    @property
    def _snapshots(self) -> Floats:
        """The values of y at which all problems have a solution and a flux."""
        y = self._bases[0].snapshots
        return distinct(y[np.all([basis.has_flux(y) for basis in self._bases], axis=0)])

    def _ranked_snapshots(self) -> Floats:
        y = self._snapshots
        return y[self._comm.bcast(np.argsort(-self._function(y), kind="stable"))]

    @property
    def _is_cheap(self) -> bool:
        return sum(basis.form.cost for basis in self._bases) <= _CHEAP

    @property
    def _is_full(self) -> bool:
        return any(basis.trainer.reduced.is_full for basis in self._bases)

    @property
    def _batch(self) -> int:
        """The most snapshots of one round. An iterative solve costs more than a search."""
        count = len(self._snapshots)
        return max(_LEAST_BATCH, count // 2) if self._space.direct else max(1, count // 4)

    def _seed_fluxes(self) -> None:
        """Solve all problems at the first snapshots of u, with fluxes, which saves many rounds."""
        first = self._bases[0].trainer.reduced.snapshots[:_MOST_SEEDS]
        solve_at(self._problems, first if len(first) else self._operator.centre, False)

    def _start(self, y: Floats) -> None:
        """Give the bases what balances the loads at rows of y."""
        self._seed_fluxes()
        for basis in self._bases:
            if len(rows := self._comm.bcast(basis.unbalanced(y))):
                solve_at([basis], rows, self._own_weights)

    def of_mesh(self, negligible: float) -> float:
        """The largest value at a snapshot. Unless it is negligible, it has had its own weights."""
        if not len(self._snapshots):
            self._seed_fluxes()
        y = self._snapshots
        values = self._function(y)
        while values.max() > negligible and (self._tries_own or self._own_weights):
            order = self._comm.bcast(np.argsort(-values, kind="stable"))
            new = [key not in self._bases[0].reweighted for key in row_keys(y[order])]
            if not new[0]:
                break
            if self._own_weights:  # All that are above the largest settled value may fall.
                add_fluxes(
                    self._problems, y[order[: [*new, False].index(False)][: self._batch]], True
                )
            self._try_own_weights(y[order[:1]])
            values = self._function(y)
        return self._comm.bcast(float(values.max()))

    def _try_own_weights(self, y: Floats) -> None:
        """At the first call, find whether own weights pay at rows of y."""
        if self._tries_own and np.any(y[:, self._operator.directions]):
            before = np.linalg.norm(self._function(y))
            add_fluxes(self._problems, y, True)
            pays = before > _WORTH_OWN * np.linalg.norm(self._function(y))
            self._tries_own, self._own_weights = False, self._comm.bcast(bool(pays))
        elif self._tries_own:  # The centre's weights are nearly its own.
            add_fluxes(self._problems, y, True)

    def _chosen(self, y: Floats, values: Floats, wanted: float) -> Floats:
        """Of ranked rows whose values are too large, a few whose misfits differ most."""
        y, values = y[values > wanted], values[values > wanted]
        new = ~np.all([basis.has_flux(y) for basis in self._bases], axis=0)
        y, values = y[new], values[new]
        if self._is_full or not len(y):
            return y[:0]
        if self._batch == 1 or not np.isfinite(values[0]):
            return self._comm.bcast(y[:1])
        thinned = slice(None, None, -(-len(y) // _CANDIDATES))
        y, values, parts = y[thinned], values[thinned], []
        for basis in self._bases:
            misfits = basis.form.misfits(y, basis.trainer.reduced.solve(y))
            parts.append(
                misfits / np.maximum(np.linalg.norm(misfits, axis=1, keepdims=True), 1e-300)
            )
        vectors = np.hstack(parts).T * values / math.sqrt(len(parts))
        R, order = scipy.linalg.qr(vectors, mode="r", pivoting=True)
        count = np.count_nonzero(np.abs(np.diag(R)) > _INDEPENDENT * wanted)
        return self._comm.bcast(y[order[: np.clip(count, 1, self._batch)]])

    def _sharpened(self, y: Floats) -> Floats:
        """The values at rows of y, of which each that would be the largest gets its own weights."""
        values = self._function(y)
        for k in self._comm.bcast(np.argsort(-values, kind="stable")):
            if self._comm.bcast(not values[k] > self._height):
                break
            if self._tries_own:
                add_fluxes(self._problems, y[[k]], True)
                values[k] = min(values[k], self._function(y[[k]])[0])
            self._height = max(self._height, values[k])
        return values
