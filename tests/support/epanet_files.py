"""Variants of a small EPANET network, and EPANET's own account of a file, by the toolkit alone."""

import ctypes
import re
from ctypes import byref, c_double, c_int, c_long
from types import SimpleNamespace

import numpy as np
from places import TESTS

from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.library import load_library

VILLAGE = (TESTS / "village.inp").read_text()


def village(*changes, add=""):
    """`changes` are pairs of old and new text, and `add` holds further sections."""
    text = VILLAGE
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text.replace("[END]", f"{add}\n[END]")


def written(folder, text, encoding="utf-8"):
    path = folder / "village.inp"
    path.write_bytes(text.encode(encoding))
    return path


def with_valve(kind, setting, add=""):
    """The farm is fed through a valve."""
    return village(
        ("South   Mill    Farm", "South   Mill    Gate"),
        (" Farm    24 ", " Gate    22         0\n Farm    24 "),
        add=f"[VALVES]\n V Gate Farm 150 {kind} {setting} 0\n{add}",
    )


class Toolkit:
    """A file in EPANET's library as it stands, with none of the product's corrections."""

    def __init__(self, path):
        self.handle = ctypes.c_void_p()
        load_library().EN_createproject(byref(self.handle))
        assert self.call("open", bytes(path), bytes(path.with_suffix(".rpt")), b"") < 100

    def call(self, name, *arguments):
        return getattr(load_library(), f"EN_{name}")(self.handle, *arguments)

    def get(self, name, *arguments, kind=c_double):
        value = kind()
        assert self.call(name, *arguments, byref(value)) == 0
        return value.value

    def numbers(self, what):
        """The number of each "node" or "link", by its id."""
        found, name = {}, ctypes.create_string_buffer(64)
        for index in range(1, self.get("getcount", {"node": 0, "link": 2}[what], kind=c_int) + 1):
            self.call(f"get{what}id", index, name)
            found[name.value.decode(errors="replace")] = index
        return found

    def price(self, pump, seconds):
        price = self.get("getlinkvalue", pump, en.PUMP_ECOST) or self.get("getoption", en.GLOBALPRICE)
        pattern = int(self.get("getlinkvalue", pump, en.PUMP_EPAT) or self.get("getoption", en.GLOBALPATTERN))
        if not pattern:
            return price
        start_s, period_s = (
            self.get("gettimeparam", k, kind=c_long) for k in (en.PATTERNSTART, en.PATTERNSTEP)
        )
        slot = (seconds + start_s) // period_s % self.get("getpatternlen", pattern, kind=c_int)
        return price * self.get("getpatternvalue", pattern, slot + 1)


def run_file(path):
    """The energy's cost, and by name each link's flow and each node's head and demand, at every hydraulic step."""
    project = Toolkit(path)
    links, nodes = project.numbers("link"), project.numbers("node")
    pumps = [k for k in links.values() if project.get("getlinktype", k, kind=c_int) == en.PUMP]
    seconds, flows, heads, demands, power_kw, cost, length_s, warned = [], [], [], [], [], 0.0, 1, 0
    project.call("openH")
    project.call("initH", 0)
    while length_s:
        warned += project.call("runH", byref(clock := c_long())) > 0
        seconds.append(clock.value)
        flows.append([project.get("getlinkvalue", k, en.FLOW) for k in links.values()])
        heads.append([project.get("getnodevalue", k, en.HEAD) for k in nodes.values()])
        demands.append([project.get("getnodevalue", k, en.DEMAND) for k in nodes.values()])
        power_kw.append([project.get("getlinkvalue", k, en.ENERGY) for k in pumps])
        length_s = project.get("nextH", kind=c_long)
        cost += length_s / 3600 * np.dot(power_kw[-1], [project.price(k, seconds[-1]) for k in pumps])
    project.call("deleteproject")
    return SimpleNamespace(
        cost=cost,
        peak_kw=np.sum(power_kw[:-1], axis=1).max(),
        warnings=warned,
        seconds=np.array(seconds),
        flow=dict(zip(links, np.transpose(flows), strict=True)),
        head=dict(zip(nodes, np.transpose(heads), strict=True)),
        demand=dict(zip(nodes, np.transpose(demands), strict=True)),
    )


def at_stated_power(text):
    """A metric file as EPANET 2.3.5 must be given it, to run each POWER pump at the kW that are stated."""
    if not re.search(rb"(?i)units\s+(LPS|LPM|MLD|CMH|CMD|CMS)", text):
        return text
    return re.sub(rb"(?<=POWER )\s*[\d.]+", lambda kw: b"%r" % (0.7457 * float(kw[0])), text)


def run_plan(plan, folder):
    (folder / "plan.inp").write_bytes(at_stated_power(plan.inp))
    return run_file(folder / "plan.inp")
