"""A case's network as arrays, in metres, seconds and kilowatts.

Nodes are numbered tanks, sources, junctions; links as in `Case.links`, those that a schedule sets first.
Every link obeys

    head(from) - head(to) = offset + linear · x + quadratic · x|x|,    x = flow - shift,

which rises with the flow. For a pump this is minus its head curve, from the curve's peak on. An
empirical law adds a further loss, which also rises with the flow.

A schedule has a row of settings a step: 0 for off or shut, otherwise a relative speed or an opening.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.pumping.case.case import Case
from formulations.pumping.case.links import Link, Pipe, Valve
from formulations.pumping.case.nodes import Tank
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics.empirical import with_empirical_curves, with_empirical_laws
from formulations.pumping.hydraulics.logic import Logic
from formulations.pumping.hydraulics.newton import LAW_COLUMNS, LINEAR, OFFSET, POWER_FACTOR, QUADRATIC, SHIFT

MIN_RESISTANCE_S_M2 = 1e-6  # without any, the flow round a loop of lossless links would be undefined


def convert_head_curve(coefficients: Floats, shift_m3s: float) -> Floats:
    """The offset, linear and quadratic terms of head curves (the last axis) about a flow."""
    taylor = np.array([[1, shift_m3s, shift_m3s**2], [0, 1, 2 * shift_m3s], [0, 0, 1]])
    return np.asarray(-coefficients @ taylor.T)


def _collect_loss_coefficients(link: Link) -> Floats:
    law = np.zeros(LAW_COLUMNS)
    if isinstance(link, Pipe | Valve):
        law[[LINEAR, QUADRATIC]] = link.loss_coefficients
        if not law.any():
            law[LINEAR] = MIN_RESISTANCE_S_M2
    elif isinstance(link, Pump):
        law[POWER_FACTOR] = (
            1 if link.power_kw_by_flow_m3s else 100 * link.specific_weight_kn_m3
        ) / link.drive_efficiency
        if link.fixed_flow_m3h is not None:
            law[SHIFT] = link.fixed_flow_m3h / 3600
        elif not link.empirical:
            _, slope, curvature = link.head_coefficients
            law[SHIFT] = -slope / (2 * curvature) if slope > 0 else 0.0
            law[[OFFSET, LINEAR, QUADRATIC]] = convert_head_curve(
                np.array(link.head_coefficients), law[SHIFT]
            )
    return law


def _build_storage_table(tank: Tank) -> tuple[Floats, Floats]:
    rows = tank.level_m_volume_m3 or ((0.0, 0.0), (tank.max_level_m, tank.max_level_m * (tank.area_m2 or 0)))
    level_m, volume_m3 = np.array(rows).T
    top_of_sump = int((volume_m3 == volume_m3[0]).sum()) - 1  # its levels cannot be told apart by volume
    return level_m[top_of_sump:], volume_m3[top_of_sump:]


def _extrapolate(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    slope = np.diff(known_y) / np.diff(known_x)
    beyond = slope[0] * np.minimum(x - known_x[0], 0) + slope[-1] * np.maximum(x - known_x[-1], 0)
    return np.asarray(np.interp(x, known_x, known_y) + beyond)


class Tuning(NamedTuple):
    """What a row of speeds and openings makes of the links."""

    law_factors: Floats | None
    """By (link, term of its law); None if all are 1."""
    power_curves: Floats
    flow_range_m3s: Floats


class HydraulicLimits(NamedTuple):
    """The stated limits on pressures and flows. With margins, the tables have a row for each step."""

    head_range_m: Floats
    """By (row, node, least or most)."""
    flow_range_m3s: Floats
    """By (row, link, least or most), while the link is open."""
    rows: Ints
    """Each state's row, or one for all."""


