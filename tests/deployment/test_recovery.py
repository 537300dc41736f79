"""A deployment's real processes, started in odd orders, killed and restarted."""

import json
import signal
import subprocess
import sys

import pytest
from broker.harness import gate, small_market
from support import ROOT, battery, home, load, paid_by

from gridbazaar import load_result

EVERYONE = ("operator", "utility", "villa", "gate")


def start_all(site, operator_options=()):
    site.start_agents("villa")
    site.start_agents("operator", options=operator_options)
    site.start_agents("utility", "flat")
    site.start_agents("gate")
    site.start_broker()


def test_agents_that_start_before_the_broker_get_the_in_process_result(deployed):
    store = {"name": "store", "kind": "storage", "markup": 1.1, "devices": [battery(20, 2, 4)]}
    site = deployed(small_market(store, days=2, mechanism="mem-doa"))
    site.start_agents("operator", "utility", "store", options=["--log-json"])
    site.start_agents("villa", "flat")
    site.wait_for_log("operator", "waiting for 4 agents")
    site.start_broker()
    site.finish("operator", "villa")
    expected = site.undisturbed()
    assert list(site.table("prices")["price"]) == pytest.approx(expected.prices["price"], abs=1e-9)
    assert site.cost() == pytest.approx(expected.total_cost, abs=1e-9)
    assert dict(site.table("bills")[["agent", "paid"]].values) == pytest.approx(paid_by(expected))
    site.check_accounts()
    assert set(site.table("schedules")["device"]) == {"net"}
    assert site.summary()["total_cost"] is None
    lines = [json.loads(line) for line in site.log("operator").splitlines()]
    assert [line["round"] for line in lines if "round" in line] == list(expected.rounds["round"])
    site.restart("operator")
    site.finish("operator")
    site.check_accounts()
    site.processes["broker"].terminate()
    site.finish("broker")


@pytest.mark.parametrize("victim", ["villa", "broker", "operator"])
def test_a_killed_process_restarts_by_the_same_command(deployed, tmp_path, victim):
    site = deployed(small_market(gate(tmp_path, day=1), days=3))
    start_all(site)
    site.wait_at_gate()
    site.kill(victim)
    site.open_gate()
    site.restart(victim)
    site.finish(*EVERYONE)
    expected = site.undisturbed()
    assert site.cost() == pytest.approx(expected.total_cost, rel=1e-3)
    assert site.summary()["missing"] == []
    site.check_accounts()
    assert site.journal("SELECT count(*) FROM exchanges") == [(0,)]
    if victim == "operator":
        assert "resuming run" in site.log("operator")
        assert "afresh" not in site.log("operator")
        assert site.log("operator").count("day 0 is settled") == 1


def test_rounds_that_do_not_replay_cost_only_the_day_in_progress(deployed, tmp_path):
    site = deployed(small_market(gate(tmp_path, day=1), days=3))
    start_all(site)
    site.wait_at_gate()
    site.processes["operator"].terminate()
    assert site.exit_status("operator") == 128 + signal.SIGTERM
    settled = site.journal("SELECT * FROM days")
    # As if a later release had quoted other prices.
    site.journal("UPDATE exchanges SET asked = x'00' WHERE number > 2")
    site.open_gate()
    site.restart("operator")
    site.finish(*EVERYONE)
    assert "cleared afresh" in site.log("operator")
    assert site.journal("SELECT * FROM days WHERE day = 0") == settled
    assert site.cost() == pytest.approx(site.undisturbed().total_cost, rel=1e-3)
    site.check_accounts()

    bills = site.table("bills")
    site.restart("operator")
    site.finish("operator")
    assert "settled already" in site.log("operator")
    assert site.table("bills").equals(bills)

    site.deploy(small_market(days=3))
    site.restart("operator")
    assert site.exit_status("operator") == 2
    assert "before the last deploy" in site.log("operator")
    assert site.table("bills").equals(bills)


def test_an_agent_that_was_dead_at_settlement_gets_its_bill_later(deployed, tmp_path):
    site = deployed(small_market(gate(tmp_path), deadline=4))
    site.start_broker()
    site.start_agents("operator")
    site.start_agents("flat")
    site.start_agents("gate", "utility", "villa")
    site.wait_at_gate()
    site.kill("flat")
    site.open_gate()
    site.finish("operator")
    assert "flat" in site.summary()["missing"]
    assert "agent 'flat' is missing" in site.log("operator")
    held = site.table("schedules").query("agent == 'flat'")["power"]
    assert list(held) == pytest.approx([1, 2, 1, 3], abs=1e-6)

    site.restart("operator")
    site.wait_for_log("operator", "settled already")
    site.start("status", "status", site.root, "--json")
    site.finish("status")
    assert "flat" in json.loads(site.log("status"))["absent"]
    site.restart("flat")
    site.finish("operator", "flat", "gate")
    site.check_accounts()


