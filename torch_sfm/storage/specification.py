"""What a run is. Every question of the kind "is this the same run?" is answered here."""

import copy
import logging
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from torch_sfm.arguments import arguments_of, digest, plain
from torch_sfm.chain import Callback, Chain, Observable, Sampler
from torch_sfm.compat.runs import UNRECORDED_MAPS, without_later_arguments
from torch_sfm.errors import require
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import without_mu
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.naming import model_digest, setting_text, unusual_settings
from torch_sfm.model.stored import as_passed, stored_traits
from torch_sfm.storage.folder import chain_folders
from torch_sfm.storage.user_code import code_digests, is_same_code
from torch_sfm.trees import Tree, flatten
from torch_sfm.tuners import ModelTuner, Tuner

log = logging.getLogger(__name__)

# These keys of the section `run` say how long, where and how visibly a chain runs, and have no bearing on its samples.
_FREE_KEYS = (
    *("dir", "samples", "effective_samples", "until", "max_time", "threads"),
    *("checkpoint_every", "tensorboard", "progress", "accept_changed_code", "fields_every"),
)
CODE_DIGESTS = ("code", "definition")  # the keys of a part that user_code.py fills in
_LONGEST_VALUE = 200  # characters of a setting in a message; a map may have thousands
_LONGEST_NAME = 200  # characters of a folder's name that describe the model; file systems allow 255 in all
_HASH_IN_A_NAME = 6  # characters


