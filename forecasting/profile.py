"""A seasonal profile, corrected by its most recent errors.

    forecast(lead) = median of that time of day on the last days of that kind
                     + β(lead) · (the same weekday's median less that one; recent mean errors)

Medians ignore bursts and meter faults, which the other models only damp.
"""

from forecasting.averages import average_recent, fit_daily_profile, fit_median_profile
from forecasting.direct import DirectForecaster, Terms
from forecasting.forecast import Floats
from forecasting.past import Ints, Past

DAYS_OF_A_KIND = 10
WEEKS = 8
ERROR_HALF_LIVES_H = (0.3, 4, 24, 120)


class SeasonalProfile(DirectForecaster):
    name = "profile"

    def terms(self, past: Past) -> Terms:
        values = past.values
        calendar = past.calendar
        any_day = fit_daily_profile(values, calendar, DAYS_OF_A_KIND)
        by_kind = fit_median_profile(values, calendar, "kind", DAYS_OF_A_KIND, any_day)
        by_weekday = fit_median_profile(values, calendar, "weekday", WEEKS, any_day)
        errors = [by_kind.errors(values), by_weekday.errors(values)]
        recent = [mean for error in errors for mean in average_recent(error, calendar, ERROR_HALF_LIVES_H)]

        def terms(origins: Ints, targets: Ints) -> tuple[Floats, list[Floats]]:
            baseline = by_kind(origins, targets)
            return baseline, [by_weekday(origins, targets) - baseline, *(mean[origins] for mean in recent)]

        return terms
