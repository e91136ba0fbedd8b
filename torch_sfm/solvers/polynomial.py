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
# The second term's highest power comes from E times the first term, so its weight is divided by the first term's
# leading coefficient. That is kept at this share of the largest or more, so that single precision is enough.
_SMALLEST_LEADING = 0.01
# A probe keeps this many Arnoldi vectors. No polynomial reaches the last two, so they show what a fit leaves out.
_PROBE_SIZE = HIGHEST_DEGREE + 2
_POWERS_COMPARED = 4  # of E; by then, its largest eigenvalues show in the ratio of one power to the next
_RARE_FIELD = 6  # standard deviations of that ratio, which has a long upper tail


class Polynomials(NamedTuple):
    """Fixed polynomials of E that give the two terms of a force, −2 Re z† δE x, as their spinors x and z.

    The right side of δE and its left side each apply E in `degree` steps. The result of a step is called its image.
    The first steps make the powers of E times the side's start. The last two act on the spinors of the two terms.
    A row of weights makes such a spinor of the start and the images so far.

    With degree 3, the right side computes a = Eζ, x₁ from ζ and a, b = E x₁, x₂ from ζ, a and b, and last E x₂.

    Attributes:
        right: The rows for the two x. The start is the pseudofermion ζ.
        left: The rows for the two z. The start is ξ, and E† takes the place of E.
        xi_weights: The weights with which the images of the two x add up to ξ − ζ.
    """

    right: np.ndarray
    left: np.ndarray
    xi_weights: np.ndarray

    @property
    def degree(self) -> int:
        """How often each side applies E."""
        return int(self.right.shape[1]) - 1


def make_probe(f: Filter, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return a probe, which is what a fit needs to know of one field, from the matrices of `Filter.coupling`.

    It is three square matrices. The first two hold the powers of E† and of E as columns, each in its own Arnoldi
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


def may_diverge(probes: Sequence[np.ndarray]) -> bool:
    """Return whether E may lengthen a spinor on some rare field, to judge by how much it differs between these.

    The powers of E then grow, and a polynomial of them gives a huge force. That happens deep in order on a small and
    cold lattice, where the order now and then turns along τ.
    """
    lengths = np.linalg.norm([right_powers for _, right_powers, _ in probes], axis=1)
    before, after = lengths[:, :_POWERS_COMPARED], lengths[:, 1 : _POWERS_COMPARED + 1]
    # The ratio rises with the power, but drops where a short basis ends. So the largest counts.
    growth = np.divide(after, before, out=np.zeros_like(after), where=before > 0).max(axis=1)
    return bool(growth.mean() + _RARE_FIELD * growth.std(ddof=1) > 1)


def fit_polynomials(probes: Sequence[np.ndarray], degree: int) -> tuple[Polynomials | None, float]:
    """Return the polynomials of this degree that best suit some fields, and the rms residual.

    If the fields do not determine them, as when E is zero, there are none, and the residual is infinite.
    """
    left_powers, right_powers, wanted = np.stack(probes, axis=1)
    left_powers, right_powers = left_powers[..., :degree], right_powers[..., :degree]
    # Powers of E are nearly parallel, so the fit is made in polynomials that are orthonormal on these fields together.
    to_left, to_right = _orthonormal_polynomials(left_powers), _orthonormal_polynomials(right_powers)
    left, right = left_powers @ to_left, right_powers @ to_right
    # These are the normal equations of left · C · rightᵀ = wanted, on all fields at once.
    normal = np.einsum("nik,njl->ijkl", left.swapaxes(1, 2) @ left, right.swapaxes(1, 2) @ right)
    projected = (left.swapaxes(1, 2) @ wanted @ right).sum(0)
    best = np.linalg.lstsq(normal.reshape(degree**2, -1), projected.ravel())[0].reshape(degree, degree)

    left_vectors, sizes, right_vectors = np.linalg.svd(best)
    kept = (left_vectors * sizes)[:, :TERMS] @ right_vectors[:TERMS]
    terms = _split(to_left @ kept @ to_right.T)
    if terms is None:
        return None, math.inf
    z_coefficients, x_coefficients = terms
    fitted = left_powers @ z_coefficients.T @ x_coefficients @ right_powers.swapaxes(1, 2)
    residual = math.sqrt(np.square(fitted - wanted).sum() / len(probes))
    return polynomials_of(z_coefficients, x_coefficients), residual


def _orthonormal_polynomials(powers: np.ndarray) -> np.ndarray:
    """Return the coefficients of polynomials that are orthonormal on the fields of these powers, as columns."""
    return np.linalg.pinv(np.linalg.qr(np.concatenate(powers), mode="r"))


def _split(coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the coefficients of z and of x, for a C = zᵀ · x of rank 2, or None if it has a lower rank or degree.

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


def polynomials_of(z_coefficients: np.ndarray, x_coefficients: np.ndarray) -> Polynomials:
    """Return the polynomials whose terms have these coefficients, which are as `_split` gives them."""
    # f(E) − 1 = E · Σ C[0, j] Eʲ. So ξ − ζ is the sum of each E x times the constant coefficient of its z.
    return Polynomials(
        right=_as_weights(x_coefficients), left=_as_weights(-z_coefficients), xi_weights=z_coefficients[:, 0]
    )


def _as_weights(rows: np.ndarray) -> np.ndarray:
    """Turn one side's coefficients of the powers of E into weights of its start and its images."""
    rows = np.pad(rows, ((0, 0), (0, 1)))
    images = np.eye(rows.shape[1])
    images[-TERMS:] = np.roll(rows, 1, axis=1)  # this multiplies a polynomial by E
    return np.asarray(solve_triangular(images.T, rows.T).T)
