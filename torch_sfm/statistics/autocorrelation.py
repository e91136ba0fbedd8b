"""A mean with its error, from a correlated series, by Wolff's Γ method: Comput. Phys. Commun. 156, 143 (2004)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from torch_sfm.errors import require

_SHORTEST_SERIES = 4  # correlations are measured up to half the length, and a lag of 1 at least is needed
_MOST_CHAINS_PER_SAMPLE = 10  # a table with more rows for each column than this surely has its samples in the rows
_MOST_CHAINS = 1000  # a list of more series than this is taken for the rows of a table
_CLEARLY_NEGATIVE = 3  # standard deviations of a measured correlation; chance seldom takes it so far below zero
_SWING = 4  # samples; the period with which the correlation of a chain with antithetic momenta oscillates
_SMALLEST_TAU = 1 + 1e-9  # at τ_int = 1 exactly, the decay time below would divide by zero


def with_error(mean: float, error: float) -> str:
    """Write a value to the second digit of its error, with the error in brackets: 0.083(27) is 0.083 ± 0.027.

    Args:
        mean: The value.
        error: Its error. If that is 0 or not known, the value stands alone.

    Examples:
        >>> with_error(0.0834, 0.0271), with_error(346.2, 7.04), with_error(9537, 283)
        ('0.083(27)', '346.2(7.0)', '9540(280)')
    """
    if not (0 < error < math.inf and math.isfinite(mean)):
        return f"{mean:.5g}"
    error = float(f"{error:.2g}")
    decimals = 1 - math.floor(math.log10(error))
    value = f"{round(mean, decimals) + 0.0:.{max(decimals, 0)}f}"  # adding zero turns −0.0 into 0.0
    if error >= 1:
        return f"{value}({error:.{max(decimals, 0)}f})"
    return f"{value}({round(error * 10**decimals)})"


@dataclass(frozen=True)
class Estimate:
    """The mean of a series, with its statistical error. What could not be estimated is nan.

    Args:
        mean: The mean of all samples.
        error: One standard deviation of that mean, allowing for the correlation between samples.
        tau_int: The integrated autocorrelation time τ_int = 1 + 2 Σ ρ(t), where ρ(t) is the correlation of two
            samples that lie t apart. It is the number of samples that are worth one independent sample.
        tau_int_error: One standard deviation of `tau_int`.
        samples: The number of samples, in all chains together.
    """

    mean: float
    error: float
    tau_int: float = math.nan
    tau_int_error: float = math.nan
    samples: int = 0

    def __str__(self) -> str:
        return with_error(self.mean, self.error)

    def __repr__(self) -> str:
        return f"Estimate({self}, tau_int={self.tau_int:.2g}, samples={self.samples})"

    @property
    def effective_samples(self) -> float:
        """The number of independent samples that would give the same error: samples / τ_int."""
        return self.samples / self.tau_int


def as_chains(given: np.ndarray | Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return one series, or several, as a list of chains. A table whose axes look swapped is refused."""
    is_several = len(given) > 0 and np.ndim(given[0]) > 0
    chains = [np.asarray(chain) for chain in (given if is_several else [given]) if len(chain)]
    longest = max(map(len, chains), default=1)
    is_table = hasattr(given, "shape") or len(chains) > _MOST_CHAINS
    require(
        not is_table or len(chains) <= _MOST_CHAINS_PER_SAMPLE * longest,
        f"these are {len(chains)} chains of {longest} samples, so the axes seem to be swapped: the first must count "
        "the chains. Transpose the table if its columns are chains, or take one at a time if they are quantities",
    )
    return chains


