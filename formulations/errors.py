"""The errors that users are meant to see, and what their messages share."""

from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """The input is wrong. The message names the place, the cause and the fix."""


def listed(items: Iterable[str], most: int = 6, separator: str = ", ") -> str:
    """The first few, and how many follow."""
    every = list(items)
    return separator.join(every[:most]) + f" and {len(every) - most:,} more" * (len(every) > most)


def quoted(names: Iterable[str]) -> str:
    """For headers and labels, which may hold commas or be very long."""
    return listed((repr(name[:80]) for name in names), 20)


def require_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and value >= least):
        raise InputError(f"{name} should be a whole number of {least} or more (found {value!r})")
