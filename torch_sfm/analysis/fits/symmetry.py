"""Tests whether χ⁻¹(q) has only the lattice's fourfold symmetry, C4, or the full symmetry of rotations, O(2).

The C4 form is |q_a|^zΔ + |q_b|^zΔ, where q_a and q_b lie along the lattice's diagonals. The O(2) form is |q|^zΔ.
"""

from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.estimates.inverse_chi import Cuts, InverseChi
from torch_sfm.analysis.fits.exponents import PowerLaw

REGIONS = (1.7, 3.6)  # the paper's limits on |q|^zΔ
RADII = (0.63, 1.33)  # the values of |q| at which the paper compares the directions
_FEWEST_POINTS = 5  # a region with fewer momenta is not fitted


@dataclass(frozen=True)
class FormFit:
    """A straight line through χ⁻¹ − χ⁻¹(0,0) against one of the two forms.

    Args:
        form: "C4" or "O(2)".
        limit: The largest |q|^zΔ that was fitted.
        points: The number of momenta within that limit.
        r_squared: The fit's R², which is 1 if the form is exact.
        error: The jackknife error of R².
        line: The slope and the intercept.
    """

    form: str
    limit: float
    points: int
    r_squared: float
    error: float
    line: tuple[float, float]


@dataclass(frozen=True)
class Anisotropy:
    """The ratio of χ⁻¹ − χ⁻¹(0,0) on a lattice axis to that on the diagonal, at the same |q|.

    Args:
        radius: That |q|.
        mean: The ratio. It is 1 for the O(2) form, and 2^(1 − zΔ/2) for the C4 form.
        error: Its jackknife error.
        one_loop: The same ratio at one loop.
    """

    radius: float
    mean: float
    error: float
    one_loop: float


def forms(q: np.ndarray, power: float) -> dict[str, np.ndarray]:
    """Return both forms for zΔ = `power`, as tables over qx and qy, each of which takes the values `q`."""
    q_a = abs(q[:, None] + q) / np.sqrt(2)
    q_b = abs(q[:, None] - q) / np.sqrt(2)
    return {"C4": q_a**power + q_b**power, "O(2)": np.hypot(q_a, q_b) ** power}


def region(q: np.ndarray, power: float, limit: float) -> np.ndarray:
    """Return a mask of the momenta with 0 < |q|^zΔ ≤ limit and qy ≤ qx. Both forms are fitted to these same points."""
    radial = forms(q, power)["O(2)"]
    return np.tril((radial > 0) & (radial <= limit))


def _fit_form(z_delta: PowerLaw, form: str, limit: float, inside: np.ndarray) -> FormFit:
    """Fit one form to the momenta `inside` a limit. zΔ is fitted anew in each resampling, so its error is included."""

    def fit(cuts: Cuts) -> np.ndarray:
        x = forms(z_delta.chi.q, z_delta.slope(cuts))[form][inside]
        y = cuts.static[inside]
        return np.array([np.corrcoef(x, y)[0, 1] ** 2, *np.polyfit(x, y, 1)])

    means, errors = z_delta.chi.estimate(fit)
    r_squared, slope, intercept = means.tolist()
    return FormFit(form, limit, int(inside.sum()), r_squared, float(errors[0]), (slope, intercept))


def compare_forms(z_delta: PowerLaw) -> list[FormFit]:
    """Fit a straight line against each form, in each of the paper's regions that has enough points."""
    q = z_delta.chi.q
    power = z_delta.exponent.mean
    fits = []
    for limit in REGIONS:
        inside = region(q, power, limit)
        if inside.sum() >= _FEWEST_POINTS:
            fits += [_fit_form(z_delta, form, limit, inside) for form in forms(q, power)]
    return fits


def _anisotropy(chi: InverseChi, radius: float) -> Anisotropy:
    """Return the anisotropy at one |q|. Between the lattice's momenta, χ⁻¹ is interpolated as a power law."""
    q = chi.q[1:]

    def ratio(cuts: Cuts) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            axis = np.interp(np.log(radius), np.log(q), np.log(cuts.static[0, 1:]))
            diagonal = np.interp(np.log(radius), np.log(np.sqrt(2) * q), np.log(cuts.diagonal[1:]))
        return float(np.exp(axis - diagonal))

    mean, error = chi.estimate(ratio)
    return Anisotropy(radius, float(mean), float(error), ratio(chi.one_loop))


def anisotropies(chi: InverseChi) -> list[Anisotropy]:
    """Return the anisotropy at each of the paper's radii that this lattice is large enough to resolve."""
    smallest_on_diagonal = np.sqrt(2) * chi.q[1]
    return [_anisotropy(chi, radius) for radius in RADII if radius >= smallest_on_diagonal]
