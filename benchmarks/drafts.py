"""Cases drafted from the logs of stations whose truth is known: python -m benchmarks.drafts

Each seeded station has three equal pumps behind a rising main, and trigger levels that run one, two or three at once.
Its log has meters' errors of 1%, and every other log has one flow meter for the whole station. A case is drafted from
the first ten days. On the next four, `mpc` runs on the draft, and what it did is repeated on the true station by a
simulation that shares no code with the product. `mpc` also runs on the true curves, within the draft's limits.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stochopt
from benchmarks.common import save_results
from formulations.common.arrays import Floats

STATIONS = 20
FITTED_DAYS = 10
TESTED_DAYS = 4
PUMPS = ("P1", "P2", "P3")
FREEBOARD_M = 0.1  # from the highest trigger level to the overflow
METER_ERROR = 0.01
TIMES = pd.date_range("2024-05-01", periods=(FITTED_DAYS + TESTED_DAYS + 1) * 1440, freq="min", tz="UTC")
START = TIMES[FITTED_DAYS * 1440]


@dataclass(frozen=True)
class Station:
    at_once: int
    outlet_m: float
    shutoff_m: float
    fall_s2_m5: float
    main_s2_m5: float
    best_m3s: float
    """The flow of the best efficiency, which is 75%."""
    area_m2: float
    inflow_m3h: Floats
    """By minute."""
    prices: pd.Series

    @classmethod
    def draw(cls, seed: int) -> "Station":
        rng = np.random.default_rng([seed, 30])
        at_once, outlet_m, duty_m3s = 1 + seed % 3, rng.uniform(10, 30), rng.uniform(0.05, 0.25)
        main = rng.uniform(0.03, 0.4) / at_once * outlet_m / duty_m3s**2
        duty_m = outlet_m - 2 + main * duty_m3s**2
        shutoff_m = rng.uniform(1.3, 1.8) * duty_m
        fall = (shutoff_m - duty_m) / duty_m3s**2
        counts = np.array([at_once - 1, at_once])
        fewer_m3h, most_m3h = 3600 * counts * np.sqrt((shutoff_m - outlet_m + 2) / (fall + main * counts**2))
        hours = np.arange(len(TIMES)) / 60
        noise = np.convolve(rng.normal(0, 0.03, len(TIMES) // 60 + 3), np.ones(3) / 3**0.5, "valid")
        shape = (1 + 0.3 * np.sin(2 * np.pi * (hours - 8) / 24)) * (
            1 + np.interp(hours, range(len(noise)), noise)
        )
        inflow_m3h = (0.2 * fewer_m3h + 0.8 * most_m3h) * shape / 1.3  # the day's peak needs the last pump
        by_hour = np.arange(len(TIMES) // 60)
        price = 0.12 + 0.05 * np.sin(2 * np.pi * (by_hour - 9) / 24) + rng.normal(0, 0.015, len(by_hour))
        best_m3s, area_m2 = duty_m3s * rng.uniform(0.85, 1.1), 3600 * duty_m3s * rng.uniform(0.9, 1.6)
        prices = pd.Series(price, TIMES[::60])
        return cls(at_once, outlet_m, shutoff_m, fall, main, best_m3s, area_m2, inflow_m3h, prices)

    def run_pumps(self, count: int, level_m: float) -> tuple[float, float]:
        """Each running pump's flow in m3/h, and its power."""
        flow_m3s = np.sqrt(
            (self.shutoff_m - self.outlet_m + level_m) / (self.fall_s2_m5 + self.main_s2_m5 * count**2)
        )
        share = flow_m3s / self.best_m3s
        head_m = self.shutoff_m - self.fall_s2_m5 * flow_m3s**2
        return 3600 * flow_m3s, 9.81 * flow_m3s * head_m / (0.75 * share * (2 - share))

    def make_log(self, seed: int) -> pd.DataFrame:
        """Means over 15 minutes. The pumps take turns, and each further one starts and stops a little higher."""
        level_m, running, turn = 1.5, list[int](), 0
        rows = np.zeros((len(TIMES), 8))
        for row, inflow_m3h in zip(rows, self.inflow_m3h, strict=True):
            if len(running) < self.at_once and level_m > 3.3 - 0.4 * (self.at_once - 1 - len(running)):
                running.append(turn := (turn + 1) % 3)
            elif running and level_m < 0.7 + 0.3 * len(running):
                running.pop(0)
            on = np.isin(range(3), running)
            flow_m3h, power_kw = self.run_pumps(len(running), level_m)
            row[:] = level_m, inflow_m3h, *flow_m3h * on, *power_kw * on
            level_m += (inflow_m3h - flow_m3h * len(running)) / 60 / self.area_m2
        names = [f"{pump} {what}" for what in ("flow (m3/h)", "power (kW)") for pump in PUMPS]
        log = pd.DataFrame(rows, TIMES, ["Level (m)", "Inflow (m3/h)", *names]).resample("15min").mean()
        log["Level (m)"] = rows[::15, 0]
        log[names] *= np.random.default_rng(seed).normal(1, METER_ERROR, (len(log), len(names)))
        if seed % 2:
            log = log.assign(**{"Station flow (m3/h)": log[names[:3]].sum(axis=1)}).drop(columns=names[:3])
        return log.rename_axis("Time").round(3)

    def repeat(self, steps: pd.DataFrame, level_m: float) -> tuple[float, float, float]:
        """The cost of energy, and the last and the highest level, if each pump runs for its share of each step."""
        cost, highest_m = 0.0, level_m
        inflow_m3h = iter(self.inflow_m3h[FITTED_DAYS * 1440 :].tolist())
        for count, price in zip(
            steps.filter(like="setting").sum(axis=1), steps["price_per_kwh"], strict=True
        ):
            whole, part = divmod(count, 1)
            for _ in range(60):
                counts = {int(whole): 1 - part, int(whole) + 1: part}
                totals = [share * k * np.array(self.run_pumps(k, level_m)) for k, share in counts.items()]
                flow_m3h, power_kw = np.sum(totals, axis=0)
                level_m += (next(inflow_m3h) - flow_m3h) / 60 / self.area_m2
                cost += price * power_kw / 60
                highest_m = max(highest_m, level_m)
        return cost, level_m, highest_m

    def put_into(self, draft: stochopt.Case) -> stochopt.Case:
        """The draft with the true curves and main."""
        curves = {
            "head_m_by_flow_m3s": [self.shutoff_m, 0, -self.fall_s2_m5],
            "efficiency_pct_by_flow_m3s": [0, 150 / self.best_m3s, -75 / self.best_m3s**2],
        }
        return draft.changed(
            junctions=[{"id": "j"}],
            pipes=[
                {"id": "main", "from_node": "j", "to_node": "outlet", "resistance_s2_m5": self.main_s2_m5}
            ],
            pumps=[{"id": name, "from_node": "well", "to_node": "j"} | curves for name in PUMPS],
        )


