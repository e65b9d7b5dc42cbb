"""A heuristic cost-to-go that knows the operators' rules, by backward dynamic programming. It proves nothing.

    V[t](x, v, q) = min over choices c of  cost[t, c](x) + penalties + V[t + 1](x', v', flow[t, c](x))

Each tank has a table over its fill x, the set v of its visits that have been made, and the last flow q of one station
whose change is limited. The other tanks are half full, and their water is priced. Limits and rules are soft, and
the tables know no timers, starts or running hours.
"""

from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import inlined, kernel
from formulations.pumping.problem.built_in_steps import solve_steady_states
from formulations.pumping.problem.cut_outs import stop_at_cut_outs
from formulations.pumping.problem.licences import LicencePrices
from formulations.pumping.problem.path_rules import VISIT_TOLERANCE_M3
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.solvers.tree.water_values import WaterValues

SAMPLED_LEVELS = 13
FLOW_NODES = 25
MAX_TABLE_VALUES = 20_000_000
# In multiples of what it costs, at the highest price, to pump the water that is concerned.
MARGIN_PRICE = 3.0
FLOW_PRICE = 100.0
CROSSING_PRICE = 300.0
# In multiples of the most expensive step.
BREACH_STEPS = 30.0
FAULT_STEPS = 100.0
LATE_SHARE = 0.05  # of a breach
HOPELESS_FLOW = 1.15  # times a station's limit: the tables leave out choices that give more at every level
MAX_DOUBT = 0.5  # of an allowed change


@inlined
def _locate(share: float, nodes: int) -> tuple[int, int, float]:
    position = min(max(share, 0.0), 1.0) * (nodes - 1)
    below = int(position)
    return below, min(below + 1, nodes - 1), position - below


@inlined
def _interpolate(table: Floats, fill: float, flow: float) -> float:
    i, next_i, u = _locate(fill, table.shape[0])
    j, next_j, v = _locate(flow, table.shape[1])
    near = (1 - v) * table[i, j] + v * table[i, next_j]
    far = (1 - v) * table[next_i, j] + v * table[next_i, next_j]
    return float((1 - u) * near + u * far)


@kernel
def _step_back(
    following: Floats,
    cost: Floats,
    fill: Floats,
    flow: Floats,
    made: Ints,
    miss_cost: Floats,
    closing: int,
    change: Floats,
    change_price: float,
    values: Floats,
) -> None:
    """Values are by (visits, fill node, flow node), and the others but one by (choice, fill node).

    Sets of visits are bits. `miss_cost` is by (choice, fill node, visit), and flows are shares of the table's range.
    """
    sets, nodes, flows = values.shape
    values[:] = np.inf
    for before in range(sets):
        for choice in range(len(cost)):
            for i in range(nodes):
                visited = before | made[choice, i]
                total = cost[choice, i] + _interpolate(
                    following[visited & ~closing], fill[choice, i], flow[choice, i]
                )
                for visit in range(miss_cost.shape[2]):
                    if not visited >> visit & 1:
                        total += miss_cost[choice, i, visit]
                for j in range(flows):
                    excess = max(abs(flow[choice, i] - j / max(flows - 1, 1)) - change[choice, i], 0.0)
                    values[before, i, j] = min(values[before, i, j], total + change_price * excess)


@kernel
def _look_up(values: Floats, visited: Ints, fill: Floats, flow: Floats) -> Floats:
    found = np.empty(len(fill))
    for row in range(len(fill)):
        found[row] = _interpolate(values[visited[row]], fill[row], flow[row])
    return found


class Caution(NamedTuple):
    """For a plan that rests on a forecast."""

    doubt_m3h: float
    """At a cut-out a station's flow follows the inflow, so its change leaves room for this error."""
    early: Bools
    """By (step, visit): where the visit had better have been made."""


class _Outcomes(NamedTuple):
    """Of one step, by (choice, node of one tank's fill)."""

    volume_m3: Floats
    """Then by tank."""
    power_kw: Floats
    """Then by meter."""
    station_m3h: Floats
    """Then by station."""
    uncut_kw: Floats
    faulty: Bools


def _list_choices(problem: Problem) -> Floats:
    """The settings of every configuration."""
    picks = np.unravel_index(np.arange(problem.choices), [len(modes) for modes in problem.modes])
    return np.asarray(
        np.sum([own.settings[rows] for own, rows in zip(problem.modes, picks, strict=True)], axis=0)
    )


