"""The Markov chain."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_sfm.arguments import digest
from torch_sfm.chain.callback import Callback, Observable, Roster, Sampler
from torch_sfm.chain.random import RandomStreams
from torch_sfm.chain.state import ChainState, Measurements, as_measurement, is_finite
from torch_sfm.errors import NumericalError, SettingError, require
from torch_sfm.fermions import FermionAction, Propagator, Solver
from torch_sfm.fermions.actions.filtered import measuring_action
from torch_sfm.limits import MOST_TRAJECTORIES
from torch_sfm.memory import copy_of, forget_idle_arrays, is_large, return_free_memory
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import check_model
from torch_sfm.model.moves import changed_arguments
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
        model: The model whose field is sampled. The chain works on a frozen copy, which no later assignment reaches.
        callbacks: Exactly one `Sampler`, and any other callbacks. No two may have the same `name`. Several chains may
            take turns on the same callbacks, which then hold the state of the one that was last made or run.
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
        first_model: The model at which the chain began.
        stream: A digest that names the chain's random numbers, by which an analysis recognises copies of a chain.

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
        self._model = self.first_model = model = model.frozen()
        self._changes: dict[str, Any] = {}  # the arguments with which `first_model.replace` makes `model`
        self.callbacks = sorted(callbacks, key=lambda callback: callback.order)
        self.warmup = int(warmup)
        self.samples = int(samples)
        self.seed = int(seed)
        self.index = int(index)
        self.pool = pool
        require(warmup >= 0 and samples >= 0, "warmup and samples must not be negative")
        require(max(warmup, samples) <= MOST_TRAJECTORIES, f"warmup and samples must be at most {MOST_TRAJECTORIES:g}")
        check_model(model)
        self.sampler = self._find_sampler()
        for name, count in Counter(callback.name for callback in self.callbacks).items():
            require(count == 1, f"{count} callbacks are named {name}: give each a .name of its own")
        self.step = 0
        self.state = ChainState(torch.zeros(model.field_shape, dtype=torch.float64, device=model.device))
        self.stop_reason: str | None = None
        self.between_steps = True  # False while only some callbacks have seen the latest trajectory
        self.model_digest = model_digest(model.description)
        # The model is part of the key, or else runs of one seed would share their noise and have correlated errors.
        self._key_random_numbers(f"{self.seed}/{self.model_digest}/{self.warmup}")
        self._droppable = False  # True while a trajectory is under way that `stop` may drop
        self._roster = Roster()
        self._roster.enlist(self)

    def _find_sampler(self) -> Sampler:
        samplers = [callback for callback in self.callbacks if isinstance(callback, Sampler)]
        require(len(samplers) == 1, f"a chain needs one sampler among its callbacks, not {len(samplers)}")
        return samplers[0]

    def _key_random_numbers(self, key: str) -> None:
        self._random = RandomStreams(key, self.index, self.model.device)
        self.stream: str | None = digest([key, self.index])

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A copy of a frozen model is an ordinary one, so a copy of a chain must freeze its models again."""
        vars(self).update(attributes)
        self.first_model._freeze()
        self.model._freeze()

    def __repr__(self) -> str:
        progress = f"warm-up {min(self.step, self.warmup)}/{self.warmup}, samples {self.samples_done}/{self.samples}"
        names = ", ".join(callback.name for callback in self.callbacks)
        return f"<Chain at {progress}, seed {self.seed}\n  {self.model!r}\n  callbacks: {names}>"

    @property
    def model(self) -> SpinFermionModel:
        """The frozen model that is being sampled. Only `move_to` changes it."""
        return self._model

    @model.setter
    def model(self, model: SpinFermionModel) -> None:
        raise SettingError("chain.model cannot be assigned: use chain.move_to(…) in the warm-up, or make another chain")

    def move_to(self, model: SpinFermionModel) -> None:
        """Go on with another model, as in `chain.move_to(chain.model.replace(r=1.3))`. Only the warm-up may do so.

        The field, the tuning and the random numbers go on as they are, and every callback is set up for the new model.
        A tuner may still call this in its last `retune`. Chains that warm up together must make the same moves.

        Args:
            model: A model of the same class, lattice, coupling and `terms`. It takes the chain's device and precision.
        """
        is_ending_warmup = self.step == self.warmup and not self.between_steps
        require(
            self.warming_up or is_ending_warmup,
            "chain.move_to is allowed only in the warm-up, since all samples must be of one model: make another chain",
        )
        self._move(changed_arguments(self.first_model, model))

    def _move(self, changes: dict[str, Any]) -> None:
        """Go to the first model with these changes. A resume comes this way too, and so makes the very same tables."""
        if changes == self._changes:
            return
        model = self.first_model.replace(**changes).frozen()
        check_model(model)
        self._roster.dismiss(self)
        self._model = model
        self._changes = changes
        self.state = replace(self.state, carried={})
        if former_solver := vars(self).pop("solver", None):
            former_solver.kernel.forget_basis()  # the sampler still holds that solver while the new one is made
        self._roster.enlist(self)

    def run(self) -> "Chain":
        """Run trajectories until the last sample is done or `stop` is called, and return the chain itself."""
        self._roster.enlist(self)
        with ExitStack() as stopping, torch.no_grad():
            self._roster.is_running = True
            stopping.callback(forget_idle_arrays)
            stopping.callback(setattr, self._roster, "is_running", False)
            for callback in self.callbacks:
                callback.on_start(self)
                stopping.callback(callback.on_stop, self)
            try:
                while not self.finished and self.stop_reason is None:
                    warming_up = self.warming_up
                    state = self._next_state()
                    self.between_steps = False
                    self.state = state
                    del state  # so that the next trajectory can free its details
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
            state = self._trajectory()
            return_free_memory(state.phi)
            if not self.warming_up:
                self.state = replace(self.state, details={})  # their memory serves the observables' copies of the field
                state = replace(state, measurements=self._measure(state.phi))
            self._droppable = False
            return state
        except BaseException:
            self._droppable = False
            self._random.load_state_dict(random_state)
            raise

    def _trajectory(self) -> ChainState:
        state = self.sampler.step(self)
        return replace(state, record=state.record | self.sampler.weigh(state.phi))

    def _is_due(self, observable: Observable) -> bool:
        return self.samples_done % observable.every == 0

    def _measure(self, phi: Tensor) -> Measurements:
        """Return the results of all observables that are due at this sample."""
        measurements: Measurements = {}
        for observable in self.callbacks:
            if isinstance(observable, Observable) and self._is_due(observable):
                try:
                    measured = observable.measure(self, copy_of(phi))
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

    def start_from(self, phi: Tensor) -> None:
        """Begin with the field of another run, and with random numbers that are independent of that run's.

        Args:
            phi: The field, of shape `model.field_shape` and in double precision.
        """
        self.state = ChainState(phi)
        origin = hashlib.sha256(phi.cpu().numpy().tobytes()).hexdigest()
        self._key_random_numbers(digest([self._random.key, origin]))

    @cached_property
    def solver(self) -> Solver:
        """The chain's one `Solver`, which the sampler's action and the observables share. It is made on demand."""
        settings = self.sampler and self.sampler.solver_settings
        return Solver(self.model, *settings or ())

    @property
    def fast_action(self) -> FermionAction:
        """A fermion action on `solver`, with which an observable can compute a force. It may be the sampler's own."""
        return measuring_action(self.solver, getattr(self.sampler, "action", None))

    def propagator(self, phi: Tensor, tolerance: float = 1e-5) -> Propagator:
        """Return the `Propagator` of a field, which solves the fermion matrix D. Any number may be in use at once.

        Args:
            phi: The field that was passed to `Observable.measure`.
            tolerance: The relative residual of each solve.
        """
        # Memory peaks during measurements, and their solves need fewer basis vectors than the sampler's left behind.
        if is_large(phi):
            self.solver.kernel.forget_basis()
            forget_idle_arrays()
        return_free_memory(phi)
        return Propagator(self.model, phi, tolerance, self.solver)

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint keeps: the field, the random numbers' state, and the state of each callback."""
        self._roster.enlist(self)
        callback_states = {callback.name: callback.state_dict() for callback in self.callbacks}
        return {
            "step": self.step,
            "phi": self.state.phi,
            "momentum": self.state.momentum,
            "carried": self.state.carried,
            "position": self.state.position,
            "model": self.model_digest,
            "model_changes": self._changes,
            "stream": self.stream,
            "random_key": self._random.key,
            "random": self._random.state_dict(),
            "callbacks": {name: state for name, state in callback_states.items() if state},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the chain from a checkpoint, so that it goes on exactly as it would have done.

        Args:
            state: What `state_dict` returned, for a chain with the same first model and the same callbacks.
        """
        self._roster.enlist(self)
        stateful = {callback.name: callback for callback in self.callbacks if callback.state_dict()}
        differing = sorted(set(stateful) ^ set(state["callbacks"]))
        require(not differing, f"the checkpoint and this chain differ in the callbacks {', '.join(differing)}")
        require(state["phi"].shape == self.model.field_shape, "the checkpoint is of a lattice of another size")
        self._move(state.get("model_changes", {}))
        self.step = state["step"]
        self.state = ChainState(
            state["phi"], state["momentum"], carried=state["carried"], position=state.get("position")
        )
        self._key_random_numbers(state["random_key"])
        self.stream = state.get("stream", self.stream)
        self._random.load_state_dict(state["random"])
        for name, callback in stateful.items():
            callback.load_state_dict(state["callbacks"][name])
