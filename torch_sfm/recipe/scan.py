"""A recipe's `scan` section: lists of values to sweep, and formulas that compute keys from others.

Each combination of the lists' values is one "point" of the scan, and becomes a run of its own. A scan with "cases" is
several such scans in one folder, each of which adds or replaces some lists and formulas.
"""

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

from torch_sfm.errors import SettingError, require, suggestion
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import USUAL_SETTINGS
from torch_sfm.model.spin_fermion import built_in_settings
from torch_sfm.recipe.models import model_arguments
from torch_sfm.recipe.references import fill_in, follow_references, references_in
from torch_sfm.recipe.schema import NAMING_DEFAULTS, Recipe
from torch_sfm.recipe.text import CASES, set_key
from torch_sfm.recipe.values import convert
from torch_sfm.theory.one_loop import boson_precision, critical_r
from torch_sfm.trees import Tree, as_mapping, flatten, value_at

MAX_POINTS = 1000
VOLUME_POWER = 1.25  # a trajectory's steps each cost in proportion to the volume, and their number to its fourth root
_MAX_FORMULA = 200  # characters
_ONE_LOOP_DECIMALS = 4  # of its r_c; that is far finer than one loop itself is right
_MOST_ONE_LOOP_SITES = 20_000_000  # of space and time; the sums then take some gigabytes
_FREE = "let."  # it starts the key of a free variable, which is swept but which only formulas use
_OF_THE_WHOLE_SCAN = ("run.dir", "run.max_time")
_NUMERIC_KEYS = ["Ly", *(key for key, value in USUAL_SETTINGS.items() if isinstance(value, int | float))]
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
    """The runs of a scan. They lie side by side in `dir`, and `points` lists their recipes, costliest first."""

    dir: Path
    points: list[Recipe]


@functools.cache
def _nesting(settings_as_json: str) -> float:
    """Return the nesting v for some settings. They come as JSON, since a cache takes no dictionary as its key."""
    return SpinFermionModel(**json.loads(settings_as_json)).nesting()


@functools.cache
def _one_loop_r(settings_as_json: str) -> float:
    """Return the critical r of a model at one loop. It is rounded, so that every machine finds the same number."""
    model = SpinFermionModel(**json.loads(settings_as_json))
    if model.lattice.volume > _MOST_ONE_LOOP_SITES:
        raise ValueError("this lattice is too large for one_loop_r; name a smaller one, as in one_loop_r(L=64)")
    return round(critical_r(model, boson_precision(model)), _ONE_LOOP_DECIMALS)


def _evaluate_one_loop_r(keywords: list[ast.keyword], model: Tree) -> float:
    """Compute a call such as one_loop_r(L=80), whose arguments replace some of the model's settings."""
    settings = built_in_settings(model) | {"terms": None}
    for keyword in keywords:
        key = str(keyword.arg)
        if key not in _NUMERIC_KEYS:
            raise ValueError(f"one_loop_r does not take {key}; {suggestion(key, _NUMERIC_KEYS)}")
        kind = float if isinstance(settings[key], float) else int
        settings[key] = convert(f"{_evaluate(keyword.value, model):.12g}", kind, f"one_loop_r: {key}")
    settings["r"] = 1.0  # the result does not depend on it, and so the points of a scan over r share one entry
    return _one_loop_r(json.dumps(settings))


def _evaluate(node: ast.expr, model: Tree) -> float:
    """Compute a parsed formula from the model's settings. Only arithmetic is allowed, so a recipe cannot run code."""
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return float(value)
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="model"), attr=name):
            known = {key: value for key, value in model.items() if isinstance(value, int | float)}
            known |= {"Ly": model["Ly"] or model["L"], "pi": math.pi}
            if name != "v" and name not in known:
                raise ValueError(f"{name} is unknown; {suggestion(name, [*known, 'v'])}")
            deciding = json.dumps(built_in_settings({key: model[key] for key in ("bands", "Q", "coupling")}))
            return _nesting(deciding) if name == "v" else float(known[name])
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, model), _evaluate(right, model))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand, model))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return float(_FUNCTIONS[name](_evaluate(argument, model)))
        case ast.Call(func=ast.Name(id="one_loop_r"), args=[], keywords=keywords):
            return _evaluate_one_loop_r(keywords, model)
    functions = ", ".join([*_FUNCTIONS, "one_loop_r()"])
    raise ValueError(f"use numbers, the model's keys, v, + - * / ** and {functions}, or a [list]")


