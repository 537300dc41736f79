"""Folders, a journal and books as format 1 wrote them, after the first of two days.

They stand for what users have stored, so never write them again: make the code read them.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.broker.keys import Identity
from gridbazaar.deployment.agent_folders import read_agent_folders
from gridbazaar.deployment.member_journal import MemberJournal, history_of
from gridbazaar.deployment.operator_journal import OperatorJournal

STORED = Path(__file__).parent / "format_1_dumps"


def agent_folders(site):
    for path in STORED.glob("*.json"):
        (folder := site / path.stem).mkdir()
        (folder / "agent.json").write_bytes(path.read_bytes())
        (folder / "secret.key").write_text(Identity.generate(path.stem).secret_key)
    return {one.spec.name: one for one in read_agent_folders(list(site.iterdir()))}


def test_a_run_in_format_1_resumes_with_its_settled_day_intact(tmp_path):
    others = agent_folders(tmp_path)
    own = others.pop("operator")
    for name in ("books", "journal"):
        with closing(sqlite3.connect(tmp_path / name)) as database:
            database.executescript((STORED / f"{name}.sql").read_text())
    with closing(sqlite3.connect(tmp_path / "journal")) as database:
        paid = dict(database.execute("SELECT agent, paid FROM bills"))

    host = Host([one.spec for one in others.values()], own.setting)
    with closing(OperatorJournal(tmp_path / "journal", "market")) as journal:
        operator = Operator(own.spec, own.setting, own.members, settled=journal.settled())
        assert {bill.agent: bill.paid for bill in journal.unreceipted()} == {
            name: paid[name] for name in others
        }
    devices = {name: [device.name for device in one.spec.devices] for name, one in others.items()}
    with closing(MemberJournal(tmp_path / "books", devices)) as books:
        books.begin_replay(journal.run)
        for name in others:
            history = history_of(books.all_booked(name))
            assert list(history) == [0]
            host.participants[name].history.update(history)

    assert {request.day for request in operator.outgoing} == {1}
    while not operator.done:
        operator.advance(host.handle(operator.outgoing))
    first, second = operator.days
    assert dict(zip(first.agents, first.accounts.paid, strict=True)) == pytest.approx(paid)
    assert list(first.power[first.agents.index("flat")]) == pytest.approx([1, 2, 1, 3])
    assert second.status == "converged"
