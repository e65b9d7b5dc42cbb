"""Running the command line in this process."""

import contextlib
import functools
import io
import json
import re
from unittest import mock

import pytest
import typer

from stochopt.cli.main import app, main


@functools.cache
def list_flags(name):
    command = typer.main.get_command(app).commands.get(name)
    return command and {
        "--help",
        *(flag for own in command.params for flag in (*own.opts, *own.secondary_opts)),
    }


def check_advice(arguments, refusal):
    """Every refusal in the tests advises only flags that its command has, unless it names another command."""
    if arguments and (flags := list_flags(arguments[0])) and "`" not in refusal:
        given = {argument.partition("=")[0] for argument in arguments}
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*[a-z0-9]", refusal)) <= flags | given, refusal


def run(*arguments):
    """The exit code, standard output and standard error."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["stochopt", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    if stop.value.code == 2:
        check_advice(list(map(str, arguments)), err.getvalue().partition("Error: ")[2])
    return stop.value.code or 0, out.getvalue(), err.getvalue()


def run_json(*arguments):
    code, out, _ = run(*arguments, "--json")
    return code, json.loads(out)
