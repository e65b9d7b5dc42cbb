"""The pump-and-well network of Perelman and Ostfeld: their robust costs from our models, and our other methods.

    python -m benchmarks.pump_well

It needs the public data.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import stochopt
from benchmarks.common import data_folder, save_results
from stochopt import Case

HOURS = 24
CORRELATION_HOURS = 1 / 0.6
TANK_AREA_M2 = 100.0  # the source gives volumes alone, and no flow depends on a level
COMPARED_SIGMA = 0.1
FINE_STEP_MINUTES = 15
SAMPLES = 600


def read_pump_well(folder: Path, sigma: float, step_minutes: int = 60) -> Case:
    """Each row of a station is a pump of fixed flow, of which at most one runs."""
    rows, tank, tariff, mean_m3h, _ = read_rows(folder, sigma)
    levels = {"min_level_m": "min_vol", "max_level_m": "max_vol", "initial_level_m": "init_vol"}
    levels["final_min_level_m"] = "final_vol"
    rows["id"] = rows["name"] + "-" + rows["comb"].astype(str)
    pumps = [
        {"id": row["id"], "fixed_flow_m3h": row["flow"], "power_kw_by_flow_m3s": [row["power"]]}
        | {"from_node": "source", "to_node": "tank"}
        for row in rows.to_dict("records")
    ]
    stations = [ids for _, ids in rows.groupby("name")["id"] if len(ids) > 1]
    # A case needs an error to be stated with risk. A tiny one stands for none.
    error = {"relative_sd": sigma or 1e-9, "correlation_hours": CORRELATION_HOURS}
    return Case.from_keys(
        {
            "name": "pump and well",
            "horizon": {"steps": HOURS * 60 // step_minutes, "step_minutes": step_minutes},
            "tariff": {"price_per_kwh": {"daily": tariff.tolist()}},
            "sources": [{"id": "source", "head_m": 0}],
            "tanks": [
                {"id": "tank", "area_m2": TANK_AREA_M2}
                | {key: tank[column] / TANK_AREA_M2 for key, column in levels.items()}
            ],
            "pumps": pumps,
            "rules": {"conditions": [{"weights": dict.fromkeys(ids, 1), "at_most": 1} for ids in stations]},
            "demands": [
                {
                    "id": "D1",
                    "node": "tank",
                    "flow_m3h": {"daily": mean_m3h.tolist()},
                    "error": error,
                }
            ],
        }
    )


def read_rows(folder: Path, sigma: float) -> tuple[pd.DataFrame, pd.Series, Any, Any, Any]:
    """The stations' rows, the tank, the tariff, and the demand's mean and covariance."""
    rows, tanks, demands, tariffs = (
        pd.read_csv(folder / f"{name}.csv", encoding="utf-8-sig")
        for name in ("fsp", "tanks", "demands", "tariffs")
    )
    mean_m3h = demands["D1"].to_numpy()[:HOURS]
    lags = np.abs(np.subtract.outer(range(HOURS), range(HOURS)))
    covariance = sigma**2 * np.outer(mean_m3h, mean_m3h) * np.exp(-lags / CORRELATION_HOURS)
    return rows, tanks.iloc[0], tariffs["tariff"].to_numpy()[:HOURS], mean_m3h, covariance


def state_pump_well(folder: Path, sigma: float) -> stochopt.Model:
    """The same problem as a user would write it."""
    rows, tank, tariff, mean_m3h, covariance = read_rows(folder, sigma)
    m = pyo.ConcreteModel("pump and well")
    m.rows, m.hours = pyo.RangeSet(0, len(rows) - 1), pyo.RangeSet(0, HOURS - 1)
    m.demand_m3h = pyo.Param(m.hours, mutable=True)
    m.share = pyo.Var(m.rows, m.hours, bounds=(0, 1))
    m.volume_m3 = pyo.Var(
        m.hours, bounds=lambda _, t: (tank["final_vol" if t == HOURS - 1 else "min_vol"], tank["max_vol"])
    )
    flow_m3h, power_kw = rows["flow"].tolist(), rows["power"].tolist()

    @m.Constraint(m.hours)
    def balance(m: Any, t: int) -> Any:
        pumped_m3 = sum(flow_m3h[k] * m.share[k, t] for k in m.rows)
        return m.volume_m3[t] == (m.volume_m3[t - 1] if t else tank["init_vol"]) + pumped_m3 - m.demand_m3h[t]

    stations = {name: own.tolist() for name, own in rows.groupby("name").groups.items() if len(own) > 1}
    m.one_row = pyo.Constraint(
        list(stations), m.hours, rule=lambda m, name, t: sum(m.share[k, t] for k in stations[name]) <= 1
    )
    m.cost = pyo.Objective(expr=sum(tariff[t] * power_kw[k] * m.share[k, t] for k, t in m.share))
    demand = stats.multivariate_normal(mean_m3h, covariance, allow_singular=True)
    return stochopt.Model(
        m, random={"demand_m3h": demand}, states="volume_m3", chance="volume_m3", adaptive="share"
    )


def solve_robustly(case: Case, omega: float, adjustable: bool) -> stochopt.RecoursePolicy:
    """The source keeps its final volume for the whole ellipsoid too. The rule pays no heed to that limit's alpha."""
    robust = case.changed(risk={"limits": {"tank": {"final_level": 0.97}}})
    return stochopt.formulate_affine(
        robust, memory_steps=None if adjustable else 0, margins=f"sd={omega}"
    ).solve()


