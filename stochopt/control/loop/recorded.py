"""A station's own log as a further entry of a backtest, costed and scored as the controllers are."""

import numpy as np
import pandas as pd

from formulations.common.errors import InputError
from formulations.pumping.case.case import Case
from stochopt.control.loop.plant import Plant
from stochopt.control.loop.record import Record
from stochopt.control.loop.scoring import RuleScorer
from stochopt.control.loop.trajectories import Disturbances
from stochopt.evaluation.logged import LoggedRows, run_model, select_rows
from stochopt.io.station_log import StationLog

RECORDED = "recorded"
GAUGE_ERROR_M = 0.05  # by which a logged level may lie beyond a limit
RECENT_S = 24 * 3600  # of the log before the start, for the pumps' timers
NOTABLE_IMBALANCE = 0.02  # of the water that was pumped


def _select_since(case: Case, log: StationLog, first_s: float, end_s: float) -> tuple[LoggedRows, list[str]]:
    if not case.horizon.dated:
        raise InputError(f"{log.source}: the case has no date to look up; give it a start")
    if case.horizon.step_s % log.step_s:
        raise InputError(
            f"{log.source} has rows of {log.step_s / 60:g} minutes; the case's step should be a multiple of that"
        )
    return select_rows(case, log, *(pd.Timestamp(case.horizon.time_at(at_s)) for at_s in (first_s, end_s)))


