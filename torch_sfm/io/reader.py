"""A run on disk as numpy arrays. Nothing in the folder is executed or unpickled."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.errors import DamagedFileError, SettingError, StorageError, require
from torch_sfm.io.folder import MANIFEST, chain_folders
from torch_sfm.io.manifest import read_manifest
from torch_sfm.io.shards import Shard, read_shard
from torch_sfm.io.stored_chain import find_copies, read_chain
from torch_sfm.model.lattice import folded_index, momenta
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.subclass import stored_model
from torch_sfm.statistics import Blocks


class Run:
    """A finished or unfinished run, as it stood when this object was made.

    `problems` names what was left out: files that are damaged or missing, chains of other runs, and copies.

    Args:
        folder: The run's folder.
        discard: How many samples to drop from the start of each chain.
    """

    def __init__(self, folder: str | Path, discard: int = 0) -> None:
        self.folder = Path(folder).expanduser()
        if not (self.folder / MANIFEST).is_file():
            raise StorageError(f"{self.folder} is not a run's folder: it has no {MANIFEST}")
        manifest = read_manifest(self.folder)
        self.recipe: dict[str, Any] = manifest["recipe"]
        self.parts: dict[str, Any] = manifest.get("parts", {})
        self.discarded = discard
        try:
            for key in MAP_KEYS:  # or a run could make its reader open any file
                require(not isinstance(self.recipe["model"].get(key), str), f"model.{key} must hold numbers")
            self.model = stored_model(self.recipe["model"])
        except (KeyError, TypeError, AttributeError, SettingError) as error:
            raise DamagedFileError(f"{self.folder / MANIFEST} is damaged: {error}") from error
        self.problems: list[str] = []
        chains = [read_chain(chain, manifest, self.model, self.problems) for chain in chain_folders(self.folder)]
        chains = [chain for chain in chains if chain.shards]
        copies = find_copies(chains)
        self.problems += [f"{copy} repeats {kept.name}, and counts once: remove it" for copy, kept in copies.items()]
        chains = [chain.without_first(discard) for chain in chains if chain.folder not in copies]
        self.stored_chains = [chain for chain in chains if chain.shards]
        self.own_chains = len(self.stored_chains)  # an analysis may add those of other folders, or drop copies
        require(
            not chains or self.own_chains > 0,
            f"discarding {discard} samples leaves none in {self.folder}: lower --discard",
        )

    @property
    def _chains(self) -> list[dict[Path, Shard]]:
        return [chain.shards for chain in self.stored_chains]

    def _shards(self) -> list[Shard]:
        return [shard for chain in self._chains for shard in chain.values()]

    @property
    def chains(self) -> int:
        return len(self._chains)

    @property
    def samples(self) -> int:
        """Those of all chains together."""
        return sum(shard.samples for shard in self._shards())

    @property
    def scalar_names(self) -> list[str]:
        return list(dict.fromkeys(name for shard in self._shards() for name in shard.scalars))

    @property
    def trajectory_names(self) -> list[str]:
        return list(dict.fromkeys(name for shard in self._shards() for name in shard.trajectories))

    @property
    def array_names(self) -> list[str]:
        return list(dict.fromkeys(name for shard in self._shards() for name in shard.arrays))

    def _require(self, name: str, known: list[str]) -> None:
        require(
            name in known or name not in self.array_names,
            f"{name} is an array, which is stored as sums over bins: use mean() or blocks()",
        )
        require(
            name in known or name not in self.scalar_names + self.trajectory_names,
            f"{name} is a number, which is stored sample by sample: use series() or mean()",
        )
        require(name in known, f"{self.folder} holds no {name}; it has {', '.join(known) or 'no samples'}")

    def series(self, name: str) -> list[np.ndarray]:
        """A measured number, or one of the sampler's such as `delta_h`: one array for each chain."""
        self._require(name, self.scalar_names + self.trajectory_names)
        chains = [
            np.concatenate([(shard.trajectories | shard.scalars).get(name, []) for shard in chain.values()])
            for chain in self._chains
        ]
        return [values[~np.isnan(values)] for values in chains]

    def blocks(self, name: str, length: float = 1) -> Blocks:
        """An array's sums over blocks of at least `length` samples, folded as stored (see `unfold`).

        All arrays are cut alike, so a block may hold no measurement of one.
        """
        self._require(name, self.array_names)
        groups = [[p for p in group if name in c[p].arrays] for c in self._chains for group in _group(c, length)]
        sums, counts = None, np.zeros(len(groups), int)
        for index, group in enumerate(groups):
            if arrays := [read_shard(path, name).arrays[name] for path in group]:
                values = np.array([array.values for array in arrays])
                sums = np.zeros((len(groups), *values.shape[1:]), values.dtype) if sums is None else sums
                sums[index] = values.sum(axis=0, dtype=np.result_type(values, float))
                counts[index] = sum(array.count for array in arrays)
        assert sums is not None
        return Blocks(sums, counts)

    def mean(self, name: str) -> np.ndarray:
        """The mean of a number, or of an array, which is then whole and in FFT order."""
        if name in self.scalar_names + self.trajectory_names:
            return np.concatenate(self.series(name)).mean()
        return self.unfold(name, self.blocks(name, self.samples / 16).mean)

    def _axis_names(self, name: str) -> tuple[str, ...]:
        self._require(name, self.array_names)
        return next(shard.arrays[name].axes for shard in self._shards() if name in shard.arrays)

    def _known_axes(self) -> dict[str, np.ndarray]:
        omega, q = momenta(self.model.n_slices) / self.model.dtau, momenta(self.model.L)
        frequencies = {"omega": omega, "fermion_omega": omega + np.pi / self.model.beta}
        kx, ky = self.model.fermion_momenta()
        return frequencies | {"qx": q, "qy": q, "kx": kx, "ky": ky, "band": np.arange(2)}

    def axes(self, name: str) -> dict[str, np.ndarray | None]:
        """The values along each axis of the unfolded array, in order; None for an axis of the user's own."""
        return {axis: self._known_axes().get(axis) for axis in self._axis_names(name)}

    def unfold(self, name: str, values: np.ndarray, is_error: bool = False) -> np.ndarray:
        """Restore the negative half of each folded axis. In `fermion_omega` it is the conjugate."""
        for position, (axis, coordinates) in enumerate(self.axes(name).items()):
            if coordinates is None or values.shape[position] == len(coordinates):
                continue
            if axis == "fermion_omega":
                negative = np.flip(values.take(range(len(coordinates) // 2), position), position)
                values = np.concatenate([values, negative if is_error else negative.conj()], position)
            else:
                values = values.take(folded_index(len(coordinates)), position)
        return values


def _group(chain: dict[Path, Shard], length: float) -> list[list[Path]]:
    """Join neighbouring bins into blocks that are about equal, and no shorter than the longest bin."""
    sizes = np.array([shard.samples for shard in chain.values()])
    count = max(math.floor(sizes.sum() / max(length, sizes.max())), 1)
    block = ((np.cumsum(sizes) - sizes / 2) * count / sizes.sum()).astype(int)
    return [[path for path, b in zip(chain, block, strict=True) if b == index] for index in range(count)]
