"""Objects that remember how they were made, so that a run can tell when it is resumed with others."""

import hashlib
import inspect
import json
import math
import re
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

SOURCES_AS_LOADED: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # of users' methods
_LONGEST_REPR = 200  # the most characters that an object's repr shows of one argument
_LONGEST_LIST = 64  # a list with more items is recorded only by its digest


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


def snake_case(class_name: str) -> str:
    """Turn a name such as MyTuner into my_tuner."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", class_name).lower()


def digest(data: Any) -> str:
    """Return a short hash of data that JSON can hold. Equal data give equal digests, on any machine."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def plain(value: Any) -> Any:
    """Turn any value into data that JSON can hold.

    Of an object that does not remember its arguments, only the name of its type is kept.
    """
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
    if inspect.isroutine(value) or isinstance(value, type):
        return value.__qualname__
    return type(value).__qualname__


class RemembersArguments:
    """A base class that keeps the constructor's arguments, defaults included, as they were when the object was made.

    They are caught in `__new__`, so a subclass need not pass them on or call `super().__init__()`.
    """

    _given: dict[str, Any]
    _plain_arguments: dict[str, Any]

    def __init_subclass__(cls, **options: Any) -> None:
        """Read the source of a user's methods now, since their file may be edited while they are still in use."""
        super().__init_subclass__(**options)
        if cls.__module__.partition(".")[0] != "torch_sfm":
            for method in filter(inspect.isfunction, vars(cls).values()):
                with suppress(OSError, TypeError):
                    SOURCES_AS_LOADED[method] = inspect.getsource(method)

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        made = super().__new__(cls)
        made.__dict__.update(_given={}, _plain_arguments={})
        try:
            bound = inspect.signature(cls.__init__).bind_partial(made, *positional, **named)
        except TypeError:  # the constructor is about to say what is wrong
            return made
        bound.apply_defaults()
        given: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:  # the first is `self`
            kind = bound.signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                given |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:  # an empty *args is left out
                given[name] = value
        made.__dict__["_given"] = given
        made.__dict__["_plain_arguments"] = {name: plain(value) for name, value in given.items()}
        return made

    def __repr__(self) -> str:
        given = (f"{name}={textwrap.shorten(repr(value), _LONGEST_REPR)}" for name, value in self._given.items())
        return f"{type(self).__name__}({', '.join(given)})"


def arguments_of(made: RemembersArguments) -> dict[str, Any]:
    """Return the arguments with which an object was made, by name, as data that JSON can hold."""
    return made._plain_arguments


def objects_given_to(made: RemembersArguments) -> list[Any]:
    """Return the very objects that were passed to an object's constructor."""
    return list(made._given.values())
