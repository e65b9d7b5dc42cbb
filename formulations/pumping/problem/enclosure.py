"""Guaranteed ranges of tank inflow and power while the levels stay in a box.

Every link's loss rises with its flow. So raising one fixed head lowers no junction's head, lowers that
tank's inflow, and lowers no other tank's. The extremes over a box are therefore at known corners.
docs/bounds.md gives the argument.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import map_in_parallel
from formulations.pumping.case.pump import Pump
from formulations.pumping.hydraulics import newton
from formulations.pumping.hydraulics.network import HydraulicLimits
from formulations.pumping.hydraulics.zones import States, Zone
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.power_ranges import Range, find_power_range_kw, find_pump_power_ranges_kw
from formulations.pumping.problem.problem import Problem

Result = TypeVar("Result")


class Enclosure(NamedTuple):
    """Indexed by mode, then by step, then by box along each of the zone's tanks."""

    least_inflow_m3s: Floats
    most_inflow_m3s: Floats
    """Then by the zone's tanks, and last their total, which is far narrower than the sum if they trade water."""
    least_power_kw: Floats
    most_power_kw: Floats
    """Then by meter."""
    possible: Bools
    """False where no level in the box meets the flow and pressure limits."""

    def select(self, index: Any) -> "Enclosure":
        """The same index applied to each array."""
        return Enclosure(*(part[index] for part in self))

    def least_cost(self, problem: Problem, step: int) -> Floats:
        """Each zone may use the site's whole surplus, so that their costs add up to no more than the true one."""
        prices = problem.cost_per_kw[step]
        by_meter = [
            price * (self.least_power_kw if price >= 0 else self.most_power_kw)[..., meter]
            for meter, price in enumerate(prices)
        ]
        if (
            problem.market is not None
            and problem.has_site
            and (saving := problem.own_saving_per_kw[step]) > 0
        ):
            site = problem.billing.site.at(step)
            least_kw, most_kw = (
                self.least_power_kw[..., problem.market],
                self.most_power_kw[..., problem.market],
            )
            at_kw = np.array([least_kw, most_kw, np.clip(site.spare_kw, least_kw, most_kw)])
            cost = prices[problem.market] * at_kw - saving * site.find_own_kw(at_kw)
            by_meter[problem.market] = cost.min(axis=0)
        return np.where(self.possible, sum(by_meter), np.inf)


def split_prices(per_m3: Floats) -> tuple[Floats, Ints]:
    """Rewrite rows of prices on a zone's tanks as prices on the tanks and on their total.

    The price nearest zero goes on the total, so that water which moves between tanks is not counted at
    its most in both. Also returns which tank's price that is.
    """
    prices = np.column_stack([per_m3, np.zeros(len(per_m3))])
    cheapest = np.abs(prices[:, : max(per_m3.shape[1], 1)]).argmin(axis=1)
    shared = prices[np.arange(len(prices)), cheapest]
    prices -= shared[:, None]
    prices[:, -1] = shared
    return prices, cheapest


def find_flow_at(law: Floats, head_drop_m: Floats) -> Floats:
    """Invert a link's law."""
    excess = head_drop_m - law[newton.OFFSET]
    linear = max(law[newton.LINEAR], 1e-300)
    root = np.sqrt(linear**2 + 4 * law[newton.QUADRATIC] * np.abs(excess))
    return np.asarray(law[newton.SHIFT] + 2 * excess / (linear + root))


class BoxGrid:
    """The corners that the wanted boxes of a grid need, and each box's rows among them, step by step."""

    def __init__(self, wanted: Bools, steps: int) -> None:
        needed = np.zeros([count + 1 for count in wanted.shape], bool)
        self._wanted = wanted
        axes = range(wanted.ndim)
        for corner in np.ndindex(*[2] * wanted.ndim):
            needed[self._shift([axis for axis in axes if corner[axis]])] |= wanted
        self.corners = np.argwhere(needed)
        rows = (np.cumsum(needed) - 1).reshape(needed.shape)

        def corner_rows(raised: Sequence[int]) -> Ints:
            first_rows = len(self.corners) * np.arange(steps)
            return np.ravel(first_rows[:, None] + rows[self._shift(raised)][wanted])

        self.lowest = corner_rows([])
        self.highest = corner_rows(axes)
        self.alone_high = [corner_rows([axis]) for axis in axes]
        self.alone_low = [corner_rows([other for other in axes if other != axis]) for axis in axes]

    def _shift(self, raised: Sequence[int]) -> tuple[slice, ...]:
        return tuple(slice(1, None) if axis in raised else slice(-1) for axis in range(self._wanted.ndim))


