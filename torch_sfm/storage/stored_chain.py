"""Reads one chain's bins, leaves out those that come from another run, and finds chains that are copies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_sfm.compat.runs import fits_lattice
from torch_sfm.compat.samples import missing_pairing, samples_with_plain_pairing
from torch_sfm.errors import DamagedFileError
from torch_sfm.model import SpinFermionModel
from torch_sfm.storage.bins import Bin, read_bin, read_sums
from torch_sfm.storage.folder import ChainFolder
from torch_sfm.storage.specification import RunSpecification


@dataclass(frozen=True)
class StoredChain:
    """One chain of a run, as a reader sees it.

    Args:
        folder: The chain's folder.
        bins: Its bins, in order, by their paths.
        fingerprints: What is unique to its samples. Two chains that share any of these are copies of the same chain.
        fields: The fields that were kept, or their files, by the number of their sample.
    """

    folder: Path
    bins: dict[Path, Bin]
    fingerprints: frozenset[tuple[Any, ...]]
    fields: Mapping[int, Path | np.ndarray]
    origin: tuple[str, list[int]] | None = None  # if it was measured on kept fields: their chain, and their samples

    @property
    def name(self) -> str:
        """A text that is the same for all that was measured on this chain of fields."""
        if self.origin:
            return self.origin[0]
        return str(next(iter(self.bins.values())).marks.get("stream") or self.folder)

    @property
    def samples(self) -> int:
        return sum(bin.samples for bin in self.bins.values())

    @property
    def worth(self) -> tuple[int, int]:
        """A key that ranks copies: the one with more samples is kept, or else the one that measured more."""
        quantities = max(len(bin.scalars) + len(bin.arrays) for bin in self.bins.values())
        return self.samples, quantities

    def first_half(self) -> "StoredChain":
        """Return the chain with only the bins that begin in its first half."""
        middle = next(iter(self.bins.values())).first_sample + self.samples / 2
        return replace(self, bins={path: bin for path, bin in self.bins.items() if bin.first_sample < middle})

    def without_first(self, count: int) -> "StoredChain":
        """Return the chain without its first `count` samples.

        Arrays are stored only as sums over bins, so they lose the whole of a bin that is cut.
        """
        bins = {}
        for path, bin in self.bins.items():
            cut = count - bin.first_sample
            if cut <= 0:
                bins[path] = bin
            elif cut < bin.samples:
                scalars = {name: values[cut:] for name, values in bin.scalars.items()}
                trajectories = {name: values[cut:] for name, values in bin.trajectories.items()}
                bins[path] = Bin(count, bin.samples - cut, scalars, trajectories, {}, bin.marks)
        fields = {sample: field for sample, field in self.fields.items() if sample >= count}
        return replace(self, bins=bins, fields=fields)


def _fingerprints(bin: Bin, model: str) -> list[tuple[Any, ...]]:
    """Return the fingerprints of a bin, each with the digest of its `model`.

    One is the name of the chain's random stream. The other is the place and the size of the bin's first move, which
    also tells a chain that has no named stream.
    """
    fingerprints: list[tuple[Any, ...]] = []
    if stream := bin.marks.get("stream"):
        fingerprints.append((model, stream))
    jumps = bin.trajectories.get("esjd", bin.scalars.get("chi", np.zeros(0)))
    moves = np.flatnonzero(jumps > 0)
    if len(moves) > 0:
        first = int(moves[0])
        fingerprints.append((model, bin.first_sample + first, float(jumps[first])))
    return fingerprints


def _why_foreign(bin: Bin, specification: RunSpecification, model: SpinFermionModel, codes: list[Any]) -> str | None:
    """Return what shows that a bin comes from another run, or None. `codes` are those of the run's launches."""
    if bin.marks.get("model") not in (None, specification.sampled_digest, specification.former_digest):
        return "another model"
    ours = specification.measurement_digests()
    for name, theirs in bin.marks.get("measures", {}).items():
        if ours.get(name, theirs) != theirs:
            return f"other settings of {name}"
    if "code" in bin.marks and bin.marks["code"] not in codes:
        return "other code"
    if not (bin.marks or fits_lattice(bin.arrays, model.lattice)):
        return "another lattice"
    return None


def _corrected(path: Path, bin: Bin, model: SpinFermionModel) -> Bin:
    """Return the bin with the pairing that today's observable would have measured."""
    plain = samples_with_plain_pairing(bin.scalars)
    if model.slices.error_order == 1 or "pairing_green" not in bin.arrays or len(plain) == 0:
        return bin
    (green_sum,) = read_sums(path, ["pairing_green"])
    missing = missing_pairing(bin.scalars, green_sum, model.lattice, model.dtau)
    added = missing * np.isin(np.arange(bin.samples), plain)
    scalars = {name: bin.scalars[name] + added for name in ("pairing_d", "pairing_s")}
    channels = replace(bin.arrays["pairing_channels"], correction=missing * len(plain))
    return replace(bin, scalars=bin.scalars | scalars, arrays=bin.arrays | {"pairing_channels": channels})


def read_chain(
    folder: ChainFolder, specification: RunSpecification, model: SpinFermionModel, codes: list[Any], problems: list[str]
) -> StoredChain:
    """Read a chain's bins. One that is damaged, missing or of another run is left out, and named in `problems`."""
    bins: dict[Path, Bin] = {}
    foreign = []
    last_bin = max(folder.bins(), default=-1)
    for index in range(last_bin + 1):
        path = folder.bin(index)
        try:
            bin = read_bin(path)
        except DamagedFileError as error:
            problems.append(f"{error}; its samples are left out")
        except FileNotFoundError:
            problems.append(f"{path} is missing; its samples are left out")
        else:
            if reason := _why_foreign(bin, specification, model, codes):
                foreign.append((path, reason))
            elif any(bin.first_sample == kept.first_sample for kept in bins.values()):
                problems.append(f"{path} repeats the samples of an earlier bin, and is left out: move it away")
            else:
                bins[path] = _corrected(path, bin, model)
    if foreign and not bins:  # the whole chain is foreign, so one message will do
        _, first_reason = foreign[0]
        foreign = [(folder.path, first_reason)]
    problems += [f"{path} comes from a run with {reason}, and is left out: move it away" for path, reason in foreign]
    digest = specification.sampled_digest
    fingerprints = frozenset(each for bin in bins.values() for each in _fingerprints(bin, digest))
    return StoredChain(folder.path, bins, fingerprints, folder.fields())


def find_copies(chains: Iterable[StoredChain]) -> dict[Path, Path]:
    """Find the chains that repeat another. Return the folder of each, mapped to the folder of the one that is kept."""
    owners: dict[tuple[Any, ...], Path] = {}
    copies = {}
    for chain in sorted(chains, key=lambda chain: chain.worth, reverse=True):
        if known := chain.fingerprints & owners.keys():
            copies[chain.folder] = min(owners[fingerprint] for fingerprint in known)
        else:
            owners |= dict.fromkeys(chain.fingerprints, chain.folder)
    return copies
