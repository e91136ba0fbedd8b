"""The critical exponents, from the slopes of log-log plots within a window.

At the critical point, χ⁻¹ − χ⁻¹(0,0) grows as |ω|^Δ with the frequency, and as |q|^zΔ with the momentum. The
dynamical exponent z and the anomalous dimension η follow from these two.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from torch_sfm.analysis.estimates import inverse_chi
from torch_sfm.analysis.estimates.ensemble import Ensemble, Sources
from torch_sfm.analysis.estimates.grouping import group, one_series
from torch_sfm.analysis.estimates.inverse_chi import DIAGONAL, Cuts, Direction, Estimator, InverseChi
from torch_sfm.errors import CannotFitError, require
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics.autocorrelation import with_error

ExponentName = Literal["delta", "z_delta"]
Window = tuple[float, float]  # it includes its start and not its end
SYMBOLS = {"delta": "Δ", "z_delta": "zΔ", "z": "z", "eta": "η"}
FITTED: tuple[ExponentName, ...] = ("delta", "z_delta")

FEWEST_POINTS = 3  # a line through two points could not show how well it fits
_RESAMPLINGS = 10_000
_RESAMPLING_SEEDS = {"delta": 1, "z_delta": 0}  # they differ, so that the draws for the two fits are independent
_ROUNDING = 1e-9  # a point that is this close to the edge of a window, relatively, counts as lying on it
_LARGEST_MOVE = 3  # by how many points each end of a window is moved, to see how much the exponent depends on it


@dataclass(frozen=True)
class Exponent:
    """A fitted exponent.

    Args:
        mean: Its value.
        error: Its statistical error, from resampling the chain's blocks.
        point_error: The error from resampling the fitted points, as in the paper. It grows as they leave a line.
        one_loop: What the same fit gives for the one-loop χ⁻¹ of the same model.
    """

    mean: float
    error: float
    point_error: float
    one_loop: float

    def __str__(self) -> str:
        return with_error(self.mean, self.error)

    def __repr__(self) -> str:
        return f"Exponent({self}, point_error={self.point_error:.2g}, one_loop={self.one_loop:.3f})"


def read_window(window: Window | None) -> Window | None:
    """Return a user's window as two plain numbers, or refuse it."""
    if window is None:
        return None
    require(np.shape(window) == (2,), f"the window is {window}: give its start and its end")
    start, end = map(float, window)
    require(0 <= start < end < math.inf, f"the window {start:g} to {end:g} must rise, from 0 or more")
    return start, end


