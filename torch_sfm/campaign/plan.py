"""The lattices of a search. They are the points of a scan over the size, the temperature and the target ratio."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torch_sfm.arguments import as_python, digest
from torch_sfm.errors import require
from torch_sfm.goals.goal import FIRST_CHECK, OPEN_ENDED, Goal, read_goals
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import unusual_settings
from torch_sfm.observables.names import R_AT_TARGET
from torch_sfm.recipe import Recipe
from torch_sfm.recipe.models import model_arguments
from torch_sfm.recipe.scan import expand
from torch_sfm.recipe.target import build_target
from torch_sfm.recipe.text import CASES, apply_override, as_override
from torch_sfm.recipe.values import convert
from torch_sfm.trees import Tree, as_mapping, flatten
from torch_sfm.tuners import ModelTuner

# The correlation ratio that marks the critical point, by the number of components. With one or two there is a true
# transition, Ising's or that of Berezinskii, Kosterlitz and Thouless, and these follow from its universal ξ/L of 0.905
# or 0.751. With three there is none at T > 0, and ξ = 0.28 L is a convention.
CRITICAL_RATIOS = {1: 0.97, 2: 0.957, 3: 0.75}
USUAL_SIZES = (8, 12, 16)
USUAL_BETAS = (6.0, 12.0)
USUAL_GOAL = Goal(percent=0.5, absolute=0.001)  # of r_at_target; the floor serves an r_c near 0

_LADDER = (1 / 3, 1, 3)  # factors on R/(1 − R), which put a run on each side of a true transition
_WARMUP = 200
_WARMUP_WITH_DEFECTS = 800  # the domain walls of one component, and the vortices of two, are slow to heal
_DENSITY_EVERY = 4  # samples; the density is far quieter than the order
_DIGITS = 10  # of β; the others are rounding
_RATIO_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Point:
    """One lattice of a search, at one target ratio.

    Args:
        base: Its recipe, before the search has chosen its twist, its start and its length.
        made: The model, if that was made in Python. Its size and temperature are then taken from `base`.
    """

    base: Recipe
    made: SpinFermionModel | None

    def recipe(self, keys: Tree) -> Recipe:
        """Return its recipe with some dotted keys set."""
        tree, made = copy.deepcopy(self.base.tree), self.made
        for key, value in (keys | {"run.until": None, "run.effective_samples": None, "run.dir": self.base.dir}).items():
            apply_override(tree, as_override(key, value))
        if made is not None:
            lattice = {key: self.base.settings["model"][key] for key in ("L", "Ly", "beta")}
            own = {key.removeprefix("model."): value for key, value in keys.items() if key.startswith("model.")}
            made = made.replace(**lattice | own)
        return Recipe(tree, self.base.folder, model=made)

    @cached_property
    def model(self) -> SpinFermionModel:
        return self.recipe({}).model(torch.device("cpu"))

    @property
    def folder(self) -> Path:
        return self.base.dir

    @property
    def ratio(self) -> float:
        return float(self.tuner.correlation_ratio or 0)

    @cached_property
    def tuner(self) -> ModelTuner:
        return build_target(self.base.settings["target"])

    @cached_property
    def family(self) -> str:
        """A key that it shares with the points of the same model, whatever their size, temperature and disorder."""
        named = unusual_settings(self.model.settings) | {"density": self.base.settings["target"]["density"]}
        return digest(
            {key: value for key, value in named.items() if key not in ("L", "Ly", "beta", "r", "disorder.seed")}
        )

    @property
    def needs_twist(self) -> bool:
        """Whether the search is to choose its twist. It cannot for bands that it does not know."""
        is_given = "twist" in as_mapping(self.base.tree.get("model")) or any(self.model.twist)
        return not (is_given or self.model.g == 0 or self.model.traits.own_bands)

    def __str__(self) -> str:
        return self.folder.name


@dataclass(frozen=True)
class Plan:
    """What a search is to do.

    Args:
        dir: Its folder.
        points: Its lattices, the cheapest first.
        goals: The errors that the largest size must reach.
        most_samples: Of each chain of each lattice.
    """

    dir: Path
    points: list[Point]
    goals: dict[str, Goal]
    most_samples: int

    def goals_of(self, point: Point) -> dict[str, Goal]:
        """Return a point's goals. A smaller lattice only shows the drift, and its critical range of r is wider."""
        largest = max(other.model.L for other in self.points if other.family == point.family)
        inverse_nu = 2 if point.model.n_components == 3 else 1  # a free boson's, or else Ising's
        return {name: goal.loosened((largest / point.model.L) ** inverse_nu) for name, goal in self.goals.items()}


def _numbers(given: Any, what: str) -> list[float]:
    values = as_python(given)
    values = list(values) if isinstance(values, list | tuple | range) else [values]
    is_valid = all(isinstance(value, int | float) and 0 < value < math.inf for value in values)
    require(bool(values) and is_valid, f"the {what} are {given}: give a list of positive numbers")
    return sorted(set(values))


def _common_step(model: Tree, scanned: Tree) -> float:
    """Return the shortest β that is a whole number of slices for each Δτ of the search."""
    listed = scanned.get("model.dtau")
    steps = (
        [convert(each, float, "scan.model.dtau") for each in listed] if isinstance(listed, list) else [model["dtau"]]
    )
    require(all(step > 0 for step in steps), "model.dtau must be positive")
    numerators, denominators = zip(*(Fraction(str(step)).as_integer_ratio() for step in steps), strict=True)
    return math.lcm(*numerators) / math.gcd(*denominators)


