"""Finds the class that a recipe names, and fills in its arguments from its signature.

A "component" is a sampler, an action, a tuner or an observable. To "resolve" its settings is to convert each given
value to its type and to fill in all defaults. Throughout, `key` is the component's dotted place in the recipe, such
as "tuners.metric", and `folder` is where the user's own files are looked for.
"""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, get_args, get_type_hints

from torch_sfm import fermions, observables, samplers, tuners
from torch_sfm.chain import Callback, Observable, Sampler
from torch_sfm.errors import SettingError, require, suggestion
from torch_sfm.model import SpinFermionModel, Term
from torch_sfm.recipe.values import convert
from torch_sfm.storage.user_code import RECIPE_MODULE_PREFIX
from torch_sfm.trees import Tree, as_mapping

# The first of each is the default.
SAMPLERS: dict[str, type] = {"hmc": samplers.HMC, "nuts": samplers.NUTS}
ACTIONS: dict[str, type] = {
    "filtered": fermions.FilteredAction,
    "schur": fermions.SchurAction,
    "paper": fermions.PaperAction,
    "exact": fermions.ExactAction,
}
TUNERS: dict[str, dict[str, type]] = {
    "metric": {"force": tuners.ForceMetric, "paper": tuners.PaperMetric},
    "step_size": {"dual_averaging": tuners.DualAveraging, "paper": tuners.PaperStepSize},
    "length": {"jump": tuners.JumpLength, "paper": tuners.PaperLength},
    "tolerance": {"force": tuners.ForceTolerance},
}
OBSERVABLES: dict[str, type] = dict(observables.BUILT_IN)


def _choices(key: str) -> tuple[dict[str, type], type]:
    """Return the built-in classes that may stand at a key, and the class from which a user's own must derive."""
    section, _, slot = key.partition(".")
    if section == "tuners" and slot in TUNERS:
        return TUNERS[slot], Callback
    if section == "observables" and slot in OBSERVABLES:
        return {slot: OBSERVABLES[slot]}, Observable
    if key == "model":
        return {}, SpinFermionModel
    if key.startswith("model.terms."):
        return {}, Term
    if key == "sampler":
        return SAMPLERS, Sampler
    if key.endswith(".action"):
        return ACTIONS, fermions.FermionAction
    return {}, Callback


@functools.cache
def import_file(path: Path, source: bytes) -> ModuleType:
    """Run a user's Python file as a module. Its `source` is part of the cache's key, so an edit is never missed."""
    name = f"{RECIPE_MODULE_PREFIX}{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def find_class(name: str, key: str, folder: Path) -> type:
    """Return the built-in class of this name, or a user's own, whose name is written file.py:Class or module:Class."""
    built_in, base = _choices(key)
    if name.lower() in built_in:
        return built_in[name.lower()]
    place, colon, class_name = name.rpartition(":")
    require(
        bool(colon and place),
        f"{key}.name is {name!r}: {suggestion(name, built_in) if built_in else 'not built in'} "
        "(a class of your own is written file.py:Class)",
    )
    if place.endswith(".py"):
        paths = [(start / Path(place).expanduser()).resolve() for start in (folder, Path.cwd())]
        require(any(map(Path.is_file, paths)), f"{key}.name: there is no {place} beside the recipe or here")
        path = next(filter(Path.is_file, paths))
        module = import_file(path, path.read_bytes())
    else:
        try:
            module = importlib.import_module(place)
        except (ImportError, TypeError) as error:
            raise SettingError(f"{key}.name: cannot import {place} ({error})") from error
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise SettingError(f"{key}.name: {place} has no class {class_name} derived from {base.__name__}")
    return found


def parameters_of(cls: type) -> dict[str, tuple[Any, Any]]:
    """Return the type and the default of each named argument of a class's constructor."""
    constructor = cls.__init__  # type: ignore[misc]
    hints = get_type_hints(constructor)
    parameters = list(inspect.signature(constructor).parameters.values())[1:]  # the first is `self`
    return {
        parameter.name: (hints.get(parameter.name, Any), parameter.default)
        for parameter in parameters
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def _is_action(kind: Any) -> bool:
    """Return whether an argument of this type takes a fermion action, which is a component within a component."""
    return fermions.FermionAction in (kind, *get_args(kind))


def resolve_arguments(cls: type, given: Tree, key: str, folder: Path) -> Tree:
    """Return a value for every argument of a class: the given one, converted to its type, or else the default."""
    parameters = parameters_of(cls)
    for name in given:
        require(name in parameters, f"unknown key {key}.{name}: {suggestion(name, parameters)}")
    resolved: Tree = {}
    for name, (kind, default) in parameters.items():
        if _is_action(kind):
            resolved[name] = resolve_component(given.get(name), f"{key}.{name}", folder)
        elif name in given:
            resolved[name] = convert(given[name], kind, f"{key}.{name}")
        else:
            require(default is not inspect.Parameter.empty, f"{key}.{name} is needed, and has no default")
            resolved[name] = list(default) if isinstance(default, tuple) else default
    return resolved


def resolve_component(given: Any, key: str, folder: Path) -> Tree:
    """Return a component's `name` and all of its arguments, from whatever the recipe gives at its key."""
    arguments = as_mapping(given)
    built_in, _ = _choices(key)
    name = convert(arguments.pop("name", next(iter(built_in), "")), str, f"{key}.name")
    resolved = resolve_arguments(find_class(name, key, folder), arguments, key, folder)
    return {"name": name.lower() if name.lower() in built_in else name, **resolved}


def build_component(resolved: Tree, key: str, folder: Path) -> Any:
    """Make the object that resolved settings describe. A message about a bad argument gets the key in front."""
    cls = find_class(resolved["name"], key, folder)
    arguments = {}
    for name, (kind, _) in parameters_of(cls).items():
        if _is_action(kind):
            arguments[name] = build_component(resolved[name], f"{key}.{name}", folder)
        else:
            arguments[name] = resolved[name]
    try:
        return cls(**arguments)
    except SettingError as error:
        raise SettingError(f"{key}.{error}") from None
