"""What the ranks learn together in warm-up."""

from pathlib import Path

import torch
from torch import Tensor

from torch_sfm.launch.ranks import Ranks
from torch_sfm.storage.checkpoints import load_tensors, save_tensors
from torch_sfm.storage.folder import IN_MEMORY


class RecordedPool:
    """A chain's `pool` that averages over all ranks, and keeps each average in the run's folder.

    After a restart, the ranks stand at different steps. One that is behind, or new, reads the averages that the others
    took before. So all of them meet again at the same average, and end with the same tuning. A run in memory keeps
    nothing, but rounds alike, and so has the very chain of the command.
    """

    def __init__(self, run: Path, ranks: Ranks | None) -> None:
        self.run = run
        self.ranks = ranks

    def __call__(self, key: str, values: Tensor) -> Tensor:
        path = self.run / "pooled" / f"{key}.ckpt"
        if path.exists():
            return load_tensors(path, "pooled", values.device).to(values.dtype)
        mean = (self.ranks.mean(values) if self.ranks else values).float()
        if self.run != IN_MEMORY and (self.ranks is None or self.ranks.index == 0):
            save_tensors(path, "pooled", mean)
        if self.ranks:
            # A second average makes all ranks wait for rank 0, so that none goes on before the file is on disk.
            float(self.ranks.mean(torch.zeros(1, device=values.device)))
        return mean.to(values.dtype)
