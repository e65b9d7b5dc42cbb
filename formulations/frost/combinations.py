"""The combinations of means that Table 4.1 compares, and the investment in each."""

import math
from dataclasses import dataclass
from typing import Literal

from formulations.frost.case import FrostCase
from formulations.frost.equipment import Asset, Insulation
from formulations.frost.pipes import Cover, Main


@dataclass(frozen=True)
class Combination:
    row: int
    extra_flow: bool
    preheating: bool
    cover: Literal["bare", "existing", "new"]

    @property
    def name(self) -> str:
        used = {"flow": self.extra_flow, "heat": self.preheating, "insulation": self.cover == "new"}
        return " + ".join(means for means, present in used.items() if present) or "nothing"


# Rows 1 to 10 are the table's. It lacks row 0, which is the cheapest wherever it is enough.
COMBINATIONS = (
    Combination(0, False, False, "existing"),
    Combination(1, True, False, "bare"),
    Combination(2, True, False, "existing"),
    Combination(3, False, True, "bare"),
    Combination(4, False, True, "existing"),
    Combination(5, True, True, "bare"),
    Combination(6, True, True, "existing"),
    Combination(7, False, False, "new"),
    Combination(8, True, False, "new"),
    Combination(9, False, True, "new"),
    Combination(10, True, True, "new"),
)


@dataclass(frozen=True)
class Design:
    """A combination with one particular cover."""

    combination: Combination
    cover_name: str
    main: Main
    purchases: tuple[tuple[Asset, float], ...]
    """Each asset, and the investment in it."""

    @property
    def investment(self) -> float:
        return sum((amount for _, amount in self.purchases), 0.0)

    @property
    def capital_per_year(self) -> float:
        return sum((asset.charge_per_year * amount for asset, amount in self.purchases), 0.0)

    @property
    def depreciation_per_year(self) -> float:
        return sum((asset.depreciation_per_year * amount for asset, amount in self.purchases), 0.0)


def list_combinations(case: FrostCase) -> list[Combination]:
    """Those that the case has the equipment for. A main without a cover has no rows for stripping it."""
    covers = {
        "existing": True,
        "bare": any(pipe.exposed and pipe.cover for pipe in case.pipes),
        "new": bool(case.insulations),
    }
    return [
        each
        for each in COMBINATIONS
        if covers[each.cover] and (case.drive or not each.extra_flow) and (case.heater or not each.preheating)
    ]


def _cover(main: Main, cover: Cover | None) -> Main:
    return tuple(pipe.changed(cover=cover) if pipe.exposed else pipe for pipe in main)


def _insulate(main: Main, material: Insulation, thickness_m: float) -> tuple[Main, float]:
    """The main under that insulation, and its price: (4.8)."""
    volume_m3 = sum(
        math.pi * thickness_m * (thickness_m + pipe.outer_diameter_m) * pipe.length_m
        for pipe in main
        if pipe.exposed
    )
    cover = Cover(thickness_m=thickness_m, conductivity_w_mk=material.conductivity_w_mk)
    return _cover(main, cover), volume_m3 * material.installed_price_per_m3


def list_designs(case: FrostCase, combination: Combination) -> list[Design]:
    """The cheapest to own comes first."""
    machines = ((case.drive, combination.extra_flow), (case.heater, combination.preheating))
    bought = tuple((machine, machine.investment) for machine, used in machines if machine and used)
    if combination.cover != "new":
        main = case.pipes if combination.cover == "existing" else _cover(case.pipes, None)
        return [Design(combination, combination.cover, main, bought)]
    designs = []
    for material in case.insulations:
        for thickness_m in material.thicknesses_m:
            main, price = _insulate(case.pipes, material, thickness_m)
            name = f"{thickness_m:g} m {material.id}"
            designs.append(Design(combination, name, main, (*bought, (material, price))))
    return sorted(designs, key=lambda design: design.capital_per_year)