class _TankSteps:
    """What each configuration does, over the levels of one tank."""

    def __init__(self, problem: Problem, tank: int, nodes: int) -> None:
        network = problem.network
        self._problem = problem
        self._settings = _list_choices(problem)
        middle_m3 = (problem.min_m3 + problem.max_m3) / 2
        self.start_m3 = np.tile(middle_m3, (nodes, 1))
        self.start_m3[:, tank] = np.linspace(problem.min_m3[tank], problem.max_m3[tank], nodes)
        # Flows follow the level, which may be far from linear in the volume.
        level_m = network.level_m(self.start_m3)
        sampled_m = np.linspace(level_m[0], level_m[-1], SAMPLED_LEVELS)
        self._sampled_m3 = network.volume_m3(sampled_m)
        self._weights = np.column_stack(
            [np.interp(level_m[:, tank], sampled_m[:, tank], row) for row in np.eye(SAMPLED_LEVELS)]
        )
        self._inputs = b""
        self._solved: dict[bytes, Floats] = {}
        rules = problem.path_rules
        station_m3h = self._solve(0, self._settings)[..., network.tanks + network.meters : -1]
        self.flow_range_m3h = np.array([station_m3h.min(axis=1), station_m3h.max(axis=1)])
        """By (least or most, choice, station), over the levels at the first step."""
        hopeless = (self.flow_range_m3h[0] > HOPELESS_FLOW * rules.most_m3h).any(axis=1)
        self._settings = self._settings[~hopeless | hopeless.all()]
        self.available = problem.available(self._settings)

    def _solve(self, step: int, settings: Floats) -> Floats:
        """By (choice, node): the tanks' inflows from the network, the powers, the stations' flows, and the faults."""
        problem = self._problem
        tanks = problem.network.tanks
        inputs = np.r_[problem.injection_m3s[step, tanks:], problem.source_head_m[step]].tobytes()
        if inputs != self._inputs or problem.has_hydraulic_margins:
            self._inputs = inputs
            self._solved = {}
        if (key := settings.tobytes()) not in self._solved:
            volume_m3 = np.tile(self._sampled_m3, (len(settings), 1))
            batch = Batch(settings.repeat(SAMPLED_LEVELS, axis=0), volume_m3)
            states = solve_steady_states(problem, step, batch, details=True)
            station_m3h = 3600 * states.link_flow_m3s[:, : problem.network.pumps] @ problem.path_rules.members
            inflow_m3s = states.tank_inflow_m3s - problem.injection_m3s[step, :tanks]
            table = np.column_stack([inflow_m3s, states.power_kw, station_m3h, states.faults > 0])
            self._solved[key] = self._weights @ table.reshape(len(settings), SAMPLED_LEVELS, -1)
        return self._solved[key]

    def take(self, step: int) -> _Outcomes:
        problem = self._problem
        tanks = problem.network.tanks
        powers = slice(tanks, tanks + problem.network.meters)

        def run(settings: Floats) -> list[Floats]:
            table = self._solve(step, settings)
            volume_m3 = self.start_m3 + problem.step_s[step] * (
                table[..., :tanks] + problem.injection_m3s[step, :tanks]
            )
            return [volume_m3.reshape(-1, tanks), table.reshape(-1, table.shape[2])]

        uncut = self._solve(step, self._settings)
        volume_m3, table = (
            part.reshape(*uncut.shape[:2], -1)
            for part in stop_at_cut_outs(problem.cut_outs, self._settings, run)
        )
        uncut_kw = problem.network.add_up_kw(uncut[..., powers])
        return _Outcomes(
            volume_m3, table[..., powers], table[..., powers.stop : -1], uncut_kw, uncut[..., -1] > 0.5
        )


