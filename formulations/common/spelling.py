"""How options are written: a message names one by its flag on the command line, and by its argument in Python."""

from collections.abc import Iterator
from contextlib import contextmanager

# The flags whose Python name is not theirs with underscores.
_IN_PYTHON = {
    "--start": "case.starting",
    "--demand-error": "case.with_demand_error",
    "--price-error": "case.with_price_error",
    "--flow-unit": "unit",
    "--price-unit": "unit",
    "--price-column": "column",
    "--price-sheet": "sheet",
    "--price-zone": "zone",
    "--price-stamps": "stamps",
}
_on_command_line = False


@contextmanager
def name_flags() -> Iterator[None]:
    """Within this, messages name flags."""
    global _on_command_line
    before = _on_command_line
    _on_command_line = True
    try:
        yield
    finally:
        _on_command_line = before


def name_option(flag: str, in_python: str | None = None) -> str:
    """The flag, or what a Python caller writes in its place."""
    if _on_command_line:
        return flag
    return in_python or f"`{_IN_PYTHON.get(flag, flag.removeprefix('--').replace('-', '_'))}`"


def parse_constant(text: str) -> float | None:
    """What a flag that takes a number or a file was given, if it is a number."""
    try:
        return float(text)
    except ValueError:
        return None
