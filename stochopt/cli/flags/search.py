"""The flags that limit a search, and add stages to it."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from stochopt.cli.flags.groups import Group

Scenarios = Annotated[int | None, Option(metavar="N", help="The sample size of scenarios and cvar.")]
Margins = Annotated[
    str | None,
    Option(
        metavar="RULE",
        help="The margin rule: normal, paths, cantelli, sd=K, wasserstein=RADIUS or module:Class.",
    ),
]


@dataclass(frozen=True, kw_only=True)
class SearchFlags(Group):
    title = "The search"
    time_limit: Annotated[float, Option(metavar="S", help="Seconds for a solver to search.")] = 30.0
    node_limit: Annotated[
        int | None, Option(metavar="N", help="Stop bnb after this many nodes, repeatably.")
    ] = None
    off_grid: Annotated[
        bool, Option("--off-grid", help="Let pumps switch between steps, as a last stage.")
    ] = False
    polish: Annotated[bool, Option("--polish", help="Tune speeds and openings with Ipopt afterwards.")] = (
        False
    )
    scenarios: Scenarios = None
    replications: Annotated[
        int | None,
        Option(metavar="M", help="Bound the gap of scenarios and cvar on so many further samples."),
    ] = None

    @property
    def limits(self) -> dict[str, Any]:
        """As keywords."""
        own = {
            name: getattr(self, name)
            for name in ("node_limit", "off_grid", "polish", "scenarios", "replications")
        }
        return own | {"time_limit_s": self.time_limit}
