"""Runs that are held in memory."""

import logging
from collections.abc import Sequence
from typing import Any

from torch_sfm.chain import Callback, Chain
from torch_sfm.io import Run
from torch_sfm.io.binning import SampleKeeper
from torch_sfm.io.fields import FieldKeeper
from torch_sfm.io.identity import describe_parts
from torch_sfm.io.manifest import describe_launch
from torch_sfm.io.monitor import Monitor
from torch_sfm.io.progress import Progress
from torch_sfm.io.reader import IN_MEMORY
from torch_sfm.io.stored_chain import StoredChain
from torch_sfm.io.target import SampleTarget

log = logging.getLogger(__name__)


class Keepers:
    """The callbacks that keep one chain's samples and fields in memory, and show its progress."""

    def __init__(self, progress: bool, fields_every: int | None = None, effective_samples: float | None = None) -> None:
        self.samples = SampleKeeper()
        self.fields = FieldKeeper(fields_every)
        monitor = Monitor()
        target = SampleTarget(monitor, effective_samples)
        self.callbacks: list[Callback] = [self.samples, self.fields, monitor, target]
        if progress:
            self.callbacks.append(Progress(monitor, target))

    def stored_chain(self, index: int) -> StoredChain:
        folder = IN_MEMORY / f"chain-{index:03d}"
        shards = {folder / str(number): shard for number, shard in self.samples.shards.items()}
        return StoredChain(folder, shards, frozenset(), self.fields.fields)


def run_until_interrupted(chain: Chain) -> bool:
    """Run the chain, and return whether it finished. There is no checkpoint, so Ctrl-C must not lose the samples."""
    try:
        chain.run()
    except KeyboardInterrupt:
        if chain.samples_done == 0:
            raise
        log.warning("Interrupted after %d of %d samples. The result holds those.", chain.samples_done, chain.samples)
    return chain.finished


def run_of(recipe: dict[str, Any], chain: Chain, keepers: Sequence[Keepers]) -> Run:
    """The run that some chains like `chain` have made."""
    parts = describe_parts(chain)
    manifest = {
        "recipe": recipe,
        "parts": parts,
        "launches": [describe_launch(chain, parts, len(keepers)) | {"step": 0}],
    }
    return Run.in_memory(manifest, [each.stored_chain(index) for index, each in enumerate(keepers)])
