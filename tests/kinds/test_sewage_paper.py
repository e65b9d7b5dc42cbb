import numpy as np
import pandas as pd
import pytest
from networks import bucket
from places import TOP

import stochopt

TABLE_2 = pd.read_csv(TOP / "papers/sewage-station/table-2.csv")


def inflow_m3h(columns, area_m2):
    return (
        4180 * TABLE_2[f"{columns}_pumps"] + area_m2 * np.diff(TABLE_2[f"{columns}_level_m"], prepend=5.1)
    ).to_numpy()


def fixed_flow_case(area_m2, inflow, final_m, steps_an_hour=1):
    """Pumps of 1 kW, so that the cost is in tariff x pump-hours."""
    levels = {"min_level_m": 3.2, "max_level_m": 5.9, "initial_level_m": 5.1, "final_level": None}
    return bucket(
        np.repeat(TABLE_2["tariff"], steps_an_hour),
        np.repeat(inflow, steps_an_hour).tolist(),
        pumps=5,
        pump={"fixed_flow_m3h": 4180, "power_kw_by_flow_m3s": [1]},
        well=levels | {"area_m2": area_m2, "final_max_level_m": final_m},
        horizon={"steps": 24 * steps_an_hour, "step_minutes": 60 / steps_an_hour},
    )


@pytest.mark.parametrize(
    ("area_m2", "inflow", "final_m", "steps_an_hour", "optimum"),
    [
        (28368, inflow_m3h("optimal", 28368), 5.37, 1, 40.37),
        (28368, inflow_m3h("actual", 788), 5.37, 1, 42.41),
        (28368, inflow_m3h("actual", 788), 5.10, 1, 43.43),
        (788, inflow_m3h("actual", 788), 5.37, 1, 67.47),
        (788, inflow_m3h("actual", 788), 5.37, 12, 66.56),
    ],
)
def test_recomputed_optima(area_m2, inflow, final_m, steps_an_hour, optimum):
    plan = stochopt.solve(fixed_flow_case(area_m2, inflow, final_m, steps_an_hour))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(optimum, abs=0.006))


def test_the_papers_algorithm_reaches_its_printed_cost():
    plan = stochopt.solve(fixed_flow_case(28368, inflow_m3h("optimal", 28368), 5.37), solver="published")
    assert plan.cost == pytest.approx(TABLE_2["tariff"] @ TABLE_2["optimal_pumps"])


def test_the_bundled_case_carries_the_printed_data():
    steps = stochopt.solve(stochopt.load("sewage-station"), risk="none").steps
    assert steps["price_per_kwh"].tolist() == TABLE_2["tariff"].tolist()
    assert steps["inflow_m3h"].to_numpy() == pytest.approx(inflow_m3h("actual", 788))


def test_sewage_station_holds_and_the_papers_algorithm_is_no_cheaper():
    case = stochopt.load("sewage-station")
    ours, published = stochopt.solve(case), stochopt.solve(case, solver="published")
    assert ours.validation.individual.low >= 0.97
    assert published.validation.holds
    assert ours.bound <= published.cost <= 1.03 * ours.cost


@pytest.mark.slow
def test_the_stated_tank_cannot_hold():
    plan = stochopt.solve(stochopt.load("sewage-station-stated-tank"), samples=2000)
    assert (plan.status, plan.diagnosis.tank) == ("infeasible", "well")
    assert 0.5 <= plan.diagnosis.highest_alpha < 0.75
