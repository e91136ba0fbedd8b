"""A polynomial p that can stand in for the filter f in a force, fitted by least squares.

A force depends on f through its `coupling` matrix, which is a matrix form of the slope f′. So that is what is fitted,
and not f itself. It is linear in the coefficients of p.
"""

import math
from collections.abc import Sequence

import numpy as np

from torch_sfm.errors import NumericalError
from torch_sfm.solvers.filter import Filter, joined_matrix, powers_of

HIGHEST_DEGREE = 12  # beyond it, the powers of E are too nearly parallel for single precision, and take much memory


def force_equations(f: Filter, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the linear equations for the coefficients of the powers from 1 up, with their right-hand side last.

    `left` and `right` are the two matrices that `Filter.coupling` takes. The equations are compressed to a few rows.
    """
    wanted = f.coupling(left, right)
    if wanted is None:
        raise NumericalError("the filter did not converge: 1 + E has an eigenvalue on the negative axis")
    of_powers = powers_of(joined_matrix(left, right), HIGHEST_DEGREE + 1)[1:, : len(left), len(left) :]
    equations = np.vstack([of_powers.reshape(HIGHEST_DEGREE, -1), wanted.ravel()]).T
    return np.asarray(np.linalg.qr(equations, mode="r"))


def fit_polynomial(equations: Sequence[np.ndarray], degree: int) -> tuple[tuple[float, ...], float]:
    """Return the coefficients, from the power 0 up, that best meet several fields' equations, and the rms residual."""
    rows = np.vstack(equations)
    found = np.linalg.lstsq(rows[:, :degree], rows[:, -1])[0]
    residual = np.linalg.norm(rows[:, :degree] @ found - rows[:, -1]) / math.sqrt(len(equations))
    return (1.0, *found.tolist()), float(residual)
