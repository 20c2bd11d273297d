"""The errors that users see, and the limits on input size."""

import importlib
from typing import Any

MAX_MATCHES = 2_000_000
MAX_POINTS = 200_000_000
MAX_PIXELS = 160_000_000


class InputError(ValueError):
    """Unusable input. The message is one line: what is wrong, where, and the way out."""


class NoResultError(RuntimeError):
    """The input was usable, but gave no reliable result."""


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{size:,} {what} exceed the limit of {limit:,}; use fewer")


def optional(module: str, purpose: str, package: str) -> Any:
    """A library that only some inputs need."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError):
            raise InputError(f"{purpose} need another package; pip install {package}") from None
        raise InputError(f"{purpose} need {package}, which does not load: {error}") from None


class WrongSensorError(InputError):
    """No frame of this sensor can be used, so it is of no use to skip one."""
