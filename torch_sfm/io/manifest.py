"""run.json: what a run is, which a resume must not change."""

import os
import platform
import textwrap
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import yaml

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.io.files import read_json, write_atomically, write_json
from torch_sfm.io.folder import MANIFEST, flatten
from torch_sfm.io.model_files import store_maps, store_source
from torch_sfm.model.naming import USUAL_SETTINGS
from torch_sfm.model.subclass import describe_model
from torch_sfm.version import __version__

# These say how long, where and how visibly a chain runs, and have no bearing on its samples.
FREE_KEYS = frozenset(
    f"run.{key}"
    for key in (
        *("dir", "samples", "effective_samples", "max_time", "device", "threads"),
        *("checkpoint_every", "tensorboard", "progress", "accept_changed_code", "fields_every"),
    )
)
_LONGEST_VALUE = 200  # characters of a setting in a message; a map may have thousands


def identity(recipe: dict[str, Any]) -> dict[str, Any]:
    """The part of a resolved recipe that shapes the samples."""
    recipe = recipe | {"model": USUAL_SETTINGS | recipe["model"]}  # a run may be older than some of the model's keys
    flat = {key: value for key, value in flatten(recipe).items() if key not in FREE_KEYS}
    # A generator's state moves between two GPUs, but not between a GPU and a CPU.
    return flat | {"run.device": recipe["run"]["device"].partition(":")[0]}


def describe_chain(chain: Chain) -> dict[str, Any]:
    """What stands in for the recipe of a chain made in Python."""
    run = {"seed": chain.seed, "warmup": chain.warmup, "samples": chain.samples, "device": str(chain.model.device)}
    run["precision"] = "double" if chain.model.dtype == torch.float64 else "single"
    callbacks = {c.name: {"name": type(c).__name__} for c in chain.callbacks if c.order == 0}
    return {"model": describe_model(chain.model), "run": run, "callbacks": callbacks}


def read_manifest(run: Path) -> dict[str, Any]:
    return read_json(run / MANIFEST, "recipe", "chains", "launches")


def begun_by_first_release(run: Path) -> bool:
    """Whether the folder holds a run whose first launch was by version 0.1, which had other defaults."""
    if not (run / MANIFEST).is_file():
        return False
    launches = read_manifest(run)["launches"]
    return bool(launches) and launches[0]["versions"]["torch-sfm"].startswith("0.1.")


def _brief(value: Any) -> str:
    return textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")


def check_same_run(run: Path, recipe: dict[str, Any]) -> None:
    if not (run / MANIFEST).exists():
        return
    old, new = identity(read_manifest(run)["recipe"]), identity(recipe)
    for settings in (old, new):  # the same run has other paths from other folders
        if settings.get("run.start_from"):
            settings["run.start_from"] = os.path.basename(os.path.normpath(settings["run.start_from"]))
    # A setting that the stored run lacks belongs to another component, whose name then differs too,
    # or was added by a later release, with a default that does as before.
    keys = [key for key in old | new if key in old or key.endswith(".name") or key.startswith("model.")]
    changes = [
        f"{key} was {_brief(old.get(key, 'absent'))}, is {_brief(new.get(key, 'absent'))}"
        for key in keys
        if old.get(key) != new.get(key)
    ]
    require(
        not changes,
        f"{run} holds a run with other settings ({'; '.join(changes)}): restore them, or choose another run.dir",
    )


def describe_launch(chain: Chain, parts: dict[str, Any], chains: int) -> dict[str, Any]:
    """When, and with which programs, a run was started or resumed."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "step": chain.step,
        "ranks": chains,
        "code": {name: part["code"] for name, part in parts.items() if part["code"]},
        "threads": torch.get_num_threads(),
        "kernel": getattr(getattr(chain.sampler, "action", None), "kernel_name", None),
        "versions": {"torch-sfm": __version__, "python": platform.python_version()}
        | {package: version(package) for package in ("torch", "numpy", "h5py")},
    }


def record_launch(run: Path, recipe: dict[str, Any], parts: dict[str, Any], chain: Chain, chains: int) -> None:
    launches = read_manifest(run)["launches"] if (run / MANIFEST).exists() else []
    launch = describe_launch(chain, parts, chains)
    write_json(run / MANIFEST, {"recipe": recipe, "parts": parts, "chains": chains, "launches": [*launches, launch]})
    if "sampler" in recipe:
        runnable = recipe | {"model": store_maps(run, recipe["model"])}
        runnable["run"] = recipe["run"] | {"accept_changed_code": False}  # it is asked for anew with each edit
        write_atomically(run / "recipe.yaml", recipe_text(runnable).encode())
    if "name" in recipe["model"]:
        store_source(run, chain.model)


def recipe_text(recipe: dict[str, Any]) -> str:
    return yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True)