@dataclass(frozen=True)
class RunSpecification:
    """All that shapes a run's samples. `Recipe.specification` and `Run.specification` are of this class.

    Args:
        settings: The resolved recipe, with the model at which the chain starts. For a chain that was made in Python,
            it has the sections `model`, `run` and `callbacks`.
        parts: The class, the arguments and a digest of the user's code, for the model and for each sampler, tuner and
            observable, by name. The model's also holds any `maps` that were set after its constructor got its own.
            It is empty where they are not known, as in a recipe that has not made its chain.
        moved: The model's settings that the warm-up has changed, with the values at which it left them.
        former_digest: The digest of the model with which an earlier release marked the run's first bins, if one did.
        is_at_target: Whether it stands for samples that are reweighted to the target correlation ratio.
        is_averaged: Whether it stands for all realisations of the disorder, whatever their seed.
    """

    settings: Tree
    parts: dict[str, Tree] = field(default_factory=dict)
    moved: Tree = field(default_factory=dict)
    former_digest: str | None = None
    is_at_target: bool = False
    is_averaged: bool = False

    @classmethod
    def of_chain(cls, chain: Chain, recipe: Tree | None = None) -> "RunSpecification":
        """Return the specification of a chain as it stands.

        Args:
            chain: The chain.
            recipe: The settings from which it was made, if it has a recipe.
        """
        first = chain.first_model.description
        moved = {key: value for key, value in chain.model.description.items() if value != first.get(key)}
        settings = recipe or _settings_in_python(chain, as_passed(chain.first_model, first))
        parts = describe_parts(chain.first_model, chain.callbacks)
        if chain.model.is_customised:  # the analysis never executes that code, and must be told the traits
            parts["model"] |= stored_traits(chain.model)
        return cls(copy.deepcopy(settings), parts, moved)

    @classmethod
    def of_manifest(cls, manifest: Tree) -> "RunSpecification":
        """Return the specification of a stored run.

        Args:
            manifest: The content of its run.json, in today's format.
        """
        return cls(manifest["recipe"], manifest["parts"], manifest["moved"], manifest.get("former_digest"))

    def as_manifest(self) -> Tree:
        """Return the entries of run.json from which `of_manifest` makes the specification again."""
        return {"recipe": self.settings, "parts": self.parts, "moved": self.moved}

    @property
    def model(self) -> Tree:
        """The settings of the model that is sampled, which is the one at the end of the warm-up."""
        return dict(self.settings["model"] | (self._maps or {}) | self.moved)

    @property
    def _maps(self) -> Tree | None:
        """The maps that a subclass or an edit has set, or None if it is not known whether there are any."""
        return self.parts.get("model", {}).get("maps")

    @property
    def _target(self) -> Tree:
        return next((part["target"] for part in self.parts.values() if "target" in part), {})

    @property
    def target_ratio(self) -> float | None:
        """The correlation ratio to which the warm-up has tuned r, if it did."""
        return self._target.get("correlation_ratio")

    @property
    def target_density(self) -> float | list[float] | None:
        """The density to which the warm-up has tuned μ, if it did."""
        return self._target.get("density")

    def named_settings(self, model: Tree | None = None) -> Tree:
        """Return the settings that name the model in an analysis. A target stands in for the value that it has set.

        Args:
            model: All settings of the model. By default they are those that were sampled.
        """
        named = unusual_settings(model or self.model)
        if density := self.target_density:
            named |= {"bands": without_mu(named["bands"], not isinstance(density, list)), "density": density}
        if self.is_at_target:
            del named["r"]
            named["R"] = self.target_ratio
        if self.is_averaged:
            named.pop("disorder.seed", None)
        return named

    @property
    def sampled_digest(self) -> str:
        """A digest of the very model that is sampled, with its tuned values. The bins are marked with it."""
        return model_digest(self.model)

    def model_digest(self, *ignored: str) -> str:
        """Return a digest that two runs share just if they are of the same model. With one target density, any μ is.

        Args:
            *ignored: Settings in which the models may differ, such as "r" or "disorder.seed".
        """
        ignored = (*ignored, "R") if "r" in ignored else ignored
        return model_digest({key: value for key, value in self.named_settings().items() if key not in ignored})

    def measurement_digests(self) -> dict[str, str]:
        """Return a digest for each observable, which two runs share just if it measures the same thing in both."""
        digests = {}
        for name, part in self.parts.items():
            if part.get("measures"):
                arguments = without_later_arguments(part["class"], part["arguments"])
                arguments.pop("every", None)  # no mean depends on it
                digests[name] = digest([part["class"], arguments])
        return digests

    def marks(self, stream: str | None) -> Tree:
        """Return the digests that are stored with each bin, by which a reader notices copies and other runs' bins.

        Args:
            stream: The chain's `stream`, which names its random numbers.
        """
        marks = {"model": self.sampled_digest, "measures": self.measurement_digests(), "stream": stream}
        return marks | ({"code": self.code} if self.code else {})

    @property
    def code(self) -> dict[str, str]:
        """The digest of the user's code in each part that has any."""
        return {name: part["code"] for name, part in self.parts.items() if part["code"]}

    def digest_without_seed(self) -> str:
        """Return a digest that two runs share just if they differ only in their seed, and so can be joined."""
        parts = {name: _class_and_arguments(part) | {"code": part["code"]} for name, part in self.parts.items()}
        everything = self._shaping_settings() | flatten({"parts": parts, "sampled": self.model_digest()})
        return digest({key: value for key, value in everything.items() if value is not None and key != "run.seed"})

    def _shaping_settings(self) -> Tree:
        """Return the settings that shape the samples, under dotted keys."""
        run = {key: value for key, value in self.settings.get("run", {}).items() if key not in _FREE_KEYS}
        # A generator's state moves between two GPUs, but not between a GPU and a CPU.
        run["device"] = run.get("device", "cpu").partition(":")[0]
        return flatten(self.settings | {"run": run})

    def short_hash(self, defaults: "RunSpecification", skip: Collection[str] = (), extra: Any = None) -> str:
        """Return the hash in the name of a default folder.

        Args:
            defaults: Settings that equal these are left out, so that a key that is added later changes no name.
            skip: Further keys, or whole sections, to leave out.
            extra: Anything else that the name must depend on.
        """
        usual = defaults._shaping_settings().items()
        skipped = tuple(f"{key}." for key in skip)
        settings = [(key, value) for key, value in self._shaping_settings().items() if (key, value) not in usual]
        special = {key: value for key, value in settings if not f"{key}.".startswith(skipped)}
        return digest([special, extra])[:_HASH_IN_A_NAME]

    def default_folder(self, defaults: "RunSpecification") -> Path:
        """Return the folder of a run that has no run.dir. It is named by the first model, the seed and a hash.

        Args:
            defaults: As in `short_hash`.
        """
        named = unusual_settings(self.settings["model"])
        words = [setting_text("bands", named.pop("bands"))]
        words += [f"{key}{setting_text(key, value, digits=6)}" for key, value in named.items()]
        readable = re.sub(r"[^\w.+-]", "", "_".join(words).replace(", ", "_"))[:_LONGEST_NAME]
        return Path("runs") / f"{readable}_seed{self.settings['run']['seed']}_{self.short_hash(defaults)}"

    def check_resumes(self, stored: "RunSpecification", folder: Path, accept_changed_code: bool = False) -> None:
        """Refuse to resume a run if that would mix the samples of two different things, and name the differences.

        Args:
            stored: The run that is to be resumed.
            folder: Its folder.
            accept_changed_code: Whether to let edits of the user's code pass.
        """
        changes = self._changed_settings(stored)
        require(
            not changes,
            f"{folder} holds a run with other settings ({'; '.join(changes)}): restore them, or choose another run.dir",
        )
        if not (stored.parts and self.parts):
            return
        changes = self._changed_parts(stored)
        require(
            not changes,
            f"{folder} holds a run with other callbacks ({'; '.join(changes)}): restore them, or choose another folder",
        )
        if not accept_changed_code:
            self.check_code(stored, folder)

    def edited_parts(self, stored: "RunSpecification") -> list[str]:
        """Return the names of the parts that both runs have, of the same classes, but with other code.

        Args:
            stored: The other run. If an earlier release stored it, it has only one of the two digests.
        """
        edited = []
        for name in stored.parts.keys() & self.parts.keys():
            old, new = stored.parts[name], self.parts[name]
            is_same_class = old.get("class") == new.get("class") and _classes(stored, name) == _classes(self, name)
            if is_same_class and any(old[kind] != new[kind] for kind in CODE_DIGESTS if kind in old and kind in new):
                edited.append(name)
        return sorted(edited)

    def check_code(self, stored: "RunSpecification", folder: Path) -> None:
        """Refuse to add to a run, or to its scan, after an edit of the user's code.

        Args:
            stored: The run.
            folder: Its folder.
        """
        has_samples = any(chain.bins() for chain in chain_folders(folder))  # until then, an observable may be edited
        edited = [name for name in self.edited_parts(stored) if has_samples or not stored.parts[name].get("measures")]
        require(
            not edited,
            f"the code of {', '.join(edited)} has changed since the run in {folder} began, so its averages could mix "
            "two different things. Choose another run.dir. If the edit only mends a fault and changes no result, "
            "accept it with run.accept_changed_code=true, or from Python with recorders(…, accept_changed_code=True)",
        )

    def check_model(self, model: SpinFermionModel, accept_changed_code: bool = False) -> None:
        """Refuse a model that is not the one that was sampled, and name the differences.

        Args:
            model: The model, as the user has made it again.
            accept_changed_code: Whether to let edits of the user's code pass.
        """
        ours = model.description if self._maps is not None else as_passed(model, model.description)
        if "name" in self.model:  # a recipe names a class even if all that it does shows in the settings
            ours = {"name": type(model).__qualname__} | arguments_of(model) | ours
        theirs, ours = _without_files(self.model), _without_files(ours)
        differing = sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key))
        require(not differing, f"the model differs from that of the run in {', '.join(differing)}")
        stored = self.parts.get("model", {})
        require(
            accept_changed_code or not stored.get("code") or is_same_code(stored, model, *model.terms),
            "the code of the model has changed since the run, so its fields belong to another weight. If the edit "
            "changes no result, pass accept_changed_code=True",
        )

    def _changed_settings(self, stored: "RunSpecification") -> list[str]:
        old, new = stored._shaping_settings(), self._shaping_settings()
        if stored._maps is not None and self._maps is not None:
            old |= flatten({"model": stored._maps})
            new |= flatten({"model": self._maps})
        elif self._maps:
            log.warning(UNRECORDED_MAPS, " and ".join(self._maps))
        # The path to the run that this one started from depends on the working folder, so only its last part counts.
        for settings in (old, new):
            if settings.get("run.start_from"):
                settings["run.start_from"] = os.path.basename(os.path.normpath(settings["run.start_from"]))
        # A new argument of a user's callback, whose name is file.py:Class, is judged as an edit of its code.
        for key in new.keys() - old.keys():
            owner = key.rpartition(".")[0]
            if owner != "model" and ":" in str(old.get(f"{owner}.name")):
                del new[key]
        return _differences(old, new, missing="absent")

    def _changed_parts(self, stored: "RunSpecification") -> list[str]:
        changes = [f"{name} is missing" for name in stored.parts if name not in self.parts]
        for name, part in self.parts.items():
            if name not in stored.parts:
                changes.append(f"{name} is new")
                continue
            old, new = _class_and_arguments(stored.parts[name]), _class_and_arguments(part)
            if part["code"]:  # as above, a new argument of a user's class is an edit of its code
                new = {key: value for key, value in new.items() if key in old or key.endswith("class")}
            changes += [f"{name}: {change}" for change in _differences(old, new)]
        return changes


