"""Whether χ⁻¹(q) has the C4 form |q_a|^zΔ + |q_b|^zΔ, or the O(2) form |q|^zΔ; a and b are the diagonals."""

from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis.exponents import PowerLaw
from torch_sfm.analysis.inverse_chi import Cuts, InverseChi

REGIONS = (1.7, 3.6)  # the paper's limits on |q|^zΔ
RADII = (0.63, 1.33)  # of the paper's circles
_FEWEST_POINTS = 5


@dataclass(frozen=True)
class FormFit:
    form: str
    limit: float
    points: int
    r_squared: float
    error: float
    line: tuple[float, float]  # slope and intercept


@dataclass(frozen=True)
class Anisotropy:
    """χ⁻¹ − χ⁻¹(0,0) on a lattice axis over that on the diagonal, at one |q|: 1 for O(2), and 2^(1 − zΔ/2) for C4."""

    radius: float
    mean: float
    error: float
    one_loop: float


def forms(q: np.ndarray, power: float) -> dict[str, np.ndarray]:
    """Both forms, over the plane of q along the lattice's axes."""
    a, b = abs(q[:, None] + q) / np.sqrt(2), abs(q[:, None] - q) / np.sqrt(2)
    return {"C4": a**power + b**power, "O(2)": np.hypot(a, b) ** power}


def region(q: np.ndarray, power: float, limit: float) -> np.ndarray:
    """The distinct momenta with 0 < |q|^zΔ ≤ limit. Both forms are fitted to these same points."""
    radial = forms(q, power)["O(2)"]
    return np.tril((radial > 0) & (radial <= limit))


def compare_forms(z_delta: PowerLaw) -> list[FormFit]:
    """A straight line against each form, in each region that has enough points."""
    chi, power, fits = z_delta.chi, z_delta.exponent.mean, []
    for limit in REGIONS:
        inside = region(chi.q, power, limit)
        for form in forms(chi.q, power) if inside.sum() >= _FEWEST_POINTS else ():

            def fit(cuts: Cuts, form: str = form, inside: np.ndarray = inside) -> np.ndarray:
                x, y = forms(chi.q, z_delta.slope(cuts))[form][inside], cuts.static[inside]
                return np.array([np.corrcoef(x, y)[0, 1] ** 2, *np.polyfit(x, y, 1)])

            (r_squared, *line), (error, _, _) = (values.tolist() for values in chi.estimate(fit))
            fits.append(FormFit(form, limit, int(inside.sum()), r_squared, error, (line[0], line[1])))
    return fits


def anisotropies(chi: InverseChi) -> list[Anisotropy]:
    """At each of the paper's circles that the lattice resolves. Between momenta it takes a power law."""
    q, found = chi.q[1:], []
    for radius in (radius for radius in RADII if radius >= np.sqrt(2) * q[0]):

        def ratio(cuts: Cuts, radius: float = radius) -> float:
            with np.errstate(divide="ignore", invalid="ignore"):
                axis = np.interp(np.log(radius), np.log(q), np.log(cuts.static[0, 1:]))
                diagonal = np.interp(np.log(radius), np.log(np.sqrt(2) * q), np.log(cuts.diagonal[1:]))
            return float(np.exp(axis - diagonal))

        mean, error = chi.estimate(ratio)
        found.append(Anisotropy(radius, float(mean), float(error), ratio(chi.one_loop)))
    return found