def test_an_agent_that_starts_late_joins_the_day(deployed, tmp_path):
    site = deployed(small_market(gate(tmp_path)))
    site.start_broker()
    site.start_agents("gate", "utility", "flat")
    site.wait_for_log("broker", "connected: ")
    site.start_agents("operator", options=["--gather", 0.2])
    site.wait_at_gate()
    site.start("status", "status", site.root / "broker", "--wait", 100)
    site.finish("status")
    assert "running, day 0, round 3, imbalance" in site.log("status")
    assert "Connected (4): flat, gate, operator, utility\nAbsent (1): villa" in site.log("status")
    site.start_agents("villa")
    site.wait_for_log("broker", "connected: 'villa'")
    site.open_gate()
    site.finish("operator", "gate", "villa")
    assert site.summary()["missing"] == []
    assert site.cost() == pytest.approx(site.undisturbed().total_cost, rel=1e-3)


def test_without_its_only_supplier_the_day_fails_and_can_be_run_again(deployed):
    market = small_market()
    site = deployed({**market, "agents": market["agents"][:2]})
    site.start_broker()
    site.start_agents("flat")
    site.wait_for_log("broker", "connected: 'flat'")
    site.start_agents("operator", options=["--gather", 0.2])
    assert site.exit_status("operator") == site.exit_status("flat") == 3
    summary = site.summary()
    assert (summary["status"], summary["missing"]) == ("infeasible", ["utility"])
    assert "shortfall" in summary["reason"]
    assert site.journal("SELECT * FROM days") == []

    site.start_agents("flat", "utility")
    site.start_agents("operator")
    site.finish("operator", "flat")
    site.check_accounts()


def test_a_day_that_failed_is_cleared_again_when_the_supplier_returns(deployed, tmp_path):
    market = small_market(gate(tmp_path, quote=1), deadline=4, max_rounds=150)
    # Held at the first bid, the supply cannot match a demand that is fixed.
    del market["agents"][2]
    site = deployed(market)
    site.start_broker()
    site.start_agents("operator")
    site.start_agents("utility")
    site.start_agents("gate", "flat")
    site.wait_at_gate()
    site.kill("utility")
    site.open_gate()
    site.wait_for_log("operator", "day 0 failed")
    site.restart("utility")
    site.finish("operator", "utility", "gate")
    assert site.cost() == pytest.approx(site.undisturbed().total_cost, rel=1e-3)


@pytest.mark.parametrize("lacking", ["broker", "operator"])
def test_out_of_reach_is_exit_status_4(deployed, lacking):
    site = deployed(small_market())
    if lacking == "operator":
        site.start_broker()
        site.wait_for_log("broker", "listening")
    site.start_agents("flat", options=["--wait", 3 if lacking == "operator" else 0.3])
    assert site.exit_status("flat") == 4
    assert f"the {lacking}" in site.log("flat")
    assert "Traceback" not in site.log("flat")


def test_a_client_with_only_pyzmq_and_msgpack_joins(deployed):
    site = deployed(small_market(home("guest", load([1, 0, 2, 1, 3, 1, 0, 2])), days=2))
    site.start_broker()
    site.start_agents("operator", "utility", "flat", "villa")
    source = ROOT / "examples" / "plain_client.py"
    assert "gridbazaar" not in source.read_text()
    command = [sys.executable, source, site.root / "agents" / "guest"]
    client = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert client.returncode == 0, client.stderr
    site.finish("operator")
    expected = site.undisturbed()
    assert list(site.table("prices")["price"]) == pytest.approx(expected.prices["price"], abs=1e-3)
    paid = sum(float(line.split()[-1]) for line in client.stdout.splitlines())
    assert paid == pytest.approx(paid_by(expected)["guest"], rel=5e-3)


def test_a_replay_that_clears_within_the_day_resumes_with_its_positions(deployed):
    """The operator's journal is cut back to the middle of the first day."""
    lasting = {"kind": "error", "size": 0.3, "hours": 12}
    market = small_market(home("unsure", load(1), forecast=lasting), days=2)
    site = deployed(market | {"time": market["time"] | {"intraday": "12h"}})
    expected = paid_by(site.undisturbed())
    site.start_broker()
    site.start_agents("operator")
    site.start_agents("utility", "villa", "flat", "unsure")
    site.finish("operator", "utility")
    for table in ("days", "bills", "rounds"):
        site.journal(f"DELETE FROM {table} WHERE day > 0")
    for label in ("operator", "utility"):
        site.restart(label)
    site.finish("operator", "utility")
    bills = site.table("bills").set_index("agent")
    assert bills["paid"].to_dict() == pytest.approx(expected, abs=1e-6)
    assert abs(bills.loc["unsure", "intraday"]) > 0.01
    own = load_result(site.out / "agents" / "unsure")
    assert (own.summary["days_settled"], len(own.schedules)) == (2, 8)
    assert own.summary["paid"] == pytest.approx(expected["unsure"], abs=1e-6)
