"""A recipe with every key resolved, and the chain that it describes."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from torch_sfm.chain import Callback, Chain, Observable
from torch_sfm.compat.recipes import with_former_defaults
from torch_sfm.errors import SettingError, require, suggestion
from torch_sfm.goals.goal import OPEN_ENDED, read_goals
from torch_sfm.goals.names import check_goal_names
from torch_sfm.lattice import Lattice
from torch_sfm.limits import MOST_TRAJECTORIES
from torch_sfm.model import SpinFermionModel
from torch_sfm.recipe.components import OBSERVABLES, TUNERS, build_component, resolve_arguments, resolve_component
from torch_sfm.recipe.models import build_model, resolve_model
from torch_sfm.recipe.target import build_target, resolve_target
from torch_sfm.recipe.values import BOOLEANS, Seconds
from torch_sfm.samplers import Watchdog
from torch_sfm.storage.checkpoints import Resume
from torch_sfm.storage.manifest import keeps_former_defaults
from torch_sfm.storage.specification import RunSpecification
from torch_sfm.trees import WAS_LIST, Tree, as_mapping

SECTIONS = ("model", "run", "sampler", "tuners", "target", "observables", "scan")
_USUAL_OBSERVABLES = ("order_parameter", "susceptibility", "identity", "green", "superfluid_density")
_DENSITY_EVERY = "4"  # samples between two measurements of a density that has a target
_MOST_THREADS = 1024  # a larger number is surely a mistake


@dataclass(frozen=True)
class RunSettings:
    """A recipe's `run` section, with its defaults. docs/reference.md says what each key means."""

    dir: Path | None = None
    seed: int = 0
    warmup: int = 300
    samples: int = 1000
    effective_samples: float | None = None
    until: dict[str, Any] | None = None
    max_time: Seconds | None = None
    device: str = "cpu"
    precision: Literal["single", "double"] = "single"
    threads: int | None = None
    start_from: Path | None = None
    checkpoint_every: Seconds = Seconds(30)  # noqa: RUF009
    tensorboard: bool = True
    progress: bool = True
    accept_changed_code: bool = False
    fields_every: int | None = None

    def __post_init__(self) -> None:
        for name in ("seed", "warmup", "samples", "checkpoint_every"):
            require(getattr(self, name) >= 0, f"run.{name} is {getattr(self, name)}: it must not be negative")
        for name in ("effective_samples", "max_time", "threads", "fields_every"):
            value = getattr(self, name)
            require(value is None or value > 0, f"run.{name} is {value}: it must be positive")
        for name in ("warmup", "samples", "effective_samples", "max_time", "checkpoint_every"):
            require(
                (getattr(self, name) or 0) <= MOST_TRAJECTORIES, f"run.{name} must be at most {MOST_TRAJECTORIES:g}"
            )
        threads = self.threads or 1
        require(threads <= _MOST_THREADS, f"run.threads is {threads}: it must be at most {_MOST_THREADS}")


def _resolve_group(given: Any, section: str, built_in: Tree, folder: Path) -> Tree:
    """Resolve the section `tuners` or `observables`. A member that is switched off becomes None.

    `built_in` says for each built-in member whether it is "on" or "off" by default, or gives its default arguments. Any
    other key must name a class.
    """
    require(not isinstance(given, str) or not given, f"{section} must hold keys, such as {next(iter(built_in))}")
    members = as_mapping(given)
    is_list = members.pop(WAS_LIST, False) or isinstance(given, list)
    if is_list:  # a list names all that is wanted
        built_in = dict.fromkeys(built_in, "off")
    resolved: Tree = {}
    for slot, value in (built_in | members).items():
        require(
            slot in built_in or "name" in as_mapping(value),
            f"unknown key {section}.{slot}: {suggestion(slot, built_in)} (one of your own needs name: file.py:Class)",
        )
        is_off = value is None or (isinstance(value, str) and BOOLEANS.get(value.lower()) is False)
        resolved[slot] = None if is_off else resolve_component(value, f"{section}.{slot}", folder)
    return resolved


def _one_spelling(path: str) -> str:
    """Return a path in a standard form. A, A/ and ./A are one run, and must lead to the same folder's name."""
    whole = Path(os.path.abspath(os.path.expanduser(path)))
    return str(whole.relative_to(Path.cwd()) if whole.is_relative_to(Path.cwd()) else whole)


def resolve(tree: Tree, folder: Path, made: SpinFermionModel | None = None) -> Tree:
    """Check a recipe, and return its settings with every default filled in. A `made` model replaces the recipe's."""
    for section in sorted(tree.keys() - SECTIONS):
        # A key such as `L` may have been written at the top, and not in its section.
        nested = [f"{name}.{section}" for name in ("model", "run") if section in NAMING_DEFAULTS.settings[name]]
        advice = f"did you mean {nested[0]}?" if nested else suggestion(section, SECTIONS)
        raise SettingError(f"unknown key {section}: {advice}")
    for section in ("model", "run"):
        given = tree.get(section) or {}
        require(isinstance(given, dict), f"{section} must hold keys, each on its own line, as in `L: 20`")
    target, given_model = resolve_target(tree, folder, is_made=made is not None)
    model = made.description if made else resolve_model(given_model, folder)
    run = resolve_arguments(RunSettings, tree.get("run") or {}, "run", folder)
    run["device"] = run["device"].lower()
    run["until"] = {name: goal.as_setting() for name, goal in read_goals(run["until"]).items()} or None
    if run["until"] and "samples" not in (tree.get("run") or {}):
        run["samples"] = OPEN_ENDED
    if run["start_from"]:
        run["start_from"] = _one_spelling(run["start_from"])
    tuners = dict.fromkeys(TUNERS, "on")
    observables: Tree = dict.fromkeys(OBSERVABLES, "off") | dict.fromkeys(_USUAL_OBSERVABLES, "on")
    if any(model[key] for key in ("g_map", "r_map", "disorder")):  # without these, χ is the same on every site
        observables["local_susceptibility"] = "on"
    if target and target["density"]:
        observables["green"] = {"every": _DENSITY_EVERY}
    return {
        "model": model,
        "run": run,
        "sampler": resolve_component(tree.get("sampler"), "sampler", folder),
        "tuners": _resolve_group(tree.get("tuners"), "tuners", tuners, folder),
        "target": target,
        "observables": _resolve_group(tree.get("observables"), "observables", observables, folder),
    }


