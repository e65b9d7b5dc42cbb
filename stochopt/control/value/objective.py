"""The one objective on which a fixed plan, a policy and perfect information are compared.

    cost = energy + starts + demand charges + violation price · (m3 spilled + m3 short + m3 by which rules are missed)
           + final price · (m3 by which the final-level rule is missed)

A level stops at its limit. Modes run for whole steps of the case's own model, which all three share.
A station's flow misses its rule by so many m3 a step, and uneven hours count as the mean flow for that long.
"""

from dataclasses import dataclass

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.problem.rule_calendar import RuleCalendar
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.record import Record


@dataclass(frozen=True)
class PenalisedCost:
    plant: Plant
    violation_price: float
    final_price: float

    def charge_crossing(self, fill: Floats) -> Floats:
        """For fills by (..., tank) that no limit has stopped."""
        least = np.where(self.plant.problem.has_cut_out, -np.inf, 0)
        return np.asarray(self.violation_price * np.abs(fill - fill.clip(least, 1)) @ self.plant.range_m3)

    def charge_timed_limits(self, limits_m3: Floats, fill: Floats) -> Floats:
        """For one step's limits by (lower or upper, tank), and fills that lie within the tanks' own."""
        volume_m3 = self.plant.volume_m3(fill)
        return np.asarray(self.violation_price * np.abs(volume_m3 - volume_m3.clip(*limits_m3)).sum(axis=-1))

    @property
    def _rule_prices(self) -> Floats:
        """By check of the rules with a memory."""
        plant = self.plant
        m3_per_unit = {
            "m3": 1.0,
            "m3/h": plant.step_s / 3600,
            "h": np.abs(plant.problem.flow_m3h).sum(axis=0).mean(),
        }
        return np.array(
            [self.violation_price * m3_per_unit[check.unit] for check in plant.problem.path_rules.checks]
        )

    def follow_rules(
        self, now: RuleCalendar, memory: Floats, choice: Ints, flow_m3h: Floats, fill: Floats
    ) -> tuple[Floats, Floats]:
        """The memory of each row after a step under its choice, and what it pays for the rules that it misses."""
        plant = self.plant
        if not plant.problem.path_rules:
            return memory, np.zeros(len(choice))
        running_h = (plant.choices.settings[choice] > 0) * plant.step_s / 3600
        turning_m3 = plant.volume_m3(np.array([fill.clip(0, 1)] * 2))
        memory, excess = plant.problem.path_rules.advance(memory, now, flow_m3h, running_h, turning_m3)
        return memory, excess @ self._rule_prices

    def charge_ending(self, fill: Floats) -> Floats:
        problem = self.plant.problem
        volume_m3 = self.plant.volume_m3(fill)
        missed_m3 = np.abs(volume_m3 - volume_m3.clip(problem.final_min_m3, problem.final_max_m3))
        return np.asarray(self.final_price * missed_m3.sum(axis=-1))

    def split(self, record: Record) -> dict[str, Floats]:
        """The parts of each run's cost."""
        plant = self.plant
        # The scores go on with the timed limits, and end with the power caps, which an interlock keeps.
        prices = np.r_[self._rule_prices, [self.violation_price] * plant.case.rules.narrows_levels]
        crossed_m3 = (record.overflow_m3 + record.shortfall_m3).sum(axis=(0, 2))
        return {
            "operation": (record.energy_cost + record.water_cost + record.start_cost).sum(axis=0)
            + record.charge_peaks(plant),
            "violations": self.violation_price * crossed_m3
            + record.excess.sum(axis=0)[:, : len(prices)] @ prices,
            "final_level": self.charge_ending(plant.problem.fill(record.volume_m3[-1])),
        }

    def add_up(self, record: Record) -> Floats:
        return np.asarray(np.sum(list(self.split(record).values()), axis=0))
