"""The r at which the mean of some quantity vanishes, found by reweighting one run.

The action depends on r only through r·U, where U = ∂S/∂r. So a sample's weight at r + δ is exp(−δ·U) times its weight
at r. That holds for any δ, but the further δ reaches, the fewer samples carry the weight.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from torch_sfm.analysis.estimates.histograms import LEAST_OVERLAP
from torch_sfm.errors import CannotFitError
from torch_sfm.observables.order_parameter import slope_in_r
from torch_sfm.statistics import Estimate, gamma_method
from torch_sfm.storage import Run

# The sizes of δ that are tried, in units of one over the spread of U. Only a biased run reaches beyond 2.
_TRIED_SHIFTS = np.geomspace(0.05, 60, 40)


def all_samples(run: Run, name: str) -> np.ndarray:
    """Return a number on all samples of all chains, with nan where it was not measured."""
    return np.concatenate(run.padded_series(name))


def even_share(weights: np.ndarray) -> float:
    """Return what samples with these weights are worth, as a share of as many samples with equal weights."""
    return float(weights.mean() ** 2 / np.mean(weights**2))


class Balance:
    """A run, reweighted to the r at which a quantity has the mean 0. It raises CannotFitError if that is out of reach.

    Args:
        run: The samples.
        quantity: Its value on each of them, chain after chain. It is nan where the order parameter was not measured.

    Attributes:
        shift: That r, less the run's own.
        weights: The weight of each sample there. They add up to 1.
        slope: U on each sample.
        overlap: What the samples are worth there, as a share of what they are worth at the run's own r.
    """

    def __init__(self, run: Run, quantity: np.ndarray) -> None:
        self.run = run
        slope = slope_in_r(run.model, {name: all_samples(run, name) for name in run.scalar_names})
        own_weights = np.concatenate(run.weights()) * ~np.isnan(quantity + slope)
        self.slope = np.where(own_weights > 0, slope, np.nanmean(slope))
        self.quantity = np.nan_to_num(quantity)
        with np.errstate(divide="ignore"):
            self._log_weights = np.log(own_weights)
        self.shift = self._nearest_root()
        self.weights = self._weights_at(self.shift)
        self.overlap = even_share(self.weights) / even_share(own_weights)
        if self.overlap < LEAST_OVERLAP:
            raise CannotFitError(f"the samples are worth only {self.overlap:.0%} there")

    def _weights_at(self, shift: float) -> np.ndarray:
        return np.asarray(softmax(self._log_weights - shift * (self.slope - self.slope.mean())))

    def _nearest_root(self) -> float:
        def mean(shift: float) -> float:
            return float(self._weights_at(shift) @ self.quantity)

        spread = self.slope.std()
        at_own_r = mean(0)
        for size in _TRIED_SHIFTS / spread if spread > 0 else ():
            for shift in (size, -size):
                if mean(shift) * at_own_r <= 0:
                    return float(brentq(mean, 0, shift, xtol=1e-10 / spread))
        raise CannotFitError("no weighting of the samples meets it")

    @cached_property
    def changes(self) -> np.ndarray:
        """The derivative in r of each sample's weight."""
        return np.asarray(-self.weights * (self.slope - self.weights @ self.slope))

    @cached_property
    def influence(self) -> np.ndarray:
        """By how much each sample moves the root, to first order. These add up to 0, and their noise is its error."""
        return np.asarray(-self.weights * self.quantity / (self.changes @ self.quantity))

    def estimate(self, influence: np.ndarray | None = None) -> Estimate:
        """Return the r of the balance. Its error comes from `influence`, which by default is the samples' own."""
        series = len(self.weights) * (self.influence if influence is None else influence)
        noise = gamma_method(np.split(series, np.cumsum([chain.samples for chain in self.run.stored_chains])[:-1]))
        loss = 1 / even_share(self.weights)
        taus = {"tau_int": loss * noise.tau_int, "tau_int_error": loss * noise.tau_int_error}
        return replace(noise, mean=self.run.model.r + self.shift, **taus)  # type: ignore[arg-type]
