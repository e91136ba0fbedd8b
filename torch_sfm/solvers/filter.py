"""The filter, a function of the small matrices that Arnoldi's method leaves."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import sqrtm
from scipy.linalg.lapack import dgesv

# A matrix is halved until its norm is below this. The series then reaches double precision within _SERIES_TERMS.
_SERIES_NORM = 0.75
_SERIES_TERMS = 16
_GROUP = 4  # terms are summed in groups of so many, which takes the fewest products of matrices
_INVERSE_FACTORIALS = np.reshape([1 / math.factorial(order) for order in range(_SERIES_TERMS)], (-1, _GROUP))


@functools.cache
def _identity(size: int) -> np.ndarray:
    identity = np.eye(size)
    identity.flags.writeable = False
    return identity


def powers_of(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` powers of a matrix, from the power 0 up."""
    powers = [_identity(len(matrix)), matrix]
    while len(powers) < count:
        powers.append(powers[-1].dot(matrix))
    return np.array(powers[:count])


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """Return exp(matrix): sum the series for the matrix over 2ⁿ, and square the result n times.

    scipy's `expm` starts threads, which make it a hundred times slower at these sizes.
    """
    norm = math.sqrt(np.vdot(matrix, matrix))
    halvings = math.ceil(math.log2(max(norm / _SERIES_NORM, 1)))
    powers = powers_of(matrix / 2**halvings, _GROUP + 1)
    # The series is a polynomial of the last of these powers, whose coefficients are sums of the others.
    groups = _INVERSE_FACTORIALS.dot(powers[:-1].reshape(_GROUP, -1)).reshape(-1, *matrix.shape)
    result = groups[-1]
    for group in groups[-2::-1]:
        result = group + result.dot(powers[-1])
    for _ in range(halvings):
        result = result.dot(result)
    return np.asarray(result)


def _joined_matrix(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the block matrix at which a function has its `Filter.coupling` as its upper right block."""
    size = len(left)
    blocks = np.zeros((size + len(right), size + len(right)))
    blocks[:size, :size] = left
    blocks[size:, size:] = right.T
    blocks[0, size] = 1
    return blocks


class Filter(NamedTuple):
    """The function f(z) = exp(rate · z − bend · z²/2) / (1 + z)^power.

    It has no first order if `rate` equals `power`, and no second order either if `bend` does too.
    `power` is a whole or a half number, and may be negative. Half powers take the principal root.
    """

    power: float
    rate: float
    bend: float = 0.0

    @property
    def inverse(self) -> "Filter":
        """The function 1/f."""
        return Filter(-self.power, -self.rate, -self.bend)

    @property
    def takes_root(self) -> bool:
        """Whether the power is a half number."""
        return self.power != round(self.power)

    def of_matrix(self, matrix: np.ndarray) -> np.ndarray | None:
        """Return f(matrix), or None if that has no real value.

        It has none if 1 + matrix is singular, or if a half power meets a negative eigenvalue of it.
        """
        base = _identity(len(matrix)) + matrix
        exponent = -self.power
        if self.takes_root:  # a half power is a whole power of the root
            base = sqrtm(base)
            exponent = 2 * exponent
            if np.iscomplexobj(base) or not np.isfinite(base).all():
                return None
        logarithm = self.rate * matrix
        if self.bend:
            logarithm -= self.bend / 2 * matrix @ matrix
        result = _exponential(logarithm)
        for _ in range(round(exponent)):
            result = base.dot(result)
        for _ in range(round(-exponent)):
            *_, result, is_singular = dgesv(base, result)  # numpy's `solve` spends longer on its checks than on this
            if is_singular:
                return None
        return result

    def coupling(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """Return the matrix C for which w₀† δf(E) v₀ = Σ C[i, j] · w_i† δE v_j, for any small change δE.

        `right` is the matrix of E in the Arnoldi basis v, and `left` that of E† in the basis w. C is the upper
        right block of f at a block matrix (Higham, Functions of Matrices, 2008, theorem 3.6).
        """
        filtered = self.of_matrix(_joined_matrix(left, right))
        return None if filtered is None else filtered[: len(left), len(left) :]


def taylor_coefficients(f: Filter, count: int) -> np.ndarray:
    """Return the first `count` Taylor coefficients of f, from (1 + z) f′ = [(1 + z)(rate − bend · z) − power] f."""
    coefficients = np.zeros(count)
    coefficients[:2] = 1, f.rate - f.power
    for k in range(1, count - 1):
        earlier = (f.rate - f.bend) * coefficients[k - 1] - (f.bend * coefficients[k - 2] if k > 1 else 0)
        coefficients[k + 1] = (earlier + (f.rate - f.power - k) * coefficients[k]) / (k + 1)
    return coefficients
