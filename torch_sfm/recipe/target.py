"""A recipe's `target` section, which holds the arguments of a `ModelTuner`."""

import copy
from pathlib import Path

from torch_sfm.errors import SettingError, require
from torch_sfm.model.bands import names_a_file
from torch_sfm.model.wannier90 import ON_SITE
from torch_sfm.recipe.components import resolve_arguments
from torch_sfm.trees import Tree
from torch_sfm.tuners import ModelTuner


def resolve_target(tree: Tree, folder: Path, is_made: bool) -> tuple[Tree | None, Tree]:
    """Return the resolved section, or None if there is no target, and the section `model` that goes with it.

    A value that will be tuned may be left out of the model. The tuner then starts from theory.

    Args:
        tree: The whole recipe.
        folder: Where the recipe lies.
        is_made: Whether the model was made in Python, and so has all of its values.
    """
    given, model = tree.get("target") or {}, copy.deepcopy(tree.get("model") or {})
    require(isinstance(given, dict), "target must hold keys, as in target.correlation_ratio=0.75 or target.density=1.7")
    target = resolve_arguments(ModelTuner, given, "target", folder)
    if target["correlation_ratio"] is None and target["density"] is None:
        return None, model
    lacks_start = target["correlation_ratio"] is not None and "r" not in model
    if target["density"] is not None and isinstance(model.get("bands"), dict):
        if names_a_file(model["bands"]) and model["bands"].get("fermi_energy") is None:
            model["bands"]["fermi_energy"] = ON_SITE
            lacks_start = True
        for band in model["bands"].values():
            if isinstance(band, dict) and "mu" not in band:
                band["mu"] = "0"
                lacks_start = True
    if "start" not in given:
        target["start"] = "theory" if lacks_start and not is_made else "model"
    return target | {"density": build_target(target).density}, model


def build_target(resolved: Tree) -> ModelTuner:
    """Make the tuner that a resolved section describes."""
    try:
        tuner = ModelTuner(**resolved)
    except SettingError as error:
        raise SettingError(f"target.{error}") from None
    tuner.name = "target"
    return tuner
