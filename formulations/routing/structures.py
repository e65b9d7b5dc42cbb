"""A structure of a sewer network: a pumping station, a sewer or chamber, a treatment works or an outfall."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from formulations.common.arrays import Floats
from formulations.common.schema import ColumnId, Name, NonNegative, Number, Positive, Schema

POWER_KEYS = ("power_kw_by_flow_m3h", "power_kw_by_flow_m3s", "records_m3h_kw")

Quadratic = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3)]
_PER_M3H = 3600.0 ** -np.arange(3)


class Structure(Schema):
    id: ColumnId
    to: tuple[Name, ...] = ()
    """The structures that it can pass sewage to."""
    exit: bool = False
    spill_price_per_m3: NonNegative | None = None
    """Makes it an emergency outfall, which is an exit."""
    capacity_m3h: Positive | None = None
    power_kw_by_flow_m3h: Quadratic | None = None
    """a, b and c of a + b q + c q²."""
    power_kw_by_flow_m3s: Quadratic | None = None
    records_m3h_kw: Annotated[tuple[tuple[Positive, Positive], ...], Field(min_length=4)] | None = None
    """Flows and powers measured while it ran, to fit the curve to."""
    can_switch_off: bool = False
    """If it can, it draws nothing while off. If not, it always draws a."""
    regulation_range_m3h: tuple[NonNegative, Positive] | None = None
    """The flows that it may be given while it runs."""
    out_of_service: bool = False

    @property
    def is_station(self) -> bool:
        return any(getattr(self, key) is not None for key in POWER_KEYS)

    @property
    def flow_range_m3h(self) -> tuple[float, float]:
        low, high = self.regulation_range_m3h or (0.0, math.inf)
        return low, min(high, self.capacity_m3h or math.inf)

    def power_curve(self) -> Floats:
        """a, b and c, for kW from m3/h."""
        if self.records_m3h_kw:
            from formulations.curves.equipment import fit_station
            from formulations.curves.regression import Points

            flow_m3h, power_kw = np.transpose(self.records_m3h_kw)
            return fit_station(Points(flow_m3h / 3600, power_kw)).coefficients * _PER_M3H
        terms = self.power_kw_by_flow_m3h or self.power_kw_by_flow_m3s or ()
        curve = np.pad(np.array(terms, float), (0, 3 - len(terms)))
        return curve * _PER_M3H if self.power_kw_by_flow_m3s else curve

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.to) == (self.exit or self.spill_price_per_m3 is not None):
            raise ValueError(
                "give either to, the structures that it feeds, or exit = true, or an outfall's spill_price_per_m3"
            )
        if len(set(self.to)) < len(self.to):
            raise ValueError("to names a structure twice; keep one")
        low_m3h, high_m3h = self.flow_range_m3h
        if low_m3h > high_m3h:
            raise ValueError("regulation_range_m3h should rise, and should begin within capacity_m3h")
        if self.is_station:
            self.require_one_of(*POWER_KEYS)
            self._check_power(low_m3h, high_m3h)
        elif self.can_switch_off or self.regulation_range_m3h:
            raise ValueError(
                f"only a station switches off or is regulated; give one of {', '.join(POWER_KEYS)}"
            )
        return self

    def _check_power(self, low_m3h: float, high_m3h: float) -> None:
        a, b, c = self.power_curve()
        if high_m3h == math.inf and (c or b) < 0:
            raise ValueError("its power turns negative at high flows; give capacity_m3h")
        turning_m3h = np.clip(-b / (2 * c), low_m3h, high_m3h) if c > 0 else low_m3h
        for flow_m3h in (low_m3h, turning_m3h, high_m3h):
            if flow_m3h < math.inf and (power_kw := a + b * flow_m3h + c * flow_m3h**2) < -1e-6:
                raise ValueError(
                    f"its power is {power_kw:.4g} kW at {flow_m3h:.6g} m3/h; give the constant term first, "
                    "and keep it to the flows that its curve describes with regulation_range_m3h"
                )
