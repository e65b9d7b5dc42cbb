"""Scoring an operation against the operators' rules, step by step. Controllers and a station's log share it."""

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.problem.problem import Problem
from stochopt.control.loop.trajectories import Disturbances
from stochopt.evaluation.operation import POWER_TOLERANCE_KW
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3


def name_rules(problem: Problem) -> list[str]:
    """Those that are scored, in the order of `RuleScorer.score`."""
    rules = problem.case.rules
    others = ["timed level limits"] * rules.narrows_levels + ["power caps"] * bool(rules.power_caps)
    return [check.name for check in problem.path_rules.checks] + others


class RuleScorer:
    """It takes the steps of many runs in order. Each run's visits are waived by its own flows."""

    def __init__(self, problem: Problem, disturbances: Disturbances) -> None:
        self._problem = problem
        self._calendar = calendar = disturbances.calendar
        self.due = calendar.due[:, None]
        """By (step, run or one for all, visit)."""
        if any(visit.waived_above_m3 is not None for visit in problem.case.rules.level_visits):
            by_run = disturbances.flow_m3h.swapaxes(0, 1)
            self.due = np.stack(
                [calendar.with_waivers(problem.case, flow_m3h).due for flow_m3h in by_run], axis=1
            )

    def score(
        self,
        step: int,
        memory: Floats,
        flow_m3h: Floats,
        running_h: Floats,
        path_m3: Floats,
        peak_kw: Floats,
        drawn_m3: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """The memory after a step, and the excess by (run, rule). `path_m3` is by (moment, run, tank)."""
        rules = self._problem.case.rules
        now = self._calendar.at(step)._replace(due=self.due[step])
        turning_m3 = np.array([path_m3.min(axis=0), path_m3.max(axis=0)])
        memory, excess = self._problem.path_rules.advance(
            memory, now, flow_m3h, running_h, turning_m3, drawn_m3
        )
        others = []
        if rules.narrows_levels:
            beyond_m3 = np.maximum(now.floor_m3 - path_m3[-1], path_m3[-1] - now.ceiling_m3)
            others.append(beyond_m3.sum(axis=1, where=beyond_m3 > REPLAY_TOLERANCE_M3))
        if rules.power_caps:
            others.append(np.where(peak_kw > now.cap_kw + POWER_TOLERANCE_KW, peak_kw - now.cap_kw, 0.0))
        return memory, np.column_stack([excess, *others])
