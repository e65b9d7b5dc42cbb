"""Monte Carlo with one steady state a step, and with the fine hydraulics for the samples that come near a limit.

A pilot sample runs on the fine hydraulics. For each step, least squares then fits what those add to one steady state:

    fine (inflows, power, peak) - steady (inflows, power, peak) ≈ [1, V, steady inflows, steady power] · B_t

The pilot also shows how far that model can be from the fine one, at each limit and step. A sample that comes within
twice that distance of a limit is run again on the fine hydraulics, so that these give every verdict that is close.
"""

from dataclasses import fields, replace

import numpy as np

from formulations.common.arrays import Bools, Floats
from formulations.common.risk import UNCOUNTED
from formulations.pumping.chance.limits import LimitGroups
from formulations.pumping.chance.service_days import has_rule_of_service
from formulations.pumping.problem.built_in_steps import OneSteadyState
from formulations.pumping.problem.dynamics import Scenarios, Trajectories, simulate
from formulations.pumping.problem.fine_steps import HeunSteps, Refined
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.steps import Batch, HydraulicSimulator, Step
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3

PILOT_SAMPLES = 400
MIN_SAMPLES = 8 * PILOT_SAMPLES  # with fewer, the pilot takes what the screen saves
GUARD_FACTOR = 2  # times the largest error in the pilot
MAX_COST_ERROR = 1e-3  # of a sample's cost
MAX_WORK_SHARE = 0.7  # of the steady states of the fine hydraulics


def _list_effects(volume_m3: Floats, power_kw: Floats, peak_kw: Floats) -> Floats:
    return np.column_stack([volume_m3, power_kw, peak_kw])


def _list_regressors(batch: Batch, steady: Step) -> Floats:
    return np.column_stack([batch.volume_m3, steady.states.tank_inflow_m3s, steady.states.power_kw])


class FittedSteps(HydraulicSimulator):
    """One steady state a step, corrected by the fit to one schedule's fine run of a pilot sample."""

    def __init__(self, problem: Problem, settings: Floats, pilot: Scenarios, fine: Trajectories) -> None:
        self._fits = []
        volume_m3 = np.tile(problem.initial_m3, (len(pilot.flow_m3h), 1))
        for step, states in enumerate(fine.states):
            flow_m3h = pilot.flow_m3h[:, :, problem.case_step[step]]
            batch = Batch(settings[None, step], volume_m3, flow_m3h=flow_m3h, loss_terms=pilot.loss_terms)
            steady = OneSteadyState().advance(problem, step, batch)
            volume_m3 = fine.volume_m3[:, step]
            lack = _list_effects(volume_m3, states.power_kw, fine.step_peak_kw[:, step])
            lack -= _list_effects(steady.volume_m3, steady.states.power_kw, steady.peak_kw)
            regressors = _list_regressors(batch, steady)
            centre = regressors.mean(axis=0)
            spread = regressors.std(axis=0)
            spread[spread <= 1e-7 * np.abs(centre) + 1e-9] = np.inf  # only rounding moves it
            slopes = np.linalg.lstsq((regressors - centre) / spread, lack, rcond=1e-4)[0] / spread[:, None]
            self._fits.append((lack.mean(axis=0) - centre @ slopes, slopes))

    def advance(self, problem: Problem, step: int, batch: Batch, details: bool = False) -> Step:
        steady = OneSteadyState().advance(problem, step, batch, details)
        offset, slopes = self._fits[step]
        lack = offset + np.einsum("sr,re->se", _list_regressors(batch, steady), slopes)
        tanks = problem.network.tanks
        return steady._replace(
            volume_m3=steady.volume_m3 + lack[:, :tanks],
            peak_kw=steady.peak_kw + lack[:, -1],
            states=replace(steady.states, power_kw=steady.states.power_kw + lack[:, tanks:-1]),
        )


