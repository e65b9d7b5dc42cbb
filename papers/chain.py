"""The two stochastic papers' way from a forecast to a plan, in the steps that both notebooks show."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm

DAYS = 120


def make_history(case, seed=0):
    """Neither paper prints one. These days are the case's own flows with its assumed errors, before its start."""
    random = np.random.default_rng(seed)
    times = pd.date_range(end=case.horizon.start, periods=24 * DAYS + 1, freq="h")[:-1]
    history = {}
    for flow in (flow for flow in case.flows if flow.error):
        usual_m3h = np.array(flow.flow_m3h.daily)[(times.hour - flow.flow_m3h.first_at.hour) % 24]
        memory = np.exp(-1 / flow.error.correlation_hours)
        error = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(len(times)))
        history[flow.id] = pd.Series(usual_m3h * (1 + flow.error.relative_sd * error), times, name=flow.id)
    return history


def draw_margins(forecast, stated, tank):
    """The forecast of the flow at a tank, the level's spread that follows from it, and the narrowed limits."""
    hours = np.arange(1, 25)
    mean_m3h, covariance = np.ravel(forecast.mean), np.asarray(forecast.covariance)
    by_hand_m = np.sqrt(covariance.cumsum(axis=0).cumsum(axis=1).diagonal()) / tank.area_m2
    model, z = stated.model, norm.ppf(0.97)
    sd_m = [model.level_sd_m[t, tank.id].value for t in range(24)]
    low_m, high_m = (
        np.array([model.margin_m[t, tank.id, side].value for t in range(24)]) for side in ("low", "high")
    )

    figure, (flow, spread, limits) = plt.subplots(1, 3, figsize=(10, 3.1))
    flow.plot(hours, mean_m3h, "k", label="forecast")
    band_m3h = z * np.sqrt(covariance.diagonal())
    flow.fill_between(hours, mean_m3h - band_m3h, mean_m3h + band_m3h, color="0.8", label="3% to 97%")
    spread.plot(hours, by_hand_m, "C0", label="from that flow alone, by hand")
    spread.plot(hours, sd_m, "C1", label="the model's, with all errors")
    limits.hlines([tank.min_level_m, tank.max_level_m], 1, 24, "k", ":", label="stated limits")
    limits.fill_between(
        hours,
        tank.min_level_m + low_m,
        tank.max_level_m - high_m,
        color="C2",
        alpha=0.3,
        label="left for the mean",
    )
    flow.set(title="1. Forecast", ylabel="m³/h")
    spread.set(title=f"2. Standard deviation of {tank.id}", ylabel="m")
    limits.set(title="3. Margins for 0.97", ylabel="Level, m")
    figure.supxlabel("Hours from the start", fontsize="medium")
    figure.legend(loc="outside right upper", fontsize="small")


def list_equations(stated):
    """Each constraint of the model that states an equation, with its number of rows."""
    names = "continuity loop_equation link_law pump_head pump_efficiency pump_power"
    names += " tank_balance level_limits cost extremes"
    parts = [stated.model.component(name) for name in names.split()]
    with_text = {part.name: (len(part), " ".join(part.doc.split())) for part in parts}
    return pd.DataFrame.from_dict(with_text, orient="index", columns=["rows", "states"])


def read_extremes(plans):
    """The levels that the second objective is about, for each plan of a mapping."""

    def row(plan):
        start = plan.case.horizon.start.hour
        return {"cost": round(plan.cost)} | {
            f"{aim.tank} at {aim.at:%H:%M}, {aim.aim}": round(
                plan.levels_m[aim.tank].iloc[(aim.at.hour - start) % 24], 2
            )
            for aim in plan.case.rules.level_extremes
        }

    return pd.DataFrame.from_dict({name: row(plan) for name, plan in plans.items()}, orient="index")
