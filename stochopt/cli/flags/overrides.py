"""`--set KEY=VALUE`: changing any key of a case."""

import tomllib
from typing import Any

from formulations.common.errors import InputError


def _parse_value(text: str, replaced: object) -> Any:
    """A word needs no quotes, and what replaces text is text even if it looks like a number or a date."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()
    return text.strip() if isinstance(replaced, str) and not isinstance(value, str | list | dict) else value


def _descend(keys: Any, path: str, setting: str) -> tuple[Any, str]:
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
    from stochopt.io.case_files import dump_case_keys

    keys = case.model_dump(mode="json", exclude_none=True) | dump_case_keys(case)
    for setting in settings:
        path, sign, text = setting.partition("=")
        table = keys
        last = path.strip()
        while "." in last:
            table, last = _descend(table, last, setting)
        if not (sign and last and isinstance(table, dict)):
            raise InputError(f"--set {setting}: write KEY=VALUE, TABLE.KEY=VALUE or TABLE.ID.KEY=VALUE")
        table[last] = _parse_value(text, table.get(last))
    try:
        if case.kind == "model":
            return case.changed(
                **{key: value for key, value in keys.items() if key not in ("format_version", "kind")}
            )
        return case.from_keys(keys)
    except InputError as error:
        raise InputError(f"--set: {error}") from None
