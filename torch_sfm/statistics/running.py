"""τ_int of a series as it grows, in constant memory."""

import math
from dataclasses import dataclass, field

import numpy as np

from torch_sfm.statistics.autocorrelation import gamma_method

_MAX_BLOCKS = 2048  # at this many, neighbouring blocks are merged
_FEWEST_BLOCKS = 4  # `gamma_method` gives no error for fewer


@dataclass
class RunningSeries:
    """A summary of a growing series: its variance, and the means of blocks that double in length as needed.

    Args:
        count: The number of values so far.
        weight: The sum of their weights.
        mean: Their weighted mean.
        squares: The weighted sum of their squared deviations from that mean.
        block_length: The number of values in each block.
        open_sum: The weighted sum of the values that do not yet fill a block.
        open_weight: The sum of their weights.
        blocks: The weighted mean of each full block.
        block_weights: The sum of the weights in each.
    """

    count: int = 0
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    block_length: int = 1
    open_sum: float = 0.0
    open_weight: float = 0.0
    blocks: list[float] = field(default_factory=list)
    block_weights: list[float] = field(default_factory=list)

    def add(self, value: float, weight: float = 1.0) -> None:
        """Take in the next value. The variance is updated by Welford's method, which loses no digits."""
        self.count += 1
        self.weight += weight
        deviation = value - self.mean
        self.mean += weight * deviation / self.weight
        self.squares += weight * deviation * (value - self.mean)
        self.open_sum += weight * value
        self.open_weight += weight
        if self.count % self.block_length == 0:
            self.blocks.append(self.open_sum / self.open_weight)
            self.block_weights.append(self.open_weight)
            self.open_sum = self.open_weight = 0.0
        if len(self.blocks) == _MAX_BLOCKS:
            pairs = np.reshape(self.block_weights, (-1, 2))
            self.blocks = np.average(np.reshape(self.blocks, (-1, 2)), axis=1, weights=pairs).tolist()
            self.block_weights = pairs.sum(axis=1).tolist()
            self.block_length *= 2

    def tau_int(self) -> float:
        """Return the squared error of the mean over that of independent values, or nan if it is not known yet."""
        if len(self.blocks) < _FEWEST_BLOCKS or self.squares == 0:
            return math.nan
        error = gamma_method(np.array(self.blocks), weights=np.array(self.block_weights)).error
        variance = self.squares / self.weight * self.count / (self.count - 1)
        return max(error**2 * len(self.blocks) * self.block_length / variance, 1.0)
