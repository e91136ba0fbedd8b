"""How far runs have come, from their small JSON files alone."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_sfm.errors import require
from torch_sfm.io.files import read_json
from torch_sfm.io.folder import MANIFEST, SCAN_MANIFEST, ChainFolder, chain_folders, find_runs
from torch_sfm.io.locks import may_be_running
from torch_sfm.io.manifest import read_manifest
from torch_sfm.io.target import expected_samples


@dataclass(frozen=True)
class Status:
    """As of the latest checkpoints. Counts are of all chains together."""

    folder: Path
    state: str  # not started, warming up, sampling, stopped or finished
    chains: int
    samples: int
    planned: int
    acceptance: float
    effective_samples: float
    seconds_left: float = math.nan  # of running, for the slowest chain
    checkpoint_age: float = math.nan  # in seconds, for the chain whose latest checkpoint is the oldest


def _seconds_left(chain: dict[str, Any], plan: dict[str, Any], ranks: int) -> float:
    """At the chain's latest pace. An older status file has only the mean pace of its whole life."""
    if not chain["step"]:
        return math.nan
    pace = chain.get("seconds_per_step") or chain.get("seconds", math.nan) / chain["step"]
    target = (plan.get("effective_samples") or 0) / ranks
    samples = expected_samples(plan["samples"], target, chain["samples"], chain["effective_samples"])
    return float(pace * max(plan["warmup"] + samples - chain["step"], 0))


def _checkpoint_age(folder: ChainFolder, chain: dict[str, Any]) -> float:
    """A copy of the folder changes the file's own time, so that is used only if the file does not say."""
    return max(time.time() - (chain.get("written_at") or folder.status.stat().st_mtime), 0)


def run_status(run: Path, plan: dict[str, Any] | None = None) -> Status:
    """`plan` is a scan's `run` section for this point, which may be newer than the run's own."""
    if plan is not None and not (run / MANIFEST).exists():
        return Status(run, "not started", 0, 0, plan["samples"], math.nan, math.nan)
    manifest = read_manifest(run)
    plan, ranks = plan or manifest["recipe"]["run"], manifest["chains"]
    keys = ("step", "samples", "acceptance", "effective_samples", "reached_target")
    chains = {c.index: read_json(c.status, *keys) for c in chain_folders(run) if c.status.exists()}
    active = [chains.get(index, dict.fromkeys(keys, 0)) for index in range(ranks)]  # the rest lost their rank
    target = (plan.get("effective_samples") or math.inf) / ranks

    def done(chain: dict[str, Any]) -> bool:
        return chain["step"] >= plan["warmup"] + plan["samples"] or (chain["reached_target"] or 0) >= target

    if all(map(done, active)):
        state = "finished"
    elif not may_be_running(run):
        state = "stopped"
    else:
        state = "warming up" if any(chain["step"] < plan["warmup"] for chain in active) else "sampling"
    samples = sum(chain["samples"] for chain in chains.values())
    accepted = sum((chain["acceptance"] or 0) * chain["samples"] for chain in chains.values())
    return Status(
        run,
        state,
        len(chains),
        samples,
        samples + sum(plan["samples"] - chain["samples"] for chain in active if not done(chain)),
        accepted / samples if samples else math.nan,
        sum(chain["effective_samples"] or 0 for chain in chains.values()) or math.nan,
        max((_seconds_left(chain, plan, ranks) for chain in active if not done(chain)), default=0.0),
        max((_checkpoint_age(ChainFolder(run, i), chains[i]) for i in chains if i < ranks), default=math.nan),
    )


def is_finished(run: Path, plan: dict[str, Any]) -> bool:
    return run_status(run, plan).state == "finished"


def folder_status(folder: Path) -> list[Status]:
    """Of a run, or of every run and every scan's point below a folder."""
    plans: dict[Path, dict[str, Any] | None] = dict.fromkeys(find_runs(folder))
    for scan in (*folder.glob(SCAN_MANIFEST), *folder.glob(f"*/{SCAN_MANIFEST}")):
        plans |= {scan.parent / name: plan for name, plan in read_json(scan, "points")["points"].items()}
    require(bool(plans), f"there is no run in {folder}")
    return [run_status(run, plans[run]) for run in sorted(plans)]
