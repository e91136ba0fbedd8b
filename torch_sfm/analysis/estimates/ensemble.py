"""Weighted blocks of samples with their model, which every estimate and every fit starts from."""

import logging
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sfm.analysis.estimates.balance import all_samples
from torch_sfm.analysis.estimates.gathering import gather, run_folders
from torch_sfm.analysis.estimates.grouping import by_value, one_series
from torch_sfm.analysis.estimates.histograms import Series, joined_histograms, reaching
from torch_sfm.analysis.estimates.symmetries import Symmetries, near_symmetries, non_negative_half
from torch_sfm.analysis.estimates.target import RunAtTarget
from torch_sfm.errors import CannotFitError, SettingError, require
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables import BUILT_IN, Identity, StochasticObservable
from torch_sfm.observables.names import R_AT_TARGET
from torch_sfm.observables.order_parameter import slope_in_r
from torch_sfm.statistics import Blocks, Estimate, gamma_method, jackknife
from torch_sfm.statistics.jackknife import block_length
from torch_sfm.statistics.realisations import mean_of_each, one_block_each
from torch_sfm.storage import Run

log = logging.getLogger(__name__)

# The folder of a run or of a scan, a `Run`, a `Result`, an `Ensemble`, or a list of any of these.
Sources = Any
# It takes a table with a row for each sample and a column for each number, and returns such a table.
PerSample = Callable[[np.ndarray], np.ndarray]

NO_DISORDER = "model.disorder has no width, so its seeds are all one model: set model.disorder.g or model.disorder.r"
_FOLDED_AXES = ("omega", "qx", "qy", "kx", "ky")


def has_disorder(model: SpinFermionModel) -> bool:
    return bool(model.disorder and (model.disorder["g"] or model.disorder["r"]))


def binder_cumulant(second: np.ndarray, fourth: np.ndarray, n_components: int) -> np.ndarray:
    """Return B from the means of χ(0,0) and of its square."""
    with np.errstate(invalid="ignore"):
        return 1 - n_components / (n_components + 2) * fourth / second**2


