"""Upgrades of what a run's manifest and bins hold."""

import copy

from torch_sfm.lattice import Lattice
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import USUAL_SETTINGS, model_digest
from torch_sfm.model.stored import as_passed
from torch_sfm.trees import Tree

# The arguments that built-in classes gained after their first release, with the values that do as before.
# An argument whose default is None needs no entry, since a setting that is absent counts as None.
_LATER_ARGUMENTS: dict[str, Tree] = {
    "HMC": {"step_spread": 0.0, "bias": False},
    "NUTS": {"bias": False},
    "Identity": {"noise_vectors": 1},
}

UNRECORDED_MAPS = (
    "this model sets its own %s, which the release that stored the run did not record. The run is taken to be of "
    "this very model; if it is not, stop and choose another folder"
)


def _add_later_arguments(class_name: str, arguments: Tree) -> None:
    for name, value in _LATER_ARGUMENTS.get(class_name, {}).items():
        arguments.setdefault(name, value)


def upgrade_manifest(manifest: Tree, model_source: str = "") -> Tree:
    """Return the content of run.json, with what was added after the run began. `model_source` is a user's code."""
    manifest = {"parts": {}, "moved": {}} | copy.deepcopy(manifest)  # format 1 did not describe the callbacks
    del manifest["format_version"]
    recipe = manifest["recipe"]
    recipe["model"] |= {key: value for key, value in USUAL_SETTINGS.items() if key not in recipe["model"]}
    if "maps" not in manifest["parts"].get("model", {}):  # its bins were marked without them, too
        manifest["former_digest"] = model_digest(recipe["model"])
    if model_source and (model := manifest["parts"].get("model")):  # a subclass that leaves the vertex alone keeps Q
        model.setdefault("has_hot_spots", "vertex_field" not in model_source and not model.get("own_bands"))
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


def has_former_defaults(manifest: Tree) -> bool:
    """Return whether version 0.1 began the run. The format does not tell, since a resume rewrites the manifest."""
    return any(launch["versions"]["torch-sfm"].startswith("0.1.") for launch in manifest["launches"][:1])


def former_checkpoint_digests(model: SpinFermionModel) -> tuple[str | None, ...]:
    """Return how earlier releases named a model in its checkpoints: not at all, or without the maps that it sets."""
    return None, model_digest(as_passed(model, model.description))


def upgrade_bin_attributes(attributes: Tree) -> Tree:
    """Give a bin of format 1 empty marks: it does not say which chain it comes from."""
    return {"identity": "{}"} | attributes


def fits_lattice(arrays: Tree, lattice: Lattice) -> bool:
    """Return whether the built-in arrays of a bin fit a lattice. That is all that tells a bin with no marks apart."""
    sizes = dict(zip(("omega", "qx", "qy", "fermion_omega", "kx", "ky"), 2 * lattice.shape, strict=True))
    for name in {"susceptibility", "green", "occupation"} & arrays.keys():
        for axis, length in zip(arrays[name].axes, arrays[name].shape, strict=False):
            whole = sizes.get(axis, length)
            folded = (whole + 1) // 2 if axis == "fermion_omega" else whole // 2 + 1
            if length not in (whole, folded):
                return False
    return True
