"""Several solvers side by side: one problem, one time limit each, and one set of Monte Carlo samples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

from formulations.common.errors import InputError
from formulations.kinds import AnyCase
from stochopt.api.comparison import Comparison
from stochopt.api.kinds import find_system_class
from stochopt.planning.keywords import SolveKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice, list_margin_choices
from stochopt.planning.options import Inputs, Progress, SolveOptions
from stochopt.planning.task import Task
from stochopt.runtime.budget import COMPILING
from stochopt.solvers.contract import Solver


def _report_progress(progress: Progress, solver: str, message: str) -> None:
    progress(message if message == COMPILING else f"{solver}: {message}")


@spell_out_keywords
def compare(
    case: AnyCase,
    solvers: Sequence[str | Solver] | None = None,
    *,
    margins: MarginChoice | Sequence[MarginChoice] | Mapping[str, MarginChoice] | None = None,
    **options: Unpack[SolveKeywords],
) -> Comparison:
    """Run several solvers on one case in turn, and validate their plans on the same samples.

    Args:
        case: A case of any kind.
        solvers: Names or, for pumping, `Solver` objects. By default six for pumping, and all for another kind.
            With several margin rules, the default solver alone.
        margins: A margin rule, as for `solve`. A list of them, or a mapping from names, runs each solver with each.
        **options: Those that are shared.

    Returns:
        The plans side by side. A solver that fails, or cannot take the case, does not stop the others.

    Raises:
        InputError: If an argument is wrong.

    Examples:
        >>> import stochopt
        >>> comparison = stochopt.compare(stochopt.load("highland-cascade"), ["highs", "interior"], risk="none")
        >>> list(comparison.table["status"])
        ['optimal', 'optimal']
    """
    limits = SolveOptions.pick(options)
    inputs = Inputs.pick(options)
    task = Task(find_system_class(case), case, inputs)
    if isinstance(solvers, str | Solver):
        solvers = [solvers]
    rules = list_margin_choices(margins)
    usual = task.system.solvers if len(rules) == 1 else [None]
    methods = task.choose_methods(usual if solvers is None else solvers, limits, rules)
    names = [method.label or method.name for method in methods]
    if not 0 < len(set(names)) == len(names):
        raise InputError("name at least one solver, and each solver and margin rule only once")
    budget = limits.start_budget()
    task.make_step_workable(methods)
    plans = {}
    failures = {}
    for name, method in zip(names, methods, strict=True):
        if budget.interrupted.is_set():
            failures[name] = "skipped", "The comparison was interrupted."
        elif reason := task.explain_refusal(method):
            failures[name] = "unsupported", f"It cannot take this case: {reason}."
        else:
            budget = limits.start_budget()
            budget = replace(budget, progress=partial(_report_progress, budget.progress, name))
            try:
                plans[name] = task.solve_for_comparison(method, budget)
            except Exception as error:  # one solver's fault must not lose the others' results
                failures[name] = "error", f"{type(error).__name__}: {error}"
    return Comparison(task.system, names, plans, failures)
