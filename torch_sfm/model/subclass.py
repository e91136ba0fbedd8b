"""How a user's subclass of the model is written down with a run, and stood in for when the run is read."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.model.spin_fermion import SpinFermionModel

BASE_KEYS = tuple(inspect.signature(SpinFermionModel.__init__).parameters)[1:]


def _plain(value: Any) -> Any:
    """Data that JSON can hold. Of any other object only the type is kept."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return str(value) if isinstance(value, Path | float) else type(value).__name__


def describe_model(model: SpinFermionModel) -> dict[str, Any]:
    """The settings of a model made in Python. If its class changes the physics, also its name and own arguments."""
    if not model.is_customised:
        return model.settings
    positional, named = model.given_arguments
    bound = inspect.signature(type(model).__init__).bind_partial(model, *positional, **named)
    bound.apply_defaults()
    _, *parameters = bound.signature.parameters.values()
    own = {
        parameter.name: _plain(bound.arguments[parameter.name])
        for parameter in parameters
        if parameter.name not in BASE_KEYS and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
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
