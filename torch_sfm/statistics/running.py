"""τ_int of a series as it grows, in constant memory."""

import math
from dataclasses import dataclass, field

import numpy as np

from torch_sfm.statistics.autocorrelation import gamma_method

_MAX_BLOCKS = 2048


@dataclass
class RunningSeries:
    """Keeps the variance, and the means of at most 2048 blocks, which double in length as needed."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    block_length: int = 1
    open_sum: float = 0.0
    blocks: list[float] = field(default_factory=list)

    def add(self, value: float) -> None:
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
        if len(self.blocks) < 4 or self.squares == 0:
            return math.nan
        error = gamma_method(np.array(self.blocks)).error
        return max(error**2 * len(self.blocks) * self.block_length * (self.count - 1) / self.squares, 1.0)
