"""What it is worth to plan for uncertainty, and what it would be worth to know the future.

    EEV   the expected cost of the plan that is best at the mean values, kept to whatever happens
    RP    that of the best policy with recourse, which decides each step on what it has seen so far
    WS    that of the best plan for each scenario, known in advance ("wait and see")

The value of the stochastic solution is EEV - RP, and the expected value of perfect information is RP - WS.
"""

import math
from dataclasses import replace
from typing import Unpack

import numpy as np

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.common.streams import Stream
from formulations.pumping.case.case import Case
from formulations.pumping.problem.dynamics import simulate
from stochopt.control.loop.closed_loop import run_loop
from stochopt.control.loop.contract import Controller, Decision, InformationSet, Observation
from stochopt.control.loop.known_inputs import KnownInputs
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.preparation import (
    describe_fewer_choices,
    describe_unused_rules,
    explain_lack_of_choices,
    make_plant,
)
from stochopt.control.loop.record import Record
from stochopt.control.loop.sampled import Sampled, draw_disturbances
from stochopt.control.loop.trajectories import Disturbances
from stochopt.control.value.foresight import plan_with_foresight
from stochopt.control.value.markov_policy import NODES, MarkovChain, MarkovPolicy, MarkovValues
from stochopt.control.value.objective import PenalisedCost
from stochopt.control.value.result import Valuation
from stochopt.evaluation.gap import OPTIMALITY_GAP, compute_relative_gap
from stochopt.planning.keywords import DataKeywords, spell_out_keywords
from stochopt.planning.options import Inputs, Progress
from stochopt.runtime.budget import Budget, OutOfBudget, watch
from stochopt.solvers.bnb.solver import search_discrete_settings
from stochopt.solvers.capabilities import MODELS, describe_scored
from stochopt.systems.pumping.inputs import require_pumping
from stochopt.systems.pumping.system import PumpingSystem

SAMPLE_RANGE = (200, 2_000)  # by default
MAX_SAMPLES = 100_000
USUAL_CHILDREN = 20_000_000  # of the search with foresight, over all runs and steps
WIDTH = {1: 150, 2: 300, 3: 300}  # of its beam in each run, by the number of tanks
MEAN_WIDTH = 3_000
PILOT_VALUES = 2_000_000  # paths times steps times flows
PILOT_RANGE = (2_000, 20_000)
TRIAL_RUNS = 2_000  # on which the policy is chosen
MEAN_PLAN_NODES = 2_000_000
START_PRICES = (
    0.0,
    0.01,
    0.05,
    0.3,
)  # beyond their own cost, as shares of a step of the mean-value plan's cost


class _FixedPlan(Controller):
    """Settings by (step, run or one for all, switch)."""

    def __init__(self, settings: Floats) -> None:
        self._settings = settings

    def decide(self, seen: Observation) -> Decision:
        return Decision(self._settings[seen.step])


