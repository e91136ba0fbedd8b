"""Fields that are stored at an interval, so that a new observable can be measured on them afterwards."""

import io
from pathlib import Path

import numpy as np

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.storage.files import HEADER_SIZE, npy_bytes, read_sealed, write_sealed
from torch_sfm.storage.folder import ChainFolder


def read_field(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Read a stored field, and check that it has the model's `shape`."""
    try:
        field = np.load(io.BytesIO(read_sealed(path, "field")[HEADER_SIZE:]), allow_pickle=False)
    except (ValueError, EOFError, DamagedFileError) as error:
        raise DamagedFileError(f"{path} is damaged: remove it, and the other fields can still be used") from error
    require(field.shape == shape, f"{path} holds the field of another lattice: move it away")
    return np.asarray(field)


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

    def on_sample(self, chain: Chain) -> None:
        for sample, field in due_fields(chain, self.every).items():
            write_sealed(ChainFolder(self.run, chain.index).field(sample), "field", npy_bytes(field))
