"""The jackknife over blocks of a chain, which may differ in size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_sfm.errors import require
from torch_sfm.statistics.autocorrelation import as_chains, weights_of

_BLOCK_TAUS = 10  # blocks this many τ_int long understate an error by under 3%
_FEWEST_BLOCKS = 12  # with fewer, an error is itself uncertain by more than a fifth
_MOST_BLOCKS = 200  # more would only slow the jackknife


def block_length(tau_int: float, samples: int, chains: int = 1) -> float:
    """The samples in a block: as many as the autocorrelation asks, if that leaves enough blocks for an error."""
    wanted = _BLOCK_TAUS * tau_int if math.isfinite(tau_int) else math.inf  # the longest blocks are the safest
    fewest = math.ceil(_FEWEST_BLOCKS / max(chains, 1)) * max(chains, 1)  # a block never spans two chains
    return max(min(wanted, samples / fewest), samples / _MOST_BLOCKS, 1)


@dataclass(frozen=True)
class Blocks:
    """Sums of a quantity over blocks of a chain that are long enough to be independent.

    Args:
        sums: The sum over each block. The first axis runs over the blocks.
        counts: How many measurements each block holds.
        weights: Their total weight in each block, if the sums are weighted. By default each has the weight 1.
        noise: If each block is a whole run, the runs' own blocks, all moved to one mean. An error from the spread of a
            few runs can be small by chance, so it is never taken to be less than the error from these.
    """

    sums: np.ndarray
    counts: np.ndarray
    weights: np.ndarray = None  # type: ignore[assignment]
    noise: "Blocks | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", self.counts if self.weights is None else self.weights)

    @classmethod
    def from_series(
        cls, chains: Sequence[np.ndarray], length: float, weights: Sequence[np.ndarray] | None = None
    ) -> "Blocks":
        """Cut chains into blocks.

        Args:
            chains: One array for each chain, whose first axis runs over the samples.
            length: About the fewest samples that a block may have.
            weights: The weight of each sample, as one array for each chain. None gives each the weight 1.
        """
        series = as_chains(chains)
        sums, counts, totals = [], [], []
        for chain, weight in zip(series, weights_of(series, weights), strict=True):
            n_blocks = max(int(len(chain) / max(length, 1)), 1)
            for piece, own in zip(np.array_split(chain, n_blocks), np.array_split(weight, n_blocks), strict=True):
                sums.append(np.tensordot(own, piece, 1))
                counts.append(len(piece))
                totals.append(own.sum())
        return cls(np.array(sums), np.array(counts), np.array(totals))

    def map(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Blocks":
        """Return the blocks of a linear function of the quantity.

        Args:
            linear: The function, such as a slice or a Fourier transform. It is applied to each block's sum.
        """
        sums = np.array([linear(block) for block in self.sums])
        return replace(self, sums=sums, noise=self.noise and self.noise.map(linear))

    def map_means(self, affine: Callable[[np.ndarray], np.ndarray]) -> "Blocks":
        """Return the blocks of a function of the quantity that is linear but for a constant.

        Args:
            affine: The function. It is applied to each block's mean.
        """
        sums = [weight * affine(total / (weight or 1)) for total, weight in zip(self.sums, self.weights, strict=True)]
        return replace(self, sums=np.array(sums), noise=self.noise and self.noise.map_means(affine))

    @property
    def mean(self) -> np.ndarray:
        """The mean over all measurements."""
        return self.sums.sum(axis=0, dtype=np.result_type(self.sums, float)) / self.weights.sum()


def jackknife(
    function: Callable[..., np.ndarray | float], *blocks: Blocks, unbiased: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return a function of some means, and its error, which comes from leaving out one block at a time.

    A complex value gets the errors of its real and imaginary parts as one complex number.

    Args:
        function: It takes the mean of each of the `blocks`, and returns a number or an array.
        *blocks: The quantities, all cut into the same blocks.
        unbiased: Whether to remove the bias that noise causes in a curved function. Use it for a sum of squares.

    Examples:
        >>> import numpy as np
        >>> blocks = Blocks.from_series([np.array([1.0, 2.0, 3.0, 2.0])], length=1)
        >>> square, error = jackknife(lambda mean: mean**2, blocks)
        >>> print(f"{square:.1f} ± {error:.1f}")
        4.0 ± 1.6
    """
    require(len({len(quantity.counts) for quantity in blocks}) == 1, "a jackknife needs quantities in the same blocks")
    means = [quantity.mean for quantity in blocks]
    value = np.asarray(function(*means))
    counts = np.max([quantity.counts for quantity in blocks], axis=0)
    if min(np.count_nonzero(quantity.counts) for quantity in blocks) < 2:
        return value, np.full_like(value, complex(np.nan, np.nan) if np.iscomplexobj(value) else np.nan)
    filled = np.flatnonzero(counts)
    variance = np.zeros((2, *value.shape))
    bias = 0
    for left_out in filled:
        rest = [
            (mean * each.weights.sum() - each.sums[left_out]) / (each.weights.sum() - each.weights[left_out])
            for mean, each in zip(means, blocks, strict=True)
        ]
        change = np.asarray(function(*rest)) - value
        share = counts[left_out] / counts.sum()
        # These weights are the usual (n − 1)/n for equal blocks, and keep unequal ones unbiased.
        variance += (1 / share - 1) / len(filled) * np.array([change.real, change.imag]) ** 2
        bias = bias + (1 - share) * change
    real, imaginary = np.sqrt(variance)
    if all(quantity.noise for quantity in blocks):
        _, least = jackknife(function, *(quantity.noise for quantity in blocks if quantity.noise))
        real, imaginary = np.fmax(real, least.real), np.fmax(imaginary, least.imag)
    error = np.asarray(real + 1j * imaginary if np.iscomplexobj(value) else real)
    return (np.asarray(value - bias) if unbiased else value), error
