"""A column of power, of the energy in each row, or of a meter's running total, in kW."""

import pandas as pd

from stochopt.io.readings import count_epoch_seconds, judge_rows
from stochopt.io.tables import units
from stochopt.io.tables.running_totals import differentiate, rises_like_total
from stochopt.io.tables.unit_choice import UnitChoice

_KWH_PER_ENERGY_UNIT = {"kwh": 1.0, "mwh": 1000.0, "wh": 0.001}
FACTORS = _KWH_PER_ENERGY_UNIT | units.KW_PER_POWER_UNIT


def convert_to_kw(values: pd.Series, choice: UnitChoice) -> pd.Series:
    scaled = values * choice.factor(FACTORS, "kw")
    if choice.find_named(FACTORS) not in _KWH_PER_ENERGY_UNIT:
        return scaled
    if rises_like_total(scaled):
        choice.note("was read as a running total, and turned into power.")
        return differentiate(scaled)[0].reindex(values.index)
    if len(values) < 2:
        raise choice.make_error("has one row of energy, whose length is unknown", "unit of power")
    choice.note("was read as the energy in each row.")
    times = pd.DatetimeIndex(values.index)
    return scaled * 3600 / judge_rows(times, count_epoch_seconds(times), values.attrs, is_meter=False).held_s
