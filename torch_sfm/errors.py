"""The errors that commands print as a message, with no traceback."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class SfmError(Exception):
    """A problem that the user can mend. Its message names the cause and the cure.

    It is the base of all of this package's errors, so `except SfmError` catches any of them.
    """


class SettingError(SfmError, ValueError):
    """A parameter, recipe key or flag has a value that cannot work."""


class NumericalError(SfmError, ArithmeticError):
    """A solve did not converge, or a number is no longer finite."""


class CannotFitError(SfmError):
    """The runs do not allow a fit. An analysis reports this and goes on."""


class StorageError(SfmError):
    """A run's files cannot be read or written."""


class DamagedFileError(StorageError):
    """A stored file is cut off or fails its checksum."""


def require(condition: bool, message: str) -> None:
    """Raise a SettingError with this message, unless the condition holds."""
    if not condition:
        raise SettingError(message)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the closest known one, or else a list of them all."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean {by_lower[close[0]]}?" if close else f"choose from {', '.join(by_lower.values()) or 'none'}"


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that memory ran out.

    torch reports that as a RuntimeError, and the system's loader as an ImportError, so only their text can tell.
    """
    if isinstance(error, MemoryError):
        return True
    if not isinstance(error, RuntimeError | ImportError | OSError):
        return False
    signs = (
        "allocate memory",
        "not enough memory",
        "out of memory",
        "bad_alloc",
        "alloc_failed",
        "failed to map segment",
    )
    return any(sign in str(error).lower() for sign in signs)


class MissingExtraError(SfmError, ImportError):
    """An optional library is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a library, or say how to install it. `extra` is the name under which torch-sfm lists it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the library {module} ({error}): run `pip install {module}`, "
            f"or `pip install '.[{extra}]'` in a clone"
        ) from error
