"""Plans for the compiled kernel's Fourier transforms, which csrc/core/fft.h carries out.

Everything between two transforms acts point by point, so sites and waves may lie in any order. That saves two things.
The waves stay in the digit-reversed order in which a fast transform leaves them. And factors of a length that share no
prime need no twiddles between them: with its sites in the right order, a transform of length 20 is one of a 4 × 5
array. This is Good's prime-factor map. docs/kernel.md has an example.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stage:
    """One pass over the data, which it sees as blocks of shape (radix, span, inner).

    Attributes:
        radix: The length of the small transforms, or butterflies, which run along a block's first axis.
        span: The product of the radices of the later stages that belong to the same prime and axis.
        inner: The product of the radices of all other later stages.
    """

    radix: int
    span: int
    inner: int

    def twiddles(self) -> np.ndarray:
        """Return the phases that multiply the butterflies' results, with the shape (span, radix)."""
        turns = np.outer(np.arange(self.span), np.arange(self.radix)) / (self.radix * self.span)
        return np.exp(-2j * np.pi * turns).astype(np.complex64)

    def roots(self) -> np.ndarray:
        """Return the roots of unity that a butterfly is made of."""
        return np.exp(-2j * np.pi * np.arange(self.radix) / self.radix).astype(np.complex64)


@dataclass(frozen=True)
class Plan:
    """The stages of a transform, and the order of its data.

    Attributes:
        stages: They lead from the sites to the waves, except in a plan from `make_plan_from_waves`.
        sites: For each place in memory, the flat index of the site that lies there in real space.
        waves: For each place, the flat index of the wave that lies there in Fourier space.
    """

    stages: list[Stage]
    sites: np.ndarray
    waves: np.ndarray


def _radices_of_power_of_two(exponent: int) -> list[int]:
    """Split 2^exponent into as few stages as the radices 2, 4 and 8 allow, since each is a pass over the data."""
    eights, twos_left = divmod(exponent, 3)
    if twos_left == 0:
        return [8] * eights
    if twos_left == 1 and eights > 0:
        return [4, 4] + [8] * (eights - 1)  # A stage of radix 2 does too little for a pass, so 2 × 8 becomes 4 × 4.
    return [2**twos_left] + [8] * eights


def _radices(length: int) -> list[list[int]]:
    """Return one list of radices for each prime that divides the length. For 200, they are [8] and [5, 5]."""
    groups = []
    prime = 2
    while length > 1:
        exponent = 0
        while length % prime == 0:
            length //= prime
            exponent += 1
        if exponent > 0:
            groups.append(_radices_of_power_of_two(exponent) if prime == 2 else [prime] * exponent)
        prime += 1
    return groups


def _all_sums(slow: np.ndarray, fast: np.ndarray) -> np.ndarray:
    """Return slow[i] + fast[j] for all i and j, in the order in which a two-dimensional array lies in memory."""
    return np.add.outer(slow, fast).ravel()


def make_plan(*shape: int) -> Plan:
    """Return the plan for a transform over all axes of an array of this shape."""
    stages = []
    sites = np.zeros(1, dtype=np.int64)
    waves = np.zeros(1, dtype=np.int64)
    inner = math.prod(shape)
    for length in shape:
        axis_sites = np.zeros(1, dtype=np.int64)
        axis_waves = np.zeros(1, dtype=np.int64)
        for radices in _radices(length):
            factor = math.prod(radices)
            inner //= factor
            stages += [Stage(radix, math.prod(radices[i + 1 :]), inner) for i, radix in enumerate(radices)]

            rest = length // factor
            # This step is 1 modulo the factor and 0 modulo the rest, so no phase mixes this factor with another.
            wave_step = rest * pow(rest, -1, factor)
            digit_reversed = np.arange(factor).reshape(radices[::-1]).T.ravel()
            axis_sites = _all_sums(axis_sites, rest * np.arange(factor))
            axis_waves = _all_sums(axis_waves, wave_step * digit_reversed)
        sites = _all_sums(sites * length, axis_sites % length)
        waves = _all_sums(waves * length, axis_waves % length)
    return Plan(stages, sites, waves)


def make_plan_from_waves(*shape: int) -> Plan:
    """Return a plan whose stages lead from the waves to the sites.

    A forward transform has the phases exp(−ik·r), but going to the sites needs exp(+ik·r). So the result for the
    site −n lies where `make_plan` puts the wave n.
    """
    plan = make_plan(*shape)
    opposites = [-indices for indices in np.unravel_index(plan.waves, shape)]
    return Plan(plan.stages, sites=np.ravel_multi_index(opposites, shape, mode="wrap"), waves=plan.sites)
