"""The picture of a model beside its station's log."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from formulations.pumping.case.case import Case
from stochopt.reports.style import BASELINE, WATER, Picture, escape_maths, label_times

_PANELS = {"level_m": "Level, m", "flow_m3h": "Pumped, m³/h", "power_kw": "Power, kW"}


def plot_log_check(case: Case, rows: pd.DataFrame) -> Figure:
    times = np.asarray(dates.date2num(rows.index))  # type: ignore[no-untyped-call]
    figure = Picture(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(len(_PANELS), sharex=True)
    for axes, (name, label) in zip(panels, _PANELS.items(), strict=True):
        axes.plot(times, rows[f"logged_{name}"], color=BASELINE, linewidth=1.6, alpha=0.6, label="log")
        axes.plot(
            times,
            rows[f"model_{name}"],
            color=WATER,
            linewidth=0.8,
            label="model, from the logged level each day",
        )
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    label_times(panels[-1], case.horizon, times)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(escape_maths(f"{case.name}: the logged operation, replayed"))
    return figure
