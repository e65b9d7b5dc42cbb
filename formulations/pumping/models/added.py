"""The constraints that a user has added to a model, and whether a schedule keeps them.

A linear or relaxed model only approximates the hydraulics, and rounding leaves it altogether. So a solution of
the model may keep an added constraint while its schedule does not.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from formulations.common.arrays import Bools, Floats
from formulations.pumping.models.base import TankModel
from formulations.pumping.models.nlp import NlpModel

TOLERANCE = 1e-6  # as a share of the limit, and as an amount
MAX_EVALUATIONS = 100_000  # of constraints, to find the choices that they rule out


class AddedLimit(NamedTuple):
    """low ≤ body ≤ high"""

    name: str
    low: float
    body: Any
    high: float

    def complaint(self) -> str | None:
        """How the variables' present values break it, if they do."""
        value = pyo.value(self.body, exception=False)
        if value is None:
            return (
                f"the added constraint {self.name} cannot be checked, since one of its variables has no value"
            )
        for sign, limit, word in ((-1, self.low, "below"), (1, self.high, "above")):
            if sign * (value - limit) > TOLERANCE * (1 + abs(limit)):
                return f"the added constraint {self.name} is broken: {value:,.6g} is {word} {limit:,.6g}"
        return None


def _make_limit(name: str, low: float | None, body: Any, high: float | None) -> AddedLimit:
    return AddedLimit(name, -math.inf if low is None else low, body, math.inf if high is None else high)


def _find_range(variable: Any) -> tuple[float | None, float | None]:
    return (variable.value, variable.value) if variable.fixed else tuple(variable.bounds)


class AddedConstraints:
    """Remembers a model as it was built, to tell what has been added, changed, bounded or fixed since."""

    def __init__(self, stated: TankModel) -> None:
        self._stated = stated
        model = stated.model
        self._built = pyo.ComponentMap((c, c.expr) for c in model.component_data_objects(pyo.Constraint))
        self._ranges = pyo.ComponentMap((v, _find_range(v)) for v in model.component_data_objects(pyo.Var))

    def limits(self) -> list[AddedLimit]:
        model = self._stated.model
        found = [
            _make_limit(constraint.name, constraint.lb, constraint.body, constraint.ub)
            for constraint in model.component_data_objects(pyo.Constraint, active=True)
            if self._built.get(constraint) is not constraint.expr
            and constraint.parent_component() is not model.cuts
        ]
        for variable, built in self._ranges.items():
            low, high = _find_range(variable)
            if (low, high) != built:
                found.append(_make_limit(f"on {variable.name}", low, variable, high))
        return found

    @contextmanager
    def _keep_values(self) -> Iterator[None]:
        values = [(variable, variable.value) for variable in self._ranges]
        try:
            yield
        finally:
            for variable, value in values:
                variable.set_value(value, skip_validation=True)

    def judge(
        self, settings: Floats, total_power_kw: Floats, energy_cost: float, link_flow_m3h: Floats, terms: Any
    ) -> tuple[list[str], float]:
        """The added constraints that a schedule breaks, and what `terms` add to its cost, at its true power and flows.

        Variables that the user has added keep the values that the engine gave them.
        """
        limits = self.limits()
        if not limits and isinstance(terms, float):
            return [], terms
        model = self._stated.model
        named = [*model.total_power_kw.values(), model.energy_cost]
        truths = [*total_power_kw.tolist(), energy_cost]
        for pump, station in self._stated.station_pumps.items():
            named += [model.station_flow_m3h[t, pump] for t in model.steps]
            truths += link_flow_m3h[:, station].sum(axis=1).tolist()
        approximations = [expression.expr for expression in named]
        with self._keep_values():
            self._stated.assign(settings, keep_fixed=False)
            try:
                for expression, truth in zip(named, truths, strict=True):
                    expression.set_value(truth)
                broken = [complaint for limit in limits if (complaint := limit.complaint())]
                return broken, pyo.value(terms, exception=False) or 0.0
            finally:
                for expression, approximation in zip(named, approximations, strict=True):
                    expression.set_value(approximation)

    def allowed_choices(self) -> Bools:
        """By (step, choice of modes): what the constraints on that step alone allow, at the relaxed levels."""
        stated = self._stated
        assert isinstance(stated, NlpModel)
        problem = stated.problem
        of_choice = (stated.model.share, stated.model.coefficient)
        at_step = defaultdict(list)
        for limit in self.limits():
            variables = identify_variables(limit.body)
            steps = {v.index()[0] for v in variables if any(v.parent_component() is own for own in of_choice)}
            if len(steps) == 1:
                at_step[steps.pop()].append(limit)
        allowed = np.ones((problem.steps, problem.choices), bool)
        if problem.choices * sum(map(len, at_step.values())) > MAX_EVALUATIONS:
            return allowed
        with self._keep_values():
            for step, limits in at_step.items():
                for choice, modes in enumerate(itertools.product(*(range(len(m)) for m in problem.modes))):
                    stated.choose(step, modes)
                    allowed[step, choice] = not any(limit.complaint() for limit in limits)
        return allowed
