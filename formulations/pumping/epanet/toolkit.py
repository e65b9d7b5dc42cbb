"""A project of the official toolkit, with its names as text and its units known."""

import ctypes
import locale
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_int, c_long, c_void_p
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError, join_first_few
from formulations.pumping.case.friction import FOOT_M
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.library import load_library
from formulations.pumping.epanet.lines import Lines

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
# Of the codes that a solve returns; those between are mere warnings.
UNBALANCED = 1
FIRST_ERROR = 100
MAX_ERRORS = 3
TEXT_BYTES = 256  # room for any name, title or message of the toolkit's
MAX_TIME_S = 10**15
_TIMES = {
    "Duration": en.DURATION,
    "Report Timestep": en.REPORTSTEP,
    "Pattern Timestep": en.PATTERNSTEP,
    "Hydraulic Timestep": en.HYDSTEP,
    "Rule Timestep": en.RULESTEP,
    "Pattern Start": en.PATTERNSTART,
}
_PARSING = threading.Lock()  # EPANET reads times with C's strtok, which two threads would share


@contextmanager
def _read_decimal_points() -> Iterator[None]:
    """EPANET reads numbers by the process's locale, in which the user's program may have a decimal comma."""
    if locale.localeconv()["decimal_point"] == ".":
        yield
        return
    own = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, own)


def _release(handle: c_void_p, folder: str) -> None:
    load_library().EN_deleteproject(handle)
    shutil.rmtree(folder, ignore_errors=True)


def _encode_c_path(path: Path) -> bytes:
    """On Windows, C's file functions take the system's code page."""
    return str(path).encode("mbcs") if os.name == "nt" else os.fsencode(path)


def _read_error_text(code: int) -> str:
    message = ctypes.create_string_buffer(TEXT_BYTES)
    load_library().EN_geterror(code, message, TEXT_BYTES - 1)
    return message.value.decode("ascii", "replace")


