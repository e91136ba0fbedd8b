"""The errors that commands print as a message, with no traceback."""


class SfmError(Exception):
    """Something a user can mend. The text names the cause and the cure."""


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
    if not condition:
        raise SettingError(message)


def is_out_of_memory(error: BaseException) -> bool:
    """torch reports a lack of memory as a RuntimeError, and the system's loader as an ImportError."""
    signs = ("allocate memory", "not enough memory", "out of memory", "bad_alloc", "failed to map segment")
    is_told = isinstance(error, RuntimeError | ImportError | OSError) and any(s in str(error).lower() for s in signs)
    return is_told or isinstance(error, MemoryError)