# Folders are named against the oldest defaults, so that a change of default can never give two runs one name.
NAMING_DEFAULTS = RunSpecification(with_former_defaults({}, partial(resolve, folder=Path())))


class Recipe:
    """The checked settings of one run, from which its model and its chain are made. `load_recipe` returns one.

    Args:
        tree: The recipe's sections, as nested dictionaries of text.
        folder: Where a user's own files are looked for.
        as_first_release: Whether to fill in the defaults of the first release, for a run that it began.
        model: A model that was made in Python, in place of the section `model`.
        observables: Further observables that were made in Python. Each replaces the recipe's of the same class.

    Attributes:
        settings: All sections as plain data, with every default filled in.
        run: The section `run`, with its keys as attributes.
        dir: The folder in which the run is stored.
    """

    def __init__(
        self,
        tree: Tree,
        folder: Path,
        as_first_release: bool = False,
        model: SpinFermionModel | None = None,
        observables: Sequence[Observable] = (),
    ) -> None:
        self.tree = tree
        self.folder = folder
        self._model = model
        self._observables = observables
        self.former_tree = tree  # what the same command meant when the defaults were others
        fill_in = partial(resolve, folder=folder, made=model)
        self.settings = with_former_defaults(tree, fill_in) if as_first_release else fill_in(tree)
        self.run = RunSettings(**self.settings["run"])
        self.move_to(Path(self.run.dir or self.specification.default_folder(NAMING_DEFAULTS)))
        callbacks = self.callbacks()  # to let each check its arguments now
        if self.run.until:
            check_goal_names(self.run.until, self.model(torch.device("cpu")), callbacks)

    def __repr__(self) -> str:
        model = self.model(torch.device("cpu"))
        return f"<Recipe for {self.run.warmup} + {self.run.samples} trajectories of {model!r}, in {self.dir}>"

    @property
    def specification(self) -> RunSpecification:
        """What the run is, for comparing it with others."""
        return RunSpecification(copy.deepcopy(self.settings))

    @property
    def lattice(self) -> Lattice:
        """The model's lattice."""
        return (self._model or self.model(torch.device("cpu"))).lattice

    def move_to(self, folder: Path) -> None:
        """Choose another folder for the run. This changes only the recipe, and moves no files.

        Args:
            folder: The new value of `dir`.
        """
        try:
            self.dir = folder.expanduser()
        except RuntimeError:
            raise SettingError(f"run.dir is {folder}, but there is no such home folder") from None
        self.settings["run"]["dir"] = str(self.dir)

    def model(self, device: torch.device | None = None) -> SpinFermionModel:
        """Make a new model, in the precision that `run.precision` asks for.

        Args:
            device: Where its tensors lie. None stands for `run.device`.
        """
        dtype = torch.float64 if self.run.precision == "double" else torch.float32
        device = device or torch.device(self.run.device)
        if self._model is None:
            return build_model(self.settings["model"], self.folder).to(device, dtype)
        model = copy.deepcopy(self._model)
        # A needless conversion would round any table that a subclass keeps in double precision.
        return model.to(device) if model.dtype == dtype else model.to(device, dtype)

    def callbacks(self) -> list[Callback]:
        """Make a new sampler with its `Watchdog`, and all tuners and observables that are switched on."""
        callbacks = [build_component(self.settings["sampler"], "sampler", self.folder), Watchdog()]
        for section in ("tuners", "observables"):
            for slot, resolved in self.settings[section].items():
                if resolved is not None:
                    key = f"{section}.{slot}"
                    callback = build_component(resolved, key, self.folder)
                    callback.name = key
                    callbacks.append(callback)
        if self.settings["target"]:
            callbacks.append(build_target(self.settings["target"]))
        replaced = {type(observable) for observable in self._observables}
        return [*(callback for callback in callbacks if type(callback) not in replaced), *self._observables]

    def chain(self, *more: Callback, device: torch.device | None = None, **options: Any) -> Chain:
        """Make a new chain, ready to run. It writes nothing unless `more` holds the `recorders`.

        Args:
            *more: Callbacks to add to those of the recipe.
            device: Where the model's tensors lie. None stands for `run.device`.
            **options: Keyword arguments of `Chain`, such as `samples` or `index`. They replace the recipe's values.
        """
        recipe = self
        for resume in more:
            # The recorders may have a folder other than this recipe's, which `load_recipe` could not look into.
            if isinstance(resume, Resume) and resume.run != self.dir and keeps_former_defaults(resume.run):
                recipe = Recipe(self.former_tree, self.folder, as_first_release=True)
                if resume.recipe is self.settings:
                    resume.recipe = recipe.settings
        counts: Tree = {"warmup": recipe.run.warmup, "samples": recipe.run.samples, "seed": recipe.run.seed}
        return Chain(recipe.model(device), [*recipe.callbacks(), *more], **(counts | options))
