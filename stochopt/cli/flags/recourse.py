"""The flags that shape a scenario tree or an affine rule."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

import stochopt
from formulations.common.errors import InputError
from stochopt.cli.flags.groups import spell_flag

if TYPE_CHECKING:
    from formulations.pumping.case.case import Case

Branching = Annotated[
    str | None, Option(metavar="N,N...", help="The children at each branching of a tree (3,3,3).")
]
BranchSteps = Annotated[str | None, Option(metavar="T,T...", help="The steps at which it branches (evenly).")]
WholeSteps = Annotated[bool, Option("--whole-steps", help="In a tree, run each mode for whole steps.")]
MemorySteps = Annotated[
    int | None, Option(metavar="N", help="How many steps' errors an affine rule responds to (all).")
]
_MODEL_OF = {"branching": "tree", "branch_steps": "tree", "whole_steps": "tree", "memory_steps": "affine"}


def _parse_counts(text: str | None, flag: str) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} {text}: write whole numbers with commas between, such as 3,3") from None


class RecourseShape(NamedTuple):
    branching: str | None
    branch_steps: str | None
    whole_steps: bool
    memory_steps: int | None

    def list_shaped(self, named: list[str]) -> list[str]:
        """The models that a flag was given for. Raises InputError if one of those is not among the named."""
        given = [flag for flag, value in self._asdict().items() if value is not None and value is not False]
        for flag in given:
            if _MODEL_OF[flag] not in named:
                raise InputError(
                    f"{spell_flag(flag)} belongs to {_MODEL_OF[flag]}; name that, or leave it out"
                )
        return list(dict.fromkeys(_MODEL_OF[flag] for flag in given))

    def formulate(self, name: str, case: "Case", arguments: dict[str, Any]) -> "stochopt.RecourseFormulation":
        if name == "affine":
            return stochopt.formulate_affine(case, memory_steps=self.memory_steps, **arguments)
        return stochopt.formulate_tree(
            case,
            _parse_counts(self.branching, "--branching"),
            branch_steps=_parse_counts(self.branch_steps, "--branch-steps"),
            whole_steps=self.whole_steps or None,
            **arguments,
        )
