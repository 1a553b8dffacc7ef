"""A quantity as a polynomial chaos expansion."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.parameters.box import Box, to_physical, to_reference
from scfe_dolfinx.parameters.fit import interpolate_adaptively
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients
from scfe_dolfinx.sparse_grid.orthonormal import Orthonormal

_TESTS = 512  # The samples at which an expansion is judged.
# These keep the work to some seconds.
_FURTHER_POINTS, _MOST_TERMS = 10_000, 100_000
# A function with a pole at zero needs about this many degrees for each root of its range's ratio,
# to come within 1e-8. The last degree is the most that the rules of the distributions resolve.
_DEGREES_PER_ROOT, _LAST_DEGREE = 9, 400


class _Terms(NamedTuple):
    degrees: Ints
    coefficients: Floats


class Chaos(_Terms):
    """A sum of products of orthonormal polynomials, which unpacks into degrees and coefficients.

    Each polynomial is orthonormal under its parameter's distribution, and has a positive leading
    coefficient. For an unbounded parameter it is Hermite's, in the standard normal variable that
    has the same quantile. Call the expansion as you would call the quantity.

    Attributes:
        degrees: The degree of each term in each parameter, (terms, N). The first term is constant.
        coefficients: That of each term. The first is the mean, and the squares of the others sum
            to the variance.
        error: Its distance from the quantity in the root mean square, measured at samples.
    """

    error: float
    _box: Box

    def __call__(self, y: npt.ArrayLike) -> Floats | float:
        """The values at parameters in the user's units: a float, or an array (n,)."""
        rows, single = self._box.reference(y)
        values = self._at(rows)
        return float(values[0]) if single else values

    def __repr__(self) -> str:
        return f"<Chaos with {len(self.coefficients)} terms, off by about {self.error:.2g}>"

    @cached_property
    def _factors(self) -> list[tuple[int, Ints, Ints, Orthonormal]]:
        """Each parameter that occurs, with its terms, their degrees and its polynomials."""
        factors = []
        for n in np.flatnonzero(self.degrees.any(axis=0)).tolist():
            terms = np.flatnonzero(degrees := self.degrees[:, n])
            polynomials = _polynomials(self._box, n, degrees.max())[0]
            factors.append((n, terms, degrees[terms], polynomials))
        return factors

    def _at(self, y: Floats) -> Floats:
        values = np.empty(len(y))
        for part in chunks(len(y), len(self.coefficients)):
            products: Floats = np.ones((len(self.coefficients), part.stop - part.start))
            for n, terms, degrees, polynomials in self._factors:
                products[terms] *= polynomials(_variable(self._box, n, y[part, n]))[degrees]
            values[part] = self.coefficients @ products
        return values


def chaos_of(
    function: Callable[[Floats], Floats], box: Box, grid: SparseGrid, tolerance: float
) -> Chaos:
    """Expand a function of reference values, to a root mean square error if that is in reach."""
    tails = Tails.of(box.measures)
    tests, weights = tails.samples(_TESTS)
    expected = function(tests)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return root_mean_square(grid.interpolate(values[:, 0], tests) - expected, weights)

    grid, values, _ = interpolate_adaptively(
        lambda y: function(y)[:, None],
        *(grid, list(range(len(box))), error_of, tolerance, len(grid) + _FURTHER_POINTS),
    )
    terms = _Terms(
        grid.node_numbers.astype(np.int64),
        orthonormal_coefficients(grid, box.measures, values[:, 0]),
    )
    wide = [n for n in grid.active if box.logarithmic[n]]
    for n in wide:
        terms = _without_logarithm(terms, box, n, tolerance / len(wide))
    order = np.lexsort((*terms.degrees.T, terms.degrees.sum(axis=1)))
    chaos = Chaos(terms.degrees[order], terms.coefficients[order])
    chaos.degrees.flags.writeable = chaos.coefficients.flags.writeable = False
    tests, weights = tails.samples(_TESTS, seed=1)
    chaos._box = box
    chaos.error = root_mean_square(chaos._at(tests) - function(tests), weights)
    return chaos


def _variable(box: Box, n: int, y: Floats) -> Floats:
    """What a parameter's polynomials take: the reference value, but never that of a logarithm."""
    if not box.logarithmic[n]:
        return y
    low, high = box.bounds[n]
    return to_reference(to_physical(y, low, high, True), low, high, False)


def _polynomials(box: Box, n: int, degree: int) -> tuple[Orthonormal, Floats]:
    """`Orthonormal.under` a parameter's distribution."""
    points, weights = _rule(box, n, degree)
    return Orthonormal.under(_variable(box, n, points), weights, degree)


def _rule(box: Box, n: int, degree: int) -> tuple[Floats, Floats]:
    # A polynomial in a wide parameter has a far higher degree in its logarithm.
    return box.measures[n].rule(5 * _LAST_DEGREE if box.logarithmic[n] else degree)


def _without_logarithm(terms: _Terms, box: Box, n: int, tolerance: float) -> _Terms:
    """Change from polynomials in a parameter's logarithm to those in the parameter itself.

    The sum is then infinite. Its smallest terms are dropped, up to a root mean square.
    """
    own, (low, high) = terms.degrees[:, n], box.bounds[n]
    degree = int(min(own.max() + _DEGREES_PER_ROOT * np.sqrt(high / low), _LAST_DEGREE))
    old = Orthonormal.under(*_rule(box, n, degree), own.max())[1]
    change = old @ _polynomials(box, n, degree)[1].T
    others = np.where(np.arange(len(box)) == n, 0, terms.degrees)
    others, line = np.unique(others, axis=0, return_inverse=True)
    lines = scipy.sparse.csr_array((terms.coefficients, (line.ravel(), own)))
    places, coefficients = np.empty(0, dtype=np.int64), np.empty(0)
    for part in chunks(len(others), degree + 1):
        block = (lines[part] @ change).ravel()
        places = np.append(places, part.start * (degree + 1) + np.arange(len(block)))
        coefficients = np.append(coefficients, block)
        sizes = np.where(places == 0, np.inf, coefficients**2)  # The mean always stays.
        kept = np.argsort(sizes)[-_MOST_TERMS:]
        if part.stop == len(others):
            kept = kept[np.cumsum(sizes[kept]) > tolerance**2]
        places, coefficients = places[kept], coefficients[kept]
    degrees = others[places // (degree + 1)]
    degrees[:, n] = places % (degree + 1)
    return _Terms(degrees, coefficients)
