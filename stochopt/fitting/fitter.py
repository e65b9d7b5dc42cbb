"""From a table of operating points to a case's keys: which rows count, and what the user should know."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from formulations.common.arrays import Floats
from formulations.common.constants import GRAVITY_M_S2
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.curves import equipment as fitting
from formulations.curves.regression import Curve, Points
from formulations.pumping.case.pump import Pump
from stochopt.fitting.operating_points import name_column_option
from stochopt.fitting.result import Fit
from stochopt.io.tables.layout import format_count

FEW_DEGREES_OF_FREEDOM = 5
STRAY_SDS = 5.0


class Fitter:
    def __init__(
        self, table: pd.DataFrame, flow_relative_sd: float, flow_sd_m3h: float, notes: list[str]
    ) -> None:
        self._table = table
        self._notes = notes
        self._flow_error = flow_relative_sd, flow_sd_m3h / 3600
        self._keys: dict[str, Any] = {}
        self._curves: dict[str, Curve] = {}
        if not any(self._flow_error):
            notes.append(
                f"The flows were taken as exact; {name_option('--flow-relative-sd')} gives their meter's error."
            )

    def _leave_out(self, unwanted: "pd.Series[bool]", reason: str) -> None:
        if unwanted.any():
            self._notes.append(
                f"Left out {format_count(int(unwanted.sum()), 'row')} {reason}, the first on line {unwanted.idxmax()}."
            )
            self._table = self._table[~unwanted]

    def _get_values(self, quantity: str) -> Floats:
        """A speed or an opening that was not measured is 1."""
        return self._table[quantity].to_numpy(float) if quantity in self._table else np.ones(len(self._table))

    def _require(self, *any_of: str) -> None:
        if not any(quantity in self._table for quantity in any_of):
            raise InputError(
                f"found no column for the {any_of[0]}; name it with {name_column_option(any_of[0])}NAME"
            )

    def _refuse_above_whole(self, quantity: str) -> None:
        if quantity in self._table and (wrong := self._table[quantity] > 1).any():
            raise InputError(f"the {quantity} on line {wrong.idxmax()} is above 100%; correct it")

    @property
    def _rated_flow_m3s(self) -> Floats:
        return self._get_values("flow") / 3600 / self._get_values("speed")

    def _fit(
        self, name: str, values: Floats, law: Callable[[Points, Floats], Curve], by: str = "speed"
    ) -> Curve:
        """Fit the rows that have this value, so that one sensor's gap costs the other curves nothing."""
        known = np.isfinite(values)
        points = Points(self._get_values("flow")[known] / 3600, values[known], *self._flow_error)
        try:
            curve = self._curves[name] = law(points, self._get_values(by)[known])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if curve.degrees_of_freedom < FEW_DEGREES_OF_FREEDOM:
            self._notes.append(f"{name}: with only {known.sum()} points, its error is itself uncertain.")
        if curve.serial_correlation:
            self._notes.append(
                f"{name}: successive rows share their errors (correlation {curve.serial_correlation:.2f}), "
                "so the covariance was widened. The curve's form may also not suit them."
            )
        if len(strays := self._table.index[known][np.abs(curve.scores) > STRAY_SDS]):
            self._notes.append(
                f"{name}: kept {format_count(len(strays), 'row')} far from the curve, the first on line {strays[0]}; "
                "check for faulty readings."
            )
        return curve

    def _leave_out_gaps(self) -> None:
        needed = [name for name in ("flow", "speed", "opening") if name in self._table]
        missing = self._table.isna()
        self._leave_out(missing[needed].any(axis=1) | missing.drop(columns=needed).all(axis=1), "with gaps")

    def _set_power(self, curve: Curve, key: str) -> None:
        flow_m3s = self._rated_flow_m3s
        relative_sd = curve.relative_sd(flow_m3s) if curve(flow_m3s).max() > 0 else np.inf
        if relative_sd > 1:
            raise InputError(f"{key} does not clearly differ from zero; check that column")
        self._keys |= {key: curve.coefficients.tolist(), "power_relative_sd": relative_sd}
        if key == "power_kw_by_flow_m3s":
            # A meter's reading includes the motor's and the drive's losses.
            self._keys["drive_efficiency"] = 1.0

    def _leave_out_standstill(self) -> None:
        table = self._table
        stopped = (table["flow"] < 0) | (table.filter(["speed", "power"]) <= 0).any(axis=1)
        idle = table["flow"] == 0
        if "head" in table:
            # Against a shut valve a pump gives more head than when it delivers; at rest, less.
            speed = table["speed"].where(~stopped) if "speed" in table else 1
            rated_head_m = table["head"] / speed**2
            if (delivering := rated_head_m[~idle & ~stopped].dropna()).size:
                idle &= ~(rated_head_m >= delivering.median())
        self._leave_out(stopped | idle, "at a standstill")

    def fit_pump(self) -> None:
        self._require("head", "power", "efficiency")
        if "power" in self._table and "efficiency" in self._table:
            self._notes.append(
                "The power was fitted, not the efficiency; "
                + name_option("--column power=", "an empty columns['power']")
                + " leaves the power out."
            )
            self._table = self._table.drop(columns="efficiency")
        self._refuse_above_whole("efficiency")
        self._leave_out_gaps()
        self._leave_out_standstill()
        if "head" in self._table:
            head = self._fit("head_m", self._get_values("head"), fitting.fit_head)
            self._keys["head_m_by_flow_m3s"] = head.coefficients.tolist()
            self._keys["head_covariance"] = head.covariance.tolist()
            if not head.covariance.diagonal().all():
                self._notes.append(
                    "The points show no three-term head curve that bends down, so it has two terms."
                )
        if "power" in self._table:
            curve = self._fit("power_kw", self._get_values("power"), fitting.fit_power)
            self._set_power(curve, "power_kw_by_flow_m3s")
        if "efficiency" in self._table:
            curve = self._fit("efficiency_pct", 100 * self._get_values("efficiency"), fitting.fit_efficiency)
            self._set_power(curve, "efficiency_pct_by_flow_m3s")
        if "head_m" in self._curves:
            self._check_pump()

    def _is_sound(self, keys: dict[str, Any]) -> bool:
        """Whether the case model takes the pump, and it never makes power."""
        if "power_relative_sd" not in keys:
            keys = keys | {"power_kw_by_flow_m3s": [1.0]}
        try:
            pump = Pump.from_keys({"id": "fitted", "from_node": "in", "to_node": "out"} | keys)
        except InputError:
            return False
        power = self._curves.get("power_kw")
        return power is None or bool(power(np.linspace(*pump.rated_range_m3s, 101)).min() > 0)

    def _check_pump(self) -> None:
        head = self._curves["head_m"]
        flow_m3s = self._rated_flow_m3s
        power = self._curves.get("power_kw")
        if power and np.median(GRAVITY_M_S2 * flow_m3s * head(flow_m3s) - power(flow_m3s)) > 0:
            raise InputError(
                "the water gains more power than the pump draws; check the units with "
                + name_option("--unit", "`units`")
            )
        if not self._is_sound(self._keys):
            self._keys |= {
                "min_flow_m3h": 3600 * float(flow_m3s.min()),
                "max_flow_m3h": 3600 * float(flow_m3s.max()),
            }
            if not self._is_sound(self._keys):
                raise InputError(
                    "the curves make no possible pump; check the columns, their units and stray points"
                )
            self._notes.append(
                "The curves are impossible beyond the measured flows, so the pump is limited to those."
            )
        _, slope, curvature = head.coefficients
        if slope > 0 and (peak_m3s := -slope / (2 * curvature)) > 0.1 * flow_m3s.max() + flow_m3s.min():
            self._notes.append(
                f"The head rises up to {3600 * peak_m3s:.4g} m3/h; plans run the pump above that only."
            )

    def fit_station(self) -> None:
        self._leave_out_gaps()
        self._leave_out_standstill()
        curve = self._fit(
            "power_kw", self._get_values("power"), lambda points, _: fitting.fit_station(points)
        )
        self._set_power(curve, "power_kw_by_flow_m3s")
        if curve.coefficients[2] < 0:
            self._notes.append(
                "The last coefficient is negative, so the station's cost is not convex in its flow."
            )

    def fit_resistance(self, linear: bool, is_valve: bool) -> None:
        self._require("head")
        self._refuse_above_whole("opening")
        self._leave_out_gaps()
        self._leave_out((self._table["flow"] == 0) | (self._get_values("opening") <= 0), "without flow")
        law = partial(fitting.fit_resistance, linear=linear)
        curve = self._fit("loss_m", self._get_values("head"), law, by="opening")
        self._keys = {
            "resistance_s2_m5": float(curve.coefficients[2]),
            "linear_resistance_s_m2": float(curve.coefficients[1]),
            "resistance_relative_sd": curve.relative_sd(np.ones(1)),
        }
        if curve.coefficients.max() > 1e12:
            raise InputError(
                "the resistance is larger than any case takes; check the units with "
                + name_option("--unit", "`units`")
            )
        if is_valve and "opening" not in self._table:
            self._keys["opening"] = 1.0
            self._notes.append("No opening was measured, so the resistance is that of the valve as it stood.")

    def result(self, kind: str) -> Fit:
        flow_m3h = 3600 * self._rated_flow_m3s
        flow_range_m3h = float(flow_m3h.min()), float(flow_m3h.max())
        return Fit(kind, self._keys, self._curves, len(self._table), flow_range_m3h, tuple(self._notes))
