"""The errors that users see, and the limits on input size."""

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
