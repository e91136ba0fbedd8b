"""Strings to values, by the type annotations of the class that takes them."""

import difflib
import math
import re
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, NewType, Union, get_args, get_origin

from torch_sfm.errors import SettingError, require

Seconds = NewType("Seconds", float)

BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = r"[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean {by_lower[close[0]]}?" if close else f"choose from {', '.join(by_lower.values()) or 'none'}"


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
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]?\d):([0-5]?\d)", text):
        return float(
            sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    if re.fullmatch(r"(?:\d+(?:\.\d+)? ?(?:min|[smhd]) ?)+", text.lower()):
        return sum(float(n) * _UNITS[unit] for n, unit in re.findall(r"([\d.]+) ?(min|[smhd])", text.lower()))
    require(is_number(text), f"{key} is {text!r}: write a time as 3600 (seconds), 90m, 12h or 12:00:00")
    return _number(text, key)


def _guess(value: Any, key: str) -> Any:
    """For a user's parameter with no annotation that we know."""
    if isinstance(value, list):
        return [_guess(item, key) for item in value]
    if isinstance(value, dict):
        return {name: _guess(item, key) for name, item in value.items()}
    if value is not None and is_number(value):
        return int(value) if re.fullmatch(r"[+-]?\d{1,30}", value) else _number(value, key)
    return BOOLEANS.get(value, value)


def convert(value: Any, kind: Any, key: str) -> Any:
    """The result is plain data, fit for JSON."""
    if get_origin(kind) in (Union, types.UnionType):
        options = [option for option in get_args(kind) if option is not type(None)]
        if value in (None, "", "none", "None") and len(options) < len(get_args(kind)):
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
    return {int: _integer, float: _number, Seconds: _seconds}.get(kind, lambda text, key: text)(value, key)
