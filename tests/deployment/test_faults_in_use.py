"""What a site's surroundings can do to it: stale folders, lost disks, cuts, readers and names."""

import logging
import os
import shutil
import signal
import socket
import sqlite3
import sys
import time
from contextlib import ExitStack, closing, suppress
from threading import Event, Thread

import numba
import pytest
import zmq
from broker.harness import PATIENCE, gate, small_market, wait_until
from broker.wire import Peer
from support import home

import gridbazaar
from gridbazaar.broker import connection
from gridbazaar.broker.agent_client import while_connected
from gridbazaar.broker.keys import BrokerAddress, Identity, Roster
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.broker.server import Broker
from gridbazaar.common.errors import InputError
from gridbazaar.deployment import site as sites
from gridbazaar.deployment.deploy import deploy
from gridbazaar.protocols.messages import Fault, Open
from gridbazaar.solvers.compiled.jit import tolerate_damage


def on(day):
    market = small_market()
    return market | {"time": market["time"] | {"start": day}}


def dearer():
    market = on("2027-03-01")
    market["agents"][0]["devices"][0]["buy"] = 0.5
    return market


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (on("2027-03-02"), "time.start is 2027-03-01T00:00:00, but the market's is 2027-03-02"),
        (dearer(), "changed by another deploy"),
    ],
)
def test_a_folder_from_an_earlier_deploy_is_refused(deployed, tmp_path, later, cause):
    site = deployed(on("2027-03-01"))
    shutil.copytree(site.root / "agents" / "utility", tmp_path / "monday")
    site.deploy(later)
    site.start_broker()
    site.start_agents("operator", "flat", "villa")
    site.start("utility", "agent", tmp_path / "monday", "--out", site.out, "--wait", PATIENCE)
    assert site.exit_status("utility") == 2
    assert cause in site.log("utility")
    site.wait_for_log("operator", cause)
    assert site.journal("SELECT * FROM days") == []


def test_a_host_without_its_books_is_refused_and_a_reader_holds_nothing_up(deployed, tmp_path):
    site = deployed(small_market(gate(tmp_path, day=1), days=3))
    site.start_broker()
    site.start_agents("operator")
    site.start_agents("gate", "utility", "flat")
    site.start_agents("villa")
    site.wait_at_gate()
    with closing(sqlite3.connect(site.out / "journal.sqlite")) as reader:
        reader.execute("BEGIN")
        assert reader.execute("SELECT day FROM days").fetchall() == [(0,)]
        site.kill("villa")
        site.start("blank", "agent", site.root / "agents" / "villa", "--out", tmp_path / "blank")
        site.open_gate()
        assert site.exit_status("blank") == 2
        assert "lacks that day" in site.log("blank")
        site.restart("villa")
        site.finish("operator", "villa", "gate")
    site.check_accounts()


@pytest.mark.parametrize("returns", [True, False])
def test_a_replay_waits_between_days_and_both_sides_name_what_was_missed(
    deployed, tmp_path, returns
):
    site = deployed(small_market(gate(tmp_path), days=3, deadline=3))
    site.start_broker()
    site.start_agents("gate", "utility", "villa")
    site.start_agents("flat")
    site.wait_for_log("flat", "connected to")
    site.wait_for_log("gate", "connected to")
    site.start_agents("operator", options=[] if returns else ["--gather", 0.5])
    site.wait_at_gate()
    os.kill(site.processes["flat"].pid, signal.SIGSTOP)
    site.open_gate()
    site.wait_for_log("operator", "day 1 waits")
    if not returns:
        site.finish("operator")
    os.kill(site.processes["flat"].pid, signal.SIGCONT)
    site.finish("operator", "flat")
    missed = [] if returns else [1, 2]
    assert site.summary("flat")["missing_days"] == missed
    assert [day for day in site.summary()["missing_days"].get("flat", []) if day] == missed


def test_a_strategy_gets_its_state_back_after_a_restart(deployed, tmp_path):
    (tmp_path / "counting.py").write_text(
        "from gridbazaar import Strategy\n"
        "class Counting(Strategy):\n"
        "    days = 0\n"
        "    def bid(self, quote): return [self.days] * len(quote.price)\n"
        "    def settled(self, bill): self.days += 1\n"
        "    def save_state(self): return self.days\n"
        "    def restore_state(self, state): self.days = state\n"
    )
    counting = home("counting", strategy="counting:Counting")
    site = deployed(small_market(counting, gate(tmp_path, day=1), days=3))
    site.start_broker()
    site.start_agents("operator", "gate", "utility", "flat", "villa")
    site.start_agents("counting")
    site.wait_at_gate()
    site.kill("counting")
    site.restart("counting")
    site.open_gate()
    site.finish("operator")
    power = site.table("schedules").query("agent == 'counting'")["power"]
    assert list(power) == pytest.approx([0] * 4 + [1] * 4 + [2] * 4)


