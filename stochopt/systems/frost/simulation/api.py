"""Simulating a first lift under several controllers."""

from collections.abc import Callable, Iterable, Sequence

from formulations.common.compiled import read_clock_s
from formulations.common.errors import InputError
from formulations.common.spelling import name_option
from formulations.frost.case import FrostCase
from formulations.frost.rig import SimulatedPlant
from stochopt.runtime.budget import announce_compilation
from stochopt.systems.frost.records import Measured, apply_records_to_rig
from stochopt.systems.frost.simulation.controllers import CONTROLLERS
from stochopt.systems.frost.simulation.loop import PlantRun, run
from stochopt.systems.frost.simulation.result import Simulation
from stochopt.systems.frost.simulation.tuning import tune_rival


def require_rig(case: object) -> SimulatedPlant:
    """The case's simulated plant. Raises InputError if it has none."""
    if not isinstance(case, FrostCase) or case.simulation is None:
        raise InputError(
            "simulate takes a frost case that has a [simulation], such as the one that "
            "`stochopt cases first-lift-rig` shows"
        )
    return case.simulation


def _list_names(controllers: str | Sequence[str] | None) -> list[str]:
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
    """Simulate a first lift's drive, pump, main and tank in closed loop.

    Args:
        case: A frost case that has a `simulation`.
        controllers: Some of "proposed", "level-only" and "relay". By default, all.
        motor: "simple" or "induction", in place of the case's model.
        tune: Gives the last two controllers the least cautious frost rules that keep the water as warm as the
            proposed one does at its coldest.
        records: Measured `air_c` and `demand_m3h` by time, in place of the case's.
        progress: Called with a line of text as the work goes on.

    Returns:
        Each controller's figures and trace.

    Raises:
        InputError: If an argument is wrong.
    """
    began_s = read_clock_s()
    rig = require_rig(case)
    names = _list_names(controllers)
    notes = list[str]()
    tell = progress or (lambda _: None)
    rivals = [name for name in names if name != "proposed"]
    if tune and not rivals:
        raise InputError(
            f"only level-only and relay are tuned; name one of them, or leave out {name_option('--tune')}"
        )
    if motor is not None:
        rig = rig.changed(motor=rig.motor.changed(model=motor))
    if records is not None:
        rig, notes = apply_records_to_rig(rig, records)

    def closed_loop(name: str) -> PlantRun:
        tell(f"Simulating {name}")
        return run(rig, case.pipes, case.pump, CONTROLLERS[name])

    with announce_compilation(tell):
        runs = {"proposed": closed_loop("proposed")} if tune or "proposed" in names else {}
        for name in rivals:
            if tune:
                tell(f"Tuning {name}")
                rig, rule = tune_rival(rig, case.pipes, case.pump, name, runs["proposed"].lowest_end_c)
                notes.append(f"Tuned with hindsight, the {name} controller keeps {rule}.")
            runs[name] = closed_loop(name)
    ran = case.changed(simulation=rig)
    return Simulation(ran, rig, {name: runs[name] for name in names}, read_clock_s() - began_s, notes)
