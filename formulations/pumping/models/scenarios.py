"""The stochastic problem on a sample: least expected cost under sampled chance constraints, or their CVaR form.

The linear model carries the mean flows. Scenario s adds a deviation d[s, t] to each fill, which grows by what
the chosen modes deliver in that scenario beyond what they deliver at the mean. Those gains come from the
nonlinear hydraulics, at the levels that the scenario reaches under a reference schedule, so the model is
exact for that schedule and close for its neighbours.

Big-M values follow Luedtke (2014). Whatever is chosen, d⁻ ≤ d ≤ d⁺. Only k scenarios may fail, so the fill
must leave room for the (k + 1)-th largest d⁻, say q. Then M = d⁺ - q, and a scenario with M ≤ 0 needs no row.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.pumping.chance.sampled import Sample
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.models.milp import MilpModel
from formulations.pumping.models.operation import add_demand_charges, list_supports_by_peak
from formulations.pumping.models.planes import fit_planes
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import VOLUME_TOLERANCE_M3, Problem

SIGNS = {"low": -1, "high": 1}


def _compute_differences(
    problem: Problem, sample: Sample, reference: Floats
) -> tuple[list[Floats], list[Floats], Floats]:
    """Scenario less mean. For each zone, by (step, scenario, tank or meter, mode): gains in fills, and power.

    Last, by (step, scenario, tank), the gains from the tanks' own inflows and demands.
    """
    network = problem.network
    scenarios = sample.scenarios
    count = sample.count
    # The mean goes first, as one more scenario.
    volume_m3 = np.vstack(
        [simulate(problem, reference).volume_m3, simulate(problem, reference, scenarios).volume_m3]
    )
    flow_m3h = np.vstack([problem.flow_m3h[None], scenarios.flow_m3h])
    loss_terms = np.vstack(
        [network.loss_terms[None], np.broadcast_to(scenarios.loss_terms, (count, *network.loss_terms.shape))]
    )
    gains = [np.zeros((problem.steps, count, network.tanks, len(modes))) for modes in problem.modes]
    power_kw = [np.zeros((problem.steps, count, network.meters, len(modes))) for modes in problem.modes]
    direct = np.zeros((problem.steps, count, network.tanks))
    for t in range(problem.steps):
        before_m3 = volume_m3[:, t - 1] if t else np.tile(problem.initial_m3, (count + 1, 1))
        heads_m = network.fixed_heads_m(before_m3, problem.source_head_m[t])
        injection_m3s = problem.injections_m3s(flow_m3h[:, :, problem.case_step[t]])
        to_fill = problem.step_s[t] / (problem.max_m3 - problem.min_m3)
        direct[t] = to_fill * (injection_m3s[1:] - injection_m3s[0])[:, : network.tanks]
        for z, modes in enumerate(problem.modes):
            for m, settings in enumerate(modes.settings):
                states = modes.zone.solve(
                    settings, heads_m, injection_m3s, States.blank(network, count + 1), loss_terms
                )
                gains[z][t, ..., m] = to_fill * (states.tank_inflow_m3s[1:] - states.tank_inflow_m3s[0])
                power_kw[z][t, ..., m] = states.power_kw[1:] - states.power_kw[0]
    step_error = np.broadcast_to(sample.step_error_m3, problem.low_m3.shape) / (
        problem.max_m3 - problem.min_m3
    )
    return gains, power_kw, direct + np.diff(step_error, axis=0, prepend=0)[:, None]


class ScenarioModel(MilpModel):
    def __init__(self, problem: Problem, sample: Sample, reference: Floats) -> None:
        super().__init__(problem, fit_planes(problem, simulate(problem, reference).volume_m3[0]))
        self.sample = sample
        model = self.model
        model.name = "pump schedule on scenarios"
        model.scenarios = pyo.RangeSet(0, sample.count - 1)
        gains, power_kw, direct = _compute_differences(problem, sample, reference)
        self._find_rows(gains, direct)
        self._add_deviations(gains, direct)
        if sample.cvar:
            self._add_cvar()
        else:
            self._add_chance_constraints()
        self._add_expected_cost(power_kw)

    def _find_rows(self, gains: list[Floats], direct: Floats) -> None:
        """For each side, by (scenario, step, tank): how far a deviation can go towards it. Also the quantiles q."""
        least = direct.copy()
        most = direct.copy()
        for z, gain in enumerate(gains):
            usable = self.choice.planes[z].usable
            usable = (usable | ~usable.any(axis=1, keepdims=True))[:, None, None]
            least += gain.min(axis=-1, where=usable, initial=np.inf)
            most += gain.max(axis=-1, where=usable, initial=-np.inf)
        least = least.cumsum(axis=0).swapaxes(0, 1)
        most = most.cumsum(axis=0).swapaxes(0, 1)
        self._quantile = {"low": self.sample.quantile(-most), "high": self.sample.quantile(least)}
        self._big_m = {"low": -least - self._quantile["low"], "high": most - self._quantile["high"]}
        counted = dict(zip(SIGNS, self.sample.mark_counted(self.problem), strict=True))
        self._limits = [
            (t, tank, side)
            for t, tank, side in self.model.level_limits
            if counted[side][self.tank_ids.index(tank)]
        ]
        self._rows = [
            (s, t, self.tank_ids[k], side)
            for side, big_m in self._big_m.items()
            for s, t, k in np.argwhere((big_m > 1e-9) & counted[side]).tolist()
        ]

    def _add_deviations(self, gains: list[Floats], direct: Floats) -> None:
        model = self.model
        ids = self.tank_ids
        limits = self.problem.fill(self.problem.calendar.limits_m3)
        last_step = dict[tuple[int, str], int]()
        for s, t, tank, _ in self._rows:
            last_step[s, tank] = max(t, last_step.get((s, tank), 0))
        model.deviation = pyo.Var(
            [(s, t, tank) for (s, tank), last in last_step.items() for t in range(last + 1)]
        )

        @model.Constraint(model.deviation.index_set())
        def deviation_grows(model: Any, s: int, t: int, tank: str) -> Any:
            """d[s, t] = d[s, t - 1] + error of the direct flows + Σ_z Σ_m y[t, z, m] · extra gain[s, t, z, m]"""
            k = ids.index(tank)
            pumped = sum(self.choice.weighted(t, z, gain[t, s, k]) for z, gain in enumerate(gains))
            before = model.deviation[s, t - 1, tank] if t else 0
            return model.deviation[s, t, tank] == before + float(direct[t, s, k]) + pumped

        @model.Expression(model.level_limits.index_set())
        def mean_excess(model: Any, t: int, tank: str, side: str) -> Any:
            """How far the fill at the mean flows is beyond a limit."""
            k = ids.index(tank)
            limit = float(limits[int(side == "high"), t, k])
            return SIGNS[side] * (model.fill[t, tank] - limit) - VOLUME_TOLERANCE_M3 / float(self.range_m3[k])

        @model.Constraint(self._limits)
        def room_for_quantile(model: Any, t: int, tank: str, side: str) -> Any:
            """mean excess + q ≤ 0"""
            return model.mean_excess[t, tank, side] + float(self._quantile[side][t, ids.index(tank)]) <= 0

    def _express_excess(self, s: int, t: int, tank: str, side: str) -> Any:
        return self.model.mean_excess[t, tank, side] + SIGNS[side] * self.model.deviation[s, t, tank]

    def _list_groups(self) -> tuple[dict[tuple[int, str, str], int], list[list[int]]]:
        """The number of the constraint that each limit belongs to, and each constraint's scenarios."""
        group = {limit: 0 if self.sample.joint else g for g, limit in enumerate(self._limits)}
        members: list[set[int]] = [set() for _ in set(group.values())]
        for s, t, tank, side in self._rows:
            members[group[t, tank, side]].add(s)
        return group, [sorted(scenarios) for scenarios in members]

    def _add_chance_constraints(self) -> None:
        model = self.model
        (group, members) = self._list_groups()
        model.fails = pyo.Var(
            [(g, s) for g, scenarios in enumerate(members) for s in scenarios], domain=pyo.Binary
        )

        @model.Constraint(self._rows)
        def kept_unless_failing(model: Any, s: int, t: int, tank: str, side: str) -> Any:
            """excess[s] ≤ M[s] · fails[s]"""
            big_m = float(self._big_m[side][s, t, self.tank_ids.index(tank)])
            return self._express_excess(s, t, tank, side) <= big_m * model.fails[group[t, tank, side], s]

        @model.Constraint([g for g, scenarios in enumerate(members) if scenarios])
        def few_fail(model: Any, g: int) -> Any:
            """Σ_s fails[s] ≤ ⌊tail · S⌋"""
            return sum(model.fails[g, s] for s in members[g]) <= self.sample.may_fail

    def _add_cvar(self) -> None:
        """After Rockafellar and Uryasev (2000)."""
        model = self.model
        (group, members) = self._list_groups()
        model.threshold = pyo.Var(range(len(members)))
        model.overshoot = pyo.Var(
            [(g, s) for g, scenarios in enumerate(members) for s in scenarios], domain=pyo.NonNegativeReals
        )

        @model.Constraint(self._limits)
        def threshold_covers_the_rest(model: Any, t: int, tank: str, side: str) -> Any:
            """threshold ≥ mean excess + q, which covers the scenarios that have no row"""
            quantile = float(self._quantile[side][t, self.tank_ids.index(tank)])
            return model.threshold[group[t, tank, side]] >= model.mean_excess[t, tank, side] + quantile

        @model.Constraint(self._rows)
        def overshoot_of_threshold(model: Any, s: int, t: int, tank: str, side: str) -> Any:
            """overshoot[s] ≥ excess[s] - threshold"""
            g = group[t, tank, side]
            return model.overshoot[g, s] >= self._express_excess(s, t, tank, side) - model.threshold[g]

        @model.Constraint(range(len(members)))
        def cvar(model: Any, g: int) -> Any:
            """threshold + Σ_s overshoot[s] / (tail · S) ≤ 0"""
            overshoots = sum(model.overshoot[g, s] for s in members[g])
            return model.threshold[g] + overshoots / (self.sample.tail * self.sample.count) <= 0

    def _add_expected_cost(self, power_kw: list[Floats]) -> None:
        problem = self.problem
        model = self.model
        supports = list_supports_by_peak(problem)

        @model.Block(model.scenarios if supports else [])
        def peaks(block: Any, s: int) -> None:
            @block.Expression(model.steps)
            def total_power_kw(_: Any, t: int) -> Any:
                """the total power at the mean + Σ_z Σ_m y[t, z, m] · extra power[s, t, z, m]"""
                extra = (
                    self.choice.weighted(t, z, problem.network.add_up_kw(kw[t, s].T))
                    for z, kw in enumerate(power_kw)
                )
                return model.total_power_kw[t] + sum(extra)

            add_demand_charges(block, problem, supports)

        @model.Expression()
        def expected_cost(model: Any) -> Any:
            """The mean over scenarios of energy + water + starts + demand charges."""
            extra = sum(
                self.choice.weighted(t, z, problem.cost_per_kw[t] @ extra_kw[t].mean(axis=0))
                for t in model.steps
                for z, extra_kw in enumerate(power_kw)
            )
            charges = sum(block.demand_charges for block in model.peaks.values()) / self.sample.count
            return (
                model.energy_cost + model.water_cost + extra + model.start_cost + charges + model.risk_premium
            )

        model.cost.expr = model.expected_cost
