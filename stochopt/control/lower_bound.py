"""A lower bound for closed-loop control: the least cost of each sample, with all of its flows known beforehand.

A controller may switch at any moment, so a bound on whole steps would not cover it. Here a step is an occupation
measure: the share of it that each zone spends in each mode at each node of a grid of fills. Every trajectory has
one, and in each step that keeps the balances of the water and of its potential energy:

    Δ fill = ∫ gain dt            Δ (fill²) = 2 ∫ fill · gain dt

The second keeps a plan from pumping at low levels and drawing at high ones. With fill² relaxed to any value between
its tangents and its secant, the least cost is a linear programme. It leaves out the rules on switching.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.hydraulics.zones import States
from formulations.pumping.problem.fine_steps import HeunSteps
from formulations.pumping.problem.mode_effects import ModeEffects
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.tiers import may_change_tier
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.trajectories import Disturbances
from stochopt.control.shares import Shares, state_shares
from stochopt.runtime.budget import Budget
from stochopt.runtime.parallel import map_in_order

NODES = {1: 7, 2: 4, 3: 3}  # of each tank's grid, by a zone's tanks; with more it has the corners alone
TANGENTS = 13
GRID_ERROR = 1e-4  # of the cost, for the curvature of the hydraulics between the nodes
MAX_COLUMNS = 200_000
SAMPLES_AT_ONCE = 25


class SampleBound(NamedTuple):
    cost: float
    keeps_limits: bool
    """If no operation can, the cost is that of crossing them at the water's value, as a controller's is."""


def _list_ways(problem: Problem, modes: Modes, pumps_differ: bool) -> Iterator[Floats]:
    """The modes' settings, with every choice of a pool's pumps where those are drawn apart."""
    pools = [list(pool.switches) for pool in problem.pools] if pumps_differ else []
    for settings in modes.settings:
        running = (
            [set(own) for own in itertools.combinations(pool, (settings[pool] > 0).sum())] for pool in pools
        )
        for chosen in itertools.product(*running):
            way = settings.copy()
            for pool, own in zip(pools, chosen, strict=True):
                way[pool] = [settings[pool].max() * (switch in own) for switch in pool]
            yield way


class ForesightBound:
    def __init__(self, plant: Plant, truth: Disturbances, water_value: Floats) -> None:
        self._plant = plant
        self._truth = truth
        self._worth = water_value * plant.range_m3
        problem = plant.problem
        most = MAX_COLUMNS // truth.steps + 1
        self._ways = [
            np.array(list(itertools.islice(_list_ways(problem, modes, len(truth.loss_terms) > 1), most)))
            for modes in problem.modes
        ]
        self._grids = []
        for zone in problem.zones:
            nodes = list(
                itertools.product(np.linspace(0, 1, NODES.get(len(zone.tanks), 2)), repeat=len(zone.tanks))
            )
            self._grids.append(grid := np.zeros((len(nodes), plant.network.tanks)))
            grid[:, zone.tanks] = nodes

    def explain_refusal(self) -> str | None:
        if may_change_tier(self._plant.problem):
            return "the energy may reach another tier of the tariff"
        columns = self._truth.steps * sum(
            len(w) * len(g) for w, g in zip(self._ways, self._grids, strict=True)
        )
        return f"its programme would have over {MAX_COLUMNS:,} variables" if columns > MAX_COLUMNS else None

    def _tabulate(self, problem: Problem, loss_terms: Floats) -> Iterator[ModeEffects]:
        """By zone, with a column for each of its ways at each node. A way that works at any node is usable."""
        for zone, ways, grid in zip(problem.zones, self._ways, self._grids, strict=True):
            at = np.arange(problem.steps).repeat(len(grid))
            volume_m3 = np.tile(self._plant.volume_m3(grid), (problem.steps, 1))
            head_m = problem.network.fixed_heads_m(volume_m3, problem.source_head_m[at])
            solved = [
                zone.solve(
                    way, head_m, problem.injection_m3s[at], States.blank(problem.network, len(at)), loss_terms
                )
                for way in ways
            ]
            inflow_m3s, power_kw, faults = (
                np.hstack([getattr(one, key).reshape(problem.steps, len(grid), -1) for one in solved])
                for key in ("tank_inflow_m3s", "power_kw", "faults")
            )
            works = (faults.reshape(problem.steps, len(ways), -1) == 0).any(axis=2) & problem.available(ways)
            gain = inflow_m3s * self._plant.step_s / self._plant.range_m3
            yield ModeEffects(gain, power_kw, works.repeat(len(grid), axis=1), np.zeros(0))

    def _tie_to_levels(
        self, stated: Shares, effects: list[ModeEffects], first: Floats, may_cross: bool
    ) -> np.ndarray:
        """Returns the rows of the potential energy."""
        plant = self._plant
        programme, fill = stated.programme, stated.fill
        least = stated.direct + sum(own.gain.min(axis=1) for own in effects)
        most = stated.direct + sum(own.gain.max(axis=1) for own in effects)
        if may_cross:  # a level then stands still at its limit
            least, most = least.clip(max=0), most.clip(0)
        # A plant that is defined by its step takes the flows of each hydraulic step at its first level.
        fastest = np.maximum(most, -least)
        lag = 0.0 if isinstance(plant.simulator, HeunSteps) else fastest * plant.substep_s / plant.step_s
        none = np.zeros(fill.shape)
        before = np.r_[first[None], none[1:]]

        mean = programme.add_columns(none)
        bulge = (most - least) / 8 + lag  # the most by which the mean differs from that of the two ends
        near_the_ends = programme.add_rows(before / 2 - bulge, before / 2 + bulge)
        programme.put(near_the_ends, mean, 1.0)
        programme.put(near_the_ends, fill, -0.5)
        programme.put(near_the_ends[1:], fill[:-1], -0.5)

        square = programme.add_columns(none)
        touching = np.linspace(0, 1, TANGENTS)[:, None, None]
        tangents = programme.add_rows(none - touching**2, np.inf)
        secant = programme.add_rows(-np.inf, none)
        for rows, slope in ((tangents, 2 * touching), (secant, 1.0)):
            programme.put(rows, square, 1.0)
            programme.put(rows, fill, -slope)
        energy = programme.add_rows(before**2, before**2 + lag * fastest)
        programme.put(energy, square, 1.0)
        programme.put(energy[1:], square[:-1], -1.0)
        programme.put(energy, mean, -2 * stated.direct)

        for zone, share, own, grid in zip(
            plant.problem.zones, stated.shares, effects, self._grids, strict=True
        ):
            nodes = np.tile(grid, (share.shape[1] // len(grid), 1))
            programme.put(energy[:, None], share[..., None], -2 * nodes * own.gain)
            same_mean = programme.add_rows(none[:, zone.tanks])
            programme.put(same_mean, mean[:, zone.tanks], -1.0)
            programme.put(same_mean[:, None], share[..., None], nodes[:, zone.tanks])
        return energy

    def _state_sample(self, sample: Disturbances) -> Problem:
        price_per_kwh = sample.price_per_kwh.copy()
        if sample.price_error_per_kwh is not None:
            price_per_kwh[:, self._plant.problem.market] += sample.price_error_per_kwh[:, 0]
        billing = sample.billing.during(sample.index, sample.billing.paid_kw)
        inputs = sample.flow_m3h[:, 0], sample.source_head_m, sample.in_service, sample.calendar
        return self._plant.problem.with_inputs(price_per_kwh, *inputs, billing)

    def _bound(self, run: int) -> SampleBound:
        sample = self._truth.of(slice(run, run + 1))
        problem = self._state_sample(sample)
        effects = list(self._tabulate(problem, sample.loss_terms))
        fill_range, cap_kw = problem.fill(problem.calendar.limits_m3), problem.calendar.cap_kw
        for keeps_limits in (True, False):
            stated = state_shares(problem, effects, fill_range, self._worth, cap_kw)
            energy = self._tie_to_levels(stated, effects, problem.fill(problem.initial_m3), not keeps_limits)
            if not keeps_limits:
                spilled, short = (
                    stated.programme.add_columns(0.0 * stated.fill + worth.clip(0))
                    for worth in (-self._worth, self._worth)
                )
                stated.programme.put(stated.balance, spilled, 1.0)
                stated.programme.put(energy, spilled, 2.0)
                stated.programme.put(stated.balance, short, -1.0)
            if found := stated.programme.solve(Budget()):
                return SampleBound(found.objective - GRID_ERROR * abs(found.objective), keeps_limits)
            effects = [own._replace(usable=np.ones_like(own.usable)) for own in effects]
            fill_range, cap_kw = np.arange(2.0)[:, None, None] + 0 * fill_range, cap_kw + np.inf
        raise ArithmeticError("the bound of a sample could not be worked out")

    def bound_samples(self, budget: Budget) -> list[SampleBound]:
        found: list[SampleBound] = []
        for runs in np.array_split(np.arange(self._truth.runs), -(-self._truth.runs // SAMPLES_AT_ONCE)):
            budget.progress(f"Bounding sample {runs[0] + 1:,} of {self._truth.runs:,}")
            found += map_in_order(self._bound, runs.tolist(), threads=True)
        return found
