"""The compiled steady-state solver: Newton's method on the loop flows, for a batch of states.

    link flows        q = q_forest + Cᵀ x
    loop equations    r(x) = C (loss(q) - drive) = 0,     drive: the fixed heads at a link's ends
    Newton's step     (C diag(loss'(q)) Cᵀ) Δx = -r

Every loss rises with its flow, so r is the gradient of a strictly convex function. The solution is
unique, and a line search on that function always finds it. Each state starts from the last one's flows.
"""

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import inlined, kernel

OFFSET, LINEAR, QUADRATIC, SHIFT, POWER_FACTOR = range(5)
LAW_COLUMNS = 5
# In a network with empirical laws each has more columns: a further loss of some form, and its parameters.
FORM, FACTOR, EXPONENT, REYNOLDS_PER_M3S, RELATIVE_ROUGHNESS, POINTS = range(5, 11)
POWER_LAW, DARCY_WEISBACH, POLYLINE, CONSTANT_POWER = range(1, 5)
EFFICIENCY_POINTS = (
    4  # the column of a power curve where they begin. Points come as their count, then x, y, x, y
)
MIN_PUMPED_M3S = 1e-5

# What is wrong with a state, as bits.
FLOW_LIMIT = 1
LOW_PRESSURE = 2
HIGH_PRESSURE = 4
CUT_OFF = 8
SERVICE = 16  # water is not delivered, or a pump runs against a closed line
WARNED = 32
DIVERGED = 64

FLOW_TOLERANCE_M3S = 5e-8
HEAD_TOLERANCE_M = 1e-6
SHUT_RESISTANCE_S_M2 = 1e12  # a shut check valve leaks 1e-10 m3/s under 100 m
PLAIN_STEPS = 12  # after this many, steps are safeguarded by the line search
CHEAP_LOOPS = 8  # above this many, a factorisation is reused while it keeps working


def breaks_limits(faults: NDArray[np.uint8]) -> Bools:
    """A warning of EPANET's breaks none."""
    return np.asarray(faults & ~np.uint8(WARNED) > 0)


@inlined
def _on_polyline(table: Floats, row: int, first: int, x: float) -> tuple[float, float]:
    """The height and slope at x. The first and last lines go on for ever."""
    at = first + 1
    last = first + 2 * int(table[row, first]) - 3
    while at < last and x > table[row, at + 2]:
        at += 2
    slope = (table[row, at + 3] - table[row, at + 1]) / (table[row, at + 2] - table[row, at])
    return table[row, at + 1] + slope * (x - table[row, at]), slope


@inlined
def _compute_friction_factor(reynolds: float, relative_roughness: float) -> tuple[float, float]:
    """f and Re · df/dRe above Re = 2000: Swamee and Jain's from 4000 on, and a cubic that leads there from 64 / Re."""
    viscous = 5.74 / max(reynolds, 4000.0) ** 0.9
    logarithm = np.log(relative_roughness / 3.7 + viscous)
    f = (0.5 * np.log(10.0) / logarithm) ** 2
    rate = 1.8 * f * viscous / (relative_roughness / 3.7 + viscous) / logarithm
    if reynolds >= 4000:
        return f, rate
    u = reynolds / 2000 - 1
    square = 3 * f - 0.032 - rate / 2
    cube = 0.032 - 2 * f + rate / 2
    return 0.032 + u * (u * (square + u * cube) - 0.032), (u + 1) * (u * (2 * square + 3 * u * cube) - 0.032)


@inlined
def _compute_empirical_loss(loss_terms: Floats, link: int, flow: float) -> tuple[float, float]:
    form = loss_terms[link, FORM]
    factor = loss_terms[link, FACTOR]
    size = max(abs(flow), 1e-12)
    if form == POWER_LAW:
        per_flow = factor * size ** (loss_terms[link, EXPONENT] - 1)
        return per_flow * flow, per_flow * loss_terms[link, EXPONENT]
    if form == POLYLINE:
        return _on_polyline(loss_terms, link, POINTS, flow)
    if form == CONSTANT_POWER:
        at = max(flow, MIN_PUMPED_M3S)
        return factor * (flow - 2 * at) / at**2, factor / at**2
    if form == DARCY_WEISBACH:
        reynolds = loss_terms[link, REYNOLDS_PER_M3S] * size
        f = 64 / reynolds
        rate = -64 / reynolds
        if reynolds > 2000:
            f, rate = _compute_friction_factor(reynolds, loss_terms[link, RELATIVE_ROUGHNESS])
        return factor * f * size * flow, factor * (2 * f + rate) * size
    return 0.0, 0.0


