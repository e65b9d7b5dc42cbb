"""An .inp file as a case."""

import math
from collections import Counter
from collections.abc import Iterator
from ctypes import c_int
from pathlib import Path

from pydantic import ValidationError

from formulations.common.errors import InputError, join_first_few
from formulations.common.reach import find_reached
from formulations.common.timeline import DAY_S, MAX_STEPS
from formulations.pumping.case.case import Case
from formulations.pumping.case.epanet_source import EpanetModel
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.digest import digest_network
from formulations.pumping.epanet.lines import Lines, free_links, join_tokens
from formulations.pumping.epanet.runs import run_through
from formulations.pumping.epanet.series import (
    find_demand_groups,
    find_served_junctions,
    price_per_kwh,
    start_clock,
)
from formulations.pumping.epanet.toolkit import Project
from stochopt.io.epanet import elements, limits
from stochopt.io.epanet.elements import Keys
from stochopt.io.files import decode, describe_code_page, read_bytes

LIMIT_MB = 20
USUAL_STEP_S = 3600
MIN_STEP_S = 300
# Loading simulates no more than this, so that it stays short.
PROBED_STATES = 5_000
PROBED_LINK_STATES = 2_000_000


def _choose_step_s(project: Project, duration_s: int) -> int:
    """An hour, or the hydraulic step if that is longer. A duration of odd minutes needs a shorter one."""
    hydraulic_s = project.seconds(en.HYDSTEP)
    if hydraulic_s > USUAL_STEP_S and not duration_s % hydraulic_s:
        return hydraulic_s
    return math.gcd(duration_s, USUAL_STEP_S)


def _choose_duration_s(project: Project) -> int:
    """The file's, in whole hours if it has no sensible steps. One of no steps, or of too many, becomes a day."""
    duration_s = project.seconds(en.DURATION) or DAY_S
    if math.gcd(duration_s, USUAL_STEP_S) < MIN_STEP_S:
        duration_s = -(-duration_s // USUAL_STEP_S) * USUAL_STEP_S
    return duration_s if duration_s // _choose_step_s(project, duration_s) <= MAX_STEPS else DAY_S


def _choose_horizon(project: Project) -> Keys:
    duration_s = _choose_duration_s(project)
    step_s = _choose_step_s(project, duration_s)
    return {"start": start_clock(project), "step_minutes": step_s / 60, "steps": duration_s // step_s}


def _with_prices(project: Project, pumps: list[Keys]) -> Keys:
    """The case's tariff is the commonest, and the other pumps get their own."""
    prices = [price_per_kwh(project, pump) for pump in project.pumps]
    usual = Counter(prices).most_common(1)[0][0]
    for pump, price in zip(pumps, prices, strict=True):
        if price != usual:
            pump["tariff"] = {"price_per_kwh": price}
    return {"price_per_kwh": usual, "peak_price_per_kw": project.option(en.DEMANDCHARGE)}


def _find_always_dry(project: Project, text: str, encoding: str) -> set[str]:
    """The junctions whose pressure falls below zero under the file's controls, and also with every pump on."""
    states = min(PROBED_STATES, PROBED_LINK_STATES // len(project.link_ids))
    until_s = min(_choose_duration_s(project), states * limits.find_state_step_s(project))
    own = run_through(Project(text, encoding), until_s)
    if not own.without_pressure:
        return set()
    lines = Lines(text)
    pumps = list(own.pump_ids)
    free_links(lines, pumps)
    lines.add("STATUS", (join_tokens(pump, "OPEN") for pump in pumps))
    return own.without_pressure & run_through(Project(str(lines), encoding), until_s).without_pressure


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
    for pump, speeds in elements.list_speeds(project).items():
        name = project.pumps[pump]
        if usable := elements.keep_usable(speeds):
            span = f"{min(usable):g}" + f" to {max(usable):g}" * (len(usable) > 1)
            if usable != {1}:
                yield f"Pump {name} runs at speed {span}, as in the file."
        if odd := speeds - usable:
            yield f"No schedule gives pump {name} the file's speed of {max(odd):g}, which no drive reaches."


def _keep_connected_links(project: Project) -> tuple[dict[str, list[Keys]], list[str]]:
    """Closed links are left out, unless a junction would then be joined to nothing."""
    tables, foreign = elements.read_links(project, with_closed=False)
    ends = ((link["from_node"], link["to_node"]) for table in tables.values() for link in table)
    junctions = set(project.nodes_of(en.JUNCTION).values())
    cut_off = junctions - find_reached(set(project.node_ids.values()) - junctions, ends)
    if not cut_off:
        return tables, foreign
    tables, foreign = elements.read_links(project, with_closed=True)
    _refuse_unsupplied(project, cut_off, [link for table in tables.values() for link in table])
    return tables, foreign


def _refuse_unsupplied(project: Project, cut_off: set[str], links: list[Keys]) -> None:
    """EPANET would draw a fixed demand through the closed link, and every pressure and cost would be wrong."""
    unsupplied = sorted(cut_off & set(find_served_junctions(project).values()))
    closed = [link["id"] for link in links if len({link["from_node"], link["to_node"]} & cut_off) == 1]
    if unsupplied and closed and not project.pressure_driven:
        raise InputError(
            f"junction {join_first_few(unsupplied)} has a demand but is disconnected, because {join_first_few(closed)} "
            "is closed and no control opens it; open that link, or remove the demand"
        )


def _build_case(text: str, encoding: str, path: Path, notes: list[str]) -> Case:
    limits.check_text(text)
    project = Project(text, encoding)
    limits.check_steps(project)
    if not project.pumps:
        raise InputError("the network has no pumps, so there is nothing to schedule")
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
        if dry := _find_always_dry(project, text, encoding):
            notes.append(
                f"The pressure falls below zero at {join_first_few(sorted(dry))} even with every pump on."
            )
        served -= dry
        for junction in nodes["junctions"]:
            if junction["id"] in served:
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


def read_inp(path: Path, encoding: str | None = None) -> Case:
    text, code_page = decode(read_bytes(path, LIMIT_MB), path, encoding)
    notes = describe_code_page(path, None if encoding else code_page)
    try:
        return _build_case(text, code_page or "utf-8", path, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValidationError as error:  # of a part that was built on its own, such as a pattern
        fault = error.errors()[0]
        raise InputError(
            f"{path}: {fault['loc'][0]}: {fault['msg']} (found {repr(fault['input'])[:40]})"
        ) from None
