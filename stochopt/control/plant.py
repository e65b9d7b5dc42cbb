"""The simulated plant: the network's configurations, and what each does to the tanks."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.timeline import DAY_S
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.cut_outs import stop_at_cut_outs
from formulations.pumping.problem.fine_steps import SHORTEST_KERNEL_STEP_S, integrate
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Extremes
from stochopt.control.interlocks import Interlocks
from stochopt.control.trajectories import Disturbances, State

PROBED_LEVELS = 32
STEP_TOLERANCE = 2e-4  # of a tank's range: the error that a fine plant may make in one step


class Response(NamedTuple):
    """The last axis of the gain is the tank's, and that of the power the tariff's."""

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


class Choices(NamedTuple):
    """A row for each configuration of the whole network: one mode of every zone."""

    pool_counts: Ints
    shared: Floats
    group_counts: Ints
    settings: Floats
    """With the first pumps of each pool running."""


class Plant:
    """A network as a controller meets it, for any number of runs at once."""

    def __init__(self, problem: Problem, fine: bool = False) -> None:
        """A `fine` plant follows the levels within a step. Any other holds them, as the case's own model does."""
        self.problem = problem
        self.case = problem.case
        self.network = problem.network
        self.step_s = problem.case.horizon.step_s
        self.interlocks = Interlocks(problem)
        self.steps_a_day = math.ceil(DAY_S / self.step_s)
        self.range_m3 = problem.max_m3 - problem.min_m3
        self.cost_per_start = np.array([pump.cost_per_start for pump in self.case.pumps])
        self.substeps = self._count_substeps() if fine else None

    def volume_m3(self, fill: Floats) -> Floats:
        return np.asarray(self.problem.min_m3 + fill * self.range_m3)

    def _solve_steady_states(
        self, settings: Floats, volume_m3: Floats, head_m: Floats, flow_m3h: Floats, loss_terms: Floats
    ) -> States:
        """Of each run under its own settings, with details if there are stated limits or rules to watch."""
        details = len(self.problem.stated_limits) > 0 or bool(self.problem.path_rules)
        fixed_head_m = self.network.fixed_heads_m(volume_m3, head_m)
        injection_m3s = self.problem.injections_m3s(flow_m3h)
        total = States.blank(self.network, len(volume_m3), details)
        for zone in self.problem.zones:
            waiting = np.ones(len(volume_m3), bool)
            while waiting.any():
                first = settings[waiting.argmax()]
                rows = np.flatnonzero((settings[:, zone.switches] == first[zone.switches]).all(axis=1))
                blank = States.blank(self.network, len(rows), details)
                part = zone.solve(
                    first, fixed_head_m[rows], injection_m3s[rows], blank, loss_terms[rows % len(loss_terms)]
                )
                total.tank_inflow_m3s[rows] += part.tank_inflow_m3s
                total.power_kw[rows] += part.power_kw
                total.faults[rows] |= part.faults
                if details:
                    total.link_flow_m3s[rows] += part.link_flow_m3s
                    total.node_head_m[rows] = np.fmin(total.node_head_m[rows], part.node_head_m)
                waiting[rows] = False
        total.tank_inflow_m3s[:] += injection_m3s[:, : self.network.tanks]
        return total

    def _make_span(self, settings: Floats, states: States, extremes: Extremes) -> Span:
        limits = self.problem.stated_limits
        broken = np.zeros((len(settings), 0), bool)
        if len(limits):
            broken = limits.broken(limits.excess(settings, extremes))
        flow_m3h = np.zeros((len(settings), self.network.pumps))
        if self.problem.path_rules:
            flow_m3h = 3600 * states.link_flow_m3s[:, : self.network.pumps]
        return Span(states.tank_inflow_m3s, states.power_kw, states.faults > 0, broken, flow_m3h)

    def select_market_kw(self, power_kw: Floats) -> Floats:
        """Of a power by (run, tariff), the part on the case's own tariff."""
        market = self.problem.market
        return np.zeros(len(power_kw)) if market is None else power_kw[:, market]

    def apply_cut_outs(
        self, span: Span, span_s: Floats, state: State, disturbances: Disturbances, step: int
    ) -> Span:
        """What the state's settings do over those times, where `span` is what they would without cut-outs."""

        def run(settings: Floats) -> list[Floats]:
            own = (
                span
                if settings is state.settings
                else self.run_for(span_s, settings, state.volume_m3, disturbances, step)
            )
            return [
                state.volume_m3 + span_s[:, None] * own.gain_m3s,
                own.gain_m3s,
                own.power_kw,
                own.flow_m3h,
            ]

        _, gain_m3s, power_kw, flow_m3h = stop_at_cut_outs(self.problem.cut_outs, state.settings, run)
        return span._replace(gain_m3s=gain_m3s, power_kw=power_kw, flow_m3h=flow_m3h)

    def response(self, settings: Floats, volume_m3: Floats, disturbances: Disturbances, step: int) -> Span:
        """The steady state of each run under its own settings."""
        states = self._solve_steady_states(
            settings,
            volume_m3,
            disturbances.source_head_m[step],
            disturbances.flow_m3h[step],
            disturbances.loss_terms,
        )
        return self._make_span(settings, states, Extremes.of_one(states))

    def run_for(
        self, span_s: Floats, settings: Floats, volume_m3: Floats, disturbances: Disturbances, step: int
    ) -> Span:
        """What each run's settings do over its span of time."""
        if self.substeps is None:
            return self.response(settings, volume_m3, disturbances, step)
        solve = partial(
            self._solve_steady_states,
            settings,
            head_m=disturbances.source_head_m[step],
            flow_m3h=disturbances.flow_m3h[step],
            loss_terms=disturbances.loss_terms,
        )
        substeps = max(math.ceil(self.substeps * span_s.max() / self.step_s), 1)
        _, mean, extremes, _ = integrate(solve, volume_m3, span_s[:, None], substeps)
        return self._make_span(settings, mean, extremes)

    def _probe_gains(self, substeps: int) -> Floats:
        """By (working choice and probed level, tank): the fill that a step adds, on that many substeps."""
        choice, row = np.nonzero(~self.probed.faulty)
        solve = partial(
            self._solve_steady_states,
            self.choices.settings[choice],
            head_m=self.problem.source_head_m.mean(axis=0),
            flow_m3h=np.tile(self.problem.flow_m3h.mean(axis=1), (len(row), 1)),
            loss_terms=self.network.loss_terms[None],
        )
        _, mean, _, _ = integrate(solve, self.volume_m3(self._probed_fills[row]), self.step_s, substeps)
        return np.asarray(mean.tank_inflow_m3s * self.step_s / self.range_m3)

    def _count_substeps(self) -> int:
        """Doubled until that no longer matters, for the steps that stay within the tanks' limits."""
        substeps = 1
        gains = self._probe_gains(substeps)
        while self.step_s / (2 * substeps) >= SHORTEST_KERNEL_STEP_S:
            finer = self._probe_gains(2 * substeps)
            if np.abs(finer - gains)[self._stays_within(finer)].max(initial=0) <= STEP_TOLERANCE:
                break
            substeps *= 2
            gains = finer
        return substeps

    def _stays_within(self, gains: Floats) -> Bools:
        fill = self._probed_fills[np.nonzero(~self.probed.faulty)[1]] + gains
        return np.asarray(((fill >= 0) & (fill <= 1)).all(axis=1))

    @property
    def substep_s(self) -> float:
        return self.step_s / (self.substeps or 1)

    @cached_property
    def step_errors(self) -> Floats:
        """By (sample, tank): the fill by which a step of second order, as the controllers' tables take, misses it."""
        fine = self._probe_gains(self.substeps or 1)
        errors = (fine - self._probe_gains(1))[self._stays_within(fine)]
        return errors if len(errors) else np.zeros((1, self.network.tanks))

    def draw_step_errors(self, paths: int, rng: np.random.Generator) -> Floats:
        """By (path, step of a day, tank). To a controller they are a further random error."""
        shape = paths, self.steps_a_day
        return np.asarray(rng.choice(self.step_errors, shape) * rng.choice([-1, 1], (*shape, 1)))

    @cached_property
    def choices(self) -> Choices:
        all_modes = self.problem.modes
        picks = np.unravel_index(np.arange(self.problem.choices), [len(modes) for modes in all_modes])
        counts, shared, settings = (
            np.sum([getattr(modes, key)[rows] for modes, rows in zip(all_modes, picks, strict=True)], axis=0)
            for key in ("counts", "shared", "settings")
        )
        by_group = [(settings[:, pumps] > 0).sum(axis=1) for pumps, _, _ in self.interlocks.groups]
        return Choices(counts, shared, np.reshape(by_group, (-1, len(counts))).T, settings)

    def responses(
        self, volume_m3: Floats, flow_m3h: Floats, source_head_m: Floats, loss_terms: Floats
    ) -> Response:
        """By (choice, row of `volume_m3`). The other arguments have as many rows, or one."""
        rows, tanks = volume_m3.shape
        head_m = self.network.fixed_heads_m(volume_m3, source_head_m)
        injection_m3s = self.problem.injections_m3s(flow_m3h)
        total = np.zeros((1, rows, tanks + len(self.network.tariffs) + 1))
        total[..., :tanks] = injection_m3s[:, :tanks]
        for modes in self.problem.modes:
            solved = (
                modes.zone.solve(
                    settings, head_m, injection_m3s, States.blank(self.network, rows), loss_terms
                )
                for settings in modes.settings
            )
            part = np.array([np.column_stack([s.tank_inflow_m3s, s.power_kw, s.faults]) for s in solved])
            total = (total[:, None] + part).reshape(-1, *total.shape[1:])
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
        """By (tariff, tank): the energy that puts a m3 there, by least squares. Negative where pumps take it out."""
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
        choice = np.lexsort([drift, ~power_kw.any(axis=(1, 2)), faulty.all(axis=1)])[0]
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
