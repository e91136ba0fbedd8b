"""Runs that are held in memory."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.storage import Run
from torch_sfm.storage.binning import Binner
from torch_sfm.storage.bins import Bin
from torch_sfm.storage.fields import due_fields
from torch_sfm.storage.folder import IN_MEMORY, ChainFolder
from torch_sfm.storage.manifest import describe_launch
from torch_sfm.storage.specification import RunSpecification
from torch_sfm.storage.stored_chain import StoredChain

log = logging.getLogger(__name__)


class SampleKeeper(Binner):
    """Keeps one chain's bins, and the field of every `fields_every`-th sample, in memory."""

    def __init__(self, fields_every: int | None = None) -> None:
        super().__init__()
        self.fields_every = fields_every
        self.bins: dict[Path, Bin] = {}
        self.fields: dict[int, np.ndarray] = {}

    def on_sample(self, chain: Chain) -> None:
        super().on_sample(chain)
        self.fields |= due_fields(chain, self.fields_every)

    def store(self, chain: Chain) -> None:
        self.bins[ChainFolder(IN_MEMORY, chain.index).bin(self.bin)] = self.contents({"stream": chain.stream})

    def stored_chain(self, chain: Chain) -> StoredChain:
        """Return all that has been kept of the chain, including the bin that is still open."""
        self.on_checkpoint(chain)
        return StoredChain(ChainFolder(IN_MEMORY, chain.index).path, self.bins, frozenset(), self.fields)


def run_to_the_end(chain: Chain) -> list[str]:
    """Run the chain. It has no checkpoint, so Ctrl-C or a failed solve must not lose the samples that it has made.

    Returns:
        The reason why it ended early, as a list of one warning, or an empty list if it finished.
    """
    try:
        chain.run()
    except (KeyboardInterrupt, NumericalError) as error:
        if chain.samples_done == 0:
            raise
        cause = str(error) or "it was interrupted"
        warning = f"the run ended after {chain.samples_done} of {chain.samples} samples: {cause}"
        log.warning("%s", warning)
        return [warning]
    return []


def run_of(chain: Chain, stored: list[StoredChain], problems: list[str], recipe: dict[str, Any] | None = None) -> Run:
    """Return the run that some chains like `chain` have made, from a `recipe` if they have one."""
    specification = RunSpecification.of_chain(chain, recipe)
    run = Run.in_memory(specification, describe_launch(chain, specification, len(stored)) | {"step": 0}, stored)
    run.problems += problems
    return run
