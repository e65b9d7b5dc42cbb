"""HiGHS, for linear models."""

import logging
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.factory import SolverFactory

from stochopt.engines.base import Ending, Engine, Listener, convert_results
from stochopt.runtime.budget import Budget

# Pyomo logs to standard output, which is the result's, and takes our own interrupt for a fault.
logging.getLogger("pyomo.contrib.solver.solvers.highs").addFilter(
    lambda record: "kInterrupt" not in record.getMessage()
)

_PLAIN_BRANCHING = {
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
}


class Highs(Engine):
    name = "HiGHS"

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self._options = options or {}

    def with_small_model_options(self) -> Engine:
        return Highs(_PLAIN_BRANCHING)

    def run(
        self, model: Any, budget: Budget, gap: float, warm: bool = False, listener: Listener | None = None
    ) -> Ending:
        solver = SolverFactory("highs")
        solver.set_instance(model)
        # Pyomo's interface has no callbacks and no starts, so those go to HiGHS itself.
        highs = solver._solver_model
        columns = [
            (solver._vars[key][0], column) for key, column in solver._pyomo_var_to_solver_var_map.items()
        ]

        def watch(event: Any) -> None:
            if budget.interrupted.is_set():
                event.interrupt()

        def pass_on(event: Any) -> None:
            values = np.array(event.data_out.mip_solution).tolist()
            for variable, column in columns:
                variable.set_value(values[column], skip_validation=True)
            if listener:
                listener()

        highs.cbMipInterrupt.subscribe(watch)
        highs.cbMipImprovingSolution.subscribe(pass_on)
        if warm and (start := [(c, v.value) for v, c in columns if v.is_integer() and v.value is not None]):
            places, values = zip(*start, strict=True)
            highs.setOptionValue("output_flag", False)
            highs.setSolution(len(start), np.array(places, np.int32), np.round(values).astype(float))
        results = solver.solve(
            model,
            time_limit=min(max(budget.left_s, 0.01), 1e9),
            rel_gap=gap,
            abs_gap=0.0,
            solver_options={"mip_feasibility_tolerance": 1e-9} | self._options,
            raise_exception_on_nonoptimal_result=False,
            load_solutions=False,
            auto_updates=dict.fromkeys(solver.config.auto_updates, False),
        )
        return convert_results(results)
