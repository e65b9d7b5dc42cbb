"""Each formulation shows its alpha, deviations and margins, and follows a reader's changes to them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from own_models import tank
from scipy import stats

import stochopt

# The case, its formulation, the block with the risk, the deviations and the margins, and the objective.
STATED = {
    "pumping": (lambda: stochopt.load("town-sewage-station"), "milp", "level_sd_m", "margin_m", "cost"),
    "cascade": (lambda: stochopt.load("hillside-irrigation"), None, "volume_sd_m3", "margin_m3", "cost"),
    "routing": (lambda: uncertain_sewers(), None, "load_sd_m3h", "margin_m3h", "cost"),
    "frost": (lambda: stochopt.load("frost-protection"), None, "air_sd_c", "air_margin_c", "running_cost"),
    "model": (lambda: tank(form="head")[0], None, "sd", "margin", "cost"),
}


def uncertain_sewers():
    from systems import fork

    cheap = {"capacity_m3h": 80, "power_kw_by_flow_m3h": [0, 0.1, 0]}
    return fork(
        cheap, {"power_kw_by_flow_m3h": [0, 0.3, 0]}, error={"relative_sd": 0.1, "correlation_hours": 1}
    )


def fixed_flows():
    from networks import bucket

    return bucket([1, 3, 2, 1, 3, 2, 1, 2], error={"sd_m3h": 6, "correlation_hours": 2})


def state(kind):
    load, name, sd, margin, objective = STATED[kind]
    stated = stochopt.formulate(
        fixed_flows() if kind == "pumping" else load(), name, alpha=0.9, samples=4_000
    )
    block = stated.model.chance if kind == "model" else stated.model
    return stated, block, block.component(sd), block.component(margin), stated.model.component(objective)


def values(parameter):
    return np.array([pyo.value(one) for one in parameter.values()])


@pytest.mark.parametrize("kind", STATED)
def test_alpha_and_the_deviations_move_the_margins(kind):
    stated, block, sd, margin, _ = state(kind)
    assert block.alpha.value == 0.9 and values(sd).max() > 0
    first = stated.solve()
    before = values(margin).max()
    assert first.validation.holds and before > 0
    block.alpha = 0.99
    safer = stated.solve()
    assert safer.validation.holds and safer.validation.alpha == safer.case.risk.alpha == 0.99
    assert values(margin).max() > 1.2 * before and safer.cost >= first.cost
    block.alpha = 0.9
    stated.solve()
    for one in sd.values():
        one.set_value(1.5 * one.value)
    wider = stated.solve()
    assert (
        values(margin).max() > 1.3 * before
        and wider.validation.individual.estimate >= first.validation.individual.estimate
    )


@pytest.mark.parametrize("kind", [kind for kind in STATED if kind != "pumping"])
def test_margins_that_are_set_by_hand_stay_and_are_judged(kind):
    stated, _, _, margin, _ = state(kind)
    cost = stated.solve().cost
    margin.store_values(0.0)
    plan = stated.solve()
    assert (plan.status, values(margin).any()) == ("does_not_hold", False) and plan.cost < cost


def test_a_pumping_margin_is_in_metres():
    stated, model, sd, margin, _ = state("pumping")
    tank = stated.model.tanks.first()
    assert margin[0, tank, "high"].value / sd[0, tank].value == pytest.approx(stats.norm.ppf(0.9), abs=0.15)
    assert "margin_m[3," in str(model.level_limits[3, tank, "high"].expr)
    plan = stated.solve()
    top_m, highest_m = plan.case.tanks[0].max_level_m, plan.levels_m[tank].iloc[1:]
    step = int(highest_m.argmax())
    margin[step, tank, "high"] = top_m - highest_m.max() + 0.01
    assert stated.solve().levels_m[tank].iloc[step + 1] <= highest_m.max() - 0.0099


@pytest.mark.parametrize("kind", STATED)
@pytest.mark.parametrize("anew", [False, True])
@pytest.mark.sweep
def test_a_term_that_is_added_to_the_objective_is_in_the_cost(kind, anew):
    stated, _, _, _, objective = state(kind)
    before = stated.solve()
    stated.model.fee = pyo.Var(bounds=(70, 90))
    if anew:
        objective.deactivate()
        stated.model.other = pyo.Objective(expr=objective.expr + 2 * stated.model.fee)
    else:
        objective.expr += 2 * stated.model.fee
    after = stated.solve()
    assert after.cost == pytest.approx(before.cost + 140, abs=0.01)
    assert after.validation.expected_cost.estimate == pytest.approx(
        before.validation.expected_cost.estimate + 140, abs=0.05
    )


@pytest.mark.parametrize("name", ["milp", "minlp"])
def test_an_added_price_moves_the_schedule(name):
    stated = stochopt.formulate(fixed_flows(), name, risk="none")
    before = stated.solve()
    step = int(before.steps["energy_kwh"].argmax())
    stated.model.cost.expr += 100 * stated.model.total_power_kw[step] + 0.01 * stated.model.energy_cost
    after = stated.solve()
    assert after.steps["energy_kwh"].iloc[step] == 0
    assert after.cost_parts["added"] == pytest.approx(0.01 * after.cost_parts["energy"])


@pytest.mark.parametrize("name", ["minlp", "milp"])
def test_the_cycle_matrix_is_orthogonal_to_the_junctions(name):
    case = stochopt.load("sewage-station")
    model = stochopt.formulate(case, name, risk="none").model
    cycles = np.array([[model.cycle_matrix[loop, link.id] for link in case.links] for loop in model.loops])
    incidence = [
        [(link.to_node == node.id) - (link.from_node == node.id) for link in case.links]
        for node in case.junctions
    ]
    assert not (cycles @ np.transpose(incidence)).any()
    assert np.linalg.matrix_rank(cycles) == len(case.links) - len(case.junctions)


@pytest.mark.parametrize("engine", ["ipopt", "cyipopt"])
def test_ipopt_solves_the_loop_equations_for_given_states(engine):
    case = stochopt.load("sewage-station")
    plan = stochopt.solve(case, risk="none")
    stated = stochopt.formulate(case, "minlp", risk="none")
    stated.assign(plan.schedule)
    again = stated.solve(engine=engine)
    assert again.cost == pytest.approx(plan.cost) and "Ipopt solved the full model" in " ".join(again.notes)
    link = case.links[0].id
    flows_m3h = [3600 * stated.model.flow_m3s[t, link].value for t in stated.model.steps]
    assert flows_m3h == pytest.approx(plan.flows_m3h[link].tolist(), abs=0.01)


def test_a_pumping_formulation_holds_under_joint_risk():
    plan = stochopt.formulate(fixed_flows(), "milp", alpha=0.9, risk="joint").solve()
    assert plan.validation.holds and plan.validation.joint.low >= 0.9


def test_a_models_formulation_keeps_what_is_added_and_refuses_what_it_would_lose():
    stated = stochopt.formulate(tank()[0])
    model = stated.model
    step = int(stated.solve().values["on"].idxmax())
    model.rest = pyo.Constraint(expr=model.on[step] <= 0.25)
    assert stated.solve().values["on"][step] == pytest.approx(0.25) == model.on[step].value
    model.chance.tightened.deactivate()
    with pytest.raises(stochopt.InputError, match="follow the model's own"):
        stated.solve()
    model.chance.tightened.activate()
    model.floor[3].deactivate()
    with pytest.raises(stochopt.InputError, match="not those that were stated"):
        stated.solve()


@pytest.mark.parametrize("name", ["scenarios", "cvar"])
def test_a_sampled_formulation_of_a_model_is_solved_as_that(name):
    model = tank(6)[0]
    keys = {"alpha": 0.9, "risk": "joint", "scenarios": 200}
    plan = stochopt.formulate(model, name, **keys).solve()
    assert (plan.solver, plan.cost) == (name, pytest.approx(stochopt.solve(model, solver=name, **keys).cost))
