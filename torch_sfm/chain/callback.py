"""Everything that acts on a chain is a callback."""

import re
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_sfm.arguments import RemembersArguments
from torch_sfm.chain.state import ChainState, Measurements
from torch_sfm.errors import require

if TYPE_CHECKING:
    from torch_sfm.chain.chain import Chain


class Callback(RemembersArguments):
    """Hooks run by rising `order`, then in the order of the chain's list; `on_stop` runs in reverse.

    `saved` names the attributes that a checkpoint keeps: tensors, numbers, strings, and lists or dicts of them.
    """

    saved: tuple[str, ...] = ()
    order = 0
    once_had_state = False  # if so, what an earlier release saved for this callback is passed over

    @cached_property
    def name(self) -> str:
        """The key of this callback's state and of its random numbers. It may be assigned."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    def setup(self, chain: "Chain") -> None:
        """Once, when the chain is made, and before any saved state is loaded."""

    def on_start(self, chain: "Chain") -> None:
        """At the start of `Chain.run`."""

    def on_warmup_step(self, chain: "Chain") -> None:
        """After each trajectory of the warm-up."""

    def on_sample(self, chain: "Chain") -> None:
        """After each later trajectory, with its measurements in `chain.state`."""

    def on_checkpoint(self, chain: "Chain") -> None:
        """Just before a checkpoint is written: the time to flush files."""

    def on_stop(self, chain: "Chain") -> None:
        """At the end of `Chain.run`, also after an error."""

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require(
            set(state) == set(self.saved),
            f"the checkpoint holds {sorted(state)} for {self.name}, which saves {sorted(self.saved)}",
        )
        for name, value in state.items():
            setattr(self, name, value)


class Sampler(Callback, ABC):
    """Moves the field. A chain has exactly one."""

    @abstractmethod
    def step(self, chain: "Chain") -> ChainState:
        """One trajectory from `chain.state`. A signal may cut it short, so it changes no saved state."""

    def adopt_tuning(self, state: dict[str, Any]) -> None:
        """Begin a new run with the saved `state` of another run's sampler."""
        self.load_state_dict(state)


class Observable(Callback, ABC):
    """Measures on every `every`-th sample."""

    every = 1

    def __init__(self, every: int = 1) -> None:
        require(every >= 1, f"every is {every}: it must be 1 or more")
        self.every = every

    @abstractmethod
    def measure(self, chain: "Chain", phi: Tensor) -> Measurements:
        """Numbers and arrays by name. A signal may cut it short, so it changes no saved state."""
