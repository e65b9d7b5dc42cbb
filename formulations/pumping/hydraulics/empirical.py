"""Friction formulas and measured pump curves, as further columns of the hydraulic solver's tables."""

import math
from collections.abc import Sequence

import numpy as np

from formulations.common.arrays import Floats
from formulations.pumping.case import friction
from formulations.pumping.case.links import Link, Pipe
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics import newton


def _as_columns(points: friction.Points) -> list[float]:
    return [len(points), *(number for point in points for number in point)]


def _widen(table: Floats, further: Sequence[Sequence[float]]) -> Floats:
    columns = np.zeros((len(table), max(map(len, further))))
    for row, values in zip(columns, further, strict=True):
        row[: len(values)] = values
    return np.hstack([table, columns])


def _compute_further_loss(link: Link) -> tuple[float, list[float]]:
    """What the law adds to the offset, and its columns from FORM on."""
    if isinstance(link, Pipe) and link.length_m and link.diameter_m:
        if link.hazen_williams_c:
            factor = friction.compute_hazen_williams_resistance(
                link.length_m, link.diameter_m, link.hazen_williams_c
            )
            return 0.0, [newton.POWER_LAW, factor, friction.HAZEN_WILLIAMS_EXPONENT]
        if link.roughness_mm is not None:
            factor = link.length_m / link.diameter_m * friction.compute_velocity_head(link.diameter_m)
            reynolds_per_m3s = 4 / (math.pi * link.diameter_m * link.viscosity_m2_s)
            return 0.0, [
                newton.DARCY_WEISBACH,
                factor,
                0,
                reynolds_per_m3s,
                link.roughness_mm / 1000 / link.diameter_m,
            ]
    if isinstance(link, Pump) and link.water_power_kw:
        return 0.0, [newton.CONSTANT_POWER, link.water_power_kw / link.specific_weight_kn_m3]
    if isinstance(link, Pump) and link.flow_m3h_head_m:
        points = [(flow_m3h / 3600, head_m) for flow_m3h, head_m in link.flow_m3h_head_m]
        if function := friction.fit_power_function(points):
            return -function[0], [newton.POWER_LAW, *function[1:]]
        return 0.0, [newton.POLYLINE, 0, 0, 0, 0, *_as_columns([(flow, -head) for flow, head in points])]
    return 0.0, [0, 0] if link.empirical else []


def with_empirical_laws(loss_terms: Floats, links: Sequence[Link]) -> Floats:
    offsets_m, further = zip(*map(_compute_further_loss, links), strict=True)
    loss_terms = _widen(loss_terms, further)
    loss_terms[:, newton.OFFSET] += offsets_m
    return loss_terms


def _build_efficiency_columns(pump: Pump) -> list[float]:
    """Beyond its points the efficiency stays level."""
    points = [(flow_m3h / 3600, min(pct, 100.0)) for flow_m3h, pct in pump.flow_m3h_efficiency_pct or ()]
    return _as_columns([(-1.0, points[0][1]), *points, (points[-1][0] + 1, points[-1][1])]) if points else []


def with_empirical_curves(power_curves: Floats, pumps: Sequence[Pump]) -> Floats:
    return _widen(power_curves, [_build_efficiency_columns(pump) for pump in pumps])
