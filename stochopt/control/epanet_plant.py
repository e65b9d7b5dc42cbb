"""An .inp file as the plant of a closed loop. Its horizon repeats, with its heads and its timed controls."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.common.compiled import CORES, map_in_parallel
from formulations.common.errors import InputError
from formulations.pumping.epanet.stepping import RUNNING_S
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.hydraulics.newton import DIVERGED, HEAD_TOLERANCE_M
from formulations.pumping.problem.epanet_steps import EpanetSteps
from formulations.pumping.problem.features import OPERATING_FEATURES, list_features
from formulations.pumping.problem.fine_steps import refine
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch
from stochopt.control.plant import Plant
from stochopt.evaluation.stored_water import find_stored_kwh_per_m3

RUNS_AT_ONCE = 100


class EpanetSpan(NamedTuple):
    """What a step does, a row a run."""

    volume_m3: Floats
    power_kw: Floats
    activity: Floats
    faulty: Bools
    broken: Bools


class EpanetPlant(Plant):
    """Its faults are those of the case's own limits. The file's service binds the controllers' plans instead."""

    def __init__(self, problem: Problem, notes: list[str], fine: bool) -> None:
        if not problem.case.tanks:
            raise InputError(
                "the controllers act on the tanks' levels, and the network has no tank; plan with solve"
            )
        if rules := [name for name in list_features(problem) if name in OPERATING_FEATURES]:
            raise InputError(f"with EPANET as the plant, controllers take no {' and no '.join(rules)}")
        if problem.case.horizon.days % 1:
            raise InputError("in closed loop an .inp file's horizon repeats, so it should be whole days")
        super().__init__(problem.with_simulator(EpanetSteps(problem)))
        self._substep_s = float(problem.case.hydraulic_step_s)
        if fine:  # as fine as the file's own controls need
            self._substep_s = refine(
                problem.with_triggers(TriggerTable()), np.zeros(problem.in_service.shape)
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

    @property
    def substep_s(self) -> float:
        return self._substep_s

    def advance(self, operated: Problem, step: int, batch: Batch, states: dict[int, Floats]) -> EpanetSpan:
        """One step under a problem's controls. `states`, of the links that controls work, is brought up to date."""
        simulator = operated.simulator.with_hydraulic_step(self.substep_s)
        assert isinstance(simulator, EpanetSteps)
        runs = len(batch.volume_m3)
        unknown = np.full(runs, np.nan)
        valves = np.column_stack(
            [*(states.get(link, unknown) for link in simulator.controlled), np.zeros((runs, 2))]
        )
        limits = self.problem.stated_limits

        def advance(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            part = batch._replace(valves=valves).part(rows)
            after = simulator.advance(operated, step % operated.steps, part, details=True)
            assert after.activity is not None
            beyond_m = (after.extremes.head_m - self._head_range_m) * (-1, 1)
            faulty = (beyond_m > HEAD_TOLERANCE_M).any(axis=(1, 2)) | (after.states.faults & DIVERGED > 0)
            broken = limits.broken(limits.excess(after.activity[..., RUNNING_S], after.extremes))
            return after.valves, after.volume_m3, after.states.power_kw, after.activity, faulty, broken

        chunks = np.array_split(np.arange(runs), min(max(CORES, runs // RUNS_AT_ONCE), runs))
        valves_after, *parts = (
            np.concatenate(column) for column in zip(*map_in_parallel(advance, chunks), strict=True)
        )
        states |= dict(zip(simulator.controlled, valves_after.T, strict=False))
        return EpanetSpan(*parts)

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
        assert self.problem.own_run
        return find_stored_kwh_per_m3(self.problem, self.problem.own_run)

    def gain_changes_m3s(self, more_m3h: Floats, loss_terms: Floats) -> Floats:
        """With every pump that is in service running, and the tanks half full."""
        problem = self.problem
        flow_m3h = problem.flow_m3h[:, 0] + np.vstack([np.zeros_like(more_m3h[:1]), more_m3h])
        settings = self.network.setting_range[:, 1] * problem.in_service[0] * ~problem.own_control
        half_m3 = self.volume_m3(np.full((len(flow_m3h), self.network.tanks), 0.5))
        batch = Batch(settings[None], half_m3, problem.simulator.initial_valves[None], flow_m3h)
        volume_m3 = problem.simulator.advance(problem, 0, batch).volume_m3
        return np.asarray((volume_m3[1:] - volume_m3[0]) / self.step_s)