def real_chains(given: np.ndarray | Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return what `as_chains` does, for one real number in each sample."""
    chains = as_chains(given)
    is_real = all(chain.ndim == 1 and not np.iscomplexobj(chain) for chain in chains)
    require(is_real, "each sample must be one real number: take the entries, or the real and imaginary parts, in turn")
    return [chain.astype(float) for chain in chains]


def _autocovariance(deviations: list[np.ndarray]) -> np.ndarray:
    """Return Γ(t), the mean product of two deviations that lie t apart in one chain, up to half the longest chain."""
    lags = max(map(len, deviations)) // 2
    sums = np.zeros(lags)
    pairs = np.zeros(lags)
    for series in deviations:
        padded = fft.next_fast_len(2 * len(series))  # the zeros keep the FFT from pairing the end with the start
        reach = min(lags, len(series))
        sums[:reach] += fft.irfft(np.abs(fft.rfft(series, padded)) ** 2, padded)[:reach]
        pairs[:reach] += len(series) - np.arange(reach)
    return sums / pairs


def weights_of(chains: list[np.ndarray], weights: np.ndarray | Sequence[np.ndarray] | None) -> list[np.ndarray]:
    """Return the weight of each sample of some chains. None gives each the weight 1."""
    if weights is None:
        return [np.ones(len(chain)) for chain in chains]
    given = real_chains(weights)
    require(list(map(len, given)) == list(map(len, chains)), "there must be one weight for each sample of each chain")
    return given


def gamma_method(
    chains: np.ndarray | Sequence[np.ndarray],
    window_factor: float = 2.0,
    weights: np.ndarray | Sequence[np.ndarray] | None = None,
) -> Estimate:
    """Return the mean of a Monte Carlo series, with an error that allows for the correlation between its samples.

    Successive samples of a Markov chain resemble each other, so the variance of their mean is τ_int times that of
    independent ones. τ_int is a sum of the correlations over all lags. Long lags add only noise, so the sum is cut
    off at a window that is chosen from the data. The error is nan unless some series has at least four samples.

    Args:
        chains: One series of numbers, or a sequence of independent series of the same quantity, of any lengths.
        window_factor: Wolff's S, the assumed ratio of the slowest decay time to the one that τ_int suggests.
            A larger value sums over more lags, which lessens the bias of the error and adds to its noise.
        weights: The weight of each sample, laid out as `chains`. Unequal weights make the samples worth less, and
            the τ_int that is returned counts that loss too.

    Examples:
        >>> import numpy as np
        >>> from torch_sfm.statistics import gamma_method
        >>> independent = np.random.default_rng(0).normal(size=1000)
        >>> estimate = gamma_method(np.repeat(independent, 5))  # each value comes five times, so τ_int is about 5
        >>> estimate.samples
        5000
        >>> 4 < estimate.tau_int < 7
        True
    """
    series = real_chains(chains)
    count = sum(map(len, series))
    weighted = list(zip(series, weights_of(series, weights), strict=True))
    total = sum(weight.sum() for _, weight in weighted)
    mean = float(sum((weight * chain).sum() for chain, weight in weighted) / total) if count else math.nan
    if max(map(len, series), default=0) < _SHORTEST_SERIES or not math.isfinite(mean):
        return Estimate(mean, math.nan, samples=count)
    if all(np.all(chain == series[0][0]) for chain in series):
        return Estimate(mean, error=0.0, samples=count)  # what never changes cannot show how soon it would

    # For each window, find τ_int, and from it the time in which the correlation is assumed to decay.
    gamma = _autocovariance([weight * (count / total) * (chain - mean) for chain, weight in weighted])
    windows = np.arange(1, len(gamma))
    taus = np.maximum(1 + 2 * np.cumsum(gamma[1:]) / gamma[0], _SMALLEST_TAU)
    decay = window_factor / np.log((taus + 1) / (taus - 1))

    # Take the first window at which the bias from cutting the sum falls below its noise.
    settled = np.exp(-windows / decay) < decay / np.sqrt(windows * count)
    # Antithetic momenta make the correlation negative at lag 2, and positive again at lag 4. A window that ended in
    # between would make the error too small.
    if len(gamma) > _SWING and gamma[_SWING // 2] < -_CLEARLY_NEGATIVE * gamma[0] / math.sqrt(count):
        settled &= windows >= _SWING
    window = int(windows[settled][0] if settled.any() else windows[-1])

    # The terms in 1/count undo the bias that comes from measuring deviations from the series' own mean.
    tau = float(taus[window - 1] * (1 + (2 * window + 1) / count) / (1 + 1 / count))
    tau_error = 2 * tau * math.sqrt(abs(window + 0.5 - tau / 2) / count)
    error = math.sqrt(gamma[0] * tau * (1 + 1 / count) / count)
    variance = sum(weight @ (chain - mean) ** 2 for chain, weight in weighted) / total
    loss = 1.0 if weights is None else max(float(gamma[0] / variance), 1.0)
    return Estimate(mean, error, loss * tau, loss * tau_error, count)
