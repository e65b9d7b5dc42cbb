"""Guaranteed ranges of tank inflow and power while the levels stay in a box.

Every link's loss rises with its flow. So raising one fixed head lowers no junction's head, lowers that
tank's inflow, and lowers no other tank's. The extremes over a box are therefore at known corners.
docs/bounds.md gives the argument.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from formulations.arrays import Bools, Floats
from formulations.compiled import in_parallel
from formulations.pumping import newton
from formulations.pumping.hydraulics import States, Zone
from formulations.pumping.links import Pump
from formulations.pumping.problem import Modes, Problem

Range = tuple[Floats, Floats]


@dataclass(frozen=True)
class Enclosure:
    """Indexed by mode, then by box along each of the zone's tanks; inflows then by the zone's tanks."""

    least_inflow_m3s: Floats
    most_inflow_m3s: Floats
    least_power_kw: Floats
    most_power_kw: Floats
    possible: Bools
    """False where no level in the box meets the flow and pressure limits."""

    def least_cost(self, cost_per_kw: float) -> Floats:
        power_kw = self.least_power_kw if cost_per_kw >= 0 else self.most_power_kw
        return np.where(self.possible, cost_per_kw * power_kw, np.inf)


@cache
def _power_curve(pump: Pump) -> tuple[Polynomial, Polynomial, list[float]]:
    """Power is proportional to the ratio of two polynomials; the list holds its stationary points."""
    above, below = Polynomial(pump.power_kw_by_flow_m3s or [0]), Polynomial([1])
    if pump.efficiency_pct_by_flow_m3s:
        above, below = Polynomial([0, *pump.head_coefficients]), Polynomial(pump.efficiency_pct_by_flow_m3s)
    slope = (above.deriv() * below - above * below.deriv()).trim()
    return above, below, [float(root.real) for root in slope.roots()]


def _power_range_kw(pump: Pump, factor: float, flow_m3s: Range) -> Range:
    above, below, stationary = _power_curve(pump)
    low, high = pump.working_range_m3s
    flows = [*flow_m3s, *(np.clip(q, *flow_m3s) for q in stationary if low < q < high)]
    power_kw = factor * np.array([above(q) / below(q) for q in flows])
    return power_kw.min(axis=0), power_kw.max(axis=0)


def _flow_at(law: Floats, head_drop_m: Floats) -> Floats:
    """Invert a link's law."""
    excess, linear = head_drop_m - law[newton.OFFSET], max(law[newton.LINEAR], 1e-300)
    root = np.sqrt(linear**2 + 4 * law[newton.QUADRATIC] * np.abs(excess))
    return np.asarray(law[newton.SHIFT] + 2 * excess / (linear + root))


class _Corners:
    """One mode's steady states at the corners of a grid of boxes."""

    def __init__(self, zone: Zone, on: Bools, states: States, rows: np.ndarray) -> None:
        self.zone, self.on, self.states, self.rows = zone, on, states, rows
        axes = range(len(zone.tanks))
        self.lowest, self.highest = self._corner([]), self._corner(axes)
        inflow = states.tank_inflow_m3s
        least = [inflow[self._corner([axis]), zone.tanks[axis]] for axis in axes]
        most = [inflow[self._corner([k for k in axes if k != axis]), zone.tanks[axis]] for axis in axes]
        shape = (len(zone.tanks), self.lowest.size)
        self.inflow_m3s = np.reshape(least, shape).T, np.reshape(most, shape).T

    def _corner(self, raised: Sequence[int]) -> np.ndarray:
        """For each box, the row of its corner with the given tanks high and the others low."""
        corner = tuple(slice(1, None) if axis in raised else slice(-1) for axis in range(self.rows.ndim))
        return np.ravel(self.rows[corner])

    def flow_range_m3s(self, link: int) -> Range:
        """Three enclosures of a link's flow, intersected."""
        network, (least, most) = self.zone.network, self.inflow_m3s
        flow = self.states.link_flow_m3s[self.lowest, link]
        inflow = self.states.tank_inflow_m3s[:, self.zone.tanks][self.lowest]
        column, tank_columns = self.zone.loop_columns(self.on, link)
        if not column.any():  # continuity alone fixes it
            return flow, flow
        # A change of flows runs from tanks that rose to other fixed heads, never in a circle.
        spread = (inflow - least).sum(axis=1)
        low, high = flow - spread, flow + spread
        # Continuity may tie the flow to the tanks' inflows.
        weights = np.linalg.lstsq(tank_columns, column)[0]
        if np.allclose(tank_columns @ weights, column):
            changes = (least - inflow) * weights, (most - inflow) * weights
            low = np.maximum(low, flow + np.minimum(*changes).sum(axis=1))
            high = np.minimum(high, flow + np.maximum(*changes).sum(axis=1))
        if link < network.pumps:  # the heads at its ends are monotone
            start, end = self.states.node_head_m[:, network.ends[link]].T
            low = np.fmax(low, _flow_at(network.laws[link], start[self.lowest] - end[self.highest] - 1e-9))
            high = np.fmin(high, _flow_at(network.laws[link], start[self.highest] - end[self.lowest] + 1e-9))
        return low, high


