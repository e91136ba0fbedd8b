"""Sorts ensembles, and the fits and topics that are made of them, by the parameters of their models."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from torch_sfm.arguments import digest
from torch_sfm.errors import require
from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import setting_text, unusual_settings
from torch_sfm.storage.specification import RunSpecification, code_variants

VARIANT = ", variant "  # it ends a label that would otherwise be that of another model
_LONGEST_TEXT = 32  # characters of a user's own text in a label
_LONGEST_FILE_NAME = 150  # bytes of a label in the name of a file; file systems allow 255 in all
_SYMBOLS = {"beta": "β"}
_FREE_ALONG_NESTING = ("bands", "L", "Ly", "beta", "r")
_SAME_LAMBDA = 0.02  # the relative difference up to which two values of λ count as one, since g is often rounded


class HasModel(Protocol):
    model: SpinFermionModel
    specification: RunSpecification


Item = TypeVar("Item", bound=HasModel)


def _brief(text: str) -> str:
    """Return a user's text as it is, if it is a short word. Any other gets a hash, so that two stay apart."""
    if re.fullmatch(r"[\w.+-]*", text) and len(text) <= _LONGEST_TEXT:
        return text
    return f"{' '.join(text[:_LONGEST_TEXT].split())}{'…' if len(text) > _LONGEST_TEXT else ''} ({digest(text)[:6]})"


def momentum_text(q: Sequence[float]) -> str:
    """Write a momentum in units of π, as in (0, 0.5π). The zone's edge is +π."""
    parts = [1 - (1 - part / math.pi) % 2 for part in q]
    return "(" + ", ".join("0" if part == 0 else "π" if part == 1 else f"{part:.3g}π" for part in parts) + ")"


def _describe(subject: "SpinFermionModel | HasModel", *varying: str) -> list[str]:
    """Name the settings of a model that do not vary. If L varies and Ly does not, the aspect ratio stands in for Ly."""
    if isinstance(subject, SpinFermionModel):
        model, named = subject, unusual_settings(subject.settings)
    else:
        model, named = subject.model, subject.specification.named_settings(subject.model.settings)
    varying = (*varying, "R") if "r" in varying else varying
    if "L" in varying and "Ly" not in varying and "Ly" in named:
        named["Ly/L"] = named.pop("Ly") / model.L
    texts = {
        key: _brief(setting_text(key, value)) if isinstance(value, str) else setting_text(key, value)
        for key, value in named.items()
        if key not in varying
    }
    bands = [texts.pop("bands")] if "bands" in texts else []
    return bands + [f"{_SYMBOLS.get(key, key)} = {text}" for key, text in texts.items()]


def label(subject: "SpinFermionModel | HasModel", *varying: str) -> str:
    """Name a model by its bands, its sizes, its r, and whatever else differs from the default and does not vary.

    For an ensemble, or anything made of one, a target density is named in place of μ, and a target ratio R for r.
    """
    return ", ".join(_describe(subject, *varying))


def file_name(text: str) -> str:
    """Turn a model's label into a part of a file's name."""
    plain = text.replace("β", "beta").replace("λ", "lambda").replace(" = ", "").replace(", ", "_")
    name = re.sub(r"[^\w.+-]", "", plain.replace("/", "_over_"))
    start = name.encode()[:_LONGEST_FILE_NAME].decode(errors="ignore")
    is_faithful = start == name and not re.search(r"[^\w\s.,+=/\[\]()…-]", text)  # a user's name may hold anything
    return name if is_faithful else f"{start}_{digest(text)[:6]}"


def _value(item: HasModel, key: str) -> Any:
    if key == "disorder.seed":
        return (item.model.disorder or {}).get("seed", 0)
    return item.model.lattice.twist if key == "twist" else getattr(item.model, key)


def group(items: Iterable[Item], *varying: str) -> dict[str, list[Item]]:
    """Group the items that differ only in the `varying` parameters.

    Each group is sorted by those parameters, and its key is the label of all the others. Where L varies, Ly follows it
    at a fixed aspect ratio, unless Ly is named too.
    """
    ignored = (*varying, "Ly") if "L" in varying else varying
    groups: dict[str, list[Item]] = {}
    labelled: dict[str, list[Item]] = {}
    for item in sorted(items, key=lambda item: [_value(item, key) for key in varying]):
        labelled.setdefault(label(item, *varying), []).append(item)
    for name, namesakes in labelled.items():  # they can differ in what no label shows, such as a user's code
        codes = code_variants([item.specification for item in namesakes])
        digests = [
            digest([item.specification.model_digest(*ignored), code])
            for item, code in zip(namesakes, codes, strict=True)
        ]
        for item, own in zip(namesakes, digests, strict=True):
            groups.setdefault(name if own == digests[0] else f"{name}{VARIANT}{own[:6]}", []).append(item)
    return dict(sorted(groups.items()))


def one_series(items: Iterable[Item], *varying: str) -> list[Item]:
    """Return the items sorted by the `varying` parameters, and refuse them if they differ in any other."""
    groups = group(items, *varying)
    require(len(groups) == 1, f"the runs may differ only in {' and '.join(varying)}, but are of: {'; '.join(groups)}")
    return groups.popitem()[1]


def by_value(items: Iterable[Item], key: str) -> dict[Any, list[Item]]:
    """Group items by the value of one parameter, the smallest first."""
    groups: dict[Any, list[Item]] = {}
    for item in sorted(items, key=lambda item: _value(item, key)):
        groups.setdefault(_value(item, key), []).append(item)
    return groups


def nesting_series(subjects: "Mapping[str, SpinFermionModel | HasModel]") -> dict[str, list[str]]:
    """Return the labels of the models in each series along the nesting v, by its title. The plainest comes first.

    Along a series the bands change, and either g stays fixed or λ = g²c²/v does. A model can belong to one of each.
    """
    models = {label: each if isinstance(each, SpinFermionModel) else each.model for label, each in subjects.items()}
    nestings = {label: model.nesting() for label, model in models.items()}
    series: dict[str, list[str]] = {}
    known_lambdas: list[float] = []
    for label, model in models.items():
        item = subjects[label]
        series.setdefault(", ".join(["fixed g", *_describe(item, *_FREE_ALONG_NESTING)]), []).append(label)
        if nestings[label] > 0:
            own = (model.g * model.c) ** 2 / nestings[label]
            shared = next((known for known in known_lambdas if math.isclose(own, known, rel_tol=_SAME_LAMBDA)), own)
            known_lambdas.append(shared)
            title = ", ".join([f"λ = {shared:.3g}", *_describe(item, *_FREE_ALONG_NESTING, "g")])
            series.setdefault(title, []).append(label)
    titles = [title for title, labels in series.items() if len({nestings[label] for label in labels}) > 1]
    titles.sort(key=lambda title: (title.count(" = "), title))  # each unusual setting, and λ, brings one such sign
    return {title: series[title] for title in titles}


def size_text(model: SpinFermionModel) -> str:
    return f"L = {model.L}" if model.lattice.is_square else f"L = {model.L}, Ly = {model.Ly}"
