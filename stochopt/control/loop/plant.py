"""The simulated plant: the network's configurations, and what each does to the tanks."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.built_in_steps import BuiltInSteps, OneSteadyState
from formulations.pumping.problem.cut_outs import CutOutSteps
from formulations.pumping.problem.fine_steps import SHORTEST_KERNEL_STEP_S, HeunSteps
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.rule_calendar import RuleCalendar
from formulations.pumping.problem.steps import Batch, HydraulicSimulator
from stochopt.control.loop.interlocks import Interlocks
from stochopt.control.loop.trajectories import Command, Disturbances, State
from stochopt.evaluation.operation import POWER_TOLERANCE_KW

MAX_EVENTS_A_STEP = 1_000
MAX_STATES = 200_000  # solved at once
# How grave each fault is. A switching rule gives way to a cap alone.
HYDRAULIC, BARRED, OVER_CAP, OUT_OF_SERVICE = 1, 2, 4, 8
_STEADY = OneSteadyState()
PROBED_LEVELS = 32
STEP_TOLERANCE = 2e-4  # of a tank's range: the error that a fine plant may make in one step


class Response(NamedTuple):
    """The last axis of the gain is the tank's, and that of the power the meter's."""

    gain_m3s: Floats
    power_kw: Floats
    faulty: Bools


class Span(NamedTuple):
    """What some time under one row of settings does, a row a run."""

    gain_m3s: Floats
    """The mean, as is the power."""
    power_kw: Floats
    faulty: Bools
    broken: Bools
    """By (run, stated limit on a pressure or flow)."""
    flow_m3h: Floats
    """By (run, pump), if the case has rules that need it, and else zeros."""


class Move(NamedTuple):
    """What a plant has made of one command, a row a run."""

    span_s: Floats
    span: Span
    settings: Floats
    """Their means."""
    running: Floats | Bools
    """By pump: the share of the time."""
    starts: Ints
    peak_kw: Floats
    overruled: Bools
    """By an interlock."""
    limited: Bools | bool = False
    """By a switch that keeps a flow, pressure or power limit."""
    cut_out: Bools | bool = False


class Choices(NamedTuple):
    """A row for each configuration of the whole network: one mode of every zone."""

    pool_counts: Ints
    shared: Floats
    group_counts: Ints
    settings: Floats
    """With the first pumps of each pool running."""
    modes: list[tuple[Ints, Ints]]
    """By zone: the modes that occur, and each choice's place among those."""


