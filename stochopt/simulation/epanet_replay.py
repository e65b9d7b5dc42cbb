"""What EPANET itself makes of a schedule, and of the file's own controls."""

from collections.abc import Iterator
from dataclasses import dataclass

from formulations.arrays import Floats
from formulations.pumping.epanet.runs import Run, run_through
from formulations.pumping.epanet.script import Script
from formulations.pumping.epanet.toolkit import Project
from formulations.pumping.newton import HEAD_TOLERANCE_M
from formulations.pumping.problem import Problem

LEVEL_TOLERANCE_M = 1e-9


@dataclass(frozen=True)
class EpanetReplay:
    """One unbroken run of an .inp file."""

    cost: float | None
    """Of the energy and the demand charge. None if EPANET stops before the end."""
    energy_cost: float | None
    final_levels_m: dict[str, float]
    violations: tuple[str, ...]
    warnings: tuple[str, ...]


def _violations(problem: Problem, run: Run) -> Iterator[str]:
    case = problem.case

    def when(elapsed_s: int) -> str:
        return case.horizon.label(elapsed_s / case.horizon.step_s)

    if run.unbalanced_s is not None:
        yield (
            f"the network cannot be balanced at {when(run.unbalanced_s)}" + ", and the run stops" * run.halted
        )
    yield from (f"tank {tank} runs empty at {when(at_s)}" for tank, at_s in run.emptied.items())
    if case.rules.full_tank == "forbidden":
        yield from (f"tank {tank} is full at {when(at_s)}" for tank, at_s in run.filled.items())
    if run.halted:
        return
    for tank in case.tanks:
        level_m, (low_m, high_m) = run.final_level_m[tank.id], tank.final_range_m
        if low_m > tank.min_level_m and level_m < low_m - LEVEL_TOLERANCE_M:
            yield f"tank {tank.id} ends at {level_m:.3f} m, below {low_m:g} m"
        if high_m < tank.max_level_m and level_m > high_m + LEVEL_TOLERANCE_M:
            yield f"tank {tank.id} ends at {level_m:.3f} m, above {high_m:g} m"
    limited = (j for j in case.junctions if j.min_pressure_m is not None)
    short_m = {j.id: (j.min_pressure_m or 0.0) - run.lowest_pressure_m[j.id] for j in limited}
    if short := [name for name, lack_m in short_m.items() if lack_m > HEAD_TOLERANCE_M]:
        worst, others = max(short, key=short_m.__getitem__), len(short) - 1
        yield (
            f"junction {worst} is {short_m[worst]:.2f} m short of its pressure"
            + f", and {others} more are short" * (others > 0)
        )


def _replayed(problem: Problem, text: str, encoding: str) -> EpanetReplay:
    case, run = problem.case, run_through(Project(text, encoding))
    return EpanetReplay(
        cost=None if run.halted else run.energy_cost + float(case.tariff.peak_charge(run.peak_kw)),
        energy_cost=None if run.halted else run.energy_cost,
        final_levels_m=run.final_level_m,
        violations=tuple(_violations(problem, run)),
        warnings=tuple(
            f"at {case.horizon.label(at_s / case.horizon.step_s)}, {warning}"
            for warning, at_s in run.warnings.items()
        ),
    )


def replay_in_epanet(problem: Problem, settings: Floats) -> EpanetReplay:
    """It runs the very text that is saved as plan.inp."""
    script = Script(problem.case)
    return _replayed(problem, script.with_schedule(settings, problem.boundaries_s), script.encoding)


def baseline(problem: Problem) -> EpanetReplay:
    """The file's own controls and pump patterns, at the case's prices and demands."""
    script = Script(problem.case)
    return _replayed(problem, script.with_own_controls(), script.encoding)
