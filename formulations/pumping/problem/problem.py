"""The deterministic problem that every solver gets.

minimise     Σ_t price_t · Δt · power(u_t, V_t)  +  the cost of starts  +  the charges on peaks of power
                 + a risk premium, if the objective is the CVaR of the cost
subject to   V_{t+1} = V_t + Δt · inflow(u_t, V_t)        a steady state at the step's first levels
             low_t ≤ V_{t+1} ≤ high_t                     tank limits less margins; the final-level rule
             flow and pressure limits in each steady state, and the pumps' switching rules and outages
             the operators' rules on station flows, level visits, running hours and power

The settings u_t say which pumps run, and at what speed, and how far each valve is open.
"""

import copy
import math
from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.billing import Billing
from formulations.common.errors import InputError
from formulations.common.prices import PriceRisk
from formulations.common.timeline import DAY_S, Horizon, average_per_step, count_seconds_of_day
from formulations.pumping.case.case import Case
from formulations.pumping.case.pump import Pump
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.hydraulics.network import HydraulicLimits, Network
from formulations.pumping.hydraulics.zones import Zone, split_into_zones
from formulations.pumping.problem.built_in_steps import BuiltInSteps, OneSteadyState
from formulations.pumping.problem.cut_outs import CutOutSteps, list_cut_outs
from formulations.pumping.problem.joint import JointConstraint
from formulations.pumping.problem.modes import Modes, list_modes
from formulations.pumping.problem.own_margins import OwnMargins
from formulations.pumping.problem.path_rules import PathRules
from formulations.pumping.problem.pools import add_speeds, assign_pumps, find_pools
from formulations.pumping.problem.rule_calendar import RuleCalendar, build_rule_calendar
from formulations.pumping.problem.stated_limits import StatedLimits
from formulations.pumping.problem.stations import build_shared_start_limits, split_into_stations
from formulations.pumping.problem.steps import HydraulicSimulator, explain_need_of_epanet
from formulations.pumping.problem.switching import list_group_rules, make_rule

if TYPE_CHECKING:
    from formulations.pumping.problem.own_operation import OwnOperation

VOLUME_TOLERANCE_M3 = 1e-5


def mark_steps_in_service(pump: Pump, horizon: Horizon) -> Bools:
    """By step: whether the pump may run."""
    if isinstance(pump.out_of_service, bool):
        return np.full(horizon.steps, not pump.out_of_service)
    try:
        out = [period.touches(horizon) for period in pump.out_of_service]
    except InputError as error:
        raise InputError(f'pumps["{pump.id}"].out_of_service: {error}') from None
    return np.asarray(~np.reshape(out, (-1, horizon.steps)).any(axis=0))


