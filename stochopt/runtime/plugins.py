"""A user's own class or function, named as `module:Name`, from the working folder or from an installed package."""

import importlib
import inspect
import re
import sys
from pathlib import Path
from typing import Any, TypeVar

from formulations.common.errors import InputError

Plugin = TypeVar("Plugin")

_PLACE = re.compile(r"(?P<module>[^\W\d]\w*(\.\w+)*):(?P<name>[^\W\d]\w*)")


def find_module_name(text: str) -> str | None:
    """The module of a text that has the form `module:Name`."""
    place = _PLACE.fullmatch(text)
    return place["module"] if place else None


def load_plugin(text: str, what: str) -> Any:
    """The object that `module:Name` names. The working folder is searched first, as by `python -m`."""
    module_name, _, name = text.partition(":")
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    importlib.invalidate_caches()  # the file may be newer than this process
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # anyone's module can fail in any way
        missing = isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}.")
        cause = (
            f"there is no {module_name}.py in the working folder, and no such package"
            if missing
            else repr(error)
        )
        raise InputError(f"the {what} {text} cannot be loaded: {cause}") from error
    finally:
        sys.path.remove(folder)
    if not hasattr(module, name):
        raise InputError(f"the {what} {text} cannot be loaded: {module_name} has no {name}")
    return getattr(module, name)


def make_plugin(text: str, base: type[Plugin]) -> Plugin:
    """An instance of the subclass of `base` that `module:Class` names."""
    what = base.__name__.lower()
    kind = load_plugin(text, what)
    if not (isinstance(kind, type) and issubclass(kind, base)) or inspect.isabstract(kind):
        methods = " and ".join(sorted(getattr(base, "__abstractmethods__", ())))
        raise InputError(
            f"the {what} {text} should be a subclass of stochopt.{base.__name__} that has a {methods} method"
        )
    try:
        inspect.signature(kind).bind()
    except TypeError as error:
        raise InputError(f"the {what} {text} should take no arguments, or have defaults: {error}") from None
    return kind()
