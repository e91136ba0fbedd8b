"""Fields that are stored at an interval, so that a new observable can be measured on them afterwards."""

import io
from pathlib import Path

import numpy as np

from torch_sfm.chain import Callback, Chain
from torch_sfm.errors import DamagedFileError, require
from torch_sfm.storage.files import HEADER_SIZE, read_sealed, write_sealed, writing
from torch_sfm.storage.folder import ChainFolder


def read_field(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Read a stored field, and check that it has the model's `shape`."""
    try:
        field = np.load(io.BytesIO(read_sealed(path, "field")[HEADER_SIZE:]), allow_pickle=False)
    except (ValueError, EOFError, DamagedFileError) as error:
        raise DamagedFileError(f"{path} is damaged: remove it, and the other fields can still be used") from error
    require(field.shape == shape, f"{path} holds the field of another lattice: move it away")
    return np.asarray(field)


class FieldKeeper(Callback):
    """Keeps the field of every `every`-th sample in memory, in the model's precision. With None it keeps none."""

    order = 1

    def __init__(self, every: int | None) -> None:
        require(every is None or every >= 1, f"fields_every is {every}: it must be 1 or more")
        self.every = every
        self.fields: dict[int, np.ndarray | Path] = {}

    def on_sample(self, chain: Chain) -> None:
        sample = chain.samples_done - 1
        if self.every and sample % self.every == 0:
            self._keep(chain, sample, chain.state.phi.to(chain.model.dtype).cpu().numpy())

    def _keep(self, chain: Chain, sample: int, field: np.ndarray) -> None:
        self.fields[sample] = field


class FieldWriter(FieldKeeper):
    """Writes the field of every `every`-th sample into the run's folder, as a file of its own."""

    def __init__(self, run: Path, every: int | None) -> None:
        super().__init__(every)
        self.run = run

    def on_start(self, chain: Chain) -> None:
        """Remove the fields that a killed job wrote after its last checkpoint, since those samples are made anew."""
        for sample, path in ChainFolder(self.run, chain.index).fields().items():
            if sample >= chain.samples_done:
                with writing(path):
                    path.unlink()

    def _keep(self, chain: Chain, sample: int, field: np.ndarray) -> None:
        buffer = io.BytesIO()
        np.save(buffer, field)
        write_sealed(ChainFolder(self.run, chain.index).field(sample), "field", buffer.getbuffer())
