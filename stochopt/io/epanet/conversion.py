"""From an EPANET model to a case that stands alone."""

from formulations.errors import InputError, listed
from formulations.pumping.case import Case
from formulations.pumping.steps import beyond_kernel


def without_epanet(case: Case) -> tuple[Case, list[str]]:
    """The case on our kernel alone, and notes on what it does not carry."""
    assert case.epanet
    notes = [
        *case.epanet.notes,
        "A tank may not fill up in the case, whereas EPANET would close its inlet.",
        "The pumps' own controls and patterns are not carried over, so the case has no baseline and no plan.inp.",
    ]
    case = case.changed(rules=case.rules.changed(full_tank="forbidden"))
    if foreign := beyond_kernel(case):
        raise InputError(
            f"a case file cannot carry {listed(foreign)}, which only EPANET simulates; "
            "give the .inp file itself to solve, check or compare"
        )
    return case.changed(epanet=None), notes
