"""Plans for the compiled kernel's Fourier transforms.

Everything between two transforms acts point by point, so sites and waves may lie in any order.
That makes two savings free: no digit reversal, and no twiddles between coprime factors
(Good's prime-factor map turns a length of 20 into a 4 × 5 array).
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stage:
    """Butterflies along the first axis of blocks of shape (radix, span, inner)."""

    radix: int
    span: int
    inner: int

    def twiddles(self) -> np.ndarray:
        angles = np.outer(np.arange(self.span), np.arange(self.radix)) / (self.radix * self.span)
        return np.exp(-2j * np.pi * angles).astype(np.complex64)

    def roots(self) -> np.ndarray:
        return np.exp(-2j * np.pi * np.arange(self.radix) / self.radix).astype(np.complex64)


@dataclass(frozen=True)
class Plan:
    stages: list[Stage]
    sites: np.ndarray  # the flat index of the site at each place, before the transform
    waves: np.ndarray  # and of the wave there, after it


def _radices(length: int) -> list[list[int]]:
    """One list for each prime that divides the length."""
    groups, prime = [], 2
    while length > 1:
        count = 0
        while length % prime == 0:
            length, count = length // prime, count + 1
        if count and prime == 2:
            eights, rest = divmod(count, 3)
            groups.append(
                [4, 4] + [8] * (eights - 1) if rest == 1 and eights else [2**rest] * (rest > 0) + [8] * eights
            )
        elif count:
            groups.append([prime] * count)
        prime += 1
    return groups


def make_plan(*shape: int) -> Plan:
    stages, inner = [], math.prod(shape)
    sites = waves = np.zeros(1, dtype=np.int64)
    for length in shape:
        axis_sites = axis_waves = np.zeros(1, dtype=np.int64)
        for radices in _radices(length):
            factor = span = math.prod(radices)
            inner //= factor
            for radix in radices:
                span //= radix
                stages.append(Stage(radix, span, inner))
            rest = length // factor
            digit_reversed = np.arange(factor).reshape(radices[::-1]).T.ravel()
            axis_sites = np.add.outer(axis_sites, rest * np.arange(factor)).ravel()
            axis_waves = np.add.outer(axis_waves, rest * pow(rest, -1, factor) * digit_reversed).ravel()
        sites = np.add.outer(sites * length, axis_sites % length).ravel()
        waves = np.add.outer(waves * length, axis_waves % length).ravel()
    return Plan(stages, sites, waves)
