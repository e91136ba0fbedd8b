"""The warm-up's windows, and the base of every tuner."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import SettingError
from torch_sfm.samplers import HMC

# Where the windows end, as shares of the warm-up. They are short at first, while the field is far from equilibrium.
# In the last one the metric stays as it is, so that the step size can be fitted to it.
_WINDOW_ENDS = (0.04, 0.09, 0.16, 0.27, 0.45, 0.72, 1.0)
_SHORTEST_WINDOW = 4  # trajectories; a shorter window is merged with its neighbour


def window_ends(warmup: int) -> list[int]:
    """Return the steps at which the windows of a warm-up of `warmup` trajectories end, and the tuners act."""
    ends = [0]
    for fraction in _WINDOW_ENDS:
        end = round(fraction * warmup)
        if min(end - ends[-1], warmup - end) >= _SHORTEST_WINDOW:
            ends.append(end)
    return [*ends[1:], warmup]


class Tuner(Callback):
    """The base of callbacks that adjust the sampler during the warm-up.

    A chain is exact only while its sampler's settings stay fixed, so a tuner does nothing once sampling begins. The
    warm-up is cut into windows of growing length. A subclass gathers what it needs in `observe`, after each trajectory,
    and changes `self.sampler`, the chain's HMC, in `retune`, at the end of each window. Attributes that it names in
    `saved` are kept in checkpoints. The base class takes no arguments.

    Examples:
        >>> from torch_sfm import HMC, Chain, SpinFermionModel, Tuner
        >>> class OneMoreStep(Tuner):
        ...     def retune(self, chain):
        ...         self.sampler.n_steps += 1
        >>> sampler = HMC()  # it starts with one step
        >>> chain = Chain(SpinFermionModel(L=4, beta=0.4), [sampler, OneMoreStep()], warmup=4, samples=0).run()
        >>> sampler.n_steps  # so short a warm-up is a single window
        2
    """

    sampler: HMC

    def setup(self, chain: Chain) -> None:
        """Set `self.sampler` to the chain's sampler, which must be an HMC. An override must call this too.

        Args:
            chain: The chain that this tuner is to serve.
        """
        if not isinstance(chain.sampler, HMC):
            raise SettingError(f"the tuner {self.name} needs a sampler derived from HMC: switch it off")
        self.sampler = chain.sampler

    def observe(self, chain: Chain) -> None:
        """Learn from one trajectory of the warm-up. The base class does nothing.

        Args:
            chain: The chain. Its `state` holds the field and the record of the trajectory that has just ended.
        """

    def retune(self, chain: Chain) -> None:
        """Change the sampler's settings at the end of a window. The base class does nothing.

        Args:
            chain: The chain. At the end of the last window, `chain.warming_up` is already False.
        """

    def on_warmup_step(self, chain: Chain) -> None:
        """Call `observe`, and then `retune` if a window has ended.

        Args:
            chain: The chain, just after a trajectory of its warm-up.
        """
        self.observe(chain)
        if chain.step in window_ends(chain.warmup):
            self.retune(chain)

    def curves(self, chain: Chain) -> dict[str, float]:
        """Return numbers that TensorBoard shows under "tuning", after each trajectory of the warm-up.

        Args:
            chain: This tuner's chain.
        """
        return {}

    def pool(self, chain: Chain, values: Tensor) -> Tensor:
        """Return the mean of a tensor over all chains that warm up together, so that they all get the same tuning.

        Every chain must call this once, and in the same `retune`. A chain on its own gets its values back.

        Args:
            chain: This tuner's chain.
            values: What this chain has measured. The shape must be the same for all chains.
        """
        return chain.pool(f"{chain.step:06d}-{self.name}", values)

    def pool_numbers(self, chain: Chain, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Do as `pool` does for a list or an array of numbers, and return their means as an array.

        Args:
            chain: This tuner's chain.
            values: What this chain has measured. The shape must be the same for all chains.
        """
        return self.pool(chain, torch.tensor(values, dtype=torch.float64, device=chain.model.device)).cpu().numpy()
