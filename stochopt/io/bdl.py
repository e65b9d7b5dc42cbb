"""The pump-scheduling instances of Bonvin, Demassey and Lodi (2021), as cases.

Their files give flows in L/s and are read by column position, as the headers mislead. A step takes the one
half-hourly profile row at its start. Start limits and logical conditions are not in the files: they are
those of the authors' model.
"""

from collections.abc import Iterator
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from stochopt.io.tables.cells import read_cells
from stochopt.io.tables.numbers import read_numbers

PROFILE = "Profile_5d_30m_smooth"
ROWS_A_DAY = 48
STARTS_A_PUMP = 6
MIN_RUN_MINUTES = 60

# The Poormond network's conditions, as (weights, at least, at most), and its pumps that share their starts.
_POORMOND_CONDITIONS = (
    ({"2A": 1, "1A": -1}, 0, None),
    ({"2A": 1, "3A": -1, "v2": -1}, 0, 0),
    ({"6D": 1, "v3": -1}, 0, 0),
    ({"2A": 1, "v1": 1}, 1, None),
    ({"6D": 1, "v4": 1}, 1, None),
)
_POORMOND_GROUP = ["1A", "2A"]


class _Table:
    def __init__(self, folder: Path, name: str) -> None:
        self.cells = read_cells(folder / f"{name}.csv")
        self.header = self.cells.rows[0]
        self.ids = self.cells.column(0, 1)

    def texts(self, column: int) -> list[str]:
        return self.cells.column(column, 1)

    def numbers(self, column: int, rows: slice = slice(None)) -> list[float]:
        lines = self.cells.lines[1:][rows]
        values: list[float] = read_numbers(self.cells, self.texts(column)[rows], lines).tolist()
        for line, value in zip(lines, values, strict=True):
            if value != value:
                raise InputError(
                    f"{self.cells.path}, line {line}: column {column + 1} is empty; give a number"
                )
        return values

    def rows(self, *columns: int) -> Iterator[tuple[float, ...]]:
        return zip(*map(self.numbers, columns), strict=True)

    def links(self, flow_columns: tuple[int, int]) -> list[dict[str, Any]]:
        return [
            {
                "id": name,
                "from_node": start,
                "to_node": end,
                "min_flow_m3h": 3.6 * low,
                "max_flow_m3h": 3.6 * high,
            }
            for name, start, end, (low, high) in zip(
                self.ids, self.texts(1), self.texts(2), self.rows(*flow_columns), strict=True
            )
        ]


