"""Monte Carlo's short cuts leave its verdicts as they are."""

import numpy as np
import pytest
from scipy.stats import binom

import stochopt
from formulations.common.risk import SHARED, Risk
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.problem import fine_steps
from formulations.pumping.problem.dynamics import simulate
from stochopt.evaluation.monte_carlo import mark_crossings
from stochopt.evaluation.screening import PILOT_SAMPLES, Screen
from stochopt.evaluation.sequential import sample_in_groups
from stochopt.evaluation.statistics import judge_reliability


def plan_at_the_limits(seed, pressures=False):
    """A plan without risk, which half of all samples take beyond some limit. Its pumps' curves are uncertain too."""
    case = stochopt.generate(2, steps=12, seed=seed).with_demand_error(0.15)
    case = case.changed(pumps=[pump.changed(head_relative_sd=0.02) for pump in case.pumps])
    settings = stochopt.solve(case, risk="none", node_limit=2_000).schedule[[k.id for k in case.switches]]
    if pressures:
        heads_m = stochopt.replay(stochopt.Problem(case), settings.to_numpy()).node_head_m.min(axis=0)
        last = case.junctions[-1]
        case = case.with_min_pressures({last.id: heads_m[-1] - last.elevation_m - 1.5})
    return stochopt.Problem(case), settings.to_numpy(float)


@pytest.mark.parametrize(("seed", "pressures"), [(0, False), (1, True), (2, False)])
def test_screened_samples_cross_the_limits_that_they_cross_on_the_fine_hydraulics(seed, pressures):
    problem, settings = plan_at_the_limits(seed, pressures)
    fine, uncertainty, rng = (
        fine_steps.refine(problem, settings),
        Uncertainty(problem),
        np.random.default_rng(0),
    )
    screen = Screen(fine, settings, uncertainty.draw(PILOT_SAMPLES, rng))
    drawn = uncertainty.draw(6_000, rng)
    screened, exact = screen.simulate(drawn), simulate(fine.problem, settings, drawn, watch_limits=True)
    crossed = mark_crossings(problem, exact.turning_m3)
    assert crossed.any(axis=(1, 2, 3)).mean() > 0.05
    assert (mark_crossings(problem, screened.turning_m3) == crossed).all()
    broken = problem.stated_limits.broken(exact.limit_excess)
    assert broken.any() == pressures and (problem.stated_limits.broken(screened.limit_excess) == broken).all()
    assert screened.cost == pytest.approx(exact.cost, rel=2e-3)
    assert (screened.cost != exact.cost).mean() > 0.1  # so many were spared the fine run


def test_one_schedule_is_refined_once_and_another_afresh(monkeypatch):
    problem, settings = plan_at_the_limits(0)
    runs = []
    monkeypatch.setattr(fine_steps, "simulate", lambda *given: runs.append(1) or simulate(*given))
    first = fine_steps.refine(problem, settings)
    count = len(runs)
    assert fine_steps.refine(problem.with_margins(problem.margins_m3 + 1), settings)[1:] == first[1:]
    assert len(runs) == count > 0
    assert fine_steps.refine(problem, 0 * settings).error != first.error
    assert (
        fine_steps.refine(problem.replace(initial_m3=problem.min_m3), 0 * settings) and len(runs) >= count + 4
    )


def run_round(reliability, seed, may_give_up=True):
    failed = np.random.default_rng(seed).random(20_000) > reliability
    seen = []

    def sum_up(confidence):
        own = failed[: 1_000 * len(seen)]
        counts, groups = np.array([own.sum()]), np.array([SHARED])
        return judge_reliability(Risk(alpha=0.97), counts, groups, own, 1.0 * own, confidence, str)

    return sample_in_groups([1_000] * 20, seen.extend, sum_up, 0.95, may_give_up=may_give_up)


def test_a_round_gives_up_on_a_plan_that_fails_and_hardly_ever_on_one_that_would_hold():
    assert (run_round(0.95, 0).samples, run_round(0.95, 0, may_give_up=False).samples) == (4_000, 20_000)
    rounds = [run_round(0.9742, seed) for seed in range(200)]
    would_hold = [run_round(0.9742, seed, may_give_up=False).holds for seed in range(200)]
    assert all(
        found.samples == 20_000 and holds
        for found, holds in zip(rounds, would_hold, strict=True)
        if found.holds
    )
    assert sum(would_hold) - sum(found.holds for found in rounds) <= binom.ppf(0.99, 200, 0.01)
