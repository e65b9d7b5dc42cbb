"""The nodes of a search tree, and the contract by which they remember more of their paths."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints


class Nodes(NamedTuple):
    """The nodes of one layer, a row each."""

    origin: Ints
    """The `parent` and the `choice`, side by side."""
    volume_m3: Floats
    cost: Floats
    rule_states: NDArray[np.int16]
    """Each switching rule's timer state, then each one's starts."""
    rank: Floats
    """Lower is better. Its meaning belongs to the pass."""
    state: Mapping[str, np.ndarray]
    """The trackers' columns, by name."""

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def parent(self) -> Ints:
        """The row in the layer before."""
        return self.origin[:, 0]

    @property
    def choice(self) -> Ints:
        """The modes that led here, as one mixed-radix number."""
        return self.origin[:, 1]

    def _select(self, pick: Callable[[np.ndarray], np.ndarray]) -> "Nodes":
        state = {name: pick(column) for name, column in self.state.items()}
        columns = (
            pick(self.origin),
            pick(self.volume_m3),
            pick(self.cost),
            pick(self.rule_states),
            pick(self.rank),
        )
        return Nodes(*columns, state)

    def take(self, rows: Ints) -> "Nodes":
        return self._select(lambda column: column.take(rows, axis=0))

    def between(self, first: int, end: int) -> "Nodes":
        return self._select(lambda column: column[first:end])

    def with_state(self, **columns: np.ndarray) -> "Nodes":
        return self._replace(state={**self.state, **columns})


def join_nodes(parts: Sequence[Nodes]) -> Nodes:
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    origin, volume_m3, cost, rule_states, rank = map(
        np.concatenate, zip(*(p[:-1] for p in parts), strict=True)
    )
    state = {name: np.concatenate([part.state[name] for part in parts]) for name in parts[0].state}
    return Nodes(origin, volume_m3, cost, rule_states, rank, state)


class Tracker:
    """One thing that nodes remember of their paths, in named columns of their state."""

    strata = 1
    """How many kinds of node a beam chooses among apart."""
    max_width = math.inf
    needs_power = False
    """If so, children come with their step's "power_kw", by tariff."""
    is_costly = False
    """If so, it sees only the children that the pass has not pruned."""

    def root(self) -> dict[str, np.ndarray]:
        return {}

    def enter(self, step: int, parents: Nodes) -> None:
        """Hear which nodes the pass has kept, before they are expanded."""

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        """The children with their columns. It may change their costs, and drop those that break its rule."""
        return children

    def identify(self, nodes: Nodes) -> list[Ints]:
        """What two nodes of equal volumes must share, for their futures to be the same. Proofs rest on this."""
        return []

    def stratify(self, nodes: Nodes) -> Ints | int:
        return 0

    def settle(self, nodes: Nodes, cost: Floats) -> Floats:
        """The true costs of the last layer, where those along the way were a stand-in."""
        return cost


class PathSum(Tracker):
    """The sum, along a node's path, of something that each step adds."""

    def __init__(self, name: str, measure: Callable[[int, Nodes], np.ndarray]) -> None:
        self._name = name
        self._measure = measure

    def root(self) -> dict[str, np.ndarray]:
        return {self._name: np.zeros(1, np.int64)}

    def advance(self, step: int, parents: Nodes, children: Nodes) -> Nodes:
        total = parents.state[self._name][children.parent] + self._measure(step, children)
        return children.with_state(**{self._name: total})
