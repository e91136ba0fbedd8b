"""Which chain a callback serves. A user may give one list of callbacks to several chains."""

import copy
from typing import TYPE_CHECKING, Any

from torch_sfm.errors import require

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
