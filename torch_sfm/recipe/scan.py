"""A recipe's `scan` section: lists of values to sweep, and keys computed from others."""

import ast
import copy
import functools
import hashlib
import itertools
import json
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torch_sfm.errors import SettingError, require
from torch_sfm.io.folder import flatten
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import nesting, read_bands
from torch_sfm.recipe.models import model_arguments
from torch_sfm.recipe.schema import Recipe, fingerprint
from torch_sfm.recipe.text import Tree, as_mapping, set_key
from torch_sfm.recipe.values import convert, suggestion

MAX_POINTS = 1000
_MAX_FORMULA = 200  # characters
_FREE = "let."  # starts the key of a list that only formulas use
_NUMERIC_KEYS = [key for key, value in SpinFermionModel().settings.items() if isinstance(value, int | float)]
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {"sqrt": math.sqrt, "log": math.log, "exp": math.exp, "round": round}


@dataclass(frozen=True)
class Scan:
    """Runs that lie side by side in `dir`, costliest first."""

    dir: Path
    points: list[Recipe]


@functools.cache
def _nesting(bands_as_json: str) -> float:
    return nesting(read_bands(json.loads(bands_as_json))[1])


def _evaluate(node: ast.expr, model: Tree) -> float:
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return float(value)
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="model"), attr=name):
            known = {key: value for key, value in model.items() if isinstance(value, int | float)} | {"pi": math.pi}
            if name != "v" and name not in known:
                raise ValueError(f"{name} is unknown; {suggestion(name, [*known, 'v'])}")
            return _nesting(json.dumps(model["bands"])) if name == "v" else float(known[name])
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, model), _evaluate(right, model))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand, model))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return float(_FUNCTIONS[name](_evaluate(argument, model)))
    raise ValueError(f"use numbers, the model's keys, v, + - * / ** and {', '.join(_FUNCTIONS)}, or a [list]")


def _compute(key: str, formula: str, model: Tree) -> str:
    require(len(formula) <= _MAX_FORMULA, f"scan.{key} is longer than {_MAX_FORMULA} characters")
    try:
        return f"{_evaluate(ast.parse(formula.replace('^', '**'), mode='eval').body, model):.12g}"
    except (SyntaxError, ValueError, ArithmeticError) as error:
        raise SettingError(f"scan.{key}: cannot compute {formula!r}: {error}") from None


def _label(key: str, value: Any, keys: list[str]) -> str:
    short = key.rpartition(".")[2]
    unique = sum(other.endswith(f".{short}") for other in keys) == 1
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    if key == "model.twist":
        text = f"{value[0]:.9g}_{value[1]:.9g}"
    if not re.fullmatch(r"[\w.+-]{1,24}", text):
        text = hashlib.sha256(text.encode()).hexdigest()[:6]
    return f"{short if unique else key}={text}"


def _cost(point: Recipe) -> float:
    """Only the order matters: volume, times more steps for a larger one, times more iterations when colder."""
    model, run = point.model(torch.device("cpu")), point.run
    return math.prod(model.lattice_shape) ** 1.25 * model.beta**0.5 * model.n_flavors * (run.warmup + run.samples)


def expand(tree: Tree, folder: Path, as_first_release: bool = False) -> Scan:
    require(isinstance(tree["scan"], dict), "scan must hold keys, each with a list of values or a formula")
    entries = {key: value for key, value in flatten(tree["scan"]).items() if value is not None}
    lists = {key: value for key, value in entries.items() if isinstance(value, list)}
    formulas = {key: value for key, value in entries.items() if key not in lists}
    for key in entries:
        require(key.split(".")[0] != "scan" and key not in ("run.dir", "run.max_time"), f"{key} cannot be scanned")
        require(entries[key] not in ([], ""), f"scan.{key} has no values")
        if key.startswith(_FREE):
            name = key.removeprefix(_FREE)
            is_new = name not in (*_NUMERIC_KEYS, "bands", "v", "pi")
            require(key in lists and is_new, f"scan.{key} must be a list, under a name that the model does not have")
            used = any(name in re.findall(r"\w+", formula) for formula in formulas.values())
            require(used, f"no formula of the scan uses scan.{key}")
    require(bool(lists), "scan needs at least one key with a list of values, as in `model.r: [1.1, 1.2]`")
    count = math.prod(map(len, lists.values()))
    require(count <= MAX_POINTS, f"scan has {count} points, and the limit is {MAX_POINTS}: split it")
    base = {key: value for key, value in tree.items() if key != "scan"}
    points: dict[str, Recipe] = {}
    for values in itertools.product(*lists.values()):
        point = copy.deepcopy(base)
        free = {}
        for key, value in zip(lists, values, strict=True):
            if key.startswith(_FREE):
                free[key] = convert(value, float, f"scan.{key}")
            else:
                set_key(point, key, value)
        for key, formula in formulas.items():
            model = model_arguments(as_mapping(point.get("model")), folder)
            set_key(point, key, _compute(key, formula, model | {k.removeprefix(_FREE): v for k, v in free.items()}))
        recipe = Recipe(point, folder, as_first_release)
        found = flatten(recipe.settings) | free
        for key in lists.keys() - found.keys():  # a whole section, such as bands of the user's own
            found[key] = functools.reduce(lambda part, k: part[k], key.split("."), recipe.settings)
        name = "_".join(_label(key, found[key], list(lists)) for key in sorted(lists))
        require(name not in points, f"scan lists the point {name} twice")
        points[name] = recipe
    # The lists stay out of the name, so that a value added later joins the same scan.
    swept = {key for key in flatten(recipe.settings) for entry in entries if f"{key}.".startswith(f"{entry}.")}
    parent = (
        recipe.dir
        if recipe.run.dir
        else Path("runs") / f"scan_{fingerprint(recipe.settings, swept, [sorted(lists), formulas])}"
    )
    for name, recipe in points.items():
        recipe.move_to(parent / name)
    return Scan(parent, sorted(points.values(), key=_cost, reverse=True))
