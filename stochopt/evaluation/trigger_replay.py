"""The evaluator for trigger levels. EPANET's unbroken run decides, and its run by steps gives the tables."""

from dataclasses import replace

import numpy as np

from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.epanet_replay import cost_energy
from stochopt.evaluation.replay import Replay, replay


def replay_triggers(problem: Problem) -> Replay:
    """For a problem with `triggers`."""
    stepped = replay(problem, np.zeros((problem.steps, problem.network.switches)))
    whole = stepped.epanet
    assert whole
    run = whole._run
    step_peak_kw = run.find_peaks_kw(problem.boundaries_s)
    peak_charge = float(problem.billing.charge_power(step_peak_kw))
    power_kw = run.average_per_step(run.power_kw, problem.boundaries_s)
    energy_cost = cost_energy(problem, run)
    return replace(
        stepped,
        cost=energy_cost + whole._water_cost + whole._start_cost + peak_charge,
        energy_cost=energy_cost,
        water_cost=whole._water_cost,
        start_cost=whole._start_cost,
        peak_charge=peak_charge,
        peak_kw=run.peak_kw,
        energy_kwh=float(power_kw.sum(axis=1) @ problem.step_s / 3600),
        pump_power_kw=power_kw,
        volume_m3=problem.network.volume_m3(run.find_levels_m(problem.boundaries_s[1:])),
        violations=whole.violations,
        first_bad_step=None,
        _step_peak_kw=step_peak_kw,
    )
