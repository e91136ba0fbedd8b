"""Saving a chain, and taking it up again."""

import io
import logging
import pickle
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sfm.chain import Callback, Chain
from torch_sfm.compat.checkpoints import former_sampler_defaults, upgrade_checkpoint
from torch_sfm.compat.runs import former_checkpoint_digests
from torch_sfm.errors import DamagedFileError, StorageError, is_out_of_memory, require
from torch_sfm.storage.files import HEADER_SIZE, read_sealed, write_sealed, writing
from torch_sfm.storage.folder import ChainFolder, chain_folders
from torch_sfm.storage.locks import claim
from torch_sfm.storage.manifest import check_same_run, record_launch, record_specification
from torch_sfm.storage.specification import CODE_DIGESTS, RunSpecification

log = logging.getLogger(__name__)

_NUMPY_ARRAY = "(numpy array)"  # a numpy array is saved as a dictionary with this one key
_CHECKPOINTS_KEPT = 2  # if the newest is damaged, a resume falls back to the one before it


def _converted(content: Any, convert: Callable[[Any], Any]) -> Any:
    """Apply a conversion to some content, and then to all that lies within its dictionaries, lists and tuples."""
    content = convert(content)
    if type(content) is dict:
        return {key: _converted(value, convert) for key, value in content.items()}
    return type(content)(_converted(item, convert) for item in content) if type(content) in (list, tuple) else content


def _from_numpy(value: Any) -> Any:
    """Turn a number of numpy into Python's and an array into a tensor, since torch cannot load numpy's safely."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {_NUMPY_ARRAY: torch.from_numpy(value.copy())}
    return value.item() if isinstance(value, np.generic) else value


def _to_numpy(value: Any) -> Any:
    """Restore an array that `_from_numpy` turned into a tensor."""
    return value[_NUMPY_ARRAY].cpu().numpy() if type(value) is dict and _NUMPY_ARRAY in value else value


def save_tensors(path: Path, kind: str, content: Any) -> None:
    """Write tensors and plain data to a file with a checksum. `kind` says what it is, such as "checkpoint"."""
    buffer = io.BytesIO()
    torch.save(_converted(content, _from_numpy), buffer)
    # Content that could not be loaded safely is refused now, and not only when the run is to be resumed.
    buffer.seek(0)
    foreign = torch.serialization.get_unsafe_globals_in_checkpoint(buffer)
    require(
        not foreign,
        f"a callback's saved state holds {', '.join(foreign)}: keep to tensors, numbers, strings, lists and dicts",
    )
    write_sealed(path, kind, buffer.getbuffer())


def load_tensors(path: Path, kind: str, device: torch.device) -> Any:
    """Read what `save_tensors` wrote onto a device. Nothing in the file is executed."""
    try:
        body = io.BytesIO(read_sealed(path, kind)[HEADER_SIZE:])
        return _converted(torch.load(body, device, weights_only=True), _to_numpy)
    except (pickle.UnpicklingError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise DamagedFileError(f"{path} is damaged: it holds something other than tensors and numbers") from error


def newest_checkpoint(folder: ChainFolder, device: torch.device) -> dict[str, Any] | None:
    """Load a chain's newest checkpoint that is not damaged. Return None if the chain has never written one."""
    paths = list(folder.checkpoints().values())
    for path in reversed(paths):
        try:
            return dict(load_tensors(path, "checkpoint", device))
        except DamagedFileError as error:
            log.warning("%s%s", error, "; falling back to the checkpoint before it" if path != paths[0] else "")
    if paths or folder.bins():
        raise StorageError(
            f"{folder.path} has no whole checkpoint, so it cannot go on. Its samples are untouched and can be "
            "analysed; restore a checkpoint from a copy, or choose another run.dir"
        )
    return None


def adopt_field_and_tuning(chain: Chain, other_run: Path) -> None:
    """Start a new chain with the last field and the sampler's tuning of another run's chain."""
    folders = [folder for folder in chain_folders(other_run) if folder.checkpoints()]
    require(bool(folders), f"run.start_from is {other_run}, which holds no run with a checkpoint")
    state = newest_checkpoint(folders[chain.index % len(folders)], chain.model.device)
    assert state is not None
    require(
        state["phi"].shape == chain.model.field_shape,
        f"run.start_from has a field of shape {tuple(state['phi'].shape)}, and this model needs "
        f"{chain.model.field_shape}: both runs must have the same L, Ly, β/Δτ and n_components",
    )
    require(chain.sampler.name in state["callbacks"], f"run.start_from did not use the sampler {chain.sampler.name}")
    chain.start_from(state["phi"])
    chain.sampler.adopt_tuning(state["callbacks"][chain.sampler.name])


