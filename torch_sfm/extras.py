"""Libraries that only some functions need."""

import importlib
from typing import Any

from torch_sfm.errors import SfmError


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