def _classes(specification: RunSpecification, part: str) -> list[str | None]:
    """Return the names of the classes that make up the model, if that is the part. A scan may sweep them."""
    model = specification.settings["model"]
    return [each.get("name") for each in (model, *(model["terms"] or {}).values())] if part == "model" else []


def _disputed_code(specifications: Sequence[RunSpecification]) -> dict[str, list[str | None]]:
    """Return each run's digest of the model's code, and of each observable's, where the runs do not all agree on it."""
    disputed = {}
    for name in sorted({name for each in specifications for name in each.parts}):
        parts = [each.parts.get(name, {}) for each in specifications]
        with_code = [part for part in parts if part.get("code")]
        kind = "definition" if all("definition" in part for part in with_code) else "code"
        bears_on_results = name == "model" or any(part.get("measures") for part in parts)
        if bears_on_results and len({part.get(kind) for part in parts if part}) > 1:
            disputed[name] = [part.get(kind) for part in parts]
    return disputed


def code_variants(specifications: Sequence[RunSpecification]) -> list[str]:
    """Return a text for each run, which differs between two runs if their model or an observable has been edited."""
    disputed = _disputed_code(specifications).values()
    return ["".join(str(digests[index]) for digests in disputed) for index in range(len(specifications))]


def _class_and_arguments(part: Tree) -> Tree:
    return flatten(part.get("arguments", {})) | {"class": part.get("class")}