class Network:
    def __init__(self, case: Case) -> None:
        links = case.links
        self.node_index = {node.id: index for index, node in enumerate(case.nodes)}
        self.tanks = len(case.tanks)
        self.pumps = len(case.pumps)
        self.switches = len(case.switches)
        self.logic = Logic(case)
        self.fixed_nodes = self.tanks + len(case.sources)
        self.nodes = len(case.nodes)
        self.links = len(links)
        self.ends = np.array(
            [[self.node_index[k.from_node], self.node_index[k.to_node]] for k in links], np.int64
        )
        self.loss_terms = with_empirical_laws(
            np.array([_collect_loss_coefficients(link) for link in links]), links
        )
        self.one_way = np.array(
            [
                (isinstance(k, Valve) and k.kind == "check") or (isinstance(k, Pipe) and k.check_valve)
                for k in links
            ]
        )
        self.fixed_flow = np.array([isinstance(k, Pump) and k.fixed_flow_m3h is not None for k in links])

        self.stated_range_m3s = np.array([link.stated_range_m3s for link in links])
        self.stated_range_m3s[self.one_way, 0] = np.maximum(self.stated_range_m3s[self.one_way, 0], 0)
        self.rated_range_m3s = np.array([pump.rated_range_m3s for pump in case.pumps])
        self.setting_range = np.array(
            [(k.discrete_settings[0], k.discrete_settings[-1]) for k in case.switches]
        )
        self.adjustable = self.setting_range[:, 0] < self.setting_range[:, 1]
        self.closable = np.arange(self.switches) < self.pumps + len(case.gates)
        self.elevation_m = np.r_[
            np.zeros(self.fixed_nodes), [junction.elevation_m for junction in case.junctions]
        ]
        self.head_range_m = np.tile([-np.inf, np.inf], (self.nodes, 1))
        """By (node, least or most): the heads that the case's pressure limits allow."""
        for junction in case.junctions:
            for side, pressure_m in enumerate((junction.min_pressure_m, junction.max_pressure_m)):
                if pressure_m is not None:
                    self.head_range_m[self.node_index[junction.id], side] = junction.elevation_m + pressure_m
        flow_range_m3s = np.array([link.stated_range_m3s for link in links])
        self.limits = HydraulicLimits(self.head_range_m[None], flow_range_m3s[None], np.zeros(1, np.int64))
        self.by_efficiency = np.array([pump.power_kw_by_flow_m3s is None for pump in case.pumps])
        self.power_curves = np.zeros((self.pumps, 4))
        for row, pump in zip(self.power_curves, case.pumps, strict=True):
            curve = pump.efficiency_pct_by_flow_m3s or pump.power_kw_by_flow_m3s or ()
            row[: len(curve)] = curve
        self.power_curves = with_empirical_curves(self.power_curves, case.pumps)

        self.tariffs = list(dict.fromkeys(pump.tariff or case.tariff for pump in case.pumps))
        self.tariff_of = np.array([self.tariffs.index(pump.tariff or case.tariff) for pump in case.pumps])

        self.metered = [source for source in case.sources if source.price_per_m3 or source.has_licence]
        self.meters = len(self.tariffs) + len(self.metered)
        """What is paid for has a meter: each tariff one in kW, and then each of those sources one in m3/h.

        Tables of power have a column for each, so that one row of prices costs both the energy and the water.
        """
        self.water_meters = slice(len(self.tariffs), self.meters)
        self.licence_meters = len(self.tariffs) + np.flatnonzero(
            [source.has_licence for source in self.metered]
        )
        self.water_per_m3 = np.array([source.price_per_m3 for source in self.metered])
        metered_nodes = [self.node_index[source.id] for source in self.metered]
        at_ends = np.equal.outer(self.ends, metered_nodes).astype(float)
        self.draws = np.ascontiguousarray(at_ends[:, 0] - at_ends[:, 1])
        """By (link, metered source): 1 if its flow leaves that source, and -1 if it enters it."""
        self.storage_tables = [_build_storage_table(tank) for tank in case.tanks]
        # EPANET can overshoot between tanks that float on each other. One that then refills by its only link
        # was never shut off, and it was not empty unless its minimum is its floor.
        self.may_touch_minimum = np.array(
            [tank.min_level_m > 0 and (self.ends == k).sum() == 1 for k, tank in enumerate(case.tanks)], bool
        )
        self._lowest_row_m = [
            tank.level_m_volume_m3[0][0] if tank.level_m_volume_m3 else 0.0 for tank in case.tanks
        ]
        self._bottom_m = [tank.bottom_m for tank in case.tanks]

    def add_up_kw(self, by_meter: Floats) -> Floats:
        """The total power, from a last axis of meters."""
        return np.asarray(by_meter[..., : len(self.tariffs)].sum(axis=-1))

    def narrow_pressures(self, least_m: Mapping[str, float], most_m: Mapping[str, float]) -> None:
        """Hold some junctions to further limits. Where the case has a narrower one, that stays."""
        for side, narrower, limits_m in ((0, max, least_m), (1, min, most_m)):
            for name, pressure_m in limits_m.items():
                node = self.node_index[name]
                self.head_range_m[node, side] = narrower(
                    self.head_range_m[node, side], self.elevation_m[node] + pressure_m
                )

    def apply_settings(self, settings: Floats) -> Tuning:
        """Apply the affinity laws to the running pumps, and scale each throttle's loss by 1 / opening²."""
        speed = np.where(settings[: self.pumps] > 0, settings[: self.pumps], 1.0)[:, None]
        factors = np.ones(self.loss_terms.shape)
        factors[: self.pumps, [OFFSET, LINEAR, SHIFT]] = speed ** [2, 1, 1]
        for valve in np.flatnonzero(~self.closable & (settings > 0)):
            factors[valve, [LINEAR, QUADRATIC]] = (self.setting_range[valve, 1] / settings[valve]) ** 2
        # The efficiency is η(q / s), and the power s³ · P(q / s).
        curves = self.power_curves.copy()
        curves[:, :4] *= speed ** (np.where(self.by_efficiency, 0.0, 3.0)[:, None] - np.arange(4))
        flow_range_m3s = self.stated_range_m3s.copy()
        pumped_m3s = speed * self.rated_range_m3s
        flow_range_m3s[: self.pumps, 0] = np.maximum(flow_range_m3s[: self.pumps, 0], pumped_m3s[:, 0])
        flow_range_m3s[: self.pumps, 1] = np.minimum(flow_range_m3s[: self.pumps, 1], pumped_m3s[:, 1])
        return Tuning(None if (factors == 1).all() else factors, curves, flow_range_m3s)

    def volume_m3(self, level_m: Floats) -> Floats:
        """Convert levels, with tanks on the last axis."""
        volume_m3 = np.empty(np.shape(level_m))
        for k, (levels_m, volumes_m3) in enumerate(self.storage_tables):
            own_m = level_m[..., k]
            in_sump = (self._lowest_row_m[k] <= own_m) & (own_m < levels_m[0])
            volume_m3[..., k] = _extrapolate(np.where(in_sump, levels_m[0], own_m), levels_m, volumes_m3)
        return volume_m3

    def level_m(self, volume_m3: Floats) -> Floats:
        """Convert volumes, with tanks on the last axis. An overfull tank is shown as if its walls went on."""
        level_m = np.empty(np.shape(volume_m3))
        for k, (levels_m, volumes_m3) in enumerate(self.storage_tables):
            level_m[..., k] = _extrapolate(volume_m3[..., k], volumes_m3, levels_m)
        return level_m

    def fixed_heads_m(self, volume_m3: Floats, source_head_m: Floats) -> Floats:
        """The heads of tanks and sources, a row a state. An overfull or overdrawn tank has its rim's or floor's."""
        heads = np.empty((len(volume_m3), self.fixed_nodes))
        heads[:, self.tanks :] = source_head_m
        for tank, (levels, volumes) in enumerate(self.storage_tables):
            heads[:, tank] = np.interp(volume_m3[:, tank], volumes, levels + self._bottom_m[tank])
        return heads
