"""What happened in a closed loop, and what it cost."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.scoring import name_rules
from stochopt.control.loop.trajectories import Disturbances
from stochopt.evaluation.replay import REPLAY_TOLERANCE_M3


def _mark_clear_days(broken: Bools, day: Ints) -> Bools:
    return np.asarray(~np.logical_or.reduceat(broken, np.flatnonzero(np.diff(day, prepend=-1))))


@dataclass(frozen=True)
class Record:
    """By (step, run), and by tank where that applies."""

    volume_m3: Floats
    """At the step's end."""
    range_m3: Floats
    """By (least or most, run, tank): the volumes that were reached at any time."""
    overflow_m3: Floats
    shortfall_m3: Floats
    energy_kwh: Floats
    market_kwh: Floats
    """The part of it that is on the case's own tariff."""
    energy_cost: Floats
    water_cost: Floats
    pumped_m3h: Floats
    """By all the pumps together, if the case has rules that need it."""
    starts: Floats
    start_cost: Floats
    faulty: Bools
    """Whether a flow or pressure limit, or a condition, was broken."""
    broken: Bools
    """By (step, run, stated limit on a pressure or flow)."""
    cornered: Bools
    limited: Bools
    """Whether other settings were made, to keep a flow, pressure or power limit."""
    overruled: Bools
    """Whether an interlock kept the settings from being made."""
    cut_out: Bools
    """Whether a cut-out stopped pumps."""
    excess: Floats
    """By (step, run, rule of `name_rules`), in each rule's unit. It is 0 where the rule was kept."""
    disturbances: Disturbances
    settings: Floats
    """By (step, switch): the first run's means."""

    @classmethod
    def blank(cls, plant: Plant, disturbances: Disturbances) -> Self:
        shape = disturbances.steps, disturbances.runs
        by_tank = (*shape, plant.network.tanks)
        return cls(
            volume_m3=np.zeros(by_tank),
            range_m3=np.tile(plant.problem.initial_m3, (2, disturbances.runs, 1)),
            overflow_m3=np.zeros(by_tank),
            shortfall_m3=np.zeros(by_tank),
            energy_kwh=np.zeros(shape),
            market_kwh=np.zeros(shape),
            energy_cost=np.zeros(shape),
            water_cost=np.zeros(shape),
            pumped_m3h=np.zeros(shape),
            starts=np.zeros(shape),
            start_cost=np.zeros(shape),
            faulty=np.zeros(shape, bool),
            broken=np.zeros((*shape, len(plant.problem.stated_limits)), bool),
            cornered=np.zeros(shape, bool),
            limited=np.zeros(shape, bool),
            overruled=np.zeros(shape, bool),
            cut_out=np.zeros(shape, bool),
            excess=np.zeros((*shape, len(name_rules(plant.problem)))),
            disturbances=disturbances,
            settings=np.zeros((disturbances.steps, plant.network.switches)),
        )

    def read_meters(self, plant: Plant, step: int, metered: Floats) -> None:
        """Take down a step's kWh and m3, by (run, meter)."""
        network, market, hours = plant.network, plant.problem.market, plant.step_s / 3600
        self.energy_kwh[step] = network.add_up_kw(metered)
        self.market_kwh[step] = 0.0 if market is None else metered[:, market]
        self.water_cost[step] = metered[:, network.water_meters] @ network.water_per_m3
        cost = hours * self.disturbances.cost_per_hour(step, metered / hours, market)
        self.energy_cost[step] = cost - self.water_cost[step]

    def reach(self, volume_m3: Floats) -> None:
        """Widen the range by volumes, given by (time, run, tank)."""
        both = np.concatenate([self.range_m3, volume_m3])
        self.range_m3[:] = both.min(axis=0), both.max(axis=0)

    @property
    def breaches(self) -> Bools:
        return self.excess > 0

    @property
    def crossed(self) -> Bools:
        """By (lower or upper limit, step, run, tank)."""
        return np.stack([self.shortfall_m3, self.overflow_m3]) > REPLAY_TOLERANCE_M3

    def days_within_limits(self, day: Ints) -> Bools:
        """By (day, run), given each step's day: whether no limit of any kind was broken."""
        return _mark_clear_days(self.crossed.any(axis=(0, 3)) | self.faulty, day)

    def days_within_rules(self, day: Ints) -> Bools:
        """Likewise, whether none of the operators' rules was."""
        return _mark_clear_days(np.asarray(self.breaches.any(axis=2)), day)

    def peak_kw(self, plant: Plant) -> Floats:
        return np.asarray(self.energy_kwh.max(axis=0) * 3600 / plant.step_s)

    def measure_peaks_kw(self, plant: Plant) -> Floats:
        """By (run, peak of the billing), on the mean power of each step."""
        power_kw = self.energy_kwh * 3600 / plant.step_s - self.disturbances.site.surplus_kw[:, None]
        peaks_kw = [(power_kw * weights[:, None]).max(axis=0) for weights in self.disturbances.peak_weights.T]
        return np.reshape(peaks_kw, (-1, power_kw.shape[1])).T

    def charge_peaks(self, plant: Plant) -> Floats:
        return self.disturbances.billing.charge(self.measure_peaks_kw(plant))

    def cost_parts(self, plant: Plant, water_value: Floats, initial_m3: Floats) -> dict[str, Floats]:
        """For each run. Pumping that was left undone is charged, be it by the final level or by crossing a limit."""
        undone_m3 = np.where(water_value > 0, self.shortfall_m3.sum(axis=0), self.overflow_m3.sum(axis=0))
        return {
            "energy": self.energy_cost.sum(axis=0),
            **({"water": self.water_cost.sum(axis=0)} if plant.network.water_per_m3.any() else {}),
            "starts": self.start_cost.sum(axis=0),
            "peak": self.charge_peaks(plant),
            "stored_water": (initial_m3 - self.volume_m3[-1]) @ water_value,
            "unpumped_water": undone_m3 @ np.abs(water_value),
        }
