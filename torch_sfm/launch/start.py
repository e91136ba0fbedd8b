"""The one way from settings to a running chain, for the command and for `sample()` alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch

from torch_sfm.chain import Callback, Chain
from torch_sfm.launch.launchers import Place
from torch_sfm.launch.pooling import RecordedPool
from torch_sfm.launch.ranks import Ranks
from torch_sfm.launch.resources import check_memory, choose_device, threads_for
from torch_sfm.recipe import Recipe
from torch_sfm.storage.manifest import check_same_run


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
