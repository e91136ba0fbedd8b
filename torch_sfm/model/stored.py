"""How a user's code in a model is written down with a run, and stood in for when the run is read."""

import copy
import inspect
from typing import Any

from torch_sfm.model.spin_fermion import SpinFermionModel, built_in_settings
from torch_sfm.model.traits import Traits


def _source_of_class(cls: type) -> str:
    """Return the text of the file that defines a class, or else of the class alone, or nothing if neither is found."""
    for holder in (inspect.getmodule(cls) or cls, cls):
        try:
            return inspect.getsource(holder)
        except (OSError, TypeError):
            continue
    return ""


def source_of(model: SpinFermionModel) -> str:
    """Return the source of a user's subclass and terms, with each file once."""
    classes = [type(part) for part in (model, *model.terms) if type(part) is not SpinFermionModel]
    return "\n".join(dict.fromkeys(map(_source_of_class, classes)))


def as_passed(model: SpinFermionModel, description: dict[str, Any]) -> dict[str, Any]:
    """Return a model's description or settings with the maps that its constructor was given, and not any set later."""
    return description | copy.deepcopy(model._passed_maps)


def stored_traits(model: SpinFermionModel) -> dict[str, Any]:
    """Return the traits of a customised model in the form that a run stores."""
    traits = model.traits
    symmetries = [traits.has_mirrors, traits.is_reversible]
    return {"symmetries": symmetries, "own_bands": traits.own_bands, "has_hot_spots": traits.has_hot_spots}


class StoredModel(SpinFermionModel):
    """Stands in for a model with a user's code when a run is read, so that none of that code is executed.

    It has the run's lattice and built-in terms, and all of its `settings`, but not what the user's code added.
    """

    is_customised = True
    _has_built_in_action = False

    def __init__(self, traits: dict[str, Any], /, **settings: Any) -> None:
        built_in = {key: value for key, value in built_in_settings(settings).items() if key != "terms"}
        super().__init__(**built_in)
        self._stored_traits = traits
        self._users_settings = {key: value for key, value in settings.items() if key not in built_in}

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | self._users_settings

    @property
    def traits(self) -> Traits:
        stored = self._stored_traits
        has_mirrors, is_reversible = stored.get("symmetries", (False, False))
        # Where a run does not say, its vertex may have had another Q.
        return Traits(has_mirrors, is_reversible, stored.get("own_bands", False), stored.get("has_hot_spots", False))


def stored_model(description: dict[str, Any], traits: dict[str, Any]) -> SpinFermionModel:
    """Return a model for the analysis of a stored run, from its `description` and its `stored_traits`."""
    if "name" in description or description.get("terms"):
        return StoredModel(traits, **description)
    return SpinFermionModel(**description)
