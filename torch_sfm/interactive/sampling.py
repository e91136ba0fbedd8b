"""Samples a model or a recipe into a run that is held in memory, with no folder."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.chain import Chain, Observable
from torch_sfm.errors import NumericalError, require
from torch_sfm.goals.until import Until
from torch_sfm.interactive.result import Result
from torch_sfm.launch.start import Launch
from torch_sfm.model import SpinFermionModel
from torch_sfm.monitor.progress import watchers
from torch_sfm.recipe import Recipe, load_recipe
from torch_sfm.recipe.text import as_override
from torch_sfm.storage import Run
from torch_sfm.storage.binning import Binner
from torch_sfm.storage.bins import Bin
from torch_sfm.storage.checkpoints import adopt_field_and_tuning
from torch_sfm.storage.fields import due_fields
from torch_sfm.storage.folder import IN_MEMORY, ChainFolder
from torch_sfm.storage.manifest import describe_launch
from torch_sfm.storage.specification import RunSpecification, placement_of
from torch_sfm.storage.stored_chain import StoredChain

log = logging.getLogger(__name__)

_MAIN_JOB = "critical_v5"  # a model is sampled and measured as in this recipe


class SampleKeeper(Binner):
    """Keeps one chain's bins, and the field of every `fields_every`-th sample, in memory."""

    def __init__(self, fields_every: int | None = None) -> None:
        super().__init__()
        self.fields_every = fields_every
        self.bins: dict[Path, Bin] = {}
        self.fields: dict[int, np.ndarray] = {}

    def on_sample(self, chain: Chain) -> None:
        super().on_sample(chain)
        self.fields |= due_fields(chain, self.fields_every)

    def store(self, chain: Chain) -> None:
        self.bins[ChainFolder(IN_MEMORY, chain.index).bin(self.bin)] = self.contents({"stream": chain.stream})

    def stored_chain(self, chain: Chain) -> StoredChain:
        """Return all that has been kept of the chain, including the bin that is still open."""
        self.on_checkpoint(chain)
        return StoredChain(ChainFolder(IN_MEMORY, chain.index).path, self.bins, frozenset(), self.fields)


def run_to_the_end(chain: Chain) -> list[str]:
    """Run the chain. It has no checkpoint, so Ctrl-C or a failed solve must not lose the samples that it has made.

    Returns:
        The reason why it ended early, as a list of one warning, or an empty list if it finished.
    """
    try:
        chain.run()
    except (KeyboardInterrupt, NumericalError) as error:
        if chain.samples_done == 0:
            raise
        cause = str(error) or "it was interrupted"
        warning = f"the run ended after {chain.samples_done} of {chain.samples} samples: {cause}"
        log.warning("%s", warning)
        return [warning]
    return []


def run_of(chain: Chain, stored: list[StoredChain], problems: list[str], recipe: dict[str, Any] | None = None) -> Run:
    """Return the run that some chains like `chain` have made, from a `recipe` if they have one."""
    specification = RunSpecification.of_chain(chain, recipe)
    run = Run.in_memory(specification, describe_launch(chain, specification, len(stored)) | {"step": 0}, stored)
    run.problems += problems
    return run


def keys_for(model: SpinFermionModel, overridden: Iterable[str]) -> dict[str, Any]:
    """Return the keys that suit the main recipe to a model that is already made."""
    fixed = [key for key in overridden if key.startswith("model")]
    require(not fixed, f"{', '.join(fixed)} cannot override a model that is already made: set it on the model")
    keys = {f"run.{key}": value for key, value in placement_of(model).items()}
    if model.overrides("band_energies", "kinetic_eigenvalues"):  # it then has no hoppings to take a current from
        keys["observables.superfluid_density"] = "off"
    return keys


def require_observables(given: Observable | Iterable[Observable]) -> list[Observable]:
    observables = [given] if isinstance(given, Observable | str | type) else list(given)
    require(
        all(isinstance(observable, Observable) for observable in observables),
        f"observables must be objects, as in [Pairing(every=4)], and not {given!r}",
    )
    return observables


def sample(
    model: SpinFermionModel | str | Path,
    *,
    warmup: int | None = None,
    samples: int | None = None,
    seed: int | None = None,
    observables: Iterable[Observable] = (),
    fields_every: int | None = None,
    progress: bool = True,
    overrides: Mapping[str, Any] | None = None,
) -> Result:
    """Sample a model with the default tuners and observables, and return the result. Nothing is written to disk.

    Ctrl-C, or a notebook's stop button, ends the run early and returns the samples so far, with a warning. So does a
    failed solve. A run that should survive a crash belongs in a folder: see `recorders`, or `torch-sfm sample`.

    Args:
        model: A model, or a recipe, given as its name or its path. A model is run as the recipe `critical_v5` runs its
            own, with 100 trajectories of warm-up and 400 samples.
        warmup: The trajectories in which the sampler is tuned. None is the recipe's number.
        samples: The trajectories after that, on which the observables are measured.
        seed: Runs with different seeds are independent.
        observables: Further ones to measure. Each replaces a default one of the same class.
        fields_every: Keep the field of every so many samples, for `measure`.
        progress: Whether to show progress bars.
        overrides: Any of a recipe's keys, as in {"sampler.action": "schur", "observables.green": "off"}.

    Examples:
        >>> from torch_sfm import SpinFermionModel
        >>> result = sample(SpinFermionModel(L=4, beta=0.4), warmup=10, samples=8, progress=False)
        >>> result["chi"].samples, result["susceptibility"].mean.shape
        (8, (4, 4, 4))
    """
    require(
        isinstance(model, SpinFermionModel | str | Path),
        f"sample() takes a SpinFermionModel or the name of a recipe, and not a {type(model).__name__}",
    )
    require(isinstance(overrides, Mapping | None), 'overrides must be a dictionary, as in {"model.L": 12}')
    given = {"run.warmup": warmup, "run.samples": samples, "run.seed": seed, "run.fields_every": fields_every}
    keys = dict(overrides or {}) | {key: value for key, value in given.items() if value is not None}
    name, made = (_MAIN_JOB, model) if isinstance(model, SpinFermionModel) else (model, None)
    if made is not None:
        keys = keys_for(made, keys) | keys
    wanted = require_observables(observables)
    written = load_recipe(name, [as_override(key, value) for key, value in (keys | {"run.dir": IN_MEMORY}).items()])
    recipe = Recipe(written.tree, written.folder, model=made, observables=wanted)
    run = recipe.run
    require(
        run.max_time is None and "run.dir" not in keys,
        "sample() keeps its run in memory, so run.dir and run.max_time do not apply: use `torch-sfm sample` for those",
    )
    keeper = SampleKeeper(run.fields_every)
    settings = None if wanted else recipe.settings  # a recipe cannot describe observables that were made in Python
    monitor, target, *bars = watchers(progress and run.progress, run.effective_samples)
    goals = Until(run.until, lambda chain: run_of(chain, [keeper.stored_chain(chain)], [], settings), target)
    with Launch(recipe).chain([keeper, monitor, target, goals, *bars]) as chain:
        if run.start_from:
            adopt_field_and_tuning(chain, Path(run.start_from))
        problems = run_to_the_end(chain)
    return Result(run_of(chain, [keeper.stored_chain(chain)], problems, settings))