def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the slope of log y against log x, along the last axis. All points weigh the same, as in the paper."""
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = np.log(x) - np.log(x).mean(axis=-1, keepdims=True)
        return np.asarray((centred * np.log(y)).sum(axis=-1) / (centred**2).sum(axis=-1))


def off_the_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return how far each log y lies above the straight line that `slope` fits."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = np.log(y) - slope(x, y) * np.log(x)
        return np.asarray(rest - rest.mean())


def largest_score(deviations: np.ndarray, errors: np.ndarray) -> float:
    """Return the largest of some deviations, each in units of its error. That is 0 if none has an error."""
    has_error = errors > 0
    return float((abs(deviations[has_error]) / errors[has_error]).max(initial=0))


def cut_direction(model: SpinFermionModel) -> Direction:
    """Return the direction in which zΔ is fitted: along Q, as in the paper, or along x if Q = 0.

    On a rectangle it is the longer axis, which has the smallest momenta. Few of them lie on its diagonal.
    """
    if model.lattice.is_square and any(model.Q):
        return model.lattice.Q
    return (1, 0) if model.Ly <= model.L else (0, 1)


class Ray:
    """The points along which an exponent is fitted: the frequencies (`delta`), or the momenta in one direction.

    Attributes:
        x: The values of ω or of |q|, from 0 up.
        paper_window: The range of x in which the paper fits the exponent.
    """

    def __init__(self, model: SpinFermionModel, name: ExponentName, direction: Direction | None = None) -> None:
        self.name = name
        self.direction = direction or cut_direction(model)
        # The smallest sizes are those at which the paper's window first holds three points.
        if name == "delta":
            self.x = inverse_chi.frequencies(model)
            self.paper_window = 10 * math.pi / model.beta, 2.0
            self._size, self._smallest = "β", 22
        else:
            self.x = inverse_chi.momenta_along(model.lattice, self.direction)
            self.paper_window = 8 * math.pi / inverse_chi.period(model.lattice, self.direction), 2.3
            self._size = "Ly" if model.Ly > model.L else "L"
            self._smallest = 20 if self.direction == DIAGONAL else 18

    def cut(self, cuts: Cuts) -> np.ndarray:
        """Return the values at each of `x`."""
        return cuts.dynamic if self.name == "delta" else cuts.along(self.direction)

    def _within(self, window: Window) -> np.ndarray:
        return np.asarray(
            (self.x >= window[0] * (1 - _ROUNDING)) & (self.x < window[1] * (1 - _ROUNDING)) & (self.x > 0)
        )

    def usual_window(self, is_at_target: bool) -> Window:
        """Return the paper's window. If that holds too few points, a fit at a target takes the lowest ones instead."""
        if is_at_target and self._within(self.paper_window).sum() < FEWEST_POINTS < len(self.x):
            return float(self.x[1]), float(self.x[FEWEST_POINTS] + self.x[1] / 2)
        return self.paper_window

    def choose(self, window: Window) -> np.ndarray:
        """Return a mask of the positive x within a window, and refuse a window that holds too few for a fit."""
        chosen = self._within(window)
        if chosen.sum() < FEWEST_POINTS:
            variable, flag = ("ω", "omega") if self.name == "delta" else ("q", "q")
            found = f"{window[0]:.3g} ≤ {variable} < {window[1]:.3g} holds {chosen.sum()}"
            raise CannotFitError(
                f"no fit of {SYMBOLS[self.name]}: {found if window[0] < window[1] else 'its window holds none'} of the "
                f"{FEWEST_POINTS} points needed. The paper's window needs {self._size} ≥ {self._smallest}; use a "
                f"larger {self._size}, or another --{flag}-window"
            )
        return chosen

    def paper_slope(self, cuts: Cuts) -> float:
        """Return the exponent that these cuts give within the paper's window."""
        chosen = self.choose(self.paper_window)
        return float(slope(self.x[chosen], self.cut(cuts)[chosen]))


