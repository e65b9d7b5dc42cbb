"""A copy of a user's Pyomo model, whose block `chance` restates its chance constraints as deterministic ones.

With margins:   slack_i ≥ margin_i
On a sample, with d[s, i] the error of slack i in scenario s, and for each limit alone or for the worst of all:
    scenarios   slack_i + d[s, i] ≥ -M[s, i] · fails[s],      Σ fails ≤ tail · S
    cvar        excess[s] ≥ -(slack_i + d[s, i]) - threshold,   threshold + Σ excess / (tail · S) ≤ 0
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats, Ints
from formulations.common.errors import InputError
from formulations.model.equations import Equations, express_slack

BLOCK = "chance"
FAR_BOUND = 10  # times a decision's size, for a big-M where the decision has no bound


class SampledErrors(NamedTuple):
    """d = errors + slopes · (z[columns] - about), which is exact in a linear model."""

    errors: Floats
    """By (scenario, chance constraint)."""
    columns: Ints
    about: Floats
    slopes: Floats
    """By (scenario, chance constraint, one of `columns`)."""
    groups: list[tuple[Ints, float]]
    """The chance constraints that are to hold together, and the share of the scenarios in which they need not."""
    cvar: bool


class RestatedModel:
    def __init__(self, equations: Equations, left_out: Any = None) -> None:
        self._equations = equations
        copies: dict[int, Any] = {}
        self.model = model = equations.model.clone(copies)
        self.variables = [copies[id(variable)] for variable in equations.variables]
        if left_out is not None:
            model.del_component(copies[id(left_out)])
        for parameter, mean in zip(equations.parameters, equations.mean.tolist(), strict=True):
            copies[id(parameter)].set_value(mean)
        name = BLOCK
        while hasattr(model, name):
            name += "_"
        model.add_component(name, block := pyo.Block())
        self.block = block
        rows = [equations.rows[row] for row in equations.chance]
        self._keys = [(row.source.name, row.side) for row in rows]
        slacks = {
            key: express_slack(copies[id(row.source)], row.side)
            for key, row in zip(self._keys, rows, strict=True)
        }
        block.limits = pyo.Set(initialize=self._keys, dimen=2)
        block.margin = pyo.Param(
            block.limits, initialize=0.0, mutable=True, doc="the least slack at the mean"
        )
        block.slack = pyo.Expression(block.limits, rule=lambda _, *key: slacks[key])

        @block.Constraint(block.limits)
        def tightened(block: Any, *key: str) -> Any:
            """slack ≥ margin"""
            return block.margin[key], block.slack[key], None

    def set_margins(self, margins: Floats) -> None:
        self.block.margin.store_values(dict(zip(self._keys, margins.tolist(), strict=True)))

    def load(self, point: Floats) -> None:
        for variable, value in zip(self.variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def read_point(self) -> Floats:
        return np.array([variable.value for variable in self.variables], float)

    def add_sample(self, sample: SampledErrors) -> None:
        """In place of any earlier one."""
        self.block.del_component("sample")
        self.block.sample = block = pyo.Block()
        count = len(sample.errors)
        block.slack = pyo.Var(self.block.limits, bounds=(0, None))
        block.slack_is = pyo.Constraint(
            self.block.limits, rule=lambda _, *key: block.slack[key] == self.block.slack[key]
        )
        block.groups = pyo.RangeSet(0, len(sample.groups) - 1)
        block.scenarios = pyo.RangeSet(0, count - 1)
        block.kept = pyo.ConstraintList(doc="each limit in each scenario, and the share that may fail")
        moves = [
            self.variables[column] - about
            for column, about in zip(sample.columns, sample.about.tolist(), strict=True)
        ]

        def express_slack_in(scenario: int, limit: int) -> Any:
            terms = zip(sample.slopes[scenario, limit].tolist(), moves, strict=True)
            error = float(sample.errors[scenario, limit]) + pyo.quicksum(
                slope * move for slope, move in terms if slope
            )
            return block.slack[self._keys[limit]] + error

        if sample.cvar:
            block.threshold = pyo.Var(block.groups)
            block.excess = pyo.Var(block.groups, block.scenarios, bounds=(0, None))
        else:
            block.fails = pyo.Var(block.groups, block.scenarios, domain=pyo.Binary, dense=False)
            least, most = self._bound_errors(sample)
        for group, (limits, tail) in enumerate(sample.groups):
            if sample.cvar:
                for scenario, limit in np.ndindex(count, len(limits)):
                    shortfall = -express_slack_in(scenario, int(limits[limit])) - block.threshold[group]
                    block.kept.add(block.excess[group, scenario] >= shortfall)
                block.kept.add(
                    block.threshold[group] + pyo.quicksum(block.excess[group, :]) / (tail * count) <= 0
                )
                continue
            # As only k scenarios may fail, a slack must cover the (k + 1)-th worst error. That leaves few rows.
            may_fail = int(tail * count)
            covered = np.sort(most[:, limits], axis=0)[may_fail]
            for limit, error in zip(limits, covered.tolist(), strict=True):
                block.slack[self._keys[limit]].setlb(max(-error, 0))
            big_m = covered - least[:, limits]
            for scenario, limit in np.argwhere(big_m > 0).tolist():
                allowance = float(big_m[scenario, limit]) * block.fails[group, scenario]
                block.kept.add(express_slack_in(scenario, limits[limit]) + allowance >= 0)
            if failing := np.flatnonzero((big_m > 0).any(axis=1)).tolist():
                block.kept.add(pyo.quicksum(block.fails[group, scenario] for scenario in failing) <= may_fail)

    def _bound_errors(self, sample: SampledErrors) -> tuple[Floats, Floats]:
        """The least and the most that each can be, within the decisions' bounds."""
        far = FAR_BOUND * (1 + np.abs(sample.about).max(initial=0))
        reach = np.nan_to_num(
            self._equations.bounds[:, sample.columns] - sample.about, neginf=-far, posinf=far
        )
        ends = sample.slopes * reach[:, None, None]
        return sample.errors + ends.min(axis=0).sum(axis=-1), sample.errors + ends.max(axis=0).sum(axis=-1)


def require_small_sample(scenarios: int, terms: int, most: int) -> None:
    if scenarios * terms > most:
        raise InputError(
            f"{scenarios:,} scenarios are too many for this model; ask for {most // terms} or fewer"
        )
