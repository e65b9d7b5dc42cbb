"""The one choice among the searches, and the limits of each."""

from formulations.pumping.problem.pools import MAX_TIMER_STATES, count_timer_states
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.decomposed import DecomposedSearch
from stochopt.solvers.bnb.ruled import RuledSearch
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.simulated.search import SimulatedSearch
from stochopt.solvers.stations.tables import can_tabulate, count_stations

# From so many stations and configurations on, the tree finds less than the decomposition does, and proves no more.
MIN_DECOMPOSED_STATIONS = 5
MIN_DECOMPOSED_CHOICES = 1_000
MAX_ZONE_TANKS = 12  # an enclosure visits every corner of their levels
MAX_UNTABULATED_STATIONS = 14  # without decomposition, a node has a child for every mix of their modes
MAX_SIMULATED_SWITCHES = 62  # a mix of modes is one 64-bit number

AnySearch = Search | SimulatedSearch


def choose_search(problem: Problem) -> type[AnySearch]:
    if problem.case.extended_period:
        return SimulatedSearch
    if problem.has_memory:
        return RuledSearch
    is_large = count_stations(problem) >= MIN_DECOMPOSED_STATIONS and problem.choices > MIN_DECOMPOSED_CHOICES
    return DecomposedSearch if is_large and can_tabulate(problem) else Search


def make_search(
    problem: Problem, budget: Budget, gap: float = OPTIMALITY_GAP, quiet: bool = False
) -> AnySearch:
    return choose_search(problem)(problem, budget, gap, quiet)


def has_whole_tree(problem: Problem) -> bool:
    """Whether the search branches on the whole network's steady states, so that any tracker can join it."""
    return choose_search(problem) in (Search, RuledSearch)


def explain_search_limit(problem: Problem) -> str | None:
    """Why the problem is too large for its search, if it is."""
    if problem.case.extended_period:
        if (switches := problem.network.switches) > MAX_SIMULATED_SWITCHES:
            return f"it has {switches} pumps and valves, and its limit is {MAX_SIMULATED_SWITCHES}"
    elif (tanks := max(len(zone.tanks) for zone in problem.zones)) > MAX_ZONE_TANKS:
        return f"{tanks} tanks float on one zone, and its limit is {MAX_ZONE_TANKS}"
    elif problem.has_memory and count_stations(problem) > MAX_UNTABULATED_STATIONS:
        return f"with operating rules or cut-outs it takes up to {MAX_UNTABULATED_STATIONS} stations"
    elif count_stations(problem) > MAX_UNTABULATED_STATIONS and not can_tabulate(problem):
        return "its zones have too many modes and tanks to tabulate; use fewer or longer steps"
    for rule in problem.switching_rules:
        if count_timer_states(rule, problem.step_s[0], problem.steps) > MAX_TIMER_STATES:
            return f"the run and rest times of the group {rule.name} span too many steps; use longer steps"
    return None
