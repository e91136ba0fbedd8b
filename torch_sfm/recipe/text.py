"""YAML text to a tree of strings.

Values stay strings until their key's type is known. YAML's own guesses are wrong for us: it reads
`-.5` and `1e4` as text, `12:00:00` as a number in base 60 and `010` as 8.
"""

import json
import os
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from torch_sfm.arguments import as_python
from torch_sfm.decoding import UNREADABLE
from torch_sfm.errors import SettingError, require
from torch_sfm.model.bands import names_a_file, read_bands
from torch_sfm.trees import WAS_LIST, Tree, as_mapping

# No real recipe comes near these limits. They keep a wrong or hostile file from exhausting the memory.
CASES = "cases."  # it starts the keys of a scan that hold for one case only
MAX_BYTES = 100_000
MAX_DEPTH = 10
MAX_VALUES = 20_000


def parse(text: str, source: str) -> Any:
    """Parse YAML into dictionaries, lists and strings, with None for `null`. Messages name the text as `source`."""
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):  # check the depth first, since compose() is recursive
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            require(depth <= MAX_DEPTH, f"{source} is nested more than {MAX_DEPTH} levels deep")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        line = [*text.split("\n"), ""][number]
        problem = "a tab, which YAML forbids; use spaces" if "\t" in line else f"{error.problem} in {line.strip()!r}"
        raise SettingError(f"{source}, line {number + 1}: {problem}") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise SettingError(f"{source}, line {number}: a control character; save the recipe as plain text") from None
    return "" if root is None else _tree(root, text, source, 0, count())


def _has_decimal_comma(node: yaml.SequenceNode, text: str) -> bool:
    """Return whether a list looks like [1,2, 1,3], which YAML would silently read as four whole numbers."""
    if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return False
    written = re.sub("#.*", "", text[node.start_mark.index : node.end_mark.index])
    comma_between_digits = re.search(r"(?<![\d.])\d+,\d+(?![\d.])", written)
    separator_with_space = re.search(r"[,;]\s", written)
    return bool(comma_between_digits and separator_with_space)


def _tree(node: yaml.Node, text: str, source: str, depth: int, counter: Iterator[int]) -> Any:
    """Turn a node of the YAML `text` into plain data. `counter` counts the values of the whole recipe."""
    where = f"{source}, line {node.start_mark.line + 1}"
    require(
        depth <= MAX_DEPTH and next(counter) < MAX_VALUES,
        f"{source} has more than {MAX_VALUES} values or {MAX_DEPTH} levels, counting those of its aliases",
    )
    if isinstance(node, yaml.ScalarNode):
        require(UNREADABLE not in node.value, f"{where}: text in an unknown encoding; save the recipe as UTF-8")
        is_null = node.style is None and node.value.lower() in ("null", "~")  # in quotes it has a style, and is text
        return None if is_null else node.value.strip()
    if isinstance(node, yaml.SequenceNode):
        require(
            not _has_decimal_comma(node, text),
            f"{where}: a decimal comma in a list? Write 1.26, and a space after each comma between values",
        )
        return [_tree(item, text, source, depth + 1, counter) for item in node.value]
    mapping: Tree = {}
    for key_node, value in node.value:
        where = f"{source}, line {key_node.start_mark.line + 1}"
        key = _tree(key_node, text, source, depth + 1, counter)
        require(isinstance(key, str), f"{where}: a key must be a plain word")
        require(key not in mapping, f"{where}: the key {key} appears twice; keep one")
        require(not key[:1].isdigit(), f"{where}: a decimal comma before {key}? Write a point, as in 1.26")
        mapping[key] = _tree(value, text, source, depth + 1, counter)
    return mapping


def set_key(tree: Tree, dotted: str, value: Any) -> None:
    """Set a key such as "sampler.action.tolerance" in a tree, and make any sections on the way that it lacks."""
    *parents, last = dotted.split(".")
    require(len(parents) < MAX_DEPTH, f"the key {dotted[:60]}… is nested more than {MAX_DEPTH} levels deep")
    for key in parents:
        names_members = key in ("tuners", "observables") and isinstance(tree.get(key), list)
        tree[key] = as_mapping(tree.get(key))
        if names_members:
            tree[key][WAS_LIST] = True
        tree = tree[key]
    tree[last] = value


def as_override(key: str, value: Any) -> str:
    """Write a value as it would stand on the command line."""
    value = as_python(value)
    if key == "model.bands" and isinstance(value, dict) and not names_a_file(value):
        value = read_bands(value)[0]  # its hoppings may be a dictionary, which a recipe cannot hold
    return f"{key}={value if isinstance(value, str | Path) else json.dumps(value, default=os.fspath)}"


def _without(scan: Tree, key: str) -> Tree:
    """Return a scan's dotted keys without those of its cases that an override of `key` replaces."""
    replaced = rf"{re.escape(CASES)}[^.]*\.{re.escape(key)}|{re.escape(key)}\..*"
    return {own: value for own, value in scan.items() if not (own.startswith(CASES) and re.fullmatch(replaced, own))}


def apply_override(tree: Tree, override: str) -> None:
    """Apply one `key=value` from the command line to a recipe's tree."""
    key, equals, text = (part.strip() for part in override.partition("="))
    require(bool(equals and key), f"the override {override!r} has no key=value form; write for example model.L=40")
    require(len(override) <= MAX_BYTES, f"the override of {key[:60]} is longer than {MAX_BYTES} characters")
    # A value is parsed as YAML only if it starts like this, so that a path may hold any character.
    is_yaml = text[:1] in ("[", "{", "'", '"') or text.lower() == "null"
    value = parse(text, f"the override of {key}") if is_yaml else text
    if key.startswith("scan."):
        scanned = key.removeprefix("scan.")
        tree["scan"] = _without(as_mapping(tree.get("scan")), scanned) | {scanned: value}
    else:
        set_key(tree, key, value)
        if isinstance(tree.get("scan"), dict):  # a scan of the same key would silently undo the override
            tree["scan"] = _without(tree["scan"], key)
            tree["scan"].pop(key, None)
