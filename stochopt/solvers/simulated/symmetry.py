"""Symmetry breaking among identical pumps that cannot be pooled, because their starts are counted around midnight.

They still give the same flows, and nodes that differ only in which of them did what have the same future.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Bools, Ints
from formulations.pumping.problem.pools import find_pools
from formulations.pumping.problem.problem import Problem
from stochopt.solvers.tree.merging import select_best_by_key
from stochopt.solvers.tree.nodes import Nodes


class SymmetryBreaking:
    """The groups of identical pumps, and the modes and nodes that only swap them."""

    def __init__(self, problem: Problem) -> None:
        case = problem.case
        self._rules = len(problem.switching_rules)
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
        self._sizes = [len(modes) for modes in problem.modes]
        self._first_alike = []
        for modes in problem.modes:
            in_order = np.hstack([np.sort(modes.settings[:, pool], axis=1) for pool in pools])
            _, firsts, keys = np.unique(in_order, axis=0, return_index=True, return_inverse=True)
            self._first_alike.append(firsts[keys.ravel()])

    def find_first_alike(self, choices: Ints) -> Ints:
        """For each choice of modes, the first that gives the same flows."""
        by_station = zip(self._first_alike, np.unravel_index(choices, self._sizes), strict=True)
        return np.asarray(np.ravel_multi_index([firsts[modes] for firsts, modes in by_station], self._sizes))

    def _encode_states(self, rule_states: NDArray[np.int16], rules: list[int]) -> Ints:
        return np.asarray(
            (rule_states[:, rules].astype(np.int64) << 16) + rule_states[:, self._rules :][:, rules]
        )

    def mark_redundant_modes(self, rule_states: NDArray[np.int16]) -> Bools:
        """By (mode, node): whether the mode runs the second of two identical pumps in one state, and not the first."""
        redundant = np.zeros((len(self._settings), len(rule_states)), bool)
        for group in self._groups:
            for first, second in itertools.combinations(group, 2):
                states = self._encode_states(rule_states, [group[first], group[second]])
                redundant |= np.outer(
                    self._settings[:, first] < self._settings[:, second], states[:, 0] == states[:, 1]
                )
        return redundant

    def drop_symmetric(self, nodes: Nodes, keys: Ints) -> tuple[Nodes, Ints]:
        """The cheapest of the nodes that share a key, and in which identical pumps have only changed places."""
        own_rules = [rule for group in self._groups for rule in group.values()]
        others = self._encode_states(
            nodes.rule_states, [rule for rule in range(self._rules) if rule not in own_rules]
        )
        in_order = [
            np.sort(self._encode_states(nodes.rule_states, list(group.values())), axis=1)
            for group in self._groups
        ]
        rows = select_best_by_key(np.column_stack([keys, others, *in_order]), nodes.cost)
        return nodes.take(rows), keys[rows]
