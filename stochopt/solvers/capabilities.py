"""What each method takes. A feature that its row does not name is refused, and the manual's table is made from this."""

from collections.abc import Set
from typing import NamedTuple

from formulations.common.errors import InputError
from formulations.pumping.problem.features import list_features
from formulations.pumping.problem.problem import Problem


class Capability(NamedTuple):
    keeps: Set[str]
    """The features that it plans for."""
    scores: Set[str] = frozenset()
    """Those that it does not plan for, but that count in its result."""
    why: str = ""
    """What in its nature rules out the rest."""

    def explain_refusal(self, problem: Problem) -> str | None:
        if refused := [name for name in list_features(problem) if name not in self.keeps | self.scores]:
            return f"it takes no {' and no '.join(refused)}" + f", since {self.why}" * bool(self.why)
        return None

    def require(self, problem: Problem, who: str) -> None:
        if reason := self.explain_refusal(problem):
            raise InputError(f"{who} cannot take this case: {reason}")


_NETWORK = frozenset({"speeds", "openings", "gates", "conditions", "outages", "empirical laws", "cut-outs"})
_SWITCHING = frozenset({"start limits", "run and rest times", "start costs"})
_CHARGES = frozenset({"demand charges", "pump tariffs", "site meter", "water prices"})
_PATH_RULES = frozenset({"level visits", "station flows", "even hours", "licences"})
_RULES = _PATH_RULES | {"timed level limits", "power caps"}
_WHOLE_BILL = frozenset({"tiers", "price risk"})
_STEADY = _NETWORK | _SWITCHING | _CHARGES | _RULES | _WHOLE_BILL
_SIMULATED = _STEADY | {"hydraulic steps", "EPANET models"}
_IN_CLOSED_LOOP = _NETWORK | _SWITCHING | _CHARGES | {"hydraulic steps"}
_ON_EPANET = _NETWORK | _SWITCHING | _CHARGES | {"EPANET models"}
_TRIGGERED = (
    _SWITCHING | _CHARGES | {"EPANET models", "speeds", "outages", "power caps", "timed level limits"}
) - {"water prices"}

_ONE_STATE = "its model has one steady state a step; `stochopt convert` makes a case file of an .inp file"
_STATED = "a model has one steady state and one price a step, with minlp's laws as polynomials"
_TABULATED = (
    "it tabulates each mode of a case file at one price a step; `stochopt convert` makes one of an .inp file"
)
_LEVELS_ALONE = "a trigger knows only a level and the time of day"

POLISH = Capability(
    _STEADY - {"empirical laws"}, why="Ipopt's model has polynomial laws and one steady state a step"
)
OFF_GRID = Capability(_SIMULATED)

SOLVERS = {
    "bnb": Capability(_SIMULATED),
    "milp": Capability(_SIMULATED),
    "minlp": Capability(_SIMULATED),
    "nlp": Capability(_SIMULATED),
    "scenarios": Capability(_STEADY, why=_ONE_STATE),
    "cvar": Capability(_STEADY, why=_ONE_STATE),
    "published": Capability(
        frozenset({"outages", "cut-outs", "tiers", "conditions"}),
        why="the papers' algorithms know only levels and prices",
    ),
    "triggers": Capability(_TRIGGERED | {"tiers", "empirical laws", "hydraulic steps"}, why=_LEVELS_ALONE),
    "--polish": POLISH,
    "--off-grid": OFF_GRID,
}

MODELS = {
    "formulate": Capability(_STEADY - {"tiers"}, why=_STATED),
    "formulate minlp": Capability(_STEADY - {"tiers", "empirical laws"}, why=_STATED),
    "value": Capability(
        (_IN_CLOSED_LOOP | _RULES) - {"licences"},
        frozenset({"price risk"}),
        "it tabulates a case file's levels at one price a step; `stochopt convert` makes one of an .inp file",
    ),
}

CONTROLLERS = {
    "threshold": Capability(_IN_CLOSED_LOOP | {"power caps"}, _RULES | _WHOLE_BILL),
    "open-loop": Capability(_IN_CLOSED_LOOP | _RULES, _WHOLE_BILL),
    "mpc": Capability(_IN_CLOSED_LOOP | _RULES, _WHOLE_BILL),
    "policy": Capability(_IN_CLOSED_LOOP | {"power caps"}, _RULES | _WHOLE_BILL),
    "foresight": Capability(_IN_CLOSED_LOOP | _RULES, _WHOLE_BILL),
    "tree": Capability(_IN_CLOSED_LOOP | _RULES, frozenset({"price risk"}), _TABULATED),
    "affine": Capability(
        (_IN_CLOSED_LOOP | _RULES) - _SWITCHING - {"level visits"},
        frozenset({"price risk"}),
        "it is a convex model of a case file at one price a step, and switches pumps within every step",
    ),
}

EPANET_CONTROLLERS = {
    "baseline": Capability(frozenset({"EPANET models", "speeds"}), _SIMULATED),
    "triggers": Capability(_TRIGGERED, _WHOLE_BILL, _LEVELS_ALONE),
    "mpc": Capability(_ON_EPANET | {"timed level limits", "power caps", "licences"}, _RULES | _WHOLE_BILL),
}


def describe_scored(problem: Problem, methods: dict[str, Capability]) -> list[str]:
    """A note for each feature of the problem that some of those methods do not plan for."""
    notes = []
    for feature in list_features(problem):
        if names := [name for name, capability in methods.items() if feature not in capability.keeps]:
            notes.append(f"The result counts the {feature}, which {', '.join(names)} cannot plan for.")
    return notes