def _swept_keys(tree: Tree, model: Tree, sizes: Any, betas: Any) -> Tree:
    """Return the scan's keys for the sizes, the temperatures and the ratios. What the recipe says serves as default."""
    given, scanned = flatten(tree), as_mapping(tree.get("scan"))
    keys: Tree = {}
    if sizes is not None or not ("model.L" in given or "model.L" in scanned):
        keys["scan.model.L"] = _numbers(USUAL_SIZES if sizes is None else sizes, "sizes")
        if model["Ly"] and "model.L" in given:  # a rectangle keeps its shape
            keys["scan.model.Ly"] = f"L * {model['Ly']} / {model['L']}"
    elif "model.L" not in scanned:
        keys["scan.model.L"] = [model["L"]]
    if betas is not None or not ("model.beta" in given or "model.beta" in scanned):
        step = _common_step(model, scanned)
        counts = {max(round(beta / step), 1) for beta in (USUAL_BETAS if betas is None else betas)}
        keys["scan.model.beta"] = [round(count * step, _DIGITS) for count in sorted(counts)]
    elif "model.beta" not in scanned:
        keys["scan.model.beta"] = [model["beta"]]
    if "target.correlation_ratio" not in scanned:
        ratio = convert(given.get("target.correlation_ratio"), float | None, "target.correlation_ratio")
        ratio = CRITICAL_RATIOS.get(model["n_components"], CRITICAL_RATIOS[3]) if ratio is None else ratio
        if model["n_components"] < 3 and 0 < ratio < 1:
            ladder = [factor * ratio / (1 - ratio + factor * ratio) for factor in _LADDER]
            keys["scan.target.correlation_ratio"] = [round(each, _RATIO_DIGITS) for each in ladder]
        else:
            keys["target.correlation_ratio"] = ratio
    return keys


def _usual_keys(tree: Tree, n_components: int) -> Tree:
    """Return the search's own defaults. It measures only what its answer needs, unless the recipe asks for more."""
    keys: Tree = {"run.warmup": _WARMUP if n_components == 3 else _WARMUP_WITH_DEFECTS, "run.tensorboard": False}
    if not isinstance(tree.get("observables"), list):
        has_density = "target.density" in flatten(tree) or "target.density" in as_mapping(tree.get("scan"))
        keys["observables.superfluid_density"] = "off"
        keys["observables.green"] = {"every": _DENSITY_EVERY} if has_density else "off"
    elif "target.density" in flatten(tree) and "green" not in tree["observables"]:
        keys["observables.green"] = {"every": _DENSITY_EVERY}
    given = [*flatten(tree), *as_mapping(tree.get("scan"))]
    return {key: value for key, value in keys.items() if not any(f"{own}.".startswith(f"{key}.") for own in given)}


def make_plan(
    tree: Tree,
    folder: Path,
    sizes: Sequence[int] | None = None,
    temperatures: Sequence[float] | None = None,
    betas: Sequence[float] | None = None,
    made: SpinFermionModel | None = None,
) -> Plan:
    """Return the plan for a recipe's `tree`, which lies in `folder`. A `made` model replaces the recipe's."""
    require(temperatures is None or betas is None, "give the temperatures or their inverses, the betas, but not both")
    betas = None if betas is None else _numbers(betas, "betas")
    betas = betas if temperatures is None else [1 / T for T in _numbers(temperatures, "temperatures")]
    tree = copy.deepcopy(tree)
    for section in ("model", "run", "target", "scan"):
        require(isinstance(tree.get(section) or {}, dict), f"{section} must hold keys, each on its own line")
    for key in ("model.r", "run.start_from"):
        require(key not in as_mapping(tree.get("scan")), f"critical chooses {key} itself: set scan.{key}=null")
    has_cases = any(key.startswith(CASES) for key in flatten(as_mapping(tree.get("scan"))))
    require(not has_cases, "critical chooses its lattices itself, and takes no scan.cases: run it once for each case")
    require(not flatten(tree).get("run.start_from"), "critical starts each lattice by itself: leave out run.start_from")
    if made is not None:
        for key in ("dtau", "n_components", *(() if made.lattice.is_square else ("L", "Ly"))):
            apply_override(tree, as_override(f"model.{key}", getattr(made, key)))
        sizes = USUAL_SIZES if sizes is None else sizes
    model = model_arguments(as_mapping(tree.get("model")), folder)
    for key, value in (_usual_keys(tree, model["n_components"]) | _swept_keys(tree, model, sizes, betas)).items():
        apply_override(tree, as_override(key, value))
    scan = expand(tree, folder, former_defaults=False)
    run = scan.points[0].run
    top = scan.dir
    if not run.dir:
        top = top.with_name(f"critical_{digest([top.name, made and made.description])[:6]}")
    for recipe in scan.points:
        recipe.move_to(top / recipe.dir.name)
    points = [Point(recipe, made) for recipe in scan.points]
    points.sort(key=lambda point: (point.model.beta, point.model.L, point.ratio, str(point)))
    require(run.samples >= FIRST_CHECK, f"critical needs a run.samples of {FIRST_CHECK} or more, or none at all")
    most = run.samples if "samples" in as_mapping(tree.get("run")) else OPEN_ENDED
    return Plan(top, points, read_goals(run.until) or {R_AT_TARGET: USUAL_GOAL}, most)
