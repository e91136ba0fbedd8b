"""Hybrid Monte Carlo: propose a new field by following Hamilton's equations, then accept or reject it.

Here q are the field's coordinates in the metric, p their momenta, H = ½|p|² + S(q) the energy, and ΔH its change along
a trajectory.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_sfm.chain import Chain, ChainState, Sampler
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import FermionAction, FilteredAction
from torch_sfm.fermions.solver import SolverSettings
from torch_sfm.limits import LARGEST_NUMBER
from torch_sfm.memory import copy_of
from torch_sfm.samplers.bias import OrderBias
from torch_sfm.samplers.integrators import INTEGRATORS, Integrator, IntegratorName
from torch_sfm.samplers.metric import Metric
from torch_sfm.samplers.potential import Potential
from torch_sfm.theory.mean_field import mean_field

DIVERGENCE = 1000.0  # a ΔH beyond this is a failure of the integrator, not a fluctuation
_FIRST_TIME_PER_FORCE = 0.15  # short enough for a cold field at the usual couplings; the tuners go on from it
# A step is shortened by a uniform random number to this power. So most steps are nearly full, and only one in twelve
# loses more than half of `step_spread`.
_SPREAD_POWER = 8
_CAREFUL_EVERY = 19  # trajectories; a prime, so that it keeps in step with no observable
_QUANTILE = "rank"  # the key under which a state, and so a checkpoint, carries the quantile of the pseudofermions


def is_careful(chain: Chain) -> bool:
    """Return whether the next trajectory takes no shortcut in its forces.

    A force that was fitted in the warm-up may be poor on a rare field, and have every trajectory from there rejected.
    So some always have the adaptive one. The choice does not depend on the field, and so leaves the chain exact.
    """
    return (chain.step + 1) % _CAREFUL_EVERY == 0


def check_energy_change(delta_h: float) -> float:
    """Return ΔH, or raise NumericalError if it is not finite or shows that the integrator has diverged."""
    if not -math.inf < delta_h < DIVERGENCE:
        raise NumericalError(f"the trajectory diverged (ΔH = {delta_h:.3g})")
    return delta_h


class HMC(Sampler):
    """The Hybrid Monte Carlo sampler, which moves the whole field at once along a trajectory.

    It treats the action as a potential energy, and gives the field a random momentum. It then follows Hamilton's
    equations in small steps, which alternate drifts, in which the field moves, and kicks, in which the force changes
    the momentum. The end point is accepted with the probability min(1, exp(−ΔH)), where ΔH is the change of the energy.
    That test removes the error of the steps, so their size bears only on the speed. The fermions' determinant enters
    through pseudofermions, Gaussian random fields that are drawn afresh for each trajectory.

    During the warm-up, tuners set the attributes `metric`, `step_size`, `n_steps` and `tuned_persistence`.

    Args:
        action: How the fermions' determinant enters. None stands for `FilteredAction()`.
        integrator: The rule that spaces the kicks along a trajectory. "quadrature" and "three_stage" take three forces
            for each step, "leapfrog" one, "two_stage" two and "fourth_order" five.
        drift_first: Whether a trajectory begins and ends with a drift rather than a kick, which saves one force.
        harmonic: Whether a drift follows exactly the harmonic oscillators by which the metric approximates the action.
            The kicks then apply only the rest of the force. Otherwise a drift is a straight line.
        persistence: The share of the momentum that is kept from one trajectory to the next, 0 or more and below 1.
            With 0, each momentum is independent of the last. None leaves it to the tuners, and the built-in ones keep
            none. The momenta are then antithetic: a mode whose last one was large tends to get a small one, and the
            reverse, which makes the averages of χ and φ² converge faster.
        jitter: Whether to draw each trajectory's number of steps from 1…n_steps, as the paper does.
        step_spread: Without `jitter`, each trajectory's step is shortened at random, by up to this share. With a
            fixed step, a chain can stick at a field where that step is unstable.
        initial_order: The size of the uniform part of a new chain's first field. None takes it from mean-field theory.
            Where a lattice has an ordered and a disordered state, this chooses the one in which the chain begins.
        bias: Whether to learn a bias on the order in the warm-up, which lets the chain pass between two such states.
            Each sample then has a weight, `chain.state.weight`, which every average must carry.

    Examples:
        >>> from torch_sfm import HMC, Chain, SpinFermionModel
        >>> sampler = HMC(integrator="leapfrog")
        >>> sampler.step_size = 0.1  # set by hand, since this chain has no tuners
        >>> sampler.n_steps = 5
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [sampler], warmup=0, samples=3).run()
        >>> chain.state.phi.shape
        torch.Size([3, 4, 4, 4])
        >>> chain.state.record["forces"]  # the cost of the latest trajectory
        5
    """

    saved = ("step_size", "n_steps", "tuned_persistence")
    tunes_own_length = False
    order_bias: OrderBias | None = None

    def __init__(
        self,
        action: FermionAction | None = None,
        integrator: IntegratorName = "quadrature",
        drift_first: bool = True,
        harmonic: bool = True,
        persistence: float | None = None,
        jitter: bool = False,
        step_spread: float = 0.5,
        initial_order: float | None = None,
        bias: bool = False,
    ) -> None:
        require(integrator in INTEGRATORS, f"integrator is {integrator!r}: use one of {', '.join(INTEGRATORS)}")
        require(0 <= (persistence or 0) < 1, f"persistence is {persistence}: it must be 0 or more, and below 1")
        require(0 <= step_spread < 1, f"step_spread is {step_spread}: it must be 0 or more, and below 1")
        is_valid_order = initial_order is None or 0 <= initial_order <= LARGEST_NUMBER
        require(is_valid_order, f"initial_order is {initial_order}: it must be finite, and not negative")
        self.action = action or FilteredAction()
        self.initial_order = None if initial_order is None else float(initial_order)
        self.step_spread = float(step_spread)
        self.integrator = Integrator(integrator, drift_first, harmonic)
        self.fixed_persistence = None if persistence is None else float(persistence)
        self.tuned_persistence = 0.0
        self.jitter = jitter
        self.has_bias = bias
        self.step_size = _FIRST_TIME_PER_FORCE * self.integrator.forces_per_step
        self.n_steps: float = 1  # a whole number, except with `quadrature`
        self._is_running = False
        self._while_running = ExitStack()

    @property
    def solver_settings(self) -> SolverSettings | None:
        return self.action.solver_settings

    def setup(self, chain: Chain) -> None:
        """Bind the action to the chain's model, and start from the metric of the free boson.

        Args:
            chain: The chain that this sampler is to serve.
        """
        model = chain.model
        if self.solver_settings:
            self.action.bind_to_solver(chain.solver)
        else:
            self.action.bind(model)
        if self._is_running:  # the chain has moved, and has a new kernel
            self._share_the_machine()
        self.order_bias = OrderBias(model) if self.has_bias else None
        # Every mass must be positive, but r may be zero or negative where higher terms hold the field. So all masses
        # are raised together until the lightest reaches a floor.
        free = model.lattice.kept_modes(model.action.curvature())
        lightest = float(free.min())
        floor = model.dtau * math.sqrt(model.u) if model.u or lightest > 0 else model.dtau
        self.metric = Metric(free + max(floor - lightest, 0))

    def _share_the_machine(self) -> None:
        """Let the action's kernel choose its threads from now until the chain stops."""
        self._while_running.close()
        self._while_running.enter_context(self.action.fourier.sharing_the_machine())

    def on_start(self, chain: Chain) -> None:
        """Give a new chain its first field: a uniform order plus the fluctuations of a free boson.

        Without the order, an ordered model grows domains that are slow to heal. Without the fluctuations, the energy
        errors of all modes have one sign, and add up.

        Args:
            chain: The chain that is about to run. Its field is kept if it has taken a step or is not zero.
        """
        if self.action.model is not chain.model:  # another sampler was given the same action
            state = self.state_dict()
            self.setup(chain)
            self.load_state_dict(state)
        self._is_running = True
        self._share_the_machine()
        if chain.step == 0 and not chain.state.phi.any():
            # In the metric's coordinates a free boson is a white noise, just as a momentum is.
            q = self.metric.draw_momentum(self.metric.coordinates(chain.state.phi), chain.generator(self))
            phi = self.metric.field(q)
            if self.initial_order is None:
                phi[0] += mean_field(chain.model)
                chain.state = ChainState(phi)
            else:
                phi[0] += self.initial_order
                chain.start_from(phi)  # chains whose starts are to be compared must not share their random numbers

    def on_stop(self, chain: Chain) -> None:
        self._is_running = False
        self._while_running.close()

    def on_warmup_step(self, chain: Chain) -> None:
        self.action.adapt(chain.state.record)
        if self.order_bias:
            self.order_bias.learn(chain)

    def on_sample(self, chain: Chain) -> None:
        self.action.adapt(chain.state.record)

    def weigh(self, phi: Tensor) -> dict[str, float]:
        return self.order_bias.record(phi) if self.order_bias else {}

    @property
    def persistence(self) -> float:
        """The share of the momentum that is kept between trajectories: the given one, or else the tuned one."""
        return self.tuned_persistence if self.fixed_persistence is None else self.fixed_persistence

    @property
    def metric(self) -> Metric:
        """The mass of each Fourier mode of the field. A tuner may assign a new Metric."""
        return self.potential.metric

    @metric.setter
    def metric(self, metric: Metric) -> None:
        metric.kernel = self.action.fourier
        self.potential = Potential(self.action, metric, self.order_bias)
        self._latest_field: tuple[Tensor, Tensor] | None = None
        self._median_squares = metric.median_squares(self.action.model.n_components)

    def _uniform(self, chain: Chain) -> float:
        """Draw a number between 0 and 1 from this sampler's own random stream."""
        return float(torch.rand((), generator=chain.generator(self), dtype=torch.float64, device=chain.model.device))

    def _field(self, q: Tensor) -> Tensor:
        """Return the field at q. The model's precision is enough for it, since the chain goes on from q itself."""
        if self._latest_field is None or self._latest_field[0] is not q:  # `_position` mostly asks for the last again
            self._latest_field = q, self.action.fourier.from_modes(q, self.metric.field_scale)
        return copy_of(self._latest_field[1], torch.float64)

    def _make_real(self, modes: Tensor) -> Tensor:
        """Remove, in place, what rounding has left in q or p that belongs to no real field.

        Those parts feel only the free boson's force. At r < 0 they would grow from one trajectory to the next.
        """
        return self.action.fourier.make_real(modes.contiguous())

    def _position(self, state: ChainState) -> Tensor:
        """Return the q from which a state's field was made, or find it anew if the field or the metric has changed."""
        q = state.position
        return q if q is not None and torch.equal(self._field(q), state.phi) else self.metric.coordinates(state.phi)

    def _refresh_momentum(self, chain: Chain, q: Tensor) -> Tensor:
        """Return the momentum with which a trajectory starts. It has the distribution of a fresh one in every case."""
        old = chain.state.momentum
        fresh = self.metric.draw_momentum(q, chain.generator(self))
        if old is None or self.fixed_persistence == 0:
            return fresh
        if self.persistence > 0:
            return self.metric.mix_momenta(old, fresh, self.persistence)
        # A quarter period swaps each mode's position and momentum. So a small momentum after a large one makes a small
        # amplitude follow two trajectories after a large one, and the two partly cancel in an average.
        # The old length is above its median half of the time, so each fresh momentum is as likely to be chosen.
        second = self.metric.draw_momentum(q, chain.generator(self))
        return self.action.fourier.oppose(fresh, second, old, self._median_squares)

    def step(self, chain: Chain) -> ChainState:
        chain.state = replace(chain.state, details={})  # the tuners have seen them, and their memory is needed now
        if self.jitter:
            n_steps = 1 + int(self._uniform(chain) * self.n_steps)
            return self.trajectory(chain, self.step_size, n_steps)
        shortening = self.step_spread * self._uniform(chain) ** _SPREAD_POWER if self.step_spread else 0
        state = self.trajectory(chain, self.step_size * (1 - shortening), self.n_steps)
        return replace(state, record=state.record | {"step_size": self.step_size})  # log the tuned step

    def trajectory(self, chain: Chain, step_size: float, n_steps: float) -> ChainState:
        """Run one trajectory with its accept step, and return the state that results.

        The chain itself does not move, so a tuner may use this to try out a step size. A trajectory that diverges,
        or in which a solve fails, is rejected and recorded as `failed`.

        Args:
            chain: The chain from whose state the trajectory starts, and whose random numbers it draws.
            step_size: The time of one step of the integrator.
            n_steps: The number of steps. It is a whole number, or with "quadrature" a multiple of a third.
        """
        potential, kernel = self.potential, self.action.fourier
        phi = chain.state.phi
        counts = self._counts()
        q = self._position(chain.state)
        p = self._refresh_momentum(chain, q)
        record = self._settings(step_size, n_steps)
        # An action that overrelaxes its pseudofermions draws them at the mirror image of the last ones' quantile.
        carried = {_QUANTILE: 1 - chain.state.carried[_QUANTILE]} if _QUANTILE in chain.state.carried else {}

        try:
            potential.is_careful = is_careful(chain)
            energy = potential.refresh(q, phi, chain.generator(self), carried.get(_QUANTILE))
            energy += kernel.squared_length(p) / 2
            new_q, new_p = self.integrator.integrate(q, p, potential.gradient, step_size, n_steps, kernel.move)
            new_q, new_p = self._make_real(new_q), self._make_real(new_p)
            new_phi = self._field(new_q)
            new_energy = potential.energy(new_q, new_phi) + kernel.squared_length(new_p) / 2
            delta_h = check_energy_change(new_energy - energy)
        except NumericalError as error:
            record |= {"delta_h": DIVERGENCE, "acceptance": 0, "accepted": 0, "esjd": 0, "failed": 1}
            record |= self._outcome(counts)
            return ChainState(phi, p.neg_(), record, failure=str(error), carried=carried, position=q)

        acceptance = math.exp(min(-delta_h, 0))
        accepted = self._uniform(chain) < acceptance
        expected_squared_jump = acceptance * kernel.squared_length(new_q, origin=q) / phi.numel()
        record |= {"delta_h": delta_h, "acceptance": acceptance, "accepted": accepted, "failed": 0}
        record["hamiltonian"] = new_energy if accepted else energy
        record |= {"esjd": expected_squared_jump, **self._outcome(counts)}
        if accepted:
            quantile = self.action.noise_rank(new_phi)
            carried = {} if quantile is None else {_QUANTILE: quantile}
            return ChainState(new_phi, new_p, record, potential.latest, carried=carried, position=new_q)
        # A rejection reverses the momentum, which keeps the chain exact if some of it persists.
        return ChainState(phi, p.neg_(), record, carried=carried, position=q)

    def _settings(self, step_size: float, n_steps: float) -> dict[str, float]:
        """Return the settings of a trajectory, for its record."""
        steps = {"step_size": step_size, "n_steps": n_steps, "length": step_size * n_steps}
        return steps | {"persistence": self.persistence, "tolerance": self.action.tolerance}

    def _counts(self) -> dict[str, int]:
        """Return the running totals of the work done so far."""
        return {"forces": self.potential.forces, "solves": self.action.solves, "iterations": self.action.iterations}

    def _outcome(self, counts: dict[str, int]) -> dict[str, float]:
        """Return the work done since `_counts` gave these `counts`, and the numbers that the action wants logged."""
        return {name: count - counts[name] for name, count in self._counts().items()} | self.action.watched

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint keeps of this sampler: its tuned settings, its metric and its action's state."""
        metric = {"mass": self.metric.mass, "pace": self.metric.pace}
        bias = {"bias": self.order_bias.state_dict()} if self.order_bias else {}
        return {**super().state_dict(), **metric, **bias, "action": self.action.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the tuned settings, the metric and the action's state from a checkpoint.

        Args:
            state: What `state_dict` returned.
        """
        self.metric = Metric(state["mass"], state["pace"])
        self.action.load_state_dict(state["action"])
        if self.order_bias and "bias" in state:
            self.order_bias.load_state_dict(state["bias"])
        super().load_state_dict({name: value for name, value in state.items() if name in self.saved})

    def adopt_tuning(self, state: dict[str, Any]) -> None:
        super().adopt_tuning(state)
        if self.order_bias:
            self.order_bias.forget_forces()
        self.n_steps = self.integrator.nearest_steps(self.n_steps)  # the other run may have had another integrator
