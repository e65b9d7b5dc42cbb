"""What EPANET itself makes of a schedule, and of the file's own controls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import format_past_limit
from formulations.pumping.epanet.runs import EpanetRun, run_through
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.service import VOLUME_SHARE
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.hydraulics.newton import HEAD_TOLERANCE_M
from formulations.pumping.problem.licences import number_licence_days
from formulations.pumping.problem.path_rules import DRAWN_TOLERANCE_M3
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.switching import list_switching_faults
from stochopt.evaluation.guards import list_guards
from stochopt.evaluation.operation import POWER_TOLERANCE_KW

LEVEL_TOLERANCE_M = 1e-9

When = Callable[[int], str]


@dataclass(frozen=True)
class EpanetReplay:
    """One unbroken run of an .inp file."""

    cost: float | None
    """Of the energy, any priced water and the charges on the peak. None if EPANET stops before the end."""
    energy_cost: float | None
    final_levels_m: dict[str, float]
    lowest_levels_m: dict[str, float]
    highest_levels_m: dict[str, float]
    violations: tuple[str, ...]
    warnings: tuple[str, ...]
    delivered_m3: float
    spilled_m3: float
    lowest_pressure_m: float | None
    """Over the junctions with a demand, and all times. None if there are no such junctions."""
    highest_pressure_m: float | None
    stored_m3: float
    """What the tanks have gained by the end."""
    starts: int
    _run: EpanetRun = field(repr=False, compare=False)
    _water_cost: float = field(repr=False, compare=False)
    _start_cost: float = field(repr=False, compare=False)
    _final_m3: Floats = field(repr=False, compare=False)

    def summary(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key[0] != "_"}

    def serves_less_than(self, other: "EpanetReplay") -> bool:
        """Whether it delivers less water, or spills more."""
        short = self.delivered_m3 < (1 - VOLUME_SHARE) * other.delivered_m3
        return short or self.spilled_m3 > (1 + VOLUME_SHARE) * other.spilled_m3


def _list_level_violations(problem: Problem, run: EpanetRun, when: When) -> Iterator[str]:
    case = problem.case
    yield from (f"tank {tank} runs empty at {when(at_s)}" for tank, at_s in run.emptied.items())
    if case.rules.full_tank == "forbidden":
        yield from (f"tank {tank} is full at {when(at_s)}" for tank, at_s in run.filled.items())
    if run.halted:
        return
    for tank in case.tanks:
        level_m = run.final_level_m[tank.id]
        low_m, high_m = tank.final_range_m
        if low_m > tank.min_level_m and level_m < low_m - LEVEL_TOLERANCE_M:
            yield f"tank {tank.id} ends at {format_past_limit(level_m, low_m, 3)} m, below {low_m:g} m"
        if high_m < tank.max_level_m and level_m > high_m + LEVEL_TOLERANCE_M:
            yield f"tank {tank.id} ends at {format_past_limit(level_m, high_m, 3)} m, above {high_m:g} m"


def _list_pressure_violations(problem: Problem, run: EpanetRun) -> Iterator[str]:
    network = problem.network
    names = [junction.id for junction in problem.case.junctions]
    least_m, most_m = (network.head_range_m - network.elevation_m[:, None])[network.fixed_nodes :].T
    short_m = least_m - [run.lowest_pressure_m[name] for name in names]
    excess_m = [run.highest_pressure_m[name] for name in names] - most_m
    for beyond_m, words in ((short_m, "short of its pressure"), (excess_m, "above its highest pressure")):
        if count := int(np.count_nonzero(beyond_m > HEAD_TOLERANCE_M)):
            others = f", as are {count - 1} more" if count > 1 else ""
            beyond = format_past_limit(beyond_m.max(), 0, 2)
            yield f"junction {names[int(beyond_m.argmax())]} is {beyond} m {words}{others}"


def _list_service_violations(problem: Problem, run: EpanetRun, when: When) -> Iterator[str]:
    assert problem.own
    service = problem.own.service
    own = problem.own.run
    assert service and own
    for tank, spilled_m3 in run.spilled_m3.items():
        if spilled_m3 and tank in service.must_not_spill:
            yield f"tank {tank} spills {spilled_m3:,.1f} m3"
    for pump, at_s in run.dead_headed.items():
        if pump in service.must_deliver:
            yield f"pump {pump} runs and delivers nothing at {when(at_s)}"
    too_little, too_much = run.losses_m3[-1] > service.losses_m3[-1]
    if too_little:
        yield f"{run.delivered_m3:,.0f} m3 are delivered, and {own.delivered_m3:,.0f} under the file's controls"
    if too_much:
        yield f"{run.losses_m3[-1][1]:,.1f} m3 spill, and {own.losses_m3[-1][1]:,.1f} under the file's controls"


def cost_energy(problem: Problem, run: EpanetRun) -> float:
    """The file's prices are those of the tier in which the month is entered, so any other is added."""
    power_kw = run.average_per_step(run.power_kw, problem.boundaries_s)
    market_kwh = power_kw[:, problem.network.tariff_of == problem.market].sum(axis=1) * problem.step_s / 3600
    rate_per_kwh = problem.billing.rate_per_kwh - problem.in_tier(None).billing.rate_per_kwh
    own_kw = problem.billing.site.find_own_kw(market_kwh * 3600 / problem.step_s)
    for_tiers = market_kwh @ rate_per_kwh + problem.billing.correct_for_tiers(market_kwh).sum()
    return float(run.energy_cost + for_tiers - own_kw @ problem.own_saving_per_kw)


