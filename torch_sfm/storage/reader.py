"""A run as numpy arrays. Nothing in its folder is executed or unpickled."""

import copy
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from torch_sfm.chain.state import LOG_WEIGHT
from torch_sfm.errors import DamagedFileError, SettingError, StorageError, require
from torch_sfm.lattice.fourier import folded_index, momenta
from torch_sfm.model.bands import names_a_file
from torch_sfm.model.maps import MAP_KEYS
from torch_sfm.model.stored import stored_model
from torch_sfm.observables.order_parameter import SLOWEST, UNMEASURED, slope_in_r
from torch_sfm.statistics import Blocks, Estimate, gamma_method
from torch_sfm.storage import export
from torch_sfm.storage.bins import ArraySum, Bin, moment_name, read_sums, snapshot_names
from torch_sfm.storage.fields import check_fields, read_field
from torch_sfm.storage.folder import IN_MEMORY, MANIFEST, chain_folders, find_runs
from torch_sfm.storage.manifest import read_manifest
from torch_sfm.storage.packs import as_folder
from torch_sfm.storage.specification import RunSpecification
from torch_sfm.storage.stored_chain import StoredChain, find_copies, read_chain

log = logging.getLogger(__name__)

# An analysis asks for each array many times, and with a small one, opening the file takes nearly all of the time.
_SMALL_ARRAY = 5000  # entries
_CACHED_READS = 1024  # enough for all bins and arrays of a long run

_BLOCKS_FOR_A_MEAN = 16  # an array is summed in about so many blocks, so that not all bins are in memory at once


@lru_cache(maxsize=_CACHED_READS)
def _read_small_sums(path: Path, names: tuple[str, ...], key: object) -> list[np.ndarray]:
    return read_sums(path, names)


