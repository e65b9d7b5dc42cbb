"""The flags that say what is uncertain, and how sure a plan must be."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group, spell_flag


@dataclass(frozen=True, kw_only=True)
class RiskFlags(Group):
    title = "Risk"
    alpha: Annotated[
        float | None, Option(help="The probability that levels must keep their limits (0.97).")
    ] = None
    risk: Annotated[
        Literal["individual", "joint", "none"] | None,
        Option(help="Alpha applies to each limit alone, to all at once, or not."),
    ] = None
    demand_error: Annotated[
        float | None, Option(metavar="SHARE", help="The demands' relative standard deviation, such as 0.1.")
    ] = None
    demand_error_hours: Annotated[
        float | None, Option(metavar="H", help="How long that error persists (6).")
    ] = None
    price_error: Annotated[
        float | None, Option(metavar="SHARE", help="The prices' relative standard deviation, such as 0.2.")
    ] = None
    price_error_hours: Annotated[
        float | None, Option(metavar="H", help="How long that error persists (6).")
    ] = None
    objective: Annotated[
        Literal["expected", "cvar"] | None,
        Option(help="Under uncertain prices, minimise the expected cost or its CVaR."),
    ] = None
    cvar_level: Annotated[
        float | None, Option(metavar="P", help="The CVaR is the mean cost beyond this quantile (0.95).")
    ] = None
    samples: Annotated[int | None, Option(metavar="N", help="Monte Carlo samples (20,000).")] = None
    seed: Annotated[int, Option(metavar="N", help="Seed of the random samples.")] = 0

    def change_errors(self, case: Any) -> Any:
        for name in ("demand_error", "price_error"):
            share, hours = getattr(self, name), getattr(self, f"{name}_hours")
            if share is not None:
                case = getattr(case, f"with_{name}")(
                    share, **({} if hours is None else {"correlation_hours": hours})
                )
            elif hours is not None:
                raise InputError(f"{spell_flag(name)}-hours needs {spell_flag(name)} SHARE")
        stated = {
            key: value for key in ("objective", "cvar_level") if (value := getattr(self, key)) is not None
        }
        return case.changed(risk=case.risk.changed(**stated)) if stated else case