def rebuild_costs(folder: Path) -> list[dict[str, Any]]:
    printed = pd.read_csv(folder / "por.csv")
    rows = []
    for row in printed.to_dict("records"):
        case = read_pump_well(folder, row["sigma"])
        fixed, adjustable = (solve_robustly(case, row["omega"], flag) for flag in (False, True))
        rows.append(
            {
                "omega": row["omega"],
                "sigma": row["sigma"],
                "printed_fixed": None if np.isnan(row["wc"]) else row["wc"],
                "fixed": None if fixed.shortfall_m3 > 0.01 else fixed.expected_cost,
                "printed_adjustable": row["nom"],
                "adjustable": None if adjustable.shortfall_m3 > 0.01 else adjustable.expected_cost,
            }
        )
        print(rows[-1], flush=True)
    return rows


class FollowPlan(stochopt.Controller):
    """A fixed schedule, so that it meets the same samples as the controllers."""

    name = "joint plan"

    def __init__(self, plan: stochopt.Plan) -> None:
        self._settings = plan.schedule.to_numpy(float)

    def decide(self, seen: stochopt.Observation) -> stochopt.Decision:
        return stochopt.Decision(self._settings[seen.step])


def compare_methods(folder: Path) -> dict[str, Any]:
    """The robust models run pumps for any share of an hour, so the others get steps of a quarter of one."""
    case = read_pump_well(folder, COMPARED_SIGMA, FINE_STEP_MINUTES)
    controllers: list[str | stochopt.Controller] = ["mpc"]
    for omega in (1, 3):
        for adjustable in (False, True):
            policy = solve_robustly(case, omega, adjustable)
            policy.name = f"{'adjustable' if adjustable else 'fixed'} robust, omega {omega}"
            controllers.append(policy)
    controllers += [FollowPlan(stochopt.solve(case, risk="joint")), "policy"]
    with stochopt.workers(2):
        found = stochopt.validate_controllers(case, controllers, risk="joint", samples=SAMPLES)
    return {
        name: {key: figures[key] for key in ("cost", "cost_parts", "starts", "overflow_m3", "shortfall_m3")}
        | {key: figures["validation"][key] for key in ("individual", "joint", "expected_cost")}
        for name, figures in found.summary()["controllers"].items()
    }


def main() -> None:
    folder = data_folder() / "benchmarks/pump_well"
    robust_costs = rebuild_costs(folder)
    common_samples = compare_methods(folder)
    print(pd.DataFrame(common_samples).T.to_string())
    save_results("pump-well", {"robust_costs": robust_costs, "common_samples": common_samples})


if __name__ == "__main__":
    main()
