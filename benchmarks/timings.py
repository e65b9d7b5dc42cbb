"""How long everything takes, on a small and a large input.

python -m benchmarks.timings commands      each command, as a whole
python -m benchmarks.timings functions     the public functions that no command stands for
python -m benchmarks.timings screening     Monte Carlo with and without the screen, on the same samples
python -m benchmarks.timings risk          where the time of a plan under risk goes
"""

import contextlib
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from benchmarks.bdl import instance
from benchmarks.common import data_folder, median_s, save_results
from benchmarks.reading import write_street_grid
from benchmarks.station import CASE, FIRST_FRESH_DAY, LOG
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.fine_steps import refine
from stochopt.bench.process import run_python
from stochopt.evaluation.monte_carlo import mark_crossings
from stochopt.evaluation.screening import PILOT_SAMPLES, Screen
from stochopt.runtime.parallel import map_in_order

Row = dict[str, Any]
DOES_NOT_HOLD = 5
SEED = 11  # no search was developed on it
LARGE_TANKS = 8
DAYS = {"small": 70, "large": 1_000}
POINTS = {"small": 20, "large": 20_000}
LINKS = {"small": 50, "large": 1_900}
BANDS = [{"start": "07:00", "price_per_kwh": 0.2}, {"start": "22:00", "price_per_kwh": 0.08}]
# A name in braces stands for the input of each size.
COMMANDS = {
    "solve": "solve {case} --time-limit 10 --out plan-{size}",
    "check": "check {case} plan-{size}/schedule.csv",
    "compare": "compare {case} --solver bnb --solver published --time-limit 3",
    "formulate": "formulate {case} --solver milp --out model.lp",
    "scenarios": "scenarios {case} --count 1000 --out scenarios",
    "validate": "validate {case} --controller threshold --samples 200",
    "value": "value {valued} --violation-price 1",
    "backtest": "backtest district-tank --history flows-large.csv --start 2021-06-01 --days {days} --controller mpc",
    "forecast": "forecast flows-{size}.csv",
    "inspect": "inspect flows-{size}.csv",
    "fit": "fit pipe points-{size}.csv",
    "convert": "convert grid-{size}.inp --out grid.toml",
    "simulate": "simulate first-lift-rig",
    "cases": "cases",
    "solvers": "solvers",
}
SCREENED_SAMPLES = 20_000
SCREENED_BATCH = 2_500
RISK_LIMIT_S = 10
PUBLIC_NETWORKS = (
    "vanzyl/van_zyl.inp",
    "anytown_modified/any-town.inp",
    "epanet_examples/Net1.inp",
    "epanet_examples/Net3.inp",
    "richmond/Richmond_skeleton.inp",
)


def _make_case(size: str) -> stochopt.Case:
    return stochopt.generate(
        1 if size == "small" else LARGE_TANKS, seed=SEED, max_starts=None
    ).with_demand_error(0.05)


def _make_flows(size: str) -> "pd.Series[float]":
    hours = np.arange(24 * DAYS[size])
    flow_m3h = (
        250
        * (1 + 0.4 * np.sin(2 * np.pi * hours / 24))
        * np.random.default_rng(SEED).normal(1, 0.05, len(hours))
    )
    times = pd.date_range("2021-01-01", periods=len(hours), freq="h", name="Time")
    return pd.Series(flow_m3h.round(2), times, name="Flow (m3/h)")


def _write_inputs(size: str) -> None:
    stochopt.save(_make_case(size), f"case-{size}.toml")
    _make_flows(size).to_csv(f"flows-{size}.csv")
    (_make_flows(size) / 2500).rename("Price (EUR/kWh)").to_csv(f"prices-{size}.csv")
    flow_m3h = np.linspace(100, 400, POINTS[size])
    head_m = 1e-4 * flow_m3h**2 * np.random.default_rng(SEED).normal(1, 0.01, len(flow_m3h))
    pd.DataFrame({"flow (m3/h)": flow_m3h, "head (m)": head_m}).to_csv(f"points-{size}.csv", index=False)
    write_street_grid(Path(f"grid-{size}.inp"), LINKS[size])


@contextlib.contextmanager
def _among_inputs() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for size in DAYS:
            _write_inputs(size)
        yield


def time_commands() -> Iterator[Row]:
    with _among_inputs():
        for name, command in COMMANDS.items():
            row: Row = {"name": name, "small": None, "large": None}
            for size in list(DAYS)[: 2 if "{" in command else 1]:
                is_small = size == "small"
                filled = command.format(
                    size=size,
                    case=f"case-{size}.toml",
                    valued="case-small.toml" if is_small else "town-sewage-station",
                    days=2 if is_small else 30,
                )
                ended = run_python(("-m", "stochopt", *filled.split()), None, None)
                if ended.code not in (0, DOES_NOT_HOLD):
                    sys.exit(f"{filled}: {ended.err}")
                row[size] = ended.wall_s
            yield row


