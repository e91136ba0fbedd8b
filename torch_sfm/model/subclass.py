"""How a user's subclass of the model is written down with a run, and stood in for when the run is read."""

import inspect
from typing import Any

from torch_sfm.arguments import arguments_of
from torch_sfm.model.spin_fermion import SpinFermionModel

BASE_KEYS = tuple(inspect.signature(SpinFermionModel.__init__).parameters)[1:]  # all arguments but `self`


def describe_model(model: SpinFermionModel) -> dict[str, Any]:
    """Return a model's settings. For a subclass that changes the physics, add its name and its own arguments."""
    if not model.is_customised:
        return model.settings
    own = {name: value for name, value in arguments_of(model).items() if name not in BASE_KEYS}
    return own | model.settings | {"name": type(model).__qualname__}


def source_of(model: SpinFermionModel) -> str | None:
    """Return the text of the file that defines a subclass, or else of the class alone, or None if neither is found."""
    for holder in (inspect.getmodule(type(model)) or type(model), type(model)):
        try:
            return inspect.getsource(holder)
        except (OSError, TypeError):
            continue
    return None


class StoredModel(SpinFermionModel):
    """Stands in for a user's class when a run is read, so that no code of that run is executed.

    It has the run's lattice and built-in terms, and all of its `settings`, but not the terms that the class added.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{key: value for key, value in settings.items() if key in BASE_KEYS})
        self._stored_settings = settings

    def _check_norm(self) -> None:
        """Check nothing: the terms that the user's class added may be what makes the weight normalisable."""

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | self._stored_settings

    @property
    def is_customised(self) -> bool:
        return False


def stored_model(settings: dict[str, Any], symmetries: list[bool] | None = None) -> SpinFermionModel:
    """Return a model for the analysis of a stored run, from the settings that `describe_model` gave.

    `symmetries` says whether a user's class had the reflections of space, and that of time.
    """
    if "name" not in settings:
        return SpinFermionModel(**settings)
    model = StoredModel(**settings)
    if symmetries is not None:
        model._symmetries = (bool(symmetries[0]), bool(symmetries[1]))
    return model
