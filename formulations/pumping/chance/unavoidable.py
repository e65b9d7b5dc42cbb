"""The errors of the volumes that no schedule can avoid. A proof may use no others.

A pump's error enters a tank only while that pump runs, so the parameters' errors are left out. They are independent
of the flows' errors, and so can only add to the risk. The deviation d of the true volumes from the planned ones obeys

    ḋ = J d + K (flows - mean) + J f τ

where f is the planned net inflow, τ the time into the step, J = ∂f/∂V and K = ∂f/∂flows. All three depend on the
mode, so each is taken at its least and its most over all modes. J is not negative off its diagonal and each column of
K has one sign, so the response of d to a flow's error lies between those of the least and the most J and K. The
last term is the step error, which is taken to make as much room as any run of modes could.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from formulations.common.arrays import Floats
from formulations.common.limit_errors import LinearErrors
from formulations.pumping.chance.backoffs import Backoffs
from formulations.pumping.chance.uncertainty import Uncertainty
from formulations.pumping.hydraulics.zones import States, Zone
from formulations.pumping.problem.modes import Modes
from formulations.pumping.problem.problem import Problem
from formulations.pumping.problem.stability import find_probes_m3

NUDGE_SHARE = 0.01  # of a tank's range of levels, or of a flow's largest value
PROBED_SDS = 3.0  # the flows are probed so far beyond their means
SLOPE_SLACK = 0.1  # J may be steeper between the probes than at them
MAX_EXCHANGE = 10.0  # of J Δt off its diagonal. A tank has then long passed all of an error on


class _Probes(NamedTuple):
    """A zone's steady states, a row for each mode at each probe. The other axes begin with its tanks."""

    inflow_m3s: Floats
    by_volume_per_s: Floats
    """J, first by (least or most): where a tank's walls are not upright, its area counts at either extreme."""
    by_flow: Floats
    """The size of K, with a column for each flow of the case."""


def _span(values: Floats) -> Floats:
    return np.array([values.min(axis=0), values.max(axis=0)])


def _list_probed_heads_m(problem: Problem, zone: Zone) -> Floats:
    """All tanks empty or full, each one against the others, and at one head; with the sources at either extreme."""
    alone = np.eye(problem.network.tanks)[zone.tanks]
    fill = np.vstack([0 * alone[0], 0 * alone[0] + 1, alone, 1 - alone])
    volume_m3 = np.vstack(
        [problem.min_m3 + fill * (problem.max_m3 - problem.min_m3), find_probes_m3(problem, zone)]
    )
    heads_m = [
        problem.network.fixed_heads_m(volume_m3, sources_m) for sources_m in _span(problem.source_head_m)
    ]
    return np.unique(np.vstack(heads_m), axis=0)


def _probe(problem: Problem, modes: Modes, flow_range_m3h: Floats) -> _Probes:
    """`flow_range_m3h` has the flows that leave the least water and those that leave the most."""
    network = problem.network
    zone = modes.zone
    tanks = len(zone.tanks)
    per_m3h = problem.injections_m3s(np.eye(flow_range_m3h.shape[1]))
    felt = np.flatnonzero(per_m3h[:, zone.junctions].any(axis=1))
    # Each probe is followed by a nudge of each tank's head, and then of each flow that the zone feels.
    nudge_m = NUDGE_SHARE * np.array([tank.max_level_m - tank.min_level_m for tank in problem.case.tanks])
    nudge_m3h = NUDGE_SHARE * np.abs(flow_range_m3h).max(axis=0)[felt] + 1e-3
    more_head_m = np.zeros((1 + tanks + len(felt), network.fixed_nodes))
    more_head_m[1 + np.arange(tanks), zone.tanks] = nudge_m[zone.tanks]
    more_m3s = np.vstack([np.zeros((1 + tanks, network.nodes)), per_m3h[felt] * nudge_m3h[:, None]])
    injections_m3s = problem.injections_m3s(flow_range_m3h[: 2 if len(felt) else 1])
    pairs = list(itertools.product(injections_m3s, _list_probed_heads_m(problem, zone)))
    injection_m3s = np.vstack([own + more_m3s for own, _ in pairs])
    head_m = np.vstack([own + more_head_m for _, own in pairs])
    solved = (
        zone.solve(way, head_m, injection_m3s, States.blank(network, len(head_m))) for way in modes.settings
    )
    inflow_m3s = np.array([states.tank_inflow_m3s[:, zone.tanks] for states in solved])
    inflow_m3s = inflow_m3s.reshape(-1, len(more_m3s), tanks).swapaxes(1, 2)
    change_m3s = inflow_m3s[..., 1:] - inflow_m3s[..., :1]
    per_m3 = np.transpose([_span(np.diff(m) / np.diff(m3)) for m, m3 in network.storage_tables])[
        :, zone.tanks
    ]
    per_m3 = per_m3 * np.array([[1 - SLOPE_SLACK], [1 + SLOPE_SLACK]])
    by_volume_per_s = change_m3s[..., :tanks] / nudge_m[zone.tanks] * per_m3[:, None, None]
    by_flow = np.zeros((*inflow_m3s.shape[:2], len(per_m3h)))
    by_flow[..., felt] = 3600 * np.abs(change_m3s[..., tanks:]) / nudge_m3h
    return _Probes(inflow_m3s[..., 0], np.sort(by_volume_per_s, axis=0), by_flow)