class ModeRanges:
    """One mode's ranges over the wanted boxes, from its steady states at their corners."""

    def __init__(self, zone: Zone, settings: Floats, states: States, grid: BoxGrid) -> None:
        self.zone = zone
        self.settings = settings
        self.states = states
        self.grid = grid
        factors = zone.circuit(settings).law_factors
        self._laws = zone.network.loss_terms if factors is None else zone.network.loss_terms * factors
        inflow = states.tank_inflow_m3s[:, zone.tanks]
        total = inflow.sum(axis=1)
        self.least_m3s = np.column_stack(
            [*(inflow[rows, k] for k, rows in enumerate(grid.alone_high)), total[grid.highest]]
        )
        self.most_m3s = np.column_stack(
            [*(inflow[rows, k] for k, rows in enumerate(grid.alone_low)), total[grid.lowest]]
        )
        self._fall_m3s = self.least_m3s[:, :-1] - inflow[grid.lowest]
        self._rise_m3s = self.most_m3s[:, :-1] - inflow[grid.lowest]

    def flow_range_m3s(self, link: int) -> Range:
        """Three enclosures of a link's flow, intersected."""
        network = self.zone.network
        lowest = self.grid.lowest
        highest = self.grid.highest
        flow = self.states.link_flow_m3s[lowest, link]
        # A change of flows runs from tanks that rose to other fixed heads, never in a circle.
        spread = -self._fall_m3s.sum(axis=1)
        low = flow - spread
        high = flow + spread
        # Continuity may tie the flow to the tanks' inflows.
        if (weights := self.zone.tie_to_tanks(self.settings, link)) is not None:
            up = np.maximum(weights, 0)
            down = np.minimum(weights, 0)
            low = np.maximum(low, flow + self._fall_m3s @ up + self._rise_m3s @ down)
            high = np.minimum(high, flow + self._rise_m3s @ up + self._fall_m3s @ down)
        # The heads at a pump's ends are monotone, and a polynomial law can be inverted.
        if (
            link < network.pumps
            and not network.fixed_flow[link]
            and not self._laws[link, newton.FORM :].any()
        ):
            start, end = self.states.node_head_m[:, network.ends[link]].T
            low = np.fmax(low, find_flow_at(self._laws[link], start[lowest] - end[highest] - 1e-9))
            high = np.fmin(high, find_flow_at(self._laws[link], start[highest] - end[lowest] + 1e-9))
        return low, high

    def enclosure(self, pumps: Sequence[Pump], held_to: HydraulicLimits) -> Enclosure:
        network = self.zone.network
        circuit = self.zone.circuit(self.settings)
        flows = self.states.link_flow_m3s
        possible = self.states.faults[self.grid.highest] & (newton.LOW_PRESSURE | newton.CUT_OFF) == 0
        possible &= self.states.faults[self.grid.lowest] & newton.HIGH_PRESSURE == 0
        limits = circuit.flow_range_m3s + np.array([-1, 1]) * newton.FLOW_TOLERANCE_M3S
        stated_m3s = held_to.flow_range_m3s + np.array([-1, 1]) * newton.FLOW_TOLERANCE_M3S
        rows = held_to.rows[self.grid.lowest] if len(held_to.rows) > 1 else held_to.rows
        # A limit that holds at every corner is taken to hold throughout, which only relaxes the problem.
        doubtful = np.arange(network.links) < network.pumps
        if (self.states.faults & newton.FLOW_LIMIT).any():
            doubtful |= (flows.min(axis=0) < limits[:, 0]) | (flows.max(axis=0) > limits[:, 1])
            doubtful |= flows.min(axis=0) < stated_m3s[:, :, 0].max(axis=0)
            doubtful |= flows.max(axis=0) > stated_m3s[:, :, 1].min(axis=0)
        least_kw, most_kw = np.zeros((2, possible.size, network.meters))
        # Raising a tank raises no source's outflow.
        drawn_m3h = self.states.power_kw[:, network.water_meters]
        least_kw[:, network.water_meters] = drawn_m3h[self.grid.highest]
        most_kw[:, network.water_meters] = drawn_m3h[self.grid.lowest]
        for link in circuit.open_links[doubtful[circuit.open_links]]:
            low, high = self.flow_range_m3s(link)
            possible &= low <= np.minimum(limits[link, 1], stated_m3s[rows, link, 1])
            possible &= high >= np.maximum(limits[link, 0], stated_m3s[rows, link, 0])
            if link < network.pumps:
                speed = self.settings[link]
                rated = low.clip(*limits[link]) / speed, high.clip(*limits[link]) / speed
                power_kw = find_power_range_kw(
                    pumps[link], speed**3 * network.loss_terms[link, newton.POWER_FACTOR], rated
                )
                least_kw[:, network.tariff_of[link]] += power_kw[0]
                most_kw[:, network.tariff_of[link]] += power_kw[1]
        return Enclosure(self.least_m3s, self.most_m3s, least_kw, most_kw, possible)


