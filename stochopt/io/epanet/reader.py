"""An .inp file as a case."""

import math
from collections import Counter
from collections.abc import Iterator
from ctypes import c_int
from pathlib import Path

from formulations.common.errors import InputError, join_first_few
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, MAX_STEPS
from formulations.pumping.case.case import Case
from formulations.pumping.case.epanet_source import EpanetModel
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.digest import digest_network
from formulations.pumping.epanet.lines import Lines, free_links
from formulations.pumping.epanet.runs import run_through
from formulations.pumping.epanet.series import find_demand_groups, price_per_kwh, start_clock
from formulations.pumping.epanet.toolkit import Project
from stochopt.io.epanet import elements
from stochopt.io.epanet.elements import Keys
from stochopt.io.files import decode, read_bytes

LIMIT_MB = 20
USUAL_STEP_S = 3600
MIN_STEP_S = 300


def _choose_duration_s(project: Project) -> int:
    """The file's, unless it is zero or cannot be cut into sensible steps."""
    stated_s = project.seconds(en.DURATION) or DAY_S
    return (
        stated_s
        if math.gcd(stated_s, USUAL_STEP_S) >= MIN_STEP_S
        else -(-stated_s // USUAL_STEP_S) * USUAL_STEP_S
    )


def _choose_horizon(project: Project) -> Keys:
    """Steps of an hour, or of the hydraulic step if that is longer. A duration of odd minutes needs shorter ones."""
    duration_s = _choose_duration_s(project)
    hydraulic_s = project.seconds(en.HYDSTEP)
    step_s = (
        hydraulic_s
        if hydraulic_s > USUAL_STEP_S and not duration_s % hydraulic_s
        else math.gcd(duration_s, USUAL_STEP_S)
    )
    if duration_s // step_s > MAX_STEPS:
        raise InputError(
            f"its duration of {duration_s / 3600:g} hours makes more than {MAX_STEPS} steps; shorten it"
        )
    return {"start": start_clock(project), "step_minutes": step_s / 60, "steps": duration_s // step_s}


def _with_prices(project: Project, pumps: list[Keys]) -> Keys:
    """The case's tariff is the commonest, and the other pumps get their own."""
    prices = [price_per_kwh(project, pump) for pump in project.pumps]
    usual = Counter(prices).most_common(1)[0][0]
    for pump, price in zip(pumps, prices, strict=True):
        if price != usual:
            pump["tariff"] = {"price_per_kwh": price}
    return {"price_per_kwh": usual, "peak_price_per_kw": project.option(en.DEMANDCHARGE)}


def _find_always_dry(text: str, encoding: str) -> set[str]:
    """The junctions whose pressure falls below zero under the file's controls, and also with every pump on."""
    own = run_through(Project(text, encoding))
    if not own.without_pressure:
        return set()
    lines = Lines(text)
    pumps = list(own.pump_ids)
    free_links(lines, pumps)
    lines.add("STATUS", (f' "{pump}" OPEN' for pump in pumps))
    return own.without_pressure & run_through(Project(str(lines), encoding)).without_pressure


def _list_notes(project: Project) -> Iterator[str]:
    if (stated_s := project.seconds(en.DURATION)) != _choose_duration_s(project):
        yield f"The file's duration of {stated_s / 3600:.4g} hours is taken as {_choose_duration_s(project) // 3600}."
    if project.outputs("getqualtype", (c_int, c_int))[0] != en.NONE:
        yield "Water quality is not simulated."
    if powered := project.metric_power_pumps:
        yield (
            f"The constant power of {join_first_few(powered.values())} is taken as stated, "
            "as in EPANET 2.2. EPANET 2.3.5 "
            "runs such a pump 1.341 times too strong in a metric file, so check this file and plan.inp in 2.2."
        )
    if other_speeds := [
        name
        for pump, name in project.pumps.items()
        if {project.link(pump, en.INITSETTING), *project.pattern(int(project.link(pump, en.LINKPATTERN)))}
        - {0, 1}
    ]:
        yield (
            "Scheduled pumps run at full speed or not at all; "
            f"the file gives other speeds to {join_first_few(other_speeds)}."
        )


def _keep_connected_links(project: Project) -> tuple[dict[str, list[Keys]], list[str]]:
    """Closed links are left out, unless a junction would then be joined to nothing."""
    tables, foreign = elements.read_links(project, with_closed=False)
    ends = [{link["from_node"], link["to_node"]} for table in tables.values() for link in table]
    cut_off = set(project.nodes_of(en.JUNCTION).values())
    while reached := {node for pair in ends if not pair <= cut_off for node in pair} & cut_off:
        cut_off -= reached
    return elements.read_links(project, with_closed=True) if cut_off else (tables, foreign)


def _build_case(text: str, encoding: str, path: Path, notes: list[str]) -> Case:
    project = Project(text, encoding)
    for kind, found in (("pumps", project.pumps), ("tanks", project.nodes_of(en.TANK))):
        if not found:
            raise InputError(f"the network has no {kind}, so there is nothing to schedule")
    (links, foreign) = _keep_connected_links(project)
    nodes = elements.read_nodes(project)
    groups = find_demand_groups(project)
    foreign += elements.list_pressure_dependent_flows(project)
    notes += _list_notes(project)
    if "pressure-driven demands" not in foreign:
        served = {
            project.node_ids[d.junction]
            for group in groups.values()
            if not group.inflow
            for d in group.demands
        }
        if dry := _find_always_dry(text, encoding):
            notes.append(
                f"The pressure falls below zero at {join_first_few(sorted(dry))} even with every pump on."
            )
        for junction in nodes["junctions"]:
            if junction["id"] in served - dry:
                junction["min_pressure_m"] = 0.0
    model = EpanetModel(
        text=text,
        path=str(path.resolve()),
        encoding=encoding,
        beyond_kernel=tuple(foreign),
        network_digest="",
        notes=tuple(notes),
    )
    case = Case.from_keys(
        {
            "name": path.stem,
            "description": " ".join(project.texts("gettitle", 3)).strip(),
            "horizon": _choose_horizon(project),
            "hydraulic_step_minutes": project.seconds(en.HYDSTEP) / 60,
            "tariff": _with_prices(project, links["pumps"]),
            "risk": {"flow_correlation": 1.0},
            "rules": {"full_tank": "closes"},
            "epanet": model,
        }
        | nodes
        | links
        | elements.read_flows(project, groups)
    )
    return case.changed(epanet=model.changed(network_digest=digest_network(case)))


def _is_in(data: bytes, text: str, encoding: str) -> bool:
    try:
        return text.encode(encoding).split() == data.rstrip(b"\x1a").split()
    except (LookupError, UnicodeError):
        return False


def read_inp(path: Path, encoding: str | None = None) -> Case:
    data = read_bytes(path, LIMIT_MB)
    notes = []
    text, code_pages = decode(data, path, encoding)
    if code_pages:
        notes.append(f"{path.name} is not UTF-8, and was read as {code_pages[0]}.")
    if code_pages[1:]:
        notes.append(
            f"It may instead be in {' or '.join(code_pages[1:])}; {name_option('--encoding')} settles that."
        )
    names = (code_pages[0], encoding) if code_pages else (encoding,)
    own = next((name for name in names if name and _is_in(data, text, name)), "utf-8")
    try:
        return _build_case(text, own, path, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
