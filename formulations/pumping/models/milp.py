"""The pump schedule as a mixed-integer linear programme.

Each zone picks one mode a step, and a mode's tank inflows and power are planes in the fills. If no flow or
power depends on a level, and no speed or opening can be adjusted, nothing is approximated.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.models.base import ScheduleModel
from formulations.pumping.models.mode_choice import ModeChoice
from formulations.pumping.models.planes import Planes, fit_planes
from formulations.pumping.problem.dynamics import Trajectories
from formulations.pumping.problem.parallel_pumps import group_parallel_pumps
from formulations.pumping.problem.power_ranges import find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem


class MilpModel(ScheduleModel):
    def __init__(
        self, problem: Problem, planes: list[Planes] | None = None, about_m3: Floats | None = None
    ) -> None:
        """`about_m3` are the volumes about which the `planes` were fitted, if any."""
        self._about_m3 = about_m3
        super().__init__(problem, "pump schedule on planes")
        model = self.model
        self.choice = choice = ModeChoice(model, self, dict(enumerate(planes or fit_planes(problem))))
        pool_of = {
            problem.case.switches[s].id: p for p, pool in enumerate(problem.pools) for s in pool.switches
        }

        @model.Expression(model.steps, list(pool_of))
        def running(model: Any, t: int, link: str) -> Any:
            """How many are on, of this pump or gate and those that are identical to it."""
            return choice.count(t, pool_of[link])

        self._add_from_zones(choice.on_plane, choice.weighted)

    @cached_property
    def _flow_planes(self) -> list[Planes]:
        return fit_planes(self.problem, self._about_m3, of_pumps=True)

    def _express_flow_m3h(self, t: int, pumps: list[int]) -> Any:
        zones = [z for z, zone in enumerate(self.problem.zones) if set(pumps) & set(zone.switches)]
        planes = self._flow_planes
        return sum(
            self.choice.express_plane(t, z, 3600 * planes[z].terms[t][..., pumps].sum(axis=-1)) for z in zones
        )

    def add_station_flows(self) -> None:
        """For users' constraints alone, since the model itself needs only what reaches the tanks."""
        problem = self.problem
        station_of = {
            problem.case.pumps[k].id: pumps for pumps in group_parallel_pumps(problem) for k in pumps
        }
        self.station_pumps = station_of

        @self.model.Expression(self.model.steps, list(station_of))
        def station_flow_m3h(model: Any, t: int, pump: str) -> Any:
            """The flow of this pump and of all that work in parallel with it."""
            return self._express_flow_m3h(t, station_of[pump])

    def soften_limits(self) -> None:
        """Let the levels break their limits. A tenth of a tank, for a step, costs more than any schedule."""
        problem = self.problem
        model = self.model
        most_kw = np.ptp(find_pump_power_ranges_kw(problem), axis=1).sum()
        per_kw = np.abs(problem.cost_per_kw).max(axis=1).sum() + problem.billing.prices_per_kw.sum()
        starts = problem.steps * sum(pump.cost_per_start for pump in problem.case.pumps)
        for_water = self.range_m3.sum() * problem.network.water_per_m3.max(initial=0)
        price_per_fill = 10 * float(most_kw * per_kw + starts + for_water) or 1.0
        model.violation = pyo.Var(model.level_limits.index_set(), domain=pyo.NonNegativeReals)
        for (t, tank, side), limit in model.level_limits.items():
            violation = model.violation[t, tank, side]
            limit.set_value(
                limit.body + violation >= limit.lb if side == "low" else limit.body - violation <= limit.ub
            )
        # The planes see the fill as if held at its limit.
        for (t, z, k), shares in model.shares_add_up.items():
            if t:
                tank = self.tank_ids[problem.zones[z].tanks[k]]
                low = model.violation[t - 1, tank, "low"]
                high = model.violation[t - 1, tank, "high"]
                left, right = shares.expr.args
                shares.set_value(left == right + low - high)
        model.cost.expr += price_per_fill * sum(model.violation.values())

    def schedule(self) -> Floats:
        return self.problem.build_schedule(self.choice.chosen())

    def _assign(self, settings: Floats, run: Trajectories) -> None:
        self.choice.assign(settings, run.volume_m3[0])

    def _express_differences(self, settings: Floats, t: int) -> Any:
        y = self.model.y
        chosen = self.problem.find_modes(settings[t : t + 1])[0].tolist()
        return sum(1 - y[t, z, m] if (t, z, m) in y else 1 for z, m in enumerate(chosen))
