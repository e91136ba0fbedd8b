"""The jackknife over blocks of a chain, which may differ in size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """Sums of a quantity over blocks long enough to be independent, and how many terms each has."""

    sums: np.ndarray  # (blocks, ...)
    counts: np.ndarray  # (blocks,)

    @classmethod
    def from_series(cls, chains: Sequence[np.ndarray], length: float) -> "Blocks":
        """Cut each chain into blocks of at least about `length` samples."""
        pieces = [
            piece
            for chain in chains
            if len(chain)
            for piece in np.array_split(chain, max(int(len(chain) / max(length, 1)), 1))
        ]
        return cls(np.array([piece.sum(axis=0) for piece in pieces]), np.array([len(piece) for piece in pieces]))

    def map(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Blocks":
        """Apply a linear function, such as a slice, to each block."""
        return Blocks(np.array([linear(block) for block in self.sums]), self.counts)

    @property
    def mean(self) -> np.ndarray:
        return self.sums.sum(axis=0, dtype=np.result_type(self.sums, float)) / self.counts.sum()


def jackknife(function: Callable[..., np.ndarray | float], *blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """function(*means) and its error, for quantities cut into the same blocks.

    A complex value gets the errors of its real and imaginary parts as one complex number.
    """
    means = [b.mean for b in blocks]
    value = np.asarray(function(*means))
    counts = np.max([b.counts for b in blocks], axis=0)
    if min(np.count_nonzero(b.counts) for b in blocks) < 2:
        return value, np.full_like(value, complex(np.nan, np.nan) if np.iscomplexobj(value) else np.nan)
    variance = np.zeros((2, *value.shape))
    for i in (filled := np.flatnonzero(counts)):
        rest = [
            (mean * b.counts.sum() - b.sums[i]) / (b.counts.sum() - b.counts[i])
            for mean, b in zip(means, blocks, strict=True)
        ]
        change = np.asarray(function(*rest)) - value
        # This weight is the usual (n − 1)/n for equal blocks, and keeps unequal ones unbiased.
        variance += (counts.sum() / counts[i] - 1) / len(filled) * np.array([change.real, change.imag]) ** 2
    real, imaginary = np.sqrt(variance)
    return value, np.asarray(real + 1j * imaginary if np.iscomplexobj(value) else real)
