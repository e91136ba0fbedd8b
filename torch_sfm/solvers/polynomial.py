"""Fixed polynomials of E that can stand in for the filter f in a force, fitted by least squares.

The action |ξ|², with ξ = f(E)ζ, changes by 2 Re Σ C[i, j] (E†ⁱ ξ)† δE (Eʲ ζ). The matrix C is `Filter.coupling`,
written in powers of E. It hardly depends on the field, and all but two of its singular values are tiny. So one C of
rank 2 is fitted to several fields. It is a sum of two products of polynomials, and each is one term of the force.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from torch_sfm.errors import NumericalError
from torch_sfm.solvers.filter import Filter, powers_of

TERMS = 2  # of the force; a third would cut its error by only a few percent
LOWEST_DEGREE = TERMS  # each term takes one application of E
HIGHEST_DEGREE = 12  # beyond it, the powers of E are too nearly parallel for single precision
# The second term gets its highest power from the first term's image, and so is divided by that term's last coefficient.
# Left alone, this would be too small for single precision. Raising it to this share of the largest does little harm.
_SMALLEST_LEADING = 0.01
_PROBE_SIZE = HIGHEST_DEGREE + 2  # basis vectors; those that no polynomial reaches show what it leaves out


class Polynomials(NamedTuple):
    """Fixed polynomials of E that give the two terms of a force, −2 Re z† δE x, as their spinors x and z.

    Each of the two sides applies E in `degree` steps, and the result of a step is called its image. The first steps
    make the powers of E times the side's start. The last two act on the spinors of the two terms. A row of weights
    makes such a spinor of the start and the images so far.

    Attributes:
        right: The rows for the two x. The start is the pseudofermion ζ.
        left: The rows for the two z. The start is ξ, and E† takes the place of E.
        xi: The weights with which the images of the two x add up to ξ − ζ.
    """

    right: np.ndarray
    left: np.ndarray
    xi: np.ndarray

    @property
    def degree(self) -> int:
        """How often each side applies E."""
        return int(self.right.shape[1]) - 1


def make_probe(f: Filter, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return what a fit needs of one field, from the two matrices that `Filter.coupling` takes.

    That is three square matrices. The first two hold the powers of E† and of E as columns, each in its own Arnoldi
    basis. The third is the coupling between those bases.
    """
    coupling = f.coupling(left, right)
    if coupling is None:
        raise NumericalError("the filter did not converge: 1 + E has an eigenvalue on the negative axis")
    left_powers, right_powers = (powers_of(matrix, _PROBE_SIZE)[:, :, 0].T for matrix in (left, right))
    padded = (np.pad(matrix, (0, _PROBE_SIZE)) for matrix in (left_powers, right_powers, coupling))
    return np.stack([matrix[:_PROBE_SIZE, :_PROBE_SIZE] for matrix in padded])


def scale_probe(probe: np.ndarray, factor: float) -> np.ndarray:
    """Return a probe on which every C has this many times the residual."""
    left_powers, right_powers, coupling = probe
    return np.stack([factor * left_powers, right_powers, factor * coupling])


def fit_polynomials(probes: Sequence[np.ndarray], degree: int) -> tuple[Polynomials | None, float]:
    """Return the polynomials of this degree that best suit some fields, and the rms residual.

    If the fields do not determine them, as when E is zero, there are none, and the residual is infinite.
    """
    left_powers, right_powers, wanted = np.stack(probes, axis=1)
    # Powers of E are nearly parallel, so the fit is made in polynomials that are orthonormal on these fields together.
    to_left, to_right = (_orthonormal_polynomials(powers[..., :degree]) for powers in (left_powers, right_powers))
    left, right = left_powers[..., :degree] @ to_left, right_powers[..., :degree] @ to_right
    design = np.einsum("nai,nbj->nabij", left, right).reshape(-1, degree**2)
    best = np.linalg.lstsq(design, wanted.ravel())[0].reshape(degree, degree)

    left_vectors, sizes, right_vectors = np.linalg.svd(best)
    kept = (left_vectors * sizes)[:, :TERMS] @ right_vectors[:TERMS]
    terms = _split(to_left @ kept @ to_right.T)
    if terms is None:
        return None, math.inf
    for_z, for_x = terms
    fitted = left_powers[..., :degree] @ for_z.T @ for_x @ right_powers[..., :degree].swapaxes(1, 2)
    return polynomials_of(for_z, for_x), float(np.linalg.norm(fitted - wanted)) / math.sqrt(len(probes))


def _orthonormal_polynomials(powers: np.ndarray) -> np.ndarray:
    """Return their coefficients as columns, given the powers on each field."""
    return np.linalg.pinv(np.linalg.qr(np.concatenate(powers), mode="r"))


def _split(coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Write a C of rank 2 as for_zᵀ · for_x, and return these two, or None if C has a lower rank or degree.

    Each has one row of coefficients for each term. The first term lacks the highest power.
    """
    if coupling[-1, -1] == 0:
        return None
    # One step of Gaussian elimination takes out the highest powers, and leaves a matrix of rank 1.
    second_z, second_x = coupling[:, -1] / coupling[-1, -1], coupling[-1]
    rest = (coupling - np.outer(second_z, second_x))[:-1, :-1]
    row, column = np.unravel_index(abs(rest).argmax(), rest.shape)
    largest = rest[row, column]
    if largest == 0:
        return None
    first_z, first_x = np.append(rest[:, column] / largest, 0), np.append(rest[row] / largest, 0)
    for first in (first_z, first_x):
        first[-2] = math.copysign(max(abs(first[-2]), _SMALLEST_LEADING), first[-2])
    return np.stack([first_z, second_z]), np.stack([largest * first_x, second_x])


def polynomials_of(for_z: np.ndarray, for_x: np.ndarray) -> Polynomials:
    """Return the polynomials of C = for_zᵀ · for_x. The arguments are as `_split` gives them."""
    # f(E) − 1 is E times the coupling between 0 and E, so each x enters ξ with the constant coefficient of its z.
    return Polynomials(right=_as_weights(for_x), left=_as_weights(-for_z), xi=for_z[:, 0])


def _as_weights(rows: np.ndarray) -> np.ndarray:
    """Turn one side's coefficients of the powers of E into weights of its start and its images."""
    rows = np.pad(rows, ((0, 0), (0, 1)))
    images = np.eye(rows.shape[1])
    images[-TERMS:] = np.roll(rows, 1, axis=1)  # this multiplies a polynomial by E
    return np.asarray(solve_triangular(images.T, rows.T).T)
