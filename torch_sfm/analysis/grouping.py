"""Sorts runs by their parameters."""

from collections.abc import Iterable
from typing import Any

from torch_sfm.analysis.summary import Summary
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.bands import bands_name

_USUAL = SpinFermionModel().settings
_ALWAYS_NAMED = {"L": "L", "beta": "β", "r": "r"}


def label(settings: dict[str, Any]) -> str:
    """The bands, the sizes, r, and whatever else is not the default."""
    named = [key for key in settings if key != "bands" and (key in _ALWAYS_NAMED or settings[key] != _USUAL[key])]
    return ", ".join(
        [bands_name(settings["bands"]), *(f"{_ALWAYS_NAMED.get(key, key)} = {settings[key]:.10g}" for key in named)]
    )


def group(summaries: Iterable[Summary], *varying: str) -> dict[str, list[Summary]]:
    """The runs that differ only in the `varying` parameters, sorted by those, under a label of the rest."""
    groups: dict[str, list[Summary]] = {}
    for summary in sorted(summaries, key=lambda s: [s.run.model.settings[key] for key in varying]):
        shared = {key: value for key, value in summary.run.model.settings.items() if key not in varying}
        groups.setdefault(label(shared), []).append(summary)
    return dict(sorted(groups.items()))


def by_size(summaries: Iterable[Summary]) -> dict[int, list[Summary]]:
    sizes: dict[int, list[Summary]] = {}
    for summary in summaries:
        sizes.setdefault(summary.run.model.L, []).append(summary)
    return dict(sorted(sizes.items()))


def file_name(text: str) -> str:
    return text.replace("β", "beta").replace(" = ", "").replace(", ", "_")
