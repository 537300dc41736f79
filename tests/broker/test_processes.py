"""`processes` mode: the same market as in Mesa, and nothing left behind."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from broker.harness import DEVICE, PATIENCE, gate, small_market, wait_until, write_scenario
from support import assert_balanced, battery, home, load, power_of

import gridbazaar

SCRIPT = """
import sys
import gridbazaar

class Thrifty(gridbazaar.Strategy):
    def bid(self, quote):
        heavy = {"pandas", "mesa"} & sys.modules.keys()
        assert not heavy, heavy
        return [0.5] * len(quote.price)

print("started")
source = dict(gridbazaar.load_scenario("market.yaml").source)
source["agents"] = [*source["agents"], {"name": "own", "kind": "household", "strategy": Thrifty}]
result = gridbazaar.run(source, "processes")
print(result.status, result.summary["faults"], set(result.schedules.query("agent == 'own'").power))
"""


class Steady(gridbazaar.Strategy):
    """In a module that no other process can import."""

    def __init__(self, power):
        self.power = power

    def bid(self, quote):
        return [self.power] * len(quote.price)


def descendants():
    servers = [p for p in psutil.Process().children() if "fork_server" in " ".join(p.cmdline())]
    return [*servers, *(child for server in servers for child in server.children())]


def all_gone(processes):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(running, processes))


@pytest.mark.parametrize(("processes", "expected_count"), [(None, 6), (2, 2)])
def test_it_gives_what_mesa_gives(tmp_path, processes, expected_count):
    (tmp_path / "heater.py").write_text(DEVICE)
    market = small_market(
        {"name": "store", "kind": "storage", "markup": 1.1, "devices": [battery(20, 2, 4)]},
        home("heated", {"kind": "heater:Heater", "wanted": 2}),
        home("steady", strategy=Steady(0.25)),
        days=2,
        mechanism="mem-doa",
    )
    loaded, seen, rounds = gridbazaar.load_scenario(market, folder=tmp_path), [], []

    def watch(played):
        rounds.append(played.round)
        seen[:] = seen or descendants()

    result = gridbazaar.run(loaded, "processes", processes=processes, on_round=watch)
    assert len(seen) == expected_count + 2, "besides the broker and the fork server"
    assert all_gone(seen)
    expected = gridbazaar.run(loaded)
    assert_balanced(result)
    assert rounds == list(expected.rounds["round"])
    assert list(result.prices["price"]) == pytest.approx(expected.prices["price"], abs=1e-9)
    assert list(result.schedules["device"]) == list(expected.schedules["device"])
    assert list(result.schedules["power"]) == pytest.approx(expected.schedules["power"], abs=1e-9)
    assert result.total_cost == pytest.approx(expected.total_cost, abs=1e-9)


def test_an_unguarded_script_runs_once_and_its_agents_have_no_pandas(tmp_path):
    write_scenario(tmp_path, small_market())
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=280
    )
    assert done.stdout.splitlines() == ["started", "converged {} {0.5}"], done.stderr


def test_agents_that_fail_have_their_last_bids_held(tmp_path):
    ways = ("hang", "die", "raise", "nan")
    failing = [home(how, load(1), strategy="plug:Failing", options={"how": how}) for how in ways]
    path = write_scenario(tmp_path, small_market(*failing, deadline=3))
    result = gridbazaar.run(path, "processes")
    assert_balanced(result)
    assert result.summary["missing"] == sorted(ways)
    assert "no bid today" in result.summary["faults"]["raise"]
    for name in ways:
        assert power_of(result, name) == pytest.approx(1, abs=1e-6)
    assert not descendants()


def test_a_plug_in_that_cannot_be_loaded_is_bad_input(tmp_path):
    broken = home("odd", strategy="plug:Slow", options={"minutes": 1})
    with pytest.raises(gridbazaar.InputError, match=r"agent 'odd'.*minutes"):
        gridbazaar.run(write_scenario(tmp_path, small_market(broken)), "processes")
    assert not descendants()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_a_run_that_is_stopped(tmp_path, number):
    path, scratch = write_scenario(tmp_path, small_market(gate(tmp_path))), tmp_path / "scratch"
    scratch.mkdir()
    run = subprocess.Popen(
        [sys.executable, "-m", "gridbazaar", "run", path, "--mode", "processes"],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(lambda: (tmp_path / "reached").exists() or run.poll() is not None)
        family = psutil.Process(run.pid).children(recursive=True)
        listening = [
            connection.laddr.ip
            for process in family
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        run.send_signal(number)
        _, complaints = run.communicate(timeout=PATIENCE)
    finally:
        run.kill()
    assert (len(family), listening) == (6, ["127.0.0.1"])
    assert run.returncode != 0
    assert "Traceback" not in complaints
    wait_until(lambda: all_gone(family), "the processes to end")
    assert not list(scratch.iterdir())
