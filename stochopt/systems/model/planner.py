"""The cheapest plan of a user's model for one aim.

Margins are made about a plan, and a plan within margins. The two take turns until the margins stop moving. A linear
model needs no turns: its margins are constant, or they are second-order cones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from forecasting import PredictiveDistribution
from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.limit_errors import make_standard_error
from formulations.common.margin_rules import SampleAverageMargins, counts_deviations
from formulations.common.risk import SHARED, group_limits
from formulations.model.cones import Cones
from formulations.model.equations import SIDES, Equations
from formulations.model.errors import ModelUncertainty, SlackErrors
from formulations.model.policy import ModelPolicy
from formulations.model.restated import SampledErrors, require_small_sample
from formulations.model.simulation import compile_simulator
from stochopt.engines.matrix import Optimum
from stochopt.runtime.budget import Budget
from stochopt.systems.model.engines import BY_MATRIX, ModelEngines

MAX_TURNS = 12
FREE_TURNS = 4  # after these the margins only grow, which ends any cycle
SETTLED_SHARE = 1e-3  # of an error's standard deviation
TURN_SHARE = 0.4  # of the time that is left
TAIL_SCENARIOS = 15  # by default, where the sample is a part of the model
MAX_SAMPLE_TERMS = 1_000_000  # scenarios times chance constraints times decisions with random coefficients


@dataclass(frozen=True)
class Planned:
    bound: float
    policy: ModelPolicy | None = None
    margins: Floats | None = None
    """By chance constraint, if it was planned within such."""


class ModelPlanner:
    def __init__(
        self, equations: Equations, law: PredictiveDistribution, seed: int, left_out: Any = None
    ) -> None:
        self.equations = equations
        self.engines = ModelEngines(equations, left_out)
        self.uncertainty = ModelUncertainty(equations, law, seed)
        self.amend_margins: Callable[[Floats, float], Floats] | None = None
        """For the changes that a reader has made in a formulation."""
        self._seed = seed
        self._simulator = compile_simulator(equations)
        self._cones: dict[bool, Cones] = {}
        self._last_errors: tuple[ModelPolicy, SlackErrors] | None = None
        self._references: dict[str, Planned] = {}

    def make_policy(self, point: Floats, responses: Floats | None = None) -> ModelPolicy:
        equations = self.equations
        if responses is None:
            responses = np.zeros((equations.is_adaptive.sum(), len(equations.parameters)))
        return ModelPolicy(self._simulator, point, equations.mean, responses)

    def _accept(self, found: Optimum, margins: Floats | None = None, cones: Cones | None = None) -> Planned:
        if found.values is None:
            return Planned(found.bound)
        equations = self.equations
        point = found.values[: len(equations.variables)]
        point = np.where(equations.is_integer, point.round(), point).clip(*equations.bounds) + 0.0
        policy, unsolved = self.make_policy(
            point, cones.read_responses(found.values) if cones else None
        ).settle()
        return Planned(found.bound, policy if unsolved < 0 else None, margins)

    @cached_property
    def _first_points(self) -> list[Floats]:
        guess = self.equations.guess_point()
        settled, unsolved = self.make_policy(guess).settle()
        if unsolved >= 0:
            return [guess]
        # States that have drifted out of their bounds are a worse start than any within them.
        is_within = np.array_equal(settled.point, settled.point.clip(*self.equations.bounds))
        return [settled.point, guess] if is_within else [guess, settled.point]

    def _share_time(self, engine: str, budget: Budget) -> Budget:
        """For one of several turns. A local engine that is stopped early has nothing to show, so it is not."""
        return budget if self.engines.is_local(engine) else budget.share(TURN_SHARE)

    def find_errors(self, policy: ModelPolicy) -> SlackErrors:
        if self._last_errors is None or not (
            self._last_errors[0] is policy or (self.has_constant_errors and not policy.responses.size)
        ):
            self._last_errors = policy, SlackErrors(self.uncertainty, policy)
        return self._last_errors[1]

    @property
    def has_constant_errors(self) -> bool:
        return self.equations.has_cones and not self.equations.multiplied.any()

    def plan_at_the_mean(self, engine: str, budget: Budget) -> Planned:
        margins = np.zeros(len(self.equations.chance))
        return self._accept(self.engines.run(engine, margins, self._first_points, budget))

    def find_reference(self, engine: str, budget: Budget) -> Planned:
        """The plan to make the first margins about: the last one, or any if that makes no difference."""
        if self.has_constant_errors and engine not in self._references:
            return Planned(-math.inf, self.make_policy(self._first_points[0]))
        return self._references.get(engine) or self.plan_at_the_mean(engine, self._share_time(engine, budget))

    def uses_cones(self, engine: str, aim: Aim, adapts: bool) -> bool:
        varies = self.equations.needs_cones and self.amend_margins is None
        return adapts or (varies and engine in BY_MATRIX and counts_deviations(aim.rule))

    def plan_within_cones(self, engine: str, aim: Aim | None, adapts: bool, budget: Budget) -> Planned:
        deviations = np.zeros(len(self.equations.chance))
        for limit, places in self.uncertainty.groups.items():
            if aim and (probability := aim.probability(limit)):
                margins = aim.apply_rule(make_standard_error(limit.id, self._seed), probability)
                deviations[places] = margins[SIDES.index(limit.name), 0, 0]
        if adapts not in self._cones:
            self._cones[adapts] = Cones(self.equations, self.uncertainty.law.covariance, adapts)
        cones = self._cones[adapts]
        found = self._accept(BY_MATRIX[engine](cones.state(deviations), budget), cones=cones)
        return (
            replace(found, margins=deviations * self.find_errors(found.policy).sd) if found.policy else found
        )

    def states_a_sample(self, aim: Aim) -> bool:
        """Otherwise each limit's sampled constraint comes to a margin."""
        is_coupled = aim.risk.kind == "joint" or self.equations.needs_cones
        return isinstance(aim.rule, SampleAverageMargins) and is_coupled

    def _sample_errors(self, policy: ModelPolicy, aim: Aim, rule: SampleAverageMargins) -> SampledErrors:
        equations, uncertainty = self.equations, self.uncertainty
        columns = np.flatnonzero(equations.multiplied & equations.has_cones)
        count = rule.count or round(TAIL_SCENARIOS / (1 - aim.risk.alpha))
        require_small_sample(count, len(equations.chance) * (1 + len(columns)), MAX_SAMPLE_TERMS)
        draws = uncertainty.draw_scenarios(count)
        errors = self.find_errors(policy).simulate(draws)
        slopes = np.zeros((*errors.shape, len(columns)))
        for place, column in enumerate(columns):
            moved = replace(policy, point=policy.point + (np.arange(len(policy.point)) == column))
            slopes[..., place] = SlackErrors(uncertainty, moved).simulate(draws) - errors
        slopes[np.abs(slopes) < 1e-11 * np.abs(slopes).max(initial=0)] = 0
        groups, together = [], []
        for (limit, places), group in zip(
            uncertainty.groups.items(), group_limits(aim.risk, uncertainty.groups), strict=True
        ):
            if group == SHARED and aim.risk.kind == "joint":
                together += places.tolist()
            elif probability := aim.probability(limit):
                groups += [(place, 1 - probability) for place in places[:, None]]
        groups += [(np.array(together), 1 - aim.shared)] * bool(together)
        return SampledErrors(errors, columns, policy.point[columns], slopes, groups, rule.cvar)

    def state_risk(self, policy: ModelPolicy, aim: Aim) -> tuple[Floats, SampledErrors | None]:
        """The margins about a policy, and any sample that takes their place."""
        errors, rule = self.find_errors(policy), aim.rule
        sample = None
        if not isinstance(rule, SampleAverageMargins):
            margins = errors.find_margins(aim)
        elif self.states_a_sample(aim):
            margins, sample = np.zeros(len(errors.sd)), self._sample_errors(policy, aim, rule)
        else:
            margins = errors.find_margins(aim, errors.simulate(self.uncertainty.draw_scenarios(rule.size)))
        return self.amend_margins(margins, aim.shared) if self.amend_margins else margins, sample

    def plan_within_margins(self, engine: str, aim: Aim, budget: Budget) -> Planned:
        found = self.find_reference(engine, budget)
        if found.policy is None:
            return found
        margins, sample = self.state_risk(found.policy, aim)
        is_exact = self.has_constant_errors or (sample is not None and self.equations.has_cones)
        for turn in range(MAX_TURNS):
            assert found.policy
            starts = [found.policy.point, *self._first_points]
            own_budget = budget if is_exact else self._share_time(engine, budget)
            new = self._accept(
                self.engines.run(engine, margins, starts, own_budget, sample), None if sample else margins
            )
            if new.policy is None:
                return found if turn else new
            found = self._references[engine] = new
            if is_exact or budget.spent:
                break
            needed, next_sample = self.state_risk(new.policy, aim)
            needed = needed if turn < FREE_TURNS else np.maximum(needed, margins)
            moved = np.abs(needed - margins)
            if sample and next_sample:
                moved = np.abs(next_sample.errors - sample.errors).mean(axis=0) / 10
            if (moved <= SETTLED_SHARE * self.find_errors(new.policy).sd + 1e-9).all() or (
                sample and turn >= FREE_TURNS
            ):
                break
            margins, sample = needed, next_sample
        return found
