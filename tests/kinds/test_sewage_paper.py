import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import bucket
from own_models import correlated
from places import TOP
from scipy import stats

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


@pytest.mark.slow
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


def state_the_papers_equations(case, schedule):
    """Continuity, the loop equations and the well's balance, for pumps whose states are given."""
    (well,), (outfall,), (sewage,) = case.tanks, case.sources, case.inflows
    pump, valve, pipe = case.pumps[0], case.valves[0], case.pipes[0]
    header = 8 * pipe.friction_factor * pipe.length_m / (9.81 * np.pi**2 * pipe.diameter_m**5)
    running = [(k, t) for t, k in np.argwhere(schedule.to_numpy() > 0).tolist()]
    pumping = sorted({t for _, t in running})
    m = pyo.ConcreteModel()
    m.inflow, m.head, m.valve, m.pipe = (pyo.Param(range(size), mutable=True) for size in (24, 5, 5, 2))
    m.q, m.u = pyo.Var(running, initialize=1.2), pyo.Var(range(2), pumping, initialize=1.5)
    m.level = pyo.Var(range(24), bounds=(well.min_level_m, well.max_level_m), initialize=5)
    before = [well.initial_level_m, *m.level.values()]
    pumped = [sum(m.q[k, t] for k, own in running if own == t) for t in range(24)]

    def loss(j, t):
        return m.pipe[j] * header * m.u[j, t] * abs(m.u[j, t])

    @m.Constraint(running)
    def pump_loop(m, k, t):
        lift = m.head[k] * sum(a * m.q[k, t] ** n for n, a in enumerate(pump.head_coefficients))
        return (
            before[t] + lift - m.valve[k] * valve.resistance_s2_m5 * m.q[k, t] ** 2 - loss(0, t)
            == outfall.head_m
        )

    m.header_loop = pyo.Constraint(pumping, rule=lambda m, t: loss(0, t) == loss(1, t))
    m.continuity = pyo.Constraint(pumping, rule=lambda m, t: m.u[0, t] + m.u[1, t] == pumped[t])
    m.balance = pyo.Constraint(
        range(24), rule=lambda m, t: m.level[t] == before[t] + (m.inflow[t] - 3600 * pumped[t]) / well.area_m2
    )
    m.cost = pyo.Objective(expr=0 * m.level[0])
    mean_m3h = np.array(sewage.flow_m3h.daily)
    laws = {
        "inflow": correlated(mean_m3h, 0.05, 1 / 3),
        "head": stats.norm(1, 0.01),
        "valve": stats.norm(1, 0.05),
    }
    return stochopt.Model(
        m, random=laws | {"pipe": stats.norm(1, 0.1)}, states=["q", "u", "level"], chance="level"
    )


@pytest.mark.slow
def test_the_papers_equations_as_a_model_give_the_built_in_margins():
    plan = stochopt.solve(case := stochopt.load("sewage-station"))
    own = stochopt.check(state_the_papers_equations(case, plan.schedule), {}, samples=1_000)
    assert own.values["level"].tolist() == pytest.approx(plan.levels_m["well"].iloc[1:].tolist(), abs=1e-4)
    sd_m = np.sqrt(np.diag(plan.level_covariance_m2))
    assert own.limits["sd"].iloc[::2].tolist() == pytest.approx(sd_m, rel=0.02)
