"""The Markov chain."""

import hashlib
import math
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
from torch_sfm.chain.state import ChainState, Measurements, Spectrum, as_measurement
from torch_sfm.errors import NumericalError, require
from torch_sfm.fermions import Propagator, SchurAction
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import check_model
from torch_sfm.model.naming import model_digest
from torch_sfm.model.subclass import describe_model

# pool(key, values) is the mean of `values` over the chains that warm up together.
Pool = Callable[[str, Tensor], Tensor]


def pool_alone(key: str, values: Tensor) -> Tensor:
    """The pool of a chain that has no partners."""
    return values


class Interrupted(BaseException):
    """Drops the trajectory under way. Like KeyboardInterrupt, it passes `except Exception`."""


class Chain:
    """Runs `warmup` trajectories in which tuners act, then `samples` on which observables measure.

    `callbacks` holds one Sampler, and any tuners, observables and writers. Chains that differ in their
    model, `warmup`, `seed` or `index` have independent random numbers.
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
        self.model, self.callbacks = model, sorted(callbacks, key=lambda callback: callback.order)
        self.warmup, self.samples, self.seed, self.index = map(int, (warmup, samples, seed, index))
        self.pool = pool
        require(warmup >= 0 and samples >= 0, "warmup and samples must not be negative")
        check_model(model)
        samplers = [callback for callback in self.callbacks if isinstance(callback, Sampler)]
        require(len(samplers) == 1, f"a chain needs one sampler among its callbacks, not {len(samplers)}")
        self.sampler = samplers[0]
        for name, count in Counter(callback.name for callback in self.callbacks).items():
            require(count == 1, f"{count} callbacks are named {name}: give each a .name of its own")
        self.step = 0  # trajectories finished, warm-up included
        self.state = ChainState(torch.zeros(model.field_shape, dtype=torch.float64, device=model.device))
        self.stop_reason: str | None = None
        self.between_steps = True  # False while only some callbacks have seen the latest trajectory
        # Runs of one seed would otherwise share their noise, and their errors would not be independent.
        self.model_digest = model_digest(describe_model(model))
        self._random = RandomStreams(f"{self.seed}/{self.model_digest}/{self.warmup}", self.index, model.device)
        self._measuring_action: SchurAction | None = None
        self._droppable = False
        for callback in self.callbacks:
            callback.setup(self)

    def __repr__(self) -> str:
        progress = f"warm-up {min(self.step, self.warmup)}/{self.warmup}, samples {self.samples_done}/{self.samples}"
        names = ", ".join(callback.name for callback in self.callbacks)
        return f"<Chain at {progress}, seed {self.seed}\n  {self.model!r}\n  callbacks: {names}>"

    def run(self) -> "Chain":
        """Go on to the last sample, or until `stop` is called."""
        with ExitStack() as stopping, torch.no_grad():
            for callback in self.callbacks:
                callback.on_start(self)
                stopping.callback(callback.on_stop, self)
            try:
                while not self.finished and self.stop_reason is None:
                    warming_up = self.warming_up
                    state = self._next_state()
                    self.between_steps = False
                    self.state, self.step = state, self.step + 1
                    for callback in self.callbacks:
                        (callback.on_warmup_step if warming_up else callback.on_sample)(self)
                    self.between_steps = True
            except Interrupted:
                pass
        self.stop_reason = None  # so that another call goes on
        return self

    def _next_state(self) -> ChainState:
        """Move and measure. Whatever cuts this short leaves the chain as it was."""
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
                    values = value.values if isinstance(value, Spectrum) else value
                    if not math.isfinite(abs(values.sum().item() if isinstance(values, Tensor) else values)):
                        raise NumericalError(
                            f"{observable.name} gave a {name} that is not finite at sample {self.samples_done}; "
                            "mend it, and run the same command again with run.accept_changed_code=true"
                        )
                    measurements[name] = value
        return measurements

    def stop(self, reason: str, drop_trajectory: bool = False) -> None:
        """Leave `run` after this trajectory. A signal handler may ask to drop it instead."""
        self.stop_reason = self.stop_reason or reason
        if drop_trajectory and self._droppable:
            self._droppable = False
            raise Interrupted

    @property
    def warming_up(self) -> bool:
        return self.step < self.warmup

    @property
    def samples_done(self) -> int:
        return max(self.step - self.warmup, 0)

    @property
    def finished(self) -> bool:
        return self.step >= self.warmup + self.samples

    def generator(self, callback: Callback) -> torch.Generator:
        """The callback's own random numbers. Ask anew at each use: a restore replaces the generator."""
        return self._random[callback.name]

    @property
    def stream(self) -> str | None:
        """A name for this chain's random numbers. None if the first release began it, whose runs shared theirs."""
        return None if self._random.key == str(self.seed) else digest([self._random.key, self.index])

    def start_from(self, phi: Tensor) -> None:
        """Begin with another run's field, and with random numbers that this run does not share with that one."""
        self.state = ChainState(phi)
        origin = hashlib.sha256(phi.cpu().numpy().tobytes()).hexdigest()
        self._random = RandomStreams(digest([self._random.key, origin]), self.index, self.model.device)

    @property
    def fast_action(self) -> SchurAction:
        """An action on the fast kernel, for observables. It is the sampler's if it can be: that saves much memory."""
        if isinstance(action := getattr(self.sampler, "action", None), SchurAction):
            return action
        if self._measuring_action is None:
            self._measuring_action = SchurAction(root="hermitian")  # no sampler would switch it to that root
            self._measuring_action.bind(self.model)
        return self._measuring_action

    def propagator(self, phi: Tensor, tolerance: float = 1e-5) -> Propagator:
        """A solver of D on the field `phi`, to this relative residual. It holds until the measurement ends."""
        if is_large(phi):  # observables set the peak of memory, and need a shorter basis than the filter left
            self.fast_action.complement.kernel.forget_basis()
        return_free_memory(phi)
        return Propagator(self.model, phi, tolerance, self.fast_action.complement)

    def state_dict(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "phi": self.state.phi,
            "momentum": self.state.momentum,
            "carried": self.state.carried,
            "model": self.model_digest,
            "random_key": self._random.key,
            "random": self._random.state_dict(),
            "callbacks": {c.name: state for c in self.callbacks if (state := c.state_dict())},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stateful = {callback.name: callback for callback in self.callbacks if callback.state_dict()}
        # A callback that has no state today may have had one in an earlier release.
        emptied = {callback.name for callback in self.callbacks if callback.once_had_state}
        differing = sorted(set(stateful) ^ (set(state["callbacks"]) - emptied))
        require(not differing, f"the checkpoint and this chain differ in the callbacks {', '.join(differing)}")
        require(state["phi"].shape == self.model.field_shape, "the checkpoint is of a lattice of another size")
        self.step, self.state = state["step"], ChainState(state["phi"], state["momentum"], carried=state["carried"])
        self._random.key = state.get("random_key", str(self.seed))  # the first release keyed by the seed alone
        self._random.load_state_dict(state["random"])
        for name, callback in stateful.items():
            callback.load_state_dict(state["callbacks"][name])