class _TankValues:
    """The table of one tank."""

    def __init__(
        self,
        problem: Problem,
        tank: int,
        nodes: int,
        water_value: Floats,
        final_value: Floats,
        caution: Caution,
    ) -> None:
        rules = problem.path_rules
        self._problem = problem
        self._tank = tank
        self._caution = caution
        self._visits = np.flatnonzero(rules.visit_tank == tank)
        self._bits = 1 << np.arange(len(self._visits))
        flows = FLOW_NODES if np.isfinite(rules.change_m3h).any() else 1
        nodes = max(
            min(nodes, MAX_TABLE_VALUES // (problem.steps * flows << len(self._visits))), SAMPLED_LEVELS
        )
        steps = _TankSteps(problem, tank, nodes)
        self.flow_range_m3h = steps.flow_range_m3h
        self._set_scales(steps)
        self._values = np.zeros(
            (problem.steps + 1, 1 << len(self._visits), nodes, flows if len(self._station) else 1)
        )
        self._values[-1] = -final_value[tank] * steps.start_m3[:, tank, None]
        others_value = water_value * (np.arange(problem.network.tanks) != tank)
        for step in reversed(range(problem.steps)):
            found = steps.take(step)
            cost = self._cost_step(step, found) - (found.volume_m3 - steps.start_m3) @ others_value[step]
            self._fill_in(step, found, cost + FAULT_STEPS * self.step_cost * ~steps.available[step, :, None])

    def _set_scales(self, steps: _TankSteps) -> None:
        problem = self._problem
        first = steps.take(0)
        start_costs = sum(pump.cost_per_start for pump in problem.case.pumps)
        prices = np.abs(problem.cost_per_kw).max(axis=0)
        water = problem.network.water_meters
        for_water = np.abs(first.power_kw[..., water]).max(axis=(0, 1)) @ prices[water]
        self.step_cost = (
            float(np.abs(first.uncut_kw).max() * prices[: water.start].max() + for_water + start_costs) or 1.0
        )
        moved_m3 = first.volume_m3[..., self._tank] - steps.start_m3[:, self._tank]
        self._cost_per_m3 = self.step_cost / max(np.ptp(moved_m3), 1e-9)
        # The station whose flow says most of what this tank gains.
        spread_m3h = first.station_m3h - first.station_m3h.mean(axis=(0, 1))
        likeness = np.abs(np.einsum("cn,cns->s", moved_m3, spread_m3h)) * np.isfinite(
            problem.path_rules.change_m3h
        )
        self._station = np.argsort(-likeness)[: int(likeness.any())]
        reached_m3h = np.minimum(first.station_m3h.max(axis=(0, 1)), problem.path_rules.most_m3h)
        self._most_m3h = 1.1 * float(reached_m3h[self._station].sum()) or 1.0

    def _cost_step(self, step: int, found: _Outcomes) -> Floats:
        problem = self._problem
        rules = problem.path_rules
        tank = self._tank
        volume_m3 = found.volume_m3[..., tank]
        in_margin_m3 = np.maximum(
            problem.low_m3[step, tank] - volume_m3, volume_m3 - problem.high_m3[step, tank]
        )
        crossed_m3 = np.maximum(problem.min_m3[tank] - volume_m3, volume_m3 - problem.max_m3[tank])
        beyond_m3h = np.maximum(rules.least_m3h - found.station_m3h, found.station_m3h - rules.most_m3h)
        priced_m3 = MARGIN_PRICE * in_margin_m3.clip(0) + CROSSING_PRICE * crossed_m3.clip(0)
        priced_m3 += FLOW_PRICE * beyond_m3h.clip(0).sum(axis=2) * problem.step_s[step] / 3600
        faulty = found.faulty | (found.uncut_kw > problem.power_limit_kw[step])
        energy_cost = problem.cost_step(step, found.power_kw)
        return np.asarray(energy_cost + self._cost_per_m3 * priced_m3 + FAULT_STEPS * self.step_cost * faulty)

    def _fill_in(self, step: int, found: _Outcomes, cost: Floats) -> None:
        problem = self._problem
        rules = problem.path_rules
        now = problem.calendar.at(step)
        visits = self._visits
        short_m3 = rules.visit_side[visits] * (
            found.volume_m3[..., self._tank, None] - rules.visit_m3[visits]
        )
        made = ((short_m3 <= VISIT_TOLERANCE_M3) & (now.window[visits] >= 0)) @ self._bits
        urgency = now.due + LATE_SHARE * self._caution.early[step]
        miss_cost = urgency[visits] * (
            BREACH_STEPS * self.step_cost + MARGIN_PRICE * self._cost_per_m3 * short_m3
        )
        change_m3h = float(rules.change_m3h[self._station].sum())
        at_cut_out = problem.has_cut_out[self._tank] & (
            found.volume_m3[..., self._tank] < problem.min_m3[self._tank] + 1e-6
        )
        _step_back(
            self._values[step + 1],
            cost,
            np.ascontiguousarray(problem.fill(found.volume_m3)[..., self._tank]),
            found.station_m3h[..., self._station].sum(axis=2) / self._most_m3h,
            made,
            np.ascontiguousarray(miss_cost),
            int(now.closes[visits] @ self._bits),
            (change_m3h - at_cut_out * min(self._caution.doubt_m3h, MAX_DOUBT * change_m3h)) / self._most_m3h,
            FLOW_PRICE * self._cost_per_m3 * self._most_m3h * float(problem.step_s[step]) / 3600,
            self._values[step],
        )

    def look_up(self, boundary: int, volume_m3: Floats, memory: Floats) -> Floats:
        visited = (memory[:, self._problem.path_rules.visited][:, self._visits] > 0) @ self._bits
        flow = np.nan_to_num(memory[:, self._station]).sum(axis=1) / self._most_m3h
        return _look_up(
            self._values[boundary], visited, self._problem.fill(volume_m3)[:, self._tank].copy(), flow
        )


class RuleValues:
    """With several tanks, true but for a constant."""

    def __init__(
        self,
        problem: Problem,
        nodes: int,
        values: WaterValues,
        final_value: Floats,
        caution: Caution | None = None,
    ) -> None:
        """A m3 has those `values` to other tanks' tables, and `final_value` at the end."""
        self._licences = LicencePrices(problem, values.licence_per_m3)
        caution = caution or Caution(0.0, np.zeros_like(problem.calendar.due))
        self._tables = [
            _TankValues(self._licences.problem, tank, nodes, values.per_m3, final_value, caution)
            for tank in range(problem.network.tanks)
        ]
        self.step_cost = self._tables[0].step_cost
        """That of the most expensive step."""
        ranges_m3h = np.array([table.flow_range_m3h for table in self._tables])
        self.flow_range_m3h = np.array([ranges_m3h[:, 0].min(axis=0), ranges_m3h[:, 1].max(axis=0)])
        """By (least or most, choice, station)."""

    def __call__(self, boundary: int, volume_m3: Floats, memory: Floats) -> Floats:
        to_go = sum(table.look_up(boundary, volume_m3, memory) for table in self._tables)
        return np.asarray(to_go + self._licences.correct(boundary, memory))
