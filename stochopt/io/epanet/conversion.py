"""From an EPANET model to a case that stands alone."""

from formulations.common.errors import InputError, join_first_few
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import explain_need_of_epanet


def _with_pressures_of_service(case: Case, problem: Problem) -> Case:
    """Without them, nothing would say why a booster runs."""
    assert problem.own
    served = case.demand_nodes
    least_m = {
        name: max(round(metres, 2), 0.0) for name, metres in problem.own.service.least_pressure_m.items()
    }
    most_m = {
        name: round(metres, 2)
        for name, metres in problem.own.service.most_pressure_m.items()
        if name in served
    }
    return case.with_min_pressures(least_m).with_max_pressures(most_m)


def without_epanet(case: Case) -> tuple[Case, list[str]]:
    """The case on the built-in hydraulic solver alone, and notes on what it does not carry."""
    assert case.epanet
    notes = [
        *case.epanet.notes,
        "A tank may not fill up in the case, whereas EPANET would close its inlet.",
        "The pumps' own controls and patterns are not carried over, so the case has no baseline and no plan.inp.",
    ]
    as_read = case
    case = case.changed(rules=case.rules.changed(full_tank="forbidden"))
    if foreign := explain_need_of_epanet(case):
        raise InputError(
            f"a case file cannot carry {join_first_few(foreign)}, which only EPANET simulates; "
            "give the .inp file itself to solve, check or compare"
        )
    if case.rules.service == "baseline" and case.demands:
        case = _with_pressures_of_service(case, Problem(as_read))
        notes.append(
            "The junctions' pressure limits keep the service of the file's own controls; edit them freely."
        )
    return case.changed(epanet=None, pumps=[pump.changed(own_control=None) for pump in case.pumps]), notes
