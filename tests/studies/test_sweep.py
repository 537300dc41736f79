import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import yaml
from support import battery, home, load, scenario, utility
from support import gridbazaar as command

import gridbazaar
from gridbazaar import InputError, Strategy, sweep
from gridbazaar.common.errors import UnreachableError
from gridbazaar.scenario.overrides import changed

BUY, POWER = "agents.utility.devices.grid.buy", "agents.h.devices.fixed_load.power"
MARKET = scenario(utility(), home("h", load(1)))
SCALED = """from gridbazaar import Strategy

class Scaled(Strategy):
    def bid(self, quote):
        return [1] * 4
"""


class Counting(ThreadPoolExecutor):
    """Runs in this process, which is quick, and counts its calls."""

    def __init__(self):
        super().__init__(1)
        self.calls = 0

    def submit(self, *arguments):
        self.calls += 1
        return super().submit(*arguments)


def swept(*arguments, **options):
    with Counting() as executor:
        return sweep(*arguments, scheduler=executor, **options), executor.calls


def test_a_row_for_each_run_and_a_failure_is_a_row():
    grid = {BUY: [0.1, 0.2], POWER: [2, 500, "many"]}
    table, _ = swept(MARKET, grid, seeds=[3], track=["h"], measure=lambda r: {"n": len(r.prices)})
    assert list(table.columns[:4]) == [BUY, POWER, "seed", "status"]
    assert list(table["status"]) == ["converged", "infeasible", "error"] * 2
    assert "shortfall" in table["reason"][1] and "agent 'h'" in table["reason"][2]
    cleared = table.dropna(subset="total_cost")
    for column in ("total_cost", "paid_A", "paid:h", "net_cost:h"):
        assert list(cleared[column]) == pytest.approx([0.8, 1.6], rel=1e-3)
    assert list(cleared["n"]) == [4, 4]


def test_a_row_tells_what_trading_saves_from_what_scheduling_does():
    # Alone, the battery would already move 2 kWh from a price of 0.3 to one of 0.1.
    lone = scenario(utility([0.1, 0.1, 0.3, 0.3]), home("h", load(1), battery()))
    [row] = swept(lone, {POWER: [1]})[0].to_dict("records")
    saved = row["saved_by_scheduling"], row["saved_by_trading"]
    assert saved == pytest.approx((2 * 0.2, 0), abs=1e-3)


def test_a_failed_strategy_gets_no_figure_to_be_compared_by(tmp_path):
    broken = type("Broken", (Strategy,), {"bid": lambda self, quote: 1 / 0})
    table, _ = swept(MARKET, {"agents.h.strategy": [None, broken]}, track="h", out=tmp_path)
    assert list(table["missing"]) == [0, 1]
    assert list(table["net_cost:h"].isna()) == [False, True]
    assert "1 of 2 runs converged with every agent" in (tmp_path / "report.html").read_text()


def test_it_resumes_after_an_interruption_with_a_torn_last_line(tmp_path):
    whole, _ = swept(MARKET, {POWER: [1, 2, 3]}, out=tmp_path)
    journal = tmp_path / "sweep.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    resumed, calls = swept(MARKET, {POWER: [1, 2, 3]}, out=tmp_path)
    assert calls == 1
    pd.testing.assert_frame_equal(resumed, whole)
    assert swept(MARKET, {POWER: [4, 3, 2, 1]}, out=tmp_path)[1] == 1
    assert swept(MARKET, {POWER: [1, 2]}, out=tmp_path, resume=False)[1] == 2
    assert list(pd.read_csv(tmp_path / "sweep.csv")[POWER]) == [1, 2]


def test_a_sweep_that_wholly_fails_leaves_earlier_results_alone(tmp_path):
    swept(MARKET, {POWER: [1]}, out=tmp_path)
    swept(MARKET, {POWER: [500]}, out=tmp_path)
    assert list(pd.read_csv(tmp_path / "sweep.csv")["status"]) == ["converged"]
    assert list(pd.read_csv(tmp_path / "failed/sweep.csv")["status"]) == ["infeasible"]


def test_a_row_is_not_reused_once_an_input_has_changed(tmp_path):
    (tmp_path / "mine.py").write_text(SCALED)
    times = "".join(f"2000-01-01 0{hour}:00,0.1\n" for hour in range(4))
    (tmp_path / "buy.csv").write_text(f"time,buy\n{times}")

    def cost(**market):
        agents = utility({"file": "buy.csv", "column": "buy"}), home("h", strategy="mine:Scaled")
        time = {"step": "1h", "slots": 4, "start": "2000-01-01T00:00"}
        loaded = gridbazaar.load_scenario(scenario(*agents, time=time, **market), folder=tmp_path)
        table, calls = swept(loaded, out=tmp_path / "out")
        return round(table["total_cost"][0], 3), calls

    assert [cost(), cost(), cost(tolerance=1e-3)] == [(0.4, 1), (0.4, 0), (0.4, 1)]
    (tmp_path / "mine.py").write_text(SCALED.replace("[1]", "[2]"))
    assert cost() == (0.8, 1)
    (tmp_path / "buy.csv").write_text(f"time,buy\n{times.replace(',0.1', ',0.3')}")
    assert cost() == (2.4, 1)