class Ensemble(ABC):
    """Samples of one model, in weighted blocks that are independent of each other. A jackknife of them gives errors.

    Make one with `of`, `reweighted`, `at_target` or `over_disorder`. Each takes sources, as all fits do: the folder of
    a run or of a scan, a `Run`, a `Result`, an `Ensemble`, or a list of any of these. A `Summary` is that of one run.

    Args:
        runs: The runs whose samples it holds.

    Attributes:
        run: The first of them, which knows the arrays' axes.
        model: The model whose averages it gives. For an average over disorder, that is its first realisation.
        specification: The `RunSpecification` that says whether another ensemble has the same model.

    Examples:
        >>> from torch_sfm import SpinFermionModel, sample
        >>> result = sample(SpinFermionModel(L=4, beta=0.4, r=2), warmup=0, samples=16, progress=False)
        >>> stiffer = Ensemble.reweighted(result, r=2.02)
        >>> stiffer.observables["phi2"].mean < result["phi2"].mean
        True
    """

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs
        self.run = runs[0]
        self.model = runs[0].model
        self.specification = runs[0].specification

    def __repr__(self) -> str:
        return f"<Ensemble of {sum(run.samples for run in self.runs)} samples of {self.model!r}>"

    @staticmethod
    def each(sources: Sources, discard: int = 0, block_length: float | None = None) -> "list[Ensemble]":
        """Return an ensemble for each run. Runs that differ only in their seed are joined, and copies count once.

        Args:
            sources: The runs. Ensembles among them are returned as they are.
            discard: How many samples to drop from the start of each chain.
            block_length: The samples in each block. None chooses it from τ_int.
        """
        found = _listed(sources)
        require(bool(found), "there is no run to analyse: the list is empty")
        require(discard >= 0, f"discard is {discard}: it must not be negative")
        gathered = gather([run for run in found if not isinstance(run, Ensemble)], Path(), discard)
        for warning in [*gathered.warnings, *(problem for run in gathered.runs for problem in run.problems)]:
            log.warning(warning)
        ensembles = [source for source in found if isinstance(source, Ensemble)]
        return ensembles + [AsSampled(run, block_length) for run in gathered.runs]

    @staticmethod
    def of(sources: Sources, discard: int = 0, block_length: float | None = None) -> "Ensemble":
        """Return the ensemble of one run, or of several that differ only in their seed.

        Args:
            sources: The runs.
            discard: How many samples to drop from the start of each chain.
            block_length: The samples in each block. None chooses it from τ_int.
        """
        found = Ensemble.each(sources, discard, block_length)
        require(len(found) == 1, f"these are {len(found)} runs that differ in more than run.seed: use Ensemble.each")
        return found[0]

    @staticmethod
    def reweighted(sources: Sources, r: float) -> "Ensemble":
        """Return the ensemble at an r that was not sampled. It has the runs' numbers, but not their arrays.

        Args:
            sources: One run, or several that differ only in r. These are joined by multi-histogram reweighting.
            r: The new r. It is refused if the samples are worth too little there.
        """
        return Reweighted(one_series(Ensemble.each(sources), "r"), float(r))

    @staticmethod
    def at_target(sources: Sources) -> "Ensemble":
        """Return the ensemble at the r where the correlation ratio meets its target. It has the arrays too.

        Its errors include that of this r, which is `observables["r_at_target"]`.

        Args:
            sources: Runs of one model with the same `target.correlation_ratio`. Their tuned r may differ.
        """
        parts = Ensemble.each(sources)
        sampled = [part for part in parts if isinstance(part, AsSampled) and part.specification.target_ratio]
        require(len(sampled) == len(parts), "only runs that have a target.correlation_ratio can be reweighted to it")
        each = one_series([AtTarget([part.to_target]) for part in sampled])
        return AtTarget([run for ensemble in each for run in ensemble.parts])

    @staticmethod
    def over_disorder(sources: Sources) -> "OverDisorder":
        """Return the average over the realisations of disorder. Errors come from their spread, or from their noise.

        Args:
            sources: Runs that differ only in `model.disorder.seed`, which may be reweighted ones. Those with a target
                correlation ratio are each taken at their own `r_at_target`.
        """
        reported = [ensemble.reported for ensemble in Ensemble.each(sources)]
        realisations = by_value(one_series(reported, "disorder.seed"), "disorder.seed").values()
        require(len(realisations) > 1, "an average over disorder needs two values of model.disorder.seed or more")
        require(all(has_disorder(runs[0].model) for runs in realisations), NO_DISORDER)
        return OverDisorder([runs[0] if len(runs) == 1 else EachAlike(runs) for runs in realisations])

    @abstractmethod
    def _numbers(self, names: Sequence[str], per_sample: PerSample) -> Blocks:
        """Return blocks of a function of some numbers, which is taken sample by sample."""

    @abstractmethod
    def blocks(self, name: str) -> Blocks:
        """Return nearly independent blocks of an array, folded as it is stored. `Run.unfold` makes it whole.

        Args:
            name: The array.
        """

    def _series(self) -> Series:
        """Return what a reweighting in r needs."""
        raise SettingError("only the runs themselves can be reweighted in r, not an average or a reweighted ensemble")

    def _blocked_estimate(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name == "binder":
            return jackknife(lambda chi: binder_cumulant(chi[0], chi[1], self.model.n_components), self.chi_moments())
        return jackknife(lambda means: means[0], self.number_blocks(name))

    def _estimate(self, name: str) -> Estimate:
        mean, error = self._blocked_estimate(name)
        return Estimate(float(mean), float(error), samples=sum(run.samples for run in self.runs))

    @property
    def reported(self) -> "Ensemble":
        """The ensemble that gives χ⁻¹ and the exponents: a run's `at_target` if it reaches that, or else itself."""
        return self

    def _number_names(self) -> list[str]:
        names = [name for name in self.runs[0].scalar_names if all(name in run.scalar_names for run in self.runs)]
        return list(dict.fromkeys(["chi", "binder", *names] if "chi" in names else names))

    @cached_property
    def symmetries(self) -> Symmetries:
        """Whether the reflection of ω (`time`), those of qx and qy (`mirrors`) and their `swap` nearly hold."""
        return near_symmetries(self.model)

    @cached_property
    def array_names(self) -> list[str]:
        """The names of the arrays that all of its runs have measured."""
        return [name for name in self.runs[0].array_names if all(name in run.array_names for run in self.runs)]

    @cached_property
    def observables(self) -> dict[str, Estimate]:
        """The estimate of each measured number, and of the Binder cumulant."""
        return {name: self._estimate(name) for name in self._number_names()}

    @cached_property
    def baselines(self) -> dict[str, float]:
        """What free fermions give on the same lattice. Only the difference from it is the interaction's."""
        values: dict[str, float] = {}
        for kind in BUILT_IN.values():
            if issubclass(kind, StochasticObservable) and kind.main_number in self.observables:
                values |= kind.free_values(self.model)
        return values

    def number_blocks(self, *names: str) -> Blocks:
        """Return nearly independent blocks of some numbers, for a jackknife of a function of them.

        Args:
            *names: The numbers, which must be measured on the same samples. They form the last axis of the blocks.
        """
        return self._numbers(names, np.asarray)

    def chi_moments(self) -> Blocks:
        """Return blocks of χ(0,0) and of its square. Each sample of χ(0,0) is Φ² times a constant."""
        return self._numbers(["chi"], lambda chi: np.hstack([chi, chi**2]))

    def quarter_blocks(self, name: str) -> Blocks:
        """Return blocks of an array at ω ≥ 0 and over a quarter of the zone, averaged over reflections that hold.

        Args:
            name: The array.
        """
        axes = self.runs[0].axes(name)

        def quarter(sums: np.ndarray) -> np.ndarray:
            table = torch.from_numpy(sums)
            for position, (axis, values) in enumerate(axes.items()):
                if axis in _FOLDED_AXES and values is not None and table.shape[position] == len(values):
                    table = non_negative_half(
                        table, position, self.symmetries.time if axis == "omega" else self.symmetries.mirrors
                    )
            return table.numpy()

        return self.blocks(name).map(quarter)

    def spectrum(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return an array's mean and its error, whole and in FFT order.

        Args:
            name: The array.
        """
        mean, error = jackknife(np.asarray, self.blocks(name))
        return self.runs[0].unfold(name, mean), self.runs[0].unfold(name, error, is_error=True)


class AsSampled(Ensemble):
    """The samples of one run, with the weights of its bias if it has one. A block is a stretch of a chain."""

    def __init__(self, run: Run, block_length: float | None = None) -> None:
        super().__init__([run])
        self.block_length = block_length

    @cached_property
    def slowest_tau(self) -> float:
        """The largest τ_int of the boson's slow quantities, in trajectories."""
        return self.run.slowest_tau()

    @cached_property
    def array_block_length(self) -> float:
        """The samples in each block of an array."""
        return self.block_length or block_length(self.run.boson_tau(), self.run.samples, self.run.chains)

    @cached_property
    def to_target(self) -> RunAtTarget:
        """The weights that take a run with a target correlation ratio there. It raises if that is out of reach."""
        return RunAtTarget(self.run, self.array_block_length)

    @cached_property
    def reported(self) -> Ensemble:
        with suppress(CannotFitError):  # the run's warnings say so
            if self.specification.target_ratio:
                return AtTarget([self.to_target])
        return self

    def _number_names(self) -> list[str]:
        return [R_AT_TARGET] * (self.reported is not self) + super()._number_names()

    def _numbers(self, names: Sequence[str], per_sample: PerSample) -> Blocks:
        columns = [self.run.series(name) for name in names]
        estimates = [gamma_method(chains) for chains in columns]
        require(len({estimate.samples for estimate in estimates}) == 1, f"{names} are not measured equally often")
        chains = [per_sample(np.stack(series, axis=1)) for series in zip(*columns, strict=True)]
        slowest = max(estimate.tau_int for estimate in estimates)
        length = self._given_length(names[0]) or block_length(slowest, estimates[0].samples)
        return Blocks.from_series(chains, length, self.run.weights(names[0]))

    def _given_length(self, name: str) -> float | None:
        """Return the user's length of a block, which is in samples, in measurements of this number."""
        measurements = sum(map(len, self.run.series(name)))
        return self.block_length and max(self.block_length * measurements / self.run.samples, 1)

    def blocks(self, name: str) -> Blocks:
        return self.run.blocks(name, self.array_block_length)

    def _estimate(self, name: str) -> Estimate:
        """The samples are in the order of their chains, so the Γ method gives τ_int too."""
        if name == R_AT_TARGET:
            return self.to_target.r_at_target
        if name != "binder":
            return self.run.estimate(name)
        binder = super()._estimate(name)
        second, fourth = self.chi_moments().mean
        # Its τ_int is that of its change to first order in the two moments.
        changes = [second * chi**2 - 2 * fourth * chi for chi in self.run.series("chi")]
        linearised = gamma_method(changes, weights=self.run.weights("chi"))
        return replace(linearised, mean=binder.mean, error=binder.error)

    def _series(self) -> Series:
        chi = self.run.series("chi")
        slope = None
        if not self.model.is_customised:
            slope = [slope_in_r(self.model, {"phi2": phi2}) for phi2 in self.run.series("phi2")]
        elif "r_slope" in self.run.scalar_names and list(map(len, self.run.series("r_slope"))) == list(map(len, chi)):
            slope = self.run.series("r_slope")
        mu = tuple(band.mu for band in self.model.band_pair)
        weights = self.run.weights("chi") if self.run.is_biased else None
        return Series(self.model.r, chi, slope, gamma_method(chi).tau_int, self._given_length("chi"), weights, mu)


class Reweighted(Ensemble):
    """The samples of runs that differ only in r, each with the weight that it has at another r."""

    def __init__(self, parts: Sequence[Ensemble], r: float) -> None:
        super().__init__([run for part in parts for run in part.runs])
        require(all(have_errors(part, "chi", "phi2") for part in parts), "reweighting needs samples of chi and phi2")
        self.model = self.model.replace(r=r)
        self.specification = replace(self.specification, moved=self.specification.moved | {"r": r})
        self.array_names = []
        series = [part._series() for part in parts]
        require(all(math.isfinite(each.tau_int) for each in series), "a chain that never moves cannot be reweighted")
        histogram = reaching(joined_histograms(series), r)
        if histogram is None:
            known = ", ".join(f"{part.model.r:g}" for part in parts)
            raise CannotFitError(f"the runs at r = {known} are too far from r = {r:g} to be reweighted: add one there")
        self._histogram = histogram
        self.runs = [
            part.runs[0] for joined in histogram.runs for part, own in zip(parts, series, strict=True) if own is joined
        ]

    def _column(self, name: str) -> np.ndarray:
        """Return a number on all samples that have a slope, which are those with χ. It is nan if not measured."""
        chains = [pair for run in self.runs for pair in zip(*map(run.padded_series, (name, "chi")), strict=True)]
        return np.concatenate([values[~np.isnan(chi)] for values, chi in chains])

    def _numbers(self, names: Sequence[str], per_sample: PerSample) -> Blocks:
        table = np.stack([self._column(name) for name in names], axis=1)
        return self._histogram.blocks(per_sample(table), self.model.r)

    def blocks(self, name: str) -> Blocks:
        raise SettingError(f"{name} is an array, and only numbers can be reweighted in r: use a run at that r")


class AtTarget(Ensemble):
    """The samples of some runs, each reweighted to where it finds the target. Each counts as much as it is worth."""

    def __init__(self, parts: Sequence[RunAtTarget]) -> None:
        super().__init__([part.run for part in parts])
        self.parts = parts
        r = self._estimate(R_AT_TARGET).mean
        with suppress(SettingError):  # noise may put it just beyond the lowest r that the model allows
            self.model = self.model.replace(r=r)
        self.specification = replace(self.specification, is_at_target=True)
        self.array_names = [name for name in self.array_names if all(name in part.array_names for part in parts)]

    def _number_names(self) -> list[str]:
        return [R_AT_TARGET, *(name for name in super()._number_names() if name not in Identity.gives)]

    def _estimate(self, name: str) -> Estimate:
        if name != R_AT_TARGET:
            return super()._estimate(name)
        worths = np.array([part.worth for part in self.parts])
        means, errors = np.array([(part.r_at_target.mean, part.r_at_target.error) for part in self.parts]).T
        samples = sum(run.samples for run in self.runs)
        mean, error = worths @ means / worths.sum(), np.linalg.norm(worths * errors) / worths.sum()
        return Estimate(float(mean), float(error), float(samples / worths.sum()), samples=samples)

    def _joined(self, blocks_of: Callable[[RunAtTarget], Blocks]) -> Blocks:
        each = [(blocks.sums, blocks.counts, blocks.weights) for blocks in map(blocks_of, self.parts)]
        sums, counts, weights = map(np.concatenate, zip(*each, strict=True))
        return Blocks(sums, counts, weights)

    def _numbers(self, names: Sequence[str], per_sample: PerSample) -> Blocks:
        def blocks_of(part: RunAtTarget) -> Blocks:
            return part.number_blocks(per_sample(np.stack([all_samples(part.run, name) for name in names], axis=1)))

        return self._joined(blocks_of)

    def blocks(self, name: str) -> Blocks:
        return self._joined(lambda part: part.blocks(name))


class EachAlike(Ensemble):
    """Each part is one block, and all weigh the same, however long they are.

    So an error comes from their spread. If that is small by chance, it comes from their own noise instead.
    """

    def __init__(self, parts: Sequence[Ensemble]) -> None:
        super().__init__([run for part in parts for run in part.runs])
        self.model = parts[0].model
        self.specification = parts[0].specification
        self.array_names = [name for name in parts[0].array_names if all(name in part.array_names for part in parts)]
        self.parts = parts

    def _number_names(self) -> list[str]:
        return [name for name in self.parts[0].observables if all(name in part.observables for part in self.parts)]

    def _numbers(self, names: Sequence[str], per_sample: PerSample) -> Blocks:
        return one_block_each(part._numbers(names, per_sample) for part in self.parts)

    def blocks(self, name: str) -> Blocks:
        return one_block_each(part.blocks(name) for part in self.parts)

    def _blocked_estimate(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The Binder cumulant too is the mean of each part's own."""
        return mean_of_each(*column(self.parts, name))


class OverDisorder(EachAlike):
    """The average over disorder. Each of its parts is one realisation."""

    def __init__(self, parts: Sequence[Ensemble]) -> None:
        super().__init__(parts)
        self.specification = replace(self.specification, is_averaged=True)
        if self.specification.is_at_target:
            with suppress(SettingError):  # the first realisation may not allow so low an r
                self.model = self.model.replace(r=self.observables[R_AT_TARGET].mean)


def _listed(sources: Sources) -> list[Path | Run | Ensemble]:
    """Return some sources as a flat list, in which a scan's folder is replaced by those of its runs."""
    if isinstance(sources, Ensemble | Run):
        return [sources]
    if isinstance(getattr(sources, "run", None), Run):  # a Result
        return [sources.run]
    if isinstance(sources, str | os.PathLike):
        return list(run_folders(Path(sources).expanduser()))
    require(isinstance(sources, Iterable), f"{sources!r} is not a folder, a Run, a Result or an Ensemble")
    return [each for source in sources for each in _listed(source)]


def column(ensembles: Iterable[Ensemble], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the errors of one number, with an entry for each ensemble."""
    estimates = [ensemble.observables[name] for ensemble in ensembles]
    return np.array([each.mean for each in estimates]), np.array([each.error for each in estimates])


def have_errors(ensemble: Ensemble, *names: str) -> bool:
    """Return whether these numbers were measured, and often enough for an error."""
    return all(name in ensemble.observables and math.isfinite(ensemble.observables[name].error) for name in names)


def shared_observables(ensembles: Sequence[Ensemble]) -> list[str]:
    """Return the names of the numbers that all have measured with an error, apart from the self-checks."""
    names = [name for name in ensembles[0].observables if name not in Identity.gives]
    return [name for name in names if all(have_errors(ensemble, name) for ensemble in ensembles)]
