"""The rivals' frost rules at their best: the least caution with which they protect as well as is asked.

The tuning sees the very weather and demand that they are then judged on, which no operator could.
"""

from collections.abc import Callable

from formulations.frost.pipes import FlowRange, Main
from formulations.frost.rig import SimulatedPlant
from stochopt.systems.frost.simulation.controllers import CONTROLLERS
from stochopt.systems.frost.simulation.loop import run

HALVINGS = 7


def _find_least(enough: Callable[[float], bool], low: float, high: float) -> float:
    """`high` if nothing less is enough."""
    for _ in range(HALVINGS):
        middle = round((low + high) / 2, 3)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def tune_rival(
    rig: SimulatedPlant, main: Main, flows: FlowRange, name: str, lowest_end_c: float
) -> tuple[SimulatedPlant, str]:
    """The rig with that rival's rule tuned to keep the end at `lowest_end_c` or above, and the rule in words."""
    key = name.replace("-", "_")

    def with_rule(**changes: float) -> SimulatedPlant:
        return rig.changed(control=rig.control.changed(**{key: getattr(rig.control, key).changed(**changes)}))

    def enough(**changes: float) -> bool:
        return run(with_rule(**changes), main, flows, CONTROLLERS[name]).lowest_end_c >= lowest_end_c

    air_c, _ = rig.disturbances()
    never_c = max(float(air_c.min()) - 1, -90)
    always_c = min(round(float(air_c.max())) + 1, 60)
    share = 1.0
    if name == "level-only":
        # The flow comes first: a low one costs little even when it is kept for longer than need be.
        share = _find_least(lambda tried: enough(frost_below_c=always_c, frost_flow_share=tried), 0.0, 1.0)
        rig = with_rule(frost_flow_share=share)
    below_c = _find_least(lambda tried: enough(frost_below_c=tried), never_c, always_c)
    rule = f"at least {share:.0%} of full flow" if share < 1 else "full flow"
    return with_rule(frost_below_c=below_c), f"{rule} in air below {below_c:.1f} °C"
