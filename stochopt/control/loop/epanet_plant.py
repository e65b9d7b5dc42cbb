"""An .inp file as the plant of a closed loop. Its horizon repeats, with its heads and its timed controls."""

from functools import cached_property

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.compiled import CORES, map_in_parallel
from formulations.common.errors import InputError
from formulations.pumping.epanet.stepping import RUNNING_S, RUNS_FIRST, RUNS_LAST, STARTS
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.hydraulics.newton import DIVERGED, HEAD_TOLERANCE_M
from formulations.pumping.problem.epanet_steps import EpanetSteps, operate_on_triggers
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.control.loop.plant import Move, Plant, Span
from stochopt.control.loop.trajectories import Command, Disturbances, State
from stochopt.evaluation.stored_water import find_stored_kwh_per_m3

RUNS_AT_ONCE = 100


class EpanetPlant(Plant):
    """Its faults are those of the case's own limits. The file's service binds the controllers' plans instead."""

    def __init__(self, problem: Problem, notes: list[str], fine: bool) -> None:
        if not problem.case.tanks:
            raise InputError(
                "the controllers act on the tanks' levels, and the network has no tank; plan with solve"
            )
        if problem.case.horizon.days % 1:
            raise InputError("in closed loop an .inp file's horizon repeats, so it should be whole days")
        super().__init__(problem.with_simulator(EpanetSteps(problem)), problem.case)
        if fine:  # as fine as the file's own controls need
            self.substep_s = refine(
                operate_on_triggers(problem, TriggerTable()), np.zeros(problem.in_service.shape)
            ).substep_s
        self._head_range_m = np.tile([-np.inf, np.inf], (self.network.nodes, 1))
        for row, junction in zip(
            self._head_range_m[self.network.fixed_nodes :], self.case.junctions, strict=True
        ):
            for side, pressure_m in enumerate((junction.min_pressure_m, junction.max_pressure_m)):
                row[side] = row[side] if pressure_m is None else junction.elevation_m + pressure_m
        notes.append(
            "EPANET is the plant. The file's timed controls and patterns of heads repeat with the case's horizon."
        )

    def _advance(self, operated: Problem, step: int, batch: Batch) -> list[np.ndarray]:
        """One step of each run under a problem's controls, on all cores."""
        simulator = operated.simulator.with_hydraulic_step(self.substep_s)
        limits = self.problem.stated_limits
        runs = len(batch.volume_m3)

        def advance(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            after = simulator.advance(operated, step % operated.steps, batch.part(rows), details=True)
            assert after.activity is not None
            states = after.states
            beyond_m = (after.extremes.head_m - self._head_range_m) * (-1, 1)
            faulty = (beyond_m > HEAD_TOLERANCE_M).any(axis=(1, 2)) | (states.faults & DIVERGED > 0)
            broken = limits.broken(limits.excess(after.activity[..., RUNNING_S], after.extremes))
            gain_m3s = (after.volume_m3 - batch.volume_m3[rows]) / self.step_s
            flow_m3h = 3600 * states.link_flow_m3s[:, : self.network.pumps]
            return (
                after.valves,
                after.activity,
                after.peak_kw,
                gain_m3s,
                states.power_kw,
                faulty,
                broken,
                flow_m3h,
            )

        chunks = np.array_split(np.arange(runs), min(max(CORES, runs // RUNS_AT_ONCE), runs))
        return [np.concatenate(column) for column in zip(*map_in_parallel(advance, chunks), strict=True)]

    def carry_out(
        self, command: Command, before: State, disturbances: Disturbances, step: int, left_s: Floats
    ) -> tuple[State, Move]:
        """A whole step. The file's controls and rules act at any time within it."""
        if command.low_m is not None or (command.wait_s < self.step_s).any():
            raise InputError(
                "with EPANET as the plant, a controller is asked once a step; choose a shorter step"
            )
        operated = command.operated or self.problem
        wanted = command.settings * ~operated.own_control
        state = self.interlocks.switch(before, wanted, disturbances.in_service[step])
        first = np.r_[
            [pump.initially_on is not False for pump in self.case.pumps], operated.simulator.initial_valves
        ]
        was_running, valves = np.hsplit(before.links if step else first[None], [self.network.pumps])
        batch = Batch(state.settings, state.volume_m3, valves, disturbances.flow_m3h[step])
        valves, activity, peak_kw, *span = self._advance(operated, step, batch)
        running = activity[..., RUNNING_S] / self.step_s
        return state._replace(links=np.hstack([activity[..., RUNS_LAST] > 0, valves])), Move(
            span_s=left_s,
            span=Span(*span),
            settings=np.where(operated.own_control, running, state.settings),
            running=running,
            starts=activity[..., STARTS] + (activity[..., RUNS_FIRST] > was_running),
            peak_kw=peak_kw,
            overruled=(state.settings != wanted).any(axis=1) & ~operated.own_control.all(),
        )

    @cached_property
    def step_errors(self) -> Floats:
        """Controllers plan on the file's hydraulic step. It is tried from half full, with all pumps and none."""
        problem = self.problem
        settings = np.outer(
            [0, 1], self.network.setting_range[:, 1] * problem.in_service[0] * ~problem.own_control
        )
        batch = Batch(
            settings,
            self.volume_m3(np.full((2, self.network.tanks), 0.5)),
            problem.simulator.initial_valves[None],
        )
        own, fine = (
            simulator.advance(problem, 0, batch).volume_m3
            for simulator in (problem.simulator, problem.simulator.with_hydraulic_step(self.substep_s))
        )
        return np.asarray((fine - own) / self.range_m3)

    @cached_property
    def kwh_per_m3(self) -> Floats:
        """What the pumps that store it take under the file's own controls."""
        assert self.problem.own
        return find_stored_kwh_per_m3(self.problem, self.problem.own.run)

    def gain_changes_m3s(self, more_m3h: Floats, loss_terms: Floats) -> Floats:
        """With every pump that is in service running, and the tanks half full."""
        problem = self.problem
        flow_m3h = problem.flow_m3h[:, 0] + np.vstack([np.zeros_like(more_m3h[:1]), more_m3h])
        settings = self.network.setting_range[:, 1] * problem.in_service[0] * ~problem.own_control
        half_m3 = self.volume_m3(np.full((len(flow_m3h), self.network.tanks), 0.5))
        batch = Batch(settings[None], half_m3, problem.simulator.initial_valves[None], flow_m3h)
        volume_m3 = problem.simulator.advance(problem, 0, batch).volume_m3
        return np.asarray((volume_m3[1:] - volume_m3[0]) / self.step_s)
