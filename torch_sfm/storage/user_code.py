"""A digest of the code that a user has written for a chain, by which a resume notices an edit.

It covers the user's classes, and the functions and constants that these name. Comments and layout do not count,
and neither does the rest of a script, where the number of samples may well change.

There are two digests. The "code" of a class that a recipe names covers its whole file. The "definition" is the same
however the class was loaded, and also covers the data that it reads, such as a global dictionary or an array.
"""

import ast
import inspect
import re
import sys
import sysconfig
import textwrap
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from torch_sfm.arguments import SOURCES_AS_LOADED, RemembersArguments, digest, objects_given_to

RECIPE_MODULE_PREFIX = "_recipe_"  # it starts the name of each module that a recipe's `file.py:Class` imports
_CACHED_FUNCTION = type(cache(abs))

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
        return ast.unparse(ast.parse(textwrap.dedent(SOURCES_AS_LOADED.get(holder) or inspect.getsource(holder))))
    except (OSError, TypeError, SyntaxError):  # code that was typed at a prompt has only its compiled form
        codes = _nested_code(holder.__code__) if isinstance(holder, FunctionType) else ()
        return repr([(code.co_code, code.co_names, list(filter(_is_constant, code.co_consts))) for code in codes])


def _named_by(function: FunctionType) -> list[tuple[str, Any]]:
    """Return the global objects that a function names, and those that it takes from the function around it."""
    names = sorted({name for code in _nested_code(function.__code__) for name in code.co_names})
    cells = inspect.getclosurevars(function).nonlocals.items()
    return [*((name, function.__globals__[name]) for name in names if name in function.__globals__), *cells]


def _members(cls: type) -> list[tuple[str, Any]]:
    """Return a class's constants, and its methods and properties as plain functions, each with its name."""
    members: list[tuple[str, Any]] = []
    for name, member in vars(cls).items():
        if isinstance(member, property):
            members.append((name, member.fget))
        elif isinstance(member, cached_property):
            members.append((name, member.func))
        elif isinstance(member, staticmethod | classmethod):
            members.append((name, member.__func__))
        elif isinstance(member, FunctionType) or not name.startswith("__"):
            members.append((name, member))
    return members


def _is_changed_by_the_code(name: str, text: str) -> bool:
    """Return whether some code writes into the container of this name, which is then a cache or a log."""
    writes = r"(\[[^\n]*\]|\.\w+)? [-+*/|]?= |\.(append|extend|add|add_|insert|update|setdefault|pop|clear)\("
    return bool(re.search(rf"\b{re.escape(name)}({writes})", text))


def _entries_in_use(table: dict[Any, Any], code: str) -> list[tuple[Any, Any]]:
    """Return the entries that some code names, or all if it names none. A script's settings hold its length too."""
    words = set(re.findall(r"[.'](\w+)", code))
    return [(key, value) for key, value in table.items() if key in words] or list(table.items())


def _data_in(thing: Any, code: str) -> list[Any]:
    """Return what a container, an array or a wrapped function holds."""
    if isinstance(thing, dict):
        return [part for item in _entries_in_use(thing, code) for part in item]
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing) if isinstance(thing, Sequence) else sorted(filter(_is_constant, thing), key=repr)
    if isinstance(thing, np.ndarray | np.generic | Tensor):
        return [digest(repr(thing.tolist()))]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    return [thing.__wrapped__] if isinstance(thing, _CACHED_FUNCTION) else []


class _Walk:
    """Collects the text of all the user's code and constants that can be reached from some objects.

    Args:
        whole_files: The modules that count whole, beside those that a recipe has loaded. None stands for the
            definition, for which no file counts whole.
    """

    def __init__(self, objects: Sequence[RemembersArguments], whole_files: Collection[str] | None) -> None:
        self.pieces: list[str] = []
        self._whole_files = whole_files
        # These two hold what was visited by its id. They keep it alive, so that nothing else gets that id.
        self._seen: dict[int, Any] = {}
        self._seen_data: dict[int, Any] = {}
        self._data: list[tuple[str, Any]] = []
        for made in objects:
            self._visit(made)
        if whole_files is None:
            for name, value in self._data:  # this list grows as functions and objects are found within the data
                later_code = "\n".join(piece for piece in self._code if not piece.startswith("def __init__"))
                if not _is_changed_by_the_code(name, later_code):
                    self._visit_data(value)

    @property
    def _code(self) -> list[str]:
        """The pieces that are the text of functions."""
        return [piece for piece in self.pieces if "def " in piece or "lambda" in piece]

    def _counts_whole(self, module: str) -> bool:
        return self._whole_files is not None and (
            module.startswith(RECIPE_MODULE_PREFIX) or module in self._whole_files
        )

    def _visit(self, thing: Any, name: str = "") -> None:
        if _is_constant(thing):
            self.pieces.append(repr(thing))
            return
        if id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        inner: list[tuple[str, Any]] = []
        if isinstance(thing, RemembersArguments):
            inner = [("", value) for value in (type(thing), *objects_given_to(thing)) if not _is_constant(value)]
        elif isinstance(thing, ModuleType) and _is_users(thing.__name__):
            self.pieces.append(_text(thing))
        elif isinstance(thing, FunctionType) and _is_users(thing.__module__):
            self.pieces.append(_text(thing))
            inner = _named_by(thing)
            self._data += [(key, given.default) for key, given in inspect.signature(thing).parameters.items()]
        elif isinstance(thing, type) and _is_users(thing.__module__):
            # A file that a recipe names holds no script that may change, so all of it counts.
            file = [("", sys.modules[thing.__module__])] if self._counts_whole(thing.__module__) else []
            inner = [*file, *_members(thing), *(("", base) for base in thing.__bases__)]
        elif name or isinstance(thing, partial):  # other arguments of a constructor are recorded as settings
            self._data.append((name or "(argument)", thing))
        for inner_name, part in inner:
            self._visit(part, inner_name)

    def _visit_data(self, thing: Any) -> None:
        if _is_constant(thing) or isinstance(thing, FunctionType | type | RemembersArguments):
            self._visit(thing)
        elif id(thing) not in self._seen_data:
            self._seen_data[id(thing)] = thing
            code = "\n".join(self._code)
            if isinstance(thing, SimpleNamespace | Namespace) or _is_users(type(thing).__module__):
                self._visit(type(thing))
                self._data += _entries_in_use(getattr(thing, "__dict__", {}), code)
            for part in _data_in(thing, code):
                self._visit_data(part)


def _digest(objects: Sequence[RemembersArguments], whole_files: Collection[str] | None) -> str | None:
    pieces = _Walk(objects, whole_files).pieces
    return digest(pieces) if pieces else None


def code_digests(*objects: RemembersArguments) -> dict[str, str | None]:
    """Return the "code" and the "definition" of some objects and their arguments. Both are None if all is built in."""
    return {"code": _digest(objects, ()), "definition": _digest(objects, None)}


def is_same_code(stored: Mapping[str, Any], *objects: RemembersArguments) -> bool:
    """Return whether some objects have the `stored` digests, however their classes were loaded then and now."""
    if "definition" in stored:
        return bool(stored["definition"] == _digest(objects, None))
    files = {type(made).__module__ for made in objects}
    return stored["code"] in (_digest(objects, ()), _digest(objects, files))
