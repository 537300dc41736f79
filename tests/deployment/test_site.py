"""What `deploy` writes, and what the commands make of a folder that is wrong."""

import json
import resource
import socket
import sqlite3
import stat
from contextlib import closing
from dataclasses import replace
from itertools import chain

import pytest
from broker.harness import DEVICE, small_market, write_scenario
from support import SHARED, home, load, needs_shared

import gridbazaar
from gridbazaar.broker.connection import require_descriptors
from gridbazaar.common.errors import InputError
from gridbazaar.deployment.agent_folders import read_agent_folders
from gridbazaar.deployment.deploy import deploy
from gridbazaar.deployment.operator_journal import OperatorJournal
from gridbazaar.scenario.bundled import bundled


def write_site(folder, market, endpoint=None, rekey=()):
    scenario = gridbazaar.load_scenario(write_scenario(folder, market))
    return deploy(scenario, folder / "site", endpoint, rekey)


def keys(folder):
    return {path.parent.name: path.read_text() for path in folder.glob("site/**/secret.key")}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_round_trip(source, site):
    whole = gridbazaar.load_scenario(source)
    # Those in the middle of a large group add nothing.
    kept = {agent.name: agent for agent in (*whole.agents[:6], *whole.agents[-6:], whole.operator)}
    kept |= {
        agent.name: agent for agent in whole.agents if agent.under or agent.kind == "aggregator"
    }
    deploy(replace(whole, agents=tuple(kept.values())), site, None)
    sites = [site, *site.glob("areas/*")]
    found = (read_agent_folders(sorted((one / "agents").iterdir())) for one in sites)
    for agent_folder in chain.from_iterable(found):
        spec, before = agent_folder.spec, kept.pop(agent_folder.spec.name)
        # Each site knows only its own members.
        assert spec.member == before.model_copy(update={"under": None}).member
        assert [(type(d), d.model_dump(mode="json")) for d in spec.devices] == [
            (type(d), d.model_dump(mode="json")) for d in before.devices
        ]
        if spec.kind == "operator":
            assert agent_folder.setting.model_dump(mode="json") == whole.setting.model_dump(
                mode="json"
            )
    assert not kept


@pytest.mark.parametrize("name", sorted(bundled()))
def test_every_bundled_scenario_survives_its_folders(tmp_path, name):
    assert_round_trip(name, tmp_path)


@needs_shared
@pytest.mark.parametrize("name", ["nwulu-1", "jordehi", "brooks"])
def test_the_papers_scenarios_survive_their_folders(tmp_path, name):
    assert_round_trip(SHARED / "scenarios" / f"{name}.yaml", tmp_path)


