"""The same results here, in jobs, and on a Dask cluster of real processes on this host, one of which is killed."""

import os
import signal
import time

import pytest
from command import run_json
from histories import series, using
from networks import bucket

import stochopt
from stochopt.runtime.parallel import map_as_finished, map_in_order

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as started:
        yield started


def without_times(found):
    if isinstance(found, dict):
        return {
            key: without_times(value)
            for key, value in found.items()
            if key not in ("seconds", "improvements")
        }
    return found


@pytest.mark.slow
def test_monte_carlo_and_backtests_are_the_same_anywhere(cluster):
    case = bucket([1, 3, 2] * 8, pumps=2, error={"sd_m3h": 15, "correlation_hours": 2}).starting("2024-01-21")

    def results():
        plans = [
            stochopt.solve(one, seed=3, node_limit=limit)
            for one, limit in ((case, 5_000), (stochopt.load("city-sewers"), None))
        ]
        found = stochopt.backtest(case, ["mpc", "policy"], history=series(22), forecast_settings=using())
        return [without_times(result.summary()) for result in (*plans, found)], found.policy.to_dict("list")

    here = results()
    assert here[0][0]["validation"]["samples"] == 20_000
    for place in (2, cluster.scheduler_address):
        with stochopt.workers(place):
            assert results() == here


def test_the_work_really_goes_to_the_workers(cluster):
    with stochopt.workers(cluster.scheduler_address):
        assert os.getpid() not in map_in_order(lambda _: os.getpid(), range(4), threads=True)


@pytest.mark.slow
def test_a_suite_outlives_the_loss_of_a_worker(cluster, tmp_path):
    (tmp_path / "suite.toml").write_text(
        'format_version = 1\ntime_limit_s = 600\nseeds = [0, 1, 2, 3]\nflags = "--node-limit 3000 --samples 2000"\n'
        "[[cases]]\ngenerate = { tanks = 1 }"
    )
    with distributed.Client(cluster) as client:
        before = set(client.run(os.getpid).values())

        def kill_one(message):
            if message.startswith("1 of"):
                os.kill(min(before), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

        with stochopt.workers(cluster.scheduler_address):
            there = stochopt.run_suite(tmp_path / "suite.toml", tmp_path / "there", progress=kill_one).table
        assert min(before) not in client.run(os.getpid).values()
    _, here = run_json("bench", tmp_path / "suite.toml", "--out", tmp_path / "here", "--jobs", 2)
    for key in ("key", "status", "cost", "expected_cost"):
        assert there[key].tolist() == [row[key] for row in here["rows"]]
    assert set(there["workers"]) == {"cluster"} and there["expected_cost"].nunique() == 4


def test_a_scheduler_that_has_gone_is_named(monkeypatch):
    monkeypatch.setattr("stochopt.runtime.parallel.CONNECT_S", 0.3)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as empty:
        command = ["solve", "sewage-station", "--cluster", empty.scheduler_address]
        assert "has no workers" in run_json(*command)[1]["error"]
    assert "no Dask scheduler answers" in run_json(*command)[1]["error"]


@pytest.mark.slow
def test_a_scheduler_that_is_lost_during_the_work_is_named(monkeypatch):
    monkeypatch.setattr("stochopt.runtime.parallel.CONNECT_S", 3)
    place = {
        "n_workers": 1,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
    with impatient, distributed.LocalCluster(**place) as own, stochopt.workers(own.scheduler_address):
        results = map_as_finished(time.sleep, [0.1] * 100)
        next(results)
        own.sync(own.scheduler.close)
        with pytest.raises(stochopt.InputError, match="scheduler was lost"):
            list(results)