class Problem:
    """The deterministic pump-scheduling problem as arrays, which is what a `Solver` is given.

    Its steps are the case's, unless `boundaries_s` cuts those further. Solvers get equal steps.

    Attributes:
        case: The case, with the prices and mean flows that are planned for.
        steps: How many there are.
        step_s: By step, its length.
        price_per_kwh: By step.
        initial_m3: By tank.
        low_m3: By (step, tank): the least volume at the step's end, with margins and the final-level rule.
        high_m3: Likewise, the most.
        in_service: By (step, pump or valve of `case.switches`): whether it may run.
    """

    def __init__(self, case: Case, boundaries_s: Ints | None = None) -> None:
        self.network = network = Network(case)
        self.own_control = np.zeros(len(case.pumps), bool)
        """By pump: whether it stays on its file's controls. The schedule then has zeros for it."""
        self.may_fill = np.full(len(case.tanks), case.rules.full_tank == "closes")
        """By tank: whether it may fill up, so that its upper limit needs no watching."""
        self.own: OwnOperation | None = None
        """An .inp file under its own controls."""
        self.triggers: TriggerTable | None = None
        """If given, these levels and the file's controls work every pump, and the schedule is all zeros."""
        if case.epanet:
            from formulations.pumping.problem.own_operation import study_own_operation

            self.own = own = study_own_operation(case)
            case, self.own_control = own.case, own.keeps_control
            self.may_fill &= np.array(
                [tank.id not in own.service.must_not_spill for tank in case.tanks], bool
            )
            network.narrow_pressures(own.service.least_pressure_m, own.service.most_pressure_m)
        self.case = case
        horizon = case.horizon
        self._case_boundaries_s = np.arange(horizon.steps + 1) * horizon.step_s
        self._flow_to_node = np.zeros((len(case.flows), network.nodes))
        for row, flow in enumerate(case.flows):
            for node, share in flow.shares.items():
                self._flow_to_node[row, network.node_index[node]] = (
                    share if row < len(case.inflows) else -share
                )
        # Inflows and demands stay indexed by the case's own steps, as forecasts are.
        self.flow_m3h = np.array([average_per_step(f.flow_m3h, horizon) for f in case.flows]).reshape(
            -1, horizon.steps
        )
        self._price_per_kwh = case.tariff.prices_per_kwh(horizon)
        self._prices_by_tariff = np.column_stack(
            [
                *(tariff.prices_per_kwh(horizon) for tariff in network.tariffs),
                np.tile(network.water_per_m3, (horizon.steps, 1)),
            ]
        )
        self.has_site = case.tariff.has_site
        self._in_service = np.ones((horizon.steps, network.switches), bool)
        self._in_service[:, : network.pumps] = np.column_stack(
            [mark_steps_in_service(pump, horizon) for pump in case.pumps]
        )
        self.path_rules = PathRules(case, network)
        self.initial_memory = self.path_rules.initial_memory
        self.case_calendar = build_rule_calendar(case, network, horizon.steps).with_waivers(
            case, self.flow_m3h.T
        )
        self._power_limit_kw = self.case_calendar.cap_kw
        self.cut_outs = list_cut_outs(case, network)
        self.has_cut_out = np.array([tank.low_cut_out for tank in case.tanks], bool)
        self.safe_at_limit = np.array([self.has_cut_out, self.may_fill])
        """By (lower or upper, tank): whether reaching that limit does no harm, so that it needs no margin."""
        self.tier: int | None = None
        """If given, all energy is bought in that tier of the tariff, as a solver takes it."""
        self.joint_constraint: JointConstraint | None = None
        """For `bnb` alone. Every other solver gets margins in its place."""
        self.own_margins: OwnMargins | None = None
        """Likewise."""
        self.price_risk: PriceRisk | None = None
        """If given, a schedule's cost includes its risk premium."""
        self.market = network.tariffs.index(case.tariff) if case.tariff in network.tariffs else None
        """The number of the case's own tariff, whose prices may be uncertain. None if every pump has another."""
        self.stated_limits = StatedLimits(case, network)
        self._within_margins: HydraulicLimits | None = None
        heads_m = [average_per_step(source.head_m, horizon) for source in case.sources]
        self._source_head_m = np.reshape(heads_m, (-1, horizon.steps)).T

        levels_m = [(k.initial_level_m, k.min_level_m, k.max_level_m, *k.final_range_m) for k in case.tanks]
        self.initial_m3, self.min_m3, self.max_m3, self.final_min_m3, self.final_max_m3 = network.volume_m3(
            np.reshape(levels_m, (-1, 5)).T
        )
        self._set_steps(self._case_boundaries_s if boundaries_s is None else boundaries_s)
        self._set_limits(np.zeros((2, self.steps, network.tanks)))

        shortest_s = int(self.step_s.min())
        self.pools = find_pools(case, shortest_s, self.steps, self.own_control)
        rules = [
            make_rule(case, p.switches) for p in self.pools if p.switches[0] < network.pumps
        ] + list_group_rules(case)
        self.switching_rules = [rule for rule in rules if rule.binds(shortest_s)]
        together = [
            *(pool.switches for pool in self.pools),
            *(rule.pumps for rule in rules),
            *network.logic.links,
        ]
        self.zones = (
            []
            if explain_need_of_epanet(case) or self.own_control.any()
            else split_into_zones(network, together)
        )
        self.simulator = self._with_cut_outs(self._make_simulator())
        self.stations = self.zones
        """The groups of switches whose modes a search chooses apart."""
        if case.extended_period:
            self.stations = split_into_stations(
                network, ([k for k in ks if k < network.switches] for ks in together)
            )
            self.switching_rules += build_shared_start_limits(case, self.stations, self.switching_rules)

    def replace(self, **members: Any) -> Self:
        """A copy with other members. Whatever is worked out from them stays as it is."""
        other = copy.copy(self)
        vars(other).update(members)
        return other

    def _make_simulator(self) -> HydraulicSimulator:
        case = self.case
        if self.zones:
            return BuiltInSteps(case.hydraulic_step_s) if case.extended_period else OneSteadyState()
        from formulations.pumping.problem.epanet_steps import EpanetSteps

        return EpanetSteps(self)

    def _with_cut_outs(self, simulator: HydraulicSimulator) -> HydraulicSimulator:
        return CutOutSteps(simulator, self.cut_outs) if self.cut_outs else simulator

    def _set_steps(self, boundaries_s: Ints) -> None:
        self.boundaries_s = boundaries_s
        self.step_s = np.diff(boundaries_s)
        self.steps = len(self.step_s)
        self.case_step = boundaries_s[:-1] // self.case.horizon.step_s
        self.price_per_kwh = self._price_per_kwh[self.case_step]
        self.cost_per_kw = self._prices_by_tariff[self.case_step] * self.step_s[:, None] / 3600
        """By (step, meter)."""
        self.in_service = self._in_service[self.case_step]
        self.source_head_m = self._source_head_m[self.case_step]
        self.injection_m3s = self.injections_m3s(self.flow_m3h.T)[self.case_step]
        self.calendar = self.case_calendar.at(self.case_step)
        self.power_limit_kw = self._power_limit_kw[self.case_step]
        """By step: the case's caps, and any that a search has set."""
        if len(cuts := np.flatnonzero(np.diff(self.case_step) == 0)):
            # A limit that begins with the next step of the case does not hold within this one.
            before = self.case_calendar.at(np.maximum(self.case_step[cuts] - 1, 0))
            self.calendar.floor_m3[cuts] = np.minimum(self.calendar.floor_m3[cuts], before.floor_m3)
            self.calendar.ceiling_m3[cuts] = np.maximum(self.calendar.ceiling_m3[cuts], before.ceiling_m3)
        vars(self).pop("billing", None)

    @cached_property
    def billing(self) -> Billing:
        """The case's tariff over these steps."""
        return Billing(self.case.tariff, self.case.horizon, self.boundaries_s, self.tier)

    @property
    def own_saving_per_kw(self) -> Floats:
        """By step: how much less a kW of the site's surplus costs than one that is bought."""
        if self.market is None:
            return np.zeros(self.steps)
        return np.asarray(
            self.cost_per_kw[:, self.market] - self.billing.site.export_per_kwh * self.step_s / 3600
        )

    def find_own_kw(self, step: int | Ints, power_kw: Floats, share: float = 1.0) -> Floats:
        """Of a power by (..., meter): what such a share of the site's surplus gives. Steps broadcast to the `...`."""
        if not self.has_site:
            return np.zeros(power_kw.shape[:-1])
        return self.billing.site.at(step).find_own_kw(power_kw[..., self.market], share)

    def cost_step(self, step: int | Ints, power_kw: Floats, of_a_zone: bool = False) -> Floats:
        """What a power by (..., meter) costs for a whole step. The zones that pump share the site's surplus equally."""
        prices = self.cost_per_kw[step]
        cost = power_kw @ prices if prices.ndim == 1 else (power_kw * prices).sum(axis=-1)
        if self.has_site:
            share = 1 / max(sum(bool(zone.switches) for zone in self.zones), 1) if of_a_zone else 1.0
            cost = cost - self.own_saving_per_kw[step] * self.find_own_kw(step, power_kw, share)
        return np.asarray(cost)

    @property
    def has_memory(self) -> bool:
        """Whether a search must take exact steps and follow the path, for operating rules or cut-outs."""
        return bool(self.path_rules or self.cut_outs)

    @property
    def timed_insets_m3(self) -> Floats:
        """By (lower or upper, step, tank): how far the limits in force lie within the tanks' own."""
        return np.array([self.calendar.floor_m3 - self.min_m3, self.max_m3 - self.calendar.ceiling_m3])

    @property
    def range_within_margins_m3(self) -> tuple[Floats, Floats]:
        """The volumes that the margins leave of the limits in force, without the final-level rule."""
        return self.calendar.floor_m3 + self.margins_m3[0], self.calendar.ceiling_m3 - self.margins_m3[1]

    def retime(self, cuts_s: Ints) -> Self:
        """The problem with the case's steps cut at these times too, for replaying. Margins are interpolated."""
        other = copy.copy(self)
        other._set_steps(np.union1d(self._case_boundaries_s, cuts_s).astype(np.int64))
        other._set_limits(self.margins_at(other.boundaries_s[1:]))
        return other

    def part(self, first: int, end: int, initial_m3: Floats) -> Self:
        """Some of the steps, from given volumes and with the final-level rule. For problems without switching rules."""
        other = self.replace(initial_m3=initial_m3)
        other._set_steps(self.boundaries_s[first : end + 1])
        other._set_limits(self.margins_m3[:, first:end])
        return other

    def with_inputs(
        self,
        price_per_kwh: Floats,
        flow_m3h: Floats,
        source_head_m: Floats,
        in_service: Bools,
        calendar: RuleCalendar,
        billing: Billing,
    ) -> Self:
        """The same network over other steps of the case's length, with a row for each. Prices are by meter."""
        other = self.replace(
            flow_m3h=flow_m3h.T,
            case_calendar=calendar,
            _case_boundaries_s=np.arange(len(flow_m3h) + 1) * self.case.horizon.step_s,
            _price_per_kwh=price_per_kwh[:, 0],
            _prices_by_tariff=price_per_kwh,
            _source_head_m=source_head_m,
            _in_service=in_service,
            _power_limit_kw=calendar.cap_kw,
            _within_margins=None,
        )
        other._set_steps(other._case_boundaries_s)
        return other.replace(billing=billing)

    def with_tilted_prices(self, tilt_per_kwh: Floats) -> Self:
        """The problem with so much more on the case's tariff, by step of the case."""
        cost_per_kw = self.cost_per_kw.copy()
        cost_per_kw[:, self.market] += tilt_per_kwh[self.case_step] * self.step_s / 3600
        return self.replace(cost_per_kw=cost_per_kw)

    def in_tier(self, tier: int | None) -> Self:
        """The problem with all energy at that tier's rates, or with None in the tiers that it really reaches."""
        if tier == self.tier:
            return self
        other = self.replace(tier=tier)
        before, after = (
            Billing(self.case.tariff, self.case.horizon, self._case_boundaries_s, own).rate_per_kwh
            for own in (self.tier, tier)
        )
        on_tariff = np.arange(self.network.meters) == self.market
        other._price_per_kwh = self._price_per_kwh + after - before
        other._prices_by_tariff = self._prices_by_tariff + np.outer(after - before, on_tariff)
        other._set_steps(self.boundaries_s)
        return other

    def margins_at(self, times_s: Ints) -> Floats:
        """The margins at other times than the ends of the steps, interpolated."""
        margins_m3 = np.empty((2, len(times_s), self.network.tanks))
        for side, tank in np.ndindex(2, self.network.tanks):
            margins_m3[side, :, tank] = np.interp(
                times_s, self.boundaries_s, np.r_[0, self.margins_m3[side, :, tank]]
            )
        return margins_m3

    def times(self) -> list[datetime]:
        """The start of each step, and the end of the last."""
        return [self.case.horizon.time_at(elapsed_s) for elapsed_s in self.boundaries_s.tolist()]

    def label(self, boundary: int) -> str:
        """The time of a boundary between steps, for people to read."""
        return self.case.horizon.label(self.boundaries_s[boundary] / self.case.horizon.step_s)

    def injections_m3s(self, flow_m3h: Floats) -> Floats:
        """What enters at each node, given the case's inflows and demands on the last axis."""
        return flow_m3h @ self._flow_to_node / 3600

    def fill(self, volume_m3: Floats) -> Floats:
        """The normalised storage: 0 at a tank's lower limit and 1 at its upper one."""
        return np.asarray((volume_m3 - self.min_m3) / (self.max_m3 - self.min_m3))

    def without_overfill(self, volume_m3: Floats) -> Floats:
        """The volumes, with those of tanks that may fill up held at their brims."""
        return np.where(self.may_fill, np.minimum(volume_m3, self.max_m3), volume_m3)

    def limits_m3(self, margins_m3: Floats) -> tuple[Floats, Floats]:
        """The volumes that margins leave of the tanks' own limits, with the final-level rule in the last row."""
        low_m3 = self.min_m3 + margins_m3[0]
        high_m3 = self.max_m3 - margins_m3[1]
        low_m3[-1] = np.maximum(low_m3[-1], self.final_min_m3)
        high_m3[-1] = np.minimum(high_m3[-1], self.final_max_m3)
        return low_m3, high_m3

    def measure_miss_m3(self, volume_m3: Floats, step: int | slice = slice(None)) -> Floats:
        """How far volumes lie beyond their limits, at one step or by step. It is negative within them."""
        return np.maximum(self.low_m3[step] - volume_m3, volume_m3 - self.high_m3[step])

    def follow_rules(
        self,
        step: int,
        memory: Floats,
        settings: Floats,
        link_flow_m3s: Floats,
        power_kw: Floats,
        volume_m3: Floats,
    ) -> tuple[Floats, Floats]:
        """`PathRules.advance`, for states that have taken one of the case's steps."""
        flow_m3h = 3600 * link_flow_m3s[:, : self.network.pumps]
        running_h = (settings > 0) * (self.step_s[step] / 3600)
        drawn_m3 = power_kw[:, self.network.licence_meters] * (self.step_s[step] / 3600)
        return self.path_rules.advance(
            memory, self.calendar.at(step), flow_m3h, running_h, np.array([volume_m3] * 2), drawn_m3
        )

    def limit_m(self, side: int, step: int, tank: int) -> float:
        """The lower or the upper limit of a level that is in force at a step's end, without margins."""
        if not self.timed_insets_m3[side, step, tank]:
            return (self.case.tanks[tank].min_level_m, self.case.tanks[tank].max_level_m)[side]
        limit_m3 = (self.calendar.floor_m3, self.calendar.ceiling_m3)[side][step]
        return round(float(self.network.level_m(limit_m3)[tank]), 9)

    def _set_limits(self, margins_m3: Floats) -> None:
        is_safe = self.safe_at_limit[:, None] & (self.timed_insets_m3 == 0)
        margins_m3 = np.where(is_safe, 0.0, margins_m3)
        self.margins_m3 = margins_m3
        self.low_m3, self.high_m3 = self.limits_m3(self.timed_insets_m3 + margins_m3)

    def with_margins(self, margins_m3: Floats) -> Self:
        """The problem with other margins, indexed by (lower or upper, step, tank)."""
        other = copy.copy(self)
        other._set_limits(margins_m3)
        return other

    def with_watched_tops(self, tanks: Bools) -> Self:
        """The problem in which those tanks get upper margins, although they may fill up."""
        return self.replace(safe_at_limit=self.safe_at_limit & ~np.array([np.zeros_like(tanks), tanks]))

    def with_hydraulic_margins(self, head_m: Floats, flow_m3s: Floats) -> Self:
        """The problem with margins on pressures and flows, by (step of the case, node or link, lower or upper).

        Where it has a wider margin already, that stays.
        """
        other = copy.copy(self)
        if head_m.any() or flow_m3s.any():
            inwards = np.array([1, -1])
            own = self.network.limits
            so_far = self._within_margins or own
            other._within_margins = HydraulicLimits(
                inwards * np.maximum(inwards * own.head_range_m + head_m, inwards * so_far.head_range_m),
                inwards
                * np.maximum(inwards * own.flow_range_m3s + flow_m3s, inwards * so_far.flow_range_m3s),
                rows=np.arange(len(head_m)),
            )
        return other

    @property
    def has_hydraulic_margins(self) -> bool:
        """Whether any pressure or flow limit has a margin."""
        return self._within_margins is not None

    def limits_at(self, steps: int | Ints) -> HydraulicLimits:
        """The pressure and flow limits, within their margins, for states at one step or at a step each."""
        if self._within_margins is None:
            return self.network.limits
        return self._within_margins._replace(rows=np.atleast_1d(self.case_step[steps]))

    def head_range_m(self, step: int) -> Floats:
        """By (node, least or most): the heads that the pressure limits and their margins allow."""
        limits = self.limits_at(step)
        return np.asarray(limits.head_range_m[limits.rows[0]])

    def flow_range_m3s(self, step: int) -> Floats:
        """By (link, least or most): the flows that the stated limits and their margins allow."""
        limits = self.limits_at(step)
        return np.asarray(limits.flow_range_m3s[limits.rows[0]])

    def without_hydraulic_margins(self) -> Self:
        """The problem within the bare limits on its pressures and flows."""
        return self.replace(_within_margins=None)

    def with_simulator(self, simulator: HydraulicSimulator) -> Self:
        """The problem on other hydraulics, for judging a schedule. Flows and pressures have no margins there."""
        return self.replace(_within_margins=None, simulator=self._with_cut_outs(simulator))

    def with_equal_substeps(self, parts: int) -> "Problem":
        """The problem with each step cut into equal parts, for a search. Margins are interpolated."""
        boundaries_s = np.arange(self.steps * parts + 1) * (int(self.step_s[0]) // parts)
        other = Problem(self.case, boundaries_s).with_margins(self.margins_at(boundaries_s[1:]))
        other._within_margins = self._within_margins
        return other.in_tier(self.tier)

    def with_power_limit(self, total_kw: Floats | float) -> Self:
        """The problem with a further limit on the pumps' total power, by step or for all, for the search alone."""
        other = copy.copy(self)
        other.power_limit_kw = np.minimum(self.calendar.cap_kw, total_kw)
        other._power_limit_kw = self._power_limit_kw.copy()
        other._power_limit_kw[self.case_step] = other.power_limit_kw
        return other

    def with_peaks_held(self, power_kw: Floats) -> Self:
        """The problem in which no schedule may pay more for its peaks than one of that highest power by step."""
        billing = self.billing
        return self.with_power_limit(
            billing.spread_limits_kw(np.maximum(billing.measure_peaks_kw(power_kw), billing.paid_kw))
        )

    def with_joint_constraint(self, constraint: JointConstraint) -> Self:
        """The problem under that constraint, within the margins that it implies."""
        other = self.replace(joint_constraint=constraint)
        return other.with_margins(np.maximum(self.margins_m3, constraint.least_margins_m3))

    def with_risk_allocated(self, volume_m3: Floats) -> Self:
        """The problem within margins that suit a plan of those volumes, and that meet any joint constraint."""
        if self.joint_constraint is None:
            return self
        return self.with_margins(np.maximum(self.margins_m3, self.joint_constraint.allocate_risk(volume_m3)))

    def with_price_risk(self, price_risk: PriceRisk | None) -> Self:
        """The problem of least CVaR of cost under those errors of the prices, or with None of least expected cost."""
        return self.replace(price_risk=price_risk)

    def without_extremes(self) -> Self:
        """The problem without its secondary objective."""
        return self.replace(
            case=self.case.model_copy(update={"rules": self.case.rules.changed(level_extremes=())})
        )

    def with_more_speeds(self, count: int) -> Self:
        """The problem in which each pump with a drive has that many speeds, if it has fewer."""
        other = self.replace(pools=[add_speeds(self.case, pool, count) for pool in self.pools])
        vars(other).pop("modes", None)
        return other

    def with_modes(self, kept: Sequence[Ints]) -> Self:
        """The problem with only some of each zone's modes."""
        pairs = zip(self.modes, kept, strict=True)
        return self.replace(modes=[modes.take(rows) for modes, rows in pairs])

    @property
    def own_control_ids(self) -> list[str]:
        """The pumps that stay on their file's controls."""
        return [pump.id for pump, kept in zip(self.case.pumps, self.own_control, strict=True) if kept]

    @property
    def choices(self) -> int:
        """The number of the network's configurations at one step: one mode of every zone."""
        return math.prod(map(len, self.modes))

    def available(self, settings: Floats) -> Bools:
        """By (step, row of `settings`): whether all the pumps that it runs are in service."""
        return np.asarray(~(~self.in_service @ (settings > 0).T))

    @property
    def modes_in_service(self) -> Bools:
        """By (step, mode of any station)."""
        return np.hstack([self.available(modes.settings) for modes in self.modes])

    def find_distinct_steps(self, zone: Zone) -> tuple[Ints, Ints]:
        """The steps at which a zone meets new demands, heads, outages or limits, and which of those each repeats.

        The first step stands apart, since its levels are known.
        """
        heads_m = self.source_head_m[:, [node - self.network.tanks for node in zone.sources]]
        inputs = np.column_stack(
            [
                np.arange(self.steps) > 0,
                self.injection_m3s[:, zone.junctions],
                heads_m,
                self.in_service[:, zone.switches],
                self.power_limit_kw,
            ]
        )
        if self._within_margins is not None:
            head_range_m = self._within_margins.head_range_m[self.case_step][:, zone.junctions]
            flow_range_m3s = self._within_margins.flow_range_m3s[self.case_step][:, zone.links]
            inputs = np.hstack(
                [inputs, head_range_m.reshape(self.steps, -1), flow_range_m3s.reshape(self.steps, -1)]
            )
        _, steps, same_as = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
        return steps, same_as.ravel()

    @cached_property
    def modes(self) -> list[Modes]:
        """Each station's modes, which are the configurations of its pumps and valves."""
        return [list_modes(self.case, self.pools, zone) for zone in self.stations]

    def decode_modes(self, choices: Ints) -> Ints:
        """By (configuration, station), from configurations that are numbered in mixed radix."""
        return np.column_stack(np.unravel_index(choices, [len(modes) for modes in self.modes]))

    def look_up_settings(self, chosen: Ints) -> Floats:
        """A row of settings for each row of modes, with a pool's first pumps running."""
        return np.asarray(sum(modes.settings[rows] for modes, rows in zip(self.modes, chosen.T, strict=True)))

    def decode_settings(self, choices: Ints) -> Floats:
        """The settings of the switches, for each numbered choice of modes."""
        return self.look_up_settings(self.decode_modes(choices))

    def build_schedule(self, chosen: Ints) -> Floats:
        """The schedule that runs zone z in mode chosen[t, z] at step t."""
        picks = list(zip(self.modes, chosen.T, strict=True))
        counts = np.sum([modes.counts[column] for modes, column in picks], axis=0)
        return assign_pumps(
            self.pools, counts, np.sum([modes.shared[column] for modes, column in picks], axis=0)
        )

    def find_modes(self, settings: Floats) -> Ints:
        """By (step, zone): the modes that are nearest to a schedule's counts, and then to its speeds and openings."""
        counts = np.column_stack([(settings[:, list(pool.switches)] > 0).sum(axis=1) for pool in self.pools])
        shared = np.column_stack([settings[:, list(pool.switches)].max(axis=1) for pool in self.pools])
        distances = (
            10 * np.abs(counts[:, None] - modes.counts) + np.abs(shared[:, None] - modes.shared)
            for modes in self.modes
        )
        return np.column_stack([distance.sum(axis=2).argmin(axis=1) for distance in distances])

    @property
    def extreme_weights(self) -> Floats:
        """The secondary objective: minimise Σ weights[t, tank] · V_{t+1}. Each tank's range counts as one."""
        weights = np.zeros((self.steps, self.network.tanks))
        horizon = self.case.horizon
        for extreme in self.case.rules.level_extremes:
            tank = self.network.node_index[extreme.tank]
            ends_s = self._case_boundaries_s[1:]
            clock_s = np.array([count_seconds_of_day(moment) for moment in horizon.boundaries()[1:]])
            nearest = (
                clock_s - count_seconds_of_day(extreme.at) + horizon.step_s / 2
            ) % DAY_S < horizon.step_s
            weights[np.isin(self.boundaries_s[1:], ends_s[nearest]), tank] += (
                1 if extreme.aim == "lowest" else -1
            )
        return np.asarray(weights / (self.max_m3 - self.min_m3))
