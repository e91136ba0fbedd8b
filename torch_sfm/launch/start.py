"""The one way from settings to a running chain, for the command and for `sample()` alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from torch_sfm.chain import Callback, Chain
from torch_sfm.launch.launchers import Place
from torch_sfm.launch.ranks import Ranks
from torch_sfm.launch.resources import check_memory, choose_device, threads_for
from torch_sfm.recipe import Recipe
from torch_sfm.storage.checkpoints import load_tensors, save_tensors
from torch_sfm.storage.folder import IN_MEMORY
from torch_sfm.storage.manifest import check_same_run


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


class Launch:
    """A recipe that fits this machine, and agrees with any run in its folder. Making one allocates nothing.

    Args:
        recipe: The run.
        place: Where this process stands in its job. By default it is alone.
    """

    def __init__(self, recipe: Recipe, place: Place = Place()) -> None:  # noqa: B008
        self.recipe = recipe
        self.place = place
        self.device = choose_device(recipe, place.local_index)
        check_memory(recipe, self.device, place.local_count)
        check_same_run(recipe.dir, recipe.specification)

    @contextmanager
    def chain(self, recorders: Iterable[Callback] = (), together: Ranks | None = None) -> Iterator[Chain]:
        """Give the recipe's chain, and within the `with` block as many threads as suit it.

        Args:
            recorders: The callbacks that keep what the chain makes.
            together: The ranks that each run one chain of this run. None makes this the only chain, as in a scan.
        """
        threads = torch.get_num_threads()
        torch.set_num_threads(threads_for(self.recipe, self.place.local_count))
        try:
            pool = RecordedPool(self.recipe.dir, together)
            yield self.recipe.chain(*recorders, device=self.device, index=together.index if together else 0, pool=pool)
        finally:
            torch.set_num_threads(threads)