def _without_files(model: Tree) -> Tree:
    """Return a model's settings without what only a recipe gives them: the files of classes, and labels of terms."""

    def plain_part(part: Tree) -> Tree:
        return dict(plain(part)) | {"name": part.get("name", "").rpartition(":")[2]}

    return plain_part(model) | {"terms": [plain_part(term) for term in (model["terms"] or {}).values()]}


def _differences(old: Tree, new: Tree, missing: str | None = None) -> list[str]:
    """Describe each setting that has changed. One that is absent counts as None, and is shown as `missing`."""

    def shown(value: Any) -> str:
        return str(value) if len(str(value)) <= _LONGEST_VALUE else f"{str(value)[:_LONGEST_VALUE]} …"

    def change(key: str, was: Any, now: Any) -> str:
        is_table = isinstance(was, list) and isinstance(now, list) and len(was) == len(now)
        if is_table and key.partition("[")[0].endswith(MAP_KEYS):  # name its first cell that differs
            place = next(index for index, entry in enumerate(was) if entry != now[index])
            return change(f"{key}[{place}]", was[place], now[place])
        return f"{key} was {shown(was)}, is {shown(now)}"

    changed = [key for key in old | new if old.get(key) != new.get(key)]
    return [change(key, old.get(key, missing), new.get(key, missing)) for key in changed]


def placement_of(model: SpinFermionModel) -> Tree:
    """Return the values of run.device and run.precision that a model has."""
    return {"device": str(model.device), "precision": "double" if model.dtype == torch.float64 else "single"}


def _settings_in_python(chain: Chain, first_model: Tree) -> Tree:
    """Describe a chain that was made in Python. This takes the place of a recipe."""
    run = {"seed": chain.seed, "warmup": chain.warmup, "samples": chain.samples} | placement_of(chain.model)
    shaping = [callback for callback in chain.callbacks if callback.order == 0]  # the recorders have other orders
    callbacks = {callback.name: {"name": type(callback).__name__} for callback in shaping}
    return {"model": first_model, "run": run, "callbacks": callbacks}


def describe_parts(model: SpinFermionModel, callbacks: Sequence[Callback]) -> dict[str, Tree]:
    """Return the `parts` of a specification."""
    passed = as_passed(model, model.settings)
    maps = {key: table for key, table in model.settings.items() if table != passed[key]}
    parts: dict[str, Tree] = {"model": {"code": None, "maps": maps}}
    if model.is_customised:
        parts["model"] |= code_digests(model, *model.terms)
    for callback in callbacks:
        if isinstance(callback, Sampler | Tuner | Observable):
            parts[callback.name] = {
                "class": type(callback).__qualname__,
                "arguments": arguments_of(callback),
                **code_digests(callback),
                "measures": isinstance(callback, Observable),
            }
        if isinstance(callback, ModelTuner):
            parts[callback.name]["target"] = {
                "correlation_ratio": callback.correlation_ratio,
                "density": callback.density,
            }
    return parts
