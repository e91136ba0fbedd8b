"""Δ, zΔ, z and η, from log-log slopes in a window."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torch_sfm.analysis.inverse_chi import Cuts, InverseChi
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics.notation import with_error

ExponentName = Literal["delta", "z_delta"]
Window = tuple[float, float]  # it includes its start and not its end
SYMBOLS = {"delta": "Δ", "z_delta": "zΔ", "z": "z", "eta": "η"}

FEWEST_POINTS = 3
_RESAMPLINGS = 10_000


@dataclass(frozen=True)
class Exponent:
    mean: float
    error: float  # from resampling the chain's blocks: the statistical error
    point_error: float  # from resampling the fitted points, as the paper does: how far they are from a line
    one_loop: float

    def __str__(self) -> str:
        return with_error(self.mean, self.error)

    def __repr__(self) -> str:
        return f"Exponent({self}, point_error={self.point_error:.2g}, one_loop={self.one_loop:.3f})"


def paper_window(name: ExponentName, model: SpinFermionModel) -> Window:
    return (10 * math.pi / model.beta, 2.0) if name == "delta" else (8 * math.pi / model.L, 2.3)


def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of log y against log x, along the last axis. All points weigh the same, as in the paper."""
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = np.log(x) - np.log(x).mean(axis=-1, keepdims=True)
        return np.asarray((centred * np.log(y)).sum(axis=-1) / (centred**2).sum(axis=-1))


def choose_points(name: ExponentName, x: np.ndarray, window: Window) -> np.ndarray:
    chosen = (x >= window[0] * (1 - 1e-9)) & (x < window[1] * (1 - 1e-9)) & (x > 0)
    if chosen.sum() < FEWEST_POINTS:
        variable, size, flag = ("ω", "β", "omega") if name == "delta" else ("q", "L", "q")
        raise CannotFitError(
            f"no fit of {SYMBOLS[name]}: {window[0]:.3g} ≤ {variable} < {window[1]:.3g} holds {chosen.sum()} of the "
            f"{FEWEST_POINTS} points needed. Use a larger {size}, or another --{flag}-window"
        )
    return chosen


class PowerLaw:
    """The fit of χ⁻¹ − χ⁻¹(0,0) against ω (`delta`) or against q along the diagonal (`z_delta`)."""

    def __init__(self, chi: InverseChi, name: ExponentName, window: Window | None = None) -> None:
        self.chi, self.name, self.window = chi, name, window or paper_window(name, chi.model)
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
        return cuts.dynamic if self.name == "delta" else cuts.diagonal

    def slope(self, cuts: Cuts) -> float:
        return float(slope(self.x[self.chosen], self.cut(cuts)[self.chosen]))

    def resampled(self) -> np.ndarray:
        """Slopes through points drawn with replacement. A draw of one point alone has none, and is dropped."""
        rng, points = np.random.default_rng(self.name == "delta"), np.flatnonzero(self.chosen)
        draws = rng.choice(points, (_RESAMPLINGS, len(points)))
        draws = draws[np.ptp(draws, axis=1) > 0]
        return slope(self.x[draws], self.y[draws])

    def nearby_windows(self) -> list[tuple[float, float, float, float]]:
        """(first x, last x, exponent, error), with either end moved by up to three points."""
        first, last = np.flatnonzero(self.chosen)[[0, -1]]
        ends = [(first + i, last) for i in range(-3, 4)] + [(first, last + i) for i in range(-3, 4) if i]
        ends = [(a, b) for a, b in ends if a >= 1 and b < len(self.x) and b - a + 1 >= FEWEST_POINTS]
        means, errors = self.chi.estimate(
            lambda cuts: np.array([slope(self.x[a : b + 1], self.cut(cuts)[a : b + 1]) for a, b in ends])
        )
        return [(self.x[a], self.x[b], mean, error) for (a, b), mean, error in zip(ends, means, errors, strict=True)]


def _z_and_eta(delta: np.ndarray | float, z_delta: np.ndarray | float) -> np.ndarray:
    z = z_delta / delta
    return np.array([z, (2 - z - z_delta) / 2])


def derived_exponents(delta: PowerLaw, z_delta: PowerLaw) -> dict[str, Exponent]:
    """z = zΔ/Δ, and η from Δ = (2 − 2η − z)/z."""
    a, b = delta.exponent, z_delta.exponent
    if delta.chi is z_delta.chi:  # their errors are correlated
        _, errors = delta.chi.estimate(lambda cuts: _z_and_eta(delta.slope(cuts), z_delta.slope(cuts)))
    else:
        _, from_delta = delta.chi.estimate(lambda cuts: _z_and_eta(delta.slope(cuts), b.mean))
        _, from_z_delta = z_delta.chi.estimate(lambda cuts: _z_and_eta(a.mean, z_delta.slope(cuts)))
        errors = np.hypot(from_delta, from_z_delta)
    first, second = delta.resampled(), z_delta.resampled()
    point_errors = _z_and_eta(first[: len(second)], second[: len(first)]).std(axis=1)
    columns = zip(_z_and_eta(a.mean, b.mean), errors, point_errors, _z_and_eta(a.one_loop, b.one_loop), strict=True)
    return {name: Exponent(*map(float, values)) for name, values in zip(("z", "eta"), columns, strict=True)}


def small_v_theory(v: np.ndarray, n_flavors: int) -> tuple[np.ndarray, np.ndarray]:
    """z and η to leading order in the nesting v, as the paper quotes them."""
    w = 4 * np.sqrt(n_flavors * v / np.log(1 / v))
    return 1 + 3 * w / (4 * np.pi * n_flavors), w * np.log(1 / w) / (2 * np.pi * n_flavors)
