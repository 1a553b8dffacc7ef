"""A quantity as a polynomial chaos expansion."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.parameters.box import Box, to_physical, to_reference
from scfe_dolfinx.parameters.fit import Fit
from scfe_dolfinx.parameters.norms import NORMS
from scfe_dolfinx.parameters.sampling import Function
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients
from scfe_dolfinx.sparse_grid.orthonormal import Orthonormal

_TESTS = 512  # The samples at which an expansion is judged.
_EXTRA_POINTS = 10_000  # Beyond the quantity's grid. More would take over some seconds to fit.
_MOST_TERMS = 100_000  # More would take over some seconds to evaluate at the test points.
# A function with a pole at zero needs about this many degrees for each root of its range's ratio,
# to come within 1e-8.
_DEGREES_PER_ROOT = 9
_MAX_DEGREE = 400  # The quadrature rules of the distributions resolve no more.


class _Expansion(NamedTuple):
    degrees: Ints
    coefficients: Floats


class Chaos(_Expansion):
    """A sum of products of orthonormal polynomials, which unpacks into degrees and coefficients.

    Each polynomial is orthonormal under its parameter's distribution, and has a positive leading
    coefficient. For an unbounded parameter it is Hermite's, in the standard normal variable that
    has the same quantile. Call the expansion as you would call the quantity.

    Attributes:
        degrees: The degree of each term in each parameter, (terms, N). The first term is constant.
        coefficients: The coefficient of each term. The first is the mean, and the squares of the
            others sum to the variance.
        error: The root mean square distance from the quantity, measured at samples.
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
    def _bases(self) -> list[tuple[int, Ints, Ints, Orthonormal]]:
        """Each parameter that occurs, with its terms, their degrees and its polynomials."""
        bases = []
        for n in np.flatnonzero(self.degrees.any(axis=0)).tolist():
            terms = np.flatnonzero(degrees := self.degrees[:, n])
            polynomials = _polynomials(self._box, n, degrees.max())[0]
            bases.append((n, terms, degrees[terms], polynomials))
        return bases

    def _at(self, y: Floats) -> Floats:
        values = np.empty(len(y))
        for part in chunks(len(y), len(self.coefficients)):
            products: Floats = np.ones((len(self.coefficients), part.stop - part.start))
            for n, terms, degrees, polynomials in self._bases:
                products[terms] *= polynomials(_variable(self._box, n, y[part, n]))[degrees]
            values[part] = self.coefficients @ products
        return values


def chaos_of(function: Function, box: Box, grid: SparseGrid, tolerance: float) -> Chaos:
    """Expand a function of reference values, to a root mean square error if that is in reach."""
    fit = Fit(function, box, NORMS["l2"], _TESTS)
    grid, values, *_ = fit.grow(grid, range(len(box)), tolerance, len(grid) + _EXTRA_POINTS)
    coefficients = orthonormal_coefficients(grid, box.measures, values)
    terms = _Expansion(grid.node_numbers.astype(np.int64), coefficients)
    wide = [n for n in grid.active if box.logarithmic[n]]
    for n in wide:
        terms = _without_logarithm(terms, box, n, tolerance / len(wide))
    order = np.lexsort((*terms.degrees.T, terms.degrees.sum(axis=1)))
    chaos = Chaos(terms.degrees[order], terms.coefficients[order])
    chaos.degrees.flags.writeable = chaos.coefficients.flags.writeable = False
    chaos._box = box
    # The grid grew until it suited the first test points, so those would flatter it.
    chaos.error = float(Fit(function, box, NORMS["l2"], _TESTS, seed=1).errors(chaos._at)[0])
    return chaos


def _variable(box: Box, n: int, y: Floats) -> Floats:
    """What a parameter's polynomials take: the reference value, but never that of a logarithm."""
    if not box.logarithmic[n]:
        return y
    low, high = box.bounds[n]
    return to_reference(to_physical(y, low, high, True), low, high, False)


def _polynomials(box: Box, n: int, degree: int) -> tuple[Orthonormal, Floats]:
    """The orthonormal polynomials of parameter n, and their weighted values at its rule."""
    points, weights = _rule(box, n, degree)
    return Orthonormal.under(_variable(box, n, points), weights, degree)


def _rule(box: Box, n: int, degree: int) -> tuple[Floats, Floats]:
    # A polynomial in a wide parameter has a far higher degree in its logarithm.
    return box.measures[n].rule(5 * _MAX_DEGREE if box.logarithmic[n] else degree)


def _without_logarithm(terms: _Expansion, box: Box, n: int, tolerance: float) -> _Expansion:
    """Change from polynomials in a parameter's logarithm to those in the parameter itself.

    The sum is then infinite, so its smallest terms are dropped, up to a root mean square.
    """
    old_degrees, (low, high) = terms.degrees[:, n], box.bounds[n]
    degree = int(min(old_degrees.max() + _DEGREES_PER_ROOT * np.sqrt(high / low), _MAX_DEGREE))
    old = Orthonormal.under(*_rule(box, n, degree), old_degrees.max())[1]
    change = old @ _polynomials(box, n, degree)[1].T
    others = np.where(np.arange(len(box)) == n, 0, terms.degrees)
    others, line = np.unique(others, axis=0, return_inverse=True)
    lines = scipy.sparse.csr_array((terms.coefficients, (line.ravel(), old_degrees)))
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
    return _Expansion(degrees, coefficients)
