"""Results go to standard output; progress, notes and warnings to standard error."""

import json
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]

QUIET_S = 3.0


json_printed = threading.Event()
"""Set once the command's one object is out, so that a later failure adds no second."""


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=1, allow_nan=False), flush=True)
    json_printed.set()


def make_result_console() -> "Console":
    """A pipe or a file has no width to keep to."""
    from rich.console import Console

    console = Console()
    return console if console.is_terminal else Console(width=160)


def print_table(header: list[str], rows: list[list[str]], left: int) -> None:
    """The first `left` columns are words, and the rest figures."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    make_result_console().print(table)


told: set[str] = set()
"""The notes that came as warnings while the command ran."""


def tell_note(note: object) -> None:
    if str(note) not in told:
        tell(f"Note: {note}")


def tell_warning(message: object, *args: Any, **kwargs: Any) -> None:
    tell_note(message)
    told.add(str(message))


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def deliver(
    result: Any,
    show: Callable[[], None],
    messages: Iterable[str],
    out: Path | None,
    as_json: bool,
    **saving: Any,
) -> None:
    """Saved first, so that a closed pipe loses nothing; shown even if saving fails."""
    try:
        if out is not None:
            result.save(out, **saving)
    finally:
        if not as_json:
            show()
    if as_json:
        print_json(result.summary())
    for note in result.notes:
        tell_note(note)
    for message in messages:
        tell(message)
    if out is not None:
        tell(f"Saved in {out}")


@contextmanager
def show_progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal; in a log, a line every few seconds."""
    from rich.console import Console
    from rich.text import Text

    from stochopt.runtime.budget import COMPILING

    console = Console(stderr=True)
    shown_s = time.monotonic()
    # Other people's solvers may print, and standard output is the result's.
    with redirect_stdout(sys.stderr), console.status("Working") as status:

        def show(message: str) -> None:
            nonlocal shown_s
            status.update(Text(message))
            if message == COMPILING or (not console.is_terminal and time.monotonic() - shown_s > QUIET_S):
                console.print(Text(message), soft_wrap=True)
                shown_s = time.monotonic()

        yield show
