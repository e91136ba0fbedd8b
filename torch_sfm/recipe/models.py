"""A recipe's `model` section, whose `name` may stand for a subclass of the user's own."""

import inspect
from pathlib import Path
from typing import Any

from torch_sfm.errors import require
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.subclass import BASE_KEYS
from torch_sfm.recipe.components import find_class, parameters_of
from torch_sfm.recipe.text import Tree
from torch_sfm.recipe.values import convert, suggestion

_BAND_KEYS = ("mu", "μ", "hopping", "hoppings", "t", "t_tilde", "chemical_potential", "filling")


def _class_of(settings: Tree, folder: Path) -> type[SpinFermionModel]:
    if settings.get("name") is None:
        return SpinFermionModel
    return find_class(convert(settings["name"], str, "model.name"), "model", folder)


def _accepted(cls: type) -> dict[str, tuple[Any, Any]]:
    """The type and the default of each argument. A constructor with **settings also takes those of its parent."""
    own = parameters_of(cls)
    passes_on = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(cls.__init__).parameters.values())  # type: ignore[misc]
    parent = next(base for base in cls.__bases__ if issubclass(base, SpinFermionModel)) if passes_on else None
    return own if parent is None else _accepted(parent) | own


def _beside_recipe(path: str, folder: Path) -> str:
    beside = folder / path
    return str(beside) if beside.is_file() else path


def model_arguments(given: Tree, folder: Path) -> Tree:
    """The given keys as values of their types, and the defaults of all others. No file of a map is read yet."""
    known = parameters_of(SpinFermionModel) | _accepted(_class_of(given, folder))
    for name in given:
        require(
            name in known or name.lower() not in _BAND_KEYS,
            f"unknown key model.{name}: the chemical potentials and hoppings belong to the bands, as in "
            "model.bands.x.mu. `torch-sfm bands` prints a model's bands in that form, ready to edit",
        )
        require(name in known or name == "name", f"unknown key model.{name}: {suggestion(name, [*known, 'name'])}")
    arguments = {}
    for name, (kind, default) in known.items():
        require(name in given or default is not inspect.Parameter.empty, f"model.{name} is needed, and has no default")
        arguments[name] = convert(given[name], kind, f"model.{name}") if name in given else default
        if name in MAP_KEYS and isinstance(arguments[name], str):
            arguments[name] = _beside_recipe(arguments[name], folder)
    return arguments


def build_model(settings: Tree, folder: Path) -> SpinFermionModel:
    """The model of resolved settings."""
    cls = _class_of(settings, folder)
    return cls(**{name: settings[name] for name in _accepted(cls)})


def resolve_model(given: Tree, folder: Path) -> Tree:
    """Every setting of the model as plain data, from which `build_model` makes it again."""
    arguments, cls = model_arguments(given, folder), _class_of(given, folder)
    accepted = _accepted(cls)
    if cls is SpinFermionModel:
        return cls(**arguments).settings
    # What the recipe leaves out is left to the class, which may have defaults of its own.
    model = cls(**{name: arguments[name] for name in accepted if name in given})
    own = {name: arguments[name] for name in accepted if name not in BASE_KEYS}
    settings = {"name": given["name"], **own, **model.settings}
    for name in given.keys() - accepted.keys() - {"name"}:
        require(
            arguments[name] == settings[name],
            f"model.{name} is given, but {cls.__name__} does not take it: add **settings to its constructor",
        )
    changed = [name for name, value in build_model(settings, folder).settings.items() if value != settings[name]]
    require(
        not changed,
        f"{cls.__name__} changes model.{', model.'.join(changed)} on the way to SpinFermionModel, so a stored run "
        "could not be made again: give its own argument another name",
    )
    return settings
