"""References such as `${model.L}`, which stand for the value of another key."""

import copy
import re
from collections.abc import Collection
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_sfm.errors import SettingError, require
from torch_sfm.recipe.text import set_key
from torch_sfm.trees import Tree, flatten

_MOST_REFERENCES = 20  # in one value, so that a small recipe cannot swell when they are filled in


def references_in(tree: Tree) -> dict[str, list[str]]:
    """Return the keys that each value refers to, for the values that refer to any."""
    return {
        key: re.findall(r"\$\{([\w.]+)\}", str(value)) for key, value in flatten(tree).items() if "${" in str(value)
    }


def fill_in(key: str, value: Any, tree: Tree) -> Any:
    """Return the value of a key with its references filled in. One may not lead to another, or call a resolver."""
    values = flatten(tree)
    targets = references_in({key: value}).get(key)
    if targets is None:
        return value
    are_plain = all(isinstance(values.get(target), str) and "${" not in values[target] for target in targets)
    require(
        are_plain and str(value).count("${") == len(targets) <= _MOST_REFERENCES,
        f"{key} is {str(value)[:80]!r}: ${{…}} must name a key that this recipe gives a plain value",
    )
    config: Tree = {"(value)": value}
    for target in targets:
        set_key(config, target, values[target])
    try:
        return OmegaConf.to_container(OmegaConf.create(config), resolve=True)["(value)"]  # type: ignore[index, call-overload]
    except OmegaConfBaseException as error:
        raise SettingError(f"cannot fill in the ${{…}} of {key}: {str(error).splitlines()[0]}") from None


def follow_references(tree: Tree, keys: Collection[str] | None = None) -> Tree:
    """Return a recipe's tree with the references filled in: all of them, or only those in some `keys`."""

    def followed(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: followed(f"{key}.{name}".lstrip("."), inner) for name, inner in value.items()}
        return (
            fill_in(key, value, tree) if "${" in str(value) and (keys is None or key in keys) else copy.deepcopy(value)
        )

    return dict(followed("", tree))
