"""What earlier releases made of a recipe, so that their runs go on under the same command."""

from collections.abc import Callable
from pathlib import Path

from torch_sfm.trees import WAS_LIST, Tree, as_mapping

_HMC_DEFAULTS = {"integrator": "three_stage", "step_spread": 0.0}
_IDENTITY_INTERVAL = 4

# The shipped recipes that have changed, as they were.
_FORMER_RECIPES = {
    "critical_v5": """
        model: {bands: v5, r: 1.26, L: 20, beta: 20}
        run: {warmup: 300, samples: 1600}
    """
}

KEEPS_ITS_SETTINGS = (
    "%s was begun by the first release, and keeps its settings. For a new run with today's faster defaults, "
    "choose another run.dir."
)


def unlisted_recipes() -> dict[str, Path]:
    """Return the files of the released recipes that are no longer listed, by their short names."""
    return {f"results/{path.stem}": path for path in sorted(Path(__file__).with_name("results").glob("*.yaml"))}


def former_text(text: str, read_shipped: Callable[[str], str]) -> str:
    """If the text is that of a shipped recipe, return what it was in version 0.1. Any other stays as it is."""
    return next((former for name, former in _FORMER_RECIPES.items() if read_shipped(name) == text), text)


def with_former_defaults(tree: Tree, resolve: Callable[[Tree], Tree]) -> Tree:
    """Return a recipe's settings, with the defaults of version 0.1 wherever the recipe is silent.

    HMC and Identity are recognised by their arguments, so that a user's subclass of either is treated alike.

    Args:
        tree: The recipe as it was written.
        resolve: The function that fills in today's defaults.
    """
    tree = dict(tree)
    for section in ("tuners", "observables"):  # a list left the members on that it did not name
        tree[section] = {slot: value for slot, value in as_mapping(tree.get(section)).items() if slot != WAS_LIST}
    settings = resolve(tree)
    sampler = settings["sampler"]
    given = as_mapping(tree.get("sampler"))
    if "step_spread" in sampler:
        sampler |= {key: value for key, value in _HMC_DEFAULTS.items() if key not in given}
    if isinstance(sampler.get("action"), dict) and "name" not in as_mapping(given.get("action")):
        sampler["action"]["name"] = "schur"  # it takes the same arguments as today's default
    for observable in filter(None, settings["observables"].values()):
        if "noise_vectors" in observable and observable.get("every", 1) is None:
            observable["every"] = _IDENTITY_INTERVAL
    if settings["run"]["start_from"]:  # the path entered the folder's name as it was spelt
        settings["run"]["start_from"] = tree["run"]["start_from"]
    return settings