class Project:
    """Open until it is collected. Nodes, links, patterns and curves are numbered from 1, as in the toolkit."""

    def __init__(self, text: str, encoding: str) -> None:
        self._encoding = encoding
        self._handle = c_void_p()
        load_library().EN_createproject(byref(self._handle))
        self.address = self._handle.value or 0
        folder = tempfile.mkdtemp(prefix="stochopt-")
        weakref.finalize(self, _release, self._handle, folder)
        network = Path(folder, "network.inp")
        report = Path(folder, "report.txt")
        network.write_bytes((str(Lines(text)) if '"' in text else text).encode(encoding, "replace"))
        try:
            with _PARSING, _read_decimal_points():
                self.call("open", _encode_c_path(network), _encode_c_path(report), b"")
            units = self.integer("getflowunits")
            self.metric = units >= en.LPS
            self._restore_stated_power(text)
            self.call("openH")
        except InputError as error:
            self.call("close")  # this writes the report
            raise InputError(f"EPANET rejects it: {self._find_errors(report) or error}") from None
        finally:
            # Where open files may be removed, a process that is killed then leaves nothing behind.
            shutil.rmtree(folder, ignore_errors=True)
        self._check_times()
        self.call("setstatusreport", en.NO_REPORT)
        self.call("setreport", b"MESSAGES NO")
        self.length_m = 1.0 if self.metric else FOOT_M
        self.flow_m3h = 3600 * FOOT_M**3 / _FLOW_UNITS_PER_CFS[units]

    def _check_times(self) -> None:
        for name, code in _TIMES.items():
            if not 0 <= self.seconds(code) < MAX_TIME_S:
                raise InputError(f"its {name} in [TIMES] is negative or far too long; correct it")
        # By default it is a tenth of the hydraulic step in whole seconds, and EPANET divides by it.
        if not self.seconds(en.RULESTEP):
            self.call("settimeparam", en.RULESTEP, c_long(1))

    def _find_errors(self, report: Path) -> str:
        """Each error, with the line of input that follows it in the report."""
        text = report.read_bytes().decode(self._encoding, "replace") if report.exists() else ""
        errors = re.findall(r"Error (?!200)\d+:.*(?:(?<=:)\s*\n.*)?", text.replace("\r", ""))
        return join_first_few((" ".join(error.split())[:200] for error in errors), MAX_ERRORS, "; ")

    def _restore_stated_power(self, text: str) -> None:
        """EPANET 2.3.5 turns a metric pump's kW into hp twice as it reads. Set afterwards, the power is right."""
        if not self.metric_power_pumps:
            return
        index_of = {name: index for index, name in self.metric_power_pumps.items()}
        for _, tokens in Lines(text).entries("PUMPS"):
            for keyword, value in zip(tokens[3::2], tokens[4::2], strict=False):
                if tokens[0] in index_of and keyword.upper().startswith("POWER"):
                    self.call("setlinkvalue", index_of[tokens[0]], en.PUMP_POWER, c_double(float(value)))

    def call(self, function: str, *arguments: Any) -> None:
        """Call EN_`function`. Whole numbers pass as C's int; wrap any other number in its C type."""
        code = getattr(load_library(), f"EN_{function}")(self._handle, *arguments)
        if code > FIRST_ERROR:
            raise InputError(_read_error_text(code))

    def outputs(self, function: str, types: tuple[type[Any], ...], *arguments: Any) -> list[Any]:
        """What EN_`function` writes to its last arguments, which have these C types."""
        places = [c_type() for c_type in types]
        self.call(function, *arguments, *map(byref, places))
        return [place.value for place in places]

    def integer(self, function: str, *arguments: Any) -> int:
        # Not through `outputs`: a large network asks for hundreds of thousands of single values.
        place = c_int()
        self.call(function, *arguments, byref(place))
        return place.value

    def real(self, function: str, *arguments: int) -> float:
        place = c_double()
        self.call(function, *arguments, byref(place))
        return place.value

    def text(self, function: str, *arguments: int) -> str:
        place = (ctypes.c_char * TEXT_BYTES)()
        self.call(function, *arguments, place)
        return place.value.decode(self._encoding, "replace")

    def texts(self, function: str, count: int, *arguments: int) -> list[str]:
        places = [ctypes.create_string_buffer(TEXT_BYTES) for _ in range(count)]
        self.call(function, *arguments, *places)
        return [place.value.decode(self._encoding, "replace") for place in places]

    def solve(self) -> tuple[int, int]:
        """Solve the present steady state. Returns the toolkit's code, even for an error, and the second."""
        clock = c_long()
        code = load_library().EN_runH(self._handle, byref(clock))
        return code, clock.value

    def advance(self) -> int:
        """Move on to the next hydraulic event. Returns the seconds to it, and 0 at the end."""
        return int(self.outputs("nextH", (c_long,))[0])

    def indices(self, count_code: int) -> range:
        return range(1, self.integer("getcount", count_code) + 1)

    @cached_property
    def node_ids(self) -> dict[int, str]:
        return {i: self.text("getnodeid", i) for i in self.indices(en.NODECOUNT)}

    @cached_property
    def link_ids(self) -> dict[int, str]:
        return {i: self.text("getlinkid", i) for i in self.indices(en.LINKCOUNT)}

    @cached_property
    def node_types(self) -> dict[int, int]:
        return {i: self.integer("getnodetype", i) for i in self.indices(en.NODECOUNT)}

    @cached_property
    def link_types(self) -> dict[int, int]:
        return {i: self.integer("getlinktype", i) for i in self.indices(en.LINKCOUNT)}

    def link_ends(self, index: int) -> list[int]:
        return self.outputs("getlinknodes", (c_int, c_int), index)

    def nodes_of(self, kind: int) -> dict[int, str]:
        return {i: self.text("getnodeid", i) for i, own in self.node_types.items() if own == kind}

    @cached_property
    def pumps(self) -> dict[int, str]:
        return {i: self.text("getlinkid", i) for i, kind in self.link_types.items() if kind == en.PUMP}

    @cached_property
    def metric_power_pumps(self) -> dict[int, str]:
        """The pumps of constant power, if that is in kW."""
        if not self.metric:
            return {}
        return {i: name for i, name in self.pumps.items() if self.integer("getpumptype", i) == en.CONST_HP}

    def node(self, index: int, code: int) -> float:
        return self.real("getnodevalue", index, code)

    def node_values(self, code: int) -> Floats:
        """One value of every node, by the toolkit's numbers, so the first entry is unused."""
        values = np.zeros(len(self.node_ids) + 1)
        self.call("getnodevalues", code, c_void_p(values[1:].ctypes.data))
        return values

    def link(self, index: int, code: int) -> float:
        return self.real("getlinkvalue", index, code)

    def link_values(self, code: int) -> Floats:
        """Likewise, one value of every link."""
        values = np.zeros(len(self.link_types) + 1)
        self.call("getlinkvalues", code, c_void_p(values[1:].ctypes.data))
        return values

    def option(self, code: int) -> float:
        return self.real("getoption", code)

    def seconds(self, code: int) -> int:
        return int(self.outputs("gettimeparam", (c_long,), code)[0])

    def pattern_id(self, index: int) -> str:
        return self.text("getpatternid", index)

    def pattern(self, index: int) -> list[float]:
        """Its multipliers. Pattern 0 is the constant 1."""
        periods = range(1, self.integer("getpatternlen", index) + 1) if index else ()
        return [self.real("getpatternvalue", index, period) for period in periods] or [1.0]

    def curve(self, index: float, x_unit: float, y_unit: float) -> list[tuple[float, float]]:
        points = range(1, self.integer("getcurvelen", int(index)) + 1)
        pairs = (self.outputs("getcurvevalue", (c_double, c_double), int(index), point) for point in points)
        return [(x * x_unit, y * y_unit) for x, y in pairs]

    @property
    def pressure_driven(self) -> bool:
        """Whether the demands depend on the pressure."""
        model, *_ = self.outputs("getdemandmodel", (c_int, c_double, c_double, c_double))
        return bool(model == en.PDA)
