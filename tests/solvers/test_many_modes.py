"""Networks with very many configurations: their water values, their bound, and the start from the papers' schedule."""

import numpy as np
import pytest

import stochopt
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb import solver as bnb
from stochopt.solvers.bnb.bounds import convex
from stochopt.solvers.bnb.bounds.priced_zones import PricedZones
from stochopt.solvers.published.solver import Published
from stochopt.solvers.tree.water_values import compute_water_values


def water_main(steps):
    case = stochopt.load("water-main")
    return stochopt.Problem(case.changed(horizon=case.horizon.changed(steps=steps)))


@pytest.mark.parametrize("seed", range(4))
def test_refining_only_the_deciding_modes_gives_the_bound_of_refining_all(seed, monkeypatch):
    monkeypatch.setattr(convex, "MAX_BOXES", 256)
    problem = stochopt.Problem(stochopt.generate(3, pumps_a_station=3, steps=24, seed=seed))
    values = compute_water_values(problem, Budget())
    coarse = PricedZones(problem, 4, Budget())
    bound = convex.ConvexBound(problem, coarse, values, Budget())
    first = next(bound.refine())
    finer = PricedZones(problem, 4, Budget())
    finer.zones = [
        type(zone)(problem, coarse.scale, modes, (2 * zone.blocks) ** len(zone.tanks), Budget())
        for zone, modes in zip(coarse.zones, problem.modes, strict=True)
    ]
    assert bound.first < first == pytest.approx(finer.compute_convex_bound(values))
    assert first <= stochopt.solve(problem.case, node_limit=20_000).cost


@pytest.mark.slow
@pytest.mark.parametrize("days", [4, 7, 10])
def test_the_water_of_a_long_horizon_has_a_value_at_every_step(days):
    """A cubic metre in the city's reservoir has been lifted some 90 m, at 0.35 to 1.68 a kWh."""
    per_m3 = compute_water_values(water_main(24 * days), Budget()).per_m3[:, 1]
    assert per_m3.min() > 0.05 and per_m3.max() < 1


@pytest.mark.slow
def test_the_search_is_not_behind_the_papers_algorithm_before_it_has_a_schedule_of_its_own(monkeypatch):
    monkeypatch.setattr(bnb, "MIN_PUBLISHED_S", np.inf)
    problem = water_main(24)
    published = stochopt.replay(problem, Published().solve(problem, Budget()).settings)
    found = bnb.BranchAndBound().solve(problem, Budget(node_limit=1))
    assert stochopt.replay(problem, found.settings).cost <= published.cost
