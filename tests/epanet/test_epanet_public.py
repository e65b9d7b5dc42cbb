"""The public EPANET networks, confirmed by their referee."""

import pytest

import stochopt
from benchmarks.epanet import ANYTOWN_BEST, ANYTOWN_PRESSURE_M, kernel_differences, network_file, refereed

pytestmark = pytest.mark.usefixtures("data")
BANDS = [{"start": "07:00", "price_per_kwh": 0.2}, {"start": "22:00", "price_per_kwh": 0.08}]


@pytest.mark.parametrize("name", ["Anytown Modified", "Net1", "van Zyl", "Richmond skeleton"])
def test_the_kernel_agrees_with_epanet(name):
    found = kernel_differences(stochopt.load(network_file(name)), states=4)
    assert found["states"] > 30
    assert max(found["flow_pct"], found["head_pct"]) < 0.1


@pytest.mark.parametrize(
    ("name", "nodes"),
    [("Net1", 6_000), ("Net3", 2_000), ("van Zyl", 6_000), ("Richmond skeleton", 12_000), ("C-Town", 3_000)],
)
@pytest.mark.slow
def test_the_referee_confirms_a_plan(name, nodes, tmp_path, epanet_referees):
    path = network_file(name)
    case = stochopt.load(path).lasting(1)
    plan = stochopt.solve(
        case.with_energy_prices(bands=BANDS) if "Net" in name else case, solver="bnb", node_limit=nodes
    )
    if "Net" in name:
        (path := tmp_path / "plan.inp").write_bytes(plan.inp)
    found = refereed(path, plan.schedule)
    assert plan.cost == pytest.approx(found["cost"], rel=1e-3)
    for tank in found["tanks"].values():
        assert tank["lowest"] > tank["limits"][0]
        assert tank["last"] >= tank["first"]


@pytest.mark.slow
def test_anytown_comes_near_its_published_cost(epanet_referees):
    path = network_file("Anytown Modified")
    case = stochopt.load(path).with_max_starts(3).with_min_pressures(ANYTOWN_PRESSURE_M)
    published = {"count_starts": "cyclic", "full_tank": "forbidden", "unstable_steps": "keep"}
    case = case.changed(rules=case.rules.changed(**published))
    found = refereed(path, stochopt.solve(case, node_limit=15_000).schedule)
    assert found["cost"] / 100 == pytest.approx(ANYTOWN_BEST[3], rel=5e-3)
    assert max(found["starts_around_midnight"].values()) <= 3
    assert all(found["lowest_pressure"][node] >= least for node, least in ANYTOWN_PRESSURE_M.items())
    assert all(tank["highest"] < tank["limits"][1] for tank in found["tanks"].values())