@pytest.mark.parametrize("file", ["~/data/buy.csv", "data\\buy.csv"])
def test_a_changed_file_is_noticed_however_its_path_is_written(tmp_path, monkeypatch, file):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "data").mkdir()

    def cost(price):
        (tmp_path / "data/buy.csv").write_text("buy\n" + f"{price}\n" * 4)
        agents = utility({"file": file}), home("h", {"kind": "fixed_load", "power": 1})
        loaded = gridbazaar.load_scenario(scenario(*agents), folder=tmp_path)
        return swept(loaded, out=tmp_path / "out")[0]["total_cost"][0]

    first = cost(0.1)
    assert cost(0.3) == pytest.approx(3 * first, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [(json.dumps({"journal": "sweep", "format": 2}), "newer release"), ("notes", "not a sweep's")],
)
def test_a_journal_that_is_not_ours_is_left_alone(tmp_path, text, words):
    (tmp_path / "sweep.jsonl").write_text(text)
    with pytest.raises(InputError, match=words):
        swept(MARKET, out=tmp_path)
    assert (tmp_path / "sweep.jsonl").read_text() == text


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"agents.utilty.markup": [1]}, {}, "did you mean 'utility'"),
        ({"market.tolerence": [0.01]}, {}, "did you mean 'tolerance'"),
        ({f"{BUY}.scale": [1]}, {}, "'scale' is not a field of the value 0.2"),
        ({"Shared-Battery.capacity": [1]}, {}, "unknown field"),
        ({"market..x": [1]}, {}, "names with dots"),
        ({BUY: 0.1}, {}, "needs a list of values"),
        ({BUY: []}, {}, "has no values"),
        ({BUY: range(1000)}, {"seeds": range(1000)}, "above the limit"),
        ({"seed": [1]}, {"seeds": [2]}, "twice"),
        ({}, {"seeds": ["a"]}, "a seed is a whole number"),
        ({}, {"track": ["nobody"]}, "cannot track 'nobody'"),
    ],
)
def test_a_mistake_that_would_spoil_every_run_is_refused(grid, options, words):
    with pytest.raises(InputError, match=words):
        swept(MARKET, grid, **options)


def test_paths_pick_by_name_pattern_and_place_and_leave_aliases_alone():
    shared = load(1)
    source = scenario(home("no.1", shared), home("b1", shared), home("b2", shared))

    def powers(path):
        return [agent["devices"][0]["power"] for agent in changed(source, {path: 9})["agents"]]

    assert powers("agents.no.1.devices.fixed_load.power") == [9, 1, 1]
    assert powers("agents.b*.devices.0.Power") == [1, 9, 9]
    assert powers("agents.2.devices.*.power") == [1, 1, 9]
    assert shared == load(1)


def test_a_pattern_passes_over_agents_that_lack_the_device():
    agents = changed(MARKET, {"agents.*.devices.fixed_load.power": 9})["agents"]
    assert agents == [utility(), home("h", load(9))]


def test_a_run_that_kills_its_worker_is_a_row_and_is_tried_again(tmp_path):
    def crash(self, quote):
        os._exit(1)

    fatal = type("Fatal", (Strategy,), {"bid": crash})
    table = sweep(MARKET, {"agents.h.strategy": [fatal, "no_response"]}, workers=1, out=tmp_path)
    assert list(table["agents.h.strategy"]) == ["Fatal", "no_response"]
    assert list(table["status"]) == ["error", "converged"]
    assert "crashed" in table["reason"][0]
    assert [swept(MARKET, {POWER: ["many"]}, out=tmp_path)[1] for _ in range(2)] == [1, 1]


def test_the_command_gives_the_same_table_locally_and_on_dask(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "mine.py").write_text(SCALED)
    drawn = home("h", load({"uniform": [1, 2]}), forecast_error=0.1)
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(scenario(utility(quadratic=0.01), drawn)))
    grid = "--set", "agents.h.strategy=null,mine:Scaled,absent", "--seeds", "1..2"
    local = command("sweep", "s.yaml", *grid, "--out", "local", "--workers", 1, cwd=tmp_path)
    assert local.returncode == 0, local.stderr
    assert "4 of 6 runs converged" in local.stdout
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback
    ) as cluster:
        address = "--scheduler", cluster.scheduler_address
        remote = command("sweep", "s.yaml", *grid, "--out", "dask", *address, cwd=tmp_path)
        assert cluster.scheduler.n_tasks == 6
    assert remote.returncode == 0, remote.stderr
    assert (tmp_path / "dask/sweep.csv").read_text() == (tmp_path / "local/sweep.csv").read_text()
    assert pd.read_csv(tmp_path / "local/sweep.csv")["total_cost"][:2].nunique() == 2


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "tcp://127.0.0.1", ""])
def test_a_malformed_address_is_refused(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="is no address such as"):
        sweep(MARKET, scheduler=address)


def test_a_scheduler_out_of_reach_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("gridbazaar.studies.executors.CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(UnreachableError, match="no Dask scheduler answered"):
            sweep(MARKET, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
