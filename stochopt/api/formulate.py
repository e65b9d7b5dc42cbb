"""Stating a case of any kind as a Pyomo model."""

from typing import TYPE_CHECKING, Any, Unpack, overload

from formulations.common.case import SystemCase
from formulations.kinds import AnyCase
from formulations.pumping.case.case import Case
from stochopt.api.kinds import find_system_class
from stochopt.planning.keywords import CaseKeywords, spell_out_keywords
from stochopt.planning.margin_choice import MarginChoice
from stochopt.planning.options import Inputs
from stochopt.planning.task import Task

if TYPE_CHECKING:
    from stochopt.planning.formulation import BaseFormulation, SystemFormulation
    from stochopt.systems.pumping.formulation import Formulation


@overload
def formulate(
    case: Case,
    name: str | None = None,
    *,
    scenarios: int | None = None,
    margins: MarginChoice | None = None,
    **options: Unpack[CaseKeywords],
) -> "Formulation": ...
@overload
def formulate(
    case: SystemCase,
    name: str | None = None,
    *,
    scenarios: int | None = None,
    margins: MarginChoice | None = None,
    **options: Unpack[CaseKeywords],
) -> "SystemFormulation": ...
@spell_out_keywords
def formulate(
    case: AnyCase,
    name: str | None = None,
    *,
    scenarios: int | None = None,
    margins: MarginChoice | None = None,
    **options: Unpack[CaseKeywords],
) -> "BaseFormulation[Any, Any]":
    """State a case as a Pyomo model, to be read, extended, solved or written to a file.

    Args:
        case: A case of any kind.
        name: For pumping, "minlp" (the default), "milp", "nlp", "scenarios" or "cvar". Other kinds have one model,
            in which "scenarios" or "cvar" may take the place of the margin rule.
        scenarios: The sample size of "scenarios" and "cvar".
        margins: The margin rule, as for `solve`.
        **options: Those that are shared.

    Returns:
        A `Formulation` for a pumping case, and a `SystemFormulation` for any other.

    Raises:
        InputError: If an argument is wrong, or the model cannot state the case.

    Examples:
        >>> import stochopt
        >>> formulation = stochopt.formulate(stochopt.load("district-tank"), "milp", risk="none")
        >>> type(formulation.model).__name__
        'ConcreteModel'
    """
    inputs = Inputs.pick(options)
    system = Task(find_system_class(case), case, inputs).system
    rule = None if margins is None else system.make_margin_rule(margins)
    system.notes += system.describe_unused_rule(rule)
    return system.formulate(name, scenarios, rule)
