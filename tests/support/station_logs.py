"""A station of known pumps, and the log that it would write."""

import numpy as np
import pandas as pd

# By pump: the head at no flow, the fall of the head, and the power's line.
PUMPS = {"P1": (34, 2000, 12, 150), "P2": (34, 2000, 12, 150), "P3": (36, 500, 25, 160)}
VOLUMES = "Level (m),Volume (m3)\n0,100\n0.2,100\n1,900\n3,2900\n6,8900\n"
CASE = """# Our station.
format_version = 1

[tariff]
price_per_kwh = 0.1  # the contract

[[sources]]
id = "works"
head_m = 25

[[junctions]]
id = "manifold"

[[pipes]]
id = "main"
from_node = "manifold"
to_node = "works"
resistance_s2_m5 = 40

[[inflows]]
id = "in"
node = "well"
flow_m3h = 400

[[tanks]]
id = "well"
level_m_volume_m3 = "volumes.csv"
max_level_m = 6
initial_level_m = 2
final_level = "free"
""" + "".join(
    f"""
# Pump {name}.
[[pumps]]
id = "{name}"
from_node = "well"
to_node = "manifold"
min_speed = 0.95
head_m_by_flow_m3s = [30, 0, -900]  # a guess
efficiency_pct_by_flow_m3s = [70]
"""
    for name in PUMPS
)


def make_log(resistance=40, days=9):
    """Trigger levels work the pumps, minute by minute. P2 runs only once, for an hour."""
    rng = np.random.default_rng(0)
    shutoff, fall, idle_kw, slope = np.array(list(PUMPS.values()), float).T
    volume_m3 = 2000.0
    on = np.array([True, False, False])
    rows = []
    for minute in range(days * 1440):
        level_m = np.interp(volume_m3, [100, 900, 2900, 8900], [0.2, 1, 3, 6])
        speed = speed if minute % 180 else rng.uniform(0.95, 1)  # noqa: F821
        on = np.array(
            [level_m > (0.8 if on[0] else 1.5), 600 <= minute < 660, level_m > (1.2 if on[2] else 3.5)]
        )
        flow_m3s = np.zeros(3)
        for _ in range(12):
            lift_m = 25 - level_m + resistance * flow_m3s.sum() ** 2
            flow_m3s = on * np.sqrt((shutoff * speed**2 - lift_m) / fall)
        inflow_m3h = 420 + 120 * np.sin(2 * np.pi * minute / 1440) + 30 * np.sin(minute / 500)
        power_kw = on * (idle_kw * speed**3 + slope * speed**2 * flow_m3s)
        rows.append([level_m, inflow_m3h, *3600 * flow_m3s, *power_kw, *on * 50 * speed])
        volume_m3 += inflow_m3h / 60 - 60 * flow_m3s.sum()
    names = [f"{name} {what}" for what in ("flow (m3/h)", "power (kW)", "speed (Hz)") for name in PUMPS]
    table = pd.DataFrame(
        rows,
        pd.date_range("2024-03-01", periods=len(rows), freq="min"),
        ["Level (m)", "Inflow (m3/h)", *names],
    )
    means = table.resample("15min").mean().assign(**{"Level (m)": table["Level (m)"]})
    return means.rename_axis("Time").round(4)