class Run:
    """The samples of a finished or unfinished run, as they stood when this object was made.

    Args:
        folder: The run's folder, or a file that `torch-sfm pack` has made of it.
        discard: How many samples to drop from the start of each chain.

    Attributes:
        model: The model that was sampled. A class of the user's own is replaced by the built-in one.
        recipe: All of its settings, with the model at which the warm-up began.
        specification: Its `RunSpecification`, which says whether another run has the same model or measurements.
        problems: What was left out: files that are damaged or missing, chains of other runs, and copies.

    Examples:
        >>> import tempfile
        >>> from torch_sfm import HMC, Chain, Run, SpinFermionModel, recorders
        >>> from torch_sfm.observables import OrderParameter
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     callbacks = [HMC(), OrderParameter(), *recorders(folder, tensorboard=False, progress=False)]
        ...     chain = Chain(SpinFermionModel(L=4, beta=0.4), callbacks, warmup=0, samples=6).run()
        ...     run = Run(folder, discard=2)
        ...     print(run.scalar_names)
        ...     print([len(values) for values in run.series("chi")])  # one array for each chain
        ['chi', 'chi_q1', 'chi_omega1', 'phi2']
        [4]
    """

    def __init__(self, folder: str | Path, discard: int = 0) -> None:
        self.folder = as_folder(folder)
        if not (self.folder / MANIFEST).is_file():
            inside = len(find_runs(self.folder))
            cure = f". It holds {inside} runs, which `analyze` and `Ensemble.each` take together" if inside else ""
            raise StorageError(f"{folder} is not a run's folder: it has no {MANIFEST}{cure}")
        manifest = read_manifest(self.folder)
        self._describe(RunSpecification.of_manifest(manifest), manifest["launches"])
        folders = chain_folders(self.folder)
        codes = [launch.get("code") for launch in self.launches]
        chains = [read_chain(chain, self.specification, self.model, codes, self.problems) for chain in folders]
        chains = [chain for chain in chains if chain.bins]
        copies = find_copies(chains)
        self.problems += [f"{path} repeats {kept.name}, and counts once: remove it" for path, kept in copies.items()]
        self._keep([chain for chain in chains if chain.folder not in copies], discard)

    def _describe(self, specification: RunSpecification, launches: list[dict[str, Any]]) -> None:
        """Take the recipe and the model from the specification."""
        self.specification = specification
        self.recipe = specification.settings
        self.parts = specification.parts
        self.launches = launches
        self.problems: list[str] = []
        try:
            for key in MAP_KEYS:  # a path in place of a map would let a run make its reader open any file
                require(not isinstance(specification.model.get(key), str), f"model.{key} must hold numbers")
            require(not names_a_file(specification.model.get("bands")), "model.bands must hold the hoppings")
            self.model = stored_model(specification.model, self.parts.get("model", {}))
        except (KeyError, TypeError, AttributeError, SettingError) as error:
            raise DamagedFileError(f"{self.folder / MANIFEST} is damaged: {error}") from error

    def _keep(self, chains: list[StoredChain], discard: int) -> None:
        """Make these the run's chains, without the first `discard` samples of each."""
        self.discarded = int(discard)
        shortened = [chain.without_first(self.discarded) for chain in chains]
        self.stored_chains = [chain for chain in shortened if chain.bins]
        self.own_chains = len(self.stored_chains)  # an analysis may add those of other folders, or drop copies
        require(
            not chains or self.own_chains > 0,
            f"discarding {discard} samples leaves none in {self.folder}: lower --discard",
        )

    @classmethod
    def in_memory(cls, specification: RunSpecification, launch: dict[str, Any], chains: list[StoredChain]) -> "Run":
        """Return a run that has no folder. `torch_sfm.sample` makes its run with this.

        Args:
            specification: What the run is.
            launch: The record of its start, as run.json would hold it.
            chains: The bins of each chain, with the values of their arrays.
        """
        run = cls.__new__(cls)
        run.folder = IN_MEMORY
        run._describe(specification, [launch])
        run._keep([chain for chain in chains if chain.bins], discard=0)
        return run

    def without_first(self, count: int) -> "Run":
        """Return the same run without the start of each chain.

        Args:
            count: How many samples to drop, counted from each chain's very first.
        """
        shorter = copy.copy(self)
        shorter._keep(self.stored_chains, max(count, self.discarded))
        return shorter

    def first_half(self) -> "Run":
        """Return the same run with only the bins that begin in the first half of each chain."""
        shorter = copy.copy(self)
        shorter.stored_chains = [chain.first_half() for chain in self.stored_chains]
        return shorter

    def __repr__(self) -> str:
        names = ", ".join(self.scalar_names + self.array_names) or "nothing yet"
        return f"<Run {self.folder}: {self.samples} samples, chains: {self.chains}\n  {self.model!r}\n  holds: {names}>"

    @property
    def is_stored(self) -> bool:
        """Whether the run lies in a folder, and not in memory."""
        return self.folder != IN_MEMORY

    def _bins(self) -> list[Bin]:
        return [bin for chain in self.stored_chains for bin in chain.bins.values()]

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self.stored_chains)

    @property
    def samples(self) -> int:
        """The number of samples, in all chains together."""
        return sum(bin.samples for bin in self._bins())

    @property
    def scalar_names(self) -> list[str]:
        """The names of the measured numbers."""
        return list(dict.fromkeys(name for bin in self._bins() for name in bin.scalars))

    @property
    def trajectory_names(self) -> list[str]:
        """The names of what the sampler recorded of each trajectory."""
        return list(dict.fromkeys(name for bin in self._bins() for name in bin.trajectories))

    @property
    def array_names(self) -> list[str]:
        """The names of the measured arrays."""
        return list(dict.fromkeys(name for bin in self._bins() for name in bin.arrays if name.isidentifier()))

    def _require(self, name: str, known: list[str]) -> None:
        """Refuse a name that is not among the `known` ones, and say which method would serve it."""
        require(
            name in known or name not in self.array_names,
            f"{name} is an array, which is stored as sums over bins: use the run's mean() or blocks(), "
            "or a summary's spectrum()",
        )
        require(
            name in known or name not in self.scalar_names + self.trajectory_names,
            f"{name} is a number, which is stored sample by sample: use the run's series() or mean(), "
            "or its entry in a summary's observables",
        )
        require(name in known, f"{self.folder} holds no {name}; it has {', '.join(known) or 'no samples'}")

    def padded_series(self, name: str) -> list[np.ndarray]:
        """Return the same as `series`, but with an entry for each sample. It is nan where nothing was measured.

        Args:
            name: The number.
        """
        self._require(name, self.scalar_names + self.trajectory_names)

        def column(bin: Bin) -> np.ndarray:
            return (bin.trajectories | bin.scalars).get(name, np.full(bin.samples, np.nan))

        return [np.concatenate([column(bin) for bin in chain.bins.values()]) for chain in self.stored_chains]

    def series(self, name: str) -> list[np.ndarray]:
        """Return all measurements of a number, as one array for each chain. A biased run's need their `weights`.

        Args:
            name: A measured number such as `chi`, or one of the sampler's such as `delta_h`.
        """
        return [values[~np.isnan(values)] for values in self.padded_series(name)]

    @property
    def is_biased(self) -> bool:
        """Whether it was sampled with a bias, so that its samples have unequal `weights`."""
        return LOG_WEIGHT in self.trajectory_names

    def weights(self, name: str | None = None) -> list[np.ndarray]:
        """Return the weight of each sample, as one array for each chain. Without a bias, all are 1.

        Args:
            name: A number, to get just the weights that go with its `series`. What the sampler records of its own
                work describes the chain as it ran, and has the weight 1.
        """
        describes_chain = name in self.trajectory_names and not str(name).startswith(UNMEASURED)
        if self.is_biased and not describes_chain:
            weights = list(map(np.exp, self.padded_series(LOG_WEIGHT)))
        else:
            weights = [np.ones(chain.samples) for chain in self.stored_chains]
        if name is None:
            return weights
        return [weight[~np.isnan(values)] for weight, values in zip(weights, self.padded_series(name), strict=True)]

    def estimate(self, name: str) -> Estimate:
        """Return the mean of a number with its error and its τ_int, by the Γ method.

        Args:
            name: The number.
        """
        return gamma_method(self.series(name), weights=self.weights(name))

    def slow_series(self) -> dict[str, list[np.ndarray]]:
        """Return the boson's slow quantities as `padded_series` does, also where no observable measured them."""
        known = self.scalar_names + self.trajectory_names
        found = {}
        for name in SLOWEST:
            if stored := [self.padded_series(key) for key in (name, UNMEASURED + name) if key in known]:
                found[name] = [np.fmax(parts[0], parts[-1]) for parts in zip(*stored, strict=True)]  # it skips a nan
        return found

    def _largest_tau(self, quantities: Iterable[list[np.ndarray]]) -> float:
        """Return the largest τ_int of some padded series, with and without the weights, which can hide a slow state."""
        estimates = []
        for chains in quantities:
            measured = [values[~np.isnan(values)] for values in chains]
            estimates.append(gamma_method(measured))
            if self.is_biased:
                weights = [weight[~np.isnan(values)] for weight, values in zip(self.weights(), chains, strict=True)]
                estimates.append(gamma_method(measured, weights=weights))
        taus = [self.samples / estimate.effective_samples for estimate in estimates]
        return max(filter(math.isfinite, taus), default=math.nan)

    def boson_tau(self) -> float:
        """Return the largest τ_int of the boson's slow quantities, in trajectories. It is nan if that is not known."""
        return self._largest_tau(self.slow_series().values())

    def slowest_tau(self) -> float:
        """Return the largest τ_int of the boson's slow quantities, or else of all numbers, in trajectories."""
        return self._largest_tau(self.slow_series().values() or map(self.padded_series, self.scalar_names))

    def _values(self, path: Path, bin: Bin, names: Sequence[str]) -> list[np.ndarray]:
        """Return some of a bin's arrays. Those of a run on disk are read only now, when they are needed."""
        if not self.is_stored:
            return [bin.arrays[each].values for each in names]
        is_small = math.prod(bin.arrays[names[0]].shape) <= _SMALL_ARRAY
        return _read_small_sums(path, tuple(names), self._key) if is_small else read_sums(path, names)

    @cached_property
    def _key(self) -> object:
        """It keeps this reader's cached arrays apart from those of a later one, whose files may have changed."""
        return object()

    def _sum(self, path: Path, bin: Bin, name: str, factor: Polynomial | None) -> ArraySum:
        """Return an array's sum over one bin."""
        coefficients: list[Any] = [1.0]
        if factor is not None:
            coefficients = factor(Polynomial([slope_in_r(self.model, bin.scalars)[0], 1])).coef.tolist()
        names = [moment_name(name, power) for power in range(len(coefficients))]
        moments = self._values(path, bin, names)
        values = sum(map(np.multiply, coefficients, moments)) + bin.arrays[name].correction
        weight = np.dot(coefficients, [bin.arrays[each].weight for each in names])
        return replace(bin.arrays[name], values=np.asarray(values), weight=weight)

    def _groups(self, length: float) -> list[list[tuple[Path, Bin]]]:
        return [group for chain in self.stored_chains for group in _group(chain.bins, length)]

    def block_sizes(self, length: float = 1) -> list[int]:
        """Return the number of samples in each of the `blocks`, chain after chain.

        Args:
            length: The fewest samples in a block.
        """
        return [sum(bin.samples for _, bin in group) for group in self._groups(length)]

    def blocks(self, name: str, length: float = 1, factor: Polynomial | None = None) -> Blocks:
        """Return an array's weighted sums over blocks of neighbouring samples, from which a jackknife gives errors.

        The sums are folded as they were stored: a symmetric axis holds only its non-negative half, and `unfold`
        restores the other. All arrays are cut into the same blocks, so a block may hold no measurement of one.

        Args:
            name: The array.
            length: The fewest samples in a block.
            factor: A parabola in ∂S/∂r that multiplies each sample's weight. This needs a run with a tuned r.
        """
        self._require(name, self.array_names)
        has_moments = any(moment_name(name, 1) in bin.arrays for bin in self._bins())
        require(factor is None or has_moments, "only a run with target.correlation_ratio can reweight its arrays")
        groups = self._groups(length)
        sums = None
        counts = np.zeros(len(groups), int)
        weights = np.zeros(len(groups))
        for index, group in enumerate(groups):
            arrays = [self._sum(path, bin, name, factor) for path, bin in group if name in bin.arrays]
            if not arrays:
                continue
            values = np.array([array.values for array in arrays])
            if sums is None:
                sums = np.zeros((len(groups), *values.shape[1:]), values.dtype)
            sums[index] = values.sum(axis=0, dtype=np.result_type(values, float))
            counts[index] = sum(array.count for array in arrays)
            weights[index] = sum(array.weight for array in arrays)
        assert sums is not None
        return Blocks(sums, counts, weights)

    def snapshot_counts(self, name: str) -> tuple[int, int]:
        """Return how many `snapshots` there are, and how many samples the bins that hold them have.

        Args:
            name: The array.
        """
        stacked, _ = snapshot_names(name)
        bins = [bin for bin in self._bins() if stacked in bin.arrays]
        return sum(bin.arrays[stacked].count for bin in bins), sum(bin.samples for bin in bins)

    def snapshots(self, name: str, length: float = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield an array that was stored for each sample, and those samples' weights, one block at a time.

        Args:
            name: The array. The only built-in one is `local_static_field`.
            length: The fewest samples in a block.
        """
        names = snapshot_names(name)
        for group in self._groups(length):
            parts = [self._values(path, bin, names) for path, bin in group if names[0] in bin.arrays]
            if parts:
                values, weights = map(np.concatenate, zip(*parts, strict=True))
                yield values, weights

    def sound_fields(self, chain: int = 0) -> list[int]:
        """Return the samples whose fields were kept. Those damaged or of another run are only named in `problems`.

        Args:
            chain: Which chain's fields, counted from 0.
        """
        require(0 <= chain < self.chains, f"chain is {chain}, and {self.folder} has {self.chains} chains with samples")
        stored = self.stored_chains[chain]
        samples = [bin.first_sample + place for bin in stored.bins.values() for place in range(bin.samples)]
        phi2 = self.slow_series().get("phi2", [np.full(len(samples), np.nan)] * self.chains)[chain]
        sound, problems = check_fields(stored.fields, dict(zip(samples, phi2, strict=True)), self.model.field_shape)
        for problem in problems:
            if problem not in self.problems:
                log.warning("%s", problem)
                self.problems = [*self.problems, problem]
        return sound

    def fields(self, chain: int = 0) -> Iterator[np.ndarray]:
        """Yield the `sound_fields` that were kept with `fields_every`, in the order in which they were sampled.

        Args:
            chain: Which chain's fields, counted from 0.
        """
        for sample in self.sound_fields(chain):
            yield read_field(self.stored_chains[chain].fields[sample])

    def to_xarray(self) -> Any:
        """Return an `xarray.Dataset`. This needs the extra `xarray`.

        Each number runs over `chain` and `sample`, and is nan where it was not measured. Each array is its mean, with
        labelled axes in FFT order, and `NAME_error` holds its error. The attributes are the model's settings.
        A biased run also has `weight`, as in `dataset.chi.weighted(dataset.weight).mean()`.
        """
        return export.to_xarray(self)

    def to_arviz(self) -> Any:
        """Return the chains for ArviZ, cut to the length of the shortest. This needs the extra `arviz`.

        The group `posterior` holds the numbers that were measured on every sample, and `sample_stats` what the sampler
        recorded. Numbers that were measured on every fourth sample are in the group `every_4`, and so on.

        ArviZ knows no weights. So for a biased run, these groups repeat each sample as often as its weight asks. The
        samples as they were drawn are in `biased_posterior` and so on, and `sample_stats` has their `log_weight`.
        """
        return export.to_arviz(self)

    def to_pyerrors(self) -> dict[str, Any]:
        """Return each number as a `pyerrors.Obs`, with the chains as its replicas. This needs the extra `pyerrors`."""
        return export.to_pyerrors(self)

    def mean(self, name: str) -> np.ndarray:
        """Return the mean of a number, or of an array, which is then whole and in FFT order.

        Args:
            name: The number or the array.
        """
        if name in self.scalar_names + self.trajectory_names:
            return np.average(np.concatenate(self.series(name)), weights=np.concatenate(self.weights(name)))
        return self.unfold(name, self.blocks(name, self.samples / _BLOCKS_FOR_A_MEAN).mean)

    def axes(self, name: str) -> dict[str, np.ndarray | None]:
        """Return the values along each axis of the whole array, in order. An axis of the user's own has None.

        Args:
            name: The array.
        """
        self._require(name, self.array_names)
        omega = momenta(self.model.n_slices) / self.model.dtau
        qx, qy = self.model.lattice.momenta()
        kx, ky = self.model.fermion_momenta()
        frequencies = {"omega": omega, "fermion_omega": omega + np.pi / self.model.beta}
        known = frequencies | {"qx": qx, "qy": qy, "kx": kx, "ky": ky, "band": np.arange(2)}
        names = next(bin.arrays[name].axes for bin in self._bins() if name in bin.arrays)
        return {axis: known.get(axis) for axis in names}

    def unfold(self, name: str, values: np.ndarray, is_error: bool = False) -> np.ndarray:
        """Restore the negative half of each folded axis. In `fermion_omega` that half is the conjugate.

        Args:
            name: The array.
            values: Its mean or its error, in the shape in which it is stored.
            is_error: Whether they are errors, which are not conjugated.
        """
        for position, (axis, coordinates) in enumerate(self.axes(name).items()):
            if coordinates is None or values.shape[position] == len(coordinates):
                continue
            if axis == "fermion_omega":
                negative = np.flip(values.take(range(len(coordinates) // 2), position), position)
                values = np.concatenate([values, negative if is_error else negative.conj()], position)
            else:
                values = values.take(folded_index(len(coordinates)), position)
        return values


def _group(chain: dict[Path, Bin], length: float) -> list[list[tuple[Path, Bin]]]:
    """Join neighbouring bins into blocks that are about equal, and no shorter than `length` or the longest bin."""
    sizes = np.array([bin.samples for bin in chain.values()])
    count = max(math.floor(sizes.sum() / max(length, sizes.max())), 1)
    # The chain is cut into `count` equal stretches, and each bin goes to the one that holds its middle.
    middles = np.cumsum(sizes) - sizes / 2
    stretches = (middles * count / sizes.sum()).astype(int)
    groups: list[list[tuple[Path, Bin]]] = [[] for _ in range(count)]
    for (path, bin), stretch in zip(chain.items(), stretches, strict=True):
        if stretch < count:  # only an empty bin at the very end lies beyond the last
            groups[stretch].append((path, bin))
    return groups
