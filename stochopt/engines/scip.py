"""SCIP, which solves nonconvex mixed-integer models globally.

Left alone, SCIP meets many good choices of the binaries but can rarely find the continuous values that go
with them. So each choice is shown to the listener, and what that completes goes back as a solution, which
SCIP checks against the model like any other.
"""

from collections.abc import Sequence
from typing import Any

import pyscipopt
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.scip import base as scip_interface
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core.expr import AbsExpression, UnaryFunctionExpression
from pyscipopt import SCIP_HEURTIMING, SCIP_RESULT

from stochopt.engines.base import Ending, Engine, Listener, convert_results
from stochopt.runtime.budget import Budget

# Pyomo's SCIP interface can translate |x|, but does not look for it under the class that `abs` returns.
scip_interface._operator_map.setdefault(AbsExpression, scip_interface._operator_map[UnaryFunctionExpression])

# These might keep only a solution that is then cut off.
_CUTTING_OFF = {"misc/allowstrongdualreds": False, "misc/usesymmetry": 0, "presolving/maxrestarts": 0}
# Nonlinear constraints are then still enforced, but no time goes into tightening them before they are broken.
_LEANING = {
    "constraints/nonlinear/maxprerounds": 1,
    "constraints/nonlinear/propfreq": -1,
    "constraints/nonlinear/sepafreq": -1,
    "nlp/disable": True,
    "propagating/obbt/freq": -1,
    "propagating/probing/maxprerounds": 0,
    "separating/minor/freq": -1,
    "separating/rlt/freq": -1,
}
# If the bound is still under half the cost after this share of the time, the linear constraints say too little.
PATIENCE_SHARE = 0.15
HOPELESS_GAP = 1.0  # SCIP's gap is relative to the bound


class _Exchange:
    def __init__(
        self, scip: Any, pairs: list[tuple[Any, Any]], budget: Budget, listener: Listener | None
    ) -> None:
        self._scip = scip
        self._pairs = pairs
        self._budget = budget
        self._listener = listener
        self._binaries = [theirs for ours, theirs in pairs if ours.is_binary()]
        self._seen: set[bytes] = set()
        self.completed: list[list[float]] = []
        self.patience = Budget()
        self.gave_up = False

    def keep_values(self) -> None:
        self.completed.append([ours.value or 0.0 for ours, _ in self._pairs])

    def show(self, solution: Any) -> dict[str, Any]:
        """`solution` is None for that of the current relaxation."""
        scip = self._scip
        key = bytes(scip.getSolVal(solution, binary) > 0.5 for binary in self._binaries)
        if self._listener and key not in self._seen:
            self._seen.add(key)
            for ours, theirs in self._pairs:
                ours.set_value(scip.getSolVal(solution, theirs), skip_validation=True)
            if self._listener():
                self.keep_values()
        return {"result": SCIP_RESULT.FEASIBLE}

    def hand_back(self, heuristic: Any) -> dict[str, Any]:
        scip = self._scip
        accepted = False
        while self.completed:
            solution = scip.createOrigSol(heuristic)
            for (_, theirs), value in zip(self._pairs, self.completed.pop(), strict=True):
                scip.setSolVal(solution, theirs, value)
            accepted |= scip.trySol(solution, printreason=False)
        self.gave_up |= self.patience.spent and scip.getNSols() > 0 and scip.getGap() > HOPELESS_GAP
        if self.gave_up or self._budget.interrupted.is_set():
            scip.interruptSolve()
        return {"result": SCIP_RESULT.FOUNDSOL if accepted else SCIP_RESULT.DIDNOTFIND}


class _Watcher(pyscipopt.Conshdlr):  # type: ignore[misc]
    """Looks at each candidate. Cutting off a choice that has been heard spares the spatial branching on it."""

    exchange: _Exchange
    deciding: list[Any]

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        return self.exchange.show(solution)

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        if self.model.getLPBranchCands()[3]:  # some integer is still fractional
            return {"result": SCIP_RESULT.FEASIBLE}
        heard = self.exchange.show(None)
        if not self.deciding:
            return heard
        scip = self.model
        changes = (1 - binary if scip.getSolVal(None, binary) > 0.5 else binary for binary in self.deciding)
        # Unchecked, so that its completion gets in.
        scip.addCons(pyscipopt.quicksum(changes) >= 1, check=False)
        return {"result": SCIP_RESULT.CONSADDED}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conslock(self, *_: Any) -> None:
        pass