class _Profiles:
    def __init__(self, folder: Path, steps: int, day: int) -> None:
        self._table = _Table(folder, PROFILE)
        # A last row that holds only a time closes the last day, and whole days are counted back from the end.
        rows = len(self._table.ids)
        is_closed = not any(self._table.cells.rows[-1][1:]) or rows % ROWS_A_DAY == 1
        available, lead = divmod(rows - is_closed, ROWS_A_DAY)
        if not 1 <= day <= available:
            raise InputError(
                f"{self._table.cells.path}: holds the days 1 to {available}; choose {name_option('--day')} among them"
            )
        first = lead + (day - 1) * ROWS_A_DAY
        self._rows = slice(first, first + ROWS_A_DAY, ROWS_A_DAY // steps)
        try:
            self.start = datetime.strptime(self._table.ids[first], "%d/%m/%Y %H:%M")
        except ValueError:
            place = f"{self._table.cells.path}, line {self._table.cells.lines[first + 1]}"
            raise InputError(f"{place}: write the time as 21/05/2013 07:00") from None
        self.price_per_kwh = [price / 1000 for price in self._table.numbers(1, self._rows)]

    def scale(self, name: str, factor: float) -> float | list[float]:
        if name not in self._table.header:
            raise InputError(
                f"{self._table.cells.path}: has no column {name!r}, which the network names; add it"
            )
        values = [factor * value for value in self._table.numbers(self._table.header.index(name), self._rows)]
        return values if len(set(values)) > 1 else values[0]


def _read_nodes(folder: Path, profiles: _Profiles) -> dict[str, Any]:
    junctions, sources, tanks, initial = (
        _Table(folder, n) for n in ("Junction", "Source", "Reservoir", "History_V_0")
    )
    initial_m3 = dict(zip(initial.ids, initial.numbers(1), strict=True))
    keys: dict[str, list[dict[str, Any]]] = {
        table: [] for table in ("junctions", "sources", "tanks", "inflows", "demands")
    }
    for name, profile, (elevation_m, base_ls) in zip(
        junctions.ids, junctions.texts(5), junctions.rows(3, 4), strict=True
    ):
        keys["junctions"].append({"id": name, "elevation_m": elevation_m})
        if base_ls:
            flow = {"id": name, "node": name, "flow_m3h": profiles.scale(profile, 3.6 * abs(base_ls))}
            keys["demands" if base_ls > 0 else "inflows"].append(flow)
    for name, profile, limit, (head_m, price) in zip(
        sources.ids, sources.texts(4), sources.texts(5), sources.rows(3, 6), strict=True
    ):
        if limit.upper() != "NO" or price:
            raise InputError(
                f"{sources.cells.path}: {name} has a daily limit or a water price; a case has neither"
            )
        keys["sources"].append({"id": name, "head_m": profiles.scale(profile, head_m)})
    for name, (bottom_m, least_m3, most_m3, area_m2) in zip(tanks.ids, tanks.rows(3, 4, 5, 6), strict=True):
        if name not in initial_m3 or area_m2 <= 0:
            raise InputError(
                f"{tanks.cells.path}: give {name} a positive area, and a volume in History_V_0.csv"
            )
        volumes_m3 = {"min_level_m": least_m3, "max_level_m": most_m3, "initial_level_m": initial_m3[name]}
        tank = {"id": name, "bottom_m": bottom_m, "area_m2": area_m2, "final_level": "at_least_initial"}
        keys["tanks"].append(tank | {key: volume_m3 / area_m2 for key, volume_m3 in volumes_m3.items()})
    return keys


def _read_links(folder: Path) -> dict[str, Any]:
    pipes, pumps, valves = (_Table(folder, name) for name in ("Pipe", "Pump", "Valve_Set"))
    keys = {"pipes": pipes.links((5, 6)), "pumps": pumps.links((8, 9)), "valves": valves.links((6, 7))}
    for pipe, (a, b) in zip(keys["pipes"], pipes.rows(3, 4), strict=True):
        pipe |= {"resistance_s2_m5": 1e6 * a, "linear_resistance_s_m2": 1e3 * b}
    for pump, kind, (a2, a1, a0, p1, p0) in zip(
        keys["pumps"], pumps.texts(12), pumps.rows(3, 4, 5, 6, 7), strict=True
    ):
        if kind != "FSD":
            raise InputError(
                f"{pumps.cells.path}: {pump['id']} is of type {kind!r}; only FSD can be converted"
            )
        pump |= {"head_m_by_flow_m3s": [a0, 1e3 * a1, 1e6 * a2], "power_kw_by_flow_m3s": [p0, 1e3 * p1]}
    for valve, kind, most_drop_m in zip(keys["valves"], valves.texts(3), valves.numbers(5), strict=True):
        if kind != "GV":
            raise InputError(
                f"{valves.cells.path}: {valve['id']} is of type {kind!r}; only GV can be converted"
            )
        valve["kind"] = "check" if most_drop_m == 0 and valve["min_flow_m3h"] == 0 else "gate"
    return keys


def _with_rules(case: Case) -> Case:
    ids = {link.id for link in case.links}
    poormond = all(ids >= set(weights) for weights, _, _ in _POORMOND_CONDITIONS)
    conditions = [
        {"weights": w, "at_least": least, "at_most": most}
        for w, least, most in _POORMOND_CONDITIONS * poormond
    ]
    pools = [pool.switches for pool in Problem(case).pools if pool.switches[0] < len(case.pumps)]
    groups = [[case.pumps[index].id for index in pool] for pool in pools]
    if poormond:
        groups = [_POORMOND_GROUP, *(group for group in groups if group[0] not in _POORMOND_GROUP)]
    rules = [
        {
            "pumps": group,
            "max_starts": STARTS_A_PUMP * len(group),
            "first_step_counts": len(group) == 1,
            "min_run_minutes": MIN_RUN_MINUTES,
        }
        for group in groups
    ]
    return case.changed(rules={"conditions": conditions, "groups": rules, "unstable_steps": "keep"})


def read_bdl(folder: str | PathLike[str], steps: int, day: int) -> Case:
    """The instance with `steps` steps a day, from day number `day` of the folder's profile."""
    folder = Path(folder)
    if steps < 1 or ROWS_A_DAY % steps:
        raise InputError(
            f"{name_option('--steps')} should divide {ROWS_A_DAY}, as 12, 24 and 48 do (found {steps})"
        )
    profiles = _Profiles(folder, steps, day)
    keys = _read_nodes(folder, profiles) | _read_links(folder)
    keys |= {
        "name": f"{folder.resolve().name}-{steps}-{day}",
        "description": "Converted from an instance of Bonvin, Demassey and Lodi (2021).",
        "horizon": {"start": profiles.start, "steps": steps, "step_minutes": 1440 / steps},
        "tariff": {"currency": "EUR", "price_per_kwh": profiles.price_per_kwh},
    }
    try:
        return _with_rules(Case.from_keys(keys))
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
