"""Runs one rank's share of a run or of a scan. A rank is one of the job's processes."""

import gc
import logging
import shlex

import torch

from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError, SfmError
from torch_sfm.io import recorders
from torch_sfm.kernel.select import describe_kernel
from torch_sfm.launch.pooling import RecordedPool
from torch_sfm.launch.ranks import Ranks
from torch_sfm.launch.resources import check_memory, choose_device, set_threads
from torch_sfm.launch.stopping import StopRequests
from torch_sfm.monitor.status import is_finished
from torch_sfm.recipe import Recipe
from torch_sfm.recipe.scan import Scan
from torch_sfm.storage.files import write_json
from torch_sfm.storage.folder import SCAN_MANIFEST
from torch_sfm.storage.locks import claim
from torch_sfm.storage.manifest import check_same_run

log = logging.getLogger(__name__)


def check_runnable(recipe: Recipe, ranks: Ranks) -> torch.device:
    """Check that a recipe fits this machine and agrees with any run in its folder, and return this rank's device."""
    device = choose_device(recipe, ranks.local_index)
    check_memory(recipe, device, ranks.local_count)
    check_same_run(recipe.dir, recipe.specification)
    return device


def _make_chain(recipe: Recipe, device: torch.device, together: Ranks | None, shown: bool) -> Chain:
    """Make a chain that writes to the recipe's folder.

    Args:
        recipe: The run.
        device: Where the chain's tensors lie.
        together: The ranks that each run one chain of this run. None makes this the only chain, as in a scan.
        shown: Whether this rank describes the run and shows its progress.
    """
    run = recipe.run
    chains = together.count if together else 1
    writers = recorders(
        recipe.dir,
        checkpoint_every=run.checkpoint_every,
        tensorboard=run.tensorboard,
        progress=run.progress and shown,
        effective_samples=run.effective_samples,
        start_from=run.start_from,
        recipe=recipe.settings,
        accept_changed_code=run.accept_changed_code,
        fields_every=run.fields_every,
        chains=chains,
    )
    pool = RecordedPool(recipe.dir, together)
    chain = recipe.chain(*writers, device=device, index=together.index if together else 0, pool=pool)
    if shown:
        action = getattr(chain.sampler, "action", None)
        log.info("Run:    %s\nModel:  %s", recipe.dir, chain.model.extra_repr())
        log.info(
            "Kernel: %s; %s precision; chains: %d; threads each: %d",
            describe_kernel(chain.model, action.kernel_name) if action else "the sampler's own",
            run.precision,
            chains,
            torch.get_num_threads(),
        )
        if run.tensorboard:
            log.info("Watch:  tensorboard --logdir %s", shlex.quote(str(recipe.dir)))
    return chain


def run_recipe(recipe: Recipe, ranks: Ranks, stops: StopRequests) -> bool:
    """Run this rank's chain. Return True on the rank that finishes last, which then sums up the run."""
    device = check_runnable(recipe, ranks)
    set_threads(recipe, ranks.local_count)
    chain = _make_chain(recipe, device, ranks, shown=ranks.index == 0)
    lock = claim(recipe.dir, ranks.index)
    try:
        ranks.meet("claimed")  # so that a refused job writes nothing from any rank
        ranks.connect()
        with stops.watching(chain):
            chain.run()
    finally:
        lock.release()
    last = chain.finished and ranks.count_up("finished") == ranks.count - 1
    if last:
        ranks.forget_counts()
    return last


def run_scan(scan: Scan, ranks: Ranks, stops: StopRequests) -> bool:
    """Run one point after another, costliest first, until no rank has any left.

    Return True on the rank that finishes last, which then sums up the scan.
    """
    devices = [check_runnable(point, ranks) for point in scan.points]
    lock = claim(scan.dir, ranks.index)
    try:
        ranks.meet("claimed")
        if ranks.index == 0:
            plans = {point.dir.name: point.settings["run"] for point in scan.points}
            write_json(scan.dir / SCAN_MANIFEST, {"points": plans})
        while not stops.reason:
            index = ranks.count_up("points")  # each number goes to just one rank
            if index >= len(scan.points):
                break
            point = scan.points[index]
            if is_finished(point.dir, point.settings["run"]):
                continue
            set_threads(point, ranks.local_count)
            chain = _make_chain(point, devices[index], None, shown=ranks.index == 0)
            try:
                with stops.watching(chain):
                    chain.run()
            except NumericalError as error:  # one hard point must not cost the others
                log.warning("%s stopped: %s", point.dir, error)
                ranks.count_up("failed")
            del chain
            gc.collect()  # free this point's memory before the next one takes its own
    finally:
        lock.release()
    last = not stops.reason and ranks.count_up("finished") == ranks.count - 1
    if not last:
        return False
    failed = ranks.count_up("failed")
    ranks.forget_counts()
    if failed:
        raise SfmError(f"{failed} points of the scan stopped early, for the reasons above; the others are done")
    return True