def test_a_folder_holds_only_its_owners_things(tmp_path):
    (tmp_path / "heater.py").write_text(f"import heater_parts\n{DEVICE}")
    (tmp_path / "heater_parts.py").write_text("")
    slow = home("slow", load(1), strategy="plug:Slow", options={"seconds": 0})
    heated = home("heated", {"kind": "heater:Heater", "wanted": 2}, load(7.125))
    write_site(tmp_path, {**small_market(slow, heated), "programs": {"customers": "villa"}})
    site, secrets = tmp_path / "site", keys(tmp_path)
    assert len(set(secrets.values())) == 7
    for path in (site, *site.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    for path, content in contents(site).items():
        owner, text = path.parent.name, content.decode()
        assert not any(key.strip() in text for name, key in secrets.items() if name != owner)
        assert "7.125" not in text or owner == "heated"
        assert "villa" not in text or owner in ("villa", "operator", "broker")
    plug_ins = {f"{path.parent.name}/{path.name}" for path in site.rglob("*.py")}
    assert plug_ins == {"slow/plug.py", "heated/heater.py", "heated/heater_parts.py"}
    (tmp_path / "heater.py").unlink()
    [agent_folder] = read_agent_folders([site / "agents" / "heated"])
    assert agent_folder.spec.devices[0].wanted == 2


def test_adding_revoking_and_rekeying_leave_the_other_keys(tmp_path):
    write_site(tmp_path, small_market(home("leaver", load(1))), "tcp://127.0.0.1:6001")
    before = keys(tmp_path)
    changes = write_site(tmp_path, small_market(home("newcomer", load(1))), rekey=["flat"])
    after = keys(tmp_path)
    assert (changes.new_keys, changes.revoked) == (["flat", "newcomer"], ["leaver"])
    assert changes.endpoint == "tcp://127.0.0.1:6001"
    assert {name for name in before if after.get(name) != before[name]} == {"flat", "leaver"}
    assert "leaver" not in (tmp_path / "site/broker/broker.json").read_text()


def test_a_running_broker_follows_a_new_deploy(deployed):
    site = deployed(small_market(home("leaver", load(1))))
    site.start_broker()
    site.start_agents("leaver")
    site.wait_for_log("leaver", "connected")
    site.deploy(small_market(home("newcomer", load(1))))
    site.start_agents("newcomer")
    assert site.exit_status("leaver") == 2
    assert "revoked" in site.log("leaver")
    site.wait_for_log("broker", "connected: 'newcomer'")
    site.processes["newcomer"].terminate()
    site.finish("newcomer")


def test_odd_names_stay_inside_the_site(tmp_path):
    names = ["../up", "a/b", "..", "-x", "Müller & Söhne", "é" * 150]
    write_site(tmp_path, small_market(*(home(name, load(1)) for name in names)))
    agent_folders = read_agent_folders(list((tmp_path / "site" / "agents").iterdir()))
    assert {agent_folder.spec.name for agent_folder in agent_folders} >= set(names)
    assert {path.name for path in (tmp_path / "site").iterdir()} == {"agents", "broker"}


@pytest.mark.parametrize(
    ("further", "options", "cause"),
    [
        ([], {"endpoint": "localhost:5555"}, "not an address such as"),
        ([], {"endpoint": "tcp://*:5555"}, "nobody can connect"),
        ([], {"rekey": ["vila"]}, "did you mean 'villa'"),
        ([home("Flat", load(1))], {}, "differ only in case"),
        ([home("odd", strategy="plug:Absent")], {}, "agent 'odd'.*Absent"),
    ],
)
def test_a_deploy_that_is_refused_changes_nothing(tmp_path, further, options, cause):
    write_site(tmp_path, small_market())
    before = contents(tmp_path / "site")
    with pytest.raises(InputError, match=cause):
        write_site(tmp_path, small_market(*further), **options)
    assert contents(tmp_path / "site") == before


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("agent.json", lambda text: text.replace('"format": 1', '"format": 2'), "upgrade"),
        ("agent.json", lambda text: text[:50], r"agent\.json: .*line"),
        (
            "agent.json",
            lambda text: text.replace("3.0\n", "3.0, 1\n"),
            "5 values, but there are 4 slots",
        ),
        ("secret.key", lambda text: text[:20], "a key of 40 characters"),
        ("secret.key", lambda text: "#" * 40, "a key of 40 characters"),
    ],
)
def test_a_damaged_folder_is_named(tmp_path, name, change, cause):
    write_site(tmp_path, small_market())
    path = tmp_path / "site" / "agents" / "flat" / name
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=cause):
        read_agent_folders([path.parent])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_folder_saved_on_windows_is_read(tmp_path, encoding):
    write_site(tmp_path, small_market())
    folder = tmp_path / "site" / "agents" / "flat"
    for path in folder.iterdir():
        path.write_text(path.read_text(), encoding, newline="\r\n")
    [agent_folder] = read_agent_folders([folder])
    assert list(agent_folder.spec.devices[0].power) == [1, 2, 1, 3]


def test_folders_of_two_sites_cannot_share_a_process(tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        write_site(tmp_path / name, small_market())
    with pytest.raises(InputError, match="another site"):
        read_agent_folders([tmp_path / "one/site/agents/flat", tmp_path / "two/site/agents/villa"])


def test_a_port_in_use_is_bad_input(deployed):
    site = deployed(small_market())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site.start_broker("--bind", f"tcp://127.0.0.1:{taken.getsockname()[1]}", "--log-json")
        assert site.exit_status("broker") == 2
    assert "in use" in json.loads(site.log("broker"))["message"]


def test_too_few_file_descriptors_is_an_error_at_the_start(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, 256))
    with pytest.raises(InputError, match=r"300 connections need 364 file descriptors.*is 256"):
        require_descriptors(300, "pack them")


def test_a_journal_that_is_not_ours_to_resume_is_refused_and_kept(tmp_path):
    path = tmp_path / "journal.sqlite"
    OperatorJournal(path, "one market").close()
    with pytest.raises(InputError, match="another --out"):
        OperatorJournal(path, "another market")
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="upgrade"):
        OperatorJournal(path, "one market")
    path.write_text("Somebody's notes. " * 20)
    with pytest.raises(InputError, match="not a database"):
        OperatorJournal(path, "one market")
    assert path.read_text().startswith("Somebody's")
