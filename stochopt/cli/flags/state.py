"""The flags that give the measured state at the start."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stochopt.cli.flags.groups import Group, parse_numbers

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case


@dataclass(frozen=True, kw_only=True)
class StateFlags(Group):
    title = "The state at the start"
    level: Annotated[
        list[str] | None, Option(metavar="TANK=METRES", help="A measured level to start from; repeatable.")
    ] = None
    running: Annotated[
        list[str] | None,
        Option(metavar="PUMP[=MINUTES]", help="Each pump that runs now, and for how long it has."),
    ] = None
    resting: Annotated[
        list[str] | None, Option(metavar="PUMP=MINUTES", help="A pump that stopped so long ago; repeatable.")
    ] = None
    starts_used: Annotated[
        list[str] | None, Option(metavar="PUMP=N", help="Starts that count against the limit already.")
    ] = None
    peak_so_far: Annotated[
        list[str] | None,
        Option(metavar="[CHARGE=]KW", help="The billing period's peak so far, or one charge's."),
    ] = None

    def change_state(self, case: "Case") -> "Case":
        if not (self.level or self.running or self.resting or self.starts_used or self.peak_so_far):
            return case
        timed = [text for text in self.running or () if "=" in text]
        running: dict[str, float | None] = {
            text.strip(): None for text in self.running or () if text not in timed
        }
        running |= parse_numbers(timed, "--running", "PUMP=MINUTES")
        peaks_kw = parse_numbers(self.peak_so_far, "--peak-so-far", "KW or CHARGE=KW")
        case = case.with_state(peak_so_far_kw=peaks_kw.pop("", None))
        return case.with_state(
            level_m=parse_numbers(self.level, "--level", "TANK=METRES, such as T1=2.5"),
            running=running or None,
            resting=parse_numbers(self.resting, "--resting", "PUMP=MINUTES, such as P1=20"),
            starts_used=parse_numbers(self.starts_used, "--starts-used", "PUMP=N, such as P1=2"),
            peak_so_far_kw=peaks_kw or None,
        )
