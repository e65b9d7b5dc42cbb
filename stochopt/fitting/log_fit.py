"""From a station's log to its case: the curves of every pump, with the lift taken from the level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.errors import InputError, join_first_few
from formulations.common.schema import require_known
from formulations.common.spelling import name_option
from formulations.curves.logged import LoggedCurves, LoggedPoints, fit_logged_pump
from formulations.pumping.case.case import Case
from formulations.pumping.hydraulics.network import Network
from formulations.pumping.hydraulics.newton import LINEAR, QUADRATIC
from stochopt.evaluation.logged import find_starting_levels_m, match_pumps
from stochopt.fitting.new_case import draft_case
from stochopt.io.station_log import StationLog
from stochopt.io.volume_tables import read_volume_table
from stochopt.reports.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_ROWS = 30  # of its own, for a pump to get its own curves
ALIKE_RATIO = 1.25  # pumps whose usual flows lie within this factor are of one kind
DIGITS = 6
_CURVE_KEYS = (
    "head_m_by_flow_m3s",
    "fixed_flow_m3h",
    "flow_m3h_head_m",
    "water_power_kw",
    "efficiency_pct_by_flow_m3s",
    "power_kw_by_flow_m3s",
    "flow_m3h_efficiency_pct",
)


@dataclass(frozen=True, eq=False)
class LogFit(Result):
    """A case whose pumps have been fitted to their station's log, as `fit_log` returns it.

    Attributes:
        case: The case with those curves.
        pumps: A row a pump: its whole-run rows, the pumps whose rows gave its curves, and the root mean square errors
            of its flow and its power, as shares.
        notes: What was assumed or left out.
    """

    case: Case
    pumps: pd.DataFrame
    notes: tuple[str, ...]
    _points: Mapping[str, LoggedPoints] = field(repr=False)
    _curves: Mapping[str, LoggedCurves] = field(repr=False)

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"{self.case.name}: pumps fitted to a log", "table": self.pumps}

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        pumps = self.pumps.astype(object).where(self.pumps.notna(), None)
        return {"kind": "log", "pumps": pumps.to_dict("index"), "notes": list(self.notes)}

    def plot(self) -> "Figure":
        """Draw each pump's points and curves at the rated speed, and return the Matplotlib figure."""
        from stochopt.fitting.plot import plot_log_fit

        return plot_log_fit(self.case.name, self._points, self._curves)


def _compute_lifts_m(case: Case, level_m: Floats, flow_m3s: Floats) -> Floats:
    """By (row, pump). The pipes' flows follow from the pumps', and their losses give the heads at the pumps."""
    network = Network(case)
    pumps = network.pumps
    into = np.zeros((network.nodes, network.links))
    into[network.ends[:, 1], np.arange(network.links)] = 1
    into[network.ends[:, 0], np.arange(network.links)] = -1
    fixed, free = np.split(into, [network.fixed_nodes])
    passive = free[:, pumps:]
    is_plain = all(isinstance(source.head_m, float) for source in case.sources) and not any(
        k.empirical for k in case.links[pumps:]
    )
    at_junction = any(
        network.node_index[node] >= network.tanks for flow in case.flows for node in flow.shares
    )
    if (
        not is_plain
        or at_junction
        or len(passive) != passive.shape[1]
        or (passive.size and abs(np.linalg.det(passive)) < 0.5)
    ):
        raise InputError(
            "to take the lift from a level, the case needs sources of constant head, flows at its tank alone, "
            "and pipes with a resistance that form no loop"
        )
    heads_m = [
        level_m + case.tanks[0].bottom_m,
        *(np.full(len(level_m), source.head_m) for source in case.sources),
    ]
    rise_m = np.column_stack(heads_m) @ fixed
    if not passive.size:
        return np.asarray(rise_m[:, :pumps])
    pipe_m3s = np.linalg.solve(passive, -free[:, :pumps] @ np.nan_to_num(flow_m3s).T).T
    laws = network.loss_terms[pumps:]
    loss_m = pipe_m3s * (laws[:, LINEAR] + laws[:, QUADRATIC] * np.abs(pipe_m3s))
    junction_m = np.linalg.solve(passive.T, np.nan_to_num(-loss_m - rise_m[:, pumps:]).T).T
    return np.where(
        np.isnan(flow_m3s).any(axis=1, keepdims=True),
        np.nan,
        rise_m[:, :pumps] + junction_m @ free[:, :pumps],
    )