class Resume(Callback):
    """Locks the chain's folder, checks that it holds this very run, and loads the newest checkpoint."""

    order = -1  # first of all, so that the other callbacks start from the loaded state

    def __init__(
        self, run: Path, recipe: dict[str, Any] | None, chains: int, start_from: Path | None, accept_changed_code: bool
    ) -> None:
        self.run = run
        self.recipe = recipe
        self.chains = chains
        self.start_from = start_from
        self.accept_changed_code = accept_changed_code
        self.marks: dict[str, Any] = {}  # what the chain's bins are marked with; it is set when the warm-up is over

    def on_start(self, chain: Chain) -> None:
        with ExitStack() as held:
            held.enter_context(claim(self.run, chain.index))
            self._resume(chain, ChainFolder(self.run, chain.index))
            self._held = held.pop_all()  # if nothing was refused, the lock is kept until the chain stops

    def _resume(self, chain: Chain, folder: ChainFolder) -> None:
        self._launched = RunSpecification.of_chain(chain, self.recipe)
        check_same_run(self.run, self._launched, self.accept_changed_code)
        if state := newest_checkpoint(folder, chain.model.device):
            require(
                state.get("model") in (chain.model_digest, *former_checkpoint_digests(chain.first_model)),
                f"{folder.path} comes from a run of another model: move it out of {self.run}",
            )
            state = upgrade_checkpoint(state, chain.seed)
            vars(chain.sampler).update(former_sampler_defaults(chain.sampler, state, chain.seed))
            if not 0 < chain.step == state["step"]:  # a chain that is run again may have been moved in between
                chain.load_state_dict(state)
            if chain.index == 0:
                log.info("Resuming after trajectory %d.", chain.step)
        elif self.start_from:
            adopt_field_and_tuning(chain, self.start_from)
        with writing(folder.path):
            for leftover in folder.path.rglob(".*.tmp"):
                leftover.unlink()
            for sample, path in folder.fields().items():
                if sample >= chain.samples_done:  # a killed job wrote it after its last checkpoint
                    path.unlink()
            for step, path in folder.checkpoints().items():
                if step > chain.step:  # it is newer than the one that was loaded, so it could not be read
                    path.replace(path.with_suffix(".damaged"))
        self.marks = {}
        if chain.index == 0:
            record_launch(self.run, RunSpecification.of_chain(chain, self.recipe), chain, self.chains)

    def on_checkpoint(self, chain: Chain) -> None:
        """Once the warm-up is over, the model can no longer move. Record it then, before any bin is written."""
        if not self.marks and not chain.warming_up:
            specification = RunSpecification.of_chain(chain, self.recipe)
            for name, part in self._launched.parts.items():  # a file that is edited now is not the code that runs
                specification.parts[name] |= {kind: part[kind] for kind in CODE_DIGESTS if kind in part}
            self.marks = specification.marks(chain.stream)
            if chain.index == 0:
                record_specification(self.run, specification)

    on_sample = on_checkpoint

    def on_stop(self, chain: Chain) -> None:
        self._held.close()


class Checkpointer(Callback):
    """Saves the chain at the start, at intervals of `seconds`, and at the stop. Only the last two are kept."""

    order = 2  # last of all, so that every other callback has seen the trajectory that is saved

    def __init__(self, run: Path, seconds: float) -> None:
        self.run = run
        self.seconds = seconds

    def save(self, chain: Chain) -> None:
        folder = ChainFolder(self.run, chain.index)
        for callback in chain.callbacks:
            callback.on_checkpoint(chain)
        if chain.step not in folder.checkpoints():
            save_tensors(folder.checkpoint(chain.step), "checkpoint", chain.state_dict())
        with writing(folder.path):
            for path in list(folder.checkpoints().values())[:-_CHECKPOINTS_KEPT]:
                path.unlink()
        self._saved_at = time.monotonic()

    def on_start(self, chain: Chain) -> None:
        self.save(chain)

    def on_sample(self, chain: Chain) -> None:
        if time.monotonic() - self._saved_at >= self.seconds:
            self.save(chain)

    on_warmup_step = on_sample

    def on_stop(self, chain: Chain) -> None:
        if chain.between_steps:  # otherwise an error came when only some callbacks had seen the latest trajectory
            self.save(chain)
