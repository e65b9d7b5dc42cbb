"""The bill of any load under a tariff."""

import numpy as np
import pandas as pd

from formulations.common.billing import Billing
from formulations.common.errors import InputError
from formulations.common.tariff import Tariff
from formulations.common.timeline import Horizon
from stochopt.io.resampling import localise_index
from stochopt.reports.bills import tabulate_bill

MAX_STEPS = 500_000


def bill(tariff: Tariff, power_kw: pd.Series, *, timezone: str | None = None) -> pd.DataFrame:
    """Work out the bill of a load, line by line.

    Args:
        tariff: The prices and charges.
        power_kw: The mean power of equal steps, by the time at which each begins.
        timezone: That of the tariff's clock. By default that of the times, or UTC if they have none.

    Returns:
        A row an item, with its month, quantity, unit and amount. A part of a month pays its share of the fixed charge,
        and the whole of each demand charge. If the tariff has a site, it is what the load adds to that site's bill.

    Raises:
        InputError: If the steps are not equal, or a value is missing.

    Examples:
        >>> import pandas as pd, stochopt
        >>> tariff = stochopt.Tariff(price_per_kwh=0.1, demand_charges=[stochopt.DemandCharge(price_per_kw=8)])
        >>> load = pd.Series([100.0, 300.0], pd.date_range("2024-06-01", periods=2, freq="h"))
        >>> stochopt.bill(tariff, load)["amount"].tolist()
        [40.0, 2400.0]
    """
    if not isinstance(tariff, Tariff):
        raise InputError("give a Tariff, such as `case.tariff` or what `read_tariff` returns")
    times = localise_index(power_kw, timezone or "UTC", "power_kw")
    gaps_s = np.unique(pd.TimedeltaIndex(times[1:] - times[:-1]).total_seconds())
    load_kw = pd.to_numeric(power_kw, errors="coerce").to_numpy(float)
    if len(gaps_s) != 1 or not gaps_s[0] > 0 or not np.isfinite(load_kw).all() or len(times) > MAX_STEPS:
        raise InputError(
            f"power_kw should have a number for each of 2 to {MAX_STEPS:,} equal steps, oldest first"
        )
    horizon = Horizon.from_keys(
        {
            "start": times[0].to_pydatetime(),
            "timezone": timezone or str(times.tz),
            "step_minutes": gaps_s[0] / 60,
        }
    )
    if isinstance(tariff.price_per_kwh, tuple) and len(tariff.price_per_kwh) != len(times):
        raise InputError(
            f"the tariff has {len(tariff.price_per_kwh)} prices, for {len(times)} steps; give one a step"
        )
    billing = Billing(tariff, horizon, np.arange(len(times) + 1) * horizon.step_s, whole_charges=True)
    price_per_kwh = billing.rate_per_kwh + tariff.extend_base_prices_per_kwh(horizon, len(times))
    energy_kwh = load_kw * horizon.step_hours
    cost = energy_kwh * price_per_kwh - horizon.step_hours * billing.site.save_per_hour(
        load_kw, price_per_kwh
    )
    return tabulate_bill(billing.itemise(energy_kwh, cost, energy_kwh, load_kw))
