"""Solving a case of any kind."""

from typing import TYPE_CHECKING, Unpack, overload

from formulations.common.case import SystemCase
from formulations.kinds import AnyCase
from formulations.pumping.case.case import Case
from stochopt.api.kinds import find_system_class
from stochopt.planning.keywords import SolveKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice
from stochopt.planning.options import Inputs, SolveOptions
from stochopt.planning.plan import BasePlan
from stochopt.planning.task import Task
from stochopt.solvers.contract import Solver

if TYPE_CHECKING:
    from stochopt.planning.system_plan import SystemPlan
    from stochopt.systems.pumping.plan import Plan


@overload
def solve(
    case: Case,
    *,
    solver: str | Solver | None = None,
    margins: MarginChoice | None = None,
    **options: Unpack[SolveKeywords],
) -> "Plan": ...
@overload
def solve(
    case: SystemCase,
    *,
    solver: str | None = None,
    outages: bool = False,
    margins: MarginChoice | None = None,
    **options: Unpack[SolveKeywords],
) -> "SystemPlan": ...
@spell_out_keywords
def solve(
    case: AnyCase,
    *,
    solver: str | Solver | None = None,
    outages: bool = False,
    margins: MarginChoice | None = None,
    **options: Unpack[SolveKeywords],
) -> BasePlan:
    """Find the cheapest plan that keeps a system within its limits with probability `alpha`.

    The chance constraints become margins, a solver finds the cheapest plan within them, and Monte Carlo checks it.
    If it does not hold, or holds with much to spare, the margins are adjusted and it is solved again.
    At the time limit, or on Ctrl-C, the best plan so far is validated and returned.

    Args:
        case: A case of any kind, such as `load` returns. What does not apply to its kind is refused.
        solver: A name or, for pumping, a `Solver`. By default "bnb", or the choice of the case's kind.
        outages: Adds a table of every single outage to a routing plan.
        margins: "normal", "paths", "cantelli", "sd=K", "wasserstein=RADIUS" or "module:Class"; a `MarginRule`, or a
            function with the arguments of its method; or an array by (lower or upper, step, id), in
            the unit of `LimitErrors`.
        **options: Those that are shared.

    Returns:
        A `Plan` for a pumping case, and a `SystemPlan` for any other. Its `status` says whether one was found.

    Raises:
        InputError: If an argument is wrong, or the solver cannot take the case.

    Examples:
        >>> import stochopt
        >>> plan = stochopt.solve(stochopt.load("sewage-station"), alpha=0.97)
        >>> plan.validation.holds, plan.gap < 0.01
        (True, True)
    """
    inputs = Inputs.pick(options)
    return Task(find_system_class(case), case, inputs).solve(
        solver, SolveOptions.pick(options, outages=outages), margins
    )
