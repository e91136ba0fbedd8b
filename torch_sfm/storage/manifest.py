"""The manifest, run.json. It says what a run is, and a resume must not change that."""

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
from torch_sfm.model.naming import USUAL_SETTINGS
from torch_sfm.model.subclass import describe_model
from torch_sfm.storage.files import read_json, write_atomically, write_json
from torch_sfm.storage.folder import MANIFEST, flatten
from torch_sfm.storage.model_files import store_maps, store_source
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
    """Return the settings of a resolved recipe that shape the samples, under dotted keys."""
    recipe = recipe | {"model": USUAL_SETTINGS | recipe["model"]}  # a run may be older than some of the model's keys
    flat = {key: value for key, value in flatten(recipe).items() if key not in FREE_KEYS}
    # A generator's state moves between two GPUs, but not between a GPU and a CPU.
    return flat | {"run.device": recipe["run"]["device"].partition(":")[0]}


def describe_chain(chain: Chain) -> dict[str, Any]:
    """Describe a chain that was made in Python. This takes the place of a recipe in its manifest."""
    run = {"seed": chain.seed, "warmup": chain.warmup, "samples": chain.samples, "device": str(chain.model.device)}
    run["precision"] = "double" if chain.model.dtype == torch.float64 else "single"
    shaping = [callback for callback in chain.callbacks if callback.order == 0]  # the recorders have other orders
    callbacks = {callback.name: {"name": type(callback).__name__} for callback in shaping}
    return {"model": describe_model(chain.model), "run": run, "callbacks": callbacks}


def read_manifest(run: Path) -> dict[str, Any]:
    return read_json(run / MANIFEST, "recipe", "chains", "launches")


def begun_by_first_release(run: Path) -> bool:
    """Return whether the folder holds a run that was first launched by version 0.1, which had other defaults."""
    if not (run / MANIFEST).is_file():
        return False
    launches = read_manifest(run)["launches"]
    return bool(launches) and launches[0]["versions"]["torch-sfm"].startswith("0.1.")


def _brief(value: Any) -> str:
    return textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")


def check_same_run(run: Path, recipe: dict[str, Any]) -> None:
    """Refuse to go on in a folder whose run has other settings than this recipe."""
    if not (run / MANIFEST).exists():
        return
    old = identity(read_manifest(run)["recipe"])
    new = identity(recipe)
    # The path to the run that this one started from depends on the working folder, so only its last part is compared.
    for settings in (old, new):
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
    """Return the manifest's record of when, and with which programs, a run was started or resumed."""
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
    """Add this launch to the manifest, and write the files that go with it: recipe.yaml, and those of the model."""
    launches = read_manifest(run)["launches"] if (run / MANIFEST).exists() else []
    launch = describe_launch(chain, parts, chains)
    write_json(run / MANIFEST, {"recipe": recipe, "parts": parts, "chains": chains, "launches": [*launches, launch]})
    if "sampler" in recipe:  # a chain that was made in Python has no recipe that could be run
        runnable = recipe | {"model": store_maps(run, recipe["model"])}
        runnable["run"] = recipe["run"] | {"accept_changed_code": False}  # it is asked for anew with each edit
        write_atomically(run / "recipe.yaml", recipe_text(runnable).encode())
    if "name" in recipe["model"]:  # the model is a class of the user's own
        store_source(run, chain.model)


def recipe_text(recipe: dict[str, Any]) -> str:
    return yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True)
