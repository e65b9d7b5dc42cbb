"""The random flows of a month, hour by hour: a mean that repeats, and an error that persists for some hours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from forecasting import StatedForecast
from formulations.common.arrays import Floats
from formulations.common.flows import FlowError
from formulations.common.random_flows import build_stated_error
from formulations.pumping.case.case import Case
from formulations.pumping.long_run.month import DAYS, extend, stretch

USUAL_ERROR = FlowError(relative_sd=0.1, correlation_hours=6.0)
FITTED_LAG_H = 6
CORRELATION_RANGE = (0.01, 0.99)  # at that lag


class FittedFlow(NamedTuple):
    """What measured or forecast paths say of a flow."""

    profile_m3h: Floats
    """By hour from the start. It repeats."""
    error: FlowError


def fit_flow(paths_m3h: Floats, step_h: float) -> FittedFlow:
    """From days or weeks, a row each, that begin at the start's time. Gaps are NaN."""
    known = np.isfinite(paths_m3h)
    seen = known.any(axis=0)
    steps = np.arange(paths_m3h.shape[1])
    mean_m3h = np.interp(steps, steps[seen], np.nanmean(paths_m3h[:, seen], axis=0), period=len(steps))
    error_m3h = np.where(known, paths_m3h - mean_m3h, 0.0)
    freedom = max(1 - seen.sum() / known.sum(), 1e-9)  # the mean is the paths' own
    relative_sd = np.sqrt((error_m3h**2).sum() / freedom / max((known * mean_m3h**2).sum(), 1e-12))
    lag = int(np.clip(round(FITTED_LAG_H / step_h), 1, max(len(steps) - 1, 1)))
    relative = error_m3h / np.maximum(np.abs(mean_m3h), 0.2 * np.abs(mean_m3h).mean() + 1e-12)
    early, late = relative[:, :-lag] * known[:, lag:], relative[:, lag:] * known[:, :-lag]
    correlation = (early * late).sum() / max(np.sqrt((early**2).sum() * (late**2).sum()), 1e-12)
    hours = np.arange(max(round(len(steps) * step_h), 1) + 1)
    so_far_m3 = np.interp(hours / step_h, np.r_[steps, len(steps)], np.r_[0, mean_m3h.cumsum()] * step_h)
    return FittedFlow(
        np.diff(so_far_m3),
        FlowError(
            relative_sd=float(np.clip(relative_sd, 1e-6, 10)),
            correlation_hours=-lag * step_h / np.log(np.clip(correlation, *CORRELATION_RANGE)),
        ),
    )


class LongRunDemand:
    """It draws what is added to the case's own flows, in m3/h by (hour, flow).

    Attributes:
        is_assumed: Whether it has `USUAL_ERROR`, since nothing else is known.
        stress_m3h: Likewise by (hour, flow), for flows that lie two standard deviations high throughout.
    """

    def __init__(self, case: Case, fitted: Mapping[tuple[str, ...], FittedFlow] | None = None) -> None:
        """`fitted` is by the ids of the flows whose sum it is. They share it as they do in the case."""
        hours = 24 * DAYS
        flows = case.flows
        self.own_m3h = np.reshape([extend(f.flow_m3h, case.horizon, 3600) for f in flows], (-1, hours))
        mean_m3h = self.own_m3h.copy()
        errors = {row: flow.error for row, flow in enumerate(flows) if flow.error}
        for ids, (profile_m3h, error) in (fitted or {}).items():
            rows = [case.flow_ids.index(name) for name in ids]
            shares = np.maximum(mean_m3h[rows], 1e-12)
            mean_m3h[rows] = shares / shares.sum(axis=0) * np.resize(profile_m3h, hours)
            errors |= dict.fromkeys(rows, error)
        self.is_assumed = bool(flows) and not errors and case.risk.kind != "none"
        if self.is_assumed:
            errors = dict.fromkeys(range(len(flows)), USUAL_ERROR)
        if case.risk.kind == "none":
            errors = {}
        hourly = stretch(case.horizon, 3600)
        stated = [build_stated_error(error, mean_m3h[row], hourly) for row, error in errors.items()]
        self._rows = list(errors)
        self._mean_m3h = mean_m3h
        self._law = StatedForecast(stated, case.risk.flow_correlation) if stated else None
        high_m3h = mean_m3h.copy()
        high_m3h[self._rows] += 2 * np.reshape([error.sd for error in stated], (-1, hours))
        self.stress_m3h = (high_m3h - self.own_m3h).T

    @property
    def is_random(self) -> bool:
        return self._law is not None

    def draw(self, rng: np.random.Generator) -> Floats:
        flow_m3h = self._mean_m3h.copy()
        if self._law:
            flow_m3h[self._rows] = self._law.paths(1, rng).reshape(len(self._rows), -1)
        return np.asarray((flow_m3h - self.own_m3h).T)
