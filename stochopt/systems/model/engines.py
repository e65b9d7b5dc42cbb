"""Which engine a user's model gets, and running it within given margins."""

import math
from functools import cached_property
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from formulations.common.arrays import Floats
from formulations.common.errors import InputError
from formulations.model.cones import bound_rows, state_linear_programme
from formulations.model.equations import Equations
from formulations.model.restated import RestatedModel, SampledErrors
from stochopt.engines.array_cones import solve_by_clarabel, solve_by_highs
from stochopt.engines.base import UNBOUNDED
from stochopt.engines.matrix import Optimum
from stochopt.engines.registry import IPOPT_NAMES, make_engine, make_local_engine
from stochopt.engines.translation import Programme
from stochopt.evaluation.gap import OPTIMALITY_GAP
from stochopt.runtime.budget import Budget

BY_MATRIX = {"highs": solve_by_highs, "clarabel": solve_by_clarabel}


class ModelEngines:
    def __init__(self, equations: Equations, left_out: Any = None) -> None:
        self._equations = equations
        self._left_out = left_out

    def choose(self, adds_integers: bool = False) -> str:
        equations = self._equations
        if equations.is_linear:
            return "highs"
        # SCIP's interface has |x|, but no other kink.
        return (
            "scip" if adds_integers or equations.is_integer.any() or equations.kinks == {"abs"} else "ipopt"
        )

    def explain_refusal(self, engine: str) -> str | None:
        equations = self._equations
        if equations.is_integer.any() and (engine in (*IPOPT_NAMES, "clarabel") or self.is_local(engine)):
            return f"it has integer variables{'' if equations.is_linear else ' and is not linear'}; use {self.choose()}"
        if engine == "clarabel" and not equations.is_linear:
            return f"it is not linear; use {self.choose()}"
        if engine == "scip" and (kinks := equations.kinks - {"abs"}):
            return f"it has the function {min(kinks)} of a variable; write that with abs, or with binary variables"
        return None

    def is_local(self, engine: str) -> bool:
        return engine in IPOPT_NAMES or (engine == "highs" and not self._equations.is_linear)

    @cached_property
    def _restated(self) -> RestatedModel:
        return RestatedModel(self._equations, self._left_out)

    @cached_property
    def _at_the_mean(self) -> list[Any]:
        equations = self._equations
        return list(
            casadi.substitute([equations.cost, equations.values], [equations.p], [casadi.SX(equations.mean)])
        )

    def _run_locally(self, engine: str, margins: Floats, starts: list[Floats], budget: Budget) -> Optimum:
        equations = self._equations
        bounds = equations.bounds, bound_rows(equations, margins)
        cost, rows = self._at_the_mean
        for start in starts:
            if budget.spent and start is not starts[0]:
                break
            programme = Programme(equations.variables, equations.z, cost, rows, start, *bounds)
            values, converged = make_local_engine(engine).solve(programme, budget)
            if converged:
                return Optimum(-math.inf, values)
        return Optimum(-math.inf)

    def _run_in_pyomo(self, name: str, start: Floats | None, budget: Budget) -> Optimum:
        restated = self._restated
        model = restated.model
        engine = make_engine(name)
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        if objective.sense != pyo.minimize:  # the engines' bounds are lower ones
            objective.set_value(-objective.expr)
            objective.sense = pyo.minimize
        restated.load(self._equations.guess_point() if start is None else start)
        try:
            ending = engine.run(model, budget, OPTIMALITY_GAP / 2, warm=start is not None)
            if ending.bound == math.inf:  # which an engine also says of some unbounded models
                cost, objective.expr = objective.expr, 0.0
                try:
                    again = engine.run(model, budget.at_least(1.0), 1.0)
                finally:
                    objective.expr = cost
                if again.objective is not None:
                    raise InputError(UNBOUNDED)
                return Optimum(again.bound if again.bound == math.inf else -math.inf)
        except NotImplementedError as error:
            raise InputError(f"{engine.name} cannot take the model: {error}") from None
        is_proof = (engine.is_global or self._equations.is_linear) and abs(ending.bound) < 1e19
        return Optimum(
            ending.bound if is_proof else -math.inf,
            None if ending.objective is None else restated.read_point(),
        )

    def run(
        self,
        engine: str,
        margins: Floats,
        starts: list[Floats],
        budget: Budget,
        sample: SampledErrors | None = None,
    ) -> Optimum:
        """`starts` are for a local engine, which tries each in turn."""
        equations = self._equations
        if sample is None and equations.is_state.all():  # there is nothing to decide
            return Optimum(-math.inf, starts[0])
        if sample is None and self.is_local(engine):
            return self._run_locally(engine, margins, starts, budget)
        if sample is None and engine in BY_MATRIX:
            return BY_MATRIX[engine](state_linear_programme(equations, margins), budget)
        self._restated.set_margins(margins)
        self._restated.block.del_component("sample")
        start = None
        if sample:
            self._restated.add_sample(sample)
        elif not (equations.is_linear or equations.is_integer.any()):
            start = self._run_locally("ipopt", margins, starts, budget.share(0.5)).values
        if engine not in IPOPT_NAMES:
            found = self._run_in_pyomo(engine, start, budget)
            return Optimum(-math.inf, start) if found.values is None and start is not None else found
        self._restated.load(starts[0])
        converged = make_local_engine(engine).run(self._restated.model, budget) is not None
        return Optimum(-math.inf, np.array(self._restated.read_point()) if converged else None)
