"""The checks that a pumping case's tables fit each other."""

from typing import TYPE_CHECKING

from formulations.pumping.nodes import Junction, Source
from formulations.pumping.rules import Condition, LevelExtreme, PumpGroup
from formulations.schema import require_distinct, require_known

if TYPE_CHECKING:
    from formulations.pumping.case import Case


def check_references(case: "Case") -> None:
    nodes = [node.id for node in case.nodes]
    for what, names in (("nodes", nodes), ("links", [k.id for k in case.links]), ("flows", case.flow_ids)):
        require_distinct(names, what)
    known = dict.fromkeys(nodes)
    for table in ("pumps", "pipes", "valves"):
        for link in getattr(case, table):
            require_known(link.from_node, known, f'{table}["{link.id}"].from_node', "node")
            require_known(link.to_node, known, f'{table}["{link.id}"].to_node', "node")
    wet = dict.fromkeys(node.id for node in case.nodes if not isinstance(node, Source))
    for table in ("inflows", "demands"):
        for flow in getattr(case, table):
            for node in flow.shares:
                require_known(node, wet, f'{table}["{flow.id}"].node', "tank or junction")
    for extreme in case.rules.level_extremes:
        _check_extreme(case, extreme)
    for condition in case.rules.conditions:
        _check_condition(case, condition)
    for group in case.rules.groups:
        _check_group(case, group)
    _check_connected(case)
    if not case.epanet and any(pump.own_control for pump in case.pumps):
        raise ValueError("only a pump of an .inp file has a control of its own to keep")
    if not case.epanet and (case.rules.full_tank == "closes" or any(v.kind == "epanet" for v in case.valves)):
        raise ValueError('full_tank = "closes" and valves of the kind "epanet" need a case from an .inp file')


def _check_extreme(case: "Case", extreme: LevelExtreme) -> None:
    require_known(extreme.tank, [tank.id for tank in case.tanks], "rules.level_extremes", "tank")


def _check_condition(case: "Case", condition: Condition) -> None:
    check_valves = [valve.id for valve in case.valves if valve.kind == "check"]
    for name in condition.weights:
        known = [*(link.id for link in (*case.pumps, *case.gates)), *check_valves]
        require_known(name, known, "rules.conditions", "pump, gate valve or check valve")
    if len(set(check_valves) & set(condition.weights)) > 1:
        raise ValueError(f"rules.conditions: {condition} names two check valves; a condition may name one")


def _check_group(case: "Case", group: PumpGroup) -> None:
    for name in group.pumps:
        require_known(name, [pump.id for pump in case.pumps], "rules.groups", "pump")


def _check_connected(case: "Case") -> None:
    reached = {node.id for node in case.nodes if not isinstance(node, Junction)}
    ends = [{link.from_node, link.to_node} for link in case.links]
    while more := {node for pair in ends if pair & reached for node in pair} - reached:
        reached |= more
    for junction in case.junctions:
        if junction.id not in reached:
            raise ValueError(f'junctions["{junction.id}"]: no link joins it to a tank or source; add one')
