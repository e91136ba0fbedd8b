"""How far runs have come, from their small JSON files alone."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_sfm.compat.status import upgrade_status
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.monitor.forecast import Forecast, expected_samples, missed_target
from torch_sfm.storage.files import read_json
from torch_sfm.storage.folder import MANIFEST, SCAN_MANIFEST, ChainFolder, chain_folders, find_runs
from torch_sfm.storage.locks import may_be_running

_COUNTS = ("step", "samples", "acceptance", "effective_samples", "reached_target")  # in every status file


@dataclass(frozen=True)
class Status:
    """How far one run had come at its latest checkpoints. Samples are counted over all chains together.

    Args:
        folder: The run's folder.
        state: "not started", "warming up", "sampling", "stopped" or "finished".
        chains: The number of chains that have reported.
        samples: The samples so far.
        planned: The most samples that there will be in the end, or with run.until their latest forecast.
        acceptance: The mean acceptance of the samples.
        effective_samples: How many independent samples they are worth.
        seconds_left: How much longer the slowest chain has to run.
        checkpoint_age: The seconds since the latest checkpoint, for the chain where that is longest.
        warning: What is amiss with a run that has finished, if anything.
    """

    folder: Path
    state: str
    chains: int
    samples: int
    planned: int
    acceptance: float
    effective_samples: float
    seconds_left: float = math.nan
    checkpoint_age: float = math.nan
    warning: str = ""


def _forecast(chain: dict[str, Any], plan: dict[str, Any]) -> Forecast | None:
    """Return how a chain stands with the plan's run.until, or None if there is none."""
    if not plan.get("until"):
        return None
    forecast = Forecast(**chain.get("until") or {"goals": {}})
    return forecast if forecast.goals == plan["until"] else Forecast(plan["until"])


def _planned(chain: dict[str, Any], plan: dict[str, Any]) -> int:
    """Return the most samples that a chain will have. With run.until, that is the latest forecast."""
    forecast = _forecast(chain, plan)
    return int(min(plan["samples"], max(forecast.samples or 0, chain["samples"])) if forecast else plan["samples"])


def _seconds_left(chain: dict[str, Any], plan: dict[str, Any], ranks: int) -> float:
    """Estimate how much longer a chain has to run, at the latest pace in its status file."""
    pace = chain.get("seconds_per_step") or math.nan
    target = (plan.get("effective_samples") or 0) / ranks
    if (forecast := _forecast(chain, plan)) and forecast.samples is None:
        return math.nan
    samples = expected_samples(_planned(chain, plan), target, chain["samples"], chain["effective_samples"])
    return float(pace * max(plan["warmup"] + samples - chain["step"], 0))


def _read_status(folder: ChainFolder) -> dict[str, Any]:
    return upgrade_status(read_json(folder.status, *_COUNTS), folder.status.stat().st_mtime)


def run_status(run: Path, plan: dict[str, Any] | None = None) -> Status:
    """Return the status of one run.

    Args:
        run: The run's folder.
        plan: For a point of a scan, the `run` section that the scan gives it, which may be newer than the run's own.
    """
    if plan is not None and not (run / MANIFEST).exists():
        return Status(run, "not started", 0, 0, _planned({"samples": 0}, plan), math.nan, math.nan)
    manifest = read_json(run / MANIFEST, "recipe", "chains")  # all formats agree on the keys that are read here
    if not isinstance(manifest["recipe"], dict) or "run" not in manifest["recipe"]:
        raise DamagedFileError(f"{run / MANIFEST} is damaged, since it has no section run: restore it from a copy")
    plan = plan or manifest["recipe"]["run"]
    ranks = manifest["chains"]
    chains = {folder.index: _read_status(folder) for folder in chain_folders(run) if folder.status.exists()}
    # If the run was resumed with fewer ranks, its other chains keep their samples but no longer advance.
    active = [chains.get(index, dict.fromkeys(_COUNTS, 0)) for index in range(ranks)]
    target = (plan.get("effective_samples") or math.inf) / ranks

    def done(chain: dict[str, Any]) -> bool:
        if (forecast := _forecast(chain, plan)) and forecast.is_over:
            return True
        return chain["step"] >= plan["warmup"] + plan["samples"] or (chain["reached_target"] or 0) >= target

    unfinished = [chain for chain in active if not done(chain)]
    if not unfinished:
        state = "finished"
    elif not may_be_running(run):
        state = "stopped"
    elif any(chain["step"] < plan["warmup"] for chain in active):
        state = "warming up"
    else:
        state = "sampling"
    samples = sum(chain["samples"] for chain in chains.values())
    accepted = sum((chain["acceptance"] or 0) * chain["samples"] for chain in chains.values())
    ages = [max(time.time() - chain["written_at"], 0) for index, chain in chains.items() if index < ranks]
    effective = sum(chain["effective_samples"] or 0 for chain in chains.values()) or math.nan
    has_missed = state == "finished" and target < math.inf and not effective >= target * ranks
    forecasts = [_forecast(chain, plan) for chain in active if state == "finished"]
    missed_goals = min((forecast.missed for forecast in forecasts if forecast), default="")
    return Status(
        folder=run,
        state=state,
        chains=len(chains),
        samples=samples,
        planned=samples + sum(_planned(chain, plan) - chain["samples"] for chain in unfinished),
        acceptance=accepted / samples if samples else math.nan,
        effective_samples=effective,
        seconds_left=max((_seconds_left(chain, plan, ranks) for chain in unfinished), default=0.0),
        checkpoint_age=max(ages, default=math.nan),
        warning=missed_target(effective, target * ranks) if has_missed else missed_goals,
    )


def folder_status(folder: Path) -> list[Status]:
    """Return the status of each run in or below a folder, including the points of a scan that have not started."""
    plans: dict[Path, dict[str, Any] | None] = dict.fromkeys(find_runs(folder))
    for scan in (*folder.glob(SCAN_MANIFEST), *folder.glob(f"*/{SCAN_MANIFEST}")):
        plans |= {scan.parent / name: plan for name, plan in read_json(scan, "points")["points"].items()}
    require(bool(plans), f"there is no run in {folder}")
    return [run_status(run, plans[run]) for run in sorted(plans)]
