"""Running the command line in this process."""

import contextlib
import io
import json
from unittest import mock

import pytest

from stochopt.cli.main import main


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
    return stop.value.code or 0, out.getvalue(), err.getvalue()


def run_json(*arguments):
    code, out, _ = run(*arguments, "--json")
    return code, json.loads(out)
