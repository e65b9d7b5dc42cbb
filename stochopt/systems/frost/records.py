"""Bringing measured weather and demand into a frost case, for a year's study or for a simulation."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats, find_first
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.timeline import DAY_S, Horizon
from formulations.frost.climate import MAX_RECORDS, QUANTITIES, Climate, Records
from formulations.frost.pipes import STILL_AIR_M_S
from formulations.frost.rig import SimulatedPlant
from stochopt.io.resampling import TimeSeries, localise_index

Measured = pd.DataFrame | Mapping[str, pd.Series]
"""Series against time, under the names air_c, demand_m3h, wind_m_s and source_c."""

_PLAUSIBLE = {"air_c": (-90, 60), "demand_m3h": (0, 1e6), "wind_m_s": (0, 100), "source_c": (1e-3, 90)}
MIN_COVERED_SHARE = 0.5  # of a step, for its mean to count as measured


def _check_records(measured: Measured, known: tuple[str, ...]) -> dict[str, pd.Series]:
    if not isinstance(measured, pd.DataFrame | Mapping) or not len(measured.keys()):
        raise InputError(
            f"records should be a DataFrame, or a mapping to Series, of any of {', '.join(known)}"
        )
    series = {str(name): values for name, values in measured.items()}
    if len(series) < len(measured.keys()):
        raise InputError("records: two columns have the same name; keep one")
    if unknown := [name for name in series if name not in known]:
        raise InputError(f"records: {unknown[0]!r} cannot be used here; give any of {', '.join(known)}")
    for name, values in series.items():
        if localise_index(values, "UTC", f"the records of {name}").empty:
            raise InputError(f"the records of {name} are empty")
    return series


def _read_samples(name: str, series: pd.Series, horizon: Horizon, notes: list[str]) -> TimeSeries:
    samples = TimeSeries(series, horizon, f"records of {name}", is_meter=name == "demand_m3h")
    notes += [note for note in samples.notes if note not in notes]
    (least, most) = _PLAUSIBLE[name]
    if (place := find_first((samples.values < least) | (samples.values > most))) is not None:
        time = horizon.label(samples.time_s[place] / horizon.step_s)
        raise InputError(
            f"{samples.source}: {name} is {samples.values[place]:g} at {time}, "
            f"outside {least:g} to {most:g}; correct it or leave it blank, and check the column and its unit"
        )
    return samples


def apply_records_to_climate(climate: Climate, measured: Measured) -> tuple[Climate, list[str]]:
    """On steps of the closest spacing among the series, from an hour to a day."""
    series = _check_records(measured, QUANTITIES)
    notes: list[str] = []
    times = [localise_index(values, "UTC", name) for name, values in series.items()]
    first = max(each.min() for each in times)
    horizon = Horizon.from_keys({"start": first.to_pydatetime(), "timezone": getattr(first.tz, "key", "UTC")})
    samples = {name: _read_samples(name, values, horizon, notes) for name, values in series.items()}
    step_s = min(max(min(each.spacing_s for each in samples.values()), 3600), DAY_S)
    steps = max(math.ceil(min(each.end_s for each in samples.values()) / step_s), 0)
    edges_s = np.linspace(0.0, steps * step_s, steps + 1)
    means: dict[str, Floats] = {}
    whole = np.ones(steps, dtype=bool)
    for name, each in samples.items():
        means[name], covered = each.means(edges_s)
        whole &= covered >= MIN_COVERED_SHARE
    if whole.sum() > MAX_RECORDS:  # not the span, since a typical year takes its months from different years
        raise InputError(
            f"the records fill {whole.sum():,} steps, above the limit of {MAX_RECORDS:,}; give fewer years"
        )
    if not whole.any():
        spans = "; ".join(f"{name}: {each.span}" for name, each in samples.items())
        raise InputError(f"the records have no step with a value of each quantity ({spans})")
    if "wind_m_s" in means and (calm := int((means["wind_m_s"][whole] < STILL_AIR_M_S).sum())):
        notes.append(f"The wind is raised to {STILL_AIR_M_S} m/s in {calm:,} records: still air cools too.")
        means["wind_m_s"] = np.maximum(means["wind_m_s"], STILL_AIR_M_S)
    local = (first + pd.to_timedelta(edges_s[:-1][whole], unit="s")).tz_localize(None)
    columns = {name: values[whole].round(6).tolist() for name, values in means.items()}
    records = Records.from_keys({"time": list(local.to_pydatetime()), "hours": step_s / 3600} | columns)
    notes.append(
        f"Used {len(local):,} records of {step_s / 3600:g} h, from {local[0]:%Y-%m-%d %H:%M} to "
        f"{local[-1]:%Y-%m-%d %H:%M}, that have {' and '.join(series)}; {steps - len(local):,} between them "
        "lack a value. Other times and quantities keep the case's monthly values."
    )
    return climate.changed(records=records), notes


def apply_records_to_rig(rig: SimulatedPlant, measured: Measured) -> tuple[SimulatedPlant, list[str]]:
    """On the steps of its horizon, which begins with the records unless it has a date."""
    series = _check_records(measured, ("air_c", "demand_m3h"))
    notes: list[str] = []
    if not rig.horizon.dated:
        first = max(
            localise_index(values, rig.horizon.timezone, name).min() for name, values in series.items()
        )
        rig = rig.starting(first.to_pydatetime())
        notes.append(
            f"The simulation starts with the records, at {rig.horizon.label(0)}; "
            + name_option("--start", "a dated start of its horizon")
            + " changes that."
        )
    horizon = rig.horizon
    changes = {}
    for name, values in series.items():
        samples = _read_samples(name, values, horizon, notes)
        means, covered = samples.means(np.arange(horizon.steps + 1.0) * horizon.step_s)
        if (step := find_first(covered < MIN_COVERED_SHARE)) is not None:
            raise InputError(
                f"{samples.source} has no {name} for {horizon.label(step)}; {samples.span}. "
                "Fill the gap, or change " + name_option("--start or --days", "the simulation's horizon")
            )
        changes[name] = means.round(6).tolist()
    return rig.changed(**changes, **{"air_wave": None} if "air_c" in series else {}), notes