class _Completer(pyscipopt.Heur):  # type: ignore[misc]
    exchange: _Exchange

    def heurexec(self, *_: Any) -> dict[str, Any]:
        return self.exchange.hand_back(self)


class _Interface(ScipDirect):  # type: ignore[misc]
    """Pyomo's `scip_direct`, with the exchange plugged in once it has translated the model."""

    def __init__(
        self, budget: Budget, warm: bool, listener: Listener | None, deciding: Sequence[Any], patience: Budget
    ) -> None:
        super().__init__()
        self._budget = budget
        self._warm = warm
        self._listener = listener
        self._deciding = deciding
        self._patience = patience

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        scip, *rest = super()._create_solver_model(model, config)
        # Pyomo moves the objective into a variable of its own, which a solution must set too.
        pairs = [*self._pyomo_var_to_solver_var_map.items(), (_Value(self._objective), self._obj_var)]
        watcher = _Watcher()
        completer = _Completer()
        exchange = _Exchange(scip, pairs, self._budget, self._listener)
        exchange.patience = self._patience
        self.exchange = watcher.exchange = completer.exchange = exchange
        known = self._pyomo_var_to_solver_var_map
        watcher.deciding = [known[binary] for binary in self._deciding if binary in known]
        if self._warm:
            exchange.keep_values()
        # It checks just after integrality, and enforces before the nonlinear constraints begin to branch.
        scip.includeConshdlr(watcher, "watcher", "", enfopriority=100, chckpriority=-1, needscons=False)
        timing = SCIP_HEURTIMING.BEFORENODE | SCIP_HEURTIMING.DURINGLPLOOP | SCIP_HEURTIMING.AFTERLPNODE
        scip.includeHeur(completer, "completer", "", "c", timingmask=timing)
        scip.setParam("limits/time", min(max(self._budget.left_s, 0.01), 1e9))
        return scip, *rest


class _Value:
    """An objective that passes for a variable."""

    def __init__(self, objective: Any) -> None:
        self._objective = objective

    @property
    def value(self) -> float | None:
        found: float | None = self._objective(exception=False)
        return found

    def is_binary(self) -> bool:
        return False

    def set_value(self, *_: Any, **__: Any) -> None:
        pass


class Scip(Engine):
    name = "SCIP"
    is_global = completes = True

    def __init__(self, leaning: bool = False, deciding: Sequence[Any] = ()) -> None:
        self._leaning = leaning
        self._deciding = deciding
        self.cuts_off_heard = bool(deciding)

    def with_linear_emphasis(self, deciding: Sequence[Any]) -> Engine:
        return Scip(True, deciding)

    def run(
        self, model: Any, budget: Budget, gap: float, warm: bool = False, listener: Listener | None = None
    ) -> Ending:
        patience = budget.share(PATIENCE_SHARE) if self._leaning else Budget()
        interface = _Interface(budget, warm, listener, self._deciding, patience)
        # SCIP holds the interpreter lock, so a log that filled Pyomo's pipe would never be read.
        options: dict[str, Any] = {"display/verblevel": 0, "heuristics/mpec/freq": -1}
        if self._leaning:
            options |= _LEANING
        if self._leaning or self._deciding:
            options |= _CUTTING_OFF
        results = interface.solve(
            model,
            rel_gap=gap,
            solver_options=options,
            raise_exception_on_nonoptimal_result=False,
            load_solutions=False,
        )
        result = convert_results(results)
        if interface.exchange.gave_up and not budget.spent:
            thorough = Scip(False, self._deciding).run(model, budget, gap, True, listener)
            return Ending(thorough.objective, max(result.bound, thorough.bound))
        if (
            results.termination_condition == TerminationCondition.interrupted
            and not interface.exchange.gave_up
        ):
            budget.interrupted.set()  # SCIP catches Ctrl-C for itself
        return result