def _collect_points(case: Case, log: StationLog, notes: list[str]) -> dict[str, LoggedPoints]:
    logged = match_pumps(case, log)
    edges_m, own_notes = find_starting_levels_m(Network(case), log)
    flow_m3s = log.flow_m3h[logged].to_numpy() / 3600
    level_m = (edges_m[:-1] + edges_m[1:]) / 2
    lift_m = _compute_lifts_m(case, level_m, flow_m3s)
    alone_m = [
        _compute_lifts_m(case, level_m, flow_m3s * own)[:, k] for k, own in enumerate(np.eye(len(logged)))
    ]
    own_loss_m = np.transpose(alone_m) - _compute_lifts_m(case, level_m, 0 * flow_m3s)
    table = np.array(
        [flow_m3s, lift_m, log.power_kw[logged].to_numpy(), log.speed[logged].to_numpy(), own_loss_m]
    )
    used = log.whole_runs[logged].to_numpy() & (table[:-1] > 0).all(axis=0)
    # Where pumps share a pipe, one that starts or stops changes the others' lift within the row.
    used &= log.steady.to_numpy()[:, None] | np.isclose(lift_m, np.transpose(alone_m))
    running = int(log.running[logged].to_numpy().sum())
    notes += [
        *own_notes,
        f"Of {running:,} rows of running pumps, {running - used.sum():,} were left out as part-run or for gaps.",
    ]
    return {pump.id: LoggedPoints(*table[:, used[:, k], k]) for k, pump in enumerate(case.pumps)}


def _sort_into_kinds(
    case: Case, points: Mapping[str, LoggedPoints], like: Mapping[str, str], notes: list[str]
) -> list[list[str]]:
    """By their usual flows. One that never ran is like those of equal curves in the case, or else like most."""
    usual = {
        name: float(np.median(own.flow_m3s / own.speed))
        for name, own in points.items()
        if len(own.speed) and name not in like
    }
    kinds: list[list[str]] = []
    for name in sorted(usual, key=usual.__getitem__):
        if not kinds or usual[name] > ALIKE_RATIO * usual[kinds[-1][0]]:
            kinds.append([])
        kinds[-1].append(name)
    if not kinds:
        raise InputError("no pump runs through a whole row of the log")
    stated = {pump.id: [getattr(pump, key) for key in _CURVE_KEYS] for pump in case.pumps}
    for name in (name for name in points if name not in usual and name not in like):
        kind = max(kinds, key=lambda kind: (sum(stated[other] == stated[name] for other in kind), len(kind)))
        option = name_option(f"--like {name}=PUMP", "`like`")
        notes.append(
            f"Pump {name} never ran, and was taken to be like {join_first_few(sorted(kind))}; {option} changes that."
        )
        kind.append(name)
    for name, other in like.items():
        for named in (name, other):
            require_known(named, points, "like", "pump")
        if other in like:
            raise InputError(f"like: pump {other} is itself said to be like another; name that one")
        next(kind for kind in kinds if other in kind).append(name)
    return [[name for name in points if name in kind] for kind in kinds]


def _fit_kind(
    kind: list[str], points: Mapping[str, LoggedPoints], pool: bool, notes: list[str]
) -> Iterator[tuple[str, list[str], LoggedCurves]]:
    """Each pump, those whose rows give its curves, and the curves."""
    sharing = []
    for name in kind:
        try:
            if pool or len(points[name].speed) < MIN_ROWS:
                raise InputError(f"it has {len(points[name].speed)} whole-run rows")
            yield name, [name], fit_logged_pump(points[name])
        except InputError as error:
            sharing.append(name)
            notes += [f"Pump {name} shares the curves of its kind, since {error}."] * (not pool)
    if sharing:
        together = LoggedPoints(*map(np.concatenate, zip(*(points[name] for name in kind), strict=True)))
        try:
            if len(together.speed) < MIN_ROWS:
                raise InputError(f"{len(together.speed)} whole-run rows are too few")
            curves = fit_logged_pump(together)
        except InputError as error:
            like = name_option(f"--like {sharing[0]}=PUMP", "`like`")
            fix = f", or name a pump of its kind with {like}" * (len(kind) < len(points))
            raise InputError(
                f"pump {join_first_few(kind)}: {error}; give a log of more rows and levels{fix}"
            ) from None
        yield from ((name, kind, curves) for name in sharing)


