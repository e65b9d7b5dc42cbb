"""Where the tests' files are, and the examples in a page of the manual."""

import re
import shlex
from pathlib import Path

TESTS = Path(__file__).parents[1]
TOP = TESTS.parent
FAULTS = TESTS / "faults"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("stochopt ")]
