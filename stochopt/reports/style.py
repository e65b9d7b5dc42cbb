"""The colours and axes that all plots share."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from formulations.common.arrays import Floats
from formulations.common.timeline import Horizon, find_time_zone
from formulations.pumping.case.case import Case

WATER = "#1f6fb2"
PRICE = "#c77700"
PUMP = "#37474f"
BASELINE = "#7b5ea7"
LIMIT = "#c62828"
THINNEST_BAR = 0.35


class Picture(Figure):
    """A figure that a notebook shows although pyplot has not been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=80)
        return image.getvalue()


def escape_maths(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def put_legend_above(axes: Axes, columns: int = 4, title: str | None = None) -> None:
    """Where it can cover no curve."""
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, title=title, frameon=False, fontsize="small"
    )


def label_times(axes: Axes, horizon: Horizon, edges: Floats) -> None:
    zone = find_time_zone(horizon.timezone)
    days = edges[-1] - edges[0]
    pattern = "%H:%M" if days <= 1.5 else "%d %b" if horizon.dated else "day %j"
    pattern += "\n%H:%M" if 1.5 < days < 10 else ""
    axes.xaxis.set_major_locator(dates.AutoDateLocator(tz=zone, maxticks=14))  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(dates.DateFormatter(pattern, tz=zone))  # type: ignore[no-untyped-call]
    axes.set_xlim(edges[0], edges[-1])
    zone_name = f" ({horizon.timezone})" if horizon.dated else ""
    axes.set_xlabel(f"Time from {horizon.label(0)}{zone_name}")


def scale_to_bar(settings: Floats, allowed: Sequence[float]) -> Floats:
    """The thickness of a bar. A narrow range of speeds is spread out, so that they can be told apart."""
    least = allowed[0]
    most = allowed[-1]
    return np.asarray(np.interp(settings, [0, least, most], [0, THINNEST_BAR if least < most else 1, 1]))


def label_switch(name: str, allowed: Sequence[float]) -> str:
    """With the settings that the thinnest and the thickest bar stand for."""
    return escape_maths(name) + (f" ({allowed[0]:g} to {allowed[-1]:g})" if allowed[0] < allowed[-1] else "")


def draw_visit_levels(axes: Axes, case: Case, tank_id: str) -> None:
    for visit in case.rules.level_visits:
        if visit.tank == tank_id:
            axes.axhline(visit.level_m, color=PRICE, linestyle="-.", linewidth=0.8, label="level to reach")
