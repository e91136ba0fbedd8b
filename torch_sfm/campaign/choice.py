"""Chooses what a search does next. All that it knows comes from the runs in its folder, so any kill can be resumed."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from torch_sfm.analysis import Summary
from torch_sfm.analysis.estimates.checks import missed_density, peak_away_from_q
from torch_sfm.analysis.estimates.one_loop import best_twist
from torch_sfm.campaign.plan import Plan, Point
from torch_sfm.goals.goal import FIRST_CHECK, next_check
from torch_sfm.goals.until import Standing
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import read_bands
from torch_sfm.monitor.status import run_status
from torch_sfm.observables.names import R_AT_TARGET
from torch_sfm.storage import Run
from torch_sfm.storage.files import write_json, writing
from torch_sfm.storage.folder import MANIFEST, SCAN_MANIFEST, SUPERSEDED
from torch_sfm.storage.manifest import read_manifest
from torch_sfm.theory.filling import shift_mu
from torch_sfm.trees import Tree

log = logging.getLogger(__name__)

_FIRST_SAMPLES = 384  # of a lattice, in all chains together; they show whether it was tuned well
_MOST_TUNINGS = 3  # of a lattice; each has twice the warm-up of the one before
_GOOD_OVERLAP = 0.5  # samples that are worth less than this share at the target are better made anew
_MOST_FAILURES = 2  # after so many lattices at one temperature, its other ones are not tried
_FASTEST_GROWTH = 2.0  # of a run in one step, so that all lattices advance together under a time limit


@dataclass(frozen=True)
class Step:
    """One piece of work: the point with this `index` in the plan is run with these dotted `keys` of its recipe."""

    index: int
    keys: Tree
    reason: str


@dataclass(frozen=True)
class _Review:
    """What a lattice's finished run shows.

    Args:
        summary: Its averages.
        miss: Why it should be tuned again, or None.
        standing: How it stands with its goals.
    """

    summary: Summary
    miss: str | None
    standing: Standing

    @property
    def has_target(self) -> bool:
        return R_AT_TARGET in self.summary.observables


def _miss(summary: Summary) -> str | None:
    if summary.reported is summary:
        ratio = 1 - summary.run.mean("chi_q1") / summary.run.mean("chi")
        return f"its correlation ratio is {ratio:.3f} at r = {summary.model.r:g}, too far from the target to reweight"
    if summary.to_target.balance.overlap < _GOOD_OVERLAP:
        return f"its samples are worth only {summary.to_target.balance.overlap:.0%} at the target"
    return "it misses the density" if missed_density(summary) else None


class Chooser:
    """Goes through a plan: first it tunes each lattice, and then it extends the one that is furthest from its goal.

    Args:
        plan: The search.
        chains: How many chains each run has.
    """

    def __init__(self, plan: Plan, chains: int) -> None:
        self.plan = plan
        self._first_samples = min(next_check(max(_FIRST_SAMPLES / chains, FIRST_CHECK)), plan.most_samples)
        self._reviews: dict[Point, _Review] = {}

    def _start_keys(self, point: Point, r: float, bands: str | Tree) -> Tree:
        """Return the keys that start a point from this r, and from the μ of these bands if it has a target density."""
        keys: Tree = {"model.r": r}
        if density := point.tuner.density:
            shifts = np.array(
                [new.mu - own.mu for new, own in zip(read_bands(bands)[1], point.model.band_pair, strict=True)]
            )
            # For a sum, the difference of the two μ is the recipe's. So a run with another one is refused.
            keys["model.bands"] = shift_mu(point.model, shifts if isinstance(density, list) else shifts[[0, 0]])
        return keys

    def stored_keys(self, point: Point) -> Tree | None:
        """Return what the search chose for a point's run, or None if it has none."""
        if not (point.folder / MANIFEST).is_file():
            return None
        recipe = read_manifest(point.folder)["recipe"]
        keys = {f"run.{key}": recipe["run"][key] for key in ("warmup", "samples")}
        keys["target.start"] = (recipe.get("target") or {}).get("start", "model")
        if point.needs_twist:
            keys["model.twist"] = recipe["model"]["twist"]
        return keys | self._start_keys(point, recipe["model"]["r"], recipe["model"]["bands"])

    def _family(self, point: Point) -> list[Point]:
        return [other for other in self.plan.points if other.family == point.family]

    def _twist(self, point: Point) -> list[float]:
        """All lattices of a model share one twist, so that they can be compared. It stays if sizes are added later."""
        if stored := next(filter(None, map(self.stored_keys, self._family(point))), None):
            return list(stored["model.twist"])
        lattices = {(other.model.L, other.model.beta, other.ratio): other for other in self._family(point)}
        return list(best_twist([other.tuner.guess(other.model) for other in lattices.values()]))

    def _earlier_runs(self, point: Point) -> list[Run]:
        folders = (self.plan.dir / SUPERSEDED / f"{point}.{number}" for number in range(1, _MOST_TUNINGS))
        return [Run(folder) for folder in folders if folder.is_dir()]

    def _neighbour(self, point: Point) -> tuple[SpinFermionModel, SpinFermionModel] | None:
        """Return the model that theory gave, and the one that was found, for the most similar lattice that has one."""

        def distance(other: Point) -> float:
            ratios = other.model.L / point.model.L, other.model.beta / point.model.beta
            return sum(abs(math.log(each)) for each in (*ratios, math.sqrt((1 - other.ratio) / (1 - point.ratio))))

        done = [other for other in self._family(point) if other in self._reviews and self._reviews[other].has_target]
        if not done:
            return None
        nearest = min(done, key=distance)
        found = self._reviews[nearest].summary.reported.model
        return nearest.tuner.guess(nearest.model.replace(twist=found.twist)), found

    def _new_keys(self, point: Point) -> Tree:
        """Return the keys of a point's next run. It starts where its last one ended, or else from its neighbour."""
        earlier = self._earlier_runs(point)
        keys: Tree = {"run.warmup": point.base.run.warmup * 2 ** len(earlier), "run.samples": self._first_samples}
        model = point.model
        if point.needs_twist:
            keys["model.twist"] = earlier[-1].model.twist if earlier else self._twist(point)
            model = model.replace(twist=keys["model.twist"])
        if earlier:
            model = Summary(earlier[-1]).reported.model
        elif neighbour := self._neighbour(point):
            model = point.tuner.guess(model, neighbour)
        start = "model" if earlier or neighbour else point.tuner.start
        return keys | {"target.start": start} | self._start_keys(point, model.r, model.bands)

    def _review(self, point: Point) -> _Review:
        if point not in self._reviews:
            summary = Summary(Run(point.folder))
            standing = Standing.of(summary.run, self.plan.goals_of(point))
            self._reviews[point] = _Review(summary, _miss(summary), standing)
            if found := summary.observables.get(R_AT_TARGET):
                log.info("%s: r_at_target = %s, from %d samples", point, found, summary.run.samples)
        return self._reviews[point]

    def failures(self) -> dict[Point, str]:
        """Return the lattices that have not come within reach of the target, with the cause."""
        failed = {point: review for point, review in self._reviews.items() if not review.has_target}
        return {point: ". ".join([str(each.miss), *peak_away_from_q(each.summary)]) for point, each in failed.items()}

    def _is_given_up(self, point: Point) -> bool:
        alike = [other for other in self._family(point) if other.model.beta == point.model.beta]
        reviews = [self._reviews[other] for other in alike if other in self._reviews]
        return len(reviews) >= _MOST_FAILURES and not any(review.has_target for review in reviews)

    def _tuning_step(self, index: int, point: Point) -> Step | None:
        """Return the step that a lattice needs before its error can be judged, if any."""
        keys = self.stored_keys(point)
        if keys is None:
            return None if self._is_given_up(point) else Step(index, self._new_keys(point), "tuning")
        if point not in self._reviews and run_status(point.folder).state != "finished":
            return Step(index, keys, "resuming")
        review, tunings = self._review(point), len(self._earlier_runs(point)) + 1
        # A run that was worth extending is given up only if it turns out not to reach the target at all.
        is_young = keys["run.samples"] <= next_check(_FIRST_SAMPLES)
        if review.miss and tunings < _MOST_TUNINGS and (is_young or not review.has_target):
            aside = self.plan.dir / SUPERSEDED / f"{point}.{tunings}"
            with writing(aside):
                aside.parent.mkdir(exist_ok=True)
                point.folder.rename(aside)
            del self._reviews[point]
            return Step(index, self._new_keys(point), f"tuning again, since {review.miss}")
        return None

    def _growth(self, point: Point) -> float:
        """Return the factor by which a lattice's run should grow. It is 1 or less if it is done, or has failed."""
        review, keys = self._reviews.get(point), self.stored_keys(point)
        if not (review and keys and review.has_target) or review.standing.is_hopeless:
            return 0.0
        growth = _FASTEST_GROWTH if math.isnan(review.standing.growth) else review.standing.growth
        return growth if keys["run.samples"] < self.plan.most_samples else 0.0

    def missed_goals(self) -> list[str]:
        """Return a sentence for each lattice that has reached its target, but not the errors that were asked for."""
        missed = {point: review.standing.missed for point, review in self._reviews.items() if review.has_target}
        return [f"{point} has not met its goal: {text}" for point, text in missed.items() if text]

    def _choose(self) -> Step | None:
        for index, point in enumerate(self.plan.points):
            if step := self._tuning_step(index, point):
                return step
        index, point = max(enumerate(self.plan.points), key=lambda entry: self._growth(entry[1]))
        growth, keys = self._growth(point), self.stored_keys(point)
        if growth <= 1 or keys is None:
            return None
        samples = min(next_check(keys["run.samples"] * min(growth, _FASTEST_GROWTH)), self.plan.most_samples)
        left = sum(self._growth(other) > 1 for other in self.plan.points)
        reason = f"extending to {samples} samples a chain, of about {keys['run.samples'] * growth:.0f}"
        return Step(
            index, keys | {"run.samples": samples}, f"{reason}; {left} of {len(self.plan.points)} lattices left"
        )

    def _write_forecast(self, is_over: bool) -> None:
        """Write scan.json with the samples that each lattice is expected to need, which `torch-sfm status` shows."""
        plans = {}
        for point in self.plan.points:
            keys = self.stored_keys(point) or {"run.warmup": point.base.run.warmup, "run.samples": self._first_samples}
            samples = min(math.ceil(keys["run.samples"] * max(self._growth(point), 1)), self.plan.most_samples)
            if not is_over or point in self._reviews:
                plans[str(point)] = {"warmup": keys["run.warmup"], "samples": samples}
        write_json(self.plan.dir / SCAN_MANIFEST, {"points": plans})

    def next_step(self) -> Step | None:
        """Return the next piece of work, or None if the search is over."""
        step = self._choose()
        self._write_forecast(is_over=step is None)
        if step:
            self._reviews.pop(self.plan.points[step.index], None)
            log.info("%s: %s", self.plan.points[step.index], step.reason)
        return step
