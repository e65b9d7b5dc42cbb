"""Identical pumps that cannot be pooled, because their starts are counted around midnight.

They still give the same flows, and nodes that differ only in which of them did what have the same future.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Bools, Ints
from formulations.pumping.pools import find_pools
from formulations.pumping.problem import Problem
from stochopt.solvers.bnb.merging import best_of_each_kind
from stochopt.solvers.bnb.tree import Nodes


class Twins:
    def __init__(self, problem: Problem) -> None:
        case, self._rules = problem.case, len(problem.switching_rules)
        plain = case.model_copy(update={"rules": case.rules.changed(count_starts="plain")})
        pools = [
            list(pool.switches)
            for pool in find_pools(plain, problem.step_s[0], problem.steps, problem.own_control)
        ]
        rule_of = {rule.pumps: index for index, rule in reversed(list(enumerate(problem.switching_rules)))}
        # The states of pumps that begin differently are numbered differently.
        self._groups = [
            {pump: rule_of[pump,] for pump in pool}
            for pool in pools
            if len(pool) > 1
            and all((pump,) in rule_of for pump in pool)
            and len(
                {(p.initially_on, p.minutes_in_state, p.starts_used) for p in (case.pumps[k] for k in pool)}
            )
            == 1
        ]
        self._settings = np.vstack([modes.settings for modes in problem.modes])
        self._sizes, self._first_alike = [len(modes) for modes in problem.modes], []
        for modes in problem.modes:
            in_order = np.hstack([np.sort(modes.settings[:, pool], axis=1) for pool in pools])
            _, firsts, kinds = np.unique(in_order, axis=0, return_index=True, return_inverse=True)
            self._first_alike.append(firsts[kinds.ravel()])

    def first_alike(self, choices: Ints) -> Ints:
        """For each choice of modes, the first that gives the same flows."""
        by_station = zip(self._first_alike, np.unravel_index(choices, self._sizes), strict=True)
        return np.asarray(np.ravel_multi_index([firsts[modes] for firsts, modes in by_station], self._sizes))

    def _states(self, switches: NDArray[np.int16], rules: list[int]) -> Ints:
        return np.asarray((switches[:, rules].astype(np.int64) << 16) + switches[:, self._rules :][:, rules])

    def mirrored(self, switches: NDArray[np.int16]) -> Bools:
        """By (mode, node): whether the mode runs the second of two twins in the same state, and not the first."""
        mirrored = np.zeros((len(self._settings), len(switches)), bool)
        for group in self._groups:
            for first, second in itertools.combinations(group, 2):
                states = self._states(switches, [group[first], group[second]])
                mirrored |= np.outer(
                    self._settings[:, first] < self._settings[:, second], states[:, 0] == states[:, 1]
                )
        return mirrored

    def distinct(self, nodes: Nodes, kinds: Ints) -> tuple[Nodes, Ints]:
        """Of the nodes of one kind whose twins have only changed places, the cheapest."""
        twins = [rule for group in self._groups for rule in group.values()]
        others = self._states(nodes.switches, [rule for rule in range(self._rules) if rule not in twins])
        in_order = [
            np.sort(self._states(nodes.switches, list(group.values())), axis=1) for group in self._groups
        ]
        rows = best_of_each_kind(np.column_stack([kinds, others, *in_order]), nodes.cost)
        return nodes.take(rows), kinds[rows]
