"""`--set KEY=VALUE`, and the flags that a kind of case does not take."""

import tomllib
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from formulations.errors import InputError
from stochopt.cli.history_flags import SETTINGS, flag

if TYPE_CHECKING:
    from formulations.system import SystemCase
    from stochopt.cli.options import CaseFlags

_FOR_EVERY_KIND = ("case", "set", "alpha", "risk", "samples", "seed", "jobs", "cluster")
_READING = ("encoding", "decimal", "day_first", "timezone")
_FLOW_FILE = ("column", "flow_unit", "zone", "sheet", *_READING)
_GOING_WITH = {
    "history": (*_FLOW_FILE, *SETTINGS),
    "forecast": _FLOW_FILE,
    "prices": ("price_column", "price_unit", "price_zone", "price_sheet", *_READING),
    "records": _FLOW_FILE,
    "start": ("timezone",),
}


def refuse_other_flags(flags: "CaseFlags", case: "SystemCase") -> None:
    taken = {*_FOR_EVERY_KIND, *case.takes}.union(*(_GOING_WITH.get(name, ()) for name in case.takes))
    for field in fields(flags):
        if field.name not in taken and getattr(flags, field.name) not in (field.default, []):
            raise case.refusal(flag(field.name))


def _value(text: str, replaced: object) -> Any:
    """A word needs no quotes, and what replaces text is text even if it looks like a number or a date."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()
    return text.strip() if isinstance(replaced, str) and not isinstance(value, str | list | dict) else value


def _within(keys: Any, path: str, setting: str) -> tuple[Any, str]:
    """The table or item that the path leads into first, and the rest of the path. An id may have dots."""
    part, _, rest = path.partition(".")
    if isinstance(keys, dict):
        return keys.setdefault(part, {}), rest
    items = (
        [item for item in keys if isinstance(item, dict) and "id" in item] if isinstance(keys, list) else []
    )
    if not (matching := [item for item in items if path.startswith(f"{item['id']}.")]):
        raise InputError(f"--set {setting}: there is no item with the id {part!r} there")
    item = max(matching, key=lambda item: len(str(item["id"])))
    return item, path.removeprefix(f"{item['id']}.")


def with_settings(case: Any, settings: list[str]) -> Any:
    """The case with keys replaced. A dot leads into a table, or to the item of a list that has that id."""
    from stochopt.io.case_files import case_keys

    keys = case.model_dump(mode="json", exclude_none=True) | case_keys(case)
    for setting in settings:
        path, sign, text = setting.partition("=")
        table, last = keys, path.strip()
        while "." in last:
            table, last = _within(table, last, setting)
        if not (sign and last and isinstance(table, dict)):
            raise InputError(f"--set {setting}: write KEY=VALUE, TABLE.KEY=VALUE or TABLE.ID.KEY=VALUE")
        table[last] = _value(text, table.get(last))
    try:
        return case.from_keys(keys)
    except InputError as error:
        raise InputError(f"--set: {error}") from None
