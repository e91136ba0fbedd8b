"""Fields that are stored at an interval, so that a new observable can be measured on them afterwards."""

import io
import logging
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.storage.files import HEADER_SIZE, npy_bytes, read_sealed, write_sealed
from torch_sfm.storage.folder import ChainFolder

log = logging.getLogger(__name__)

ONLY_LATER_FIELDS = "run.fields_every acts only on later samples, so raise run.samples for those"

_SAME_FIELD = 2e-7  # how far single precision can move a field's φ², as a share of it
_MOST_NAMED = 5  # files in one message
_DAMAGED = "damaged, and left out"
_FOREIGN = "not among this run's samples, and left out"
_UNCHECKED = "used, although the run did not record the φ² that would show them to be its own"


def read_field(kept: Path | np.ndarray) -> np.ndarray:
    """Return a copy of a field that was kept in a file or in memory."""
    if not isinstance(kept, Path):
        return kept.copy()
    return np.asarray(np.load(io.BytesIO(read_sealed(kept, "field")[HEADER_SIZE:]), allow_pickle=False))


def _fault_of(kept: Path, phi2: float | None, shape: tuple[int, ...]) -> str | None:
    """Return what is wrong with a stored field, given the φ² of its sample, or None if that sample is missing."""
    try:
        field = read_field(kept).astype(float)
    except (ValueError, EOFError, OSError, DamagedFileError):
        return _DAMAGED
    if phi2 is None or field.shape != shape:
        return _FOREIGN
    if math.isnan(phi2):
        return _UNCHECKED
    return None if math.isclose(np.square(field).sum(0).mean(), phi2, rel_tol=_SAME_FIELD) else _FOREIGN


def check_fields(
    fields: Mapping[int, Path | np.ndarray], phi2: dict[int, float], shape: tuple[int, ...]
) -> tuple[list[int], list[str]]:
    """Return the samples whose fields can be used, and a message for each kind of fault.

    Args:
        fields: A chain's fields, by their samples.
        phi2: What the chain's bins hold of each sample. A field of any other run has another φ².
        shape: The shape of the model's field.
    """
    sound = []
    faulty: dict[str, list[Path]] = {}
    for sample, kept in fields.items():
        fault = None
        if isinstance(kept, Path) and (fault := _fault_of(kept, phi2.get(sample), shape)):
            faulty.setdefault(fault, []).append(kept)
        if fault in (None, _UNCHECKED):
            sound.append(sample)
    messages = []
    for fault, paths in faulty.items():
        more = f" and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else ""
        names = ", ".join(path.name for path in paths[:_MOST_NAMED])
        messages.append(f"these fields in {paths[0].parent} are {fault}: {names}{more}")
    return sound, messages


def due_fields(chain: Chain, every: int | None) -> dict[int, np.ndarray]:
    """Return the latest field by the number of its sample, if that is a multiple of `every`, and else nothing."""
    sample = chain.samples_done - 1
    return {sample: chain.state.phi.to(chain.model.dtype).cpu().numpy()} if every and sample % every == 0 else {}


class FieldWriter(Callback):
    """Writes the field of every `every`-th sample into the run's folder, as a file of its own. None writes none."""

    order = 1

    def __init__(self, run: Path, every: int | None) -> None:
        require(every is None or every >= 1, f"fields_every is {every}: it must be 1 or more")
        self.run = run
        self.every = every

    def on_start(self, chain: Chain) -> None:
        if self.every and chain.samples_done > 0 and not ChainFolder(self.run, chain.index).fields():
            log.warning("the %d samples so far kept no fields. %s", chain.samples_done, ONLY_LATER_FIELDS)

    def on_sample(self, chain: Chain) -> None:
        for sample, field in due_fields(chain, self.every).items():
            write_sealed(ChainFolder(self.run, chain.index).field(sample), "field", npy_bytes(field))
