"""The filter f(z) = [exp(z) / (1 + z)]^power, for the small matrices that Arnoldi's method leaves.

`power` is a whole or a half number, and may be negative. Half powers take the principal root.
"""

import functools
import math

import numpy as np
from scipy.linalg import sqrtm

# A matrix is halved until its norm is below this. The series then reaches double precision within _SERIES_TERMS.
_SERIES_NORM = 0.5
_SERIES_TERMS = 13


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """Return exp(matrix): sum the series for the matrix over 2ⁿ, and square the result n times.

    scipy's `expm` starts threads, which make it a hundred times slower at these sizes.
    """
    norm = abs(matrix).sum(axis=0).max()
    halvings = math.ceil(math.log2(max(norm / _SERIES_NORM, 1)))
    small = matrix / 2**halvings
    identity = np.eye(len(matrix))
    result = identity
    for order in range(_SERIES_TERMS, 0, -1):
        result = identity + small @ result / order
    return np.linalg.matrix_power(result, 2**halvings)


def filter_matrix(matrix: np.ndarray, power: float) -> np.ndarray | None:
    """Return f(matrix), or None if that has no real value.

    It has none if 1 + matrix is singular, or if a half power meets a negative eigenvalue of it.
    """
    base = np.eye(len(matrix)) + matrix
    exponent = -power
    if power != round(power):  # a half power is a whole power of the root
        base = sqrtm(base)
        exponent = 2 * exponent
        if np.iscomplexobj(base) or not np.isfinite(base).all():
            return None
    try:
        return _exponential(power * matrix) @ np.linalg.matrix_power(base, round(exponent))
    except np.linalg.LinAlgError:
        return None


def filter_coupling(left: np.ndarray, right: np.ndarray, power: float) -> np.ndarray | None:
    """Return the matrix C for which w₀† δf(E) v₀ = Σ C[i, j] · w_i† δE v_j, for any small change δE.

    `right` is the matrix of E in the Arnoldi basis v, and `left` that of E† in the basis w. C is the upper
    right block of f at a block matrix (Higham, Functions of Matrices, 2008, theorem 3.6).
    """
    size = len(left)
    blocks = np.zeros((size + len(right), size + len(right)))
    blocks[:size, :size] = left
    blocks[size:, size:] = right.T
    blocks[0, size] = 1
    filtered = filter_matrix(blocks, power)
    return None if filtered is None else filtered[:size, size:]


@functools.cache
def taylor_coefficients(power: float, count: int) -> np.ndarray:
    """Return the first `count` Taylor coefficients of f about z = 0. They follow from (1 + z) f′ = power · z · f."""
    coefficients = np.zeros(count)
    coefficients[0] = 1
    for k in range(1, count - 1):
        coefficients[k + 1] = (power * coefficients[k - 1] - k * coefficients[k]) / (k + 1)
    return coefficients
