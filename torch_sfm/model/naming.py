"""Short texts for a model's settings, for labels and for the names of folders."""

import hashlib
from typing import Any

from torch_sfm.arguments import digest
from torch_sfm.model.bands import bands_name
from torch_sfm.model.spin_fermion import SpinFermionModel

USUAL_SETTINGS = SpinFermionModel().settings
_ALWAYS_NAMED = ("bands", "L", "beta", "r")


def unusual_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that name a model: the bands, L, β, r, and any other that differs from its default.

    The disorder is spread over the keys `disorder.g`, `disorder.r` and `disorder.seed`, without widths that are zero.
    A user's terms are spread likewise, as in `terms.sextic.w`.
    """
    named: dict[str, Any] = {}
    for key, value in settings.items():
        if key == "disorder" and value:
            for part, number in value.items():
                if number or part == "seed":
                    named[f"disorder.{part}"] = number
        elif key == "terms" and value:
            for label, term in value.items():
                named |= {f"terms.{label}.{name}": argument for name, argument in term.items()}
        elif key in _ALWAYS_NAMED or key not in USUAL_SETTINGS or value != USUAL_SETTINGS[key]:
            named[key] = value
    return named


def setting_text(key: str, value: Any, digits: int = 10) -> str:
    """Return a short text for a setting's value: a number or a word as it is, and a table as a hash."""
    if key == "bands":
        return bands_name(value)
    if key in ("twist", "Q"):
        return f"[{value[0]:.{digits}g}, {value[1]:.{digits}g}]"
    if key == "density":
        return str(value)
    if key.rpartition(".")[2] == "name":  # of file.py:Class, only the class is shown
        return str(value).rpartition(":")[2]
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, list | dict):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:6]
    return str(value)


def model_digest(settings: dict[str, Any]) -> str:
    """Return a hash that tells models apart. Defaults are left out, so that adding a new setting changes no hash."""
    return digest(unusual_settings(settings))
