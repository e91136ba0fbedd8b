"""Runs that are held in memory."""

import logging
from typing import Any

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import NumericalError
from torch_sfm.monitor.averages import Monitor
from torch_sfm.monitor.progress import Progress
from torch_sfm.monitor.target import SampleTarget
from torch_sfm.storage import Run
from torch_sfm.storage.binning import SampleKeeper
from torch_sfm.storage.fields import FieldKeeper
from torch_sfm.storage.folder import IN_MEMORY
from torch_sfm.storage.manifest import describe_launch
from torch_sfm.storage.specification import RunSpecification
from torch_sfm.storage.stored_chain import StoredChain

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
        bins = {folder / str(number): bin for number, bin in self.samples.bins.items()}
        return StoredChain(folder, bins, frozenset(), self.fields.fields)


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
