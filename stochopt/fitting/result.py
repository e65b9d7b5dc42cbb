"""The result of a fit, and how it goes into a case."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from formulations.common.errors import InputError, join_first_few
from formulations.curves.regression import Curve
from formulations.pumping.case.case import Case
from formulations.routing.case import RoutingCase
from stochopt.reports.result import Result

Fitted = TypeVar("Fitted", Case, RoutingCase)

_TABLES = {"pump": "pumps", "station": "pumps", "pipe": "pipes", "valve": "valves"}
_REPLACES = {
    "head_m_by_flow_m3s": ("fixed_flow_m3h",),
    "power_kw_by_flow_m3s": ("efficiency_pct_by_flow_m3s",),
    "efficiency_pct_by_flow_m3s": ("power_kw_by_flow_m3s",),
    "resistance_s2_m5": ("length_m", "diameter_m", "friction_factor"),
}


@dataclass(frozen=True)
class Fit(Result):
    """Fitted curves with their uncertainty, as `fit` returns them.

    Attributes:
        kind: "pump", "pipe", "valve" or "station".
        keys: Ready to go into a case's pump, pipe or valve.
        curves: By what they give: "head_m", "power_kw", "efficiency_pct" or "loss_m".
        points: How many were used.
        flow_range_m3h: That of the points; for a pump, at rated speed.
        notes: What was assumed or left out.
    """

    kind: str
    keys: Mapping[str, Any]
    curves: Mapping[str, Curve]
    points: int
    flow_range_m3h: tuple[float, float]
    notes: tuple[str, ...]

    def _make_card(self) -> dict[str, Any]:
        return {"title": f"A {self.kind} fitted to {self.points} points", "facts": self.keys.items()}

    def applied_to(self, case: Fitted, link_id: str) -> Fitted:
        """Put the fitted keys into a case.

        Args:
            case: A pumping case or, for a station, a routing case.
            link_id: The pump, pipe, valve or routed station that was measured.

        Returns:
            A copy of the case. Its flow limits are never loosened.
        """
        if isinstance(case, RoutingCase) and self.kind == "station":
            return case.with_power_curve(link_id, self.keys["power_kw_by_flow_m3s"])
        if not isinstance(case, Case):
            raise InputError(f"a {case.kind} case has no place for a {self.kind}'s fit")
        table = _TABLES[self.kind]
        links = list(getattr(case, table))
        ids = [link.id for link in links]
        if link_id not in ids:
            raise InputError(
                f"the case's {table} have no id {link_id!r}; they are {join_first_few(ids, 20) or 'none'}"
            )
        link = links[ids.index(link_id)]
        keys: dict[str, Any] = {
            old: None for key in self.keys for old in _REPLACES.get(key, ()) if getattr(link, old, None)
        }
        keys |= self.keys
        # The limits of the fit must not loosen those of the case.
        for limit, tighter in (("min_flow_m3h", max), ("max_flow_m3h", min)):
            if limit in keys and getattr(link, limit) is not None:
                keys[limit] = tighter(keys[limit], getattr(link, limit))
        try:
            links[ids.index(link_id)] = link.changed(**keys)
            return case.changed(**{table: links})
        except InputError as error:
            raise InputError(f"the fit does not suit {link_id!r}: {error}") from None

    def summary(self) -> dict[str, Any]:
        """Summarise the result as the JSON object that the command line prints."""
        curves = {
            name: {
                "coefficients": curve.coefficients.tolist(),
                "sd": np.sqrt(np.diag(curve.covariance)).tolist(),
                "covariance": curve.covariance.tolist(),
                "residual_sd": curve.residual_sd,
                "degrees_of_freedom": curve.degrees_of_freedom,
            }
            for name, curve in self.curves.items()
        }
        return {
            "kind": self.kind,
            "keys": dict(self.keys),
            "curves": curves,
            "points": self.points,
            "flow_range_m3h": list(self.flow_range_m3h),
            "notes": list(self.notes),
        }
