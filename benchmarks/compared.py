"""The solvers side by side on bundled cases: python -m benchmarks.compared"""

import stochopt
from benchmarks.common import save_results
from stochopt.api.comparison_report import format_comparison_rows

LIMIT_S = 60


def main() -> None:
    sewage = stochopt.load("sewage-station")
    drives = stochopt.load("variable-speed-station")
    on_off = drives.changed(pumps=[pump.changed(min_speed=1) for pump in drives.pumps])
    stochopt.solve(drives, polish=True)  # loads the kernels
    comparisons = {
        "sewage": stochopt.compare(sewage, time_limit_s=LIMIT_S),
        "sewage without risk": stochopt.compare(
            sewage, ["bnb", "milp", "minlp"], risk="none", time_limit_s=LIMIT_S
        ),
        "variable speed": stochopt.compare(drives, ["bnb", "nlp"], time_limit_s=LIMIT_S),
    }
    results = {name: found.summary()["results"] for name, found in comparisons.items()}
    plans = {"on and off": stochopt.solve(on_off), "polished": stochopt.solve(drives, polish=True)}
    results |= {f"variable speed, {name}": [plan.summary()] for name, plan in plans.items()}
    for name, found in comparisons.items():
        print(name, *format_comparison_rows(found.table, found.plans)[1], sep="\n")
    print(plans)
    save_results("compared", results)


if __name__ == "__main__":
    main()