def _bound_step_errors_m3(problem: Problem, probed: list[tuple[list[int], _Probes]]) -> Floats:
    """By (least or most, step, tank): the range of J f Δt² / 2, which is what one step adds to the step error."""
    step_s = problem.case.horizon.step_s
    total_m3s = np.tile(problem.injection_m3s[:, : problem.network.tanks], (2, 1, 1))
    for tanks, probes in probed:
        total_m3s[:, :, tanks] += _span(probes.inflow_m3s)[:, None]
    errors_m3 = np.zeros(total_m3s.shape)
    for (tanks, probes), step in itertools.product(probed, range(problem.steps)):
        of_others_m3s = total_m3s[:, step, tanks] - _span(probes.inflow_m3s)
        range_m3 = (problem.max_m3 - problem.min_m3)[tanks]  # no schedule moves a level further in a step
        gain_m3 = (step_s * (probes.inflow_m3s + of_others_m3s[:, None])).clip(-range_m3, range_m3)
        least, most = _span(np.concatenate(probes.by_volume_per_s[:, None] * gain_m3[:, :, None])).sum(
            axis=-1
        )
        errors_m3[:, step, tanks] += np.array([least.min(axis=0), most.max(axis=0)]) * step_s / 2
    return errors_m3


class _Responses(NamedTuple):
    """What any schedule's deviations keep within."""

    per_m3h: Floats
    """By (least or most, steps since, tank, flow): the size of the response to an error in one step."""
    room_m3: Floats
    """By (lower or upper, step, tank): the most by which the fine hydraulics stay further from that limit."""


def _bound_responses(problem: Problem, flow_range_m3h: Floats) -> _Responses | None:
    """None where the probes cannot show them."""
    network = problem.network
    count = network.tanks
    step_s = problem.case.horizon.step_s
    # A cut-out swallows errors, and so may a speed or an opening that lies between the modes'.
    if not (problem.zones and count) or problem.cut_outs or network.adjustable.any():
        return None
    try:
        probed = [
            (modes.zone.tanks, _probe(problem, modes, flow_range_m3h))
            for modes in problem.modes
            if modes.zone.tanks
        ]
    except ArithmeticError:
        return None
    flows = flow_range_m3h.shape[1]
    rates = np.zeros((2, count + flows, count + flows))  # [[J K], [0 0]] Δt, for flows in m3 a step
    rates[:, :count, count:] = 3600 * np.abs(problem.injections_m3s(np.eye(flows))[:, :count]).T
    for tanks, probes in probed:
        rates[:, np.c_[tanks], tanks] += step_s * _span(np.concatenate(probes.by_volume_per_s))
        rates[:, tanks, count:] += _span(probes.by_flow)
    rates = np.where(np.eye(count + flows), rates.clip(max=0), rates.clip(0, MAX_EXCHANGE))
    rates[1, range(count), range(count)] = 0  # an overfull tank's head no longer rises
    step = np.eye(count + flows) + rates if problem.case.defined_by_its_step else expm(rates).clip(0, 1)
    if step.min() < 0:  # such a step overshoots, and can turn an error round
        return None
    carried, shares = step[:, :count, :count], [step[:, :count, count:]]
    for _ in range(problem.steps - 1):
        shares.append(np.minimum(carried @ shares[-1], 1))  # no error grows beyond the water that caused it
    room_m3 = np.zeros((problem.steps + 1, 2, count))
    if not problem.case.defined_by_its_step:
        least_m3, most_m3 = _bound_step_errors_m3(problem, probed)
        for t, added_m3 in enumerate(np.stack([most_m3, -least_m3], axis=1).clip(0)):
            room_m3[t + 1] = np.minimum(
                (room_m3[t] + added_m3) @ carried[1].T, 2 * (problem.max_m3 - problem.min_m3)
            )
    return _Responses(np.stack(shares, axis=1) * step_s / 3600, room_m3[1:].swapaxes(0, 1))


