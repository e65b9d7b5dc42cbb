"""The flags that say how to read a station's log."""

from typing import Annotated

from typer import Option

from formulations.common.errors import InputError

LogColumns = Annotated[
    list[str] | None,
    Option(
        metavar="QUANTITY=NAME", help="A part of the log's headers of level, inflow, flow, power or speed."
    ),
]
RatedSpeed = Annotated[float | None, Option(metavar="N", help="In the unit of the columns of speeds.")]


def sort_by_name(texts: list[str] | None, flag: str, example: str, fold: bool = True) -> dict[str, str]:
    """From NAME=VALUE, given once for each name."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, sign, value = text.partition("=")
        name = name.strip().lower() if fold else name.strip()
        if not sign or name in pairs:
            raise InputError(
                f"{flag} {text}: name each {'quantity' if fold else 'one'} once, such as {flag} {example}"
            )
        pairs[name] = value.strip()
    return pairs
