"""A table of outages starts each from the usual optimum, and must equal solving each case afresh."""

import numpy as np
import pytest

import stochopt
from benchmarks.systems import random_sewers
from formulations.routing.problem import RoutingProblem
from stochopt.runtime.budget import Budget
from stochopt.systems.routing.steps import route


@pytest.mark.parametrize("seed", [0, 2])
def test_each_outage_costs_what_a_fresh_model_without_that_structure_costs(seed):
    case = random_sewers(20, seed, steps=2)
    regulated = next(k for k in case.structures if k.power_kw_by_flow_m3h)
    ranged = regulated.changed(regulation_range_m3h=[5, regulated.capacity_m3h])
    case = case.changed(structures=[ranged if k is regulated else k for k in case.structures])
    table = stochopt.solve(case, risk="none", outages=True).outages
    network = RoutingProblem(case)
    assert (table["status"] == "optimal").sum() > 8 and table.loc[ranged.id, "status"] == "optimal"
    for name, row in table.iloc[1:].iterrows():
        most_m3h = np.where(np.array(network.graph.ids) == name, 0, network.most_m3h)
        afresh = sum(route(network, step, most_m3h, "highs", Budget(), 1).bound for step in range(2))
        assert (
            row["status"] == "infeasible"
            if afresh == np.inf
            else row["cost"] == pytest.approx(afresh, rel=1e-6)
        )
        assert row["status"] in ("optimal", "infeasible")
