"""The pump schedule as a mixed-integer linear programme, in Pyomo.

One binary y[t, z, m] says that zone z runs in mode m at step t. A mode's tank inflows and power are planes
in the volumes, fitted to the nonlinear hydraulics. The product of a binary and a volume is written
exactly, as a share w[t, z, m, k] of that volume. If no flow or power depends on a level, nothing is
approximated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.stats import qmc

from formulations.arrays import Floats, Ints
from formulations.pumping.hydraulics import States
from formulations.pumping.problem import VOLUME_TOLERANCE_M3, Problem
from formulations.pumping.switching import SwitchingRule
from formulations.pumping.switching_model import add_switching_rules

FIT_POINTS = 64


@dataclass(frozen=True)
class Plane:
    """Rows are the constant and then the slope in each of the zone's tanks' fill; columns, inflows and power."""

    terms: Floats
    least_fill: Floats
    most_fill: Floats
    """The box of fills in which the mode was seen to keep its flow and pressure limits."""


def _fit_planes(problem: Problem) -> dict[tuple[int, int, int], Plane]:
    """By (step, zone, mode). Modes that break a limit at every level tried are left out."""
    network, planes = problem.network, {}
    fill = np.vstack(
        [qmc.Halton(network.tanks, scramble=False).random(FIT_POINTS - 1), np.ones(network.tanks)]
    )
    volume_m3 = problem.min_m3 + fill * (problem.max_m3 - problem.min_m3)
    for step in range(problem.steps):
        points = np.tile(problem.initial_m3, (FIT_POINTS, 1)) if step == 0 else volume_m3
        fixed_head_m = network.fixed_heads_m(points, problem.source_head_m[step])
        for z, modes in enumerate(problem.modes):
            for m, on in enumerate(modes.on):
                states = States.blank(network, FIT_POINTS)
                modes.zone.solve(on, fixed_head_m, problem.injection_m3s[step : step + 1], states)
                if (good := states.faults == 0).any():
                    seen = fill[good][:, modes.zone.tanks]
                    values = np.column_stack([states.tank_inflow_m3s, states.power_kw])[good]
                    slopes = np.linalg.lstsq(seen - seen.mean(axis=0), values - values[0])[0]
                    terms = np.vstack([values.mean(axis=0) - seen.mean(axis=0) @ slopes, slopes])
                    planes[step, z, m] = Plane(terms, seen.min(axis=0), seen.max(axis=0))
    return planes


def is_exact(problem: Problem) -> bool:
    """Whether continuity alone fixes every flow, and no pressure is limited, so that no level matters."""
    loop_free = all(modes.zone.circuit(on).loops == 0 for modes in problem.modes for on in modes.on)
    return loop_free and not np.isfinite(problem.network.least_head_m).any()


def build_milp(problem: Problem) -> Any:
    """Volumes are written as fills: 0 at a tank's lower limit and 1 at its upper one."""
    planes, range_m3 = _fit_planes(problem), problem.max_m3 - problem.min_m3
    tanks_of = [zone.tanks for zone in problem.zones]
    levels_of = [[] for _ in tanks_of] if is_exact(problem) else tanks_of  # the levels that a zone feels
    modes_at = {
        (t, z): [m for m in range(len(modes)) if (t, z, m) in planes]
        for t in range(problem.steps)
        for z, modes in enumerate(problem.modes)
    }
    model = pyo.ConcreteModel(name="pump schedule")
    model.steps, model.tanks = pyo.RangeSet(0, problem.steps - 1), pyo.RangeSet(0, problem.network.tanks - 1)
    model.choices = pyo.Set(initialize=list(planes), dimen=3)
    model.shares = pyo.Set(initialize=[(t, z, m, k) for t, z, m in planes for k in levels_of[z]], dimen=4)
    model.y = pyo.Var(model.choices, domain=pyo.Binary)
    model.w = pyo.Var(model.shares, bounds=(0, 1))
    model.fill = pyo.Var(model.steps, model.tanks, doc="at the end of the step")
    set_limits(model, problem, problem.low_m3, problem.high_m3)

    def fill_before(t: int, k: int) -> Any:
        return model.fill[t - 1, k] if t else float((problem.initial_m3[k] - problem.min_m3[k]) / range_m3[k])

    def on_plane(t: int, z: int, column: int) -> Any:
        total = 0
        for m in modes_at[t, z]:
            constant, *slopes = planes[t, z, m].terms[:, column].tolist()
            total += constant * model.y[t, z, m]
            total += sum(
                slope * model.w[t, z, m, k]
                for slope, k in zip(slopes, levels_of[z], strict=False)
                if abs(slope) > 1e-9
            )
        return total

    @model.Constraint(list(modes_at))
    def one_mode(model: Any, t: int, z: int) -> Any:
        """Σ_m y[t, z, m] = 1"""
        return sum(model.y[t, z, m] for m in modes_at[t, z]) + 0 * model.fill[t, 0] == 1

    @model.Constraint([(t, z, k) for t, z in modes_at for k in levels_of[z] if modes_at[t, z]])
    def shares_add_up(model: Any, t: int, z: int, k: int) -> Any:
        """Σ_m w[t, z, m, k] = fill[t - 1, k]"""
        return sum(model.w[t, z, m, k] for m in modes_at[t, z]) == fill_before(t, k)

    @model.Constraint(model.shares, ["least", "most"])
    def share_of_chosen_mode(model: Any, t: int, z: int, m: int, k: int, side: str) -> Any:
        """least_fill · y ≤ w ≤ most_fill · y"""
        plane, axis = planes[t, z, m], tanks_of[z].index(k)
        if side == "least":
            return model.w[t, z, m, k] >= float(plane.least_fill[axis]) * model.y[t, z, m]
        return model.w[t, z, m, k] <= float(plane.most_fill[axis]) * model.y[t, z, m]

    @model.Constraint(model.steps, model.tanks)
    def tank_balance(model: Any, t: int, k: int) -> Any:
        """V[t, k] = V[t - 1, k] + Δt · (direct inflow + Σ_z inflow from zone z)"""
        inflow_m3s = float(problem.injection_m3s[t, k]) + sum(
            on_plane(t, z, k) for z, tanks in enumerate(tanks_of) if k in tanks
        )
        return model.fill[t, k] == fill_before(t, k) + float(problem.step_s[t] / range_m3[k]) * inflow_m3s

    def count(t: int, z: int, counts: Ints) -> Any:
        return sum(int(counts[m]) * model.y[t, z, m] for m in modes_at[t, z])

    def running(t: int, rule: SwitchingRule) -> Any:
        zones = ((z, modes.running(rule)) for z, modes in enumerate(problem.modes))
        return sum(count(t, z, counts) for z, counts in zones if counts is not None)

    model.pump_steps = pyo.Var(model.steps, range(len(problem.pools)), domain=pyo.NonNegativeIntegers)

    @model.Constraint(model.pump_steps.index_set())
    def pump_steps_add_up(model: Any, t: int, pool: int) -> Any:
        """N[t] = N[t - 1] + n[t]. Branching on these totals settles many equivalent schedules at once."""
        now = sum(count(t, z, modes.counts[:, pool]) for z, modes in enumerate(problem.modes))
        return model.pump_steps[t, pool] == (model.pump_steps[t - 1, pool] if t else 0) + now

    add_switching_rules(model, problem, running)
    model.cost = pyo.Objective(
        expr=sum(float(problem.cost_per_kw[t]) * on_plane(t, z, -1) for t, z in modes_at)
    )
    return model


def set_limits(model: Any, problem: Problem, low_m3: Floats, high_m3: Floats) -> None:
    limits_m3 = np.array([low_m3 - VOLUME_TOLERANCE_M3, high_m3 + VOLUME_TOLERANCE_M3])
    low, high = (limits_m3 - problem.min_m3) / (problem.max_m3 - problem.min_m3)
    for (t, k), fill in model.fill.items():
        fill.bounds = float(low[t, k]), float(high[t, k])
