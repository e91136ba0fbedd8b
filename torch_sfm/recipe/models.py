"""A recipe's `model` section, whose `name` and `terms` may stand for classes of the user's own."""

import inspect
from pathlib import Path
from typing import Any

from torch_sfm.errors import require, suggestion
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import names_a_file
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.settings import read_components
from torch_sfm.model.spin_fermion import built_in_settings
from torch_sfm.model.stored import as_passed
from torch_sfm.model.wannier90 import FILE_KEY
from torch_sfm.recipe.components import build_component, find_class, parameters_of, resolve_component
from torch_sfm.recipe.text import Tree
from torch_sfm.recipe.values import BOOLEANS, convert

# Keys that a user may well try under `model`, but that belong under `model.bands`. They get a message of their own.
_BAND_KEYS = ("mu", "μ", "hopping", "hoppings", "t", "t_tilde", "chemical_potential", "filling")


def _class_of(settings: Tree, folder: Path) -> type[SpinFermionModel]:
    if settings.get("name") is None:
        return SpinFermionModel
    return find_class(convert(settings["name"], str, "model.name"), "model", folder)


def _accepted(cls: type) -> dict[str, tuple[Any, Any]]:
    """Return the type and the default of each argument. A constructor with **settings takes its parent's too."""
    own = parameters_of(cls)
    parameters = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return own
    parent = next(base for base in cls.__bases__ if issubclass(base, SpinFermionModel))
    return _accepted(parent) | own


def _beside_recipe(path: str, folder: Path) -> str:
    """Return the path of a file beside the recipe if there is one, and else the path as it was given."""
    beside = folder / path
    return str(beside) if beside.is_file() else path


def _resolve_terms(given: Any, folder: Path) -> Tree | None:
    """Return the name and all arguments of each term that is switched on, under the label that the recipe gave it."""
    require(
        not given or (isinstance(given, dict) and "name" not in given),
        "model.terms must give each term a label, as in model.terms.sextic={name: terms.py:Sextic, w: 0.5}",
    )
    wanted = {label: term for label, term in (given or {}).items() if BOOLEANS.get(str(term).lower(), term)}
    return {label: resolve_component(term, f"model.terms.{label}", folder) for label, term in wanted.items()} or None


def _construct(cls: type[SpinFermionModel], arguments: Tree, folder: Path) -> SpinFermionModel:
    """Make a model from resolved arguments, in which the terms are still plain data."""
    arguments = dict(arguments)
    if terms := arguments.pop("terms", None):
        arguments["terms"] = [build_component(term, f"model.terms.{label}", folder) for label, term in terms.items()]
    return cls(**arguments)


def model_arguments(given: Tree, folder: Path) -> Tree:
    """Return the given values converted to their types, and the defaults of all others. No file is read yet."""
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
    if names_a_file(arguments["bands"]):
        path = convert(given["bands"][FILE_KEY], str, f"model.bands.{FILE_KEY}")
        arguments["bands"] = arguments["bands"] | {FILE_KEY: _beside_recipe(path, folder)}
    coupling = built_in_settings(arguments).get("coupling", "spin")
    arguments["n_components"] = read_components(coupling, arguments["n_components"])
    return arguments | {"terms": _resolve_terms(given.get("terms"), folder)}


def build_model(settings: Tree, folder: Path) -> SpinFermionModel:
    """Make the model from the settings that `resolve_model` returned."""
    cls = _class_of(settings, folder)
    return _construct(cls, {name: settings[name] for name in _accepted(cls)}, folder)


def resolve_model(given: Tree, folder: Path) -> Tree:
    """Return every setting of the model as plain data, from which `build_model` makes it again."""
    arguments = model_arguments(given, folder)
    cls = _class_of(given, folder)
    accepted = _accepted(cls)
    # What the recipe leaves out is left to the class, which may have defaults of its own.
    model = _construct(cls, {name: arguments[name] for name in accepted if name in given}, folder)
    terms = {"terms": arguments["terms"]}  # these name their files, which the model's own settings do not
    if cls is SpinFermionModel:
        return model.settings | terms
    own = {name: arguments[name] for name in accepted if name not in built_in_settings(arguments)}
    settings = {"name": given["name"], **own, **as_passed(model, model.settings)}
    for name in given.keys() - accepted.keys() - {"name"}:
        require(
            arguments[name] == settings[name],
            f"model.{name} is given, but {cls.__name__} does not take it: add **settings to its constructor",
        )
    made_again = build_model(settings | terms, folder).settings
    changed = [name for name, value in model.settings.items() if value != made_again[name]]
    require(
        not changed,
        f"{cls.__name__} changes model.{', model.'.join(changed)} on the way to SpinFermionModel, so a stored run "
        "could not be made again: give its own argument another name",
    )
    return settings | terms
