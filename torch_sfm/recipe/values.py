"""Converts a recipe's strings to values, by the type annotations of the class that takes them.

Throughout, `key` is the value's dotted place in the recipe, which messages name.
"""

import math
import re
import types
from pathlib import Path
from typing import Any, Literal, NewType, Union, get_args, get_origin

from torch_sfm.errors import SettingError, require, suggestion

Seconds = NewType("Seconds", float)

BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = r"[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}  # in seconds


def is_number(text: str) -> bool:
    return re.fullmatch(_NUMBER, text.lower().replace("−", "-")) is not None


def _number(text: str, key: str) -> float:
    require(
        not re.fullmatch(r"[+-]?[\d.]*,[\d,.eE+-]+", text),
        f"{key} is {text}: write a decimal point, and no comma in a number",
    )
    value = float(text.replace("−", "-").replace("_", "")) if is_number(text) else math.nan
    require(math.isfinite(value), f"{key} is {text!r}: it must be a finite number")
    return value


def _integer(text: str, key: str) -> int:
    if re.fullmatch(r"\d{1,30}", text):
        return int(text)  # a seed may have more digits than a float
    value = _number(text, key)
    require(value.is_integer() and abs(value) < 1e30, f"{key} is {text}: it must be a whole number, below 1e30")
    return int(value)


def _seconds(text: str, key: str) -> float:
    """Read a time that is written as in SLURM (1-12:00:00), with units (1h 30min), or as plain seconds."""
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]?\d):([0-5]?\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return float(days * _UNITS["d"] + hours * _UNITS["h"] + minutes * _UNITS["min"] + seconds)
    if re.fullmatch(r"(?:\d+(?:\.\d+)? ?(?:min|[smhd]) ?)+", text.lower()):
        terms = re.findall(r"([\d.]+) ?(min|[smhd])", text.lower())
        return sum(float(amount) * _UNITS[unit] for amount, unit in terms)
    require(is_number(text), f"{key} is {text!r}: write a time as 3600 (seconds), 90m, 12h or 12:00:00")
    return _number(text, key)


def _guess(value: Any, key: str) -> Any:
    """Convert a value by its looks alone. This serves arguments whose annotation is missing, or is no simple type."""
    if isinstance(value, list):
        return [_guess(item, key) for item in value]
    if isinstance(value, dict):
        return {name: _guess(item, key) for name, item in value.items()}
    if value is not None and is_number(value):
        return int(value) if re.fullmatch(r"[+-]?\d{1,30}", value) else _number(value, key)
    return BOOLEANS.get(value, value)


def convert(value: Any, kind: Any, key: str) -> Any:
    """Convert a recipe's value to the type `kind`. The result must fit into JSON, so a path stays text."""
    if get_origin(kind) in (Union, types.UnionType):
        options = [option for option in get_args(kind) if option is not type(None)]
        allows_none = type(None) in get_args(kind)
        if allows_none and value in (None, "", "none", "None"):
            return None
        kind = options[0] if len(options) == 1 else Any
    if kind not in (int, float, bool, str, Path, Seconds) and get_origin(kind) is not Literal:
        return _guess(value, key)
    require(value not in (None, ""), f"{key} has no value: give one, or leave the key out")
    require(isinstance(value, str), f"{key} takes one value; to try several, list them under scan")
    if get_origin(kind) is Literal or kind is bool:
        choices = BOOLEANS if kind is bool else {str(choice).lower(): choice for choice in get_args(kind)}
        if value.lower() not in choices:
            raise SettingError(f"{key} is {value!r}: {suggestion(value, choices)}")
        return choices[value.lower()]
    if kind is int:
        return _integer(value, key)
    if kind is float:
        return _number(value, key)
    if kind is Seconds:
        return _seconds(value, key)
    return value
