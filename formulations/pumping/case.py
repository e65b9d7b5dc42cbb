"""A pump-scheduling case: the network, the horizon, prices, rules and the risk that is accepted."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from formulations.errors import InputError
from formulations.pumping.epanet.model import EpanetModel
from formulations.pumping.links import Link, Pipe, Valve
from formulations.pumping.nodes import AnyFlow, FlowError, Junction, Source, Tank
from formulations.pumping.pump import Pump
from formulations.pumping.references import check_references
from formulations.pumping.rules import Rules
from formulations.pumping.tariff import Tariff
from formulations.schema import Model, Name, NonNegative, Number, Positive, require_known
from formulations.timeline import DAY_S, Series, Timed

FORMAT_VERSION = 1
MOST_LINKS, MOST_EPANET_LINKS = 2_000, 20_000

RiskKind = Literal["individual", "joint", "none"]


class Risk(Model):
    """How surely the levels must stay within their limits."""

    kind: RiskKind = "individual"
    alpha: Annotated[Number, Field(ge=0.5, lt=1)] = 0.97
    quantiles: Literal["auto", "normal", "paths"] = "auto"
    flow_correlation: Annotated[NonNegative, Field(le=1)] = 0.0


class Case(Timed):
    format_version: int = FORMAT_VERSION
    kind: Literal["pumping"] = "pumping"
    name: Name = "case"
    description: str = ""
    hydraulic_step_minutes: Annotated[Positive, Field(ge=1 / 60)] | None = None
    """How often the flows are worked out anew, if more often than once a step."""
    tariff: Tariff
    risk: Risk = Field(default_factory=Risk)
    rules: Rules = Field(default_factory=Rules)
    sources: tuple[Source, ...] = ()
    junctions: tuple[Junction, ...] = ()
    tanks: Annotated[tuple[Tank, ...], Field(min_length=1)]
    pumps: Annotated[tuple[Pump, ...], Field(min_length=1)]
    pipes: tuple[Pipe, ...] = ()
    valves: tuple[Valve, ...] = ()
    inflows: tuple[AnyFlow, ...] = ()
    demands: tuple[AnyFlow, ...] = ()
    epanet: EpanetModel | None = None

    @property
    def nodes(self) -> tuple[Tank | Source | Junction, ...]:
        return (*self.tanks, *self.sources, *self.junctions)

    @property
    def switches(self) -> tuple[Link, ...]:
        """What a schedule sets: pumps, gate valves, and throttle valves that can be adjusted."""
        return (*self.pumps, *self.gates, *(valve for valve in self.valves if valve.min_opening is not None))

    @property
    def gates(self) -> tuple[Valve, ...]:
        return tuple(valve for valve in self.valves if valve.kind == "gate")

    @property
    def links(self) -> tuple[Link, ...]:
        passive = (valve for valve in self.valves if valve.kind != "gate" and valve.min_opening is None)
        return (*self.switches, *self.pipes, *passive)

    @property
    def flows(self) -> tuple[AnyFlow, ...]:
        return (*self.inflows, *self.demands)

    @property
    def flow_ids(self) -> list[str]:
        return [flow.id for flow in self.flows]

    @property
    def hydraulic_step_s(self) -> int:
        return min(
            round(60 * (self.hydraulic_step_minutes or self.horizon.step_minutes)), self.horizon.step_s
        )

    @property
    def stepped(self) -> bool:
        """Whether a step may take more than one steady state."""
        return bool(self.epanet) or self.hydraulic_step_s < self.horizon.step_s

    def with_max_starts(self, starts: int) -> Self:
        """The case with one start limit for every pump, and that many a pump for each limited group."""
        groups = [
            group if group.max_starts is None else group.changed(max_starts=starts * len(group.pumps))
            for group in self.rules.groups
        ]
        pumps = [pump.changed(max_starts=starts) for pump in self.pumps]
        return self.changed(pumps=pumps, rules=self.rules.changed(groups=groups))

    def with_step(self, minutes: float) -> Self:
        """The case over the same time, with the pumps switched that often."""
        days = self.horizon.steps * self.horizon.step_s / DAY_S
        return self.changed(horizon=self.horizon.changed(step_minutes=minutes)).lasting(days)

    def with_energy_prices(self, *, bands: Iterable[Any] | None = None, price_per_kwh: Any = None) -> Self:
        """The case with other `bands` or another `price_per_kwh`. They replace all of an EPANET model's prices."""
        tariff = self.tariff.changed(bands=bands, price_per_kwh=price_per_kwh)
        return self.changed(
            tariff=tariff, pumps=[p.changed(tariff=None) if self.epanet else p for p in self.pumps]
        )

    def with_demand_error(self, relative_sd: float, correlation_hours: float = 6.0) -> Self:
        """The case with that stated error on every demand."""
        if not self.demands:
            raise InputError("the case has no demands to give an error to")
        error = FlowError.from_keys({"relative_sd": relative_sd, "correlation_hours": correlation_hours})
        return self.changed(demands=[demand.changed(error=error) for demand in self.demands])

    @property
    def stated_pressures_m(self) -> dict[str, tuple[float | None, float | None]]:
        """By junction: the least and the most pressure that the user has asked for, where there is either."""
        meant = set(self.epanet.stated_zero_pressures) if self.epanet else None
        stated = {}
        for junction in self.junctions:
            implied = meant is not None and junction.min_pressure_m == 0 and junction.id not in meant
            limits_m = (None if implied else junction.min_pressure_m, junction.max_pressure_m)
            if limits_m != (None, None):
                stated[junction.id] = limits_m
        return stated

    def _with_pressures(self, key: str, pressure_m: Mapping[str, float] | float, what: str) -> Self:
        if not isinstance(pressure_m, Mapping):
            served = {node for demand in self.demands for node in demand.shares}
            pressure_m = {junction.id: pressure_m for junction in self.junctions if junction.id in served}
            if not pressure_m:
                raise InputError(f"{what}: no junction has a demand; name the junction that is meant")
        known = dict.fromkeys(junction.id for junction in self.junctions)
        for name in pressure_m:
            require_known(name, known, what, "junction")
        junctions = [dict(j) | {key: pressure_m[j.id]} if j.id in pressure_m else j for j in self.junctions]
        model = self.epanet
        if model and key == "min_pressure_m":
            zeros = [name for name, metres in pressure_m.items() if metres == 0]
            model = model.changed(stated_zero_pressures=sorted({*model.stated_zero_pressures, *zeros}))
        return self.changed(junctions=junctions, epanet=model)

    def with_min_pressures(self, pressure_m: Mapping[str, float] | float) -> Self:
        """The case with a least pressure at the junctions named or, given one number, at all with a demand."""
        return self._with_pressures("min_pressure_m", pressure_m, "minimum pressure")

    def with_max_pressures(self, pressure_m: Mapping[str, float] | float) -> Self:
        """The case with a highest pressure at the junctions named or, given one number, at all with a demand."""
        return self._with_pressures("max_pressure_m", pressure_m, "maximum pressure")

    def with_own_controls(self, pump_ids: Iterable[str]) -> Self:
        """The case with those pumps left to the controls, patterns and speeds of its .inp file."""
        names = [pump_ids] if isinstance(pump_ids, str) else list(pump_ids)
        for name in names:
            require_known(name, [pump.id for pump in self.pumps], "own control", "pump")
        return self.changed(pumps=[p.changed(own_control=True) if p.id in names else p for p in self.pumps])

    def with_final_levels(self, least_m: Mapping[str, float]) -> Self:
        """The case with another least level at the end for the tanks named."""
        for name in least_m:
            require_known(name, [tank.id for tank in self.tanks], "final level", "tank")
        return self.changed(
            tanks=[
                k.changed(final_level=None, final_min_level_m=least_m[k.id]) if k.id in least_m else k
                for k in self.tanks
            ]
        )

    def require_prices(self) -> None:
        """EPANET's default price is zero, and any schedule would then be the cheapest."""
        if self.epanet and not any(
            (p.tariff or self.tariff).prices_per_kwh(self.horizon).any() for p in self.pumps
        ):
            raise InputError(
                f"{self.name} has no energy prices; give --prices FILE with --start, or a tariff such as "
                "--band 07:00=0.20 --band 22:00=0.08"
            )

    def with_pumps_out_of_service(self, pump_ids: Iterable[str]) -> Self:
        """The case with those pumps unable to run at any step."""
        names = [pump_ids] if isinstance(pump_ids, str) else list(pump_ids)
        for name in names:
            require_known(name, [pump.id for pump in self.pumps], "out of service", "pump")
        return self.changed(
            pumps=[p.changed(out_of_service=True) if p.id in names else p for p in self.pumps]
        )

    def with_state(
        self,
        *,
        level_m: Mapping[str, float] | None = None,
        running: Mapping[str, float | None] | Iterable[str] | None = None,
        resting: Mapping[str, float] | None = None,
        starts_used: Mapping[str, float] | None = None,
        peak_so_far_kw: float | None = None,
    ) -> Self:
        """The case from a measured state. `running` names all pumps that run; it and `resting` may give minutes.

        A tank keeps the final level that the case asked for, so that a low morning does not become the new target.
        """
        level_m, resting, starts_used = level_m or {}, resting or {}, starts_used or {}
        names = [running] if isinstance(running, str) else running
        minutes = names if isinstance(names, Mapping) else dict.fromkeys(names or ())
        for name in level_m:
            require_known(name, [tank.id for tank in self.tanks], "measured level", "tank")
        for name in (*minutes, *resting, *starts_used):
            require_known(name, [pump.id for pump in self.pumps], "measured state", "pump")
            if name in minutes and name in resting:
                raise InputError(f"measured state: pump {name} cannot be both running and resting")
        tanks, pumps = [dict(tank) for tank in self.tanks], [dict(pump) for pump in self.pumps]
        for tank, keys in zip(self.tanks, tanks, strict=True):
            if tank.id in level_m:
                keys["initial_level_m"] = level_m[tank.id]
                if end := {"at_least_initial": "min", "at_most_initial": "max"}.get(tank.final_level or ""):
                    keys |= {"final_level": None, f"final_{end}_level_m": tank.initial_level_m}
        for keys in pumps:
            name = keys["id"]
            if running is not None or name in resting:
                keys |= {
                    "initially_on": name in minutes,
                    "minutes_in_state": {**minutes, **resting}.get(name),
                }
            keys["starts_used"] = starts_used.get(name, keys["starts_used"])
        peak = {} if peak_so_far_kw is None else {"peak_so_far_kw": peak_so_far_kw}
        return self.changed(tanks=tanks, pumps=pumps, tariff=self.tariff.changed(**peak))

    @field_validator("format_version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(f"this stochopt reads version {FORMAT_VERSION}, not {version}; upgrade stochopt")
        return version

    @model_validator(mode="before")
    @classmethod
    def _check_size(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping):
            lists = [keys.get(table) for table in ("pumps", "pipes", "valves")]
            most = MOST_EPANET_LINKS if keys.get("epanet") else MOST_LINKS
            if sum(len(links) for links in lists if isinstance(links, list | tuple)) > most:
                raise ValueError(f"a case may have at most {most} links; skeletonise the network")
        return keys

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        check_references(self)
        return self

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        series: dict[str, Series | None] = {"tariff.price_per_kwh": self.tariff.price_per_kwh}
        series |= {f'sources["{source.id}"].head_m': source.head_m for source in self.sources}
        series |= {
            f'pumps["{p.id}"].tariff.price_per_kwh': p.tariff.price_per_kwh for p in self.pumps if p.tariff
        }
        for table in ("inflows", "demands"):
            series |= {f'{table}["{flow.id}"].flow_m3h': flow.flow_m3h for flow in getattr(self, table)}
        self.require_one_a_step(series)
        return self
