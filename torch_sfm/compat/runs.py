"""Upgrades of what a run's manifest, status files and bins hold."""

import copy

from torch_sfm.model.naming import USUAL_SETTINGS
from torch_sfm.trees import Tree

# The arguments that built-in classes gained after their first release, with the values that do as before.
# An argument whose default is None needs no entry, since a setting that is absent counts as None.
_LATER_ARGUMENTS: dict[str, Tree] = {"HMC": {"step_spread": 0.0}, "Identity": {"noise_vectors": 1}}


def _add_later_arguments(class_name: str, arguments: Tree) -> None:
    for name, value in _LATER_ARGUMENTS.get(class_name, {}).items():
        arguments.setdefault(name, value)


def upgrade_manifest(manifest: Tree) -> Tree:
    """Return the content of run.json, with the settings that were added after the run began."""
    manifest = {"parts": {}} | copy.deepcopy(manifest)  # format 1 did not describe the callbacks
    recipe = manifest["recipe"]
    recipe["model"] |= {key: value for key, value in USUAL_SETTINGS.items() if key not in recipe["model"]}
    components = [recipe.get("sampler"), *recipe.get("observables", {}).values()]
    class_names = {name.lower(): name for name in _LATER_ARGUMENTS}  # a recipe names them in lower case
    for component in filter(None, components):
        _add_later_arguments(class_names.get(component["name"], ""), component)
    for part in manifest["parts"].values():
        _add_later_arguments(part.get("class"), part.get("arguments"))
    return manifest


def without_later_arguments(class_name: str, arguments: Tree) -> Tree:
    """Leave out the later arguments that do as before, so that a digest of the others equals that in older bins."""
    later = _LATER_ARGUMENTS.get(class_name, {})
    return {name: value for name, value in arguments.items() if (name, value) not in later.items()}


def is_from_first_release(manifest: Tree) -> bool:
    """Return whether version 0.1 began the run. The format does not tell, since a resume rewrites the manifest."""
    return any(launch["versions"]["torch-sfm"].startswith("0.1.") for launch in manifest["launches"][:1])


def upgrade_status(status: Tree, modified_at: float) -> Tree:
    """Give an older status.json a pace, that of the chain's whole life, and a time, that of the file."""
    pace = status.get("seconds", 0) / status["step"] if status["step"] else None
    return {"seconds_per_step": pace, "written_at": modified_at} | status


def upgrade_bin_attributes(attributes: Tree) -> Tree:
    """Give a bin of format 1 empty marks: it does not say which chain it comes from."""
    return {"identity": "{}"} | attributes
