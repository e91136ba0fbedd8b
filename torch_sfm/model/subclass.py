"""How a user's subclass of the model is written down with a run, and stood in for when the run is read."""

import inspect
from typing import Any

from torch_sfm.arguments import arguments_of
from torch_sfm.model.spin_fermion import SpinFermionModel

BASE_KEYS = tuple(inspect.signature(SpinFermionModel.__init__).parameters)[1:]


def describe_model(model: SpinFermionModel) -> dict[str, Any]:
    """The settings of a model made in Python. If its class changes the physics, also its name and own arguments."""
    if not model.is_customised:
        return model.settings
    own = {name: value for name, value in arguments_of(model).items() if name not in BASE_KEYS}
    return own | model.settings | {"name": type(model).__qualname__}


def source_of(model: SpinFermionModel) -> str | None:
    """The text of the file that defines a subclass, or of the class alone. None if Python cannot find it."""
    for holder in (inspect.getmodule(type(model)), type(model)):
        try:
            return inspect.getsource(holder) if holder else None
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
        """The user's own terms may have provided it."""

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | self._stored_settings

    @property
    def is_customised(self) -> bool:
        return False


def stored_model(settings: dict[str, Any]) -> SpinFermionModel:
    """The model of a stored run, for its analysis."""
    return StoredModel(**settings) if "name" in settings else SpinFermionModel(**settings)
