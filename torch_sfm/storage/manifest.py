"""The manifest, run.json, which holds a run's specification and its launches, and the files that go with it."""

import copy
import platform
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import torch
import yaml

from torch_sfm.chain import Chain
from torch_sfm.compat.runs import has_former_defaults, upgrade_manifest
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.stored import source_of
from torch_sfm.storage.files import npy_bytes, read_json, write_atomically, write_json
from torch_sfm.storage.folder import MANIFEST
from torch_sfm.storage.specification import CODE_DIGESTS, RunSpecification
from torch_sfm.trees import Tree
from torch_sfm.version import __version__

MODEL_SOURCE = "model_source.txt"  # not .py, since it is a record and is never imported


def read_manifest(run: Path) -> Tree:
    """Return the content of a run's manifest, in today's format."""
    stored = read_json(run / MANIFEST, "recipe", "chains", "launches")
    source = run / MODEL_SOURCE
    try:
        return upgrade_manifest(stored, source.read_text(errors="replace") if source.is_file() else "")
    except (KeyError, TypeError, AttributeError) as error:
        raise DamagedFileError(f"{run / MANIFEST} is damaged ({error!r}): restore it from a copy") from error


def keeps_former_defaults(run: Path) -> bool:
    return (run / MANIFEST).is_file() and has_former_defaults(read_manifest(run))


def check_same_run(run: Path, specification: RunSpecification, accept_changed_code: bool = False) -> None:
    """Refuse to go on in a folder that holds another run than the specified one, or files that a run would replace."""
    _check_no_users_files(run, specification.settings)
    if (run / MANIFEST).exists():
        specification.check_resumes(RunSpecification.of_manifest(read_manifest(run)), run, accept_changed_code)


def check_scan_code(scan: Path, specifications: Sequence[RunSpecification], accept_changed_code: bool) -> None:
    """Refuse to add points to a scan whose runs, finished or not, had other code, or record the accepted edit."""
    for run in (manifest.parent for manifest in scan.glob(f"*/{MANIFEST}")):
        stored = RunSpecification.of_manifest(read_manifest(run))
        for specification in specifications:
            if not accept_changed_code:
                specification.check_code(stored, run)
            elif edited := specification.edited_parts(stored):
                for name in edited:
                    stored.parts[name] |= {kind: specification.parts[name].get(kind) for kind in CODE_DIGESTS}
                record_specification(run, stored)


def _check_no_users_files(run: Path, recipe: Tree) -> None:
    """Refuse to begin a run in a folder where its files would replace others."""
    maps = [f"{key}.npy" for key in MAP_KEYS if recipe["model"].get(key)]
    taken = [name for name in (["recipe.yaml", *maps] if "sampler" in recipe else []) if (run / name).exists()]
    require(
        not taken or (run / MANIFEST).exists(),
        f"{run} holds no run, and a run would overwrite its {' and '.join(taken)}: choose another run.dir, "
        f"such as {run / 'run'}",
    )


def describe_launch(chain: Chain, specification: RunSpecification, chains: int) -> Tree:
    """Return the manifest's record of when, and with which programs, a run was started or resumed."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "step": chain.step,
        "ranks": chains,
        "code": specification.code,
        "threads": torch.get_num_threads(),
        "kernel": getattr(getattr(chain.sampler, "action", None), "kernel_name", None),
        "versions": {"torch-sfm": __version__, "python": platform.python_version()}
        | {package: version(package) for package in ("torch", "numpy", "h5py")},
    }


def record_launch(run: Path, specification: RunSpecification, chain: Chain, chains: int) -> None:
    """Add this launch to the manifest, and write the files that go with it: recipe.yaml, and those of the model."""
    recipe = specification.settings
    manifest = read_manifest(run) if (run / MANIFEST).exists() else {}
    launches = [*manifest.get("launches", []), describe_launch(chain, specification, chains)]
    write_json(run / MANIFEST, manifest | specification.as_manifest() | {"chains": chains, "launches": launches})
    if "sampler" in recipe:  # a chain that was made in Python has no recipe that could be run
        runnable = copy.deepcopy(recipe)
        runnable["run"]["accept_changed_code"] = False  # it is asked for anew with each edit
        for key in filter(recipe["model"].get, MAP_KEYS):  # a large map would not fit a recipe
            write_atomically(run / f"{key}.npy", npy_bytes(recipe["model"][key]))
            runnable["model"][key] = f"{key}.npy"
        write_atomically(run / "recipe.yaml", recipe_text(runnable).encode())
    # The source of a user's subclass and terms is kept as it was when the run began.
    if not (run / MODEL_SOURCE).exists() and (source := source_of(chain.model)):
        write_atomically(run / MODEL_SOURCE, source.encode())


def record_specification(run: Path, specification: RunSpecification) -> None:
    """Note a later specification in the manifest, as with the model at which the warm-up has ended."""
    write_json(run / MANIFEST, read_manifest(run) | specification.as_manifest())


def recipe_text(recipe: Tree) -> str:
    return yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True)
