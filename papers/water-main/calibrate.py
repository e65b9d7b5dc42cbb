"""Fit the water main's unprinted inputs to the paper's seven actual days, and compare with Table 4.

    python papers/water-main/calibrate.py          compares the bundled case
    python papers/water-main/calibrate.py --fit    also fits anew from the first guesses, and prints the values

The targets are Table 4's actual energies and costs and Table 5's actual level ranges. They do not determine
thirteen inputs, so a weak pull towards the first guesses settles the rest. The optimal days play no part.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import stochopt

HERE = Path(__file__).parent
TABLE_4 = pd.read_csv(HERE / "table-4.csv", index_col="day")
TABLE_5 = pd.read_csv(HERE / "table-5.csv", index_col="reservoir")
STATIONS = {"station_21": "S21", "station_22": "S22", "station_23": "S23", "third_lift": "S3"}
# Each input's first guess, and the factor by which it may plausibly differ.
FIRST_GUESSES = {
    "R4 bottom_m": (25.0, 1.5),
    "R5 bottom_m": (60.0, 1.5),
    "works-23 head_m": (20.0, 1.2),
    "R4 area_m2": (30_000.0, 1.3),
    "R5 area_m2": (30_000.0, 1.3),
    "R5-supply mean_m3h": (17_000.0, 1.5),
    "join-R4": (2.0, 3.0),
    "3-fork": (2.0, 3.0),
    "V21": (2.0, 2.0),
    "V22 small": (2.0, 2.0),
    "V22": (5.0, 4.0),
    "V23": (2.0, 2.0),
    "V3": (2.0, 2.0),
}
# The mains of each half keep their assumed proportions to the one that is fitted.
UPPER_MAINS = ("21-join", "22-join", "22-R4", "join-R4")


def actual_week(case):
    return schedule_of(case, pd.read_csv(HERE / "table-3-actual.csv", dtype=str))


def schedule_of(case, printed):
    """A column a pump, from Table 3's lists of running pumps."""
    schedule = pd.DataFrame(0, printed.index, [pump.id for pump in case.pumps])
    for column, station in STATIONS.items():
        for row, numbers in printed[column].str.split().items():
            schedule.loc[row, [f"{station}-{number}" for number in numbers]] = 1
    return schedule


def replay_week(case, schedule):
    """The plan, and each day's computed energy and cost over the printed ones."""
    plan = stochopt.check(case.lasting(7), schedule, risk="none")
    daily = plan.steps[["energy_kwh", "cost"]].groupby(np.arange(168) // 24 + 1).sum()
    return plan, daily / TABLE_4[["actual_kwh", "actual_uah"]].to_numpy()


def with_values(case, values):
    resistance = {pipe.id: pipe.resistance_s2_m5 for pipe in case.pipes}

    def valve_type(valve):
        return "V22 small" if valve.id in ("V22-1", "V22-4") else valve.id.partition("-")[0]

    def scale(pipe):
        fitted = "join-R4" if pipe.id in UPPER_MAINS else "3-fork"
        return pipe.changed(resistance_s2_m5=resistance[pipe.id] * values[fitted] / resistance[fitted])

    supply, city = case.demands
    shape = np.array(supply.flow_m3h.daily) / np.mean(supply.flow_m3h.daily)
    return case.changed(
        tanks=[
            k.changed(bottom_m=values[f"{k.id} bottom_m"], area_m2=values[f"{k.id} area_m2"])
            for k in case.tanks
        ],
        sources=[case.sources[0], case.sources[1].changed(head_m=values["works-23 head_m"])],
        demands=[supply.changed(flow_m3h={"daily": shape * values["R5-supply mean_m3h"]}), city],
        valves=[valve.changed(resistance_s2_m5=values[valve_type(valve)]) for valve in case.valves],
        pipes=[scale(pipe) for pipe in case.pipes],
    )


def fit(case, schedule):
    guesses, factors = np.array(list(FIRST_GUESSES.values())).T

    def values_at(steps):
        return dict(zip(FIRST_GUESSES, guesses * factors**steps, strict=True))

    def residuals(steps):
        plan, ratios = replay_week(with_values(case, values_at(steps)), schedule)
        printed_m = TABLE_5[["actual_min_m", "actual_max_m"]].to_numpy()
        ranges_m = plan.levels_m[TABLE_5.index].agg(["min", "max"]).T.to_numpy() - printed_m
        return np.r_[(ratios.to_numpy().ravel() - 1) / 0.005, np.ravel(ranges_m) / 0.2, steps]

    return values_at(least_squares(residuals, np.zeros(len(guesses)), ftol=1e-4, max_nfev=30).x)


def main():
    case = stochopt.load("water-main")
    schedule = actual_week(case)
    if "--fit" in sys.argv:
        values = fit(case, schedule)
        print("\n".join(f"{name}: {value:.5g}" for name, value in values.items()))
        case = with_values(case, values)
    plan, ratios = replay_week(case, schedule)
    print(
        "Computed over printed:",
        ratios.round(4),
        plan.levels_m.agg(["min", "max"]).round(2),
        *plan.violations,
        sep="\n",
    )


if __name__ == "__main__":
    main()
