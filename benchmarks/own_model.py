"""A user's own model: how the time grows with its states, and the pump and well beside the package rsome.

    python -m benchmarks.own_model

The second part needs the public data and the `bench` extra.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import stochopt
from benchmarks.common import data_folder, median_s, run_measured, save_results
from benchmarks.pump_well import HOURS, read_rows, state_pump_well

SIZES = ((24, 1), (168, 1), (500, 4), (2_000, 1))  # steps and tanks
SIGMA = 0.1
OMEGA = 1


def state_tanks(steps: int, tanks: int) -> stochopt.Model:
    """Tanks in series. A pump's flow falls as its tank rises, and its power grows with the lift."""
    m = pyo.ConcreteModel("tanks")
    m.tanks, m.steps = pyo.RangeSet(0, tanks - 1), pyo.RangeSet(0, steps - 1)
    m.demand = pyo.Param(m.tanks, m.steps, mutable=True)
    m.on = pyo.Var(m.tanks, m.steps, bounds=(0, 1))
    m.level = pyo.Var(m.tanks, m.steps, bounds=(1, 9))

    def before(k: int, t: int) -> Any:
        return m.level[k, t - 1] if t else 4.0

    def flow(k: int, t: int) -> Any:
        return (tanks - k) * m.on[k, t] * pyo.sqrt(1.6 - 0.1 * before(k, t)) if k < tanks else 0

    @m.Constraint(m.tanks, m.steps)
    def balance(m: Any, k: int, t: int) -> Any:
        return m.level[k, t] == before(k, t) + flow(k, t) - flow(k + 1, t) - m.demand[k, t]

    price = np.where(np.arange(steps) % 24 < 7, 1.0, 2.0).tolist()
    m.cost = pyo.Objective(expr=sum(price[t] * flow(k, t) * (20 + before(k, t)) for k, t in m.on))
    mean = np.tile(0.5 + 0.2 * np.sin(np.arange(steps) * np.pi / 12), tanks)
    lags = np.abs(np.subtract.outer(range(steps), range(steps)))
    covariance = np.outer(0.1 * mean, 0.1 * mean) * np.kron(np.eye(tanks), np.exp(-lags / 2))
    demand = stats.multivariate_normal(mean, covariance)
    return stochopt.Model(m, random={"demand": demand}, states="level", chance="level")


def time_one_size(steps: int, tanks: int) -> dict[str, Any]:
    """From the first line of the model to the validated plan, once the libraries are loaded."""
    stochopt.solve(state_tanks(3, 1))
    began_s = time.perf_counter()
    plan = stochopt.solve(state_tanks(steps, tanks))
    assert plan.validation
    found = {"seconds": round(time.perf_counter() - began_s, 2), "samples": plan.validation.samples}
    return found | {"steps": steps, "states": steps * tanks, "status": plan.status, "cost": plan.cost}


def solve_in_rsome(folder: Path, adapts: bool) -> float:
    import rsome
    from rsome import eco_solver, ro

    rows, tank, tariff, mean_m3h, covariance = read_rows(folder, SIGMA)
    model = ro.Model()
    errors = model.rvar(HOURS)
    share = model.ldr((len(rows), HOURS)) if adapts else model.dvar((len(rows), HOURS))
    for t in range(1, HOURS * adapts):
        share[:, t].adapt(errors[:t])
    ellipsoid = rsome.norm(errors) <= OMEGA
    gain_m3 = rows["flow"].to_numpy() @ share - mean_m3h - np.linalg.cholesky(covariance) @ errors
    volume_m3 = tank["init_vol"] + np.tril(np.ones((HOURS, HOURS))) @ gain_m3
    model.minmax(rows["power"].to_numpy() @ share @ tariff, errors == 0)
    stations = np.array([rows["name"] == name for name in rows["name"].unique()], float)
    limits = [share >= 0, stations @ share <= 1, volume_m3 <= tank["max_vol"], volume_m3 >= tank["min_vol"]]
    for limit in [*limits, volume_m3[-1] >= tank["final_vol"]]:
        model.st(limit.forall(ellipsoid) if hasattr(limit, "forall") else limit)
    model.solve(eco_solver, display=False)
    return float(model.get())


def solve_here(folder: Path, adapts: bool, **keys: Any) -> float:
    """With the fewest samples that a validation may have, since rsome makes none."""
    plan = stochopt.solve(
        state_pump_well(folder, SIGMA), solver="affine" if adapts else "highs", margins=f"sd={OMEGA}", **keys
    )
    assert plan.cost is not None
    return plan.cost


def race(folder: Path) -> list[dict[str, Any]]:
    rows = []
    for adapts in (False, True):
        ways = {
            "rsome": partial(solve_in_rsome, folder, adapts),
            "stochopt": partial(solve_here, folder, adapts, samples=200),
            "validated": partial(solve_here, folder, adapts),
        }
        rows.append(
            {"adapts": adapts}
            | {name: {"cost": way(), "seconds": median_s(way)} for name, way in ways.items()}
        )
    return rows


def main() -> None:
    if sys.argv[1:]:
        print(json.dumps(time_one_size(*map(int, sys.argv[1:]))))
        return
    sizes = [run_measured("-m", "benchmarks.own_model", *map(str, size))[0] for size in SIZES]
    results = {"sizes": sizes, "pump_well": race(data_folder() / "benchmarks/pump_well")}
    print(json.dumps(results, indent=1))
    save_results("own-model", results)


if __name__ == "__main__":
    main()
