"""The three means of protection, and what they cost to own and to run: equations (4.3) to (4.9)."""

from typing import Annotated

from pydantic import Field

from formulations.common.schema import Name, NonNegative, Positive, Schema, Share
from formulations.frost.pipes import Conductivity, Thickness, WaterTemperature
from formulations.frost.thermal import WATER_J_M3K


class Costs(Schema):
    price_per_kwh: NonNegative
    water_price_per_m3: NonNegative = 0.0
    pump_power_kw: NonNegative
    """Drawn at the pump's greatest flow."""
    drive_loss_factor: Positive = 1.0


class Asset(Schema):
    return_per_year: NonNegative
    """One over the payback time that is asked of it."""
    purchases: Positive = 1.0
    """How often it is bought within the life of the longest-lived means."""
    depreciation_per_year: NonNegative = 0.0

    @property
    def charge_per_year(self) -> float:
        """E K + A, as a share of the investment."""
        return self.return_per_year * self.purchases + self.depreciation_per_year


class Drive(Asset):
    """Frequency control, which can hold the flow above the demand. The surplus overflows."""

    investment: NonNegative
    upkeep_saving_per_year: NonNegative = 0.0
    staff_saving_per_year: NonNegative = 0.0


class Heater(Asset):
    investment: NonNegative
    max_inlet_c: WaterTemperature
    efficiency: Share = 1.0
    water_kwh_m3k: Positive = WATER_J_M3K / 3.6e6


class Insulation(Asset):
    """A material that can replace the cover of every exposed section."""

    id: Name
    conductivity_w_mk: Conductivity
    thicknesses_m: Annotated[tuple[Thickness, ...], Field(min_length=1, max_length=20)]
    installed_price_per_m3: NonNegative
