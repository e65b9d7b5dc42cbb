"""Saying where, when and why a cascade has no plan. Each finding is a proof."""

import numpy as np

from formulations.cascade.case import SOURCE, SPILLWAY
from formulations.cascade.model import CascadeModel
from formulations.cascade.problem import TOLERANCE_M3S, Cascade, CascadeLimits
from formulations.common.arrays import Floats
from stochopt.engines.matrix import Method, minimise_in_order
from stochopt.planning.finding import Diagnosis
from stochopt.runtime.budget import Budget


def _find_first(excess: Floats, tolerance: float = 0.0) -> tuple[int, int] | None:
    """The element and step of the largest excess at the earliest step that has any."""
    steps = np.flatnonzero((excess > tolerance).any(axis=0))
    return (int(excess[:, steps[0]].argmax()), int(steps[0])) if steps.size else None


def find_crossed_limits(cascade: Cascade, limits: CascadeLimits) -> Diagnosis | None:
    """A lower limit that lies above its upper one."""
    label = cascade.case.horizon.label
    first = cascade.section_ids[0]
    if at := _find_first(-np.diff(limits.delivery_m3s, axis=0)[0]):
        low, high = limits.delivery_m3s[:, *at].tolist()
        name = cascade.consumer_ids[at[0]]
        time = label(at[1])
        cause = f'its limits and supply = "{cascade.case.supply}" ask for at least {low:g} and at most {high:g} m3/s'
        return Diagnosis(f"Consumer {name} at {time}: {cause}.", name, time, low - high, "m3/s")
    if at := _find_first(-np.diff(limits.flow_m3s, axis=0)[0]):
        (low, high) = limits.flow_m3s[:, *at].tolist()
        time = label(at[1])
        cause = f"it can be counted on for {high:g} m3/s, and {first} must take {low:g}"
        return Diagnosis(f"The source at {time}: {cause}.", SOURCE, time, low - high, "m3/s")
    total_m3 = cascade.case.source.total_m3
    least_m3 = float(cascade.step_s * limits.flow_m3s[0, 0].sum())
    if total_m3 is not None and least_m3 > total_m3 + cascade.tolerance_m3:
        cause = f"it has {total_m3:,.0f} m3 in all, and the least flow into {first} takes {least_m3:,.0f}"
        return Diagnosis(f"The source: {cause}.", SOURCE, None, least_m3 - total_m3, "m3")
    if at := _find_first(-np.diff(limits.volume_m3, axis=0)[0]):
        low, high = limits.volume_m3[:, *at].tolist()
        name = cascade.section_ids[at[0]]
        time = label(at[1] + 1)
        final = at[1] == cascade.steps - 1 and low == cascade.case.sections[at[0]].final_min_volume_m3
        needs = "the margins and the final volume" if final else "the margins"
        cause = f"{needs} need {low - high:,.1f} m3 more than it can hold. Lower alpha, or add storage"
        return Diagnosis(f"Section {name} at {time}: {cause}.", name, time, low - high, "m3")
    return None


def _explain_shortage(
    cascade: Cascade, limits: CascadeLimits, flow_m3s: Floats, section: int, step: int
) -> str:
    """What stops more water from coming down to that section."""
    high_m3s = limits.flow_m3s[1, :, step]
    full = np.flatnonzero(flow_m3s[: section + 1, step] >= high_m3s[: section + 1] - TOLERANCE_M3S)
    if not full.size:
        total_m3 = cascade.case.source.total_m3
        if total_m3 is not None and cascade.step_s * flow_m3s[0].sum() >= total_m3 - cascade.tolerance_m3:
            return f"the source's {total_m3:,.0f} m3 are used up"
        return "more water now would overfill it later"
    if full[-1] == 0 and high_m3s[0] < cascade.structure_m3s[1, 0, step]:
        return f"the source can be counted on for only {high_m3s[0]:.4g} m3/s"
    return f"the flow into {cascade.section_ids[full[-1]]} is at its limit of {high_m3s[full[-1]]:.4g} m3/s"


def _explain_overflow(
    cascade: Cascade, limits: CascadeLimits, flow_m3s: Floats, section: int, step: int
) -> str:
    """What stops water from leaving that section."""
    high_m3s = limits.flow_m3s[1, :, step]
    full = [k for k in range(section + 1, len(high_m3s)) if flow_m3s[k, step] >= high_m3s[k] - TOLERANCE_M3S]
    if not full:
        return "less water now would leave it short later"
    name = cascade.structure_ids[full[0]]
    way = "over the spillway" if name == SPILLWAY else f"into {name}"
    return f"the flow {way} is at its limit of {high_m3s[full[0]]:.4g} m3/s"


def find_lack_of_room(
    cascade: Cascade, limits: CascadeLimits, method: Method, budget: Budget
) -> Diagnosis | None:
    """The first volume that leaves its limits in the plan that leaves them least."""
    budget.progress("Looking for the cause")
    elastic = CascadeModel(cascade, limits, elastic=True)
    result, _ = minimise_in_order(elastic.model, None, method, budget)
    if result.objective is None or result.bound <= cascade.tolerance_m3:
        return None
    operation = elastic.operation()
    volume_m3 = cascade.volume_m3(operation)
    (low_m3, high_m3) = limits.volume_m3
    miss_m3 = np.maximum(low_m3 - volume_m3, volume_m3 - high_m3)
    if (at := _find_first(miss_m3, cascade.tolerance_m3)) is None:
        return None
    name = cascade.section_ids[at[0]]
    time = cascade.case.horizon.label(at[1] + 1)
    side = int(volume_m3[at] > high_m3[at])
    limit_m3 = limits.volume_m3[side, *at]
    why = (_explain_shortage, _explain_overflow)[side]
    limit = f"{('below its least', 'above its greatest')[side]} volume of {limit_m3:,.0f} m3"
    if limit_m3 != cascade.storage_m3[side, at[0]]:
        final = side == 0 and limit_m3 == cascade.case.sections[at[0]].final_min_volume_m3
        limit += " (the final one)" if final else " (with the margin)"
    message = f"Section {name} at {time}: the closest plan is {miss_m3[at]:,.1f} m3 {limit}"
    message += f", since {why(cascade, limits, operation.flow_m3s, *at)}."
    if (most_m3 := np.maximum(miss_m3, 0).sum(axis=0).max()) > 1.01 * miss_m3[at]:
        message += f" All sections together miss their limits by up to {most_m3:,.0f} m3."
    if side == 0 and cascade.case.supply == "full":
        message += ' With supply = "shortage", consumers are rationed instead.'
    return Diagnosis(message, name, time, float(miss_m3[at]), "m3")
