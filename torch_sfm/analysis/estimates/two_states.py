"""The free energy of the order s = |mean φ|, and the weights of an ordered and a disordered state.

A passage is a chain's way from one state to the other. Only passages tell how the two are weighted.
"""

import functools
import json
import math
from functools import cached_property

import numpy as np

from torch_sfm.analysis.estimates.balance import Balance, all_samples
from torch_sfm.analysis.estimates.ensemble import AsSampled
from torch_sfm.errors import CannotFitError
from torch_sfm.model import SpinFermionModel
from torch_sfm.statistics import Estimate, gamma_method, jackknife
from torch_sfm.theory.order_potential import LEAST_BARRIER, DoubleWell, OrderPotential, extent, nearest_double_well

FEWEST_PASSAGES = 8  # with fewer, the error of a weight is itself too uncertain to be quoted

_BINS = 20  # of the histogram of s
_FEWEST_SAMPLES = 100  # for a histogram
_FEWEST_IN_A_BIN = 5  # an end of the histogram with fewer is cut off
_MOST_ALIKE = 2 / 3  # the ratio of two states' orders; closer humps are only a slow chain's wandering in one state
_LEAST_VISITS = 0.05  # the share of the samples that each state must hold, so that a sparse tail does not count as one
_CLEAR_BARRIER = 2.0  # no noise makes one so high between two such states
_BARRIER_ERRORS = 3  # a lower one must exceed so many of its errors
_INSIDE = 0.6  # a chain has reached a state once it is this share of the way from the top to the minimum

# Mean-field theory overstates a barrier about fourfold, and is unsure of the states' depths by more than its height.
_HOLDING_BARRIER = 6.0
_UNSURE_DEPTH = 2.0  # barriers

_CURE = "Start a run with sampler.bias=on, which weighs both"


def count_passages(orders: list[np.ndarray], below: float, above: float) -> int:
    """Return how often the chains have gone from below one value of s to above another, or back."""
    sides = [(chain >= above)[(chain <= below) | (chain >= above)] for chain in orders]
    return sum(int(np.count_nonzero(side[1:] != side[:-1])) for side in sides)


def passages_through(orders: list[np.ndarray], well: DoubleWell) -> int:
    return count_passages(orders, *(well.top + _INSIDE * (end - well.top) for end in (well.low, well.high)))