def _summarise_run(problem: Problem, run: EpanetRun) -> EpanetReplay:
    case = problem.case

    def when(elapsed_s: int) -> str:
        return case.horizon.label(elapsed_s / case.horizon.step_s)

    violations = []
    if run.unbalanced_s is not None:
        ending = ", and the run stops" if run.halted else ""
        violations.append(f"the network cannot be balanced at {when(run.unbalanced_s)}{ending}")
    violations += _list_level_violations(problem, run, when)
    if not run.halted:
        violations += _list_pressure_violations(problem, run)
    violations += _list_service_violations(problem, run, when)
    served = case.demand_nodes
    final_m3 = problem.network.volume_m3(np.array([run.final_level_m[tank.id] for tank in case.tanks]))
    energy_cost = cost_energy(problem, run)
    water_cost = sum(source.price_per_m3 * run.drawn_m3[source.id][-1] for source in problem.network.metered)
    levels_m = dict(zip(run.final_level_m, zip(*run.levels_m, strict=True), strict=False))
    return EpanetReplay(
        cost=None
        if run.halted
        else energy_cost
        + water_cost
        + float(problem.billing.charge_power(run.find_peaks_kw(problem.boundaries_s))),
        energy_cost=None if run.halted else energy_cost,
        final_levels_m=run.final_level_m,
        lowest_levels_m={tank: min(own) for tank, own in levels_m.items()},
        highest_levels_m={tank: max(own) for tank, own in levels_m.items()},
        violations=tuple(violations),
        warnings=tuple(f"at {when(at_s)}, {warning}" for warning, at_s in run.warnings.items()),
        delivered_m3=run.delivered_m3,
        spilled_m3=float(sum(run.spilled_m3.values())),
        lowest_pressure_m=min((run.lowest_pressure_m[name] for name in served), default=None),
        highest_pressure_m=max((run.highest_pressure_m[name] for name in served), default=None),
        stored_m3=float((final_m3 - problem.initial_m3).sum()),
        starts=int(run.starts.sum()),
        _run=run,
        _water_cost=water_cost,
        _start_cost=float(run.starts @ [pump.cost_per_start for pump in case.pumps]),
        _final_m3=final_m3,
    )


def write_plan_text(problem: Problem, settings: Floats, run: EpanetRun | None = None) -> str:
    """The case's file with the problem's trigger levels, or with the schedule and the guards that suit its `run`."""
    script = Script(problem.case, problem.own and problem.own.roles)
    if problem.triggers:
        return script.with_triggers(problem.triggers)
    return script.with_schedule(settings, problem.boundaries_s, list_guards(problem, run) if run else ())


def replay_in_epanet(problem: Problem, settings: Floats) -> EpanetReplay:
    """It runs the text that is saved as plan.inp, but for the guards, which this run then places out of its way."""
    assert problem.case.epanet
    return _summarise_run(
        problem, run_through(Project(write_plan_text(problem, settings), problem.case.epanet.encoding))
    )


def _list_broken_rules(problem: Problem, run: EpanetRun) -> Iterator[str]:
    """Those of the case's rules that a plan must keep, and of which the file's controls know nothing."""
    case = problem.case
    times_s = np.array(run.times_s)
    on = (np.reshape(run.speeds, (-1, problem.network.pumps)) > 0) & ~problem.own_control
    if not len(on):
        return
    yield from list_switching_faults(
        case, on, times_s, lambda k: case.horizon.label(times_s[k] / case.horizon.step_s)
    )
    broken = (condition for row in np.unique(on, axis=0) for condition in problem.network.logic.broken(row))
    yield from dict.fromkeys(f"the condition {condition} is not met" for condition in broken)
    runs = run.average_per_step(on, problem.boundaries_s) > 0
    for pump in np.flatnonzero((runs & ~problem.in_service).any(axis=0)):
        yield f"pump {case.pumps[pump].id} runs when it is out of service"
    if (run.find_peaks_kw(problem.boundaries_s) > problem.calendar.cap_kw + POWER_TOLERANCE_KW).any():
        yield "the pumps take more power than the cap"
    day, range_m3 = number_licence_days(problem)
    edges_s = problem.boundaries_s[np.flatnonzero(np.diff(day, prepend=-1, append=-1))]
    for source, (least_m3, most_m3) in zip(
        (k for k in case.sources if k.has_licence), range_m3.T, strict=True
    ):
        drawn_m3 = np.diff(np.interp(edges_s, run.times_s, run.drawn_m3[source.id]))
        if (np.maximum(least_m3 - drawn_m3, drawn_m3 - most_m3) > DRAWN_TOLERANCE_M3).any():
            yield f"the licence of {source.id} is not kept"
    if case.rules.narrows_levels:
        volume_m3 = problem.network.volume_m3(run.find_levels_m(problem.boundaries_s[1:]))
        beyond_m3 = np.array([problem.calendar.floor_m3 - volume_m3, volume_m3 - problem.calendar.ceiling_m3])
        for tank in np.flatnonzero(((beyond_m3 > 0) & (problem.timed_insets_m3 > 0)).any(axis=(0, 1))):
            yield f"tank {case.tanks[tank].id} crosses a timed limit"


def replay_baseline(problem: Problem) -> EpanetReplay:
    """The file's own controls and pump patterns, at the case's prices and demands."""
    assert problem.own
    own = _summarise_run(problem, problem.own.run)
    return replace(own, violations=(*own.violations, *_list_broken_rules(problem, problem.own.run)))
