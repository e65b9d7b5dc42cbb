"""Variants of a small EPANET network, and EPANET's own account of a file, by the toolkit alone."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from epanet import toolkit as en

VILLAGE = Path(__file__).with_name("village.inp").read_text()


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


def _price(project, pump, seconds):
    price = en.getlinkvalue(project, pump, en.PUMP_ECOST) or en.getoption(project, en.GLOBALPRICE)
    pattern = int(en.getlinkvalue(project, pump, en.PUMP_EPAT) or en.getoption(project, en.GLOBALPATTERN))
    slot = (seconds + en.gettimeparam(project, en.PATTERNSTART)) // en.gettimeparam(project, en.PATTERNSTEP)
    return price * (
        en.getpatternvalue(project, pattern, slot % en.getpatternlen(project, pattern) + 1) if pattern else 1
    )


def run_file(path):
    """The energy's cost, and by name each link's flow and each node's head and demand, at every hydraulic step."""
    project = en.createproject()
    en.open(project, str(path), str(path.with_suffix(".rpt")), "")
    links = {en.getlinkid(project, k + 1): k + 1 for k in range(en.getcount(project, en.LINKCOUNT))}
    nodes = {en.getnodeid(project, k + 1): k + 1 for k in range(en.getcount(project, en.NODECOUNT))}
    pumps = [k for k in links.values() if en.getlinktype(project, k) == en.PUMP]
    seconds, flows, heads, demands, power_kw, cost, length_s = [], [], [], [], [], 0.0, 1
    en.openH(project)
    en.initH(project, 0)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        while length_s:
            seconds.append(en.runH(project))
            flows.append([en.getlinkvalue(project, k, en.FLOW) for k in links.values()])
            heads.append([en.getnodevalue(project, k, en.HEAD) for k in nodes.values()])
            demands.append([en.getnodevalue(project, k, en.DEMAND) for k in nodes.values()])
            power_kw.append([en.getlinkvalue(project, k, en.ENERGY) for k in pumps])
            length_s = en.nextH(project)
            cost += length_s / 3600 * np.dot(power_kw[-1], [_price(project, k, seconds[-1]) for k in pumps])
    en.deleteproject(project)
    return SimpleNamespace(
        cost=cost,
        peak_kw=np.sum(power_kw[:-1], axis=1).max(),
        warnings=len(warned),
        seconds=np.array(seconds),
        flow=dict(zip(links, np.transpose(flows), strict=True)),
        head=dict(zip(nodes, np.transpose(heads), strict=True)),
        demand=dict(zip(nodes, np.transpose(demands), strict=True)),
    )


def run_plan(plan, folder):
    (folder / "plan.inp").write_bytes(plan.inp)
    return run_file(folder / "plan.inp")
