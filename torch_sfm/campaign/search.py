"""Runs a search for the critical point. All ranks work on one lattice at a time, and rank 0 chooses which."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from torch_sfm.analysis import Analysis, analyze
from torch_sfm.campaign.choice import Chooser
from torch_sfm.campaign.plan import Plan, make_plan
from torch_sfm.errors import SfmError, require
from torch_sfm.interactive.sampling import keys_for
from torch_sfm.launch.job import check_code, recorded_chain
from torch_sfm.launch.ranks import RankLeftError, Ranks
from torch_sfm.launch.start import Launch
from torch_sfm.launch.stopping import TIME_IS_UP, StopRequests
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.check import check_time_step
from torch_sfm.recipe.load import load_tree
from torch_sfm.recipe.scan import Scan
from torch_sfm.recipe.text import apply_override, as_override
from torch_sfm.storage.folder import find_runs
from torch_sfm.storage.locks import claim
from torch_sfm.trees import Tree

log = logging.getLogger(__name__)


def _check(plan: Plan, chooser: Chooser, ranks: Ranks) -> None:
    """Refuse, before any work, a lattice that cannot run here, or a folder that holds another search."""
    recipes = [point.recipe(chooser.stored_keys(point) or {}) for point in plan.points]
    for point, recipe in zip(plan.points, recipes, strict=True):
        Launch(recipe, ranks.place)
        check_time_step(point.model)
    check_code(Scan(plan.dir, recipes))


def _work(plan: Plan, chooser: Chooser, ranks: Ranks, stops: StopRequests) -> None:
    ranks.meet("claimed")
    ranks.connect()
    ranks.from_first(lambda: _check(plan, chooser, ranks))
    while not stops.reason and (step := ranks.from_first(chooser.next_step)):
        with recorded_chain(Launch(plan.points[step.index].recipe(step.keys), ranks.place), ranks) as chain:
            stops.run(chain)


def _refuse_failure(plan: Plan, chooser: Chooser) -> None:
    """Raise an error if there is a temperature at which no lattice has reached the target."""
    failures = chooser.failures()
    for point, cause in failures.items():
        alike = [other for other in plan.points if (other.family, other.model.beta) == (point.family, point.model.beta)]
        if all(other in failures or not other.folder.exists() for other in alike):
            raise SfmError(
                f"no critical point was found at β = {point.model.beta:g}: the model does not seem to order at Q. "
                f"After three tunings of {point}, {cause}. `torch-sfm one-loop` shows where it orders first. The "
                f"samples are kept in {plan.dir}, and their report is {plan.dir / 'analysis/report.html'}"
            )


def search(plan: Plan, ranks: Ranks, stops: StopRequests) -> Analysis | None:
    """Do this rank's share of a search. Rank 0 returns the analysis, unless a signal has asked it to leave at once."""
    ranks.gather_in(plan.dir)
    chooser = Chooser(plan, ranks.count)
    if ranks.index == 0:
        goals = ", ".join(f"{name} to {goal}" for name, goal in plan.goals.items())
        log.info("Search: %s\n%d runs; at the largest size, %s", plan.dir, len(plan.points), goals)
    with claim(plan.dir, ranks.index):
        try:
            _work(plan, chooser, ranks, stops)
        except RankLeftError:
            stops.reason = stops.reason or ranks.announced_exit()
            if stops.reason != TIME_IS_UP:
                raise
    if stops.reason:
        ranks.announce_exit(stops.reason)
    ranks.close()  # a rank that waits for this one must not wait for the analysis too
    if ranks.index > 0 or stops.reason not in (None, TIME_IS_UP) or not find_runs(plan.dir):
        return None
    analysis = analyze(plan.dir, run_figures=False)
    if not stops.reason:
        for sentence in chooser.missed_goals():
            log.warning("%s. Raise run.samples, or see the report's notes", sentence)
        _refuse_failure(plan, chooser)
        for point, cause in chooser.failures().items():
            log.warning("%s is left out of the answer, since %s. Raise run.warmup", point, cause)
    return analysis


@contextmanager
def _messages_shown(is_wanted: bool) -> Iterator[None]:
    """Print the search's progress, which Python's logging hides by default."""
    logger, handler = logging.getLogger(__package__), logging.StreamHandler(sys.stderr)
    handler.addFilter(lambda record: is_wanted or record.levelno >= logging.WARNING)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def critical(
    model: SpinFermionModel | str | Path,
    *,
    sizes: Sequence[int] | None = None,
    temperatures: Sequence[float] | None = None,
    betas: Sequence[float] | None = None,
    density: float | Sequence[float] | None = None,
    folder: str | Path | None = None,
    max_time: float | str | None = None,
    progress: bool = True,
    overrides: Mapping[str, Any] | None = None,
) -> Analysis:
    """Find where a model is critical, and its exponents there, as `torch-sfm critical` does.

    The runs go into a folder, and the same call resumes them. The answer is the result's `critical_line`. Under
    torchrun, use the command, which shares the work between the ranks.

    Args:
        model: A model, or a recipe, given as its name or its path. A model's own L and β are not used.
        sizes: The values of L. None takes the recipe's, or else 8, 12 and 16.
        temperatures: The values of T. Each 1/T is rounded to a whole number of time slices.
        betas: Their inverses, as another way to give them. With neither, it takes the recipe's β, or else 6 and 12.
        density: The `target.density`. None keeps the μ of the bands, unless the recipe has a target.
        folder: Where the runs go. None names a folder in `runs` after the settings.
        max_time: The seconds after which it stops and reports what it has, or a text such as "10m".
        progress: Whether to show what it does.
        overrides: Any of a recipe's keys, as in {"run.until.r_at_target": "1%", "sampler.bias": True}.
    """
    require(
        isinstance(model, SpinFermionModel | str | Path),
        f"critical() takes a SpinFermionModel or the name of a recipe, and not a {type(model).__name__}",
    )
    require(isinstance(overrides, Mapping | None), 'overrides must be a dictionary, as in {"run.seed": 1}')
    given = {"target.density": density, "run.dir": folder, "run.max_time": max_time, "run.progress": progress and None}
    keys = dict(overrides or {}) | {key: value for key, value in given.items() if value is not None}
    tree: Tree
    if isinstance(model, SpinFermionModel):
        tree, place, made = {}, Path(), model
        for key, value in ({"target.start": "theory"} | keys_for(model, keys) | keys).items():
            apply_override(tree, as_override(key, value))
    else:
        (tree, place), made = load_tree(model, [as_override(*entry) for entry in keys.items()]), None
    plan = make_plan(tree, place, sizes, temperatures, betas, made)
    with closing(StopRequests()) as stops, _messages_shown(progress):
        if limit := plan.points[0].base.run.max_time:
            stops.limit_time(limit, from_now=True)
        ranks = Ranks(cancelled=lambda: stops.reason)
        require(ranks.count == 1, "critical() runs alone: with several ranks, start `torch-sfm critical` instead")
        analysis = search(plan, ranks, stops)
        if analysis is None and stops.reason != TIME_IS_UP:
            raise KeyboardInterrupt(f"{stops.reason}; the same call resumes")
        if analysis is None:
            raise SfmError("max_time was used up before the first run began: raise it")
        if stops.reason:
            log.warning("Stopped before the goals were met, since max_time is used up. The same call resumes.")
    return analysis
