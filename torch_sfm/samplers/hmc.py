"""Hybrid Monte Carlo."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_sfm.chain import Chain, ChainState, Sampler
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import FermionAction, FilteredAction
from torch_sfm.model.mean_field import mean_field
from torch_sfm.model.parts import BosonAction
from torch_sfm.samplers.integrators import INTEGRATORS, Integrator, IntegratorName
from torch_sfm.samplers.metric import Metric
from torch_sfm.samplers.potential import Potential, dot

DIVERGENCE = 1000.0  # a ΔH beyond this is a failure of the integrator, not a fluctuation
_FIRST_TIME_PER_FORCE = 0.15  # short enough for a cold field at the usual couplings; the tuners go on from it
_SPREAD_POWER = 8  # of a uniform number, so that most steps are nearly full and only one in twelve is much shorter


def check_energy_change(delta_h: float) -> float:
    if not -math.inf < delta_h < DIVERGENCE:
        raise NumericalError(f"the trajectory diverged (ΔH = {delta_h:.3g})")
    return delta_h


class HMC(Sampler):
    """Refresh the momentum and the pseudofermions, integrate, accept or reject.

    Tuners set `metric`, `step_size`, `n_steps` and `tuned_persistence`.

    Args:
        action: How the fermions' determinant enters. The default is FilteredAction.
        integrator: The name of the rule that spaces the forces along a trajectory.
        drift_first: Whether a trajectory begins and ends with a drift, which saves one force.
        harmonic: Whether the drift follows the metric's oscillators exactly.
        persistence: The share of the momentum kept from one trajectory to the next. None leaves it to the tuners.
        jitter: Whether to draw the number of steps from 1…n_steps, as the paper does.
        step_spread: Without `jitter`, each trajectory's step is shortened at random, by up to this share.
            A fixed step can stick where the action is stiff.
    """

    saved = ("step_size", "n_steps", "tuned_persistence")
    tunes_own_length = False

    def __init__(
        self,
        action: FermionAction | None = None,
        integrator: IntegratorName = "quadrature",
        drift_first: bool = True,
        harmonic: bool = True,
        persistence: float | None = None,
        jitter: bool = False,
        step_spread: float = 0.5,
    ) -> None:
        require(integrator in INTEGRATORS, f"integrator is {integrator!r}: use one of {', '.join(INTEGRATORS)}")
        require(0 <= (persistence or 0) < 1, f"persistence is {persistence}: it must be 0 or more, and below 1")
        require(0 <= step_spread < 1, f"step_spread is {step_spread}: it must be 0 or more, and below 1")
        self.action = action or FilteredAction()
        self.step_spread = step_spread
        self.integrator = Integrator(integrator, drift_first, harmonic)
        self.fixed_persistence, self.tuned_persistence, self.jitter = persistence, 0.0, jitter
        self.step_size = _FIRST_TIME_PER_FORCE * self.integrator.forces_per_step
        self.n_steps: float = 1  # a whole number, except with `quadrature`
        self._begun_by_first_release = False
        self._while_running = ExitStack()

    def setup(self, chain: Chain) -> None:
        model = chain.model
        self.action.bind(model)
        # The free boson's, with a floor: r may be zero or negative where higher terms hold the field.
        free = BosonAction(model).curvature()[..., : model.L // 2 + 1]
        lightest = float(free.min())
        floor = model.dtau * math.sqrt(model.u) if model.u or lightest > 0 else model.dtau
        self.metric = Metric(free + max(floor - lightest, 0))

    def on_start(self, chain: Chain) -> None:
        """A new chain starts from the mean field, plus a free boson.

        Without the first, an ordered model grows domains that are slow to heal. Without the second, the
        energy errors of all modes have one sign.
        """
        self._while_running.enter_context(self.action.fourier.sharing_the_machine())
        if chain.step == 0 and not chain.state.phi.any():
            q = self.metric.draw_momentum(self.metric.coordinates(chain.state.phi), chain.generator(self))
            phi = self.metric.field(q)
            phi[0] += mean_field(chain.model)
            chain.state = ChainState(phi)

    def on_stop(self, chain: Chain) -> None:
        self._while_running.close()

    def on_warmup_step(self, chain: Chain) -> None:
        self.action.adapt(chain.state.record)

    on_sample = on_warmup_step

    @property
    def persistence(self) -> float:
        return self.tuned_persistence if self.fixed_persistence is None else self.fixed_persistence

    @property
    def metric(self) -> Metric:
        return self.potential.metric

    @metric.setter
    def metric(self, metric: Metric) -> None:
        self.potential = Potential(self.action, metric)

    def _uniform(self, chain: Chain) -> float:
        return float(torch.rand((), generator=chain.generator(self), dtype=torch.float64, device=chain.model.device))

    def _refresh_momentum(self, chain: Chain, q: Tensor) -> Tensor:
        fresh = self.metric.draw_momentum(q, chain.generator(self))
        if chain.state.momentum is None or self.persistence == 0:
            return fresh
        return self.metric.mix_momenta(chain.state.momentum, fresh, self.persistence)

    def step(self, chain: Chain) -> ChainState:
        if self.jitter:
            return self.trajectory(chain, self.step_size, 1 + int(self._uniform(chain) * self.n_steps))
        shortening = self.step_spread * self._uniform(chain) ** _SPREAD_POWER if self.step_spread else 0
        state = self.trajectory(chain, self.step_size * (1 - shortening), self.n_steps)
        return replace(state, record=state.record | {"step_size": self.step_size})

    def trajectory(self, chain: Chain, step_size: float, n_steps: float) -> ChainState:
        """The state after one trajectory. The chain itself does not move, so tuners may probe with it."""
        potential, phi, counts = self.potential, chain.state.phi, self._counts()
        q = self.metric.coordinates(phi)
        p = self._refresh_momentum(chain, q)
        record = self._settings(step_size, n_steps)
        carried = {"rank": 1 - chain.state.carried["rank"]} if "rank" in chain.state.carried else {}
        try:
            energy = potential.refresh(q, phi, chain.generator(self), carried.get("rank")) + dot(p, p) / 2
            new_q, new_p = self.integrator.integrate(q, p, potential.gradient, step_size, n_steps)
            new_phi = self.metric.field(new_q)
            delta_h = check_energy_change(potential.energy(new_q, new_phi) + dot(new_p, new_p) / 2 - energy)
        except NumericalError as error:
            record |= {"delta_h": DIVERGENCE, "acceptance": 0, "accepted": 0, "esjd": 0, "failed": 1}
            return ChainState(phi, -p, record | self._outcome(counts), failure=str(error), carried=carried)
        acceptance = math.exp(min(-delta_h, 0))
        accepted = self._uniform(chain) < acceptance
        jump = new_q - q
        record |= {"delta_h": delta_h, "acceptance": acceptance, "accepted": accepted, "failed": 0}
        record |= {"esjd": acceptance * dot(jump, jump) / phi.numel(), **self._outcome(counts)}
        if accepted:
            rank = self.action.noise_rank(new_phi)
            return ChainState(new_phi, new_p, record, potential.latest, carried={} if rank is None else {"rank": rank})
        return ChainState(phi, -p, record, carried=carried)

    def _settings(self, step_size: float, n_steps: float) -> dict[str, float]:
        steps = {"step_size": step_size, "n_steps": n_steps, "length": step_size * n_steps}
        return steps | {"persistence": self.persistence, "tolerance": self.action.tolerance}

    def _counts(self) -> dict[str, int]:
        return {"forces": self.potential.forces, "solves": self.action.solves, "iterations": self.action.iterations}

    def _outcome(self, counts: dict[str, int]) -> dict[str, float]:
        """The cost since those counts, and what the action watched."""
        return {name: count - counts[name] for name, count in self._counts().items()} | self.action.watched

    def state_dict(self) -> dict[str, Any]:
        metric = {"mass": self.metric.mass, "pace": self.metric.pace}
        origin = {"first_release": self._begun_by_first_release}
        return {**super().state_dict(), **metric, **origin, "action": self.action.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("first_release", True):  # that release did not write the key
            self._return_to_first_release()
        self.metric = Metric(state.pop("mass"), state.pop("pace"))
        self.action.load_state_dict(state.pop("action"))
        super().load_state_dict(state)

    def adopt_tuning(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state | {"first_release": False})  # a new run keeps its own action and integrator
        self.n_steps = self.integrator.nearest_steps(self.n_steps)

    def _return_to_first_release(self) -> None:
        """Undo the defaults that the first release did not have, for a chain that it began from Python."""
        self._begun_by_first_release = True
        self.step_spread = 0.0
        if self.integrator.name == "quadrature":
            self.integrator = replace(self.integrator, name="three_stage")
        if type(self.action) is FilteredAction:
            self.action = self.action.unfiltered()