def _compute(key: str, formula: str, model: Tree) -> str:
    """Return the value of the formula for a key, as text, as if the recipe had given it."""
    require(len(formula) <= _MAX_FORMULA, f"scan.{key} is longer than {_MAX_FORMULA} characters")
    try:
        expression = ast.parse(formula.replace("^", "**"), mode="eval").body
        value = _evaluate(expression, model)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError) as error:
        raise SettingError(f"scan.{key}: cannot compute {formula!r}: {error}") from None
    require(not math.isnan(value), f"scan.{key} uses a key that follows this or a later formula: change their order")
    return f"{value:.12g}"


def _label(key: str, value: Any, keys: list[str]) -> str:
    """Return one swept key's part of a point's name, such as "L=20". `keys` are all the keys that are swept."""
    short = key.rpartition(".")[2]
    namesakes = [other for other in keys if other.endswith(f".{short}")]
    unique = len(namesakes) == 1
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    if key in ("model.twist", "model.Q"):
        text = f"{value[0]:.9g}_{value[1]:.9g}"
    if not re.fullmatch(r"[\w.+-]{1,24}", text):  # it is too long for a folder's name, or has awkward characters
        text = hashlib.sha256(text.encode()).hexdigest()[:6]
    return f"{short if unique else key}={text}"


def _cost(point: Recipe) -> float:
    """Estimate a point's cost, well enough to order the points. Solves take more iterations at a larger β."""
    model = point.settings["model"]
    trajectories = point.run.warmup + point.run.samples
    return float(point.lattice.volume**VOLUME_POWER * model["beta"] ** 0.5 * model["n_flavors"] * trajectories)


def _cases(section: Any) -> dict[str, Tree]:
    """Return the dotted keys of each case of a `scan` section. A scan without cases is one case with no name."""
    require(isinstance(section, dict), "scan must hold keys, each with a list of values or a formula")
    entries = flatten(section)
    common = {key: value for key, value in entries.items() if not f"{key}.".startswith(CASES)}
    cases: dict[str, Tree] = {}
    for key, value in entries.items():
        if key not in common and value is not None:
            name, _, own_key = key.removeprefix(CASES).partition(".")
            is_valid = bool(own_key and re.fullmatch(r"[\w+-]{1,24}", name))
            require(is_valid, f"scan.{key}: a case needs a short name and keys, as in cases: {{wide: {{model.L: 40}}}}")
            cases.setdefault(name, dict(common))[own_key] = value
    return cases or {"": common}


def _lists_and_formulas(case: Tree) -> tuple[Tree, Tree]:
    """Check one case of a scan, and split it into its lists and its formulas, both by their dotted keys."""
    entries = {key: value for key, value in case.items() if value is not None}
    lists = {key: value for key, value in entries.items() if isinstance(value, list)}
    formulas = {key: value for key, value in entries.items() if key not in lists}
    for key in entries:
        require(key.split(".")[0] != "scan" and key not in _OF_THE_WHOLE_SCAN, f"{key} cannot be scanned")
        require(entries[key] not in ([], ""), f"scan.{key} has no values")
        if key.startswith(_FREE):
            name = key.removeprefix(_FREE)
            is_new = name not in (*_NUMERIC_KEYS, "bands", "v", "pi")
            require(key in lists and is_new, f"scan.{key} must be a list, under a name that the model does not have")
            used = any(name in re.findall(r"\w+", formula) for formula in formulas.values())
            require(used, f"no formula of the scan uses scan.{key}")
    return lists, formulas