@inlined
def _compute_loss(
    loss_terms: Floats, empirical: bool | None, link: int, one_way: bool, flow: float
) -> tuple[float, float]:
    """A link's head loss and its derivative."""
    x = flow - loss_terms[link, SHIFT]
    linear = loss_terms[link, LINEAR]
    curved = loss_terms[link, QUADRATIC] * abs(x)
    loss = loss_terms[link, OFFSET] + (linear + curved) * x
    slope = max(linear + 2 * curved, 1e-8)
    if empirical is not None:
        further_loss, further_slope = _compute_empirical_loss(loss_terms, link, flow)
        loss = loss + further_loss
        slope = slope + further_slope
    return (SHUT_RESISTANCE_S_M2 * flow, SHUT_RESISTANCE_S_M2) if one_way and flow < 0 else (loss, slope)


@inlined
def _factorise(column_start: Ints, entries: Ints, slope: Floats, factor: Floats) -> None:
    """Write C diag(slope) Cᵀ = L D Lᵀ into `factor`: L below the diagonal, 1 / D on it, scratch above."""
    loops = len(factor)
    for i in range(loops):
        for j in range(i + 1):
            factor[i, j] = 0.0
    for column in range(len(slope)):
        for a in range(column_start[column], column_start[column + 1]):
            weight = slope[column] * entries[a, 1]
            for b in range(column_start[column], a + 1):
                factor[entries[a, 0], entries[b, 0]] += weight * entries[b, 1]
    for i in range(loops):
        diagonal = pivot = factor[i, i]
        for j in range(i):
            scaled = factor[i, j]
            for k in range(j):
                scaled -= factor[k, i] * factor[j, k]
            factor[j, i] = scaled
            factor[i, j] = scaled * factor[j, j]
            pivot -= scaled * factor[i, j]
        factor[i, i] = 1 / max(pivot, 1e-15 * diagonal)


@inlined
def _solve_newton_step(factor: Floats, residual: Floats, step: Floats) -> float:
    """Solve for the step, and return its largest entry."""
    loops = len(factor)
    for i in range(loops):
        value = -residual[i]
        for j in range(i):
            value -= factor[i, j] * step[j]
        step[i] = value
    size = 0.0
    for i in range(loops - 1, -1, -1):
        value = step[i] * factor[i, i]
        for j in range(i + 1, loops):
            value -= factor[j, i] * step[j]
        step[i] = value
        size = max(size, abs(value))
    return size


@kernel
def _step_length(
    looped: Ints,
    loss_terms: Floats,
    empirical: bool | None,
    one_way: Bools,
    flow: Floats,
    drive: Floats,
    change: Floats,
) -> float:
    """Bisect for the least of the convex function along a step, or return 1 if it still falls there."""
    low = 0.0
    high = 1.0
    length = 1.0
    for _ in range(64):
        derivative = 0.0
        for i, link in enumerate(looped):
            loss, _ = _compute_loss(
                loss_terms, empirical, link, one_way[link], flow[link] + length * change[i]
            )
            derivative += (loss - drive[i]) * change[i]
        if derivative > 0:
            high = length
        else:
            low = length
        if low == 1.0:
            break
        length = (low + high) / 2
    return high


@inlined
def _is_limited(head_range_m: Floats, node: int) -> bool:
    return bool(head_range_m[0, node, 0] > -np.inf or head_range_m[0, node, 1] < np.inf)


