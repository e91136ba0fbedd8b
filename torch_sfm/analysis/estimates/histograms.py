"""Multi-histogram reweighting in r (Ferrenberg and Swendsen, Phys. Rev. Lett. 63, 1195, 1989).

The action depends on r only through r·U, where U = ∂S/∂r. So all runs of a scan sample one density of states over U,
each with its own weight exp(−rU). Joined, they give a smooth average at any r that they reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from torch_sfm.analysis.report.summary import Summary
from torch_sfm.statistics.blocking import block_length

_BINS_PER_SPREAD = 16  # of U, within a run's standard deviation; the bins' width then biases a weight by under 0.1%
_NEWTON_STEPS = 50
_CONVERGED = 1e-6  # the change of a free energy in one step
_RIDGE = 1e-6  # it fixes the free energies' common constant, and that of runs which overlap no other


@dataclass(frozen=True)
class Series:
    """What reweighting needs from one run: for each chain, χ(0,0) and U = ∂S/∂r sample by sample."""

    r: float
    chi: list[np.ndarray]
    slope: list[np.ndarray]
    tau_int: float
    block_length: float | None = None  # None chooses it from tau_int

    @classmethod
    def of(cls, summary: Summary) -> "Series":
        run = summary.run
        slope = [run.model.beta * run.model.L**2 / 2 * phi2 for phi2 in run.series("phi2")]
        return cls(run.model.r, run.series("chi"), slope, summary.observables["chi"].tau_int, summary.block_length)

    @property
    def effective_samples(self) -> float:
        return sum(map(len, self.chi)) / self.tau_int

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
        runs: They differ only in r.
        resamplings: How many replicas to draw.
        rng: The source of the draws.
    """

    def __init__(self, runs: Sequence[Series], resamplings: int, rng: np.random.Generator) -> None:
        runs = sorted(runs, key=lambda run: run.r)
        slopes = [np.concatenate(run.slope) for run in runs]
        every_slope = np.concatenate(slopes)
        width = max(min(slope.std() for slope in slopes) / _BINS_PER_SPREAD, np.finfo(float).eps)
        _, bins = np.unique(np.round((every_slope - every_slope.mean()) / width), return_inverse=True)
        self._levels = np.bincount(bins, every_slope - every_slope.mean()) / np.bincount(bins)  # U in each bin

        # Each sample counts as the share 1/τ_int of an independent one.
        self._sums = np.zeros((3, 1 + resamplings, len(self._levels)))  # of 1, χ and χ², for each replica and bin
        counts = []
        for run, own_bins in zip(runs, np.split(bins, np.cumsum([len(s) for s in slopes])[:-1]), strict=True):
            blocks = run.block_of_each_sample()
            n_blocks = blocks[-1] + 1
            histograms = np.zeros((3, n_blocks, len(self._levels)))
            for power in range(3):
                np.add.at(histograms[power], (blocks, own_bins), np.concatenate(run.chi) ** power / run.tau_int)
            draws = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), resamplings)
            drawn = np.vstack([np.ones(n_blocks), draws]) @ histograms
            self._sums += drawn
            counts.append(drawn[0].sum(axis=1))

        r = np.array([run.r for run in runs])
        means = np.array([slope.mean() - every_slope.mean() for slope in slopes])
        self._log_sampled = self._solve(r, means, np.array(counts).T)

    def _solve(self, r: np.ndarray, means: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The log of the weight with which all runs together sampled each bin, for each replica.

        It depends on the runs' free energies, which Newton's method finds. They start from the integral of ⟨U⟩ over r.
        """
        start = np.concatenate([[0], np.cumsum(np.diff(r) * (means[1:] + means[:-1]) / 2)])
        free_energies = np.tile(start, (len(counts), 1))
        exponents = np.log(counts)[..., None] - np.outer(r, self._levels)
        for _ in range(_NEWTON_STEPS):
            shares = softmax(exponents + free_energies[..., None], axis=1)  # of each run in each bin
            weighted = shares * self._sums[0][:, None]
            expected = weighted.sum(axis=2)
            curvature = (expected[..., None] + _RIDGE * counts.sum()) * np.eye(len(r)) - weighted @ shares.swapaxes(
                1, 2
            )
            step = np.linalg.solve(curvature, (counts - expected)[..., None])[..., 0].clip(-1, 1)
            free_energies += step
            if abs(step).max() < _CONVERGED:
                break
        return np.asarray(logsumexp(exponents + free_energies[..., None], axis=1))

    def moments(self, r: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return ⟨χ⟩ and ⟨χ²⟩ at r for each replica, and the number of independent samples that they are worth."""
        exponents = np.where(self._sums[0] > 0, -r * self._levels - self._log_sampled, -np.inf)
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        norm, first, second = np.einsum("mdb,db->md", self._sums, weights)
        return first / norm, second / norm, float(norm[0] ** 2 / (self._sums[0, 0] @ weights[0] ** 2))
