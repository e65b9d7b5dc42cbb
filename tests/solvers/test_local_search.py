"""The local search by small changes, on a case that can be done by hand."""

import numpy as np
import pytest
from networks import bucket

from stochopt import Budget, Problem
from stochopt.solvers.simulated.incumbent import SimulatedIncumbent
from stochopt.solvers.simulated.local_search import LocalSearch
from stochopt.solvers.tree.automata import SwitchingAutomata


@pytest.mark.parametrize(
    ("pump", "best"),
    [({}, [0, 1, 0, 0, 1, 0]), ({"max_starts": 1}, [1, 1, 0, 0, 0, 0])],
    ids=["free", "one start"],
)
def test_it_moves_pumping_to_the_cheapest_steps_that_the_rules_allow(pump, best):
    """Two pump-hours are needed, and it begins with the two most expensive."""
    keys = {"pump": {"initially_on": False} | pump, "well": {"final_level": "at_most_initial"}}
    problem = Problem(bucket([4, 1, 9, 8, 3, 9.5], inflow_m3h=60, hydraulic_step_minutes=30, **keys))
    incumbent = SimulatedIncumbent(problem, confirms=True)
    assert incumbent.offer(problem.find_modes(np.array([[0.0], [0], [1], [1], [0], [0]])))
    assert any(list(LocalSearch(problem, SwitchingAutomata(problem), incumbent, Budget()).descend()))
    assert incumbent.found.settings[:, 0].tolist() == best
