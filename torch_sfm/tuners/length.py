"""Tuners for the trajectory's length, by the expected squared jump distance (ESJD)."""

import math

import numpy as np
import torch

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.model.lattice import SPACETIME
from torch_sfm.tuners.metric import WIDEST_TURN, frequency
from torch_sfm.tuners.schedule import Tuner, window_ends
from torch_sfm.tuners.step_size import LONGEST_STEP

MAX_STEPS = 256


def oscillator_map(angle: float, acceptance: float, persistence: float, slowness: float = 1) -> np.ndarray:
    """What one trajectory does to the mean of (q², qp, p²) of an oscillator that it turns by `angle`.

    The oscillator's variance is `slowness` times that at fixed pseudofermions, whose noise moves its centre.
    """
    cos, sin = math.cos(angle), math.sin(angle)
    a, b, c, d = 1 + (cos - 1) / slowness, sin, -sin / slowness, cos
    turn = np.array([[a * a, 2 * a * b, b * b], [a * c, a * d + b * c, b * d], [c * c, 2 * c * d, d * d]])
    reverse = np.diag([1.0, -1.0, 1.0])
    return (acceptance * turn + (1 - acceptance) * reverse) @ np.diag([1, persistence, persistence**2])


def oscillator_tau(angle: float, acceptance: float, persistence: float, slowness: float = 1) -> float:
    """τ_int of that oscillator's q²."""
    step = oscillator_map(angle, acceptance, persistence, slowness)
    return float(2 * np.linalg.inv(np.eye(3) - step)[0, 0] - 1)


def _turn(length: float, slowness: float) -> float:
    """The angle by which a slow mode turns, at the mass that ForceMetric gives it."""
    return min(length * float(frequency(torch.tensor(slowness))), WIDEST_TURN)


class JumpLength(Tuner):
    """Chooses the number of steps, and the share of momentum kept, for the fewest forces per effective sample.

    The metric gives most modes a frequency of 1. The order parameter is slower, and by how much is fitted
    to the ESJD of |φ̄|² over one to four trajectories: a single one cannot show what kept momentum gains.
    Both are then treated as oscillators, whose τ_int is known for any setting.
    """

    saved = ("order_parameter", "acceptances")

    _LAGS = (1, 2, 3, 4)
    _SLOWNESSES = np.geomspace(1, 100, 41)
    _PERSISTENCES = (0.0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9)

    def __init__(self) -> None:
        self.order_parameter: list[float] = []
        self.acceptances: list[float] = []

    def observe(self, chain: Chain) -> None:
        self.order_parameter.append(float(chain.state.phi.mean(SPACETIME).square().sum()))
        self.acceptances.append(chain.state.record["acceptance"])

    def retune(self, chain: Chain) -> None:
        series, acceptance = np.array(self.order_parameter), float(np.mean(self.acceptances))
        self.order_parameter, self.acceptances = [], []
        too_early = chain.step == window_ends(chain.warmup)[0]  # the step size is not found yet
        if too_early or not chain.warming_up or self.sampler.tunes_own_length:
            return
        jumps = [np.mean((series[lag:] - series[:-lag]) ** 2) if lag < len(series) else 0 for lag in self._LAGS]
        acceptance, variance, *jumps = self.pool_numbers(chain, [acceptance, series.var(), *jumps])
        acceptance = max(acceptance, 0.5)  # the step size tuner is still at work
        sampler = self.sampler
        # In the first windows, full refreshment sheds the heat of a cold start fastest.
        persistences = self._PERSISTENCES if chain.step > chain.warmup / 4 else (0.0,)
        if sampler.fixed_persistence is not None:
            persistences = (sampler.fixed_persistence,)
        slowness = self._slowness(np.array(jumps) / variance, acceptance) if variance > 0 else 1.0
        slowness = max(slowness, 1 / float(sampler.metric.pace[0, 0, 0]))  # a window is too short to show much of it
        if sampler.n_steps * sampler.step_size > 0.9 * LONGEST_STEP and acceptance > 0.9:
            sampler.step_size *= 1.5  # it was held down by the trajectory's length, not by the acceptance
        _, n_steps, sampler.tuned_persistence = min(
            (self._cost(n_steps, persistence, slowness, acceptance), n_steps, persistence)
            for n_steps in range(1, min(math.ceil(LONGEST_STEP / sampler.step_size), MAX_STEPS) + 1)
            for persistence in persistences
        )
        sampler.step_size, sampler.n_steps = self._length(n_steps) / n_steps, n_steps

    def _length(self, n_steps: int) -> float:
        """At the present acceptance. Within a quarter period, ΔH grows as step_size³ · n_steps."""
        step_size = self.sampler.step_size * (self.sampler.n_steps / n_steps) ** (1 / 3)
        return min(n_steps * step_size, LONGEST_STEP)

    def _kept_by_zero_mode(self, persistence: float) -> float:
        return float(persistence ** float(self.sampler.metric.pace[0, 0, 0]))

    def _slowness(self, jumps: np.ndarray, acceptance: float) -> float:
        length, kept = self._length(self.sampler.n_steps), self._kept_by_zero_mode(self.sampler.persistence)

        def misfit(slowness: float) -> float:
            step = oscillator_map(_turn(length, slowness), acceptance, kept, slowness)
            expected = [2 - 2 * np.linalg.matrix_power(step, lag)[0, 0] for lag in self._LAGS]
            return float(np.sum((expected - jumps) ** 2))

        return float(min(self._SLOWNESSES, key=misfit))

    def _cost(self, n_steps: int, persistence: float, slowness: float, acceptance: float) -> float:
        length, kept = self._length(n_steps), self._kept_by_zero_mode(persistence)
        tau = oscillator_tau(length, acceptance, persistence)
        tau += oscillator_tau(_turn(length, slowness), acceptance, kept, slowness)
        return tau * (n_steps * self.sampler.integrator.forces_per_step + 1)  # the ends cost about one force


class PaperLength(Tuner):
    """n_max maximises ESJD(n) = ⟨α · (φ′−φ)ᵀM(φ′−φ)⟩. The sampler must have `jitter`, which tries every n."""

    saved = ("lengths", "jumps")

    _GRID = np.geomspace(0.01, 8, 200)  # in length, so that the history outlives a change of step size

    def __init__(self) -> None:
        self.lengths: list[float] = []
        self.jumps: list[float] = []

    def setup(self, chain: Chain) -> None:
        super().setup(chain)
        require(self.sampler.jitter, "the paper's length tuner needs sampler.jitter=true")

    def observe(self, chain: Chain) -> None:
        self.lengths.append(chain.state.record["length"])
        self.jumps.append(chain.state.record["esjd"])

    def retune(self, chain: Chain) -> None:
        recent = slice(len(self.lengths) // 3, None)
        lengths = np.array(self.lengths[recent])
        weights = np.exp(-(((self._GRID[:, None] - lengths) / (0.15 * lengths.max())) ** 2))
        weights[1.05 * lengths.max() < self._GRID] = 0
        sums, totals = self.pool_numbers(chain, np.array([weights @ self.jumps[recent], weights.sum(axis=1)]))
        best = self._GRID[np.argmax(sums / np.maximum(totals, 1e-3))]
        reach = 2 if chain.step < chain.warmup / 5 else 1.4 if chain.warming_up else 1  # look past the peak
        if sums.max() > 0:
            self.sampler.n_steps = min(math.ceil(reach * best / self.sampler.step_size), MAX_STEPS)
