"""Finds the runs in some folders, counts each chain once, and joins the runs that differ only in their seed."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_sfm.errors import DamagedFileError, SettingError, require
from torch_sfm.storage import Run
from torch_sfm.storage.folder import find_runs
from torch_sfm.storage.packs import as_folder
from torch_sfm.storage.specification import code_variants
from torch_sfm.storage.stored_chain import find_copies


@dataclass
class Gathered:
    """The runs that were found, with notes on what was joined or counted once, and warnings of what was left out."""

    runs: list[Run] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run_folders(folder: Path) -> list[Path]:
    """Return the folders of the runs in a folder, which may itself be one, or in a pack."""
    found = find_runs(as_folder(folder))
    require(bool(found), f"there is no run in {folder}: name a run's folder, or one that holds runs")
    return found


def name_below(path: Path, top: Path) -> str:
    """Return a path relative to the folder `top`. Links are not followed, so the name never leads out of it."""
    return os.path.relpath(path, top)


def joined_runs(run: Run) -> list[str]:
    """Return the other runs whose chains were joined to this one, as paths from its own folder."""
    if not run.is_stored:
        return []
    others = {chain.folder.parent for chain in run.stored_chains} - {run.folder}
    return sorted(name_below(folder, run.folder) for folder in others)


def _distinct(sources: Sequence[Path | Run]) -> list[Path | Run]:
    """Drop a folder that is named twice, and the shorter of two runs in memory that have the same seed."""
    kept: dict[object, Path | Run] = {}
    for source in sorted(sources, key=lambda source: 0 if isinstance(source, Path) else source.samples):
        if isinstance(source, Path) or source.is_stored:
            folder = source if isinstance(source, Path) else source.folder
            kept[folder.resolve()] = source
        else:
            names = [chain.name for chain in source.stored_chains]
            kept[source.specification.digest_without_seed(), source.recipe["run"]["seed"], *names] = source
    return list(kept.values())


def gather(sources: Sequence[Path | Run], top: Path, discard: int) -> Gathered:
    """Read some runs, drop the chains that are copies, and join the runs that differ only in their seed.

    Args:
        sources: The runs or their folders. The runs are not changed.
        top: A folder that holds all of them. The notes name the runs relative to it.
        discard: How many samples to drop from the start of each chain.
    """
    gathered = Gathered()
    runs = []
    too_short = []
    for source in _distinct(sources):
        try:
            runs.append(Run(source, discard) if isinstance(source, Path) else source.without_first(discard))
        except DamagedFileError as error:
            gathered.warnings.append(f"{error}; the run is left out")
        except SettingError as error:  # it is shorter than `discard`
            too_short.append(error)
    if too_short and not any(run.samples for run in runs):
        raise too_short[0]
    gathered.warnings += [f"{error}; the run is left out" for error in too_short]
    copies = find_copies(chain for run in runs for chain in run.stored_chains)
    for copy, original in copies.items():
        gathered.notes.append(f"{name_below(copy, top)} repeats {name_below(original, top)}, and counts once")

    kinds: dict[tuple[str, bool], list[Run]] = {}
    for run in runs:
        own_chains = [chain for chain in run.stored_chains if chain.folder not in copies]
        if own_chains or not run.stored_chains:  # a run that holds only copies is dropped, but an empty one is kept
            run.stored_chains = own_chains
            kind = run.specification.digest_without_seed() if "run" in run.recipe else str(run.folder)
            kinds.setdefault((kind, run.is_stored), []).append(run)
    joined: dict[tuple[Any, ...], list[Run]] = {}
    for key, alike in kinds.items():
        for run, code in zip(alike, code_variants([run.specification for run in alike]), strict=True):
            joined.setdefault((key, code), []).append(run)
    for first, *others in joined.values():
        if others:
            names = ", ".join(name_below(run.folder, top) for run in (first, *others))
            gathered.notes.append(f"{names} differ only in run.seed, and are taken as the chains of one run")
        for other in others:
            first.stored_chains = first.stored_chains + other.stored_chains
            first.problems = first.problems + other.problems
        gathered.runs.append(first)
    return gathered
