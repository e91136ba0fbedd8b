"""One chain's bins as a reader sees them, without strangers, and the marks by which its copies are found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.errors import DamagedFileError
from torch_sfm.io.folder import ChainFolder
from torch_sfm.io.identity import measurement_digests
from torch_sfm.io.shards import Shard, read_shard
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import model_digest


@dataclass(frozen=True)
class StoredChain:
    folder: Path
    shards: dict[Path, Shard]
    marks: frozenset[tuple[Any, ...]]  # two chains that share one are the same chain
    fields: Mapping[int, Path | np.ndarray]  # those that were kept, by their samples

    @property
    def worth(self) -> tuple[int, int]:
        """Of two copies, the one with more samples is kept, or else the one that measured more."""
        shards = self.shards.values()
        return sum(shard.samples for shard in shards), max(len(shard.scalars) + len(shard.arrays) for shard in shards)

    def without_first(self, count: int) -> "StoredChain":
        """Arrays are stored only as sums, so they lose the whole of a bin that is cut."""
        shards = {}
        for path, shard in self.shards.items():
            cut = count - shard.first_sample
            if cut <= 0:
                shards[path] = shard
            elif cut < shard.samples:
                scalars = {name: values[cut:] for name, values in shard.scalars.items()}
                trajectories = {name: values[cut:] for name, values in shard.trajectories.items()}
                shards[path] = Shard(count, shard.samples - cut, scalars, trajectories, {}, shard.identity)
        fields = {sample: field for sample, field in self.fields.items() if sample >= count}
        return replace(self, shards=shards, fields=fields)


def _marks(shard: Shard, model: str) -> list[tuple[Any, ...]]:
    """The stream, and the first move in the bin. The second also serves the first release, which stored no stream."""
    marks: list[tuple[Any, ...]] = [(model, stream)] if (stream := shard.identity.get("stream")) else []
    jumps = shard.trajectories.get("esjd", shard.scalars.get("chi", np.zeros(0)))
    for index in np.flatnonzero(jumps > 0)[:1]:
        marks.append((model, shard.first_sample + int(index), float(jumps[index])))
    return marks


def _why_foreign(shard: Shard, manifest: dict[str, Any], model: SpinFermionModel) -> str | None:
    if shard.identity.get("model") not in (None, model_digest(manifest["recipe"]["model"])):
        return "another model"
    ours = measurement_digests(manifest.get("parts", {}))
    for name, theirs in shard.identity.get("measures", {}).items():
        if ours.get(name, theirs) != theirs:
            return f"other settings of {name}"
    # A bin of the first release does not name its model, but the shapes of its arrays may give it away.
    lengths = dict.fromkeys(("omega", "fermion_omega"), model.n_slices) | dict.fromkeys(
        ("qx", "qy", "kx", "ky"), model.L
    )
    for name in {"susceptibility", "green", "occupation"} & shard.arrays.keys():
        for axis, length in zip(shard.arrays[name].axes, shard.arrays[name].shape, strict=False):
            whole = lengths.get(axis, length)
            if length not in (whole, (whole + 1) // 2 if axis == "fermion_omega" else whole // 2 + 1):
                return "another lattice"
    return None


def read_chain(
    folder: ChainFolder, manifest: dict[str, Any], model: SpinFermionModel, problems: list[str]
) -> StoredChain:
    """Whatever is left out is named in `problems`."""
    shards, foreign = {}, []
    for path in map(folder.shard, range(max(folder.shards(), default=-1) + 1)):
        try:
            shard = read_shard(path)
        except DamagedFileError as error:
            problems.append(f"{error}; its samples are left out")
        except FileNotFoundError:
            problems.append(f"{path} is missing; its samples are left out")
        else:
            if reason := _why_foreign(shard, manifest, model):
                foreign.append((path, reason))
            else:
                shards[path] = shard
    if foreign and not shards:
        foreign = [(folder.path, foreign[0][1])]
    problems += [f"{path} comes from a run with {reason}, and is left out: move it away" for path, reason in foreign]
    digest = model_digest(manifest["recipe"]["model"])
    marks = frozenset(mark for shard in shards.values() for mark in _marks(shard, digest))
    return StoredChain(folder.path, shards, marks, folder.fields())


def find_copies(chains: Iterable[StoredChain]) -> dict[Path, Path]:
    """For the folder of each chain that repeats another, the folder of the one that is kept."""
    owners: dict[tuple[Any, ...], Path] = {}
    copies = {}
    for chain in sorted(chains, key=lambda chain: chain.worth, reverse=True):
        if known := chain.marks & owners.keys():
            copies[chain.folder] = min(owners[mark] for mark in known)
        else:
            owners |= dict.fromkeys(chain.marks, chain.folder)
    return copies
