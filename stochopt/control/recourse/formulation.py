"""A model with recourse, for people to read, extend, solve, write to a file, or hand to mpi-sppy."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

from formulations.common.errors import InputError
from formulations.pumping.models.affine import AffineModel
from formulations.pumping.models.tree import TreeModel
from stochopt.control.recourse.policies import AffinePolicy, RecoursePolicy, TreePolicy
from stochopt.control.recourse.statement import solve_recourse
from stochopt.io.model_files import show_equations, write_model
from stochopt.planning.options import Progress, SolveOptions
from stochopt.runtime.budget import watch


class RecourseFormulation:
    """The Pyomo model of a case with recourse, as `formulate_tree` and `formulate_affine` return it.

    Attributes:
        model: A ConcreteModel. Change it freely.
        moments: For each index of `model.moments`, its node's name and its step.
        notes: How the inputs were taken.
    """

    def __init__(self, stated: TreeModel | AffineModel, notes: Sequence[str]) -> None:
        self._stated = stated
        self.model = stated.model
        self.moments = [(moment.node, moment.step) for moment in stated.moments]
        self.notes = tuple(notes)
        show_equations(self.model)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the model to a file, as it is linearised now.

        Args:
            path: An .lp, .mps or .nl file.
        """
        write_model(self.model, path)

    def solve(
        self, *, engine: str | None = None, time_limit_s: float = 30.0, progress: Progress | None = None
    ) -> RecoursePolicy:
        """Solve the model as it now stands. Its gains are then worked out at its own levels, until they settle.

        Args:
            engine: By default "highs" for a tree, and "clarabel" for an affine rule. "scip" takes both.
            time_limit_s: Seconds for all the rounds.
            progress: Called with a line of text as the work goes on.

        Returns:
            The controller that follows the solution.

        Raises:
            InputError: If the model has no solution, or none is found in time.
        """
        stated = self._stated
        usual = "highs" if isinstance(stated, TreeModel) else "clarabel"
        budget = SolveOptions(time_limit_s=time_limit_s, progress=progress).start_budget()
        with watch(budget):
            notes = [*self.notes, *solve_recourse(stated, engine or usual, budget)]
        return TreePolicy(stated, notes) if isinstance(stated, TreeModel) else AffinePolicy(stated, notes)

    def split_for_mpisppy(self) -> dict[str, Any]:
        """Split a tree into its scenarios, for mpi-sppy to solve by decomposition.

        Each scenario is stated afresh, on the present linearisation, so changes to `model` are not in it.

        Returns:
            The keyword arguments `all_scenario_names`, `scenario_creator` and `all_nodenames`.

        Raises:
            InputError: If this is no tree that branches, or mpi-sppy is not installed.
        """
        stated = self._stated
        if not (isinstance(stated, TreeModel) and stated.root.children):
            raise InputError("only a tree that branches can be split into scenarios")
        leaves = [path[-1].name for path in stated.root.list_paths()]
        by_name = {f"scenario{number}": leaf for number, leaf in enumerate(leaves)}
        return {
            "all_scenario_names": list(by_name),
            "scenario_creator": _make_scenario_creator(stated, by_name),
            "all_nodenames": [node.name for node in stated.root.walk()],
        }


def _make_scenario_creator(stated: TreeModel, leaves: dict[str, str]) -> Callable[..., Any]:
    try:
        from mpisppy.scenario_tree import ScenarioNode
    except ImportError:
        raise InputError(
            "this needs mpi-sppy; install it with pip install 'stochopt[decomposition]'"
        ) from None

    def create_scenario(name: str, **_: Any) -> Any:
        alone, path = stated.state_scenario(leaves[name])
        model = alone.model
        model._mpisppy_probability = path[-1].probability
        model._mpisppy_node_list = []
        for stage, node in enumerate(path[:-1]):  # a leaf's decisions are its scenario's alone
            parent = path[stage - 1] if stage else None
            moments = alone.moments_of[node.name]
            shared = ScenarioNode(
                name=node.name,
                cond_prob=node.probability / (parent.probability if parent else 1.0),
                stage=stage + 1,
                cost_expression=sum(model.energy_cost[i] for i in moments),
                nonant_list=[model.share[i, z, m] for i in moments for z, m in model.modes],
                scen_model=model,
                parent_name=parent.name if parent else None,
            )
            model._mpisppy_node_list.append(shared)
        return model

    return create_scenario
