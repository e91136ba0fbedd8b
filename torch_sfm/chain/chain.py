"""The Markov chain."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_sfm.arguments import digest
from torch_sfm.chain.callback import Callback, Observable, Sampler
from torch_sfm.chain.memory import is_large, return_free_memory
from torch_sfm.chain.random import RandomStreams
from torch_sfm.chain.state import ChainState, Measurements, as_measurement, is_finite
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import Propagator, SchurAction
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import check_model
from torch_sfm.model.naming import model_digest

# pool(key, values) returns the mean of `values` over the chains that warm up together. `key` names that average.
Pool = Callable[[str, Tensor], Tensor]


def pool_alone(key: str, values: Tensor) -> Tensor:
    """Return the values as they are: a chain that warms up alone has no others to average with."""
    return values


class Interrupted(BaseException):
    """Raised to drop the trajectory under way. As with KeyboardInterrupt, `except Exception` does not catch it."""


class Chain:
    """A Markov chain of fields: the loop that calls a sampler, and any tuners, observables and writers.

    It first runs `warmup` trajectories, in which the field thermalises and the tuners adjust the sampler. Each later
    trajectory gives one sample, on which the observables measure. Chains that differ in their model, `warmup`, `seed`
    or `index` have independent random numbers.

    Args:
        model: The model whose field is sampled.
        callbacks: Exactly one `Sampler`, and any other callbacks. No two may have the same `name`.
        warmup: The number of trajectories before the first sample.
        samples: The number of trajectories after the warm-up.
        seed: The seed of the random numbers.
        index: Which of a run's chains this is, counted from 0.
        pool: A function `pool(key, values)` that returns the mean of a tensor over all chains that warm up together,
            so that their tuners learn from each other. By default the chain is alone.

    Attributes:
        state: The `ChainState` after the latest trajectory.
        step: The number of trajectories that are finished, including those of the warm-up.
        sampler: The one `Sampler` among the callbacks.

    Examples:
        >>> from torch_sfm import HMC, Chain, SpinFermionModel
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC()], warmup=2, samples=3).run()
        >>> chain.step, chain.samples_done, chain.finished
        (5, 3, True)

        To extend a chain, ask for more samples and run it again:

        >>> chain.samples = 4
        >>> chain.run().samples_done
        4
    """

    def __init__(
        self,
        model: SpinFermionModel,
        callbacks: Iterable[Callback],
        *,
        warmup: int = 300,
        samples: int = 1000,
        seed: int = 0,
        index: int = 0,
        pool: Pool = pool_alone,
    ) -> None:
        self.model = model = model.frozen()
        self.first_model = model
        self.callbacks = sorted(callbacks, key=lambda callback: callback.order)
        self.warmup = int(warmup)
        self.samples = int(samples)
        self.seed = int(seed)
        self.index = int(index)
        self.pool = pool
        require(warmup >= 0 and samples >= 0, "warmup and samples must not be negative")
        check_model(model)
        samplers = [callback for callback in self.callbacks if isinstance(callback, Sampler)]
        require(len(samplers) == 1, f"a chain needs one sampler among its callbacks, not {len(samplers)}")
        self.sampler = samplers[0]
        for name, count in Counter(callback.name for callback in self.callbacks).items():
            require(count == 1, f"{count} callbacks are named {name}: give each a .name of its own")
        self.step = 0
        self.state = ChainState(torch.zeros(model.field_shape, dtype=torch.float64, device=model.device))
        self.stop_reason: str | None = None
        self.between_steps = True  # False while only some callbacks have seen the latest trajectory
        self.model_digest = model_digest(model.description)
        # The model is part of the key, or else runs of one seed would share their noise and have correlated errors.
        self._random = RandomStreams(f"{self.seed}/{self.model_digest}/{self.warmup}", self.index, model.device)
        self._measuring_action: SchurAction | None = None
        self._droppable = False  # True while a trajectory is under way that `stop` may drop
        for callback in self.callbacks:
            callback.setup(self)

    def __repr__(self) -> str:
        progress = f"warm-up {min(self.step, self.warmup)}/{self.warmup}, samples {self.samples_done}/{self.samples}"
        names = ", ".join(callback.name for callback in self.callbacks)
        return f"<Chain at {progress}, seed {self.seed}\n  {self.model!r}\n  callbacks: {names}>"

    def run(self) -> "Chain":
        """Run trajectories until the last sample is done or `stop` is called, and return the chain itself."""
        with ExitStack() as stopping, torch.no_grad():
            for callback in self.callbacks:
                callback.on_start(self)
                stopping.callback(callback.on_stop, self)
            try:
                while not self.finished and self.stop_reason is None:
                    warming_up = self.warming_up
                    state = self._next_state()
                    self.between_steps = False
                    self.state = state
                    self.step += 1
                    for callback in self.callbacks:
                        if warming_up:
                            callback.on_warmup_step(self)
                        else:
                            callback.on_sample(self)
                    self.between_steps = True
            except Interrupted:
                pass
        self.stop_reason = None  # so that another call goes on
        return self

    def _next_state(self) -> ChainState:
        """Run one trajectory, and measure on its field. Whatever cuts this short leaves the chain as it was."""
        random_state = self._random.state_dict()
        try:
            self._droppable = True
            state = self.sampler.step(self)
            return_free_memory(state.phi)
            if not self.warming_up:
                state = replace(state, measurements=self._measure(state.phi))
            self._droppable = False
            return state
        except BaseException:
            self._droppable = False
            self._random.load_state_dict(random_state)
            raise

    def _measure(self, phi: Tensor) -> Measurements:
        """Return the results of all observables that are due at this sample."""
        measurements: Measurements = {}
        for observable in self.callbacks:
            if isinstance(observable, Observable) and self.samples_done % observable.every == 0:
                try:
                    measured = observable.measure(self, phi)
                except NumericalError as error:
                    raise NumericalError(
                        f"{observable.name} failed at sample {self.samples_done}: {error}. Start a run with a larger "
                        "sampler.action.restart or max_iterations, or with run.precision=double; "
                        "the samples so far are kept"
                    ) from error
                for name, value in measured.items():
                    require(name not in measurements, f"two observables measure {name}: rename one")
                    value = as_measurement(value, f"{name} of {observable.name}", phi.device)
                    if not is_finite(value):
                        raise NumericalError(
                            f"{observable.name} gave a {name} that is not finite at sample {self.samples_done}; "
                            "mend it, and run the same command again with run.accept_changed_code=true"
                        )
                    measurements[name] = value
        return measurements

    def stop(self, reason: str, drop_trajectory: bool = False) -> None:
        """Make `run` return after the trajectory under way. A later call of `run` goes on from there.

        Args:
            reason: Why the chain stops. It is in `stop_reason` until `run` returns.
            drop_trajectory: Whether to abandon that trajectory at once. This is meant for a signal handler.
        """
        self.stop_reason = self.stop_reason or reason
        if drop_trajectory and self._droppable:
            self._droppable = False
            raise Interrupted

    @property
    def warming_up(self) -> bool:
        """Whether the next trajectory belongs to the warm-up."""
        return self.step < self.warmup

    @property
    def samples_done(self) -> int:
        """The number of trajectories that have been finished since the warm-up."""
        return max(self.step - self.warmup, 0)

    @property
    def finished(self) -> bool:
        """Whether the warm-up and all samples are done."""
        return self.step >= self.warmup + self.samples

    def generator(self, callback: Callback) -> torch.Generator:
        """Return a callback's own source of random numbers, whose draws do not affect any other callback.

        Ask for it anew at each use, since loading a checkpoint or dropping a trajectory replaces the generator.

        Args:
            callback: The callback that will draw from it, which is usually `self`.
        """
        return self._random[callback.name]

    @property
    def stream(self) -> str | None:
        """A digest that names this chain's random numbers, by which an analysis recognises copies of a chain.

        It is None for a chain that the first release began, since all of its runs with one seed shared their numbers.
        """
        if self._random.key == str(self.seed):
            return None
        return digest([self._random.key, self.index])

    def start_from(self, phi: Tensor) -> None:
        """Begin with the field of another run, and with random numbers that are independent of that run's.

        Args:
            phi: The field, of shape `model.field_shape` and in double precision.
        """
        self.state = ChainState(phi)
        origin = hashlib.sha256(phi.cpu().numpy().tobytes()).hexdigest()
        self._random = RandomStreams(digest([self._random.key, origin]), self.index, self.model.device)

    @property
    def fast_action(self) -> SchurAction:
        """A fermion action on the fast kernel, with which observables solve.

        It is the sampler's own action if that is a `SchurAction`, since a second one would take much memory.
        """
        if isinstance(action := getattr(self.sampler, "action", None), SchurAction):
            return action
        if self._measuring_action is None:
            # A sampler's action switches to the Hermitian root when it needs to, but nothing would switch this one.
            self._measuring_action = SchurAction(root="hermitian")
            self._measuring_action.bind(self.model)
        return self._measuring_action

    def propagator(self, phi: Tensor, tolerance: float = 1e-5) -> Propagator:
        """Return a solver of the fermion matrix D on a field. It is valid only until the measurement ends.

        Args:
            phi: The field that was passed to `Observable.measure`.
            tolerance: The relative residual of each solve.
        """
        # Memory peaks during measurements, and their solves need fewer basis vectors than the sampler's left behind.
        if is_large(phi):
            self.fast_action.fast_solver.kernel.forget_basis()
        return_free_memory(phi)
        return Propagator(self.model, phi, tolerance, self.fast_action.fast_solver)

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint keeps: the field, the random numbers' state, and the state of each callback."""
        callback_states = {callback.name: callback.state_dict() for callback in self.callbacks}
        return {
            "step": self.step,
            "phi": self.state.phi,
            "momentum": self.state.momentum,
            "carried": self.state.carried,
            "model": self.model_digest,
            "random_key": self._random.key,
            "random": self._random.state_dict(),
            "callbacks": {name: state for name, state in callback_states.items() if state},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the chain from a checkpoint, so that it goes on exactly as it would have done.

        Args:
            state: What `state_dict` returned, for a chain with the same lattice and the same callbacks.
        """
        stateful = {callback.name: callback for callback in self.callbacks if callback.state_dict()}
        # A callback that has no state today may have had one in an earlier release.
        emptied = {callback.name for callback in self.callbacks if callback.once_had_state}
        differing = sorted(set(stateful) ^ (set(state["callbacks"]) - emptied))
        require(not differing, f"the checkpoint and this chain differ in the callbacks {', '.join(differing)}")
        require(state["phi"].shape == self.model.field_shape, "the checkpoint is of a lattice of another size")
        self.step = state["step"]
        self.state = ChainState(state["phi"], state["momentum"], carried=state["carried"])
        self._random.key = state.get("random_key", str(self.seed))  # the first release keyed by the seed alone
        self._random.load_state_dict(state["random"])
        for name, callback in stateful.items():
            callback.load_state_dict(state["callbacks"][name])
