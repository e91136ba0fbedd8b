"""Everything that acts on a chain is a callback. A user may give one list of them to several chains."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_sfm.arguments import RemembersArguments, snake_case
from torch_sfm.chain.state import ChainState, Measurements
from torch_sfm.errors import require
from torch_sfm.fermions.solver import SolverSettings

if TYPE_CHECKING:
    from torch_sfm.chain.chain import Chain


class Roster:
    """Marks the callbacks that are set up for one chain and its present model, and keeps the state of the others."""

    def __init__(self) -> None:
        self.is_running = False
        self._kept: dict[str, dict[str, Any]] = {}

    def dismiss(self, chain: "Chain") -> None:
        """Take the mark off the chain's callbacks, so that `enlist` sets them up again."""
        for callback in chain.callbacks:
            if callback._roster is self:
                self._kept[callback.name] = callback.state_dict()
                callback._roster = None

    def enlist(self, chain: "Chain") -> None:
        """Set up each of the chain's callbacks that lacks the mark, and give it back any state that it had here."""
        for callback in chain.callbacks:
            if (former := callback._roster) is self:
                continue
            if former is not None:
                require(not former.is_running, f"{callback.name} serves a running chain: give each chain its own")
                former._kept[callback.name] = copy.deepcopy(callback.state_dict())
                callback._roster = None  # the setup may fail half-way
            callback.setup(chain)
            if state := self._kept.pop(callback.name, None):
                callback.load_state_dict(state)
            callback._roster = self


class Callback(RemembersArguments):
    """The base of everything that acts on a chain: samplers, tuners, observables and writers.

    A subclass overrides the hooks that it needs, which are `setup` and the methods named `on_…`. The chain calls its
    callbacks by rising `order`, and those of equal order as they were listed. Only `on_stop` runs in reverse.

    Attributes:
        saved: The names of the attributes that a checkpoint keeps. They may hold tensors, numbers, strings, and
            lists or dicts of these.
        order: The callback's place in the queue. Samplers, tuners and observables have 0, and writers come later.

    Examples:
        >>> from torch_sfm import HMC, Callback, Chain, SpinFermionModel
        >>> class SampleCounter(Callback):
        ...     saved = ("count",)  # so that a resumed run goes on counting
        ...     count = 0
        ...
        ...     def on_sample(self, chain):
        ...         self.count += 1
        >>> counter = SampleCounter()
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), counter], warmup=2, samples=3).run()
        >>> counter.state_dict()
        {'count': 3}
    """

    saved: tuple[str, ...] = ()
    order = 0
    _roster: Roster | None = None  # that of the chain for which it is set up

    @cached_property
    def name(self) -> str:
        """The name under which the chain keeps this callback's state and its random numbers.

        A class `MyTuner` is named `my_tuner`, unless another name is assigned.
        """
        return snake_case(type(self).__name__)

    def setup(self, chain: "Chain") -> None:
        """Prepare for a chain, as by making tables from its model.

        This is called when the chain is made. It is called again if the chain moves to another model, or takes the
        callback back from another chain. As in a resume, the attributes in `saved` are then restored.

        Args:
            chain: The chain that the callback is to serve.
        """

    def on_start(self, chain: "Chain") -> None:
        """Act at the start of each call of `Chain.run`.

        Args:
            chain: The chain that is about to run. It may be new, or resumed from a checkpoint.
        """

    def on_warmup_step(self, chain: "Chain") -> None:
        """Act after each trajectory of the warm-up.

        Args:
            chain: The running chain. Its `state` is the outcome of that trajectory.
        """

    def on_sample(self, chain: "Chain") -> None:
        """Act after each trajectory that follows the warm-up.

        Args:
            chain: The running chain. Its `state` holds the new field, and what was measured on it.
        """

    def on_checkpoint(self, chain: "Chain") -> None:
        """Act just before a checkpoint is written. This is the time to flush files.

        Args:
            chain: The chain that is about to be saved.
        """

    def on_stop(self, chain: "Chain") -> None:
        """Act at the end of each call of `Chain.run`, even if an error ends it.

        Args:
            chain: The chain that has stopped.
        """

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint keeps of this callback: the attributes that `saved` names."""
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the saved attributes from a checkpoint.

        Args:
            state: What `state_dict` returned.
        """
        require(
            set(state) == set(self.saved),
            f"the checkpoint holds {sorted(state)} for {self.name}, which saves {sorted(self.saved)}",
        )
        for name, value in state.items():
            setattr(self, name, value)


class Sampler(Callback, ABC):
    """The base of the callback that moves the field, such as `HMC`. A chain has exactly one."""

    @property
    def solver_settings(self) -> SolverSettings | None:
        """The settings that this sampler wants `chain.solver` to have, or None if it does not use that solver."""
        return None

    @abstractmethod
    def step(self, chain: "Chain") -> ChainState:
        """Run one trajectory, with its accept step, and return the chain's next state.

        A signal may cut this short, so it must not change the chain or any attribute that a checkpoint keeps.

        Args:
            chain: The chain from whose `state` the trajectory starts.
        """

    def weigh(self, phi: Tensor) -> dict[str, float]:
        """Return what the record needs to weigh a sample: its `log_weight`, or nothing if all samples weigh the same.

        Args:
            phi: The field at which a trajectory has ended.
        """
        return {}

    def adopt_tuning(self, state: dict[str, Any]) -> None:
        """Begin a new run with the tuning that another run has found.

        Args:
            state: The `state_dict` of the other run's sampler.
        """
        self.load_state_dict(state)


class Observable(Callback, ABC):
    """The base of a callback that measures something on the field. A subclass defines `measure`.

    Args:
        every: The samples between two measurements. With 1, every sample is measured.

    Examples:
        >>> from torch_sfm import HMC, Chain, Observable, SpinFermionModel
        >>> class FourthMoment(Observable):
        ...     def measure(self, chain, phi):
        ...         return {"phi4": float(phi.square().sum(0).square().mean())}
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [HMC(), FourthMoment()], warmup=0, samples=2).run()
        >>> chain.state.measurements["phi4"] > 0
        True
    """

    every = 1
    gives: tuple[str, ...] = ()  # the names of a built-in observable's results, which no other may use
    arrays: tuple[str, ...] = ()  # those among them that are arrays

    def __init__(self, every: int = 1) -> None:
        require(every >= 1, f"every is {every}: it must be 1 or more")
        self.every = every

    @abstractmethod
    def measure(self, chain: "Chain", phi: Tensor) -> Measurements:
        """Measure on one field, and return the results by name.

        A real number is stored sample by sample. An array, a `Spectrum` or a complex number is summed over bins of
        samples. A signal may cut this short, so it must not change any attribute that a checkpoint keeps.

        Args:
            chain: The running chain, which offers the `model`, a `propagator` and a random `generator`.
            phi: This observable's own copy of the field, of shape (components, time slices, L, Ly). Do not use
                `chain.state.phi`, which is still the field of the sample before.
        """
