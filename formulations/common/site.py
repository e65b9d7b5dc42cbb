"""The rest of a site behind the pumps' meter: its generation and its other load.

With the surplus s = generation - other load, and the pumps' mean power P in a step, the site imports P - s. The pumps
first use what would have been exported, so to the site's bill they add

    Δt · (export price · own + import price · (P - own)),      own = min(P, max(s, 0))
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from formulations.common.arrays import Floats, Ints
from formulations.common.timeline import Horizon, extend_series

if TYPE_CHECKING:
    from formulations.common.tariff import Tariff

SITE_KEYS = ("generation_kw", "other_load_kw", "export_price_per_kwh")
Steps = int | slice | Ints


class Site(NamedTuple):
    """By step."""

    surplus_kw: Floats
    """Negative while the site imports without the pumps."""
    export_per_kwh: Floats

    @classmethod
    def of(cls, tariff: "Tariff", horizon: Horizon, boundaries_s: Ints) -> "Site":
        """For steps that each lie within one of the horizon's, which may go on beyond its end."""
        step = boundaries_s[:-1] // horizon.step_s
        generation_kw, load_kw, export_per_kwh = (
            np.zeros(len(step)) if series is None else extend_series(series, horizon, step[-1] + 1)[step]
            for series in (getattr(tariff, key) for key in SITE_KEYS)
        )
        return cls(generation_kw - load_kw, export_per_kwh)

    def at(self, steps: Steps) -> "Site":
        return Site(self.surplus_kw[steps], self.export_per_kwh[steps])

    @property
    def spare_kw(self) -> Floats:
        """What would be exported without the pumps."""
        return np.maximum(self.surplus_kw, 0.0)

    def find_own_kw(self, power_kw: Floats, share: float = 1.0) -> Floats:
        """How much of that power such a share of the surplus gives."""
        return np.asarray(np.clip(power_kw, 0.0, share * self.spare_kw))

    def save_per_hour(self, power_kw: Floats, import_per_kwh: Floats) -> Floats:
        """How much less that power costs than if all of it were bought."""
        return np.asarray((import_per_kwh - self.export_per_kwh) * self.find_own_kw(power_kw))
