"""Switching more often, where a tank of an .inp file is too small for the step, or the prices change within it.

The file's own controls stop a pump the moment that its tank is full. A schedule cannot, and it may not run the
pump against the full tank, so steps in which a tank turns over leave a dear schedule, or none at all.
"""

import numpy as np
import pandas as pd

from formulations.common.spelling import name_option
from formulations.common.timeline import MAX_STEPS, describe_duration
from formulations.pumping.case.case import Case
from formulations.pumping.problem.problem import Problem
from stochopt.planning.inputs import find_price_step_s, list_price_changes_s

MIN_STEP_S = 300
STEPS_A_TURNOVER = 4  # so that the level can be held near either end of the tank


def find_shorter_step(problem: Problem) -> tuple[int, str] | None:
    """A step in seconds and a note, if a tank turns over within the case's own."""
    case = problem.case
    step_s = case.horizon.step_s
    if not (case.epanet and problem.own) or case.epanet.step_is_given or case.rules.service == "none":
        return None
    turnover_s = problem.own.run.turnover_s
    shorter_s = [s for s in range(MIN_STEP_S, step_s, 60) if step_s % s == 0]
    if turnover_s >= step_s or not shorter_s:
        return None
    new_step_s = max((s for s in shorter_s if STEPS_A_TURNOVER * s <= turnover_s), default=shorter_s[0])
    note = (
        f"A tank can fill or empty in {describe_duration(turnover_s)}, within one step. So the pumps may switch every "
        f"{describe_duration(new_step_s)}; {name_option('--step-minutes', '`case.with_step`')} sets another step."
    )
    return new_step_s, note


def find_billed_step_s(case: Case, prices: pd.Series | None) -> int:
    """The longest step within which neither those prices nor the tariff's change."""
    horizon = case.horizon
    least_s = max(MIN_STEP_S, -(-horizon.steps * horizon.step_s // MAX_STEPS))
    finest = case.with_step(find_price_step_s(horizon.step_s, np.ones(1), least_s) / 60)
    tariff = finest.tariff if prices is None else finest.tariff.changed(bands=None, price_per_kwh=0.0)
    changes = ~np.isclose(np.diff(tariff.prices_per_kwh(finest.horizon)), 0)
    change_s = (np.flatnonzero(changes) + 1.0) * finest.horizon.step_s
    if prices is not None:
        change_s = np.r_[change_s, list_price_changes_s(prices, horizon)]
    return find_price_step_s(horizon.step_s, change_s, least_s)