class RelaxedModes(Modes, ABC):
    """Modes that each stand for many settings. They have no steady states, and give their own enclosures."""

    @abstractmethod
    def enclose(self, problem: Problem, grid: BoxGrid, step_of: Ints, fixed_head_m: Floats) -> Enclosure:
        """By (mode, step and box), from the step and the fixed heads of each of the grid's corners."""


def _place_corners(
    problem: Problem, zone: Zone, grid: BoxGrid, steps: Ints, edges_m3: Floats
) -> tuple[Ints, Floats]:
    """The step and the fixed heads of each corner."""
    network = problem.network
    volume_m3 = np.tile(problem.initial_m3, (len(steps), len(grid.corners), 1))
    volume_m3[:, :, zone.tanks] = edges_m3[:, grid.corners, np.array(zone.tanks, int)]
    step_of = steps.repeat(len(grid.corners))
    return step_of, network.fixed_heads_m(
        volume_m3.reshape(-1, network.tanks), problem.source_head_m[step_of]
    )


def solve_each_mode(
    use: Callable[[ModeRanges, Enclosure], Result],
    problem: Problem,
    modes: Modes,
    steps: Ints,
    edges_m3: Floats,
    wanted: Bools,
) -> list[Result]:
    """Solve a zone's modes at the corners of the wanted boxes. Each result has one axis, for (step, box)."""
    network = problem.network
    zone = modes.zone
    grid = BoxGrid(wanted, len(steps))
    power_limit_kw = problem.power_limit_kw[steps, None]
    is_limited = np.isfinite(power_limit_kw).any()
    step_of, fixed_head_m = _place_corners(problem, zone, grid, steps, edges_m3)
    injection_m3s = problem.injection_m3s[step_of if len(steps) > 1 else steps]
    available = problem.available(modes.settings)[steps]
    limits = problem.limits_at(step_of)
    if is_limited:  # a fitted power curve of another zone may dip below zero
        power_limit_kw -= float(find_pump_power_ranges_kw(problem)[:, 0].sum())

    def enclose_one(mode: int) -> Result:
        settings = modes.settings[mode]
        states = zone.solve(
            settings,
            fixed_head_m,
            injection_m3s,
            States.blank(network, len(step_of), details=True),
            limits=limits,
        )
        states.node_head_m[:, : network.fixed_nodes] = fixed_head_m
        ranges = ModeRanges(zone, settings, states, grid)
        found = ranges.enclosure(problem.case.pumps, limits)
        found.possible.reshape(len(steps), -1)[~available[:, mode]] = False
        if is_limited:
            least_kw = network.add_up_kw(found.least_power_kw).reshape(len(steps), -1)
            found.possible.reshape(len(steps), -1)[least_kw > power_limit_kw] = False
        return use(ranges, found)

    each = range(len(modes))
    return map_in_parallel(enclose_one, each) if len(step_of) > 300 else list(map(enclose_one, each))


def enclose(
    problem: Problem, modes: Modes, steps: Ints, edges_m3: Floats, wanted: Bools | None = None
) -> Enclosure:
    """Enclose a zone's modes over a grid whose edges are indexed by (one of `steps`, edge, tank).

    With `wanted`, a mask of the boxes, the result has one axis of just those boxes.
    """
    boxes = (edges_m3.shape[1] - 1,) * len(modes.zone.tanks)
    mask = np.ones(boxes, bool) if wanted is None else wanted
    shape = (len(modes), len(steps), *(boxes if wanted is None else (-1,)))
    if isinstance(modes, RelaxedModes):
        grid = BoxGrid(mask, len(steps))
        found = modes.enclose(problem, grid, *_place_corners(problem, modes.zone, grid, steps, edges_m3))
        return Enclosure._make(part.reshape(*shape, *part.shape[2:]) for part in found)
    results = solve_each_mode(lambda _, found: found, problem, modes, steps, edges_m3, mask)
    return Enclosure(*(np.reshape(part, (*shape, *part[0].shape[1:])) for part in zip(*results, strict=True)))
