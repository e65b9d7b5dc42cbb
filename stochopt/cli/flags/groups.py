"""How a command is built from groups of flags, and how its help shows them."""

import functools
import inspect
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

from typer.core import TyperCommand

from formulations.common.errors import InputError

Handler = Callable[..., None]


@dataclass(frozen=True, kw_only=True)
class Group:
    """Its fields are flags. A class of several groups has the flags of all."""

    title: ClassVar[str]

    def surroundings(self) -> AbstractContextManager[None]:
        """What the command runs within."""
        return nullcontext()


def with_flags(groups: type[Group], without: Collection[str] = ()) -> Callable[[Handler], Handler]:
    """Show Typer those groups' flags in place of the command's first parameter, less any that it cannot use."""

    def decorate(command: Handler) -> Handler:
        shared = {
            name: flag for name, flag in inspect.signature(groups).parameters.items() if name not in without
        }
        own = list(inspect.signature(command).parameters.values())[1:]

        @functools.wraps(command)
        def unpacked(**values: Any) -> None:
            flags = groups(**{name: values.pop(name) for name in shared})
            with flags.surroundings():
                command(flags, **values)

        titles = {
            name: group.title
            for group in groups.__mro__
            if issubclass(group, Group)
            for name in inspect.get_annotations(group)
            if name in shared
        }
        parameters = [*own, *(shared[name] for name in titles)]
        parameters.sort(key=lambda parameter: parameter.name != "case")
        vars(unpacked).update(
            titles=titles,
            __signature__=inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters]),
        )
        unpacked.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return unpacked

    return decorate


class GroupedCommand(TyperCommand):
    def list_sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Each argument's and flag's help, under its group's title."""
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            title = getattr(self.callback, "titles", {}).get(parameter.name, "Options")
            if record := parameter.get_help_record(ctx):
                sections.setdefault(
                    "Arguments" if parameter.param_type_name == "argument" else title, []
                ).append(record)
        return {title: records for title, records in sections.items() if records}

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for title, records in self.list_sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(records)


def spell_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def split_names(texts: list[str] | None) -> list[str]:
    """From a flag that may be repeated, or may list several names with commas."""
    return [name.strip() for text in texts or () for name in text.split(",")]


def parse_numbers(texts: list[str] | None, option: str, form: str) -> dict[str, float]:
    """From NAME=NUMBER, where a number alone has an empty name."""
    found = {}
    for text in texts or ():
        name, _, number = text.rpartition("=")
        try:
            found[name.strip()] = float(number)
        except ValueError:
            raise InputError(f"{option} {text}: write {form}") from None
    return found
