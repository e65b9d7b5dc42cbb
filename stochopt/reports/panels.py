"""The panels that the plots of the cascade and of routing are made of."""

from collections.abc import Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from formulations.common.arrays import Floats
from formulations.common.flow_case import FlowCase
from formulations.common.timeline import Horizon
from stochopt.reports.style import PRICE, escape_maths
from stochopt.reports.text import label_money


def list_time_edges(horizon: Horizon) -> Floats:
    return np.asarray(dates.date2num(horizon.boundaries()))  # type: ignore[no-untyped-call]


def draw_prices(axes: Axes, case: FlowCase, edges: Floats) -> None:
    """On a scale of their own, if the case has a tariff."""
    if case.tariff:
        prices = axes.twinx()
        prices.stairs(case.tariff.prices_per_kwh(case.horizon), edges, baseline=None, color=PRICE)
        prices.set_ylim(bottom=min(0, prices.get_ylim()[0]), top=1.15 * prices.get_ylim()[1])
        prices.set_ylabel(escape_maths(label_money("Price", case.currency, "kWh")), color=PRICE)


def draw_shares(axes: Axes, shares: Floats, names: Sequence[str], edges: Floats, label: str) -> None:
    """A row a name, shaded by its share from 0 to 1 at each step."""
    mesh = axes.pcolormesh(
        edges, np.arange(len(names) + 1) - 0.5, 100 * shares, cmap="Blues", vmin=0, vmax=100
    )
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda row, _: escape_maths(names[int(row)]) if 0 <= row < len(names) else "")
    )
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.01)
