"""Multi-histogram reweighting in r (Ferrenberg and Swendsen, Phys. Rev. Lett. 63, 1195, 1989).

The action depends on r only through r·U, where U = ∂S/∂r. So all runs of a scan sample one density of states over U,
each with its own weight exp(−rU). Joined, they give a smooth average at any r that they reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp, softmax

from torch_sfm.errors import require
from torch_sfm.statistics.jackknife import Blocks, block_length

_LEVELS_PER_SPREAD = 16  # U is rounded to so many levels within a standard deviation, which biases a weight by 0.1%
_SEED_STRIDE = 100_003  # between the seeds of a lattice's stretches; it exceeds any L, which is the first one's seed
_NEWTON_STEPS = 50
_CONVERGED = 1e-6  # the change of a free energy in one step
_RIDGE = 1e-6  # it fixes the free energies' common constant, and that of runs which overlap no other
LEAST_OVERLAP = 0.2  # a reweighted average must be worth this share of the shortest run
# Two runs are joined only if so many independent samples could have come from either, or this share of a short run.
# With fewer, nothing fixes the ratio of their weights.
_FEWEST_SHARED = 5
_LEAST_SHARED = 0.1
# Beyond the runs, the weights favour the long tail of χ(0,0), of which a run may have seen too little to show that. For
# one Gaussian mode, their variance is infinite once r has moved by this over the spread that the mode gives to U.
_FURTHEST_INTO_TAIL = 0.35

NO_SLOPE = (
    "the runs are not reweighted in r: a customised model needs its own ∂S/∂r for that, and a run lacks it on some "
    "samples. A new run stores it as r_slope, if the action is linear in r"
)


@dataclass(frozen=True)
class Series:
    """What reweighting needs from one run: for each chain, χ(0,0) and U = ∂S/∂r sample by sample."""

    r: float
    chi: list[np.ndarray]
    slope: list[np.ndarray] | None  # None if it is not known
    tau_int: float
    block_length: float | None = None  # in measurements; None chooses it from tau_int
    weights: list[np.ndarray] | None = None  # those of a bias
    mu: tuple[float, ...] = ()  # of each band; runs with one target density differ in it, and cannot be joined

    @cached_property
    def worths(self) -> np.ndarray:
        """The share of an independent sample that each sample counts as. Without a bias, it is 1/τ_int."""
        weights = np.concatenate(self.weights or [np.ones(len(chain)) for chain in self.chi])
        return np.asarray(weights * weights.sum() / (weights @ weights) / self.tau_int)

    @property
    def effective_samples(self) -> float:
        return float(self.worths.sum())

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The lowest and the highest r to which the tail of χ(0,0) lets this run be extrapolated."""
        assert self.slope is not None
        if self.weights:  # a bias has made the chain visit its tails
            return -np.inf, np.inf
        chi, slope = (values - values.mean() for values in map(np.concatenate, (self.chi, self.slope)))
        spread = abs(np.mean(chi * slope)) / chi.std()  # the part of U's standard deviation that goes with χ
        distance = _FURTHEST_INTO_TAIL / spread if spread > 0 else np.inf
        # A disordered run has its tail towards order, which lies at lower r. An ordered one has it the other way.
        return (self.r - distance, np.inf) if np.mean(chi**3) > 0 else (-np.inf, self.r + distance)

    def block_of_each_sample(self) -> np.ndarray:
        length = self.block_length or block_length(self.tau_int, sum(map(len, self.chi)))
        blocks: list[np.ndarray] = []
        first = 0
        for chain in filter(len, self.chi):
            count = max(int(len(chain) / length), 1)
            blocks.append(first + np.arange(len(chain)) * count // len(chain))
            first += count
        return np.concatenate(blocks)


class MultiHistogram:
    """The joined runs of one lattice. Its first replica is the data, and the others draw each run's blocks anew.

    Args:
        runs: They differ only in r, and are sorted by it.
        resamplings: How many replicas to draw.
        seed: That of the draws.
    """

    def __init__(self, runs: Sequence[Series], resamplings: int = 0, seed: int = 0) -> None:
        slopes = [np.concatenate(run.slope) for run in runs if run.slope is not None]
        require(len(slopes) == len(runs), NO_SLOPE)
        self.runs = runs
        every_slope = np.concatenate(slopes)
        width = max(min(slope.std() for slope in slopes) / _LEVELS_PER_SPREAD, np.finfo(float).eps)
        _, self._level_of = np.unique(np.round((every_slope - every_slope.mean()) / width), return_inverse=True)
        self._levels = np.bincount(self._level_of, every_slope - every_slope.mean()) / np.bincount(self._level_of)
        self._run_of = np.repeat(np.arange(len(runs)), list(map(len, slopes)))

        self._worths = np.concatenate([run.worths for run in runs])
        self._variances = np.bincount(self._level_of, np.concatenate([run.worths**2 * run.tau_int for run in runs]))
        self._sums = np.zeros((3, 1 + resamplings, len(self._levels)))  # of 1, χ and χ², for each replica and level
        rng = np.random.default_rng(seed)
        counts = []
        for index, run in enumerate(runs):
            blocks = run.block_of_each_sample()
            n_blocks = blocks[-1] + 1
            histograms = np.zeros((3, n_blocks, len(self._levels)))
            places = blocks, self._level_of[self._run_of == index]
            for power in range(3):
                np.add.at(histograms[power], places, np.concatenate(run.chi) ** power * run.worths)
            draws = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), resamplings)
            drawn = np.vstack([np.ones(n_blocks), draws]) @ histograms
            self._sums += drawn
            counts.append(drawn[0].sum(axis=1))

        means = np.array([slope.mean() - every_slope.mean() for slope in slopes])
        self._solve(np.array([run.r for run in runs]), means, np.array(counts).T)

    def _solve(self, r: np.ndarray, means: np.ndarray, counts: np.ndarray) -> None:
        """Find the log of the weight with which all runs together sampled each level, for each replica.

        It depends on the runs' free energies, which Newton's method finds. They start from the integral of ⟨U⟩ over r.
        """
        start = np.concatenate([[0], np.cumsum(np.diff(r) * (means[1:] + means[:-1]) / 2)])
        free_energies = np.tile(start, (len(counts), 1))
        exponents = np.log(counts)[..., None] - np.outer(r, self._levels)
        for _ in range(_NEWTON_STEPS):
            shares = softmax(exponents + free_energies[..., None], axis=1)  # of each run in each level
            weighted = shares * self._sums[0][:, None]
            expected = weighted.sum(axis=2)
            diagonal = (expected[..., None] + _RIDGE * counts.sum()) * np.eye(len(r))
            curvature = diagonal - weighted @ shares.swapaxes(1, 2)
            step = np.linalg.solve(curvature, (counts - expected)[..., None])[..., 0].clip(-1, 1)
            free_energies += step
            if abs(step).max() < _CONVERGED:
                break
        self._log_sampled = logsumexp(exponents + free_energies[..., None], axis=1)
        self._shares = shares[0]
        self._curvature = curvature[0]

    def _weights(self, r: float) -> np.ndarray:
        """Return the weight at r of an independent sample, for each replica and level."""
        exponents = np.where(self._sums[0] > 0, -r * self._levels - self._log_sampled, -np.inf)
        return np.asarray(np.exp(exponents - exponents.max(axis=1, keepdims=True)))

    @property
    def overlaps(self) -> bool:
        """Whether its runs, which must be two, share enough samples to be joined."""
        shared = self._sums[0, 0] @ self._shares.prod(axis=0)
        return bool(shared > min(_FEWEST_SHARED, _LEAST_SHARED * min(run.effective_samples for run in self.runs)))

    def worth(self, r: float) -> float:
        """Return how many independent samples an average at r is worth, or 0 if that is too few for one."""
        if not self.runs[0].reach[0] <= r <= self.runs[-1].reach[1]:
            return 0.0
        weights = self._weights(r)[0]
        worth = (self._sums[0, 0] @ weights) ** 2 / (self._variances @ weights**2)
        return float(worth) if worth > LEAST_OVERLAP * min(run.effective_samples for run in self.runs) else 0.0

    def moments(self, r: float) -> np.ndarray:
        """Return ⟨χ⟩ and ⟨χ²⟩ at r, for each replica."""
        sums = np.einsum("mdb,db->md", self._sums, self._weights(r))
        return np.asarray(sums[1:] / sums[0])

    def blocks(self, values: np.ndarray, r: float) -> Blocks:
        """Return weighted blocks at r of a table with a row for each sample. Rows that hold a nan are left out."""
        own_blocks = np.concatenate([run.block_of_each_sample() for run in self.runs])
        starts = np.flatnonzero(np.diff(own_blocks, prepend=-1) | np.diff(self._run_of, prepend=-1))
        worth = self._worths[:, None]
        is_measured = ~np.isnan(values).any(axis=1, keepdims=True)
        weights = is_measured * worth * self._weights(r)[0, self._level_of, None]
        weighted = weights * np.nan_to_num(values)
        deviations = weighted - weights * weighted.sum(axis=0) / weights.sum()

        # Leaving out a block also moves the free energies, and with them the weights of all other blocks. That effect
        # is added to the block's own sum, to first order. It changes the errors, and cancels in the mean.
        shares = self._shares[:, self._level_of].T
        imbalance = np.add.reduceat(worth * (shares - np.eye(len(self.runs))[self._run_of]), starts)
        effect = imbalance @ np.linalg.solve(self._curvature, shares.T @ deviations)
        sums = np.add.reduceat(weighted, starts) + effect
        return Blocks(sums, np.ones(len(starts), int), np.add.reduceat(weights[:, 0], starts))


def joined_histograms(runs: Sequence[Series], resamplings: int = 0, seed: int = 0) -> list[MultiHistogram]:
    """Return a histogram for each stretch of r in which every run overlaps the next. The arguments are as for one."""
    ordered = sorted(runs, key=lambda run: run.r)
    stretches = [ordered[:1]]
    for last, run in pairwise(ordered):
        if last.mu == run.mu and MultiHistogram([last, run]).overlaps:
            stretches[-1].append(run)
        else:
            stretches.append([run])
    return [
        MultiHistogram(stretch, resamplings, seed + _SEED_STRIDE * index) for index, stretch in enumerate(stretches)
    ]


def reaching(histograms: Sequence[MultiHistogram], r: float) -> MultiHistogram | None:
    """Return the histogram that is worth the most at r, or None if none reaches it."""
    best = max(histograms, key=lambda histogram: histogram.worth(r))
    return best if best.worth(r) > 0 else None
