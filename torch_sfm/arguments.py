"""Objects that remember how they were made, so that a run can tell when it is resumed with others."""

import hashlib
import inspect
import json
import math
import textwrap
from pathlib import Path
from typing import Any, Self

import numpy as np

_LONGEST_REPR = 200  # characters of one argument
_LONGEST_LIST = 64  # a longer one is kept as a digest


def as_python(value: Any) -> Any:
    """Turn numpy's and torch's numbers and arrays into Python's own, also inside lists and dictionaries."""
    if isinstance(value, np.floating):
        return float(str(value))  # so that a single-precision 0.1 becomes 0.1, and not 0.10000000149
    if isinstance(value, np.ndarray) and value.ndim:
        return [as_python(item) for item in value]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(as_python, value))
    if isinstance(value, dict):
        return {as_python(key): as_python(item) for key, item in value.items()}
    return value


def digest(data: Any) -> str:
    """A short hash of plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def plain(value: Any) -> Any:
    """Data that JSON can hold. Of an object that does not remember its arguments, only the type is kept."""
    if isinstance(value, RemembersArguments):
        return {"class": type(value).__qualname__, **arguments_of(value)}
    if hasattr(value, "tolist") and not isinstance(value, type):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [plain(item) for item in value]
        return items if len(items) <= _LONGEST_LIST else digest(items)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, Path | float | complex | range):
        return str(value)
    return value.__qualname__ if inspect.isroutine(value) or isinstance(value, type) else type(value).__qualname__


class RemembersArguments:
    """Keeps its constructor's arguments, with their defaults, as they were when it was made."""

    _given: dict[str, Any]
    _plain_arguments: dict[str, Any]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        made = super().__new__(cls)
        made.__dict__.update(_given={}, _plain_arguments={})
        try:
            bound = inspect.signature(cls.__init__).bind_partial(made, *positional, **named)
        except TypeError:  # the constructor is about to say what is wrong
            return made
        bound.apply_defaults()
        given: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = bound.signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                given |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                given[name] = value
        made.__dict__["_given"] = given
        made.__dict__["_plain_arguments"] = {name: plain(value) for name, value in given.items()}
        return made

    def __repr__(self) -> str:
        given = (f"{name}={textwrap.shorten(repr(value), _LONGEST_REPR)}" for name, value in self._given.items())
        return f"{type(self).__name__}({', '.join(given)})"


def arguments_of(made: RemembersArguments) -> dict[str, Any]:
    """Its constructor's arguments, as plain data."""
    return made._plain_arguments


def objects_given_to(made: RemembersArguments) -> list[Any]:
    """Its constructor's arguments themselves."""
    return list(made._given.values())
