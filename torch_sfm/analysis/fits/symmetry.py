"""Tests whether χ⁻¹(q) has only the lattice's fourfold symmetry, C4, or the full symmetry of rotations, O(2).

The C4 form is |q_a|^zΔ + |q_b|^zΔ, where a and b are the lattice's diagonals for Q = (π, π), and its axes for Q = 0.
The O(2) form is |q|^zΔ. Stripes single out an axis, and so have neither.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources
from torch_sfm.analysis.estimates.inverse_chi import DIAGONAL, Cuts, Direction, Estimator, InverseChi, momenta_along
from torch_sfm.analysis.estimates.symmetries import near_symmetries
from torch_sfm.analysis.fits.exponents import PowerLaw, Window
from torch_sfm.errors import require
from torch_sfm.model import SpinFermionModel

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
    """The ratio of χ⁻¹ − χ⁻¹(0,0) in the two `compared_directions`, at the same |q|.

    Args:
        radius: That |q|.
        mean: The ratio. It is 1 for the O(2) form, and 2^(1 − zΔ/2) for the paper's C4 form.
        error: Its jackknife error.
        one_loop: The same ratio at one loop.
    """

    radius: float
    mean: float
    error: float
    one_loop: float


def has_stripes(model: SpinFermionModel) -> bool:
    return model.Q[0] != model.Q[1]


def forms(chi: InverseChi, power: float) -> dict[str, np.ndarray]:
    """Return both forms for zΔ = `power`, as tables over qx and qy."""
    q_a, q_b = np.meshgrid(chi.qx, chi.qy, indexing="ij")
    if chi.model.lattice.Q == DIAGONAL:
        q_a, q_b = (q_a + q_b) / np.sqrt(2), abs(q_a - q_b) / np.sqrt(2)
    return {"C4": q_a**power + q_b**power, "O(2)": np.hypot(q_a, q_b) ** power}


def region(chi: InverseChi, power: float, limit: float) -> np.ndarray:
    """Return a mask of the distinct momenta with 0 < |q|^zΔ ≤ limit. Both forms are fitted to these same points."""
    radial = forms(chi, power)["O(2)"]
    inside = (radial > 0) & (radial <= limit)
    return np.tril(inside) if chi.summary.symmetries.swap else inside


def _fit_form(z_delta: PowerLaw, form: str, limit: float, inside: np.ndarray) -> FormFit:
    """Fit one form to the momenta `inside` a limit. zΔ is fitted anew in each resampling, so its error is included."""

    def fit(cuts: Cuts) -> np.ndarray:
        x = forms(z_delta.chi, z_delta.slope(cuts))[form][inside]
        y = cuts.static[inside]
        return np.array([np.corrcoef(x, y)[0, 1] ** 2, *np.polyfit(x, y, 1)])

    means, errors = z_delta.chi.estimate(fit)
    r_squared, slope, intercept = means.tolist()
    return FormFit(form, limit, int(inside.sum()), r_squared, float(errors[0]), (slope, intercept))


def compare_forms(z_delta: PowerLaw) -> list[FormFit]:
    """Fit a straight line against each form, in each of the paper's regions that has enough points."""
    power = z_delta.exponent.mean
    fits = []
    for limit in () if has_stripes(z_delta.model) else REGIONS:
        inside = region(z_delta.chi, power, limit)
        if inside.sum() >= _FEWEST_POINTS:
            fits += [_fit_form(z_delta, form, limit, inside) for form in forms(z_delta.chi, power)]
    return fits


def why_no_forms(model: SpinFermionModel) -> str:
    reason = "stripes have neither symmetry" if has_stripes(model) else "it needs zΔ, and five small momenta"
    return f"no comparison of the C4 and O(2) forms: {reason}"


def fit_symmetry(sources: Sources, q_window: Window | None = None, estimator: Estimator = "auto") -> list[FormFit]:
    """Fit χ⁻¹(q) to the C4 and the O(2) form. Each result has its `form`, its `limit` on |q|^zΔ and its `r_squared`.

    Args:
        sources: One run or ensemble.
        q_window: The (start, end) of the fit of zΔ. None is the paper's.
        estimator: As in `fit_exponent`.
    """
    chi = InverseChi(Ensemble.of(sources), estimator)
    fits = compare_forms(PowerLaw(chi, "z_delta", q_window))
    require(bool(fits), why_no_forms(chi.model))
    return fits


def compared_directions(model: SpinFermionModel) -> dict[str, Direction]:
    """Return the two directions of the anisotropy by their names, the numerator first."""
    if has_stripes(model):
        return {"across Q": (model.Q[1], model.Q[0]), "along Q": model.lattice.Q}
    axis, name = ((1, 0), "x") if model.Ly < model.L else ((0, 1), "y")
    return {"on an axis" if near_symmetries(model).swap else f"along {name}": axis, "on the diagonal": DIAGONAL}


def anisotropies(chi: InverseChi) -> list[Anisotropy]:
    """Return the anisotropy at each of the paper's radii that this lattice is large enough to resolve."""
    momenta = {way: momenta_along(chi.model.lattice, way)[1:] for way in compared_directions(chi.model).values()}

    def ratio(radius: float, cuts: Cuts) -> float:
        """Between the lattice's momenta, χ⁻¹ is interpolated as a power law."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = [np.interp(np.log(radius), np.log(q), np.log(cuts.along(way)[1:])) for way, q in momenta.items()]
        return float(np.exp(logs[0] - logs[1]))

    found = []
    for radius in RADII:
        if all(radius >= q[0] for q in momenta.values()):
            mean, error = chi.estimate(partial(ratio, radius))
            found.append(Anisotropy(radius, float(mean), float(error), ratio(radius, chi.one_loop)))
    return found
