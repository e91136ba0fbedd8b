"""The warm-up's windows, and the base of every tuner."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import SettingError
from torch_sfm.samplers import HMC

# Short at first, while the field is far from equilibrium. The last one fits the step size to all the rest.
_WINDOW_ENDS = (0.04, 0.09, 0.16, 0.27, 0.45, 0.72, 1.0)
_SHORTEST_WINDOW = 4


def window_ends(warmup: int) -> list[int]:
    """The steps at which tuners act."""
    ends = [0]
    for end in (round(fraction * warmup) for fraction in _WINDOW_ENDS):
        if min(end - ends[-1], warmup - end) >= _SHORTEST_WINDOW:
            ends.append(end)
    return [*ends[1:], warmup]


class Tuner(Callback):
    """`observe` sees each trajectory of the warm-up, and `retune` runs at the end of each window."""

    sampler: HMC

    def setup(self, chain: Chain) -> None:
        if not isinstance(chain.sampler, HMC):
            raise SettingError(f"the tuner {self.name} needs a sampler derived from HMC: switch it off")
        self.sampler = chain.sampler

    def observe(self, chain: Chain) -> None: ...

    def retune(self, chain: Chain) -> None:
        """At the last window's end, `chain.warming_up` is already False."""

    def on_warmup_step(self, chain: Chain) -> None:
        self.observe(chain)
        if chain.step in window_ends(chain.warmup):
            self.retune(chain)

    def pool(self, chain: Chain, values: Tensor) -> Tensor:
        """The mean over all ranks. Every rank must call it, once, in the same `retune`."""
        return chain.pool(f"{chain.step:06d}-{self.name}", values)

    def pool_numbers(self, chain: Chain, values: Sequence[float] | np.ndarray) -> np.ndarray:
        return self.pool(chain, torch.tensor(values, dtype=torch.float64, device=chain.model.device)).cpu().numpy()
