"""A digest of the code that a user has written for a chain, by which a resume notices an edit.

It covers the user's classes, and the functions and constants that these name. Comments and layout do not count,
and neither does the rest of a script, where the number of samples may well change.
"""

import ast
import inspect
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch_sfm.arguments import RemembersArguments, digest, objects_given_to

RECIPE_MODULE_PREFIX = "_recipe_"  # it starts the name of each module that a recipe's `file.py:Class` imports

# The folders of the standard library and of installed packages, whose code is not the user's.
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def _is_users(module_name: str | None) -> bool:
    """Return whether a module is the user's own, and not part of Python or of an installed package."""
    if module_name is None or module_name.partition(".")[0] in ("torch_sfm", *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    return module_name == "__main__" or file is None or not file.startswith(_INSTALLED)


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, bool | int | float | complex | str)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's compiled code, and that of all functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _text(holder: FunctionType | ModuleType) -> str:
    """Return the code of a function or a module in a standard form, without its comments and its layout."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(holder))))
    except (OSError, TypeError, SyntaxError):  # code that was typed at a prompt has only its compiled form
        codes = _nested_code(holder.__code__) if isinstance(holder, FunctionType) else ()
        return repr([(code.co_code, code.co_names, list(filter(_is_constant, code.co_consts))) for code in codes])


def _named_by(function: FunctionType) -> list[Any]:
    """Return the global objects that a function names, and those that it takes from the function around it."""
    names = sorted({name for code in _nested_code(function.__code__) for name in code.co_names})
    cells = inspect.getclosurevars(function).nonlocals.values()
    return [*(function.__globals__[name] for name in names if name in function.__globals__), *cells]


def _members(cls: type) -> list[Any]:
    """Return a class's constants, and its methods and properties as plain functions."""
    members = []
    for name, member in vars(cls).items():
        if isinstance(member, property):
            members.append(member.fget)
        elif isinstance(member, cached_property):
            members.append(member.func)
        elif isinstance(member, staticmethod | classmethod):
            members.append(member.__func__)
        elif isinstance(member, FunctionType) or not name.startswith("__"):
            members.append(member)
    return members


def _pieces(thing: Any, seen: set[int]) -> Iterator[str]:
    """Yield the text of all the user's code and constants that can be reached from an object.

    `seen` holds the ids of the objects that were visited, so that none is visited twice.
    """
    if id(thing) in seen:
        return
    seen.add(id(thing))
    inner: list[Any] = []
    if isinstance(thing, RemembersArguments):
        inner = [type(thing), *(value for value in objects_given_to(thing) if not _is_constant(value))]
    elif isinstance(thing, ModuleType) and _is_users(thing.__name__):
        yield _text(thing)
    elif isinstance(thing, FunctionType) and _is_users(thing.__module__):
        yield _text(thing)
        inner = _named_by(thing)
    elif isinstance(thing, type) and thing.__module__.startswith(RECIPE_MODULE_PREFIX):
        # A file that a recipe names holds no script that may change, so all of it counts.
        inner = [sys.modules[thing.__module__], *_members(thing), *thing.__bases__]
    elif isinstance(thing, type) and _is_users(thing.__module__):
        inner = [*_members(thing), *thing.__bases__]
    for part in inner:
        if _is_constant(part):
            yield repr(part)
        else:
            yield from _pieces(part, seen)


def code_digest(*objects: RemembersArguments) -> str | None:
    """Return a digest of the user's code in some objects and in their arguments, or None if all of it is built in."""
    seen: set[int] = set()
    pieces = [piece for made in objects for piece in _pieces(made, seen)]
    return digest(pieces) if pieces else None
