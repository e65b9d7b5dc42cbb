"""`stochopt compare`, `stochopt formulate` and `stochopt solvers`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import stochopt
from formulations.common.errors import InputError
from stochopt.cli.flags.groups import split_names, with_flags
from stochopt.cli.flags.recourse import Branching, BranchSteps, MemorySteps, RecourseShape, WholeSteps
from stochopt.cli.flags.search import Margins, Scenarios
from stochopt.cli.flags.together import InputFlags, SolveFlags
from stochopt.cli.output import Json, deliver, print_json, print_table, show_progress, tell
from stochopt.runtime.exit_codes import BAD_INPUT, BY_STATUS


@with_flags(SolveFlags)
def compare(
    flags: SolveFlags,
    solver: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Repeat it, or list several with commas. By default, the usual ones."),
    ] = None,
    margins: Annotated[
        list[str] | None,
        Option(metavar="RULE", help="A margin rule, as for solve. Repeat it to compare several."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the table and the plot here.")] = None,
    as_json: Json = False,
) -> None:
    """Run several solvers on one problem, and validate their schedules on the same samples."""
    case = flags.load_any_case()
    from stochopt.api.comparison import Comparison
    from stochopt.api.comparison_report import format_comparison_rows

    Comparison._check_folder(out, flags.files)
    names = split_names(solver)
    with show_progress() as progress:
        found = stochopt.compare(
            case,
            names or None,
            margins=split_names(margins) or None,
            progress=progress,
            **flags.limits,
            **flags.arguments(case),
        )
    messages = []
    for name in found.table.index:
        plan = found.plans.get(name)
        messages += [
            f"{name}: {text}"
            for text in ((*plan.notes, *plan._describe().warnings) if plan else [found.failures[name]])
        ]
    deliver(
        found,
        lambda: print_table(*format_comparison_rows(found.table, found.plans), left=2),
        messages,
        out,
        as_json,
    )
    raise typer.Exit(min((BY_STATUS.get(plan.status, 0) for plan in found.plans.values()), default=BAD_INPUT))


@with_flags(InputFlags, without=["truth"])
def formulate(
    flags: InputFlags,
    out: Annotated[Path, Option(metavar="FILE", help="An .lp, .mps or .nl file.")],
    solver: Annotated[
        str | None,
        Option(
            metavar="NAME", help="For pumping: minlp (default), milp, nlp, scenarios, cvar, tree or affine."
        ),
    ] = None,
    scenarios: Scenarios = None,
    margins: Margins = None,
    branching: Branching = None,
    branch_steps: BranchSteps = None,
    whole_steps: WholeSteps = False,
    memory_steps: MemorySteps = None,
    as_json: Json = False,
) -> None:
    """Write a solver's model to a file."""
    shape = RecourseShape(branching, branch_steps, whole_steps, memory_steps)
    shape.list_shaped([solver or ""])
    case = flags.load_any_case()

    from stochopt.io.files import check_output_folder

    check_output_folder(out.parent, [out.name], flags.files)
    with show_progress():
        arguments = flags.arguments(case)
        arguments["margins"] = margins
        stated: Any
        if solver in ("tree", "affine"):
            if scenarios:
                raise InputError("--scenarios belongs to scenarios and cvar; a tree takes --branching")
            stated = shape.formulate(solver, flags.load_case(), arguments)
        else:
            stated = stochopt.formulate(case, solver, scenarios=scenarios, **arguments)
        stated.write(out)
    sizes = {"variables": stated.model.nvariables(), "constraints": stated.model.nconstraints()}
    for note in stated.notes:
        tell(f"Note: {note}")
    if as_json:
        print_json({"file": str(out), **sizes})
    else:
        print(f"Wrote {sizes['variables']:,} variables and {sizes['constraints']:,} constraints to {out}")


def solvers(
    check: Annotated[str | None, Option(metavar="NAME", help="Run the contract test on this solver.")] = None,
    as_json: Json = False,
) -> None:
    """List the solvers and engines that are installed."""
    if check is not None:
        _check(check, as_json)
    from stochopt.api.kinds import list_solvers_by_kind
    from stochopt.engines.installed import list_installed_engines
    from stochopt.solvers.registry import list_installed_solvers

    listed = list_installed_solvers()
    engines = list_installed_engines()
    kinds = list_solvers_by_kind()
    if as_json:
        print_json({"solvers": listed, "engines": engines, "kinds": kinds})
        return
    print_table(
        ["Solver", "From", "What it is"],
        [[row["name"], row["origin"], row["about"]] for row in listed],
        left=3,
    )
    print_table(["Engine", "Version", "Name it as"], [list(engine.values()) for engine in engines], left=3)
    print_table(
        ["Other kind", "Solvers"], [[kind, ", ".join(names)] for kind, names in kinds.items()], left=2
    )


def _check(name: str, as_json: bool) -> None:
    from stochopt.solvers.conformance import check_solver

    try:
        with show_progress():
            passed = True
            message = f"{name} keeps its contract with: {', '.join(check_solver(name))}"
    except AssertionError as error:
        passed = False
        message = str(error)
    if as_json:
        print_json({"solver": name, "passed": passed, "message": message})
    else:
        print(message)
    raise typer.Exit(0 if passed else 1)