class States:
    """What one run has seen of the free energy. It needs the number `chi`, which is β L Ly s² on each field.

    Args:
        ensemble: The run's samples.

    Attributes:
        orders: The values of s, as one array for each chain.
    """

    def __init__(self, ensemble: AsSampled) -> None:
        self._ensemble = ensemble
        self.run = ensemble.run
        self._extent = extent(self.run.model)
        self.orders = [np.sqrt(chi / self._extent) for chi in self.run.series("chi")]
        every = np.sort(np.concatenate(self.orders))
        self.has_histogram = len(every) >= _FEWEST_SAMPLES and every[_FEWEST_IN_A_BIN] < every[-1 - _FEWEST_IN_A_BIN]
        if self.has_histogram:
            self._edges = np.linspace(every[_FEWEST_IN_A_BIN], every[-1 - _FEWEST_IN_A_BIN], _BINS + 1)
            self.centres = (self._edges[1:] + self._edges[:-1]) / 2
            self._shares = ensemble._numbers(["chi"], self._in_each_bin)

    def _in_each_bin(self, chi: np.ndarray) -> np.ndarray:
        order = np.sqrt(chi / self._extent)
        return np.asarray((self._edges[:-1] <= order) & (order < self._edges[1:]), float)

    def _minus_log(self, shares: np.ndarray) -> np.ndarray:
        """An empty bin is given half of the smallest share of any other, which is a lower bound of its free energy."""
        known = self._shares.mean
        return np.asarray(-np.log(np.maximum(shares, known[known > 0].min() / 2) / known.max()))

    @cached_property
    def free_energy(self) -> tuple[np.ndarray, np.ndarray]:
        """F at the `centres`, counted from its minimum, and its error. Both are nan where no sample lies."""
        mean, error = jackknife(self._minus_log, self._shares)
        return np.where(self._shares.mean > 0, mean, np.nan), np.where(self._shares.mean > 0, error, np.nan)

    def barrier(self, well: DoubleWell) -> Estimate:
        """Return the height of a well's barrier, at the r where its two minima are equally deep."""
        places = np.searchsorted(self.centres, [well.low, well.top, well.high])
        along = (well.top**2 - well.low**2) / (well.high**2 - well.low**2)
        mean, error = jackknife(lambda shares: self._minus_log(shares)[places] @ [along - 1, 1, -along], self._shares)
        return Estimate(float(mean), float(error))

    @cached_property
    def well(self) -> DoubleWell | None:
        """The two states that the histogram shows, or None if it shows one."""
        if not self.has_histogram:
            return None
        well = nearest_double_well(self.centres, self._minus_log(self._shares.mean), LEAST_BARRIER)
        if well is None or well.low > _MOST_ALIKE * well.high:
            return None
        if not _LEAST_VISITS < np.mean(np.concatenate(self.orders) > well.top) < 1 - _LEAST_VISITS:
            return None
        return well if well.barrier > min(_CLEAR_BARRIER, _BARRIER_ERRORS * self.barrier(well).error) else None

    @cached_property
    def passages(self) -> int:
        """The passages between the two states. With one state, those across the middle half of a bias's range."""
        if self.well:
            return passages_through(self.orders, self.well)
        first, last = (float(self.run.mean(name)) for name in ("bias_from", "bias_to"))
        return count_passages(self.orders, (3 * first + last) / 4, (first + 3 * last) / 4)

    def ordered_weight(self, well: DoubleWell) -> Estimate:
        """Return the probability of the ordered state. That of the disordered one is the rest."""
        return gamma_method([chain > well.top for chain in self.orders], weights=self.run.weights("chi"))

    def equal_weights(self, well: DoubleWell) -> Estimate:
        """Return the r at which both states weigh the same. It is nan if the run cannot be reweighted that far."""
        if self.run.model.is_customised and "r_slope" not in self.run.scalar_names:
            return Estimate(math.nan, math.nan)
        try:
            return Balance(self.run, np.sign(all_samples(self.run, "chi") - self._extent * well.top**2)).estimate()
        except CannotFitError:
            return Estimate(math.nan, math.nan)


@functools.cache
def _mean_field(settings_as_json: str) -> OrderPotential:
    return OrderPotential.of(SpinFermionModel(**json.loads(settings_as_json)))


def _unseen_state(states: States) -> str | None:
    """Return the name of a second state that mean-field theory expects, and that the chains have seldom reached."""
    model = states.run.model
    if model.is_customised or model.g == 0:
        return None
    clean = {"r": 1.0, "g_map": None, "r_map": None, "disorder": None}  # so that the runs of a scan share one table
    potential = _mean_field(json.dumps(model.settings | clean)).at(model.r)
    well = potential.double_well(_HOLDING_BARRIER)
    if well is None or passages_through(states.orders, well) >= FEWEST_PASSAGES:
        return None
    # The other modes shift r. That shift is taken from the state that the run has seen.
    chi = float(states.run.mean("chi"))
    is_ordered = chi > potential.extent * well.top**2
    r = potential.r_for(chi, within=(potential.order > well.top) == is_ordered)
    lead_of_order = (well.tilt + potential.extent * (potential.r - r) / 2) * (well.high**2 - well.low**2)
    if (lead_of_order if is_ordered else -lead_of_order) > _UNSURE_DEPTH * well.barrier:
        return None
    return "a disordered" if is_ordered else "an ordered"


def state_warnings(ensemble: AsSampled) -> list[str]:
    """Return a warning if a run may be caught in one of two states, or has passed too seldom to weigh them."""
    run = ensemble.run
    if "chi" not in run.scalar_names:
        return []
    states = States(ensemble)
    if run.is_biased:
        if states.passages >= FEWEST_PASSAGES:
            return []
        return [
            f"the weights of the states are unknown, and so every average may be off by more than its error: the "
            f"chains made {states.passages} passages across the bias, and {FEWEST_PASSAGES} are needed. Raise "
            "run.samples, or start a run with a larger run.warmup, in which the bias is learnt"
        ]
    if states.well and states.well.barrier > _CLEAR_BARRIER and states.passages < FEWEST_PASSAGES:
        return [f"the run has seen two states, with only {states.passages} passages between them. {_CURE}"]
    if other := _unseen_state(states):
        return [f"the run may be caught in one of two states: mean-field theory finds {other} one too. {_CURE}"]
    return []