class Plant:
    """A network as a controller meets it, for any number of runs at once."""

    def __init__(self, problem: Problem, case: Case, fine: bool = False, picks: Ints | None = None) -> None:
        """`problem` is the `case` with one steady state a step, which is what controllers tabulate.

        A `fine` plant follows the levels within a step. Any other takes the case's own hydraulic steps.
        `picks` has the modes, by (choice, zone), of the configurations that are tabulated, if those are not all.
        """
        self.lacks_choices = picks is not None
        self._picks = picks
        self.problem = problem
        self.case = case
        self.network = problem.network
        self.step_s = case.horizon.step_s
        self.interlocks = Interlocks(problem)
        self.steps_a_day = math.ceil(DAY_S / self.step_s)
        self.range_m3 = problem.max_m3 - problem.min_m3
        self.cost_per_start = np.array([pump.cost_per_start for pump in case.pumps])
        self.follows_levels = fine or case.extended_period
        self.substep_s: float = case.hydraulic_step_s
        self.simulator: HydraulicSimulator = BuiltInSteps(self.substep_s) if case.extended_period else _STEADY
        if fine:
            self.substep_s = self._choose_substep_s()
            self.simulator = HeunSteps(self.substep_s)

    def volume_m3(self, fill: Floats) -> Floats:
        return np.asarray(self.problem.min_m3 + fill * self.range_m3)

    def look_ahead(
        self, ahead: Disturbances, state: State, room: Floats, calendar: RuleCalendar | None = None
    ) -> Problem:
        """The problem of those steps for one run, from its state. `room` is by (least or most fill, step, tank)."""
        low_m3, high_m3 = self.volume_m3(room)
        problem = self.problem
        calendar = calendar or ahead.calendar
        billing = ahead.billing.during(ahead.index, state.peaks_kw[0])
        return problem.replace(
            initial_m3=state.volume_m3[0],
            initial_memory=state.memory[0],
            margins_m3=np.array([low_m3 - problem.min_m3, problem.max_m3 - high_m3]),
            low_m3=low_m3,
            high_m3=high_m3,
        ).with_inputs(
            ahead.price_per_kwh,
            ahead.flow_m3h[:, 0],
            ahead.source_head_m,
            ahead.in_service,
            calendar,
            billing,
        )

    def run_for(
        self,
        span_s: Floats | None,
        settings: Floats,
        volume_m3: Floats,
        disturbances: Disturbances,
        step: int,
        simulator: HydraulicSimulator | None = None,
    ) -> Span:
        """What each run's settings do over its span of time, by default without cut-outs."""
        problem = self.problem
        limits = problem.stated_limits
        batch = Batch(
            settings,
            volume_m3,
            flow_m3h=disturbances.flow_m3h[step],
            loss_terms=disturbances.loss_terms,
            span_s=span_s,
            source_head_m=disturbances.source_head_m[step, None],
        )
        after = (simulator or self.simulator).advance(
            problem, 0, batch, bool(len(limits) or problem.path_rules)
        )
        states = after.states
        broken = np.zeros((len(settings), 0), bool)
        if len(limits):
            broken = limits.broken(limits.excess(settings, after.extremes))
        flow_m3h = np.zeros((len(settings), self.network.pumps))
        if problem.path_rules:
            flow_m3h = 3600 * states.link_flow_m3s[:, : self.network.pumps]
        return Span(states.tank_inflow_m3s, states.power_kw, states.faults > 0, broken, flow_m3h)

    def response(self, settings: Floats, volume_m3: Floats, disturbances: Disturbances, step: int) -> Span:
        """The steady state of each run under its own settings."""
        return self.run_for(None, settings, volume_m3, disturbances, step, _STEADY)

    def _grade_faults(self, span: Span, now: Disturbances, is_guarded: bool) -> np.ndarray:
        """By run: the sum of the grades above, without the flow and pressure limits unless those are guarded."""
        cap_kw = now.whole_calendar.cap_kw[now.index[0]]
        over_cap = self.network.add_up_kw(span.power_kw) > cap_kw + POWER_TOLERANCE_KW
        return np.asarray(OVER_CAP * over_cap + HYDRAULIC * (span.faulty & is_guarded))

    def _run_until_asked(
        self, command: Command, state: State, disturbances: Disturbances, step: int, most_s: Floats
    ) -> tuple[Floats, Span]:
        """How long each run keeps its settings, and what they do meanwhile."""
        span = self.response(state.settings, state.volume_m3, disturbances, step)
        wait_s = command.wait_s
        if command.low_m is not None and command.high_m is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                ahead_m = np.where(span.gain_m3s > 0, command.high_m, command.low_m)
                ahead_m3 = self.network.volume_m3(ahead_m) - state.volume_m3
                crossing_s = ahead_m3 / span.gain_m3s + 1e-3  # just past the level, whatever the rounding
            wait_s = np.minimum(wait_s, np.where(crossing_s > 0, crossing_s, np.inf).min(axis=1))
        span_s = np.minimum(most_s, np.maximum(wait_s, self.step_s / MAX_EVENTS_A_STEP))
        if self.follows_levels:
            span = self.run_for(span_s, state.settings, state.volume_m3, disturbances, step)
        return span_s, span

    def carry_out(
        self, command: Command, before: State, disturbances: Disturbances, step: int, left_s: Floats
    ) -> tuple[State, Move]:
        """The state once the switches are made, and what follows until the controller is asked again."""
        going = left_s > 0
        in_service = disturbances.in_service[step]
        asked = wanted = np.where(going[:, None], command.settings, before.settings)
        state = self.interlocks.switch(before, wanted, in_service)
        span_s, span = self._run_until_asked(command, state, disturbances, step, left_s)
        now = disturbances.at(slice(step, step + 1))
        if (faults := going * self._grade_faults(span, now, command.is_guarded)).any():
            wanted = self._keep_within_limits(before, asked, span, now, span_s, command.is_guarded)
            state = self.interlocks.switch(before, wanted, in_service, shedding=faults >= OVER_CAP)
            span_s, span = self._run_until_asked(command, state, disturbances, step, span_s)
        uncut = span
        is_low = state.volume_m3 + span_s[:, None] * span.gain_m3s < self.problem.min_m3
        if (is_low & self.problem.has_cut_out).any():
            span = self.run_for(span_s, state.settings, state.volume_m3, now, 0, self._with_cut_outs)
        pumps = self.network.pumps
        return state, Move(
            span_s=span_s,
            span=span._replace(faulty=span.faulty | self.network.logic.mark_broken(state.settings > 0)),
            settings=state.settings,
            running=state.settings[:, :pumps] > 0,
            starts=(state.starts - before.starts)[:, :pumps],
            peak_kw=self.network.add_up_kw(uncut.power_kw),
            overruled=(state.settings != wanted).any(axis=1),
            limited=(wanted != asked).any(axis=1),
            cut_out=going & (span.gain_m3s != uncut.gain_m3s).any(axis=1),
        )

    def _keep_within_limits(
        self,
        state: State,
        wanted: Floats,
        foreseen: Span,
        now: Disturbances,
        span_s: Floats,
        is_guarded: bool,
    ) -> Floats:
        """The `wanted` settings, but the most similar ones where those are `foreseen` to break a limit.

        A table or a day's plan cannot see the present flows. Pressure, flow and power switches can.
        """
        settings = wanted.copy()
        grades = self._grade_faults(foreseen, now, is_guarded)
        breaking = np.flatnonzero(grades * (span_s > 0))
        choices = len(self.choices.settings)
        in_service = now.in_service[0]
        lacking = self.choices.pool_counts > [
            in_service[list(pool.switches)].sum() for pool in self.problem.pools
        ]
        for runs in np.array_split(breaking, -(-len(breaking) * choices // MAX_STATES)):
            own = state.take(runs)
            rows = runs.repeat(choices)
            arguments = np.tile(self.choices.settings, (len(runs), 1)), state.volume_m3[rows], now.of(rows), 0
            tried = self.run_for(span_s[rows], *arguments)
            # The new settings may hold for a shorter time, so they must keep the limits from its start on.
            grade = self._grade_faults(tried, now, is_guarded) | self._grade_faults(
                self.response(*arguments), now, is_guarded
            )
            grade = grade.reshape(len(runs), choices) + BARRED * self.mark_barred(own, in_service)
            grade += OUT_OF_SERVICE * lacking.any(axis=1)
            difference = np.abs((tried.gain_m3s - foreseen.gain_m3s[rows]) / self.range_m3).sum(axis=1)
            nearest = np.lexsort([difference.reshape(grade.shape), grade])[:, 0]
            better = grade.min(axis=1) < grades[runs]
            settings[runs[better]] = self.choose_settings(own, nearest)[better]
        return settings

    @property
    def _with_cut_outs(self) -> HydraulicSimulator:
        return CutOutSteps(self.simulator, self.problem.cut_outs)

    def try_choices(self, volume_m3: Floats, now: Disturbances) -> Span:
        """By (choice, row of `volume_m3`): what the plant makes of a whole step. `now` has one run, or one a row."""
        rows, choices = len(volume_m3), len(self.choices.settings)
        if not (self.follows_levels or self.problem.has_memory):
            found = self.responses(volume_m3, now.flow_m3h[0], now.source_head_m[0], now.loss_terms)
            return Span(*found, np.zeros((choices, rows, 0), bool), np.zeros((choices, rows, 0)))
        row = np.tile(np.arange(rows), choices)
        settings = self.choices.settings.repeat(rows, axis=0)
        span = self.run_for(None, settings, volume_m3[row], now.of(row % now.runs), 0, self._with_cut_outs)
        columns: Iterable[Any] = span
        return Span(*(column.reshape(choices, rows, *column.shape[1:]) for column in columns))

    def _probe_gains(self, simulator: HydraulicSimulator) -> Floats:
        """By (working choice and probed level, tank): the fill that a step adds."""
        choice, row = np.nonzero(~self.probed.faulty)
        batch = Batch(
            self.choices.settings[choice],
            self.volume_m3(self._probed_fills[row]),
            flow_m3h=self.problem.flow_m3h.mean(axis=1)[None],
            source_head_m=self.problem.source_head_m.mean(axis=0, keepdims=True),
        )
        return np.asarray(
            simulator.advance(self.problem, 0, batch).states.tank_inflow_m3s * self.step_s / self.range_m3
        )

    def _choose_substep_s(self) -> float:
        """Halved until that no longer matters, for the steps that stay within the tanks' limits."""
        substep_s = float(self.step_s)
        gains = self._probe_gains(HeunSteps(substep_s))
        while substep_s / 2 >= SHORTEST_KERNEL_STEP_S:
            finer = self._probe_gains(HeunSteps(substep_s / 2))
            if np.abs(finer - gains)[self._stays_within(finer)].max(initial=0) <= STEP_TOLERANCE:
                break
            substep_s /= 2
            gains = finer
        return substep_s

    def _stays_within(self, gains: Floats) -> Bools:
        fill = self._probed_fills[np.nonzero(~self.probed.faulty)[1]] + gains
        return np.asarray(((fill >= 0) & (fill <= 1)).all(axis=1))

    @cached_property
    def step_errors(self) -> Floats:
        """By (sample, tank): the fill by which a step of second order, as the controllers' tables take, misses it."""
        fine = self._probe_gains(self.simulator if self.follows_levels else HeunSteps(self.step_s))
        errors = (fine - self._probe_gains(HeunSteps(self.step_s)))[self._stays_within(fine)]
        return errors if len(errors) else np.zeros((1, self.network.tanks))

    def draw_step_errors(self, paths: int, rng: np.random.Generator) -> Floats:
        """By (path, step of a day, tank). To a controller they are a further random error."""
        shape = paths, self.steps_a_day
        return np.asarray(rng.choice(self.step_errors, shape) * rng.choice([-1, 1], (*shape, 1)))

    @cached_property
    def choices(self) -> Choices:
        all_modes = self.problem.modes
        picks = (
            self.problem.decode_modes(np.arange(self.problem.choices)) if self._picks is None else self._picks
        ).T
        counts, shared, settings = (
            np.sum([getattr(modes, key)[rows] for modes, rows in zip(all_modes, picks, strict=True)], axis=0)
            for key in ("counts", "shared", "settings")
        )
        by_group = [(settings[:, pumps] > 0).sum(axis=1) for pumps, _, _ in self.interlocks.groups]
        return Choices(
            counts,
            shared,
            np.reshape(by_group, (-1, len(counts))).T,
            settings,
            [np.unique(own, return_inverse=True) for own in picks],
        )

    def responses(
        self, volume_m3: Floats, flow_m3h: Floats, source_head_m: Floats, loss_terms: Floats
    ) -> Response:
        """By (choice, row of `volume_m3`). The other arguments have as many rows, or one."""
        rows, tanks = volume_m3.shape
        head_m = self.network.fixed_heads_m(volume_m3, source_head_m)
        injection_m3s = self.problem.injections_m3s(flow_m3h)
        total = np.zeros((1, rows, tanks + self.network.meters + 1))
        total[..., :tanks] = injection_m3s[:, :tanks]
        for modes, (used, places) in zip(self.problem.modes, self.choices.modes, strict=True):
            solved = (
                modes.zone.solve(
                    settings, head_m, injection_m3s, States.blank(self.network, rows), loss_terms
                )
                for settings in modes.settings[used]
            )
            part = np.array([np.column_stack([s.tank_inflow_m3s, s.power_kw, s.faults]) for s in solved])
            total = total + part[places]
        return Response(total[..., :tanks], total[..., tanks:-1], total[..., -1] > 0)

    def mark_barred(self, state: State, in_service: Bools) -> Bools:
        """By (run, choice): what the rules forbid. If they contradict each other, the least violation is allowed."""
        violations = self.interlocks.count_violations(
            state, in_service, self.choices.pool_counts, self.choices.group_counts
        )
        return np.asarray(violations > violations.min(axis=1, keepdims=True))

    def choose_settings(self, state: State, choice: Ints) -> Floats:
        return self.interlocks.choose_settings(
            state, self.choices.pool_counts[choice], self.choices.shared[choice]
        )

    def running(self, state: State) -> Ints:
        """By (run, pool): how many are on."""
        return np.column_stack(
            [(state.settings[:, pool.switches] > 0).sum(axis=1) for pool in self.problem.pools]
        )

    def start_costs(self, running: Ints, extra: float = 0.0) -> Floats:
        """By (row of `running`, choice): the cost of the starts that it takes, with `extra` for each."""
        firsts = [pool.switches[0] for pool in self.problem.pools]
        each = [self.cost_per_start[first] + extra if first < self.network.pumps else 0.0 for first in firsts]
        return np.asarray(np.maximum(self.choices.pool_counts - running[:, None], 0) @ each)

    def typical(
        self, fill: Floats, more_m3h: Floats | float = 0.0, loss_terms: Floats | None = None
    ) -> Response:
        """`responses` at the case's mean flows and heads."""
        flow_m3h = self.problem.flow_m3h.mean(axis=1)[None]
        head_m = self.problem.source_head_m.mean(axis=0)
        return self.responses(
            self.volume_m3(fill),
            flow_m3h + more_m3h,
            head_m,
            self.network.loss_terms[None] if loss_terms is None else loss_terms,
        )

    @cached_property
    def _probed_fills(self) -> Floats:
        return np.random.default_rng(0).random((PROBED_LEVELS, self.network.tanks))

    @cached_property
    def probed(self) -> Response:
        """At levels all over the tanks' range. If nothing works there, nothing counts as faulty."""
        found = self.typical(self._probed_fills)
        return found._replace(faulty=found.faulty & ~found.faulty.all())

    @cached_property
    def kwh_per_m3(self) -> Floats:
        """By (meter, tank): what it takes to put a m3 there, by least squares. Negative where pumps take it out."""
        gain_m3s, power_kw, faulty = self.probed
        gain_m3h = 3600 * gain_m3s[~faulty]
        return np.asarray(
            np.linalg.lstsq(gain_m3h - gain_m3h.mean(axis=0), power_kw[~faulty], rcond=1e-6)[0].T
        )

    def water_value(self, price_per_kwh: Floats) -> Floats:
        """What a m3 in each tank is worth at the mean of those prices."""
        return np.asarray(price_per_kwh.mean(axis=0) @ self.kwh_per_m3)

    def gain_changes_m3s(self, more_m3h: Floats, loss_terms: Floats) -> Floats:
        """By (row, tank): what other flows or parameters do, under the running choice that best holds the levels."""
        gain_m3s, power_kw, faulty = self.probed
        drift = np.abs(gain_m3s.mean(axis=1)).sum(axis=1)
        choice = np.lexsort([drift, ~self.network.add_up_kw(power_kw).any(axis=1), faulty.all(axis=1)])[0]
        half = np.full((max(len(more_m3h), len(loss_terms)), self.network.tanks), 0.5)
        return np.asarray(
            (self.typical(half, more_m3h, loss_terms).gain_m3s - self.typical(half[:1]).gain_m3s)[choice]
        )

    @cached_property
    def fill_per_m3h(self) -> Floats:
        """By (inflow or demand, tank): the fill that one more m3/h brings in a step."""
        flows = len(self.case.flows)
        change_m3s = self.gain_changes_m3s(np.eye(max(flows, 1), flows), self.network.loss_terms[None])
        return np.asarray(change_m3s[:flows] * self.step_s / self.range_m3)
