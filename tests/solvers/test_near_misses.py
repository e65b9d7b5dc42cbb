"""What is said of a schedule that only just misses its limits."""

import numpy as np
import pytest
from networks import lift, link, tank

import stochopt
from formulations.common.errors import format_past_limit
from formulations.common.spelling import name_flags
from formulations.pumping.problem.problem import Problem
from stochopt.evaluation.replay import replay
from stochopt.systems.pumping.diagnosis import diagnose_near_miss

BOTH_RUN = np.ones((1, 2))
FIRST_HOUR = {"start": "00:00", "end": "01:00"}


def two_tanks(first, second, **more):
    """In the one hour, a pump takes A from 5 m to 3.995 m, and another takes B to 2.995 m."""
    pumps = [
        link(f"P{name}", name, "out", fixed_flow_m3h=flow_m3h, power_kw_by_flow_m3s=[10])
        for name, flow_m3h in (("A", 100.5), ("B", 200.5))
    ]
    keys = {
        "horizon": {"steps": 1},
        "tariff": {"price_per_kwh": [1]},
        "sources": [{"id": "out", "head_m": 20}],
    }
    tanks = [tank("A", **first), tank("B", **second)]
    return stochopt.Case.from_keys(keys | {"tanks": tanks, "pumps": pumps} | more)


def test_every_tank_that_ends_low_gets_a_level_with_room_and_the_schedule_then_passes():
    refilled = {"final_level": "at_least_initial"}
    case = two_tanks(refilled, refilled | {"min_level_m": 2.9})
    with name_flags():
        message = diagnose_near_miss(Problem(case), BOTH_RUN).message
    # 2% of A's 10 m is 0.2 m. B's room ends at its minimum.
    assert message.endswith("give --final-level A=3.79 --final-level B=2.9.")
    levels_m = {"A": 3.79, "B": 2.9}
    assert f"with_final_levels({levels_m})" in diagnose_near_miss(Problem(case), BOTH_RUN).message
    assert not replay(Problem(case.with_final_levels(levels_m)), BOTH_RUN).violations


@pytest.mark.parametrize("second", [{"min_level_m": 3}, {"final_level": None, "final_max_level_m": 2.99}])
def test_no_lower_end_is_suggested_if_another_tank_breaks_another_limit(second):
    case = two_tanks({"final_level": "at_least_initial"}, second)
    message = diagnose_near_miss(Problem(case), BOTH_RUN).message
    assert "tank A ends at 3.995 m" in message
    assert "lower end" not in message


@pytest.mark.parametrize(
    "rules",
    [
        {"level_limits": [{"tank": "A", "during": FIRST_HOUR, "min_level_m": 4.5}]},
        {"power_caps": [{"during": FIRST_HOUR, "max_kw": 15}]},
        {"level_visits": [{"tank": "B", "below_m": 1, **FIRST_HOUR}]},
    ],
    ids=lambda rules: next(iter(rules)),
)
def test_no_lower_end_is_suggested_if_an_operators_rule_is_broken_too(rules):
    case = two_tanks({"final_level": "at_least_initial"}, {}, rules=rules)
    assert replay(Problem(case.with_final_levels({"A": 0})), BOTH_RUN).violations
    message = diagnose_near_miss(Problem(case), BOTH_RUN).message
    assert "tank A ends at 3.995 m" in message
    assert "lower end" not in message


def test_no_lower_end_is_suggested_within_the_margin_of_a_timed_limit():
    rules = {"level_limits": [{"tank": "A", "during": FIRST_HOUR, "min_level_m": 3.9}]}
    problem = Problem(two_tanks({"final_level": "at_least_initial"}, {}, rules=rules))
    # A ends 9.5 m3 above that limit.
    for margin_m3, is_suggested in ((9, True), (10, False)):
        margins_m3 = np.zeros((2, 1, 2))
        margins_m3[0, 0, 0] = margin_m3
        message = diagnose_near_miss(problem.with_margins(margins_m3), BOTH_RUN).message
        assert ("lower end" in message) == is_suggested


def test_a_flow_just_outside_its_range_does_not_read_as_its_end():
    # At 80% speed, 32 - 1,000 q² = 20 + 200 q² gives q = 0.1, which is 360 m3/h.
    case = lift(valve={"max_flow_m3h": 359.97})
    (violation,) = replay(Problem(case), np.array([[0.8, 1]])).violations
    assert "would carry 360.00 m3/h" in violation
    assert violation.endswith("to 359.97")


def test_a_narrow_miss_does_not_read_as_the_limit():
    case = two_tanks({"initial_level_m": 5.0048, "final_level": None, "final_min_level_m": 4}, {})
    assert replay(Problem(case), BOTH_RUN).violations == (
        "tank A ends at 3.9998 m; it should end at 4 m or above",
    )


@pytest.mark.parametrize(
    ("value", "limit", "text"),
    [(1.5, 2, "1.50"), (1.8799, 1.88, "1.8799"), (1.8762, 1.877, "1.876"), (0.003, 0, "0.003")],
)
def test_a_value_past_a_limit_has_the_decimals_that_show_it(value, limit, text):
    assert format_past_limit(value, limit, 2) == text