def start_from_log(case: Case, log: StationLog) -> tuple[Case, str]:
    """The case with the level, running pumps, timers and last flows that the log has at its start, and a note."""
    step_s = case.horizon.step_s
    first, _ = _select_since(case, log, 0, step_s)
    tank = case.tanks[0]
    level_m = float(np.clip(first.level_m[0], tank.min_level_m, tank.max_level_m))
    if abs(level_m - first.level_m[0]) > GAUGE_ERROR_M:
        raise InputError(
            f"{log.source} has a level of {first.level_m[0]:.2f} m at the start, beyond the limits of {tank.id}"
        )
    before = first
    for back_s in (step_s, RECENT_S):
        try:
            before, _ = _select_since(case, log, -back_s, 0)
        except InputError:  # the log begins here, or has a gap
            break
    on = before.share > 0 if before is not first else first.share[:1] > 0
    minutes = (on[::-1] == on[-1]).cumprod(axis=0).sum(axis=0) * log.step_s / 60
    timers = {
        pump.id: float(own) if before is not first else RECENT_S / 60
        for pump, own in zip(case.pumps, minutes, strict=True)
    }
    running = {pump.id: timers[pump.id] for pump, runs in zip(case.pumps, on[-1], strict=True) if runs}
    case = case.with_state(
        level_m={tank.id: level_m},
        running=running,
        resting={name: own for name, own in timers.items() if name not in running},
    )
    if before is not first:
        ids = [pump.id for pump in case.pumps]
        last_m3h = before.flow_m3h[-(step_s // log.step_s) :].mean(axis=0)
        stations = [
            rule.changed(initial_flow_m3h=float(last_m3h[np.isin(ids, rule.pumps or ids)].sum()))
            for rule in case.rules.station_flows
        ]
        case = case.changed(rules=case.rules.changed(station_flows=stations))
    return (
        case,
        f"All begin as the log does: at {level_m:.2f} m, with {', '.join(running) or 'no pump'} running.",
    )


def _describe_switching(case: Case, rows: LoggedRows) -> list[str]:
    """The interlocks hold every controller to these, so they have no score."""
    short = 0
    for pump, on in zip(case.pumps, rows.share.T > 0, strict=True):
        changes = np.flatnonzero(np.diff(on)) + 1
        # A row in which a pump starts or stops may belong almost wholly to either spell.
        longest_minutes = (np.diff(changes) + 2 * ~on[changes[:-1]]) * rows.step_s / 60
        short += int(
            (longest_minutes < np.where(on[changes[:-1]], pump.min_run_minutes, pump.min_rest_minutes)).sum()
        )
    slow = int(
        ((rows.share == 1) & (rows.speed < np.array([pump.min_speed for pump in case.pumps]) - 0.005)).sum()
    )
    if not (short or slow):
        return []
    return [
        f"The log has {short} runs or rests that are shorter than the case allows, and {slow * rows.step_s / 3600:g} "
        "pump-hours below its least speeds. No controller may do either."
    ]


def describe_imbalance(plant: Plant, record: Record, truth: Disturbances) -> str | None:
    """How the water that a log pumped differs from what the controllers must pump, if it is enough to matter."""
    hours = plant.step_s / 3600
    pumped_m3 = record.pumped_m3h.sum() * hours
    stored_m3 = (record.volume_m3[-1] - plant.problem.initial_m3).sum()
    needed_m3 = truth.flow_m3h.sum() * hours + stored_m3 * (-1 if plant.case.inflows else 1)
    if abs(needed_m3 - pumped_m3) <= NOTABLE_IMBALANCE * pumped_m3:
        return None
    return f"the log's pumps moved {pumped_m3:,.0f} m3 where the history needs {needed_m3:,.0f}"


def _describe_likeness(plant: Plant, rows: LoggedRows) -> list[str]:
    """The controllers are costed on the model, and the log by its meters."""
    notes = []
    if rows.inflow_m3h is not None and len(plant.case.flows) == 1 and rows.flow_m3h.any():
        model = run_model(plant.problem, rows, np.ones(len(rows.times), bool))
        error = (model.power_kw.sum() / model.flow_m3h.sum()) / (
            rows.power_kw.sum() / rows.flow_m3h.sum()
        ) - 1
        notes.append(
            f"At the logged levels and speeds, the model takes {abs(error):.1%} {'more' if error > 0 else 'less'} "
            "energy for a m3 than the meters show. A saving on the log carries that error."
        )
    return notes


def record_log(plant: Plant, log: StationLog, truth: Disturbances) -> tuple[Record, list[str]]:
    """What the log did over the steps of a backtest, and notes."""
    case = plant.case
    problem = plant.problem
    rows, notes = _select_since(case, log, 0, truth.steps * plant.step_s)
    record = Record.blank(plant, truth)

    def by_step(values: np.ndarray) -> np.ndarray:
        return values.reshape(truth.steps, -1, *values.shape[1:])

    pump_kwh = by_step(rows.power_kw).mean(axis=1) * plant.step_s / 3600
    if plant.network.metered:
        raise InputError("a log does not say what each source gave; remove the sources' prices and licences")
    for step, metered in enumerate(pump_kwh @ np.eye(plant.network.meters)[plant.network.tariff_of]):
        record.read_meters(plant, step, metered[None])
    on = np.vstack([[bool(pump.initially_on) for pump in case.pumps], rows.share > 0])
    started = by_step(on[1:] & ~on[:-1]).sum(axis=1)
    record.starts[:, 0] = started.sum(axis=1)
    record.start_cost[:, 0] = started @ plant.cost_per_start
    record.settings[:] = by_step(rows.share * rows.speed).mean(axis=1)
    record.pumped_m3h[:, 0] = by_step(rows.flow_m3h).mean(axis=1).sum(axis=1)
    tank = case.tanks[0]
    within_m = rows.level_m[1:].clip(tank.min_level_m, tank.max_level_m)
    record.faulty[:, 0] = by_step(np.abs(rows.level_m[1:] - within_m) > GAUGE_ERROR_M).any(axis=1)
    path_m3 = by_step(plant.network.volume_m3(within_m[:, None, None]))
    record.volume_m3[:] = path_m3[:, -1]
    record.reach(plant.network.volume_m3(rows.level_m[:, None, None]))
    scorer = RuleScorer(problem, truth)
    memory = problem.initial_memory[None]
    flow_m3h = by_step(rows.flow_m3h).mean(axis=1, keepdims=True)
    running_h = by_step(rows.share).mean(axis=1, keepdims=True) * plant.step_s / 3600
    most_kw = by_step(rows.power_kw.sum(axis=1)).max(axis=1, keepdims=True)
    for step in range(truth.steps):
        memory, record.excess[step] = scorer.score(
            step, memory, flow_m3h[step], running_h[step], path_m3[step], most_kw[step]
        )
    return record, [
        *log.notes,
        *notes,
        *_describe_switching(case, rows),
        *_describe_likeness(plant, rows),
    ]
