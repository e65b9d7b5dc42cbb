"""What the water in each tank has cost, by following it back to the pumps that brought it there.

Over a run, the water that reaches a node n carries what has been spent on it:

    value[n] · inflow[n] = Σ over the links into n of (volume · value[their other end] + the link's own cost)

A source's water is free. So a pump counts for a tank only as far as its water gets there. In a sewer the same is
done against the flow, and gives what it will cost to empty each tank.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from formulations.common.arrays import Floats
from formulations.pumping.epanet import codes as en
from formulations.pumping.epanet.runs import EpanetRun
from formulations.pumping.epanet.toolkit import Project

# Of a link's volume, taken to flow back too: a tank that only drains then has its neighbour's value.
MIXING = 1e-6
MIN_VOLUME_M3 = 1e-3  # a closed link leaks less


def trace_to_tanks(project: Project, run: EpanetRun, by_pump: Floats, drains: bool) -> Floats:
    """By (tank, column): each m3's share of amounts by (pump, column). Negative where the pumps drain the tanks."""
    nodes = len(project.node_types) + 1
    ends = np.array([[0, 0], *map(project.link_ends, project.link_types)])[:, :: -1 if drains else 1]
    pumps = list(project.pumps)
    carried_m3 = np.where(run.carried_m3 > MIN_VOLUME_M3, run.carried_m3, 0)
    mixed_m3 = MIXING * carried_m3[::-1]
    mixed_m3[:, pumps] = 0
    into = sparse.csr_array(
        ((carried_m3 + mixed_m3).ravel(), (ends[:, ::-1].T.ravel(), ends.T.ravel())), (nodes, nodes)
    )
    kinds = np.array([en.RESERVOIR, *project.node_types.values()])
    # What leaves a junction beyond its links' inflow has entered there, and is free.
    inflow_m3 = np.maximum(into.sum(axis=1), into.sum(axis=0) * (kinds == en.JUNCTION))
    spent = np.zeros((nodes, by_pump.shape[1]))
    np.add.at(spent, ends[pumps, 1], by_pump * (carried_m3[0, pumps, None] > 0))
    is_fed = sparse.diags_array(1.0 * (kinds != en.RESERVOIR))
    balance = sparse.diags_array(inflow_m3 * (1 + MIXING**2) + MIXING**2) - is_fed @ into
    values = splu(sparse.csc_matrix(balance)).solve(is_fed @ spent)[kinds == en.TANK]
    return np.asarray(-values if drains else values)
