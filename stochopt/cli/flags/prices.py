"""The flags that say what electricity costs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group, parse_numbers

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case

PRICE_FILE = ("price_column", "price_unit", "price_zone", "price_sheet", "price_stamps")

Bands = Annotated[
    list[str] | None,
    Option(metavar="HH:MM=PRICE", help="The price per kWh from that time of day; repeatable."),
]


def with_bands(case: "Case", bands: list[str] | None) -> "Case":
    pairs = parse_numbers(bands, "--band", "HH:MM=PRICE, such as 07:00=0.2").items()
    keys = [{"start": start, "price_per_kwh": price} for start, price in pairs]
    return case.with_energy_prices(bands=keys) if keys else case


@dataclass(frozen=True, kw_only=True)
class PriceFlags(Group):
    title = "Prices"
    band: Bands = None
    tariff: Annotated[
        Path | None, Option(metavar="FILE", help="A table of rates and charges, in place of the tariff.")
    ] = None
    tariff_sheet: Annotated[str | None, Option(metavar="NAME", help="Its sheet.")] = None
    energy_so_far: Annotated[
        float | None, Option(metavar="KWH", help="The month's energy so far, for the tiers.")
    ] = None
    peak_price: Annotated[
        float | None, Option(metavar="PRICE", help="The charge for each kW of the peak.")
    ] = None
    prices: Annotated[Path | None, Option(metavar="FILE", help="Prices to use in place of the tariff.")] = (
        None
    )
    price_history: Annotated[
        Path | None, Option(metavar="FILE", help="Past prices, whose forecast makes the prices uncertain.")
    ] = None
    price_column: Annotated[str | None, Option(metavar="NAME", help="The column of prices.")] = None
    price_unit: Annotated[str | None, Option(metavar="UNIT", help="What a price is for: kWh or MWh.")] = None
    price_zone: Annotated[str | None, Option(metavar="LABEL", help="The rows of prices, such as DK1.")] = None
    price_sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of prices.")] = None
    price_stamps: Annotated[
        str | None, Option(metavar="start|end", help="Which end of its interval a price's time marks.")
    ] = None

    def change_tariff(self, case: Any) -> Any:
        if self.tariff:
            from stochopt.io.tariffs import read_tariff

            reading = {key: getattr(self, key, None) for key in ("decimal", "encoding")}
            case = case.with_tariff(read_tariff(self.tariff, self.tariff_sheet, **reading))
        elif self.tariff_sheet:
            raise InputError("--tariff-sheet needs --tariff FILE")
        if self.energy_so_far is not None:
            case = case.changed(tariff=case.tariff.changed(energy_so_far_kwh=self.energy_so_far))
        if self.peak_price is not None:
            case = case.changed(tariff=case.tariff.changed(peak_price_per_kw=self.peak_price))
        return with_bands(case, self.band)

    @property
    def price_layout(self) -> dict[str, Any]:
        return {name.removeprefix("price_"): getattr(self, name) for name in PRICE_FILE}

    def read_prices(self, reading: dict[str, Any]) -> dict[str, Any]:
        """The keywords `prices` and `price_history`, where their files are given."""
        from stochopt.io.series import read_prices

        files = {"prices": self.prices, "price_history": self.price_history}
        return {
            name: read_prices(path, **self.price_layout, **reading) for name, path in files.items() if path
        }