def _find_signs(problem: Problem) -> Floats:
    """By flow: 1 for an inflow, and -1 for a demand."""
    return np.repeat([1.0, -1.0], [len(problem.case.inflows), len(problem.case.demands)])


def _find_flow_range_m3h(problem: Problem, sd_m3h: Floats | float = 0.0) -> Floats:
    signs = _find_signs(problem)
    added_m3h = signs[:, None] * problem.flow_m3h
    spread_m3h = PROBED_SDS * sd_m3h
    return np.asarray(
        signs * np.array([(added_m3h - spread_m3h).min(axis=1), (added_m3h + spread_m3h).max(axis=1)])
    )


def bound_step_error_m3(problem: Problem) -> Floats | None:
    """By tank: the most by which the case's own steps can misplace its volume at the mean flows, if that is known."""
    responses = _bound_responses(problem, _find_flow_range_m3h(problem))
    return responses and responses.room_m3.max(axis=(0, 1))


class UnavoidableErrors(LinearErrors):
    """Errors whose spread, and each of whose paths, is no larger than that of any schedule.

    Attributes:
        backoffs: They make room for any schedule's step error, and have no margins on pressures and flows.
    """

    def __init__(self, problem: Problem, uncertainty: Uncertainty, rng: np.random.Generator) -> None:
        flows = uncertainty.flows
        rows = uncertainty.random_rows
        steps, tanks = problem.low_m3.shape
        sd_m3h = np.zeros(problem.flow_m3h.shape)
        sd_m3h[rows] = np.sqrt(np.diag(flows.covariance).clip(0)).reshape(-1, steps)
        none = _Responses(np.zeros((2, steps, tanks, len(sd_m3h))), np.zeros((2, steps, tanks)))
        responses = _bound_responses(problem, _find_flow_range_m3h(problem, sd_m3h)) or none
        self.backoffs = Backoffs(-responses.room_m3, np.zeros((steps, len(problem.stated_limits))))
        since = np.arange(steps) - np.arange(steps)[:, None]
        signed = (responses.per_m3h * _find_signs(problem))[..., rows][:, since] * (since >= 0)[
            ..., None, None
        ]
        weakest, strongest = np.moveaxis(signed, -1, 1).reshape(2, len(rows) * steps, steps * tanks)
        self._middle = (weakest + strongest) / 2
        self._doubt = np.abs(strongest - weakest) / 2
        super().__init__(
            flows, weakest, np.zeros((0, steps * tanks)), rng, [tank.id for tank in problem.case.tanks], steps
        )
        # By Cauchy and Schwarz, an error's deviation is at least its covariance with the weakest over that one's.
        with_weakest = flows.covariance @ weakest
        least = (self._middle * with_weakest - self._doubt * np.abs(with_weakest)).sum(axis=0)
        self.sd = least.reshape(self.sd.shape).clip(0) / np.maximum(self.sd, 1e-12)

    def _draw_paths(self) -> Floats:
        """Of all that a path of the flows can do to a volume, that nearest to nothing."""
        error_m3h = self._flows.paths(self._count_paths(), self._rng) - self._flows.mean
        middle_m3 = error_m3h @ self._middle
        return np.asarray(np.sign(middle_m3) * (np.abs(middle_m3) - np.abs(error_m3h) @ self._doubt).clip(0))
