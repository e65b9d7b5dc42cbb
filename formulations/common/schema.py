"""The base of every case model, and readable messages for what it rejects."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from formulations.common.errors import InputError, join_first_few

# Joiners are unseen, but part of Persian and Indic spelling. EPANET's names can hold no space but a no-break one.
_UNPRINTED_IN_NAMES = dict.fromkeys([0x200C, 0x200D, 0x00A0, 0x202F, 0x3000])


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _as_name(value: object) -> object:
    """Networks often number their nodes, and people then leave out the quotes."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str) and not value.strip().translate(_UNPRINTED_IN_NAMES).isprintable():
        raise ValueError("should hold printable characters only")
    return value.strip() if isinstance(value, str) else value


def _refuse_time(name: str) -> str:
    if name.casefold() == "time":
        raise ValueError('"time" names the first column of every table; choose another id')
    return name


Number = Annotated[float, Field(ge=-1e12, le=1e12), BeforeValidator(_refuse_boolean)]
Positive = Annotated[float, Field(gt=0, ge=1e-9, le=1e12), BeforeValidator(_refuse_boolean)]
NonNegative = Annotated[float, Field(ge=0, le=1e12), BeforeValidator(_refuse_boolean)]
Share = Annotated[float, Field(ge=1e-3, le=1), BeforeValidator(_refuse_boolean)]
Whole = Annotated[int, BeforeValidator(_refuse_boolean)]
Count = Annotated[Whole, Field(ge=0, le=10_000)]
Name = Annotated[str, Field(min_length=1, max_length=200), BeforeValidator(_as_name)]
ColumnId = Annotated[Name, AfterValidator(_refuse_time)]  # of an item that gets a column beside the times


class Schema(BaseModel):
    """The base of a case and its parts: immutable, finite, and without unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Build one from nested dictionaries and lists.

        Args:
            keys: Those of the case file.

        Raises:
            InputError: If a key is unknown, missing or wrong.
        """
        try:
            return cls.model_validate(keys)
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is the cause.
            faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            raise InputError(_describe(faults[0], keys)) from None

    def changed(self, **keys: Any) -> Self:
        """Make a checked copy with some keys replaced.

        Args:
            **keys: Those of the case file.

        Raises:
            InputError: If a key is unknown or wrong.
        """
        return self.from_keys({name: getattr(self, name) for name in self.model_fields_set} | keys)

    def require_one_of(self, *keys: str) -> None:
        """Raise ValueError unless just one of those keys is given."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)} (found {' and '.join(given) or 'none'})")


def require_distinct(ids: Iterable[str], what: str) -> None:
    """Raise ValueError if an id occurs twice."""
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise ValueError(f"two {what} have the id {repeated[0]!r}; rename one")


def require_known(name: str, known: Collection[str], place: str, kind: str) -> None:
    """Raise InputError if a name that was given at `place` is not among the known ones."""
    if name not in known:
        raise InputError(
            f"{place}: there is no {kind} {name!r}; the case has {join_first_few(known, 12) or 'none'}"
        )


def _spell_place(location: tuple[int | str, ...], keys: Any) -> str:
    """Spell a location as the user sees it, with ids for positions: pumps["P1"].max_starts."""
    words = ""
    for part in location:
        if isinstance(part, int):
            keys = keys[part] if isinstance(keys, list | tuple) and part < len(keys) else None
            named = isinstance(keys, Mapping) and "id" in keys
            words += f'["{keys["id"]}"]' if named else f" (item {part + 1})"
        elif not (part.startswith("<") or isinstance(keys, str | float | int)):  # those name a union's branch
            keys = keys.get(part) if isinstance(keys, Mapping) else None
            words += f".{part}"
    return words.removeprefix(".")


def _list_known_keys(model: type[Schema]) -> set[str]:
    return set(model.model_fields).union(*map(_list_known_keys, model.__subclasses__()))


def _describe(fault: ErrorDetails, keys: Mapping[str, Any]) -> str:
    if fault["type"] == "extra_forbidden":
        key = str(fault["loc"][-1])
        known = sorted(_list_known_keys(Schema))
        close = difflib.get_close_matches(key, known, n=1) or [k for k in known if k.startswith(f"{key}_")]
        if key in known:
            cause = "unknown key here; it belongs in another table"
        else:
            cause = f"unknown key; did you mean {close[0]}?" if close else "unknown key; remove it"
    elif fault["type"] == "missing":
        cause = "missing; add it"
    elif fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    else:
        wanted = (
            fault["msg"].removeprefix("Input ").replace("valid tuple", "list").replace("Tuple", "the list")
        )
        cause = f"{wanted} (found {repr(fault['input'])[:60]})"
    place = _spell_place(fault["loc"], keys)
    return f"{place}: {cause}" if place else cause
