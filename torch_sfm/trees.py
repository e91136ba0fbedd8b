"""Settings as nested dictionaries, whose entries are named by dotted keys such as "model.L"."""

import functools
import operator
from typing import Any

Tree = dict[str, Any]  # a recipe or one of its sections
WAS_LIST = "(was a list)"  # marks a list of tuners or observables into which an override has set a key


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """Turn nested dictionaries into one with dotted keys, so that {"model": {"L": 4}} becomes {"model.L": 4}."""
    flat: Tree = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def value_at(tree: Tree, dotted: str) -> Any:
    """Return the setting, or the whole section, that a dotted key names."""
    return functools.reduce(operator.getitem, dotted.split("."), tree)


def as_mapping(value: Any) -> Tree:
    """Write out a recipe's short forms: `paper` for `{name: paper}`, and `[a, b]` for `{a: {}, b: {}}`."""
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, list):
        return {str(name): {} for name in value}
    if not value or value.lower() in ("true", "on", "yes", "false", "off", "no"):  # a switch names no class
        return {}
    return {"name": value}
