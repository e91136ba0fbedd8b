"""Sorts runs by their parameters."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_sfm.analysis.report.page import Section
from torch_sfm.analysis.report.summary import Summary
from torch_sfm.model.naming import setting_text, unusual_settings

_SYMBOLS = {"beta": "β"}
_MOST_CURVES = 7  # as many as can be told apart in one figure


def label(settings: dict[str, Any]) -> str:
    """Name a model by its bands, its sizes, its r, and whatever else differs from the default."""
    named = unusual_settings(settings)
    parts = [setting_text("bands", named.pop("bands"))]
    parts += [f"{_SYMBOLS.get(key, key)} = {setting_text(key, value)}" for key, value in named.items()]
    return ", ".join(parts)


def _without(settings: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Return a model's settings without some keys, among which may be "disorder.seed"; that lies one level down."""
    rest = {key: value for key, value in settings.items() if key not in keys}
    if "disorder.seed" in keys and rest["disorder"]:
        rest["disorder"] = {key: value for key, value in rest["disorder"].items() if key != "seed"}
    return rest


def group(summaries: Iterable[Summary], *varying: str) -> dict[str, list[Summary]]:
    """Group the runs that differ only in the `varying` parameters.

    Each group is sorted by those parameters, and its key is the label of all the others.
    """

    def varying_values(summary: Summary) -> list[Any]:
        return [summary.run.model.settings.get(key, 0) for key in varying]

    groups: dict[str, list[Summary]] = {}
    for summary in sorted(summaries, key=varying_values):
        shared = _without(summary.run.model.settings, varying)
        groups.setdefault(label(shared), []).append(summary)
    return dict(sorted(groups.items()))


def by_size(summaries: Iterable[Summary]) -> dict[int, list[Summary]]:
    """Group runs by their L, smallest first."""
    sizes: dict[int, list[Summary]] = {}
    for summary in summaries:
        sizes.setdefault(summary.run.model.L, []).append(summary)
    return dict(sorted(sizes.items()))


def temperature_scans(summaries: Iterable[Summary], section: Section) -> dict[str, list[Summary]]:
    """Group the runs that differ only in β. If there are too many groups for a figure, the longest are kept."""
    groups = group(summaries, "beta")
    note = f"figures against T show only the {_MOST_CURVES} models that have the most temperatures"
    if len(groups) > _MOST_CURVES and note not in section.notes:
        section.notes.append(note)
    longest = sorted(groups, key=lambda label: -len(groups[label]))[:_MOST_CURVES]
    return {label: groups[label] for label in sorted(longest)}


def temperatures(runs: Iterable[Summary]) -> np.ndarray:
    return np.array([1 / run.run.model.beta for run in runs])


def column(runs: Iterable[Summary], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the errors of one number, with an entry for each run."""
    mean, error = np.array([(run.observables[name].mean, run.observables[name].error) for run in runs]).T
    return mean, error


def shared_observables(runs: list[Summary]) -> list[str]:
    """Return the names of the numbers that all runs have measured with a finite error, apart from the self-checks."""
    return [
        name
        for name in runs[0].observables
        if not name.startswith("identity")
        and all(name in run.observables and math.isfinite(run.observables[name].error) for run in runs)
    ]


def file_name(text: str) -> str:
    """Turn a model's label into a part of a file's name."""
    plain = text.replace("β", "beta").replace("λ", "lambda").replace(" = ", "").replace(", ", "_")
    return re.sub(r"[^\w.+-]", "", plain)
