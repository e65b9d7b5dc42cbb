"""A pump-scheduling case: the network, the horizon, prices, rules and the risk that is accepted."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from formulations.common.display import render_case
from formulations.common.errors import InputError
from formulations.common.flows import FlowError
from formulations.common.reach import find_reached
from formulations.common.risk import Risk
from formulations.common.schema import Name, Positive, require_distinct, require_known
from formulations.common.site import SITE_KEYS
from formulations.common.spelling import name_option
from formulations.common.tariff import PriceError, Tariff
from formulations.common.timeline import MAX_STEPS, Series, Timed
from formulations.pumping.case.epanet_source import EpanetModel
from formulations.pumping.case.links import Link, Pipe, Valve
from formulations.pumping.case.measured_levels import start_from_levels
from formulations.pumping.case.nodes import AnyFlow, Junction, Source, Tank
from formulations.pumping.case.pump import Pump
from formulations.pumping.case.rules import Condition, LevelExtreme, PumpGroup, Rules

FORMAT_VERSION = 1
MAX_LINKS = 2_000
MAX_EPANET_LINKS = 20_000


class Case(Timed):
    """A pump-scheduling problem: a network, a horizon, prices, rules and the risk that is accepted.

    It is immutable, and has the keys of the case file. `changed` and the `with_` methods return checked copies.

    Attributes:
        format_version: That of the case file.
        kind: "pumping".
        name: Shown on results.
        description: Any text.
        risk: How surely the limits must be kept.
        horizon: The time to plan for, and how often pumps may switch.
        hydraulic_step_minutes: How often the flows are worked out anew, if more often than once a step.
        tariff: The prices of electricity.
        rules: Those that concern more than one element.
        sources: Nodes of given head.
        junctions: Nodes without storage.
        tanks: At least one, unless the case comes from an .inp file.
        pumps: At least one.
        pipes: The pipes.
        valves: The valves.
        inflows: What enters the network from outside, such as sewage.
        demands: What is drawn from it.
        epanet: The .inp file that the case was read from, if any.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("district-tank").lasting(2).with_max_starts(6)
        >>> case.horizon.steps, case.pumps[0].max_starts
        (48, 6)
    """

    format_version: int = FORMAT_VERSION
    kind: Literal["pumping"] = "pumping"
    name: Name = "case"
    description: str = ""
    hydraulic_step_minutes: Annotated[Positive, Field(ge=1 / 60)] | None = None
    tariff: Tariff
    risk: Risk = Field(default_factory=Risk)
    rules: Rules = Field(default_factory=Rules)
    sources: tuple[Source, ...] = ()
    junctions: tuple[Junction, ...] = ()
    tanks: tuple[Tank, ...]
    pumps: Annotated[tuple[Pump, ...], Field(min_length=1)]
    pipes: tuple[Pipe, ...] = ()
    valves: tuple[Valve, ...] = ()
    inflows: tuple[AnyFlow, ...] = ()
    demands: tuple[AnyFlow, ...] = ()
    epanet: EpanetModel | None = None

    def _repr_html_(self) -> str:
        return render_case(self)

    @property
    def nodes(self) -> tuple[Tank | Source | Junction, ...]:
        """The tanks, sources and junctions, in the order of every table by node."""
        return (*self.tanks, *self.sources, *self.junctions)

    @property
    def switches(self) -> tuple[Link, ...]:
        """What a schedule sets: pumps, gate valves, and throttle valves that can be adjusted."""
        return (*self.pumps, *self.gates, *(valve for valve in self.valves if valve.min_opening is not None))

    @property
    def gates(self) -> tuple[Valve, ...]:
        """The valves that a schedule opens and shuts."""
        return tuple(valve for valve in self.valves if valve.kind == "gate")

    @property
    def links(self) -> tuple[Link, ...]:
        """The switches, pipes and other valves, in the order of every table by link."""
        passive = (valve for valve in self.valves if valve.kind != "gate" and valve.min_opening is None)
        return (*self.switches, *self.pipes, *passive)

    @property
    def flows(self) -> tuple[AnyFlow, ...]:
        """The inflows, and then the demands."""
        return (*self.inflows, *self.demands)

    @property
    def flow_ids(self) -> list[str]:
        """The flows that a history or a forecast may stand for."""
        return [flow.id for flow in self.flows]

    @property
    def demand_nodes(self) -> set[str]:
        """The ids of the nodes that have a share of some demand."""
        return {node for demand in self.demands for node in demand.shares}

    @property
    def hydraulic_step_s(self) -> int:
        """The longest time for which one steady state holds."""
        return min(
            round(60 * (self.hydraulic_step_minutes or self.horizon.step_minutes)), self.horizon.step_s
        )

    @property
    def extended_period(self) -> bool:
        """Whether a step needs an extended-period simulation, and so may take more than one steady state."""
        return bool(self.epanet) or self.hydraulic_step_s < self.horizon.step_s

    @property
    def defined_by_its_step(self) -> bool:
        """Whether its own hydraulic steps are the truth, as in a benchmark, so that nothing is judged on finer ones."""
        return self.rules.unstable_steps == "keep"

    def list_pumps_drawing_from(self, tank_id: str) -> list[str]:
        """List the pumps whose suction side a tank feeds, with no other pump or tank between.

        Args:
            tank_id: That tank.
        """
        junctions = {junction.id for junction in self.junctions}
        ends = [{link.from_node, link.to_node} for link in (*self.pipes, *self.valves)]
        reached = {tank_id}
        while more := {node for pair in ends if pair & reached for node in pair & junctions} - reached:
            reached |= more
        return [pump.id for pump in self.pumps if pump.from_node in reached]

    def with_tariff(self, tariff: Tariff) -> Self:
        """Copy the case with another tariff. It replaces all of an EPANET model's prices.

        Args:
            tariff: Such as `read_tariff` returns. The site's generation, other load and price of export stay, unless
                it has its own.
        """
        kept = [key for key in SITE_KEYS if getattr(tariff, key) is None]
        tariff = tariff.model_copy(update={key: getattr(self.tariff, key) for key in kept})
        return self.changed(
            tariff=tariff, pumps=[p.changed(tariff=None) if self.epanet else p for p in self.pumps]
        )

    def with_max_starts(self, starts: int) -> Self:
        """Copy the case with one start limit for every pump.

        Args:
            starts: The limit over the horizon. Each limited group gets that many for each of its pumps.
        """
        groups = [
            group if group.max_starts is None else group.changed(max_starts=starts * len(group.pumps))
            for group in self.rules.groups
        ]
        pumps = [pump.changed(max_starts=starts) for pump in self.pumps]
        return self.changed(pumps=pumps, rules=self.rules.changed(groups=groups))

    def with_step(self, minutes: float) -> Self:
        """Copy the case with another step, over the same time.

        Args:
            minutes: How often the pumps may switch. If it divides the case's step, a list's values are repeated.
        """
        horizon = self.horizon.changed(step_minutes=minutes)
        parts, rest_s = divmod(self.horizon.step_s, horizon.step_s)
        model = self.epanet and self.epanet.changed(step_is_given=True)
        if rest_s or parts * horizon.steps > MAX_STEPS:
            return self.changed(horizon=horizon, epanet=model).lasting(self.horizon.days)

        def refine(part: Any, *keys: str) -> Any:
            lists = {key: values for key in keys if isinstance(values := getattr(part, key, None), tuple)}
            repeated = {key: np.repeat(values, parts).tolist() for key, values in lists.items()}
            return part.changed(**repeated) if lists else part

        return self.changed(
            horizon=horizon.changed(steps=parts * horizon.steps),
            epanet=model,
            tariff=refine(self.tariff, "price_per_kwh", *SITE_KEYS),
            pumps=[
                p.changed(tariff=refine(p.tariff, "price_per_kwh")) if p.tariff else p for p in self.pumps
            ],
            sources=[refine(source, "head_m") for source in self.sources],
            inflows=[refine(flow, "flow_m3h") for flow in self.inflows],
            demands=[refine(flow, "flow_m3h") for flow in self.demands],
        )

    @property
    def step_is_stated(self) -> bool:
        """Whether the user has chosen the step, or gives a value for each, so that it does not follow the prices."""
        if self.epanet:
            return self.epanet.step_is_given
        return (
            super().step_is_stated
            or self.defined_by_its_step
            or any(isinstance(f.flow_m3h, tuple) for f in self.flows)
        )

    def with_energy_prices(self, *, bands: Iterable[Any] | None = None, price_per_kwh: Any = None) -> Self:
        """Copy the case with other prices of energy. They replace all of an EPANET model's, but no `rates`.

        Args:
            bands: `Band` objects, or their keys. Give these or `price_per_kwh`.
            price_per_kwh: A constant, one value a step, or a `Daily` or `Repeating` pattern.
        """
        return self.with_tariff(self.tariff.changed(bands=bands, price_per_kwh=price_per_kwh))

    def with_demand_error(self, relative_sd: float, correlation_hours: float = 6.0) -> Self:
        """Copy the case with a stated error on every demand.

        Args:
            relative_sd: Each step's standard deviation, as a share of the demand.
            correlation_hours: The time in which the correlation of errors falls to 1/e.
        """
        if not self.demands:
            raise InputError("the case has no demands to give an error to")
        error = FlowError.from_keys({"relative_sd": relative_sd, "correlation_hours": correlation_hours})
        return self.changed(demands=[demand.changed(error=error) for demand in self.demands])

    def with_price_error(self, relative_sd: float, correlation_hours: float = 6.0) -> Self:
        """Copy the case with a stated error on its tariff's prices of energy.

        Args:
            relative_sd: Each step's standard deviation, as a share of the price.
            correlation_hours: The time in which the correlation of errors falls to 1/e.
        """
        error = PriceError.from_keys({"relative_sd": relative_sd, "correlation_hours": correlation_hours})
        return self.changed(tariff=self.tariff.changed(error=error))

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
            served = self.demand_nodes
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
        """Copy the case with least pressures.

        Args:
            pressure_m: By junction, or one number for all the junctions that have a demand.
        """
        return self._with_pressures("min_pressure_m", pressure_m, "minimum pressure")

    def with_max_pressures(self, pressure_m: Mapping[str, float] | float) -> Self:
        """Copy the case with highest pressures.

        Args:
            pressure_m: By junction, or one number for all the junctions that have a demand.
        """
        return self._with_pressures("max_pressure_m", pressure_m, "maximum pressure")

    def with_own_controls(self, pump_ids: Iterable[str]) -> Self:
        """Copy the case with some pumps left to the controls, patterns and speeds of its .inp file.

        Args:
            pump_ids: Those pumps.
        """
        names = [pump_ids] if isinstance(pump_ids, str) else list(pump_ids)
        for name in names:
            require_known(name, [pump.id for pump in self.pumps], "own control", "pump")
        return self.changed(pumps=[p.changed(own_control=True) if p.id in names else p for p in self.pumps])

    def with_speed_ranges(self, speeds: Mapping[str, tuple[float, float]] | tuple[float, float]) -> Self:
        """Copy the case with drives on its pumps.

        Args:
            speeds: The least and the highest relative speed: by pump, or one pair for all.
        """
        ids = [pump.id for pump in self.pumps]
        ranges = speeds if isinstance(speeds, Mapping) else dict.fromkeys(ids, speeds)
        for name in ranges:
            require_known(name, ids, "speed range", "pump")
        keys = {name: {"min_speed": least, "max_speed": most} for name, (least, most) in ranges.items()}
        return self.changed(pumps=[dict(pump) | keys.get(pump.id, {}) for pump in self.pumps])

    def with_final_levels(self, least_m: Mapping[str, float] | Literal["baseline"]) -> Self:
        """Copy the case with other final-level rules.

        Args:
            least_m: By tank, the least level at the end. With "baseline", every tank of an .inp file ends at most 1 cm
                below where the file's own controls leave it.
        """
        if isinstance(least_m, str):
            if least_m != "baseline":
                raise InputError(f'give the final levels by tank, or "baseline" (found {least_m!r})')
            rule = {"final_level": least_m, "final_min_level_m": None, "final_max_level_m": None}
            return self.changed(tanks=[dict(tank) | rule for tank in self.tanks])
        for name in least_m:
            require_known(name, [tank.id for tank in self.tanks], "final level", "tank")
        return self.changed(
            tanks=[
                k.changed(final_level=None, final_min_level_m=least_m[k.id]) if k.id in least_m else k
                for k in self.tanks
            ]
        )

    def require_prices(self) -> None:
        """Raise InputError for a case without prices, since any schedule would then be the cheapest."""
        tariff = self.tariff
        has_more = (
            tariff.error
            or tariff.peak_price_per_kw
            or tariff.has_monthly_terms
            or any(p.cost_per_start for p in self.pumps)
        )
        has_prices = any((pump.tariff or tariff).prices_per_kwh(self.horizon).any() for pump in self.pumps)
        has_prices |= any(source.price_per_m3 for source in self.sources)
        if not (has_prices or (has_more and not self.epanet)):
            fix = name_option(
                "--prices FILE with --start, or a tariff such as --band 07:00=0.20 --band 22:00=0.08",
                "`prices` for a case with a date, or a tariff with `case.with_energy_prices`",
            )
            raise InputError(f"{self.name} has no energy prices; give {fix}")

    def with_pumps_out_of_service(self, pump_ids: Iterable[str]) -> Self:
        """Copy the case with some pumps unable to run at any step.

        Args:
            pump_ids: Those pumps.
        """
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
        peak_so_far_kw: Mapping[str, float] | float | None = None,
    ) -> Self:
        """Copy the case with a measured state at its start.

        A tank keeps the final level that the case asked for, so that a low morning does not become the new target.
        From a level outside its limits or its reserve, a plan gets back within them as soon as it can.

        Args:
            level_m: By tank.
            running: All the pumps that run, or for each the minutes that it has run.
            resting: By pump, the minutes that it has rested.
            starts_used: By pump, the starts that count against its limits already.
            peak_so_far_kw: The billing period's peak, which is paid for already, or that of each demand charge.
        """
        level_m = level_m or {}
        resting = resting or {}
        starts_used = starts_used or {}
        names = [running] if isinstance(running, str) else running
        minutes = names if isinstance(names, Mapping) else dict.fromkeys(names or ())
        for name in level_m:
            require_known(name, [tank.id for tank in self.tanks], "measured level", "tank")
        for name in (*minutes, *resting, *starts_used):
            require_known(name, [pump.id for pump in self.pumps], "measured state", "pump")
            if name in minutes and name in resting:
                raise InputError(f"measured state: pump {name} cannot be both running and resting")
        pumps = [dict(pump) for pump in self.pumps]
        for keys in pumps:
            name = keys["id"]
            if running is not None or name in resting:
                keys |= {
                    "initially_on": name in minutes,
                    "minutes_in_state": {**minutes, **resting}.get(name),
                }
            keys["starts_used"] = starts_used.get(name, keys["starts_used"])
        tariff = self.tariff
        if isinstance(peak_so_far_kw, Mapping):
            for name in peak_so_far_kw:
                require_known(
                    name,
                    dict.fromkeys(row.name for row in tariff.demand_charges),
                    "peak so far",
                    "demand charge",
                )
            charges = [
                row.changed(peak_so_far_kw=peak_so_far_kw.get(row.name, row.peak_so_far_kw))
                for row in tariff.demand_charges
            ]
            tariff = tariff.changed(demand_charges=charges)
        elif peak_so_far_kw is not None:
            tariff = tariff.changed(peak_so_far_kw=peak_so_far_kw)
        return self.changed(**start_from_levels(self, level_m), pumps=pumps, tariff=tariff)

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
            most = MAX_EPANET_LINKS if keys.get("epanet") else MAX_LINKS
            if sum(len(links) for links in lists if isinstance(links, list | tuple)) > most:
                raise ValueError(f"a case may have at most {most} links; skeletonise the network")
        return keys

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        check_references(self)
        return self

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        series: dict[str, Series | None] = {
            f"tariff.{key}": getattr(self.tariff, key) for key in ("price_per_kwh", *SITE_KEYS)
        }
        series |= {f'sources["{source.id}"].head_m': source.head_m for source in self.sources}
        series |= {
            f'pumps["{p.id}"].tariff.price_per_kwh': p.tariff.price_per_kwh for p in self.pumps if p.tariff
        }
        for table in ("inflows", "demands"):
            series |= {f'{table}["{flow.id}"].flow_m3h': flow.flow_m3h for flow in getattr(self, table)}
        self.require_one_a_step(series)
        return self


def check_references(case: Case) -> None:
    """Raise an error for an id that is repeated or unknown, or a junction that nothing joins to a tank or source."""
    if not (case.tanks or case.epanet):
        raise ValueError("tanks: give at least one")
    nodes = [node.id for node in case.nodes]
    for what, names in (("nodes", nodes), ("links", [k.id for k in case.links]), ("flows", case.flow_ids)):
        require_distinct(names, what)
    known = dict.fromkeys(nodes)
    for table in ("pumps", "pipes", "valves"):
        for link in getattr(case, table):
            require_known(link.from_node, known, f'{table}["{link.id}"].from_node', "node")
            require_known(link.to_node, known, f'{table}["{link.id}"].to_node', "node")
    wet = dict.fromkeys(node.id for node in case.nodes if not isinstance(node, Source))
    for table in ("inflows", "demands"):
        for flow in getattr(case, table):
            for node in flow.shares:
                require_known(node, wet, f'{table}["{flow.id}"].node', "tank or junction")
    for extreme in case.rules.level_extremes:
        _check_extreme(case, extreme)
    for condition in case.rules.conditions:
        _check_condition(case, condition)
    for group in case.rules.groups:
        _check_group(case, group)
    _check_operating_rules(case)
    _check_site(case)
    _check_connected(case)
    if not case.epanet:
        _refuse_what_needs_epanet(case)


def _refuse_what_needs_epanet(case: Case) -> None:
    if any(pump.own_control for pump in case.pumps):
        raise ValueError("only a pump of an .inp file has a control of its own to keep")
    if case.rules.full_tank == "closes" or any(valve.kind == "epanet" for valve in case.valves):
        raise ValueError('full_tank = "closes" and valves of the kind "epanet" need a case from an .inp file')
    if any(tank.final_level == "baseline" for tank in case.tanks):
        raise ValueError('the final level "baseline" belongs to an .inp file, whose own controls set it')
    for pump in case.pumps:
        if pump.empirical and pump.discrete_settings != (1.0,):
            raise ValueError(
                f'pumps["{pump.id}"]: speeds need head_m_by_flow_m3s, or a case from an .inp file'
            )


def _check_site(case: Case) -> None:
    for pump in case.pumps:
        if pump.tariff and any(getattr(pump.tariff, key) is not None for key in SITE_KEYS):
            raise ValueError(
                f'pumps["{pump.id}"].tariff: only the case\'s own tariff can have a site behind its meter'
            )
    if case.tariff.has_site and all(pump.tariff for pump in case.pumps):
        raise ValueError(
            "tariff: every pump has a tariff of its own, so none is behind the site's meter; remove one"
        )


def _check_extreme(case: Case, extreme: LevelExtreme) -> None:
    require_known(extreme.tank, [tank.id for tank in case.tanks], "rules.level_extremes", "tank")


def _check_condition(case: Case, condition: Condition) -> None:
    check_valves = [valve.id for valve in case.valves if valve.kind == "check"]
    for name in condition.weights:
        known = [*(link.id for link in (*case.pumps, *case.gates)), *check_valves]
        require_known(name, known, "rules.conditions", "pump, gate valve or check valve")
    if len(set(check_valves) & set(condition.weights)) > 1:
        raise ValueError(f"rules.conditions: {condition} names two check valves; a condition may name one")


def _check_group(case: Case, group: PumpGroup) -> None:
    for name in group.pumps:
        require_known(name, [pump.id for pump in case.pumps], "rules.groups", "pump")


def _check_operating_rules(case: Case) -> None:
    rules = case.rules
    tanks = {tank.id: tank for tank in case.tanks}
    for table in ("station_flows", "even_hours"):
        for names in (rule.pumps or () for rule in getattr(rules, table)):
            require_distinct(names, f"pumps of rules.{table}")
            for name in names:
                require_known(name, [pump.id for pump in case.pumps], f"rules.{table}", "pump")
    levels_m: list[tuple[str, str, float | None]] = [
        ("level_visits", visit.tank, visit.level_m) for visit in rules.level_visits
    ]
    levels_m += [
        ("level_limits", k.tank, m) for k in rules.level_limits for m in (k.min_level_m, k.max_level_m)
    ]
    for table, name, level_m in levels_m:
        require_known(name, tanks, f"rules.{table}", "tank")
        if level_m is not None and not tanks[name].min_level_m <= level_m <= tanks[name].max_level_m:
            raise ValueError(f"rules.{table}: {level_m:g} m lies outside the limits of tank {name}")
    if any(visit.length_s < case.horizon.step_s for visit in rules.level_visits):
        raise ValueError("rules.level_visits: a window should last a step at least")
    for tank in case.tanks:
        if tank.low_cut_out and case.epanet:
            raise ValueError(f'tanks["{tank.id}"].low_cut_out: an .inp file states that in its own controls')
        if tank.low_cut_out and not case.list_pumps_drawing_from(tank.id):
            raise ValueError(f'tanks["{tank.id}"].low_cut_out: no pump draws from this tank; remove it')


def _check_connected(case: Case) -> None:
    fixed = (node.id for node in case.nodes if not isinstance(node, Junction))
    reached = find_reached(fixed, ((link.from_node, link.to_node) for link in case.links))
    for junction in case.junctions:
        if junction.id not in reached:
            raise ValueError(f'junctions["{junction.id}"]: no link joins it to a tank or source; add one')
