"""Steady states of a network, zone by zone.

Tanks and sources fix their heads for a step, so they cut the network into zones that are solved apart.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from formulations.common.arrays import Floats, Ints
from formulations.pumping.hydraulics import newton
from formulations.pumping.hydraulics.cycle_matrix import Circuit, build_circuit
from formulations.pumping.hydraulics.network import HydraulicLimits, Network

MAX_CIRCUITS = 20_000  # kept for each zone; speeds have no end of values


@dataclass(frozen=True)
class States:
    """Results for a batch, a row a state. The last three have no rows unless details were asked for."""

    tank_inflow_m3s: Floats
    power_kw: Floats
    """With a column for each of the network's meters."""
    faults: NDArray[np.uint8]
    link_flow_m3s: Floats
    node_head_m: Floats
    pump_power_kw: Floats

    @classmethod
    def blank(cls, network: Network, count: int, details: bool = False) -> Self:
        rows = count if details else 0
        return cls(
            np.zeros((count, network.tanks)),
            np.zeros((count, network.meters)),
            np.zeros(count, np.uint8),
            np.zeros((rows, network.links)),
            np.full((rows, network.nodes), np.nan),
            np.zeros((rows, network.pumps)),
        )

    def part(self, rows: Ints | slice) -> "States":
        return States(*(array[rows] if len(array) else array for array in vars(self).values()))

    def put(self, rows: Ints, part: "States") -> None:
        for array, values in zip(vars(self).values(), vars(part).values(), strict=True):
            if len(array):
                array[rows] = values


class Zone:
    def __init__(self, network: Network, links: list[int]) -> None:
        self.network = network
        self.links = links
        nodes = np.unique(network.ends[links]).tolist()
        self.tanks: list[int] = [node for node in nodes if node < network.tanks]
        self.sources: list[int] = [node for node in nodes if network.tanks <= node < network.fixed_nodes]
        self.junctions: list[int] = [node for node in nodes if node >= network.fixed_nodes]
        self.switches = [link for link in links if link < network.switches]
        self._circuits: dict[bytes, Circuit] = {}
        self._ties: dict[tuple[bytes, int], Floats | None] = {}

    def circuit(self, settings: Floats) -> Circuit:
        key = settings[self.switches].tobytes()
        if (circuit := self._circuits.get(key)) is None:
            if len(self._circuits) > MAX_CIRCUITS:
                self._circuits = {}
            circuit = self._circuits[key] = build_circuit(self.network, self.links, self.junctions, settings)
        return circuit

    def tie_to_tanks(self, settings: Floats, link: int) -> Floats | None:
        """Weights w such that, by continuity alone, a link's flow is w · (the tanks' inflows) plus a constant."""
        key = settings[self.switches].tobytes(), link
        if key not in self._ties:
            circuit = self.circuit(settings)
            ends = self.network.ends
            matrix = np.zeros((circuit.loops, self.network.links))
            columns = np.repeat(circuit.looped, np.diff(circuit.column_start))
            matrix[circuit.entries[:, 0], columns] = circuit.entries[:, 1]
            into = np.equal.outer(ends[:, 1], self.tanks).astype(float) - np.equal.outer(
                ends[:, 0], self.tanks
            )
            weights = np.linalg.lstsq(matrix @ into, matrix[:, link])[0]
            self._ties[key] = weights if np.allclose(matrix @ into @ weights, matrix[:, link]) else None
        return self._ties[key]

    def solve(
        self,
        settings: Floats,
        fixed_head_m: Floats,
        injection_m3s: Floats,
        into: States,
        loss_terms: Floats | None = None,
        limits: HydraulicLimits | None = None,
    ) -> States:
        """Add this zone's share to `into`. `injection_m3s` and `loss_terms` have one row, or one a state.

        Without `limits`, faults are those of the case's own limits, with no margins.
        """
        network = self.network
        circuit = self.circuit(settings)
        loss_terms = network.loss_terms[None] if loss_terms is None else loss_terms
        newton.solve_states(
            *circuit[:-1],
            network.ends,
            *(limits or network.limits),
            network.by_efficiency,
            network.tariff_of,
            network.draws,
            loss_terms.shape[2] > newton.LAW_COLUMNS or None,
            np.ascontiguousarray(
                loss_terms if circuit.law_factors is None else loss_terms * circuit.law_factors
            ),
            np.ascontiguousarray(fixed_head_m),
            np.ascontiguousarray(injection_m3s),
            into.tank_inflow_m3s,
            into.power_kw,
            into.faults,
            into.link_flow_m3s,
            into.node_head_m,
            into.pump_power_kw,
        )
        if into.faults.max(initial=0) >= newton.DIVERGED:
            raise ArithmeticError(
                "the hydraulics did not converge; check the scale of resistances and curves"
            )
        return into


def split_into_zones(network: Network, together: Iterable[Sequence[int]] = ()) -> list[Zone]:
    """Links that meet at a junction share a zone, and so does each group of links in `together`."""
    label = np.arange(network.links)
    at_junctions = [
        np.flatnonzero((network.ends == node).any(axis=1)).tolist()
        for node in range(network.fixed_nodes, network.nodes)
    ]
    for group in (*at_junctions, *together):
        labels = label[list(group)]
        label[np.isin(label, labels)] = labels.min()
    return [Zone(network, np.flatnonzero(label == value).tolist()) for value in np.unique(label)]