def _point_tree(base: Tree, chosen: Tree, formulas: Tree, folder: Path) -> tuple[Tree, dict[str, float]]:
    """Return the recipe of the point that has the `chosen` value of each list, and its free variables."""
    point = copy.deepcopy(base)
    for key, value in chosen.items():
        set_key(point, key, value)
    values = flatten(follow_references(point, [key for key in chosen if key.startswith(_FREE)]))
    free = {key: convert(values[key], float, f"scan.{key}") for key in chosen if key.startswith(_FREE)}
    variables = {key.removeprefix(_FREE): value for key, value in free.items()}
    waiting = list(formulas)
    for key, formula in formulas.items():
        model = _known_model(point, waiting, folder)  # it includes the earlier formulas' results
        set_key(point, key, _compute(key, fill_in(f"scan.{key}", formula, point), model | variables))
        waiting.remove(key)
    point = follow_references(point)
    return {section: content for section, content in point.items() if not (free and f"{section}." == _FREE)}, free


def _known_model(point: Tree, waiting: list[str], folder: Path) -> Tree:
    """Return a point's model. A key that refers to a formula which is still `waiting` is nan."""
    references = references_in(point)
    known = [key for key, targets in references.items() if not set(targets) & set(waiting)]
    model = as_mapping(follow_references(point, known).get("model"))
    unknown = list(
        dict.fromkeys(key.split(".")[1] for key in references if key.startswith("model.") and key not in known)
    )
    given = {name: value for name, value in model.items() if name not in unknown}
    return model_arguments(given, folder) | dict.fromkeys(unknown, math.nan)


def _point_name(recipe: Recipe, free: dict[str, float], keys: list[str]) -> str:
    """Return the name of a point's folder, from the values that it has for the swept `keys`."""
    known = free | {"model.Ly": recipe.lattice.Ly}  # the settings of a square have no Ly
    values = {key: known[key] if key in known else value_at(recipe.settings, key) for key in sorted(keys)}
    return "_".join(_label(key, value, keys) for key, value in values.items())


def _scan_folder(recipe: Recipe, base: Tree, lists: Tree, formulas: Tree) -> Path:
    """Return the folder of the scan to which this point belongs: run.dir, or else one named after its settings."""
    if recipe.run.dir:
        return recipe.dir
    specification = recipe.specification
    # A given Ly is part of the name even if this one point happens to be a square.
    if as_mapping(recipe.tree.get("model")).get("Ly"):
        specification.settings["model"]["Ly"] = recipe.lattice.Ly
    # The lists' values stay out of the name, so that a value that is added later joins the same scan.
    swept = {*lists, *formulas}
    following = {key: flatten(base)[key] for key, targets in references_in(base).items() if swept & set(targets)}
    short_hash = specification.short_hash(NAMING_DEFAULTS, [*swept, *following], [sorted(lists), formulas | following])
    return Path("runs") / f"scan_{short_hash}"


def expand(tree: Tree, folder: Path, former_defaults: bool) -> Scan:
    """Turn a recipe with a `scan` section into one recipe for each point, with today's or former defaults."""
    cases = {name: _lists_and_formulas(case) for name, case in _cases(tree["scan"]).items()}
    count = sum(math.prod(map(len, lists.values())) for lists, _ in cases.values())
    require(count <= MAX_POINTS, f"scan has {count} points, and the limit is {MAX_POINTS}: split it")
    base = follow_references({key: value for key, value in tree.items() if key != "scan"}, _OF_THE_WHOLE_SCAN)
    points: dict[str, Recipe] = {}
    for case, (lists, formulas) in cases.items():
        require(bool(case or lists), "scan needs at least one key with a list of values, as in `model.r: [1.1, 1.2]`")
        for values in itertools.product(*lists.values()):
            point, free = _point_tree(base, dict(zip(lists, values, strict=True)), formulas, folder)
            recipe = Recipe(point, folder, former_defaults)
            name = "_".join(filter(None, [case, _point_name(recipe, free, list(lists))]))
            require(name not in points, f"scan lists the point {name} twice")
            require(bool(recipe.run.dir) or not case, "a scan with cases has no folder of its own: give run.dir")
            points[name] = recipe
    parent = _scan_folder(recipe, base, lists, formulas)
    for name, recipe in points.items():
        recipe.move_to(parent / name)
    return Scan(parent, sorted(points.values(), key=_cost, reverse=True))
