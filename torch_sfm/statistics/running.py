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
        mean: Their mean.
        squares: The sum of their squared deviations from that mean.
        block_length: The number of values in each block.
        open_sum: The sum of the values that do not yet fill a block.
        blocks: The mean of each full block.
    """

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    block_length: int = 1
    open_sum: float = 0.0
    blocks: list[float] = field(default_factory=list)

    def add(self, value: float) -> None:
        """Take in the next value. The variance is updated by Welford's method, which loses no digits."""
        self.count += 1
        deviation = value - self.mean
        self.mean += deviation / self.count
        self.squares += deviation * (value - self.mean)
        self.open_sum += value
        if self.count % self.block_length == 0:
            self.blocks.append(self.open_sum / self.block_length)
            self.open_sum = 0.0
        if len(self.blocks) == _MAX_BLOCKS:
            self.blocks = np.reshape(self.blocks, (-1, 2)).mean(axis=1).tolist()
            self.block_length *= 2

    def tau_int(self) -> float:
        """Return the squared error of the mean over that of independent values, or nan if it is not known yet."""
        if len(self.blocks) < _FEWEST_BLOCKS or self.squares == 0:
            return math.nan
        error = gamma_method(np.array(self.blocks)).error
        # This is error² · samples / variance, where the variance is squares / (count − 1).
        return max(error**2 * len(self.blocks) * self.block_length * (self.count - 1) / self.squares, 1.0)