def _list_calls(size: str) -> dict[str, Callable[[], object]]:
    case = _make_case(size)
    problem = stochopt.Problem(case)
    schedules = np.random.default_rng(SEED).random((1_000, *problem.in_service.shape)) < 0.5
    plan = stochopt.solve(case, risk="none", node_limit=20_000)
    tariff = stochopt.Tariff.model_validate({"bands": BANDS, "demand_charges": [{"price_per_kw": 8}]})
    flows = _make_flows(size)
    return {
        "generate": partial(_make_case, size),
        "load": partial(stochopt.load, f"case-{size}.toml"),
        "save": partial(stochopt.save, case, "saved.toml"),
        "read_flows": partial(stochopt.read_flows, f"flows-{size}.csv"),
        "read_prices": partial(stochopt.read_prices, f"prices-{size}.csv"),
        "read_columns": partial(stochopt.read_columns, f"flows-{size}.csv"),
        "bill": partial(stochopt.bill, tariff, flows),
        "replay": partial(stochopt.replay, problem, schedules[0]),
        "replay_many": partial(stochopt.replay_many, problem, schedules),
        "cost_schedules": partial(
            stochopt.cost_schedules, {"plan": plan.schedule}, stochopt.draw_scenarios(case, 1_000)
        ),
        "formulate_affine": partial(stochopt.formulate_affine, case),
        "formulate_tree": partial(stochopt.formulate_tree, case, [3]),
    }


def time_functions() -> Iterator[Row]:
    station = stochopt.load(CASE)
    read_log = partial(stochopt.read_log, data_folder() / LOG, timezone=station.horizon.timezone)
    of_the_station: dict[str, Callable[[], object]] = {
        "read_log": read_log,
        "check_log": partial(stochopt.check_log, station.starting(FIRST_FRESH_DAY), read_log()),
    }
    with _among_inputs():
        calls = {size: _list_calls(size) for size in DAYS}
        for name in calls["small"]:
            yield {"name": name} | {size: median_s(calls[size][name], 3) for size in DAYS}
    for name, call in of_the_station.items():
        yield {"name": name, "small": None, "large": median_s(call, 3)}


def _on_fine_hydraulics(case: stochopt.Case) -> stochopt.Case:
    return case.changed(rules=case.rules.changed(unstable_steps="refine"))


def _screen(name: str, case: stochopt.Case) -> Row:
    """The plan is for the case's own steps, and the samples are judged on fine ones."""
    plan = stochopt.solve(case, time_limit_s=RISK_LIMIT_S, samples=4_000)
    problem = stochopt.Problem(_on_fine_hydraulics(case))
    settings = plan.schedule[[switch.id for switch in case.switches]].to_numpy(float)
    fine = refine(problem, settings)
    uncertainty, rng = Uncertainty(problem), np.random.default_rng(SEED)
    drawn = [uncertainty.draw(SCREENED_BATCH, rng) for _ in range(SCREENED_SAMPLES // SCREENED_BATCH)]
    began_s = time.perf_counter()
    screen = Screen(fine, settings, uncertainty.draw(PILOT_SAMPLES, rng))
    screened = map_in_order(screen.simulate, drawn, threads=True)
    screened_s = time.perf_counter() - began_s
    exact = map_in_order(partial(simulate, fine.problem, settings, watch_limits=True), drawn, threads=True)
    exact_s = time.perf_counter() - began_s - screened_s
    one, other = (
        np.vstack([mark_crossings(problem, run.turning_m3) for run in runs]) for runs in (screened, exact)
    )
    cost, exact_cost = (np.concatenate([run.cost for run in runs]) for runs in (screened, exact))
    return {
        "name": name,
        "substep_s": fine.substep_s,
        "is_used": screen.is_of_use,
        "exact_s": exact_s,
        "screened_s": screened_s,
        "same_crossings": float((one == other).all(axis=(1, 2, 3)).mean()),
        "cost_error": float(np.abs(cost / exact_cost - 1).max()),
    }


def time_screening() -> Iterator[Row]:
    yield _screen("AT(M)", instance("atm", 24, 1).with_demand_error(0.05))
    yield _screen("water-main", stochopt.load("water-main"))
    yield _screen("four generated tanks", stochopt.generate(4, seed=SEED).with_demand_error(0.05))


def _list_risky_cases() -> Iterator[tuple[str, stochopt.Case]]:
    for name in stochopt.bundled_cases():
        if (case := stochopt.load(name)).kind == "pumping":
            yield name, case
    for name, network in (("Simple FSD", "fsd"), ("AT(M)", "atm")):
        yield name, instance(network, 24, 1).with_demand_error(0.05)
    for path in PUBLIC_NETWORKS:
        case = stochopt.load(data_folder() / "benchmarks" / path).with_demand_error(0.1)
        yield Path(path).stem, case.with_energy_prices(bands=BANDS) if "Net" in path else case


def _time_plan(name: str, case: stochopt.Case) -> Row:
    """Each line of progress says what the time goes on until the next one."""
    heard = [(time.perf_counter(), "")]
    plan = stochopt.solve(
        case,
        solver="bnb",
        time_limit_s=RISK_LIMIT_S,
        progress=lambda line: heard.append((time.perf_counter(), line)),
    )
    spans_s = np.diff([*(at_s for at_s, _ in heard), time.perf_counter()])
    is_for_risk = [line.startswith(("Simulating", "Working out the level")) for _, line in heard]
    return {
        "name": name,
        "status": plan.status,
        "risk_s": spans_s[is_for_risk].sum(),
        "seconds": spans_s.sum(),
    }


def time_risk() -> Iterator[Row]:
    return (_time_plan(*named) for named in _list_risky_cases())


PARTS = {
    "commands": time_commands,
    "functions": time_functions,
    "screening": time_screening,
    "risk": time_risk,
}


def main(names: list[str]) -> None:
    if not names or set(names) - set(PARTS):
        sys.exit(__doc__)
    for name in names:
        rows = []
        for row in PARTS[name]():
            print(row, flush=True)
            rows.append(row)
        save_results(f"timings-{name}", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
