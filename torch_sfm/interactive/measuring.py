"""Measures new observables on the fields that a run has stored."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sfm.chain import Chain, ChainState, Observable
from torch_sfm.errors import require
from torch_sfm.interactive.result import Result
from torch_sfm.interactive.sampling import SampleKeeper, require_observables, run_of, run_to_the_end
from torch_sfm.model import SpinFermionModel
from torch_sfm.monitor.progress import watchers
from torch_sfm.observables import OrderParameter
from torch_sfm.samplers.bias import RECORDED
from torch_sfm.storage import Run
from torch_sfm.storage.fields import ONLY_LATER_FIELDS, read_field
from torch_sfm.storage.stored_chain import StoredChain


class Replay(Chain):
    """A chain with no sampler, whose observables measure on each of some fields that were sampled before."""

    samples_left: Iterator[tuple[np.ndarray, dict[str, float]]]  # each field, with the record that weighs it

    def _find_sampler(self) -> Any:
        return None

    def _trajectory(self) -> ChainState:
        field, record = next(self.samples_left)
        return ChainState(torch.as_tensor(field, dtype=torch.float64, device=self.model.device), record=record)

    def _is_due(self, observable: Observable) -> bool:
        return True


def _weighings(chain: StoredChain, samples: list[int]) -> list[dict[str, float]]:
    """Return what a bias has recorded of each of these samples. Without a bias, that is nothing."""
    records = {
        bin.first_sample + place: {name: bin.trajectories[name][place] for name in RECORDED if name in bin.trajectories}
        for bin in chain.bins.values()
        for place in range(bin.samples)
    }
    return [records[sample] for sample in samples]


def _model_of(run: Run, given: SpinFermionModel | None, accept_changed_code: bool) -> SpinFermionModel:
    if given is not None:
        run.specification.check_model(given, accept_changed_code)
        return given
    settings = run.model.settings
    own = [part["name"] for part in (settings, *(settings["terms"] or {}).values()) if "name" in part]
    require(
        not own,
        f"the run's model has code of your own ({', '.join(own)}), and a run's code is never executed: "
        "pass that model as model=",
    )
    return run.model


def measure(
    run: Result | Run | str | Path,
    observables: Iterable[Observable],
    *,
    model: SpinFermionModel | None = None,
    seed: int = 0,
    progress: bool = True,
    accept_changed_code: bool = False,
) -> Result:
    """Measure observables on each field that a run has kept, and return the result. The run is left as it is.

    Args:
        run: A result, a run, or a run's folder. It must have been sampled with `fields_every`.
        observables: What to measure. Their own `every` is ignored. The order parameter is always measured too.
        model: The run's model. It is needed only if that is a class of your own, or to measure in double precision.
        seed: It sets the observables' noise vectors.
        progress: Whether to show a progress bar.
        accept_changed_code: Whether to take `model` although its code has been edited since the run.

    Examples:
        >>> from torch_sfm import SpinFermionModel, sample
        >>> from torch_sfm.observables import Pairing
        >>> first = sample(SpinFermionModel(L=4, beta=0.4), warmup=10, samples=8, fields_every=2, progress=False)
        >>> measure(first, [Pairing()], progress=False)["pairing_d"].samples
        4
    """
    source = run.run if isinstance(run, Result) else run if isinstance(run, Run) else Run(run)
    wanted = require_observables(observables)
    physics = _model_of(source, model, accept_changed_code)
    kept = [source.sound_fields(index) for index in range(source.chains)]
    was_asked = source.recipe.get("run", {}).get("fields_every")
    cure = ONLY_LATER_FIELDS if was_asked else "sample it with fields_every, or run.fields_every"
    require(any(kept), f"{source.folder} has kept no fields: {'; '.join([*source.problems, cure])}")
    if not any(isinstance(observable, OrderParameter) for observable in wanted):
        wanted.append(OrderParameter())  # its slow quantities show how correlated the fields are, which sets all errors
    measured = []
    problems = list(source.problems)
    for index, (original, samples) in enumerate(zip(source.stored_chains, kept, strict=True)):
        if not samples:
            continue
        keeper = SampleKeeper()
        callbacks = [*copy.deepcopy(wanted), keeper, *watchers(progress)]
        chain = Replay(physics, callbacks, warmup=0, samples=len(samples), seed=seed, index=index)
        fields = [original.fields[sample] for sample in samples]
        chain.samples_left = zip(map(read_field, fields), _weighings(original, samples), strict=True)
        # This ties the noise to the fields, so that measurements on two different runs are independent.
        chain.start_from(torch.as_tensor(read_field(fields[0]), dtype=torch.float64, device=physics.device))
        problems += run_to_the_end(chain)
        measured.append(replace(keeper.stored_chain(chain), origin=(original.name, samples)))
        if not chain.finished:
            break
    return Result(run_of(chain, measured, problems))