def draft_from_log(station: Station, seed: int) -> tuple[stochopt.Case, stochopt.StationLog]:
    with tempfile.TemporaryDirectory() as folder:
        station.make_log(seed).to_csv(path := Path(folder, "log.csv"))
        (volumes := Path(folder, "volumes.csv")).write_text(
            f"Level (m),Volume (m3)\n0,0\n6,{6 * station.area_m2}\n"
        )
        log = stochopt.read_log(path)
        fitted = stochopt.fit_log(
            log.between(end=START), volumes=volumes, outlet_head_m=station.outlet_m, pool=True
        )
    return fitted.case.starting(START.to_pydatetime()), log


def judge(seed: int, days: int = TESTED_DAYS) -> dict[str, Any]:
    station = Station.draw(seed)
    draft, log = draft_from_log(station, seed)
    settings = stochopt.ForecastSettings(model="profile")
    claimed, on_truth = (
        stochopt.backtest(
            case, ["mpc"], recorded=log, prices=station.prices, days=days, forecast_settings=settings
        )
        for case in (draft, station.put_into(draft))
    )
    first_m = claimed.case.tanks[0].initial_level_m
    cost, last_m, highest_m = station.repeat(claimed.steps("mpc"), first_m)
    cost += (first_m - last_m) * station.area_m2 * claimed.summary()["water_value_per_m3"]["well"]
    return {
        "seed": seed,
        "at_once": station.at_once,
        "drafted_at_once": int(next((rule.at_most or 0 for rule in draft.rules.conditions), len(PUMPS))),
        "main_error": (draft.pipes[0].resistance_s2_m5 or 0) / station.main_s2_m5 - 1
        if draft.pipes
        else None,
        "claimed": claimed.table["saving"]["mpc"],
        "repeated": 1 - cost / claimed.table["cost"]["recorded"],
        "on_true_curves": on_truth.table["saving"]["mpc"],
        "below_overflow_m": max(3.3, log.level_m.max()) + FREEBOARD_M - highest_m,
        "overflow_on_true_curves_m3": on_truth.table["overflow_m3"]["mpc"],
    }


def main() -> None:
    rows = []
    for seed in range(STATIONS):
        rows.append(judge(seed))
        print(rows[-1], flush=True)
    save_results("drafts", rows)


if __name__ == "__main__":
    main()
