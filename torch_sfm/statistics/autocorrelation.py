"""Wolff's Γ method: Comput. Phys. Commun. 156, 143 (2004)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft


@dataclass(frozen=True)
class Estimate:
    """A mean with its one-sigma error. What could not be estimated is nan."""

    mean: float
    error: float
    tau_int: float = math.nan
    tau_int_error: float = math.nan
    samples: int = 0

    @property
    def effective_samples(self) -> float:
        return self.samples / self.tau_int


def _autocovariance(deviations: list[np.ndarray]) -> np.ndarray:
    """Γ(t) up to half the longest chain, from pairs within each chain."""
    lags = max(map(len, deviations)) // 2
    sums, pairs = np.zeros(lags), np.zeros(lags)
    for series in deviations:
        size, reach = fft.next_fast_len(2 * len(series)), min(lags, len(series))
        sums[:reach] += fft.irfft(np.abs(fft.rfft(series, size)) ** 2, size)[:reach]
        pairs[:reach] += len(series) - np.arange(reach)
    return sums / pairs


def gamma_method(chains: np.ndarray | Sequence[np.ndarray], window_factor: float = 2.0) -> Estimate:
    """The mean of one series or of several independent ones. `window_factor` is Wolff's S."""
    several = len(chains) > 0 and np.ndim(chains[0]) > 0
    series = [np.asarray(chain, dtype=float) for chain in (chains if several else [chains]) if len(chain)]
    count = sum(map(len, series))
    mean = float(sum(chain.sum() for chain in series) / count) if count else math.nan
    if max(map(len, series), default=0) < 4 or not math.isfinite(mean):
        return Estimate(mean, math.nan, samples=count)
    if all(np.all(chain == series[0][0]) for chain in series):
        return Estimate(mean, 0.0, 1.0, 0.0, count)
    gamma = _autocovariance([chain - mean for chain in series])
    windows = np.arange(1, len(gamma))
    taus = np.maximum(1 + 2 * np.cumsum(gamma[1:]) / gamma[0], 1 + 1e-9)
    # Stop where the bias from cutting the sum falls below its noise.
    decay = window_factor / np.log((taus + 1) / (taus - 1))
    settled = np.exp(-windows / decay) < decay / np.sqrt(windows * count)
    window = int(windows[settled][0] if settled.any() else windows[-1])
    tau = float(taus[window - 1] * (1 + (2 * window + 1) / count) / (1 + 1 / count))
    tau_error = 2 * tau * math.sqrt(abs(window + 0.5 - tau / 2) / count)
    return Estimate(mean, math.sqrt(gamma[0] * tau * (1 + 1 / count) / count), tau, tau_error, count)
