"""A project of the official toolkit, with its names as text and its units known."""

import ctypes
import re
import shutil
import tempfile
import warnings
import weakref
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from epanet import toolkit as en

from formulations.errors import InputError, listed
from formulations.pumping.friction import FOOT_M

# EPANET computes in cubic feet a second, with these rounded factors. Exact ones would fill the tanks differently.
_FLOW_UNITS_PER_CFS = {
    en.CFS: 1.0,
    en.GPM: 448.831,
    en.MGD: 0.64632,
    en.IMGD: 0.5382,
    en.AFD: 1.9837,
    en.LPS: 28.317,
    en.LPM: 1699.0,
    en.MLD: 2.4466,
    en.CMH: 101.94,
    en.CMD: 2446.6,
    en.CMS: 0.028317,
}
UNBALANCED, FIRST_ERROR = 1, 100  # of the codes that a solve returns; those between are mere warnings
MOST_ERRORS = 3


@cache
def library() -> ctypes.CDLL:
    """The toolkit's C library. Compiled loops call it directly, and it tells warnings apart by their codes."""
    files = sorted(Path(en.__file__).parent.glob("*epanet2*"))
    return ctypes.CDLL(str(next(file for file in files if file.suffix in (".so", ".dylib", ".dll"))))


def _release(handle: Any, folder: str) -> None:
    en.deleteproject(handle)
    shutil.rmtree(folder, ignore_errors=True)


class Project:
    """Open until it is collected. Nodes, links, patterns and curves are numbered from 1, as in the toolkit."""

    def __init__(self, text: str, encoding: str) -> None:
        self.handle, self._encoding = en.createproject(), encoding
        folder = tempfile.mkdtemp(prefix="stochopt-")
        weakref.finalize(self, _release, self.handle, folder)
        network, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        network.write_bytes(text.encode(encoding, "replace"))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                en.open(self.handle, str(network), str(report), "")
                en.openH(self.handle)
        except Exception as error:  # the toolkit raises nothing narrower
            en.close(self.handle)
            raise InputError(f"EPANET rejects it: {self._errors_in(report) or error}") from None
        en.setstatusreport(self.handle, en.NO_REPORT)
        en.setreport(self.handle, "MESSAGES NO")
        self.address = int(self.handle)
        units = en.getflowunits(self.handle)
        self.metric = units >= en.LPS
        self.length_m = 1.0 if self.metric else FOOT_M
        self.flow_m3h = 3600 * FOOT_M**3 / _FLOW_UNITS_PER_CFS[units]

    def _errors_in(self, report: Path) -> str:
        """Each error, with the line of input that follows it in the report."""
        text = report.read_bytes().decode(self._encoding, "replace") if report.exists() else ""
        errors = re.findall(r"Error (?!200)\d+:.*(?:(?<=:)\s*\n.*)?", text.replace("\r", ""))
        return listed((" ".join(error.split())[:200] for error in errors), MOST_ERRORS, "; ")

    def decoded(self, name: str) -> str:
        """The toolkit's wrapper takes every name for UTF-8."""
        return name.encode("utf-8", "surrogateescape").decode(self._encoding, "replace")

    def indices(self, count_code: int) -> range:
        return range(1, en.getcount(self.handle, count_code) + 1)

    @cached_property
    def node_ids(self) -> dict[int, str]:
        return {i: self.decoded(en.getnodeid(self.handle, i)) for i in self.indices(en.NODECOUNT)}

    @cached_property
    def link_ids(self) -> dict[int, str]:
        return {i: self.decoded(en.getlinkid(self.handle, i)) for i in self.indices(en.LINKCOUNT)}

    def nodes_of(self, kind: int) -> dict[int, str]:
        return {i: name for i, name in self.node_ids.items() if en.getnodetype(self.handle, i) == kind}

    @cached_property
    def pumps(self) -> dict[int, str]:
        return {i: name for i, name in self.link_ids.items() if en.getlinktype(self.handle, i) == en.PUMP}

    def node(self, index: int, code: int) -> float:
        return float(en.getnodevalue(self.handle, index, code))

    def link(self, index: int, code: int) -> float:
        return float(en.getlinkvalue(self.handle, index, code))

    def option(self, code: int) -> float:
        return float(en.getoption(self.handle, code))

    def seconds(self, code: int) -> int:
        return int(en.gettimeparam(self.handle, code))

    def pattern_id(self, index: int) -> str:
        return self.decoded(en.getpatternid(self.handle, index))

    def pattern(self, index: int) -> list[float]:
        """Its multipliers. Pattern 0 is the constant 1."""
        periods = range(1, en.getpatternlen(self.handle, index) + 1) if index else ()
        return [en.getpatternvalue(self.handle, index, period) for period in periods] or [1.0]

    def curve(self, index: float, x_unit: float, y_unit: float) -> list[tuple[float, float]]:
        points = range(1, en.getcurvelen(self.handle, int(index)) + 1)
        pairs = (en.getcurvevalue(self.handle, int(index), point) for point in points)
        return [(x * x_unit, y * y_unit) for x, y in pairs]

    @cached_property
    def controlled_links(self) -> list[int]:
        """The links that a control or a rule sets."""
        links = {en.getcontrol(self.handle, control)[1] for control in self.indices(en.CONTROLCOUNT)}
        for rule in self.indices(en.RULECOUNT):
            _, then_actions, else_actions, _ = en.getrule(self.handle, rule)
            for action_of, count in ((en.getthenaction, then_actions), (en.getelseaction, else_actions)):
                links |= {action_of(self.handle, rule, action + 1)[0] for action in range(count)}
        return sorted(links)
