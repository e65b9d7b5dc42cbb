"""Speed on large cascades and sewer networks from seeded generators: python -m benchmarks.systems [NAME ...]"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import stochopt
from benchmarks.common import run_measured, save_results
from formulations.cascade.case import CascadeCase
from formulations.common.case import SystemCase
from formulations.routing.case import RoutingCase

BANDS = [
    {"start": start, "price_per_kwh": price}
    for start, price in (("06:00", 0.11), ("17:00", 0.18), ("21:00", 0.11), ("23:00", 0.06))
]


def random_cascade(sections: int, steps: int, seed: int) -> CascadeCase:
    """A third are pump stages. Each section has a consumer, and the source falls a tenth short of them all."""
    rng = np.random.default_rng(seed)
    mean_m3s = rng.uniform(0.01, 0.05, sections)
    onward_m3s = np.cumsum(mean_m3s[::-1])[::-1]
    hours = np.arange(steps)
    volume_m3 = 3600 * mean_m3s * rng.uniform(20, 40, sections)
    return CascadeCase.from_keys(
        {
            "name": f"cascade-{sections}x{steps}",
            "supply": "shortage",
            "horizon": {"steps": steps},
            "tariff": {"bands": BANDS},
            "source": {"available_m3s": 0.9 * onward_m3s[0]},
            "spillway": {"max_flow_m3s": 1, "price_per_m3": 0.2},
            "sections": [
                {
                    "id": f"S{k}",
                    "max_flow_m3s": onward_m3s[k] * rng.uniform(1.1, 1.6),
                    "energy_kwh_per_m3": rng.uniform(0.01, 0.03) * (k <= sections // 3),
                    "min_volume_m3": 0.1 * volume_m3[k],
                    "max_volume_m3": volume_m3[k],
                    "initial_volume_m3": 0.5 * volume_m3[k],
                    "final_min_volume_m3": 0.5 * volume_m3[k],
                    "loss_m3s": 0.01 * mean_m3s[k],
                }
                for k in range(sections)
            ],
            "consumers": [
                {
                    "id": f"C{k}",
                    "section": f"S{k}",
                    "request_m3s": (
                        mean_m3s[k]
                        * (1 + 0.5 * np.sin(2 * np.pi * (hours / 24 + rng.random())))
                        * rng.uniform(0.9, 1.1, steps)
                    ).tolist(),
                    "price_per_m3": rng.uniform(0.3, 0.9),
                    "error": {"relative_sd": 0.05, "correlation_hours": 6},
                }
                for k in range(sections)
            ],
        }
    )


def random_sewers(structures: int, seed: int, switching: bool = False, steps: int = 1) -> RoutingCase:
    """Inflows enter at the first fifth, which can spill. Capacities fit an even division of the flows.

    With `switching`, half of the other stations can stop and have a least flow, and a tenth have a negative c.
    """
    rng = np.random.default_rng(seed)
    entries = max(structures // 5, 1)
    works = structures - 2
    inflow_m3h = rng.uniform(50, 400, entries)
    even_m3h = np.r_[inflow_m3h, np.zeros(structures - entries)]
    listed = []
    for k in range(works):
        later = np.arange(max(k + 1, entries), min(max(k, 2 * entries - 20) + 40, works + 1))
        to = rng.choice(later, min(int(rng.integers(2, 4)), len(later)), replace=False)
        even_m3h[to] += even_m3h[k] / len(to)
        size_m3h = max(even_m3h[k], 100) * rng.uniform(1.2, 2)
        keys: dict[str, Any] = {
            "id": f"S{k}",
            "to": [f"S{j}" for j in to] + (["river"] if k < entries else []),
        }
        keys["capacity_m3h"] = size_m3h
        if k >= entries and rng.random() < 0.6:
            a, b, c = rng.uniform([0.01, 0.03, 0.02], [0.03, 0.09, 0.08])
            c *= -0.3 if switching and rng.random() < 0.1 else 1
            keys["power_kw_by_flow_m3h"] = [a * size_m3h, b, c / size_m3h]
            if switching and rng.random() < 0.5:
                keys |= {"can_switch_off": True, "regulation_range_m3h": [0.2 * size_m3h, size_m3h]}
        listed.append(keys)
    error = {"relative_sd": 0.08, "correlation_hours": 6}
    day = [1 + 0.15 * np.sin(2 * np.pi * hour / 24) for hour in range(steps)]
    return RoutingCase.from_keys(
        {
            "name": f"sewers-{structures}",
            "horizon": {"steps": steps},
            "structures": [
                *listed,
                {"id": f"S{works}", "exit": True},
                {"id": "river", "spill_price_per_m3": 20},
            ],
            "inflows": [
                {"id": f"Q{k}", "node": f"S{k}", "flow_m3h": [flow * share for share in day], "error": error}
                for k, flow in enumerate(inflow_m3h)
            ],
        }
    )


_AT_MEANS = ("--risk", "none")
RUNS: dict[str, tuple[Callable[[], SystemCase], tuple[str, ...]]] = {
    "cascade": (lambda: random_cascade(300, 168, 0), _AT_MEANS),
    "cascade-risk": (lambda: random_cascade(300, 168, 0), ("--time-limit", "120")),
    "routing": (lambda: random_sewers(500, 0), _AT_MEANS),
    "routing-risk": (lambda: random_sewers(500, 0), ()),
    "routing-day": (lambda: random_sewers(500, 0, steps=24), _AT_MEANS),
    "routing-ipopt": (lambda: random_sewers(500, 0), (*_AT_MEANS, "--solver", "ipopt")),
    "routing-switching": (lambda: random_sewers(500, 0, switching=True), (*_AT_MEANS, "--time-limit", "7")),
    "routing-outages": (lambda: random_sewers(500, 0), (*_AT_MEANS, "--outages", "--time-limit", "300")),
}


def main(names: list[str]) -> None:
    """Each is a whole command, from a case file. The results are saved only if all were run."""
    if unknown := set(names) - set(RUNS):
        sys.exit(f"There is no run {unknown.pop()}; choose from {', '.join(RUNS)}.")
    results = {}
    for name in names or RUNS:
        generate, flags = RUNS[name]
        with tempfile.TemporaryDirectory() as folder:
            stochopt.save(generate(), path := Path(folder, "case.toml"))
            found, _ = run_measured("-m", "stochopt", "solve", str(path), *flags, "--json")
        kept = ("status", "solver", "cost", "gap", "seconds", "wall_s", "peak_mb")
        results[name] = {key: found[key] for key in kept} | {
            "holds": found.get("validation", {}).get("holds")
        }
        print(name, results[name], flush=True)
    if not names:
        save_results("systems", results)


if __name__ == "__main__":
    main(sys.argv[1:])
