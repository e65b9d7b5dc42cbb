"""The search of a network with many stations, whose tree would have too many children: decomposition alone.

Stations are replanned a few at a time for schedules, and the Lagrangian bound gives the gap. The work of both grows
about linearly with the stations.
"""

import itertools
import math
from collections.abc import Iterator

from stochopt.solvers.bnb.bounds.refinement import LagrangianBounds
from stochopt.solvers.bnb.search import Search
from stochopt.solvers.stations.search import StationSearch
from stochopt.solvers.stations.tables import count_stations
from stochopt.solvers.tree.automata import SwitchingAutomata
from stochopt.solvers.tree.sweep import PassResult
from stochopt.solvers.tree.tree import make_root
from stochopt.solvers.tree.water_values import compute_water_values

STATIONS_A_ROUND = 24  # a round of moves visits about so many well
LONGEST_CYCLE = 8  # in visits to every station
CYCLES_WITHOUT_A_LIMIT = 6


class DecomposedSearch(Search):
    """Its bound leaves out the charges on peaks, and is the weaker for that."""

    counts_peaks = True

    def _work(self) -> Iterator[bool]:
        problem = self._problem
        budget = self._budget
        automata = SwitchingAutomata(problem)
        self._stations = stations = StationSearch(problem, automata, budget, with_peak=True)
        visit = math.ceil(count_stations(problem) / STATIONS_A_ROUND)
        if budget._near is not None and len(budget._near) == problem.steps:  # free switch times add steps
            stations.start_from(budget._near)
            yield from self._run_cycle(stations, visit, heated=False)
        is_mended = self.best.settings is not None
        if not is_mended:
            if not stations.build():
                return
            yield from self._run_cycle(stations, visit, heated=False)
        values = compute_water_values(problem, budget)
        stations.set_water_values(values.per_m3)
        # A mended schedule keeps the bound of the search that first found it.
        bounds = None if is_mended else LagrangianBounds(problem, automata, values, budget)
        if bounds:
            self._note(PassResult(bound=bounds.convex_bound))
        endless = math.isfinite(budget.deadline_s) or math.isfinite(budget.node_limit)
        for cycle in itertools.count() if endless else range(CYCLES_WITHOUT_A_LIMIT):
            yield from self._run_cycle(
                stations, visit * min(2 ** (cycle + 1), LONGEST_CYCLE), heated=cycle > 0
            )
            if bounds:
                self._note(PassResult(bound=float(bounds.refine(0)(0, make_root(problem, automata))[0])))
            yield True