class _Valuer:
    """The three ways of running one case."""

    def __init__(self, objective: PenalisedCost, system: PumpingSystem, budget: Budget) -> None:
        self._objective = objective
        self._budget = budget
        self._plant = plant = objective.plant
        self._uncertainty = system.model_uncertainty()
        known_inputs = KnownInputs(plant, plant.problem.steps, None, None)
        self._information: InformationSet = Sampled(
            plant, known_inputs, self._uncertainty, self._uncertainty, 1, system.inputs.seed
        )
        self._mean = known_inputs.stated.at(slice(known_inputs.steps))
        self._seed = system.inputs.seed
        self.notes: list[str] = []

    def draw(self, count: int, stream: Stream) -> Disturbances:
        return draw_disturbances(self._mean, self._uncertainty, count, stream.start(self._seed))

    def run(self, controller: Controller, runs: Disturbances) -> Record:
        return run_loop(
            self._plant, controller, runs, self._information, on_step=lambda _: self._budget.check()
        )

    def _cost(self, controller: Controller, runs: Disturbances) -> float:
        return float(self._objective.add_up(self.run(controller, runs)).mean())

    def _pin_visits(self, settings: Floats | None) -> Floats:
        """The limits in force, and each level visit where that schedule comes nearest to it."""
        problem = self._plant.problem
        if settings is None:
            return problem.calendar.limits_m3
        volume_m3 = simulate(problem, settings).volume_m3[0]
        return problem.path_rules.pin_visits(problem.calendar.limits_m3, problem.calendar, volume_m3)

    def plan_for_the_mean(self) -> Floats:
        """The schedule of `solve` without risk, unless it is cheaper at the mean to pay for crossing a limit."""
        self._budget.progress("Planning for the mean values")
        budget = replace(self._budget.silence(), node_limit=MEAN_PLAN_NODES)
        within = search_discrete_settings(self._plant.problem, budget.renew()).settings
        chain = MarkovChain(self._objective, self._mean, self._mean)
        certain = MarkovValues(chain, 0.0, math.inf, self._pin_visits(within), self._budget)
        priced = plan_with_foresight(certain, self._mean, MEAN_WIDTH, self._budget)
        if within is not None:
            costs = [self._cost(_FixedPlan(settings), self._mean) for settings in (within[:, None], priced)]
            if compute_relative_gap(*costs) <= OPTIMALITY_GAP:
                return within[:, None]
        record = self.run(_FixedPlan(priced), self._mean)
        if sum(self._objective.split(record)[part][0] for part in ("violations", "final_level")) > 0:
            self.notes.append("At these prices, even the mean-value plan pays for missing a limit.")
        return priced

    def find_policy(self, mean_plan: Floats) -> tuple[MarkovValues, bool]:
        """The best tables on trial runs, and whether they beat the mean-value plan, which is a policy too."""
        plant = self._plant
        self._budget.progress("Finding the policy")
        paths = int(np.clip(PILOT_VALUES // max(self._mean.flow_m3h.size, 1), *PILOT_RANGE))
        chain = MarkovChain(self._objective, self._mean, self.draw(paths, Stream.COMMON_SAMPLES))
        at_mean = self.run(_FixedPlan(mean_plan), self._mean)
        step_cost = float(np.abs(at_mean.energy_cost).mean())
        # The tables cannot count starts or recall a peak, so prices on those stand in.
        start_prices = START_PRICES if plant.interlocks.has_rules else START_PRICES[:1]
        planned_kw = at_mean.measure_peaks_kw(plant)[0]
        peaks_kw = [planned_kw, np.full(len(planned_kw), np.inf)][: 1 + bool(len(planned_kw))]
        limits_m3 = self._pin_visits(mean_plan[:, 0])
        trials = self.draw(TRIAL_RUNS, Stream.MARGINS)
        tables = (
            MarkovValues(chain, share * step_cost, kw, limits_m3, self._budget)
            for share in start_prices
            for kw in peaks_kw
        )
        cost, best = min(
            ((self._cost(MarkovPolicy(one, trials), trials), one) for one in tables), key=lambda t: t[0]
        )
        return best, cost < self._cost(_FixedPlan(mean_plan), trials)

    def compare(self, samples: int) -> dict[str, dict[str, Floats]]:
        """The parts of each run's cost, for "eev", "rp" and "ws"."""
        mean_plan = self.plan_for_the_mean()
        values, gains = self.find_policy(mean_plan)
        truth = self.draw(samples, Stream.SCENARIOS)
        self._budget.progress(f"Planning with foresight in {samples:,} scenarios")
        foreseen = plan_with_foresight(values, truth, WIDTH[self._plant.network.tanks], self._budget)
        policy = MarkovPolicy(values, truth) if gains else _FixedPlan(mean_plan)
        controllers = {"eev": _FixedPlan(mean_plan), "rp": policy, "ws": _FixedPlan(foreseen)}
        records = {name: self.run(controller, truth) for name, controller in controllers.items()}
        parts = {name: self._objective.split(record) for name, record in records.items()}
        # Foresight could copy either of the others, so it is never the worse for a beam that has missed their schedule.
        best = np.argmin([self._objective.add_up(record) for record in records.values()], axis=0)
        parts["ws"] = {part: np.choose(best, [own[part] for own in parts.values()]) for part in parts["ws"]}
        if not gains:
            self.notes.append(
                "No policy was found that beats the mean-value plan, so that plan stands for the best."
            )
        for name, record in records.items():
            if share := record.faulty.any(axis=0).mean():
                self.notes.append(
                    f"Under {name}, {share:.1%} of the samples break a flow or pressure limit, unpriced."
                )
        return parts


def _choose_samples(plant: Plant, asked: int | None) -> int:
    if asked is not None and not 2 <= asked <= MAX_SAMPLES:
        raise InputError(f"samples should lie between 2 and {MAX_SAMPLES:,} (found {asked:,})")
    children = plant.problem.steps * len(plant.choices.settings) * WIDTH[plant.network.tanks]
    return asked or int(np.clip(round(USUAL_CHILDREN // children, -2), *SAMPLE_RANGE))


@spell_out_keywords
def value(
    case: Case,
    violation_price: float,
    *,
    final_price: float | None = None,
    progress: Progress | None = None,
    samples: int | None = None,
    **options: Unpack[DataKeywords],
) -> Valuation:
    """Estimate the value of the stochastic solution and of perfect information, on common samples.

    Crossing a level limit has a price here, and no probability, so the case's alpha plays no part.

    Args:
        case: A pumping case of up to three tanks, with something uncertain.
        violation_price: For each m3 that is spilled or short.
        final_price: For each m3 by which a final-level rule is missed. By default, the same.
        progress: Called with a line of text as the work goes on.
        samples: How many scenarios all three are run on. By default 2,000, or fewer for a large case.
        **options: Those that are shared.

    Returns:
        The three expected costs and their two differences, with confidence intervals.

    Raises:
        InputError: If an argument is wrong, nothing is uncertain, or the case is too large.

    Examples:
        >>> import stochopt
        >>> found = stochopt.value(stochopt.load("district-tank"), violation_price=1.0, samples=200)
        >>> found.ws.estimate < found.rp.estimate < found.eev.estimate
        True
    """
    require_pumping(case)
    final_price = violation_price if final_price is None else final_price
    for name, price in (
        (name_option("--violation-price"), violation_price),
        (name_option("--final-price"), final_price),
    ):
        if not (isinstance(price, int | float) and 0 <= price <= 1e12):
            raise InputError(f"{name} should be a number from 0 up (found {price!r})")
    if len(case.tanks) not in NODES:
        raise InputError(
            f"the policy's tables take up to {max(NODES)} tanks, and the case has {len(case.tanks)}"
        )
    inputs = Inputs.pick(options, samples=samples)
    system = PumpingSystem(case, inputs)
    MODELS["value"].require(system.problem, "the valuation")
    if not system.model_uncertainty():
        raise InputError(
            "nothing is uncertain, so information has no value; give a history, or state an error"
        )
    notes = [
        *system.notes,
        *describe_unused_rules(system.case),
        *describe_scored(system.problem, {"value": MODELS["value"]}),
    ]
    plant = make_plant(system.problem.with_price_risk(None), notes)
    if reason := explain_lack_of_choices(plant):
        raise InputError(reason)
    notes += describe_fewer_choices(plant, ["the three figures"])
    count = _choose_samples(plant, samples)
    budget = Budget(progress=progress or (lambda _: None))
    valuer = _Valuer(PenalisedCost(plant, violation_price, final_price), system, budget)
    try:
        with watch(budget):
            parts = valuer.compare(count)
    except OutOfBudget:  # part of a comparison is worth nothing
        raise KeyboardInterrupt from None
    recorded = {
        "violation_price": violation_price,
        "final_price": final_price,
        "samples": count,
        "seed": inputs.seed,
    }
    return Valuation(system.case, parts, recorded, [*notes, *valuer.notes])