class PowerLaw(Ray):
    """The fit of χ⁻¹ − χ⁻¹(0,0) against ω (`delta`) or against q (`z_delta`)."""

    def __init__(self, chi: InverseChi, name: ExponentName, window: Window | None = None) -> None:
        super().__init__(chi.model, name)
        self.chi = chi
        self.model = chi.model
        self.specification = chi.summary.specification
        self.window = read_window(window) or self.usual_window(self.specification.is_at_target)
        self.note = ""
        if window is None and self.window != self.paper_window:
            self.note = (
                f"{SYMBOLS[name]} is fitted to the lowest {FEWEST_POINTS} points, since the paper's window needs "
                f"{self._size} ≥ {self._smallest}. It is an effective exponent: compare it with one loop"
            )
        self.chosen = self.choose(self.window)
        self.y, _ = chi.estimate(self.cut)
        mean, error = chi.estimate(self.slope)
        if not np.isfinite([mean, error]).all():
            raise CannotFitError(
                f"no fit of {SYMBOLS[name]}: χ⁻¹ − χ⁻¹(0,0) is too noisy, or not positive, in the window. "
                "Raise run.samples"
            )
        self.exponent = Exponent(float(mean), float(error), float(self.resampled().std()), self.slope(chi.one_loop))

    def slope(self, cuts: Cuts) -> float:
        """Return the exponent that these cuts give within the window."""
        return float(slope(self.x[self.chosen], self.cut(cuts)[self.chosen]))

    @cached_property
    def misfit(self) -> float:
        """By how many of its errors the worst point lies off the fitted line."""
        return largest_score(
            *self.chi.estimate(lambda cuts: off_the_line(self.x[self.chosen], self.cut(cuts)[self.chosen]))
        )

    @property
    def effective_samples(self) -> float:
        """The effective samples of the fitted modes: the run's samples, divided by the mean τ_int of those modes."""
        with np.errstate(divide="ignore"):
            return float(1 / np.mean(1 / self.cut(self.chi.effective_samples)[self.chosen]))

    def resampled(self) -> np.ndarray:
        """Return the slopes through many sets of the window's points, drawn with replacement.

        A set that repeats a single point has no slope, and is dropped.
        """
        rng = np.random.default_rng(_RESAMPLING_SEEDS[self.name])
        points = np.flatnonzero(self.chosen)
        draws = rng.choice(points, (_RESAMPLINGS, len(points)))
        draws = draws[np.ptp(draws, axis=1) > 0]
        return slope(self.x[draws], self.y[draws])

    def nearby_windows(self) -> list[tuple[float, float, float, float]]:
        """Repeat the fit with either end of the window moved. Return (first x, last x, exponent, error) for each."""
        first, last = np.flatnonzero(self.chosen)[[0, -1]]
        moves = range(-_LARGEST_MOVE, _LARGEST_MOVE + 1)
        moved = [(first + move, last) for move in moves]
        moved += [(first, last + move) for move in moves if move != 0]
        windows = [
            slice(start, end + 1)
            for start, end in moved
            if start >= 1 and end < len(self.x) and end - start + 1 >= FEWEST_POINTS
        ]

        def slopes(cuts: Cuts) -> np.ndarray:
            return np.array([slope(self.x[window], self.cut(cuts)[window]) for window in windows])

        means, errors = self.chi.estimate(slopes)
        return [
            (self.x[window][0], self.x[window][-1], mean, error)
            for window, mean, error in zip(windows, means, errors, strict=True)
        ]


def _z_and_eta(delta: np.ndarray | float, z_delta: np.ndarray | float) -> np.ndarray:
    z = z_delta / delta
    return np.array([z, (2 - z - z_delta) / 2])


def derived_exponents(delta: PowerLaw, z_delta: PowerLaw) -> dict[str, Exponent]:
    """Return z = zΔ/Δ, and η from Δ = (2 − 2η − z)/z. The two fits may come from different runs."""
    delta_mean = delta.exponent.mean
    z_delta_mean = z_delta.exponent.mean
    if delta.chi is z_delta.chi:  # the two fits share their samples, so their errors are correlated
        _, errors = delta.chi.estimate(lambda cuts: _z_and_eta(delta.slope(cuts), z_delta.slope(cuts)))
    else:
        _, from_delta = delta.chi.estimate(lambda cuts: _z_and_eta(delta.slope(cuts), z_delta_mean))
        _, from_z_delta = z_delta.chi.estimate(lambda cuts: _z_and_eta(delta_mean, z_delta.slope(cuts)))
        errors = np.hypot(from_delta, from_z_delta)
    delta_draws = delta.resampled()
    z_delta_draws = z_delta.resampled()
    pairs = min(len(delta_draws), len(z_delta_draws))
    point_errors = _z_and_eta(delta_draws[:pairs], z_delta_draws[:pairs]).std(axis=1)
    means = _z_and_eta(delta_mean, z_delta_mean)
    one_loop = _z_and_eta(delta.exponent.one_loop, z_delta.exponent.one_loop)
    return {
        name: Exponent(float(means[i]), float(errors[i]), float(point_errors[i]), float(one_loop[i]))
        for i, name in enumerate(("z", "eta"))
    }


Fits = dict[str, PowerLaw]


