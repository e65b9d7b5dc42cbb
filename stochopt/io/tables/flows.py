"""A column of water as a flow in m3/h, whether it holds a rate, a volume for each row, or a running total."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from stochopt.io.readings import count_epoch_seconds, get_stated_lengths_s, state_lengths
from stochopt.io.tables import units
from stochopt.io.tables.cells import split_words
from stochopt.io.tables.layout import Column, format_count
from stochopt.io.tables.running_totals import differentiate, may_be_total, names_total, rises_like_total
from stochopt.io.tables.spacing import describe_length, find_lengths_s
from stochopt.io.tables.unit_choice import UnitChoice

Form = Literal["rate", "volume", "total"]

# A plain volume may as well be what a tank holds.
_NAMES_PASSAGE = re.compile(
    r"consum|usage|\buse|demand|(in|out)flow|deliver|pumped|suppl|produc|discharg|interval|hourly|daily|"
    r"verbrauch|zufluss|zulauf|förder|forbrug"
)
_M3_PER_STEP_UNIT = {f"{unit}/step": m3 for unit, m3 in units.M3_PER_VOLUME_UNIT.items()}
MAX_PLAUSIBLE_M3H = 500_000  # more than the largest treatment works take in a storm
SPIKE = 50


class FlowColumn:
    """A column's values with their unit: the one stated, or else the one that the file shows."""

    def __init__(
        self,
        values: "pd.Series[float]",
        column: Column,
        stated: str | None,
        flag: str,
        source: str,
        notes: list[str],
    ) -> None:
        self._values = values
        self._column = column
        self._stated = stated
        self._choice = UnitChoice(column, stated, flag, source, notes)

    def _find_volume_unit(self) -> str | None:
        text = re.sub(r"(?i)\btotal\b", "", self._stated) if self._stated else self._choice.find_foreign()
        return units.find_volume_unit(text) if text else None

    def _names(self, factors: units.Factors) -> bool:
        texts = [self._stated] if self._stated else [*self._column.unit_texts, self._column.description]
        return any(units.find_unit(text, factors) for text in texts)

    def find_form(self) -> Form | None:
        """None if nothing shows it."""
        readings = self._values.to_numpy()
        words = f"{self._column.header} {self._column.description}"
        is_named_total = names_total(words) and not self._stated
        if self._stated and "total" in self._stated.casefold():
            return "total"
        if self._names(_M3_PER_STEP_UNIT):
            return "volume"
        if self._names(units.M3H_PER_FLOW_UNIT):
            if is_named_total and rises_like_total(readings):
                raise self._make_error("rises like a running total, but names the unit of a flow")
            return "rate"
        volume = self._find_volume_unit()
        if is_named_total:
            if not may_be_total(readings):
                raise self._make_error("is headed as a running total, but often falls")
            return "total"
        if volume and re.search("total|reading|index", split_words(words)) and may_be_total(readings):
            if not rises_like_total(readings, least_rises=2):
                raise self._make_error("may be a running total")
            return "total"
        if rises_like_total(readings) and not self._stated and not self._choice.find_foreign():
            raise self._make_error("rises like a meter's running total")
        if volume and rises_like_total(readings):
            return "total"
        return "volume" if volume and (self._stated or _NAMES_PASSAGE.search(split_words(words))) else None

    def _make_error(self, cause: str) -> Exception:
        return self._choice.make_error(
            cause, "'m3 total' for a total, m3/step for each row's own volume, or m3/h"
        )

    def convert_to_m3h(self) -> "pd.Series[float]":
        form = self.find_form()
        if form is None and (volume := self._find_volume_unit()):
            raise self._choice.make_error(
                f"is in {volume}, which is no flow: give {volume}/step for each row's own volume, "
                f"or '{volume} total' for a running total",
                "UNIT",
            )
        if form in ("volume", "total") and len(self._values) < 2:
            raise self._make_error("holds volumes, and one row does not show how long they took")
        if form == "total":
            flow_m3h = self._convert_total()
        elif form == "volume":
            flow_m3h = self._convert_volumes()
        else:
            flow_m3h = self._values * self._choice.factor(units.M3H_PER_FLOW_UNIT, "m3/h")
            if not self._stated and rises_like_total(self._values.to_numpy()):
                self._choice.note("was read as a flow, but rises like a meter's running total.")
        self._doubt_size(flow_m3h)
        return flow_m3h

    def _convert_total(self) -> "pd.Series[float]":
        unit = self._find_volume_unit()
        label = self._choice.find_foreign() or units.find_unknown_label(
            self._column.header, self._column.beneath
        )
        if not unit and (foreign := self._stated or label):
            raise self._make_error(
                f"is in {foreign}, which is none of {units.name_units(units.M3_PER_VOLUME_UNIT)}"
            )
        per_hour, remarks = differentiate(self._values)
        in_unit = f"in {unit}" if unit else "in m3, which is assumed"
        self._choice.note(f"was read as a running total {in_unit}, and turned into flows{remarks}.")
        flow_m3h = per_hour * units.M3_PER_VOLUME_UNIT[unit or "m3"]
        # A total counts on through any silence.
        flow_m3h.attrs = state_lengths(flow_m3h.index, np.diff(count_epoch_seconds(self._values.index)))
        return flow_m3h

    def _convert_volumes(self) -> "pd.Series[float]":
        unit = self._find_volume_unit()
        m3 = units.M3_PER_VOLUME_UNIT[unit] if unit else self._choice.factor(_M3_PER_STEP_UNIT, "m3/step")
        lengths_s = find_lengths_s(pd.DatetimeIndex(self._values.index))
        if unit:
            self._choice.note(
                f"was read as the volume in each row's {describe_length(np.median(lengths_s))}."
            )
        stated_s = get_stated_lengths_s(self._values.index, self._values.attrs)
        lengths_s = np.where(np.isnan(stated_s), np.r_[lengths_s, lengths_s[-1]], stated_s)
        flow_m3h = self._values * m3 / (lengths_s / 3600)
        flow_m3h.attrs = state_lengths(flow_m3h.index, lengths_s)
        return flow_m3h

    def _doubt_size(self, flow_m3h: "pd.Series[float]") -> None:
        """Implausible values are kept, with a warning."""
        size_m3h = flow_m3h.abs()[flow_m3h.abs() > 0]
        if size_m3h.median() > MAX_PLAUSIBLE_M3H:
            self._choice.note(
                f"gives flows of around {size_m3h.median():,.0f} m3/h, which is implausible; check its unit."
            )
        elif (spikes := size_m3h > SPIKE * size_m3h.quantile(0.9, interpolation="lower")).any():
            self._choice.note(
                f"has {format_count(int(spikes.sum()), 'implausible value')} far above the rest, up to "
                f"{size_m3h.max():,.0f} m3/h at {size_m3h.idxmax():%Y-%m-%d %H:%M}; empty any cell that is wrong."
            )
