"""Finding and reading a recipe."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from torch_sfm.compat.recipes import KEEPS_ITS_SETTINGS, former_text, unlisted_recipes
from torch_sfm.decoding import decode
from torch_sfm.errors import SettingError, require, suggestion
from torch_sfm.recipe.references import follow_references
from torch_sfm.recipe.scan import Scan, expand
from torch_sfm.recipe.schema import Recipe
from torch_sfm.recipe.text import MAX_BYTES, apply_override, parse
from torch_sfm.storage.folder import MANIFEST
from torch_sfm.storage.manifest import keeps_former_defaults, read_manifest
from torch_sfm.trees import Tree, flatten

log = logging.getLogger(__name__)


def shipped_recipes() -> dict[str, Path]:
    """Return the files of the recipes that come with the package, by their short names."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "recipes"
    if not folder.is_dir():  # in a checkout of the source, they lie beside the package
        folder = package.parent / "recipes"
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.yaml"))}


def _find(name: str | Path) -> Path:
    """Return the file of this name, or else the shipped recipe of this name."""
    path = Path(os.path.expanduser(name))
    shipped = shipped_recipes()
    if os.path.exists(path) and not path.is_dir():
        return path
    short = str(name).removesuffix(".yaml")
    found = shipped.get(short) or unlisted_recipes().get(short.removeprefix("recipes/"))
    if found is None:
        raise SettingError(f"there is no recipe {name}; of the shipped ones, {suggestion(short, shipped)}")
    return found


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingError(f"cannot read the recipe {path}: {error.strerror}") from None
    require(len(content) <= MAX_BYTES, f"{path} is larger than {MAX_BYTES} bytes, the limit for a recipe")
    return decode(content)


def _stay_in_own_folder(tree: Tree, path: Path) -> None:
    """Make a run's own recipe.yaml resume the folder that holds it, even after a move, unless run.dir was edited."""
    run = tree.get("run")
    if path.name != "recipe.yaml" or not (path.parent / MANIFEST).is_file() or not isinstance(run, dict):
        return
    if run.get("dir") == read_manifest(path.parent)["recipe"]["run"].get("dir"):
        run["dir"] = str(path.parent)


def _tree(text: str, path: Path, overrides: Sequence[str]) -> Tree:
    """Parse a recipe's text, and apply the overrides."""
    tree = parse(text, str(path))
    require(isinstance(tree, dict), f"{path} is not a recipe: it must hold sections such as `model:` and `run:`")
    _stay_in_own_folder(tree, path)
    if isinstance(tree.get("scan"), dict):
        tree["scan"] = flatten(tree["scan"])
    on_command_line: Tree = {}
    for override in overrides:
        apply_override(tree, override)
        apply_override(on_command_line, override)
    given = flatten(on_command_line)
    if any(key.startswith("run.until.") and value for key, value in given.items()):
        for key in ("samples", "effective_samples"):  # the file's length gives way to a goal on the command line
            if f"run.{key}" not in given:
                tree["run"].pop(key, None)
    return tree


def load_tree(name: str | Path, overrides: Sequence[str] = ()) -> tuple[Tree, Path]:
    """Return a recipe as it was written, with the overrides applied, and the folder in which it lies."""
    path = _find(name)
    return _tree(_read(path), path, overrides), path.parent


def _job(tree: Tree, folder: Path, former_defaults: bool = False) -> Recipe | Scan:
    if tree.get("scan"):
        return expand(tree, folder, former_defaults)
    return Recipe(follow_references(tree), folder, former_defaults)


def _stored_runs(job: Recipe | Scan) -> list[Path]:
    """Return the runs that lie in a job's folder. A scan's folder may hold more points than the scan lists today."""
    manifests = job.dir.glob(f"*/{MANIFEST}" if isinstance(job, Scan) else MANIFEST)
    return [manifest.parent for manifest in manifests]


def load_job(name: str | Path, overrides: Sequence[str] = ()) -> Recipe | Scan:
    """Load a recipe, which may describe one run or a scan.

    Where it is silent it gets today's defaults. But if the same command has begun a run when the defaults were others,
    it gets those, and so resumes that run.
    """
    path = _find(name)
    text = _read(path)
    job = _job(_tree(text, path, overrides), path.parent)
    former_tree = _tree(former_text(text, lambda name: _read(shipped_recipes()[name])), path, overrides)
    if isinstance(job, Recipe):
        job.former_tree = follow_references(former_tree)
    stored = _stored_runs(job)
    if stored and not any(map(keeps_former_defaults, stored)):
        return job
    former = _job(former_tree, path.parent, former_defaults=True)
    if not any(map(keeps_former_defaults, _stored_runs(former))):
        return job
    log.info(KEEPS_ITS_SETTINGS, former.dir)
    return former


def load_recipe(name: str | Path, overrides: Sequence[str] = ()) -> Recipe:
    """Read the recipe of one run, check it, and fill in its defaults. Nothing is run or written.

    Args:
        name: The path of a YAML file, or the name of a shipped recipe, such as "critical_v5".
        overrides: Settings that replace those of the file, each written as on the command line: "model.L=40".

    Examples:
        >>> from torch_sfm.recipe import load_recipe
        >>> recipe = load_recipe("critical_v5", ["model.L=4", "model.beta=0.4", "run.warmup=0", "run.samples=2"])
        >>> recipe.settings["model"]["L"], recipe.settings["sampler"]["name"]
        (4, 'hmc')
        >>> recipe.chain().run().samples_done
        2
    """
    job = load_job(name, overrides)
    if isinstance(job, Scan):
        raise SettingError(f"{name} is a scan: run it with the sample command, or pass the override scan=null")
    return job