def _enclose_mode(problem: Problem, corners: _Corners) -> tuple[Floats, Floats, Floats, Floats, Bools]:
    network, zone = problem.network, corners.zone
    possible = corners.states.faults[corners.highest] & (newton.PRESSURE | newton.CUT_OFF) == 0
    least_kw, most_kw = np.zeros((2, possible.size))
    circuit = zone.circuit(corners.on)
    for link in circuit.open_links:
        limits = circuit.flow_range_m3s[link]
        # Flows that are within their limits at every corner are taken to be so throughout: a relaxation.
        flows = corners.states.link_flow_m3s[:, link]
        tolerance = newton.FLOW_TOLERANCE_M3S
        if link < network.pumps or flows.min() < limits[0] - tolerance or flows.max() > limits[1] + tolerance:
            low, high = corners.flow_range_m3s(link)
            possible &= (low <= limits[1] + tolerance) & (high >= limits[0] - tolerance)
        if link < network.pumps:
            tolerated = limits + np.array([-tolerance, tolerance])
            working = np.clip(low, *tolerated), np.clip(high, *tolerated)
            power_kw = _power_range_kw(
                problem.case.pumps[link], network.laws[link, newton.POWER_FACTOR], working
            )
            least_kw, most_kw = least_kw + power_kw[0], most_kw + power_kw[1]
    return *corners.inflow_m3s, least_kw, most_kw, possible


def enclose(
    problem: Problem, modes: Modes, step: int, edges_m3: Sequence[Floats], wanted: Bools | None = None
) -> Enclosure:
    """Enclose a zone's modes over a grid. `edges_m3` cuts each tank's range; boxes not `wanted` are skipped."""
    network, zone = problem.network, modes.zone
    boxes = tuple(len(edges_m3[tank]) - 1 for tank in zone.tanks)
    wanted = np.ones(boxes, bool) if wanted is None else wanted
    needed = np.zeros([count + 1 for count in boxes], bool)
    for corner in np.ndindex(*[2] * len(boxes)):
        needed[tuple(slice(shift, shift + count) for shift, count in zip(corner, boxes, strict=True))] |= (
            wanted
        )
    rows = np.maximum(np.cumsum(needed) - 1, 0).reshape(needed.shape)
    volume_m3 = np.tile(problem.initial_m3, (int(needed.sum()), 1))
    for tank, index in zip(zone.tanks, np.argwhere(needed).T, strict=True):
        volume_m3[:, tank] = edges_m3[tank][index]
    fixed_head_m = network.fixed_heads_m(volume_m3, problem.source_head_m[step])

    def enclose_one(on: Bools) -> tuple[Floats, Floats, Floats, Floats, Bools]:
        states = States.blank(network, len(fixed_head_m), details=True)
        zone.solve(on, fixed_head_m, problem.injection_m3s[step : step + 1], states)
        states.node_head_m[:, : network.fixed_nodes] = fixed_head_m
        return _enclose_mode(problem, _Corners(zone, on, states, rows))

    results = in_parallel(enclose_one, modes.on) if needed.size > 2_000 else map(enclose_one, modes.on)
    least, most, least_kw, most_kw, possible = (
        np.reshape(part, (len(modes), *boxes, *part[0].shape[1:])) for part in zip(*results, strict=True)
    )
    return Enclosure(least, most, least_kw, most_kw, possible & wanted)
