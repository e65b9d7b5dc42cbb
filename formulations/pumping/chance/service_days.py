"""The rule of service of an .inp file on sampled days.

The rule's limits come from the file's own controls at the mean demands. A day on which a plan crosses them is run
under those controls too, and breaks the rule only if the plan also crosses the limits that follow from that run.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.pumping.epanet.service import find_least_pressure_m, find_most_pressure_m
from formulations.pumping.epanet.triggers import TriggerTable
from formulations.pumping.hydraulics.newton import HEAD_TOLERANCE_M, HIGH_PRESSURE, LOW_PRESSURE, SERVICE
from formulations.pumping.problem.dynamics import Scenarios, Trajectories, simulate
from formulations.pumping.problem.epanet_steps import operate_on_triggers
from formulations.pumping.problem.fine_steps import Refined
from formulations.pumping.problem.problem import Problem

OUT_OF_SERVICE = LOW_PRESSURE | HIGH_PRESSURE | SERVICE
BRIM_M = 1e-4
MAX_EXAMINED = 40  # failed days, in search of the cause
OUTWARDS = np.array([-1, 1])


class Breaches(NamedTuple):
    broken: Bools
    """By sample."""
    excess_m: Floats
    """By (sample, node, least or most): how far a pressure goes beyond the rule's limit."""


def has_rule_of_service(problem: Problem) -> bool:
    return bool(problem.own) and problem.case.rules.service == "baseline"


def _find_pressures_m(problem: Problem, run: Trajectories) -> Floats:
    """By (sample, node, lowest or highest), over the whole horizon."""
    outermost_m = np.fmax.reduce([OUTWARDS * extremes.head_m for extremes in run.extremes])
    return np.asarray(OUTWARDS * outermost_m - problem.network.elevation_m[:, None])


def _mark_full(problem: Problem, run: Trajectories) -> Bools:
    """By (sample, step, tank): whether it is full at some moment of the step."""
    highest_m = np.stack(
        [extremes.head_m[:, : problem.network.tanks, 1] for extremes in run.extremes], axis=1
    )
    top_m = np.array([tank.bottom_m + tank.max_level_m for tank in problem.case.tanks])
    return np.asarray(highest_m > top_m - BRIM_M)


class ServiceDays:
    """The rule for one plan, on the fine hydraulics."""

    def __init__(self, fine: Refined, settings: Floats) -> None:
        self._fine = fine
        self._settings = settings
        problem = fine.problem
        assert problem.own
        self._limits_m = np.tile(OUTWARDS * np.inf, (problem.network.nodes, 1))
        for side, limits_m in enumerate(
            (problem.own.service.least_pressure_m, problem.own.service.most_pressure_m)
        ):
            self._limits_m[[problem.network.node_index[name] for name in limits_m], side] = list(
                limits_m.values()
            )

    @cached_property
    def _under_own_controls(self) -> Problem:
        own = operate_on_triggers(self._fine.problem, TriggerTable())
        return own.with_simulator(own.simulator.with_hydraulic_step(self._fine.substep_s))

    def judge(self, scenarios: Scenarios, run: Trajectories) -> Breaches:
        """`run` is the plan's on those scenarios."""
        problem = self._fine.problem
        found = Breaches(np.zeros(len(run.faults), bool), np.zeros((len(run.faults), *self._limits_m.shape)))
        if not len(rows := np.flatnonzero((run.faults & OUT_OF_SERVICE).any(axis=1))):
            return found
        doubtful = scenarios.take(rows)
        planned = simulate(problem, self._settings, doubtful, details=True)
        own = simulate(self._under_own_controls, 0 * self._settings, doubtful, details=True)
        own_m = _find_pressures_m(problem, own)
        of_the_day_m = np.stack(
            [find_least_pressure_m(own_m[..., 0]), find_most_pressure_m(own_m[..., 1])], axis=-1
        )
        outer_m = np.maximum(OUTWARDS * self._limits_m, OUTWARDS * of_the_day_m)
        found.excess_m[rows] = np.fmax(OUTWARDS * _find_pressures_m(problem, planned) - outer_m, 0)
        fails, own_fails = ((one.faults & SERVICE).any(axis=1) for one in (planned, own))
        found.broken[rows] = (fails & ~own_fails) | (found.excess_m[rows] > HEAD_TOLERANCE_M).any(axis=(1, 2))
        return found

    def tighten(self, problem: Problem, scenarios: Scenarios) -> Problem:
        """The problem with what would have kept the plan in service on those scenarios.

        A tank that is full as the service fails, and is not planned to be, gets upper margins. Where none is, each
        pressure must stay further inside than the plan's, by as much as it was missed.
        """
        fine = self._fine.problem
        breaches = self.judge(scenarios, simulate(fine, self._settings, scenarios))
        if not len(rows := np.flatnonzero(breaches.broken)[:MAX_EXAMINED]):
            return problem
        planned = simulate(fine.with_simulator(problem.simulator), self._settings, details=True)
        failed = simulate(fine, self._settings, scenarios.take(rows), details=True)
        overfilled = _mark_full(problem, failed) & ~_mark_full(problem, planned)
        to_blame = np.asarray((overfilled & (failed.faults & OUT_OF_SERVICE > 0)[..., None]).any(axis=1))
        excess_m = breaches.excess_m[rows][~to_blame.any(axis=1)].max(axis=0, initial=0)
        room_m = OUTWARDS * (self._limits_m - _find_pressures_m(problem, planned)[0])
        head_m = np.tile(np.where(excess_m > HEAD_TOLERANCE_M, room_m + excess_m, 0), (problem.steps, 1, 1))
        no_flow_margins = np.zeros((len(head_m), problem.network.links, 2))
        return problem.with_watched_tops(to_blame.sum(axis=0) > 0).with_hydraulic_margins(
            head_m, no_flow_margins
        )
