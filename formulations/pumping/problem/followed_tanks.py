"""Which tank each pump of an .inp file fills or empties, for controls that go by its level."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from formulations.common.arrays import Floats
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.controls import read_triggers
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.problem.problem import Problem

PUMP_DISTANCE = 1e5  # in links, so that a path crosses a pump only if it must


def measure_distances(problem: Problem) -> Floats:
    """By (tank, node), in links."""
    network = problem.network
    lengths = np.where(np.arange(network.links) < network.pumps, PUMP_DISTANCE, 1.0)
    graph = coo_array((lengths, network.ends.T.astype(np.int32)), shape=(network.nodes, network.nodes))
    return np.asarray(dijkstra(graph, directed=False, indices=np.arange(network.tanks)))


def _choose_tank(distance: Floats, sensed: list[int]) -> tuple[int, bool] | None:
    """`distance` is by (tank, suction or delivery)."""
    for side in (1, 0):
        beside = (distance[:, side] < PUMP_DISTANCE) & (distance[:, side] <= distance[:, 1 - side])
        if found := [tank for tank in sensed or range(len(distance)) if beside[tank]]:
            return min(found, key=lambda tank: distance[tank, side]), side == 1
    return (sensed[0], True) if sensed else None


def find_followed_tanks(problem: Problem, file: Project) -> list[tuple[int, bool] | None]:
    """By pump: the tank that the file's controls name, or else the nearest, and whether the pump fills it."""
    triggers = read_triggers(file)
    distances = measure_distances(problem)
    followed = []
    for index, link in enumerate(file.pumps):
        nodes = {node for trigger in triggers if link in trigger.states for node in trigger.sensed}
        sensed = [k for k, node in enumerate(file.nodes_of(en.TANK)) if node in nodes]
        followed.append(_choose_tank(distances[:, problem.network.ends[index]], sensed))
    return followed
