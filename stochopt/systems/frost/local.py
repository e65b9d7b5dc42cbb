"""A local engine on the Pyomo model, and how Ipopt's answers compare with the direct search's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.frost.model import build_protection_model
from formulations.frost.problem import SLACK_C, FrostOperation, OperatingProblem
from stochopt.engines.ipopt import Ipopt
from stochopt.engines.registry import make_local_engine
from stochopt.runtime.budget import Budget

AGREEMENT = 1e-3
CHECKED_PERIODS = 200
BATCH_PERIODS = 200


def list_periods_in_need(subproblem: OperatingProblem) -> Ints:
    """The coldest first. In the others the demand alone is enough, and nothing can be cheaper."""
    in_need = np.flatnonzero(subproblem.needed_preheat_c(subproblem.low_m3h) > 0)
    return in_need[np.argsort(subproblem.periods.air_c[in_need], kind="stable")]


def _read_values(variables: Any) -> Floats:
    return np.array([variable.value for variable in variables.values()])


def run_locally(
    engine: str, model: Any, subproblem: OperatingProblem, budget: Budget
) -> FrostOperation | None:
    """Its answer, if the exact formula accepts it. None proves nothing."""
    if make_local_engine(engine).run(model, budget) is None:
        return None
    flow_m3h = _read_values(model.flow_m3h)
    preheat_c = _read_values(model.preheat_c)
    warm_enough = (subproblem.needed_preheat_c(flow_m3h) <= preheat_c + SLACK_C).all()
    return FrostOperation(flow_m3h, preheat_c) if warm_enough else None


def find_local_optimum(
    subproblem: OperatingProblem, budget: Budget, engine: str = "ipopt"
) -> FrostOperation | None:
    """In batches, so that a period without an answer ends the work early."""
    found = FrostOperation(subproblem.low_m3h.copy(), np.zeros(len(subproblem.periods)))
    in_need = list_periods_in_need(subproblem)
    for first in range(0, len(in_need), BATCH_PERIODS):
        part = subproblem[batch := in_need[first : first + BATCH_PERIODS]]
        if budget.spent or (local := run_locally(engine, build_protection_model(part), part, budget)) is None:
            return None
        found.flow_m3h[batch] = local.flow_m3h
        found.preheat_c[batch] = local.preheat_c
    return found


@dataclass(frozen=True)
class CrossCheck:
    """The running costs that the two methods find for the same periods."""

    periods: int
    periods_in_need: int
    search_cost: float
    ipopt_cost: float | None
    """None if Ipopt did not converge, or ran out of time."""


def cross_check(subproblem: OperatingProblem, searched: FrostOperation, budget: Budget) -> CrossCheck:
    """Of many periods it takes an even spread from the coldest to the mildest, since each stands alone."""
    in_need = list_periods_in_need(subproblem)
    chosen = in_need[np.linspace(0, len(in_need) - 1, min(len(in_need), CHECKED_PERIODS)).round().astype(int)]
    part = subproblem[chosen]
    local = find_local_optimum(part, budget)
    search_cost = part.running_cost(FrostOperation(searched.flow_m3h[chosen], searched.preheat_c[chosen]))
    return CrossCheck(len(chosen), len(in_need), search_cost, part.running_cost(local) if local else None)


def check_notes(checks: Mapping[int, CrossCheck]) -> list[str]:
    """What the checks, by their rows, come to."""
    agreeing = []
    notes = []
    for row, check in checks.items():
        if check.ipopt_cost is None:
            notes.append(
                f"Row {row}: Ipopt found no answer to check, or had no time. The search's answer stands."
            )
        elif not math.isclose(check.ipopt_cost, check.search_cost, rel_tol=AGREEMENT, abs_tol=0.01):
            notes.append(
                f"Row {row}: Ipopt stops at a running cost of {check.ipopt_cost:,.2f}, where the direct search "
                f"finds {check.search_cost:,.2f} for the same {check.periods} periods."
            )
        elif check.periods:
            agreeing.append(str(row))
    if agreeing:
        sampled = any(check.periods < check.periods_in_need for check in checks.values())
        notes.append(
            f"Ipopt agrees with the direct search within {AGREEMENT:.1%} on row {', '.join(agreeing)}"
            + (f", on {CHECKED_PERIODS} periods of each" if sampled else "")
            + f". {Ipopt().note}"
        )
    return notes
