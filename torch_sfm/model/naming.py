"""Short texts for a model's settings, for labels and for the names of folders."""

import hashlib
from typing import Any

from torch_sfm.arguments import digest
from torch_sfm.model.bands import bands_name
from torch_sfm.model.spin_fermion import SpinFermionModel

USUAL_SETTINGS = SpinFermionModel().settings
_ALWAYS_NAMED = ("bands", "L", "beta", "r")


def unusual_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The bands, the sizes, r, and whatever else is not the default. A disorder's keys are given one by one."""
    named: dict[str, Any] = {}
    for key, value in settings.items():
        if key == "disorder" and value:
            named |= {f"disorder.{part}": number for part, number in value.items() if number or part == "seed"}
        elif key in _ALWAYS_NAMED or key not in USUAL_SETTINGS or value != USUAL_SETTINGS[key]:
            named[key] = value
    return named


def setting_text(key: str, value: Any, digits: int = 10) -> str:
    """A number or a word as it is, and anything long as a hash."""
    if key == "bands":
        return bands_name(value)
    if key == "twist":
        return f"[{value[0]:.{digits}g}, {value[1]:.{digits}g}]"
    if key == "name":
        return str(value).rpartition(":")[2]
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, list | dict):
        return hashlib.sha256(repr(value).encode()).hexdigest()[:6]
    return str(value)


def model_digest(settings: dict[str, Any]) -> str:
    """A hash that tells two models apart. Defaults are left out, so that a key of a later release changes none."""
    return digest(unusual_settings(settings))
