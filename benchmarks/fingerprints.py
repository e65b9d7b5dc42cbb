"""Seeded runs that reach every search and controller, to show that a restructuring has changed no figure.

python -m benchmarks.fingerprints before.json              records them
python -m benchmarks.fingerprints after.json before.json   records them, and lists what differs
"""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from stochopt import Case

ROUNDING = 1e-7
VILLAGE = Path(__file__).parents[1] / "tests/village.inp"
RULES = {
    "level_visits": [{"tank": "hill", "above_m": 4, "end": "08:00"}],
    "station_flows": [{"max_change_m3h": 400}],
    "power_caps": [{"max_kw": 130, "during": {"start": "02:00", "end": "04:00"}}],
}
CHARGES = [{"name": "night", "price_per_kw": 4, "end": "06:00"}, {"price_per_kw": 2}]


def _load(source: str | Path) -> Case:
    case = stochopt.load(source)
    assert isinstance(case, Case)
    return case


def _solve(case: Case, node_limit: int = 60_000, **options: Any) -> dict[str, Any]:
    samples: dict[str, Any] = {} if options.setdefault("risk", "none") == "none" else {"samples": 2_000}
    plan = stochopt.solve(case, time_limit_s=3_000, node_limit=node_limit, **options, **samples)
    return {
        "status": plan.status,
        "cost": plan.cost,
        "bound": plan.bound,
        "levels_m": None if plan.cost is None else plan.levels_m.to_numpy().tolist(),
        "validation": plan.validation and plan.validation.summary(),
        "diagnosis": plan.diagnosis and plan.diagnosis.message,
    }


def _control(run: Callable[..., Any], case: Case, names: list[str], **options: Any) -> dict[str, Any]:
    found: dict[str, Any] = run(case, names, **options).summary()["controllers"]
    return {name: figures | {"seconds": None} for name, figures in found.items()}


def _replay_many(case: Case) -> list[list[float]]:
    schedules = np.random.default_rng(0).random((50, case.horizon.steps, len(case.switches))) < 0.35
    found = stochopt.replay_many(stochopt.Problem(case), schedules)
    return [found.cost.tolist(), found.violation.tolist()]


def list_runs() -> Iterator[tuple[str, Callable[[], Any]]]:
    district, sewage, village = _load("district-tank"), _load("sewage-station"), _load(VILLAGE)
    short = district.with_step(120)
    peaked = short.changed(tariff=short.tariff.changed(peak_price_per_kw=0.3))
    ruled = short.changed(rules=RULES, tariff=short.tariff.changed(demand_charges=CHARGES))
    town = _load("town-sewage-station").with_step(120)
    cut_out = town.changed(tanks=[town.tanks[0].changed(low_cut_out=True, initial_level_m=0.5)])
    times = pd.date_range("2024-03-01", periods=24 * 18, freq="h", tz="UTC")
    noise = np.random.default_rng(0).normal(0, 12, len(times))
    history = pd.Series(280 + 60 * np.sin(np.arange(len(times)) * np.pi / 12) + noise, times)
    settings = stochopt.ForecastSettings(model="profile")
    backtest = partial(_control, stochopt.backtest, history=history, days=2, forecast_settings=settings)
    validate = partial(_control, stochopt.validate_controllers, samples=130)
    many = stochopt.generate(8, seed=1)

    yield "search", partial(_solve, district.with_max_starts(2))
    yield "margins and level extremes", partial(_solve, sewage, risk="individual")
    yield "joint risk", partial(_solve, short, risk="joint")
    yield "several tanks", partial(_solve, _load("water-main").lasting(1), 20_000)
    yield "many stations", partial(_solve, many, 20_000)
    yield "peak charge", partial(_solve, peaked)
    yield "rules and demand charges", partial(_solve, ruled)
    yield "cut-out", partial(_solve, cut_out)
    yield "price risk", partial(_solve, short.with_price_error(0.3), risk="individual", objective="cvar")
    yield "speeds", partial(_solve, _load("variable-speed-station"), 9_000)
    yield "hydraulic steps", partial(_solve, short.changed(hydraulic_step_minutes=30), 5_000)
    yield "EPANET", partial(_solve, village, 10_000)
    yield "triggers", partial(_solve, village, 10_000, solver="triggers")
    yield "dead end", partial(_solve, short.with_pumps_out_of_service(["P1", "P2", "P3"]))
    yield "sewage paper", partial(_solve, sewage.changed(rules={}), solver="published")
    yield "rounding", partial(_solve, short.changed(rules=RULES), solver="nlp")
    yield "linear model", partial(_solve, peaked, solver="milp")
    yield "free switch times", partial(_solve, peaked.lasting(0.5), off_grid=True)
    yield "batches", partial(_replay_many, ruled.with_max_starts(3))
    dated = peaked.starting("2024-03-16")
    yield "backtest", partial(backtest, dated, ["threshold", "open-loop", "mpc", "policy", "foresight"])
    yield "backtest with rules", partial(backtest, ruled.starting("2024-03-16"), ["threshold", "mpc"])
    yield "daily recourse", partial(backtest, short.starting("2024-03-16"), ["tree", "affine"])
    yield "controllers at a cut-out", partial(validate, cut_out, ["threshold", "open-loop", "policy"])
    yield "recourse", partial(validate, peaked, ["tree", "affine"])
    yield "EPANET as the plant", partial(validate, village.with_demand_error(0.1), ["baseline", "triggers"])
    yield "mpc on EPANET", partial(backtest, village.starting("2024-03-16"), ["mpc"], history=history / 5)
    yield "value", lambda: stochopt.value(peaked, 1.0, samples=50).table.fillna(0).to_numpy().tolist()


def list_differences(after: Any, before: Any, place: str) -> Iterator[str]:
    if isinstance(after, list) and isinstance(before, list) and len(after) == len(before):
        after, before = dict(enumerate(after)), dict(enumerate(before))
    if isinstance(after, dict) and isinstance(before, dict):
        for key in before:
            yield from list_differences(after.get(key), before[key], f"{place}.{key}")
    elif isinstance(after, float | int) and isinstance(before, float | int):
        if not np.isclose(after, before, ROUNDING, ROUNDING):
            yield f"{place}: {before} became {after}"
    elif after != before:
        yield f"{place}: {before} became {after}"


def main(out: Path, earlier: Path | None = None) -> None:
    found = {name: run() for name, run in list_runs()}
    out.write_text(json.dumps(found, default=int))
    if earlier:
        after, before = (json.loads(path.read_text()) for path in (out, earlier))
        for name in before:
            differences = list(list_differences(after[name], before[name], name))
            print(*differences[:5] or [f"{name}: the same"], sep="\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
