"""Sorts models into series along the nesting v, so that a figure against v joins only those that belong together."""

import math

from torch_sfm.model import SpinFermionModel
from torch_sfm.model.naming import setting_text, unusual_settings

_FREE_WITHIN_A_SERIES = ("bands", "L", "beta", "r")
_SAME_LAMBDA = 0.02  # the relative difference up to which two values of λ count as one, since g is often rounded


def _describe(model: SpinFermionModel, *left_out: str) -> list[str]:
    """Name the settings that a series shares, as far as they are not the defaults."""
    settings = unusual_settings(model.settings)
    shared = [key for key in settings if key not in (*_FREE_WITHIN_A_SERIES, *left_out)]
    return [f"{key} = {setting_text(key, settings[key])}" for key in shared]


def nesting_series(models: dict[str, SpinFermionModel]) -> dict[str, list[str]]:
    """Return the labels of the models in each series, by the series' title. The plainest series comes first.

    Along a series the bands change, and either g stays fixed or λ = g²c²/v does. A model can belong to one of each.
    """
    nestings = {label: model.nesting() for label, model in models.items()}
    series: dict[str, list[str]] = {}
    known_lambdas: list[float] = []
    for label, model in models.items():
        series.setdefault(", ".join(["fixed g", *_describe(model)]), []).append(label)
        if nestings[label] > 0:
            own = (model.g * model.c) ** 2 / nestings[label]
            shared = next((known for known in known_lambdas if math.isclose(own, known, rel_tol=_SAME_LAMBDA)), own)
            known_lambdas.append(shared)
            series.setdefault(", ".join([f"λ = {shared:.3g}", *_describe(model, "g")]), []).append(label)
    titles = [title for title, labels in series.items() if len({nestings[label] for label in labels}) > 1]
    titles.sort(key=lambda title: (title.count(" = "), title))  # each unusual setting, and λ, brings one such sign
    return {title: series[title] for title in titles}
