"""Simulating a first lift under several controllers."""

from collections.abc import Callable, Iterable, Sequence

from formulations.compiled import clock_s
from formulations.errors import InputError
from formulations.frost.case import FrostCase
from formulations.frost.rig import Rig
from stochopt.budget import announcing_compilation
from stochopt.simulation.first_lift.controllers import CONTROLLERS
from stochopt.simulation.first_lift.loop import Run, run
from stochopt.simulation.first_lift.result import Simulation
from stochopt.simulation.first_lift.tuning import tuned
from stochopt.systems.frost.records import Measured, rig_with_records


def rig_of(case: object) -> Rig:
    if not isinstance(case, FrostCase) or case.simulation is None:
        raise InputError(
            "simulate takes a frost case that has a [simulation], such as the one that "
            "`stochopt cases first-lift-rig` shows"
        )
    return case.simulation


def _names(controllers: str | Sequence[str] | None) -> list[str]:
    if controllers is None:
        return list(CONTROLLERS)
    several = isinstance(controllers, Iterable) and not isinstance(controllers, str)
    asked = [str(name) for name in controllers] if several else [str(controllers)]
    unknown = [name for name in asked if name not in CONTROLLERS]
    if unknown or not asked:
        fault = f"there is no controller {unknown[0]!r}" if unknown else "no controller is named"
        raise InputError(f"{fault}; choose from {', '.join(CONTROLLERS)}")
    return list(dict.fromkeys(asked))


def simulate(
    case: FrostCase,
    controllers: str | Sequence[str] | None = None,
    *,
    motor: str | None = None,
    tune: bool = False,
    records: Measured | None = None,
    progress: Callable[[str], None] | None = None,
) -> Simulation:
    """Run the drive, pump, main and tank under "proposed", "level-only" and "relay", or some of them.

    `motor` is "simple" or "induction". `records` are measured `air_c` and `demand_m3h`, in place of the case's.
    With `tune`, the other two get the least cautious frost rules that keep the water as warm as the proposed
    controller does at its coldest.
    """
    began_s, rig, names, notes = clock_s(), rig_of(case), _names(controllers), list[str]()
    tell, rivals = progress or (lambda _: None), [name for name in names if name != "proposed"]
    if tune and not rivals:
        raise InputError("only level-only and relay are tuned; name one of them, or leave out --tune")
    if motor is not None:
        rig = rig.changed(motor=rig.motor.changed(model=motor))
    if records is not None:
        rig, notes = rig_with_records(rig, records)

    def closed_loop(name: str) -> Run:
        tell(f"Simulating {name}")
        return run(rig, case.pipes, case.pump, CONTROLLERS[name])

    with announcing_compilation(tell):
        runs = {"proposed": closed_loop("proposed")} if tune or "proposed" in names else {}
        for name in rivals:
            if tune:
                tell(f"Tuning {name}")
                rig, rule = tuned(rig, case.pipes, case.pump, name, runs["proposed"].lowest_end_c)
                notes.append(f"Tuned with hindsight, {name} pumps {rule}.")
            runs[name] = closed_loop(name)
    ran = case.changed(simulation=rig)
    return Simulation(ran, rig, {name: runs[name] for name in names}, clock_s() - began_s, notes)
