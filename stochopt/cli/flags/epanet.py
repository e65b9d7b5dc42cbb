"""The flags that belong to an .inp file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from formulations.common.errors import InputError
from stochopt.cli.flags.groups import Group

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case

Service = Annotated[
    Literal["baseline", "none"] | None,
    Option(help="Whether an .inp file's plan must serve as well as its own controls do (baseline)."),
]


def with_service(case: "Case", service: Literal["baseline", "none"] | None) -> "Case":
    if service is None:
        return case
    if not case.epanet:
        raise InputError("--service belongs to an .inp file, whose own controls set the standard")
    return case.changed(rules=case.rules.changed(service=service))


@dataclass(frozen=True, kw_only=True)
class EpanetFlags(Group):
    title = "An .inp file"
    full_tank: Annotated[
        Literal["closes", "forbidden"] | None,
        Option(help="Whether a tank may fill up and shut its inlet, as in an .inp file."),
    ] = None
    service: Service = None
    reserve: Annotated[
        float | None,
        Option(metavar="SHARE", help="Of each tank's range, kept in store; for triggers 0.25."),
    ] = None
    keep: Annotated[
        list[str] | None,
        Option(metavar="PUMP", help="A pump that stays on its .inp file's controls; repeatable."),
    ] = None

    def change_controls(self, case: Any) -> Any:
        if self.full_tank:
            case = case.changed(rules=case.rules.changed(full_tank=self.full_tank))
        if self.reserve is not None:
            case = case.changed(rules=case.rules.changed(reserve=self.reserve))
        case = with_service(case, self.service)
        return case.with_own_controls(self.keep) if self.keep else case
