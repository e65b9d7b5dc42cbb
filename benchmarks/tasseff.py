"""The five Poormond days of Tasseff et al. (2024): `python -m benchmarks.tasseff`.

Their files leave out some rules, which are taken from their paper and code. A pump's head is a - b·q^c, fitted to the
file's points, and its power is linear in the flow. Each pump has six starts, runs for 90 minutes at least and rests for
60, and 2A runs only with 1A. Each schedule is replayed by EPANET, on their file with the fitted curves.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import curve_fit

import stochopt
from benchmarks.common import data_folder, save_results
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.toolkit import Project

TIME_LIMIT_S = 60
STEPS = 48
STEP_S = 1800
# Their cost and their bound, by day: the best of eight variants, in an hour of Gurobi each, or eight hours on day 4.
PUBLISHED = {
    1: (114.70, 108.89),
    2: (114.24, 111.15),
    3: (127.49, 122.90),
    4: (139.08, 136.56),
    5: (101.92, 92.48),
}
RULES = {"max_starts": 6, "min_run_minutes": 90, "min_rest_minutes": 60}


def _find_file(day: int) -> Path:
    return data_folder() / f"benchmarks/tasseff/Poormond/Poormond-48_Steps-Day_{day}.inp"


def _read_section(text: str, name: str) -> list[list[str]]:
    lines = text.split(f"[{name}]")[1].split("[")[0].splitlines()
    return [words for line in lines if (words := line.split(";")[0].split())]


def _fit_head_curve(text: str, curve: str) -> list[tuple[float, float]]:
    """Three points in m3/h and m, which EPANET and a case both read as a - b·q^c."""
    flow_ls, head_m = np.array([row[1:] for row in _read_section(text, "CURVES") if row[0] == curve], float).T

    def find_head_m(share: Any, shutoff_m: float, drop_m: float, exponent: float) -> Any:
        return shutoff_m - drop_m * share**exponent

    fitted = curve_fit(find_head_m, flow_ls / flow_ls[-1], head_m, (head_m[0], np.ptp(head_m), 2))[0]
    return [(3.6 * share * flow_ls[-1], float(find_head_m(share, *fitted))) for share in (0.0, 0.5, 1.0)]


def instance(day: int) -> stochopt.Case:
    text = _find_file(day).read_text()
    limits = json.loads(_find_file(day).with_name("modifications.json").read_text())
    patterns: dict[str, list[float]] = {}
    for name, *values in _read_section(text, "PATTERNS"):
        patterns.setdefault(name, []).extend(map(float, values))

    def state_link(kind: str, number: int, row: list[str]) -> dict[str, Any]:
        least_m3s, most_m3s = (limits[kind][str(number)][key] for key in ("flow_min", "flow_max"))
        ends = {"id": row[0], "from_node": row[1], "to_node": row[2]}
        return ends | {"min_flow_m3h": 3600 * least_m3s, "max_flow_m3h": 3600 * most_m3s}

    junctions = _read_section(text, "JUNCTIONS")
    flows: dict[str, list[dict[str, Any]]] = {"demands": [], "inflows": []}
    for name, _, base_ls, *pattern in junctions:
        if base_m3h := 3.6 * float(base_ls):
            flow_m3h = [abs(base_m3h) * x for x in (patterns[pattern[0]] if pattern else [1] * STEPS)]
            flows["demands" if base_m3h > 0 else "inflows"].append(
                {"id": name, "node": name, "flow_m3h": flow_m3h}
            )
    levels = ("bottom_m", "initial_level_m", "min_level_m", "max_level_m")
    return stochopt.Case.from_keys(
        {
            "name": f"Poormond, day {day}",
            "horizon": {"steps": STEPS, "step_minutes": STEP_S / 60},
            "tariff": {"price_per_kwh": [per_mwh / 1000 for per_mwh in patterns["tariff"]]},
            "rules": {
                "unstable_steps": "keep",
                "conditions": [{"weights": {"1A": 1, "2A": -1}, "at_least": 0}],
            },
            "junctions": [{"id": row[0], "elevation_m": float(row[1])} for row in junctions],
            "sources": [{"id": "O", "head_m": patterns["reservoir"]}],
            "tanks": [
                {"id": row[0], "area_m2": np.pi * float(row[5]) ** 2 / 4, "final_level": "at_least_initial"}
                | dict(zip(levels, map(float, row[1:5]), strict=True))
                for row in _read_section(text, "TANKS")
            ],
            "pipes": [
                state_link("pipe", number, row)
                | {"length_m": float(row[3]), "diameter_m": float(row[4]) / 1000}
                | {"hazen_williams_c": float(row[5]), "check_valve": row[7] == "CV"}
                for number, row in enumerate(_read_section(text, "PIPES"), 1)
            ],
            "pumps": [
                state_link("pump", number, row)
                | RULES
                | {"flow_m3h_head_m": _fit_head_curve(text, row[4])}
                | {
                    "power_kw_by_flow_m3s": [
                        limits["pump"][str(number)][key] for key in ("power_fixed", "power_per_unit_flow")
                    ]
                }
                for number, row in enumerate(_read_section(text, "PUMPS"), 1)
            ],
            **flows,
        }
    )


def replay_in_epanet(day: int, schedule: dict[str, str]) -> dict[str, float]:
    """The cost from EPANET's flows, and how far it misses a final level. A tank at a limit adds a step."""
    case = instance(day)
    text = _find_file(day).read_text()
    curves = [f"fit{pump.id} {m3h / 3.6} {m}" for pump in case.pumps for m3h, m in pump.flow_m3h_head_m or ()]
    controls = [
        f"LINK {name} {'OPEN' if runs == '1' else 'CLOSED'} AT TIME {step * STEP_S / 3600}"
        for name, steps in schedule.items()
        for step, runs in enumerate(steps)
    ]
    text = re.sub(r"(?m)^\s*(\w+)(\s+\w+\s+\w+\s+HEAD)\s+\w+", r"\1\2 fit\1", text)
    for name, lines in (("CURVES", curves), ("CONTROLS", controls)):
        text = text.replace(f"[{name}]", "\n".join([f"[{name}]", *lines]))
    project = Project(text, "utf-8")
    pumps = {name: index for index, name in project.pumps.items()}
    nodes = {name: index for index, name in project.node_ids.items()}
    price_per_kwh = case.tariff.prices_per_kwh(case.horizon)
    project.call("openH")
    project.call("initH", 0)
    cost = 0.0
    levels_m = []
    while True:
        _, now_s = project.solve()
        levels_m.append([project.node(nodes[tank.id], en.HEAD) - tank.bottom_m for tank in case.tanks])
        flows_m3s = [project.link(pumps[pump.id], en.FLOW) / 1000 for pump in case.pumps]
        if not (length_s := project.advance()):
            break
        for pump, flow_m3s in zip(case.pumps, flows_m3s, strict=True):
            if schedule[pump.id][now_s // STEP_S] == "1":
                power_kw = np.polynomial.polynomial.polyval(flow_m3s, pump.power_kw_by_flow_m3s or ())
                cost += price_per_kwh[now_s // STEP_S] * power_kw * length_s / 3600
    return {
        "cost": float(cost),
        "final_shortfall_m": max(np.subtract(levels_m[0], levels_m[-1]).max(), 0.0),
        "extra_steps": len(levels_m) - 1 - STEPS,
    }


def run_day(day: int) -> dict[str, Any]:
    case = instance(day)
    plan = stochopt.solve(case, time_limit_s=TIME_LIMIT_S)
    schedule = {pump.id: "".join("01"[int(on > 0)] for on in plan.schedule[pump.id]) for pump in case.pumps}
    row = {"day": day, "status": plan.status, "cost": plan.cost, "bound": plan.bound, "gap": plan.gap}
    row |= dict(zip(("published_cost", "published_bound"), PUBLISHED[day], strict=True))
    row |= {"seconds": plan.seconds, "epanet": replay_in_epanet(day, schedule)}
    print(row, flush=True)
    return row | {"schedule": schedule}


def main() -> None:
    stochopt.solve(instance(1), node_limit=3_000)  # warms the kernels
    save_results("tasseff", [run_day(day) for day in PUBLISHED])


if __name__ == "__main__":
    main()
