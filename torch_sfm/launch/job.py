"""Runs one rank's share of a run or of a scan. A rank is one of the job's processes."""

import gc
import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_sfm.arguments import digest
from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError, SfmError
from torch_sfm.io import recorders
from torch_sfm.kernel.select import describe_kernel
from torch_sfm.launch.ranks import Ranks
from torch_sfm.launch.start import Launch
from torch_sfm.launch.stopping import StopRequests
from torch_sfm.monitor.status import run_status
from torch_sfm.recipe import Recipe
from torch_sfm.recipe.scan import Scan
from torch_sfm.storage.files import write_json
from torch_sfm.storage.folder import SCAN_MANIFEST
from torch_sfm.storage.locks import claim
from torch_sfm.storage.manifest import check_scan_code
from torch_sfm.storage.specification import RunSpecification, describe_parts
from torch_sfm.trees import flatten

log = logging.getLogger(__name__)


def _describe(recipe: Recipe, chain: Chain, chains: int) -> None:
    action = getattr(chain.sampler, "action", None)
    kernel = describe_kernel(chain.model, action.kernel_name) if action else "the sampler's own"
    threads = torch.get_num_threads()
    log.info("Run:    %s\nModel:  %s", recipe.dir, chain.model.extra_repr())
    log.info("Kernel: %s; %s precision; chains: %d; threads each: %d", kernel, recipe.run.precision, chains, threads)
    if recipe.run.tensorboard:
        log.info("Watch:  tensorboard --logdir %s", shlex.quote(str(recipe.dir)))


@contextmanager
def recorded_chain(launch: Launch, together: Ranks | None = None) -> Iterator[Chain]:
    """Give the chain of a launch, which writes to its recipe's folder. `together` is as in `Launch.chain`."""
    recipe, run = launch.recipe, launch.recipe.run
    chains = together.count if together else 1
    is_shown = launch.place.index == 0
    writers = recorders(
        recipe.dir,
        checkpoint_every=run.checkpoint_every,
        tensorboard=run.tensorboard,
        progress=run.progress and is_shown,
        effective_samples=run.effective_samples,
        start_from=run.start_from,
        recipe=recipe.settings,
        accept_changed_code=run.accept_changed_code,
        fields_every=run.fields_every,
        until=run.until,
        chains=chains,
    )
    with launch.chain(writers, together) as chain:
        yield chain


def run_recipe(recipe: Recipe, ranks: Ranks, stops: StopRequests) -> bool:
    """Run this rank's chain. Return True on the rank that finishes last, which then sums up the run."""
    with recorded_chain(Launch(recipe, ranks.place), ranks) as chain, claim(recipe.dir, ranks.index):
        if ranks.index == 0:
            _describe(recipe, chain, ranks.count)
        ranks.meet("claimed")  # so that a refused job writes nothing from any rank
        ranks.connect()
        stops.run(chain)
    last = chain.finished and ranks.count_up("finished") == ranks.count - 1
    if last:
        ranks.forget_counts()
    return last


def check_code(scan: Scan) -> None:
    """Refuse to add to a scan whose runs had other code. One point is tried for each distinct set of classes."""
    distinct = {}
    for point in scan.points:
        names = {key: value for key, value in flatten(point.settings).items() if key.endswith(".name")}
        distinct[digest(names)] = point
    specifications = [
        RunSpecification(point.settings, describe_parts(point.model(torch.device("cpu")), point.callbacks()))
        for point in distinct.values()
    ]
    check_scan_code(scan.dir, specifications, scan.points[0].run.accept_changed_code)


def run_scan(scan: Scan, ranks: Ranks, stops: StopRequests) -> bool:
    """Run one point after another, costliest first, until no rank has any left.

    Return True on the rank that finishes last, which then sums up the scan.
    """
    launches = [Launch(point, ranks.place) for point in scan.points]
    plans = {point.dir.name: point.settings["run"] for point in scan.points}
    with claim(scan.dir, ranks.index):
        ranks.meet("claimed")
        if ranks.index == 0:
            check_code(scan)
            write_json(scan.dir / SCAN_MANIFEST, {"points": plans})
        ranks.meet("checked")
        while not stops.reason:
            index = ranks.count_up("points")  # each number goes to just one rank
            if index >= len(scan.points):
                break
            folder = scan.points[index].dir
            if run_status(folder, plans[folder.name]).state == "finished":
                continue
            with recorded_chain(launches[index]) as chain:
                if ranks.index == 0:
                    _describe(scan.points[index], chain, 1)
                try:
                    stops.run(chain)
                except NumericalError as error:  # one hard point must not cost the others
                    log.warning("%s stopped: %s", folder, error)
                    ranks.count_up("failed")
            del chain
            gc.collect()  # free this point's memory before the next one takes its own
    if stops.reason or ranks.count_up("finished") < ranks.count - 1:
        return False
    failed = ranks.count_up("failed")
    ranks.forget_counts()
    if failed:
        raise SfmError(f"{failed} points of the scan stopped early, for the reasons above; the others are done")
    return True
