"""One run, reweighted to the r at which its correlation ratio meets the target.

That r is itself noisy. So each block of samples also carries, to first order, what it changes by moving that r. A
jackknife of these blocks then gives the error of an average at the true target, and not just at a fixed r near it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from torch_sfm.analysis.estimates.balance import Balance, all_samples
from torch_sfm.errors import CannotFitError
from torch_sfm.observables import Identity
from torch_sfm.statistics import Blocks, Estimate, gamma_method
from torch_sfm.storage import Run
from torch_sfm.storage.bins import HIGHEST_MOMENT
from torch_sfm.theory.filling import Filling, as_targeted
from torch_sfm.theory.order_potential import extent

DENSITIES = ("density_x", "density_y")
DENSITY_TOLERANCE = 0.005  # a run that misses target.density by more than this gets a warning

_FEWEST_SAMPLES = 16  # with fewer, there is nothing to reweight
_NOISE_ERRORS = 2  # a ratio that misses its target by fewer errors may do so by chance
_DENSITY_STEP = 1e-3  # of a finite difference
_UNSURE_SHARE = 0.5  # of the correction for a missed density, which rests on the compressibility of free fermions


def measured_density(run: Run, weights: np.ndarray | None = None) -> list[Estimate]:
    """Return the density in the form of the run's target, with its own weights or others. It may be an empty list."""
    if not (run.specification.target_density and set(DENSITIES) <= set(run.scalar_names)):
        return []
    ends = np.cumsum([chain.samples for chain in run.stored_chains])[:-1]
    chain_weights = run.weights() if weights is None else np.split(weights, ends)
    estimates = []
    for part in as_targeted(np.array([all_samples(run, name) for name in DENSITIES]), run.specification.target_density):
        chains = np.split(part, ends)
        kept = [weight[~np.isnan(chain)] for weight, chain in zip(chain_weights, chains, strict=True)]
        estimates.append(gamma_method([chain[~np.isnan(chain)] for chain in chains], weights=kept))
    return estimates


def _cure(run: Run, ratio: float) -> str:
    """Return the advice for a run that cannot be reweighted to its target ratio."""
    excess = [first - (1 - ratio) * zero for first, zero in zip(run.series("chi_q1"), run.series("chi"), strict=True)]
    miss = gamma_method(excess, weights=run.weights("chi"))
    if abs(miss.mean) < _NOISE_ERRORS * miss.error:
        return "That ratio meets the target within its noise, but reweighting needs more samples: raise run.samples"
    return (
        f"Start a new run from there, with model.r={run.model.r:g} and a larger run.warmup, or let "
        "`torch-sfm critical` do so"
    )