def power_laws(chi: InverseChi, windows: dict[ExponentName, Window | None]) -> tuple[Fits, list[str]]:
    """Fit each exponent that has a window, where None is the paper's. Return the fits, and why any are missing."""
    fits: Fits = {}
    reasons = []
    for name, window in windows.items():
        try:
            fits[name] = PowerLaw(chi, name, window)
        except CannotFitError as error:
            reasons.append(str(error))
    return fits, reasons


def caveat_on_z(model: SpinFermionModel) -> str:
    """Return why zΔ/Δ is not this model's dynamical exponent, or nothing if it is."""
    if any(model.Q) or model.nesting() != 0:
        return ""
    return "Δ is fitted at q = 0, which misses the damping |ω|/q of an order at Q = 0: zΔ/Δ is not z"


def all_exponents(fits: Fits) -> dict[str, Exponent]:
    """Return Δ and zΔ as far as they were fitted, and with both of them also z and η."""
    exponents = {name: fit.exponent for name, fit in fits.items()}
    return exponents | (derived_exponents(fits["delta"], fits["z_delta"]) if len(fits) == len(FITTED) else {})


def _merit(fit: PowerLaw) -> list[float]:
    """The larger lattice wins, and of equal ones the more precise."""
    # Δ needs many small frequencies, and so a cold run. zΔ needs many small momenta, and so a wide one.
    cold, wide = [fit.model.beta], sorted(fit.model.lattice.sizes, reverse=True)
    return [*(cold + wide if fit.name == "delta" else wide + cold), -fit.exponent.error]


def best_of(fits: list[PowerLaw]) -> Fits:
    candidates = {name: [fit for fit in fits if fit.name == name] for name in FITTED}
    return {name: max(same, key=_merit) for name, same in candidates.items() if same}


def best_fits(fits: Iterable[PowerLaw]) -> dict[str, Fits]:
    """Take Δ from each model's coldest run and zΔ from its widest, at the r that has the largest lattices."""
    best = {}
    for label, family in group(fits, "L", "Ly", "beta", "r").items():
        for_each_r = map(best_of, group(family, "L", "Ly", "beta").values())
        best[label] = max(for_each_r, key=lambda found: (len(found), list(map(_merit, found.values()))))
    return best


def fit_exponent(
    sources: Sources,
    name: str,
    omega_window: Window | None = None,
    q_window: Window | None = None,
    estimator: Estimator = "auto",
) -> Exponent:
    """Return a critical exponent, or raise an `SfmError` that says why the runs do not give it.

    Args:
        sources: A run, or runs that differ only in L, Ly and β. Δ comes from the coldest, and zΔ from the widest.
            A run with a target correlation ratio is reweighted to it.
        name: "delta", "z_delta", "z" or "eta".
        omega_window: The (start, end) of the fit of Δ, which holds its start but not its end. None is the paper's.
        q_window: The same for the fit of zΔ.
        estimator: How χ⁻¹ is estimated: "plain", "identity", or "auto", which is the second if it was measured.
    """
    require(name in SYMBOLS, f"there is no exponent {name}: choose from {', '.join(SYMBOLS)}")
    windows = dict(zip(FITTED, (omega_window, q_window), strict=True))
    needed = {fitted: window for fitted, window in windows.items() if name == fitted or name not in FITTED}
    ensembles = one_series([ensemble.reported for ensemble in Ensemble.each(sources)], "L", "Ly", "beta")
    found = [power_laws(InverseChi(ensemble, estimator), needed) for ensemble in ensembles]
    exponents = all_exponents(best_of([fit for fits, _ in found for fit in fits.values()]))
    if name not in exponents:
        raise CannotFitError("; ".join(dict.fromkeys(reason for _, reasons in found for reason in reasons)))
    return exponents[name]


def small_v_theory(v: np.ndarray, n_flavors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return z and η to leading order in the nesting v, as the paper quotes them."""
    w = 4 * np.sqrt(n_flavors * v / np.log(1 / v))
    return 1 + 3 * w / (4 * np.pi * n_flavors), w * np.log(1 / w) / (2 * np.pi * n_flavors)
