"""A run in the forms of xarray, ArviZ and pyerrors. Each of these libraries is imported only when it is asked for."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_sfm.arguments import digest
from torch_sfm.errors import import_extra, require
from torch_sfm.statistics import jackknife
from torch_sfm.statistics.jackknife import block_length
from torch_sfm.version import __version__

if TYPE_CHECKING:
    from torch_sfm.storage.reader import Run

# The names under which ArviZ looks for the sampler's statistics.
_ARVIZ_NAMES = {
    "acceptance": "acceptance_rate",
    "delta_h": "energy_error",
    "failed": "diverging",
    "hamiltonian": "energy",
}
_NO_SAMPLES = "{} has no samples yet: let it finish its warm-up"
_FEWEST_FOR_PYERRORS = 5  # it refuses a shorter chain


def _attributes(run: "Run") -> dict[str, Any]:
    """Return the model's settings, in the plain types that a netCDF file can hold."""
    settings = {key: value for key, value in run.model.settings.items() if value is not None}
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
    return plain | {"torch_sfm_version": __version__}


def _table(chains: list[np.ndarray]) -> np.ndarray:
    """Return padded series as a table, with a row for each chain and a column for each sample.

    An entry is nan where nothing was measured, and after the end of a shorter chain.
    """
    table = np.full((len(chains), max(map(len, chains))), np.nan)
    for row, series in zip(table, chains, strict=True):
        row[: len(series)] = series
    return table


def to_xarray(run: "Run", length: float | None = None, more: Mapping[str, tuple[Any, ...]] | None = None) -> Any:
    """Do the work of `Run.to_xarray`, with blocks of this `length`. `more` holds further means, errors and axes."""
    import_extra("xarray", "xarray", "to_xarray")
    from torch_sfm.storage.dataset import Dataset

    require(run.samples > 0, _NO_SAMPLES.format(run.folder))
    dataset = Dataset(attrs=_attributes(run))
    for name in run.scalar_names + run.trajectory_names:
        dataset[name] = ("chain", "sample"), _table(run.padded_series(name))
    if run.is_biased:
        dataset["weight"] = ("chain", "sample"), np.nan_to_num(_table(run.weights()))
    dataset.coords["chain"] = np.arange(run.chains)
    dataset.coords["sample"] = run.discarded + np.arange(dataset.sizes.get("sample", 0))
    length = length or block_length(run.boson_tau(), run.samples, run.chains)
    arrays = {}
    for name in run.array_names:
        mean, error = jackknife(np.asarray, run.blocks(name, length))
        arrays[name] = run.unfold(name, mean), run.unfold(name, error, is_error=True), run.axes(name)
    for name, (mean, error, named_axes) in {**(more or {}), **arrays}.items():
        axes = named_axes or {f"{name}_{position}": None for position in range(mean.ndim)}
        # Two arrays of the user's may give one name to axes of different lengths.
        dimensions = []
        for axis, size in zip(axes, mean.shape, strict=True):
            is_taken = dataset.sizes.get(axis, size) != size
            dimensions.append(f"{name}_{axis}" if is_taken else axis)
        dataset[name] = dimensions, mean
        dataset[f"{name}_error"] = dimensions, error
        dataset.coords.update({axis: values for axis, values in axes.items() if values is not None})
    return dataset


def _resampled(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Repeat or drop the samples in each row as their weights ask, keeping their order and their number."""
    marks = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
    shares = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
    return np.array([row[np.searchsorted(share, marks)] for row, share in zip(values, shares, strict=True)])


def to_arviz(run: "Run") -> Any:
    """Do the work of `Run.to_arviz`."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces its next version daily
        arviz = import_extra("arviz", "arviz", "to_arviz")
    xarray = import_extra("xarray", "arviz", "to_arviz")
    require(run.samples > 0, _NO_SAMPLES.format(run.folder))
    shortest = min(chain.samples for chain in run.stored_chains)
    weights = _table(run.weights())
    groups: dict[str, Any] = {}

    def add(group: str, name: str, values: np.ndarray, draws: np.ndarray) -> None:
        coordinates = {"chain": np.arange(run.chains), "draw": run.discarded + draws}
        dataset = groups.setdefault(group, xarray.Dataset(coords=coordinates, attrs=_attributes(run)))
        dataset[name] = xarray.DataArray(values, coordinates, ("chain", "draw"))

    for name in run.scalar_names + run.trajectory_names:
        values = _table(run.padded_series(name))[:, :shortest]
        if name in run.trajectory_names:
            if name in ("failed", "accepted"):  # ArviZ expects booleans
                values = values == 1
            add("sample_stats", _ARVIZ_NAMES.get(name, name), values, np.arange(shortest))
            continue
        draws = np.flatnonzero(np.isfinite(values).all(axis=0))
        if len(draws) < min(shortest, 2):
            continue
        # Gaps would spoil ArviZ's statistics, so each interval has a group of its own.
        group = "posterior" if len(draws) == shortest else f"every_{draws[1] - draws[0]}"
        add(group, name, _resampled(values[:, draws], weights[:, draws]), draws)
        if run.is_biased:
            add(f"biased_{group}", name, values[:, draws], draws)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)  # from version 1 on, ArviZ works with these


def to_pyerrors(run: "Run") -> dict[str, Any]:
    """Do the work of `Run.to_pyerrors`."""
    pyerrors = import_extra("pyerrors", "pyerrors", "to_pyerrors")
    require(run.samples > 0, _NO_SAMPLES.format(run.folder))
    # pyerrors takes observables of one name to be correlated. That is right just when they come from the same chains.
    ensemble = f"sfm_{digest([chain.name for chain in run.stored_chains])[:8]}"
    # It lines up two observables by the numbers of their samples, which count from 1.
    numbers = {}
    for index, chain in enumerate(run.stored_chains):
        own = np.arange(run.discarded, run.discarded + run.samples)
        numbers[f"{ensemble}|r{index}"] = 1 + (np.array(chain.origin[1][run.discarded :]) if chain.origin else own)
    weights = dict(zip(numbers, run.weights(), strict=True))
    observables = {}
    for name in run.scalar_names:
        rows = dict(zip(numbers, run.padded_series(name), strict=True))
        measured = {replica: np.flatnonzero(np.isfinite(row)) for replica, row in rows.items()}
        replicas = [replica for replica, places in measured.items() if len(places) >= _FEWEST_FOR_PYERRORS]
        if not replicas:
            warnings.warn(f"{name} is left out: pyerrors needs {_FEWEST_FOR_PYERRORS} measurements", stacklevel=3)
            continue
        samples = [rows[replica][measured[replica]] for replica in replicas]
        places = [numbers[replica][measured[replica]].tolist() for replica in replicas]
        own_weights = [weights[replica][measured[replica]] for replica in replicas]
        observables[name] = pyerrors.Obs(list(map(np.multiply, own_weights, samples)), replicas, idl=places)
        if run.is_biased:
            observables[name] /= pyerrors.Obs(own_weights, replicas, idl=places)
        observables[name].gamma_method()
    return observables