@kernel
def solve_states(
    looped: Ints,
    column_start: Ints,
    entries: Ints,
    loops: int,
    forest: Ints,
    forced: Ints,
    open_links: Ints,
    cut_off: Ints,
    one_way: Bools,
    flow_range_m3s: Floats,
    power_curves: Floats,
    ends: Ints,
    head_range_m: Floats,
    stated_range_m3s: Floats,
    limit_rows: Ints,
    by_efficiency: Bools,
    tariff_of: Ints,
    draws: Floats,
    empirical: bool | None,
    loss_terms: Floats,
    fixed_head_m: Floats,
    injection_m3s: Floats,
    tank_inflow_m3s: Floats,
    power_kw: Floats,
    faults: NDArray[np.uint8],
    link_flow_m3s: Floats,
    node_head_m: Floats,
    pump_power_kw: Floats,
) -> None:
    """Solve one circuit for each row of `fixed_head_m`, adding to the tank inflows, power and faults.

    `loss_terms` and `injection_m3s` have one row, or one a state. The last three outputs may have no rows.
    `head_range_m` and `stated_range_m3s` are by (row, node or link, lower or upper). `limit_rows` gives each
    state's row of them, or one for all.
    `empirical` is True or None. With None, a faster kernel without those laws is compiled.
    """
    states, fixed_nodes = fixed_head_m.shape
    tanks = tank_inflow_m3s.shape[1]
    pumps = len(by_efficiency)
    first_water_meter = power_kw.shape[1] - draws.shape[1]
    flow = np.zeros(len(ends))
    surplus = np.zeros(head_range_m.shape[1])
    head = np.zeros(head_range_m.shape[1])
    drive = np.zeros(len(looped))
    slope = np.zeros(len(looped))
    change = np.zeros(len(looped))
    loop_flow = np.zeros(loops)
    residual = np.zeros(loops)
    step = np.zeros(loops)
    factor = np.zeros((loops, loops))
    need_heads = len(node_head_m) > 0
    for node in range(len(head)):
        need_heads |= _is_limited(head_range_m, node)

    law = loss_terms[0]
    forest_flow = np.zeros(len(ends))
    supply_fault = 0
    for state in range(states):
        if state < len(loss_terms):
            law = loss_terms[state]
        row = limit_rows[min(state, len(limit_rows) - 1)]

        # Kirchhoff's first law, from the leaves to the root.
        if state < len(injection_m3s):
            supply_fault = 0
            for node in range(fixed_nodes, len(surplus)):
                surplus[node] = injection_m3s[state, node]
            for link in forced:
                forest_flow[link] = law[link, SHIFT]
                surplus[ends[link, 0]] -= forest_flow[link]
                surplus[ends[link, 1]] += forest_flow[link]
            for i in range(len(forest) - 1, -1, -1):
                forest_flow[forest[i, 2]] = -forest[i, 3] * surplus[forest[i, 0]]
                surplus[forest[i, 1]] += surplus[forest[i, 0]]
            for node in cut_off:
                head[node] = np.nan
                if abs(surplus[node]) > FLOW_TOLERANCE_M3S or _is_limited(head_range_m, node):
                    supply_fault = CUT_OFF
            for link in open_links:
                flow[link] = forest_flow[link]
            for i, link in enumerate(looped):
                for a in range(column_start[i], column_start[i + 1]):
                    flow[link] += entries[a, 1] * loop_flow[entries[a, 0]]
        fault = supply_fault

        # Kirchhoff's second law.
        for node in range(fixed_nodes):
            head[node] = fixed_head_m[state, node]
        for i, link in enumerate(looped):
            start = ends[link, 0]
            end = ends[link, 1]
            drive[i] = (head[start] if start < fixed_nodes else 0.0) - (
                head[end] if end < fixed_nodes else 0.0
            )
        last_norm = np.inf
        stalls = 0
        converged = loops == 0
        for iteration in range(0 if converged else 300):
            for k in range(loops):
                residual[k] = 0.0
            for i, link in enumerate(looped):
                loss, slope[i] = _compute_loss(law, empirical, link, one_way[link], flow[link])
                for a in range(column_start[i], column_start[i + 1]):
                    residual[entries[a, 0]] += entries[a, 1] * (loss - drive[i])
            norm = 0.0
            for k in range(loops):
                norm += abs(residual[k])
            converged = norm < (1e-12 if iteration < 50 else 1e-9)
            if converged:
                break
            careful = iteration >= PLAIN_STEPS
            fresh = loops <= CHEAP_LOOPS or careful or norm > 0.02 * last_norm or factor[0, 0] == 0
            if fresh:
                _factorise(column_start, entries, slope, factor)
            size = _solve_newton_step(factor, residual, step)
            if size > 1.0:  # a slope near zero throws the step so far that rounding would lose water
                step *= min(1.0, max(1.0, np.abs(loop_flow).max()) / size)
            for i in range(len(looped)):
                change[i] = 0.0
                for a in range(column_start[i], column_start[i + 1]):
                    change[i] += entries[a, 1] * step[entries[a, 0]]
            length = _step_length(looped, law, empirical, one_way, flow, drive, change) if careful else 1.0
            # If the laws are quadratic, what a full Newton step leaves wrong is known without another look.
            settled = fresh and length == 1 and size < (1e-4 if empirical is None else 1e-7)
            for i, link in enumerate(looped):
                before = flow[link]
                flow[link] += length * change[i]
                settled &= law[link, QUADRATIC] * change[i] * change[i] < 1e-11 * min(slope[i], 1e3)
                settled &= not (one_way[link] and (before < 0) != (flow[link] < 0))
            for k in range(loops):
                loop_flow[k] += length * step[k]
            # Rounding in a shut valve's flow shows as a residual that no step can remove.
            stalls = stalls + 1 if fresh and size < 1e-14 else 0
            converged = settled or (size < 1e-10 and norm < 1e-7) or stalls == 3
            if converged:
                break
            last_norm = norm
        if not converged:
            faults[state] |= DIVERGED
            return

        # What follows from the flows.
        for link in open_links:
            q = flow[link]
            start = ends[link, 0]
            end = ends[link, 1]
            least_m3s = max(flow_range_m3s[link, 0], stated_range_m3s[row, link, 0])
            most_m3s = min(flow_range_m3s[link, 1], stated_range_m3s[row, link, 1])
            if not least_m3s - FLOW_TOLERANCE_M3S <= q <= most_m3s + FLOW_TOLERANCE_M3S:
                fault |= FLOW_LIMIT
            if start < tanks:
                tank_inflow_m3s[state, start] -= q
            if end < tanks:
                tank_inflow_m3s[state, end] += q
            for source in range(draws.shape[1]):
                power_kw[state, first_water_meter + source] += 3600 * draws[link, source] * q
            if link < pumps:
                c = power_curves
                curve = c[link, 0] + q * (c[link, 1] + q * (c[link, 2] + q * c[link, 3]))
                if empirical is not None and c.shape[1] > EFFICIENCY_POINTS and c[link, EFFICIENCY_POINTS]:
                    curve = _on_polyline(c, link, EFFICIENCY_POINTS, q)[0]
                if by_efficiency[link]:  # the clamps act only outside the working range
                    curve = (
                        max(-_compute_loss(law, empirical, link, False, q)[0], 0.0)
                        * max(q, 0.0)
                        / max(curve, 1.0)
                    )
                power_kw[state, tariff_of[link]] += law[link, POWER_FACTOR] * curve
                if len(pump_power_kw):
                    pump_power_kw[state, link] = law[link, POWER_FACTOR] * curve
                if np.isnan(head[start]):
                    fault |= CUT_OFF
            if len(link_flow_m3s):
                link_flow_m3s[state, link] = q
        for i in range(len(forest) if need_heads else 0):
            node = forest[i, 0]
            link = forest[i, 2]
            head[node] = (
                head[forest[i, 1]]
                - forest[i, 3] * _compute_loss(law, empirical, link, one_way[link], flow[link])[0]
            )
            if head[node] < head_range_m[row, node, 0] - HEAD_TOLERANCE_M:
                fault |= LOW_PRESSURE
            if head[node] > head_range_m[row, node, 1] + HEAD_TOLERANCE_M:
                fault |= HIGH_PRESSURE
            if len(node_head_m):
                node_head_m[state, node] = head[node]
        faults[state] |= fault
