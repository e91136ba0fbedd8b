"""The critical exponents, from the slopes of log-log plots within a window.

At the critical point, χ⁻¹ − χ⁻¹(0,0) grows as |ω|^Δ with the frequency, and as |q|^zΔ with the momentum. The
dynamical exponent z and the anomalous dimension η follow from these two.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torch_sfm.analysis.estimates.inverse_chi import Cuts, InverseChi
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics.notation import with_error

ExponentName = Literal["delta", "z_delta"]
Window = tuple[float, float]  # it includes its start and not its end
SYMBOLS = {"delta": "Δ", "z_delta": "zΔ", "z": "z", "eta": "η"}

_SMALLEST_SIZES = {"delta": 22, "z_delta": 20}  # β and L, at which the paper's windows first hold three points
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


def paper_window(name: ExponentName, model: SpinFermionModel) -> Window:
    """Return the range of ω or of q in which the paper fits an exponent."""
    if name == "delta":
        return 10 * math.pi / model.beta, 2.0
    return 8 * math.pi / model.L, 2.3


def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the slope of log y against log x, along the last axis. All points weigh the same, as in the paper."""
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = np.log(x) - np.log(x).mean(axis=-1, keepdims=True)
        return np.asarray((centred * np.log(y)).sum(axis=-1) / (centred**2).sum(axis=-1))


def choose_points(name: ExponentName, x: np.ndarray, window: Window) -> np.ndarray:
    """Return a mask of the positive x within a window, and refuse a window that holds too few for a fit."""
    chosen = (x >= window[0] * (1 - _ROUNDING)) & (x < window[1] * (1 - _ROUNDING)) & (x > 0)
    if chosen.sum() < FEWEST_POINTS:
        variable, size, flag = ("ω", "β", "omega") if name == "delta" else ("q", "L", "q")
        found = f"{window[0]:.3g} ≤ {variable} < {window[1]:.3g} holds {chosen.sum()}"
        raise CannotFitError(
            f"no fit of {SYMBOLS[name]}: {found if window[0] < window[1] else 'its window holds none'} of the "
            f"{FEWEST_POINTS} points needed. The paper's window needs {size} ≥ {_SMALLEST_SIZES[name]}; use a larger "
            f"{size}, or another --{flag}-window"
        )
    return chosen


class PowerLaw:
    """The fit of χ⁻¹ − χ⁻¹(0,0) against ω (`delta`) or against q along the diagonal (`z_delta`)."""

    def __init__(self, chi: InverseChi, name: ExponentName, window: Window | None = None) -> None:
        self.chi = chi
        self.name = name
        self.window = window or paper_window(name, chi.model)
        self.x = chi.omega if name == "delta" else math.sqrt(2) * chi.q
        self.chosen = choose_points(name, self.x, self.window)
        self.y, _ = chi.estimate(self.cut)
        mean, error = chi.estimate(self.slope)
        if not np.isfinite([mean, error]).all():
            raise CannotFitError(
                f"no fit of {SYMBOLS[name]}: χ⁻¹ − χ⁻¹(0,0) is too noisy, or not positive, in the window. "
                "Raise run.samples"
            )
        self.exponent = Exponent(float(mean), float(error), float(self.resampled().std()), self.slope(chi.one_loop))

    def cut(self, cuts: Cuts) -> np.ndarray:
        """Return the values that this fit uses, at each of `x`."""
        return cuts.dynamic if self.name == "delta" else cuts.diagonal

    def slope(self, cuts: Cuts) -> float:
        """Return the exponent that these cuts give within the window."""
        return float(slope(self.x[self.chosen], self.cut(cuts)[self.chosen]))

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


def small_v_theory(v: np.ndarray, n_flavors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return z and η to leading order in the nesting v, as the paper quotes them."""
    w = 4 * np.sqrt(n_flavors * v / np.log(1 / v))
    return 1 + 3 * w / (4 * np.pi * n_flavors), w * np.log(1 / w) / (2 * np.pi * n_flavors)