def _subtract_finite(one: Floats, other: Floats) -> Floats:
    """Zero where a limit is not in force."""
    return np.subtract(one, other, out=np.zeros(one.shape), where=np.isfinite(one) & np.isfinite(other))


class Screen:
    """Runs samples of one schedule."""

    def __init__(self, fine: Refined, settings: Floats, pilot: Scenarios) -> None:
        self._fine = problem = fine.problem
        self._settings = settings
        exact = simulate(problem, settings, pilot, details=True, watch_limits=True)
        self._fitted = problem.with_simulator(FittedSteps(problem, settings, pilot, exact))
        rough = simulate(self._fitted, settings, pilot, watch_limits=True)

        error_m3 = exact.turning_m3 - rough.turning_m3
        self._turning_m3 = error_m3.mean(axis=1, keepdims=True)
        self._guard_m3 = GUARD_FACTOR * np.abs(error_m3 - self._turning_m3).max(axis=1, keepdims=True)
        self._final_guard_m3 = GUARD_FACTOR * np.abs(exact.volume_m3 - rough.volume_m3)[:, -1].max(axis=0)
        error = _subtract_finite(exact.limit_excess, rough.limit_excess)
        self._excess = error.mean(axis=0)
        self._excess_guard = GUARD_FACTOR * np.abs(error - self._excess).max(axis=0)

        clear = ~self._mark_near(self._correct(rough))
        solves = 2 * np.ceil(problem.step_s / fine.substep_s).mean()
        self.is_of_use = bool(
            1 / solves + 1 - clear.mean() <= MAX_WORK_SHARE
            and np.abs(exact.cost - rough.cost).max() <= MAX_COST_ERROR * np.abs(exact.cost).mean()
            and (exact.faulty == rough.faulty)[clear].all()
        )

    @staticmethod
    def may_serve(fine: Refined, samples: int) -> bool:
        """Not where a tank's brim, a cut-out or a control can make the flows jump, which no fit follows."""
        is_smooth = isinstance(fine.problem.simulator, HeunSteps) and not has_rule_of_service(fine.problem)
        return is_smooth and samples >= MIN_SAMPLES

    def _correct(self, rough: Trajectories) -> Trajectories:
        return replace(
            rough,
            turning_m3=rough.turning_m3 + self._turning_m3,
            limit_excess=rough.limit_excess + self._excess,
        )

    def _mark_near(self, rough: Trajectories) -> Bools:
        """By sample. One that is beyond a pressure or flow limit counts too, since its faults are to be exact."""
        problem = self._fine
        outwards_m3 = np.array([-1, 1]) * REPLAY_TOLERANCE_M3
        limits_m3 = np.array([problem.calendar.floor_m3, problem.calendar.ceiling_m3])
        levels = np.abs(rough.turning_m3 - (limits_m3.T + outwards_m3).T[:, None]) <= self._guard_m3
        final_m3 = np.array([problem.final_min_m3, problem.final_max_m3]) + outwards_m3[:, None]
        ends = np.abs(rough.volume_m3[:, -1, None] - final_m3) <= self._final_guard_m3
        ends &= LimitGroups.of(problem).final != UNCOUNTED
        stated = problem.stated_limits.broken(rough.limit_excess + self._excess_guard)
        return np.asarray(levels.any(axis=(0, 2, 3)) | ends.any(axis=(1, 2)) | stated.any(axis=(1, 2)))

    def simulate(self, scenarios: Scenarios) -> Trajectories:
        paths = self._correct(simulate(self._fitted, self._settings, scenarios, watch_limits=True))
        if len(near := np.flatnonzero(self._mark_near(paths))):
            exact = simulate(self._fine, self._settings, scenarios.take(near), watch_limits=True)
            paths.turning_m3[:, near] = exact.turning_m3
            for name in {field.name for field in fields(paths)} - {"turning_m3", "states", "extremes"}:
                if len(by_sample := getattr(paths, name)) == len(paths.volume_m3):  # starts have one row
                    by_sample[near] = getattr(exact, name)
        return paths
