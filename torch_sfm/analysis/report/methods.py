"""How some runs were made: a table of all their settings, and a paragraph for a paper."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from torch_sfm.analysis.estimates.ensemble import has_disorder
from torch_sfm.analysis.report.tables import Table
from torch_sfm.model.bands import bands_name
from torch_sfm.storage import Run
from torch_sfm.trees import flatten
from torch_sfm.version import __version__

_LONGEST_VALUE = 200  # characters; a map may have thousands
_MOST_LISTED = 6  # values in a sentence; of more, only the range is given
_PAPER = "P. Lunts, M. S. Albergo and M. Lindsey, arXiv:2204.14241"
_GAMMA_METHOD = "U. Wolff, Comput. Phys. Commun. 156, 143 (2004)"
_FILTER = "P. de Forcrand, Nucl. Phys. B Proc. Suppl. 73, 822 (1999)"


def _settings(run: Run) -> dict[str, str]:
    settings = flatten(run.recipe | {"model": run.specification.model})
    if "callbacks" in run.recipe:  # a chain made in Python has no recipe that holds their arguments
        settings |= flatten({"callbacks": {name: part.get("arguments", {}) for name, part in run.parts.items()}})
    texts = {}
    for key, value in settings.items():
        unset = "off" if key.count(".") == 1 and key.startswith(("observables.", "tuners.")) else "none"
        texts[key] = unset if value is None else textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=" …")
    return texts


def _software(launch: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in launch.get("versions", {}).items())
    return f"{versions}; kernel {launch.get('kernel')}, threads {launch.get('threads')}"


def parameter_table(runs: Sequence[Run]) -> Table:
    """Return every setting of some runs, with all values of one that varies, and the versions behind them."""
    each = [_settings(run) for run in runs]
    keys = dict.fromkeys(key for settings in each for key in settings if key != "run.dir" or len(runs) == 1)
    rows = [[key, "; ".join(dict.fromkeys(settings.get(key, "none") for settings in each))] for key in keys]
    launches = [launch for run in runs for launch in run.launches]
    if len(runs) == 1:
        rows += [
            [f"sampled from trajectory {one.get('step')}", f"{one.get('time')}; {_software(one)}"] for one in launches
        ]
    else:
        rows += [["sampled with", software] for software in dict.fromkeys(map(_software, launches))]
    discarded = f"after discarding {runs[0].discarded} samples of each chain"
    rows.append(["analysed with", f"torch-sfm {__version__}, {discarded}"])
    return Table("Parameters and versions", ["", "value"], rows)


def _listing(values: Iterable[Any]) -> str:
    """Write some values as "4", "4, 6 and 8", or "4 to 20"."""
    texts = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in sorted(set(values))]
    if len(texts) > _MOST_LISTED:
        return f"{texts[0]} to {texts[-1]}"
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _model_sentences(runs: Sequence[Run]) -> list[str]:
    models = [run.model for run in runs]

    def values(key: str) -> str:
        return _listing(getattr(model, key) for model in models)

    bands = _listing(bands_name(run.specification.named_settings()["bands"]) for run in runs)
    lattices = [f"{sizes[0]} × {sizes[1]}" for sizes in sorted({model.lattice.sizes for model in models})]
    sentences = [
        f"We simulated the spin-fermion model with the bands {bands}, n = {values('n_components')} components of the "
        f"order, Nf = {values('n_flavors')} flavors, Q/π = {_listing(tuple(model.Q) for model in models)}, "
        f"g = {values('g')}, c = {values('c')}, u = {values('u')} and r = {values('r')}.",
        f"The lattices had {', '.join(lattices)} sites, at β = {values('beta')}, with {values('slicing')} time slices "
        f"of Δτ = {values('dtau')}.",
    ]
    if not all(model.vertex.joins_bands for model in models):
        sentences.append(f"The boson had the {_listing(model.vertex.name for model in models)} coupling.")
    if any(any(model.twist) for model in models):
        sentences.append(f"Their boundaries were twisted by π times {_listing(tuple(each.twist) for each in models)}.")
    if disorders := [model.disorder for model in models if model.disorder and has_disorder(model)]:
        g, r = (_listing(disorder[name] for disorder in disorders) for name in "gr")
        sentences.append(f"From site to site, g and r varied at random with the standard deviations {g} and {r}.")
    if any(model.is_customised or model.settings["g_map"] or model.settings["r_map"] for model in models):
        sentences.append("[Describe your own maps, terms or class here.]")
    return sentences


def _tuning_sentences(runs: Sequence[Run]) -> list[str]:
    sentences = []
    if ratios := [ratio for run in runs if (ratio := run.specification.target_ratio)]:
        sentences.append(f"We tuned r, and then reweighted the samples, to a correlation ratio of {_listing(ratios)}.")
    if densities := [str(density) for run in runs if (density := run.specification.target_density)]:
        sentences.append(f"The chemical potential was tuned to a density of {_listing(densities)}.")
    if any(run.is_biased for run in runs):
        sentences.append("A bias flattened the free energy of the order, and was removed by reweighting.")
    return sentences


def methods(runs: Sequence[Run], realisations: Sequence[int] = ()) -> str:
    """Return a paragraph on how some runs were made, and what to cite. `realisations` are those of each average."""
    averaged = [f"Averages are over {_listing(realisations)} realisations."] if realisations else []
    launches = [launch for run in runs for launch in run.launches]
    versions = {__version__, *(launch.get("versions", {}).get("torch-sfm", __version__) for launch in launches)}
    is_filtered = any(_settings(run).get("sampler.action.name") == "filtered" for run in runs)
    lengths = _listing(run.samples for run in runs)
    warmups = [warmup for run in runs if (warmup := run.recipe.get("run", {}).get("warmup")) is not None]
    return " ".join(
        [
            *_model_sentences(runs),
            *averaged,
            f"We sampled it by Hybrid Monte Carlo [{_PAPER}]"
            + (f", with an ultraviolet filter of the determinant [{_FILTER}]," if is_filtered else ",")
            + f" using the program torch-sfm, version {_listing(versions)}.",
            f"{'The run' if len(runs) == 1 else f'Each of the {len(runs)} runs'} had {lengths} trajectories"
            + (f", after a warm-up of {_listing(warmups)} in each chain." if warmups else "."),
            *_tuning_sentences(runs),
            f"Errors are one standard deviation, from the Γ method [{_GAMMA_METHOD}] or a jackknife over blocks.",
        ]
    )
