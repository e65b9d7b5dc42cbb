"""The picture of a station's fit: each pump's points and curves, at the rated speed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from formulations.curves.logged import LoggedCurves, LoggedPoints
from stochopt.reports.style import Picture, escape_maths


def plot_log_fit(name: str, points: Mapping[str, LoggedPoints], curves: Mapping[str, LoggedCurves]) -> Figure:
    figure = Picture(figsize=(11, 5), layout="constrained")
    heads, powers = figure.subplots(1, 2, sharex=True)
    logged_m = np.concatenate([own.head_m / own.speed**2 for own in points.values()])
    head_m = np.linspace(logged_m.min() - np.ptp(logged_m) / 2, logged_m.max(), 50)
    for index, (pump, own) in enumerate(points.items()):
        colour = f"C{index}"
        flow_m3h = 3600 * own.flow_m3s / own.speed
        heads.plot(flow_m3h, own.head_m / own.speed**2, ".", color=colour, markersize=3, alpha=0.5)
        powers.plot(flow_m3h, own.power_kw / own.speed**3, ".", color=colour, markersize=3, alpha=0.5)
        fitted_m3s = curves[pump].rated_flow_m3s(head_m)
        heads.plot(
            3600 * fitted_m3s, head_m, color=colour, label=escape_maths(f" {pump}, {len(own.speed):,} rows")
        )
        powers.plot(3600 * fitted_m3s, curves[pump].power_kw(fitted_m3s), color=colour)
    for axes, label in ((heads, "Lift, m"), (powers, "Power, kW")):
        axes.set(xlabel="Flow, m³/h", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle(escape_maths(f"{name}: the log and the fitted curves, at the rated speed"))
    return figure
