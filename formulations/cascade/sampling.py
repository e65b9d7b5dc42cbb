"""The compiled loop that runs a plan through sampled errors of the requests."""

import numpy as np

from formulations.common.arrays import Bools, Floats, Ints
from formulations.common.compiled import kernel


@kernel
def follow_errors(
    errors_m3h: Floats,
    places: Ints,
    share: Floats,
    beyond_m3s: Floats,
    price_per_m3: Floats,
    lacking_m3s: Floats,
    room_m3: Floats,
    step_s: float,
    accumulates: bool,
    crossed: Bools,
    cost: Floats,
) -> None:
    """Mark each scenario's crossings, and add what its deviations cost beyond the plan's.

    `places` has each consumer's row of the errors, and of the sections. Its `share` of an error is delivered, and its
    plan is `beyond_m3s` above its request. `room_m3` is by (lower or upper, section, step and then the final limit):
    the least and the most that a volume may differ from the plan's. The first section lacks what the source does.
    """
    _, sections, columns = room_m3.shape
    steps = columns - 1
    gain_m3s = np.empty((sections, steps))
    for scenario in range(len(errors_m3h)):
        gain_m3s[:] = 0.0
        gain_m3s[0] -= lacking_m3s[scenario]
        for consumer, (row, section) in enumerate(places):
            deviation_m3s = 0.0
            for t in range(steps):
                error_m3s = errors_m3h[scenario, row, t] * (1 / 3600)
                extra_m3s = share[consumer, t] * error_m3s
                gain_m3s[section, t] -= extra_m3s
                deviation_m3s += abs(beyond_m3s[consumer, t] + extra_m3s - error_m3s) - abs(
                    beyond_m3s[consumer, t]
                )
            cost[scenario] += step_s * price_per_m3[consumer] * deviation_m3s
        for section in range(sections):
            stored_m3 = 0.0
            for t in range(columns):
                if t < steps:
                    stored_m3 = (stored_m3 if accumulates else 0.0) + step_s * gain_m3s[section, t]
                crossed[scenario, 0, section, t] = stored_m3 < room_m3[0, section, t]
                crossed[scenario, 1, section, t] = stored_m3 > room_m3[1, section, t]
