"""Sorts runs by their parameters."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_sfm.analysis.summary import Summary
from torch_sfm.model.naming import setting_text, unusual_settings

_SYMBOLS = {"beta": "β"}
_MOST_CURVES = 7  # as many as can be told apart in one figure


def label(settings: dict[str, Any]) -> str:
    """The bands, the sizes, r, and whatever else is not the default."""
    named = unusual_settings(settings)
    bands = setting_text("bands", named.pop("bands"))
    return ", ".join([bands, *(f"{_SYMBOLS.get(key, key)} = {setting_text(key, v)}" for key, v in named.items())])


def _without(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    rest = {key: value for key, value in settings.items() if key not in keys}
    if "disorder.seed" in keys and rest["disorder"]:
        rest["disorder"] = {key: value for key, value in rest["disorder"].items() if key != "seed"}
    return rest


def group(summaries: Iterable[Summary], *varying: str) -> dict[str, list[Summary]]:
    """The runs that differ only in the `varying` parameters, sorted by those, under a label of the rest."""
    groups: dict[str, list[Summary]] = {}
    for summary in sorted(summaries, key=lambda s: [s.run.model.settings.get(key, 0) for key in varying]):
        groups.setdefault(label(_without(summary.run.model.settings, varying)), []).append(summary)
    return dict(sorted(groups.items()))


def by_size(summaries: Iterable[Summary]) -> dict[int, list[Summary]]:
    sizes: dict[int, list[Summary]] = {}
    for summary in summaries:
        sizes.setdefault(summary.run.model.L, []).append(summary)
    return dict(sorted(sizes.items()))


def temperature_scans(summaries: Iterable[Summary]) -> dict[str, list[Summary]]:
    """The runs that differ only in β. Of many such groups, the longest are kept."""
    groups = group(summaries, "beta")
    longest = sorted(groups, key=lambda label: -len(groups[label]))[:_MOST_CURVES]
    return {label: groups[label] for label in sorted(longest)}


def temperatures(runs: Iterable[Summary]) -> np.ndarray:
    return np.array([1 / run.run.model.beta for run in runs])


def column(runs: Iterable[Summary], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The means and the errors of one number, over some runs."""
    mean, error = np.array([(run.observables[name].mean, run.observables[name].error) for run in runs]).T
    return mean, error


def shared_observables(runs: list[Summary]) -> list[str]:
    """The physical numbers that every one of the runs has measured, with an error."""
    return [
        name
        for name in runs[0].observables
        if not name.startswith("identity")
        and all(name in run.observables and math.isfinite(run.observables[name].error) for run in runs)
    ]


def file_name(text: str) -> str:
    plain = text.replace("β", "beta").replace(" = ", "").replace(", ", "_")
    return re.sub(r"[^\w.+-]", "", plain)
