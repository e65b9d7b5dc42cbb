"""Stating a pumping case with recourse."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from formulations.common.aim import Aim
from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.common.margin_rules import QuantileRule
from formulations.common.streams import Stream
from formulations.pumping.case.case import Case
from formulations.pumping.chance.backoffs import find_backoffs
from formulations.pumping.chance.volume_errors import VolumeErrors
from formulations.pumping.problem.dynamics import simulate
from formulations.pumping.problem.problem import Problem
from stochopt.control.loop.preparation import SAMPLES, describe_unused_rules, make_plant
from stochopt.control.recourse.statement import choose_aim, state_affine_rules, state_tree
from stochopt.planning.keywords import RiskKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice
from stochopt.planning.options import Inputs
from stochopt.planning.task import Task
from stochopt.runtime.budget import Budget
from stochopt.solvers.bnb.solver import find_first_solution
from stochopt.solvers.capabilities import CONTROLLERS, describe_scored
from stochopt.systems.pumping.system import PumpingSystem

if TYPE_CHECKING:
    from stochopt.control.recourse.formulation import RecourseFormulation

REFERENCE_S = 30.0


class Linearised(NamedTuple):
    """A problem about a reference schedule, as both models take it."""

    problem: Problem
    errors: VolumeErrors
    aim: Aim
    reference_fill: Floats


def linearise(system: PumpingSystem, problem: Problem, margins: object = None) -> Linearised:
    """`problem` is the system's, with one steady state a step."""
    if system.uncertainty is None:
        raise InputError(
            "there is nothing random to respond to; give a history or state an error, and a risk"
        )
    samples = system.inputs.samples or SAMPLES
    aim = choose_aim(problem, system.make_margin_rule(margins), samples)
    rng = Stream.LEVEL_ERRORS.start(system.inputs.seed)
    settings = find_first_solution(problem, Budget().at_most(REFERENCE_S)).settings
    if settings is None:  # whole steps may be too coarse where shares of them are not
        settings = problem.build_schedule(np.zeros((problem.steps, len(problem.modes)), np.int64))
        fill = np.tile(problem.fill(problem.initial_m3), (problem.steps + 1, 1))
    else:
        fill = problem.fill(np.vstack([problem.initial_m3, simulate(problem, settings).volume_m3[0]]))
    errors = VolumeErrors(problem, system.uncertainty, settings, rng)
    backoffs = find_backoffs(
        problem, system.uncertainty, settings, choose_aim(problem, QuantileRule(), samples), rng
    )
    return Linearised(backoffs.tighten_limits(problem), errors, aim, (fill[:-1] + fill[1:]) / 2)


def _prepare(name: str, case: Case, inputs: Inputs, margins: object) -> tuple[Linearised, list[str]]:
    system = Task(PumpingSystem, case, inputs).system
    CONTROLLERS[name].require(system.problem, f"the model {name}")
    notes = [*system.list_notes(), *describe_unused_rules(system.case)]
    notes += describe_scored(system.problem, {name: CONTROLLERS[name]})
    return linearise(system, make_plant(system.problem, notes).problem, margins), notes


@spell_out_keywords
def formulate_tree(
    case: Case,
    branching: Sequence[int] | None = None,
    *,
    branch_steps: Sequence[int] | None = None,
    whole_steps: bool | None = None,
    violation_price: float | None = None,
    margins: MarginChoice | None = None,
    samples: int | None = None,
    **options: Unpack[RiskKeywords],
) -> "RecourseFormulation":
    """State a case as a two-stage or multistage stochastic programme on a scenario tree.

    Args:
        case: A pumping case with uncertain flows or parameters.
        branching: How many children a node has at each branching. One number makes two stages. By default (3, 3, 3).
        branch_steps: The steps at which those stages begin. By default, they are equally long.
        whole_steps: Whether a mode runs for a whole step, which makes the model a mixed-integer one. By default, only
            where there are switching rules. Otherwise each runs for a share of it.
        violation_price: For a m3 beyond a margin at one step. By default, far more than any saving.
        margins: The margin rule, as for `solve`.
        samples: The size of the validation to come, which sets how far above alpha the margins aim. By default 2,000.
        **options: Those that are shared.

    Returns:
        The model, whose `solve` gives a controller.

    Raises:
        InputError: If an argument is wrong, or the model cannot state the case.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("district-tank")
        >>> policy = stochopt.formulate_tree(case, [5]).solve()
        >>> list(stochopt.validate_controllers(case, policy, samples=400).table.index)
        ['tree']
    """
    from stochopt.control.recourse.formulation import RecourseFormulation

    inputs = Inputs.pick(options, samples=samples)
    linearised, notes = _prepare("tree", case, inputs, margins)
    return RecourseFormulation(
        state_tree(*linearised, branching, branch_steps, whole_steps, violation_price), notes
    )


@spell_out_keywords
def formulate_affine(
    case: Case,
    *,
    memory_steps: int | None = None,
    violation_price: float | None = None,
    margins: MarginChoice | None = None,
    samples: int | None = None,
    **options: Unpack[RiskKeywords],
) -> "RecourseFormulation":
    """State a case as affine decision rules, in which each step's pumping responds to the errors seen so far.

    Args:
        case: A pumping case with uncertain flows or parameters, and without switching rules.
        memory_steps: How many of the last steps' errors it responds to. By default all; 0 gives a fixed plan.
        violation_price: For a m3 beyond a margin at one step. By default, far more than any saving.
        margins: The margin rule, as for `solve`.
        samples: The size of the validation to come, which sets how far above alpha the margins aim. By default 2,000.
        **options: Those that are shared.

    Returns:
        The model, whose `solve` gives a controller.

    Raises:
        InputError: If an argument is wrong, or the model cannot state the case.

    Examples:
        >>> import stochopt
        >>> case = stochopt.load("district-tank")
        >>> fixed, adjustable = (stochopt.formulate_affine(case, memory_steps=k).solve() for k in (0, None))
        >>> adjustable.expected_cost < fixed.expected_cost
        True
    """
    from stochopt.control.recourse.formulation import RecourseFormulation

    inputs = Inputs.pick(options, samples=samples)
    linearised, notes = _prepare("affine", case, inputs, margins)
    return RecourseFormulation(state_affine_rules(*linearised, memory_steps, violation_price), notes)
