"""The one place that gives a problem's tree its trackers."""

from formulations.pumping.problem.problem import Problem
from stochopt.runtime.budget import Budget
from stochopt.solvers.tree.nodes import Tracker
from stochopt.solvers.tree.trackers.lost_paths import LostPaths
from stochopt.solvers.tree.trackers.parameter_effects import ParameterEffects
from stochopt.solvers.tree.trackers.rules import RuleMemory
from stochopt.solvers.tree.tree import Tree


def list_trackers(problem: Problem, breach_cost: float | None = None) -> list[Tracker]:
    """Those by which a tree keeps all of a problem's constraints. With a `breach_cost`, the rules have a price."""
    trackers: list[Tracker] = [RuleMemory(problem, breach_cost)] if problem.has_memory else []
    trackers += [ParameterEffects(problem, problem.own_margins)] if problem.own_margins else []
    return [*trackers, LostPaths(problem.joint_constraint)] if problem.joint_constraint else trackers


def make_tree(problem: Problem, budget: Budget, breach_cost: float | None = None) -> Tree:
    return Tree(problem, budget, list_trackers(problem, breach_cost), exact=problem.has_memory)