def _round(values: Floats) -> list[float]:
    return [float(f"{value:.{DIGITS}g}") for value in values]


def _state_curves(curves: LoggedCurves, points: LoggedPoints) -> dict[str, Any]:
    flow_m3s = points.flow_m3s / points.speed
    return dict.fromkeys(_CURVE_KEYS) | {
        "head_m_by_flow_m3s": _round(curves.head_m),
        "head_covariance": curves.head_covariance.tolist(),
        "power_kw_by_flow_m3s": _round(curves.power_kw.coefficients),
        "power_relative_sd": _round(np.array([curves.power_kw.relative_sd(flow_m3s)]))[0],
        "drive_efficiency": 1.0,  # a meter's reading includes the motor's and the drive's losses
    }


def _measure_errors(curves: LoggedCurves, points: LoggedPoints) -> list[float]:
    if not len(points.speed):
        return [np.nan, np.nan]
    rated_m3s = curves.rated_flow_m3s(points.head_m / points.speed**2)
    pairs = (
        (rated_m3s * points.speed, points.flow_m3s),
        (curves.power_kw(rated_m3s) * points.speed**3, points.power_kw),
    )
    return [float(np.sqrt(np.mean((model - logged) ** 2)) / logged.mean()) for model, logged in pairs]


def fit_log(
    log: StationLog,
    case: Case | None = None,
    *,
    volumes: str | PathLike[str] | None = None,
    outlet_head_m: float | None = None,
    like: Mapping[str, str] | None = None,
    pool: bool = False,
) -> LogFit:
    """Fit every pump of a station to its log, and put the curves into its case, or into a new one.

    Args:
        log: What `read_log` returns.
        case: The station's case, with one tank. Without it, one is drafted for a wet well with pumps in parallel.
        volumes: A file with the tank's levels and volumes. A new case needs it.
        outlet_head_m: The level to which a new case's pumps lift.
        like: For pumps with too few rows, one of the same kind. By default, kinds are told by the usual flows.
        pool: Gives all the pumps of a kind the same curves. They then take turns, and no plan favours one for its
            meter's error.

    Returns:
        The case, and how well each pump fits.

    Raises:
        InputError: If the log does not fit the case, or shows no curves.
    """
    table = None if volumes is None else read_volume_table(Path(volumes))
    notes = list(getattr(log, "notes", ()))
    if case is None:
        case = draft_case(log, table, outlet_head_m, notes)
    elif not isinstance(case, Case):
        raise InputError("a log is fitted to a pumping case")
    elif outlet_head_m is not None:
        raise InputError(
            f"the case has its own heads; leave out {name_option('--outlet-head', '`outlet_head_m`')}"
        )
    elif table:
        match_pumps(case, log)
        rows_needed = 1 + sum(level_m < case.tanks[0].max_level_m for level_m, _ in table)
        case = case.changed(
            tanks=[dict(case.tanks[0]) | {"area_m2": None, "level_m_volume_m3": table[:rows_needed]}]
        )
    points = _collect_points(case, log, notes)
    fitted = {
        name: (givers, curves)
        for kind in _sort_into_kinds(case, points, like or {}, notes)
        for name, givers, curves in _fit_kind(kind, points, pool, notes)
    }
    pumps = []
    rows = []
    for pump in case.pumps:
        givers, curves = fitted[pump.id]
        given = LoggedPoints(*map(np.concatenate, zip(*(points[name] for name in givers), strict=True)))
        pumps.append(dict(pump) | _state_curves(curves, given))
        rows.append(
            [len(points[pump.id].speed), " + ".join(givers), *_measure_errors(curves, points[pump.id])]
        )
    tank = case.tanks[0]
    if tank.min_level_m < log.level_m.min() or tank.max_level_m > log.level_m.max():
        notes.append(
            f"The log's levels run from {log.level_m.min():z.2f} to {log.level_m.max():.2f} m, and the case's from "
            f"{tank.min_level_m:g} to {tank.max_level_m:g} m. Beyond the log's, the curves are extrapolated."
        )
    index = pd.Index([pump.id for pump in case.pumps], name="pump")
    summary = pd.DataFrame(rows, index, ["rows", "fitted_to", "flow_error", "power_error"])
    return LogFit(
        case.changed(pumps=pumps),
        summary,
        tuple(notes),
        points,
        {name: own for name, (_, own) in fitted.items()},
    )