class RunAtTarget:
    """The weights that take one run to its target.correlation_ratio. It raises CannotFitError if that is out of reach.

    Args:
        run: The samples.
        block_length: The fewest samples in a block.
    """

    def __init__(self, run: Run, block_length: float) -> None:
        ratio = run.specification.target_ratio
        assert ratio is not None
        if run.samples < _FEWEST_SAMPLES:
            raise CannotFitError("there is no r_at_target yet, since the run has too few samples: raise run.samples")
        self.run = run
        self._block_length = block_length
        try:
            self.balance = Balance(run, all_samples(run, "chi_q1") - (1 - ratio) * all_samples(run, "chi"))
        except CannotFitError as error:
            raise CannotFitError(
                f"target.correlation_ratio = {ratio:g} is out of reach: the warm-up ended at r = {run.model.r:g}, "
                f"where the ratio is {1 - run.mean('chi_q1') / run.mean('chi'):.3f}, and {error}. So there is no "
                f"r_at_target, and all results are those of the sampled r. {_cure(run, ratio)}"
            ) from None
        sizes = run.block_sizes(block_length)
        self._block_of = np.repeat(np.arange(len(sizes)), sizes)
        self._n_blocks = len(sizes)

    @cached_property
    def worth(self) -> float:
        """The independent samples that it is worth at the target, by which it counts among several runs."""
        effective = self.balance.estimate().effective_samples
        return effective if math.isfinite(effective) else 1.0

    @cached_property
    def densities(self) -> list[Estimate]:
        """The `measured_density` at the target's r."""
        return measured_density(self.run, self.balance.weights)

    @cached_property
    def r_at_target(self) -> Estimate:
        """The r at which the ratio meets its target. If the density misses its own, r is corrected for that."""
        balance = self.balance
        if not self.densities:
            return balance.estimate()
        densities = np.array([all_samples(self.run, name) for name in DENSITIES])
        weights = np.where(np.isnan(densities[0]), 0, balance.weights)
        weights /= weights.sum()
        means = np.nan_to_num(densities) @ weights
        deviations = np.nan_to_num(densities - means[:, None])
        # Raising a band's μ weighs each field by its number of fermions, which moves the balance.
        model = self.run.model
        pull = model.n_flavors * extent(model) * (deviations * weights) @ balance.quantity
        r_per_mu = -pull / (balance.changes @ balance.quantity)
        filling = Filling.with_scattering(model)

        def correction(measured: np.ndarray) -> float:
            return float(r_per_mu @ filling.step(measured, self.run.specification.target_density))  # type: ignore[arg-type]

        shift = correction(means)
        slopes = np.array([correction(means + step) - shift for step in _DENSITY_STEP * np.eye(2)]) / _DENSITY_STEP
        found = balance.estimate(balance.influence + weights * (slopes @ deviations))
        return replace(found, mean=found.mean + shift, error=math.hypot(found.error, _UNSURE_SHARE * shift))

    @cached_property
    def array_names(self) -> list[str]:
        """The arrays that can be reweighted. The virial holds r itself, in a way that a user's code may alter."""
        usual_slope = extent(self.run.model) / 2 * all_samples(self.run, "phi2")
        is_usual = np.allclose(self.balance.slope, usual_slope, rtol=1e-5)
        return [name for name in self.run.array_names if is_usual or name not in Identity.gives]

    def _by_block(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((self._n_blocks, *values.shape[1:]))
        np.add.at(sums, self._block_of, values)
        return sums

    def _finish(self, blocks: Blocks, derivative: np.ndarray) -> Blocks:
        """Add what each block does through r to a mean with this `derivative` in r. Scale the weights to `worth`."""
        scale = self.worth / blocks.weights.sum()
        through_r = np.multiply.outer(self._by_block(self.balance.influence), derivative)
        return Blocks(scale * blocks.sums + self.worth * through_r, blocks.counts, scale * blocks.weights)

    def number_blocks(self, table: np.ndarray) -> Blocks:
        """Return the blocks of a table with a row for each sample. Rows that hold a nan are left out."""
        is_measured = ~np.isnan(table).any(axis=1)
        weights, values = self.balance.weights * is_measured, np.nan_to_num(table)
        blocks = Blocks(self._by_block(weights[:, None] * values), self._by_block(is_measured), self._by_block(weights))
        return self._finish(blocks, (self.balance.changes * is_measured) @ (values - blocks.mean) / weights.sum())

    def _parabola(self, weights: np.ndarray) -> Polynomial:
        """Return the parabola in U that comes closest to the factor that turns the run's own weights into these."""
        own = np.concatenate(self.run.weights())
        return Polynomial.fit(self.balance.slope, weights / own, HIGHEST_MOMENT, w=np.sqrt(own))

    def _blocks_and_derivative(self, name: str) -> tuple[Blocks, np.ndarray]:
        """An array is stored only as sums, which allow weights that are a parabola in U."""
        blocks, change = (
            self.run.blocks(name, self._block_length, self._parabola(weights))
            for weights in (self.balance.weights, self.balance.changes)
        )
        return blocks, (change.sums.sum(axis=0) - blocks.mean * change.weights.sum()) / blocks.weights.sum()

    def blocks(self, name: str) -> Blocks:
        """Return the blocks of an array."""
        blocks, derivative = self._blocks_and_derivative(name)
        if name == "identity_virial":  # on each field it holds r χ/n, with the r at which it was measured
            chi, chi_derivative = self._blocks_and_derivative("identity_susceptibility")
            shift, n = self.balance.shift, self.run.model.n_components
            blocks = replace(blocks, sums=blocks.sums + shift * chi.sums / n)
            derivative = derivative + (chi.mean + shift * chi_derivative) / n
        return self._finish(blocks, derivative)