def test_deploy_leaves_a_folder_that_is_no_site(tmp_path):
    (mine := tmp_path / "agents" / "flat" / "agent.json").parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match="is not a site"):
        deploy(gridbazaar.load_scenario(small_market()), tmp_path, None)
    assert mine.read_text() == "mine"


def resolving(monkeypatch, family, address):
    found = [(family, socket.SOCK_STREAM, 0, "", (address, 0))]
    monkeypatch.setattr(connection, "getaddrinfo", lambda *_, **__: found)


def test_a_broker_whose_name_is_loopback_says_so(monkeypatch, caplog):
    resolving(monkeypatch, socket.AF_INET, "127.0.1.1")
    with caplog.at_level(logging.WARNING):
        Broker(Identity.generate("broker"), Roster("operator", []), "tcp://shed:0").close()
    assert "'shed' stands for 127.0.1.1" in caplog.text


def test_a_name_with_only_an_ipv6_address_is_served_and_reached(monkeypatch):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 here")
    resolving(monkeypatch, socket.AF_INET6, "::1")
    own, ann, stop = Identity.generate("broker"), Identity.generate("ann"), Event()
    broker = Broker(own, Roster("operator", [ann.pass_for(own.public_key)]), "tcp://shed:0")
    Thread(target=broker.serve, args=[stop]).start()
    try:
        address = BrokerAddress(f"tcp://shed:{broker.endpoint.rpartition(':')[2]}", own.public_key)
        with closing(connection.Link(address, [ann], PATIENCE)) as link:
            assert wait_until(lambda: link.receive(0.1))[0].agents == ["ann"]
    finally:
        stop.set()


def test_no_deadline_runs_out_while_an_agent_compiles(exchange):
    def slow_agent():
        with closing(connection.Link(exchange.address, [exchange.identities["ann"]], 60)) as link:
            while_connected(link, "ann", lambda: time.sleep(4))
            link.post([Fault(run="r", day=0, round=0, agent="ann", reason="ready")])
            time.sleep(1)

    operator = exchange.identities["operator"]
    with closing(connection.Link(exchange.address, [operator], 60)) as link:
        client = OperatorClient(link, deadline=2)
        (thread := Thread(target=slow_agent)).start()
        client.gather({"ann"}, 60)
        [answer] = client.ask([Open(run="r", day=0, round=0, agent="ann")])
        thread.join()
    assert answer.reason == "ready"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_compiled_again(tmp_path, suffix):
    (source := tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")

    def compiled():
        module = {"__name__": "builtins"}
        exec(compile(source.read_text(), source, "exec"), module)
        tolerate_damage(kernel := numba.njit(cache=True)(module["double"]))
        assert kernel(2) == 4
        return kernel

    compiled()
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert [bool(compiled().stats.cache_hits) for _ in range(2)] == [False, True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux bounds a process's memory")
def test_a_message_of_many_parts_cannot_take_more_than_the_brokers_allowance(deployed):
    psutil = pytest.importorskip("psutil")
    site = deployed(small_market())
    site.start_broker("--memory", 256)
    site.wait_for_log("broker", "listening")
    broker = psutil.Process(site.processes["broker"].pid)
    folder, most = site.root / "agents" / "flat", broker.memory_info().rss
    allowed = most + 1.5 * 256 * 2**20
    address = sites.address_of(sites.read_agent_file(folder).broker, None)
    with ExitStack() as stack:
        stack.callback((context := zmq.Context()).destroy, 0)
        peer = Peer(context, address, sites.read_identity(folder, "flat"))
        peer.socket.disable_monitor()
        dropped = peer.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, "inproc://dropped")
        peer.socket.send_multipart([bytes(2**24)] * 40, copy=False)
        end = time.monotonic() + PATIENCE
        while not dropped.poll(20) and time.monotonic() < end:
            with suppress(psutil.NoSuchProcess):
                most = max(most, broker.memory_info().rss)
    assert time.monotonic() < end and most < allowed
