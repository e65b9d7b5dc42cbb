"""Controllers beside the lower bound, and recourse on many stations.

python -m benchmarks.experiments [bound] [stations]
"""

import sys
from collections.abc import Iterator
from typing import Any

import stochopt
from benchmarks.common import save_results

Row = dict[str, Any]
NEARLY_CERTAIN = {"relative_sd": 1e-4, "correlation_hours": 0}


def _list_rows(label: str, found: stochopt.Backtest) -> Iterator[Row]:
    for name, figures in found.summary()["controllers"].items():
        checked = figures["validation"]
        yield (
            {"case": label, "controller": name, "samples": checked["samples"]}
            | {key: figures.get(key) for key in ("cost", "gap", "starts", "seconds")}
            | {key: checked[key]["estimate"] for key in ("individual", "joint")}
        )


def bound() -> Iterator[Row]:
    """Without errors and on short steps, a gap is that of the stored water's value. Over weeks that fades."""
    for name in ("district-tank", "town-sewage-station"):
        case = stochopt.load(name)
        found = stochopt.validate_controllers(case, ["policy", "tree", "affine"], samples=400, bound=True)
        yield from _list_rows(name, found)
        found = stochopt.validate_controllers(case.lasting(14), "policy", samples=20, bound=True)
        yield from _list_rows(f"{name}, over two weeks", found)
        certain = case.with_step(10).changed(
            **{
                table: [flow.changed(error=NEARLY_CERTAIN) for flow in getattr(case, table)]
                for table in ("inflows", "demands")
            },
            pumps=[pump.changed(head_relative_sd=0, power_relative_sd=0) for pump in case.pumps],
            pipes=[pipe.changed(resistance_relative_sd=0) for pipe in case.pipes],
        )
        found = stochopt.validate_controllers(certain, "policy", samples=4, bound=True)
        yield from _list_rows(f"{name}, certain, on steps of 10 minutes", found)


def stations() -> Iterator[Row]:
    case = stochopt.generate(8, seed=4)
    found = stochopt.validate_controllers(case, "mpc", samples=100, bound=True)
    yield from _list_rows(case.name, found)
    for name in ("tree", "affine"):
        yield from _list_rows(case.name, stochopt.validate_controllers(case, name, samples=400))


def main() -> None:
    parts = {part.__name__: part for part in (bound, stations)}
    for name in sys.argv[1:] or parts:
        rows = list(parts[name]())
        print(*rows, sep="\n", flush=True)
        save_results(f"experiments-{name}", rows)


if __name__ == "__main__":
    main()
