"""A link that hosts many agents may exchange whole sheets, under the same rules as messages."""

import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from broker.harness import PATIENCE, small_market
from broker.wire import batch, bid, frame, message
from support import battery, home, load

import gridbazaar
from gridbazaar.agents.validation import AnswerValidator
from gridbazaar.broker import sheet_frames
from gridbazaar.broker.agent_client import AgentWorkers
from gridbazaar.broker.connection import Link
from gridbazaar.broker.fork_server import ChildReports
from gridbazaar.broker.operator_client import OperatorClient
from gridbazaar.ledger.charges.base import Levy
from gridbazaar.market.bundles import Alike, Bundle
from gridbazaar.market.sheets import BidSheet, Levies, QuoteSheet
from gridbazaar.protocols import codec
from gridbazaar.protocols.messages import Bid, Bill, Fault, Open, Surcharge, Terms
from gridbazaar.time.horizon import Outlook


def sheet_for(*names, number=1, slots=2, levies=(), **fields):
    count = len(names)
    rows = np.arange(count * slots, dtype=float).reshape(count, slots)
    usual = {
        "outlook": None,
        "levies": Levies(dict(enumerate(levies)), count, slots),
        "markets": np.arange(count) % 2,
    }
    return QuoteSheet(
        **{"run": "r", "day": 0, "round": number, "phase": "price"},
        agents=np.arange(count),
        everyone=list(names),
        commitments=np.arange(count),
        rows=Terms(np.array([[0.1] * slots, [0.2] * slots]), rows, rows + 1),
        draws=np.linspace(0, 0.9, count),
        **usual | fields,
    )


def bids(*names, number=1, values=None):
    values = range(2 * len(names)) if values is None else values
    power = struct.pack(f"<{len(values)}d", *values)
    return frame("bids", run="r", day=0, round=number, agents=names, power=power)


@pytest.fixture
def client(exchange):
    with closing(Link(exchange.address, [exchange.identities["operator"]], PATIENCE)) as link:
        yield OperatorClient(link, PATIENCE)


def usable(client, sheet, answer):
    """The bids that the operator accepts, and why it lacks the others."""
    assert not client.gather(sheet.names, PATIENCE)
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(client.ask, sheet)
        answer()
        answers, validator = asking.result(), AnswerValidator()
    if isinstance(answers, BidSheet):
        taken = validator.take_sheet(answers, sheet.slots)
    else:
        taken = validator.take(sheet, answers, sheet.slots)
    return {one.agent: one.power.tolist() for one in taken}, validator.missing


@pytest.mark.parametrize("limit", [codec.MAX_FRAME_BYTES, 330])
def test_a_sheet_arrives_as_the_very_quotes_that_it_stands_for(limit, monkeypatch):
    monkeypatch.setattr(codec, "MAX_FRAME_BYTES", limit)
    fee = Levy((Surcharge(np.zeros(2), np.full(2, 0.05)),), shift=np.full(2, 0.01))
    sheet = sheet_for(*"abcde", levies=[fee, fee, Levy(), fee, fee], outlook=Outlook(0.1, 0.3))
    payloads = list(sheet_frames.packed_quotes(sheet, np.array([0, 1, 2, 4])))
    assert (len(payloads) > 1) == (limit == 330)
    arrived = [quote for p in payloads for quote in sheet_frames.quotes_in(codec.decode(p))]
    assert list(codec.pack(arrived)) == list(codec.pack([sheet[n] for n in (0, 1, 2, 4)]))


def test_only_a_link_that_asks_gets_a_sheet(exchange, client):
    host, cy = exchange.join("ann", "bob", sheets=True), exchange.join("cy")

    def answer():
        quotes = host.expect("quotes")
        assert (quotes["agents"], quotes["price_of"]) == (["ann", "bob"], [0, 1])
        assert quotes["prices"] == [struct.pack("<2d", price, price) for price in (0.1, 0.2)]
        assert struct.unpack("<4d", quotes["anchors"]) == (0, 1, 2, 3)
        assert [one["type"] for one in cy.expect("batch")["messages"]] == ["quote"]
        host.send(bids("bob", "ann"))
        cy.send(batch(bid("cy"), values=(7, 8)))

    found = usable(client, sheet_for("ann", "bob", "cy"), answer)
    assert found == ({"ann": [2, 3], "bob": [0, 1], "cy": [7, 8]}, {})


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (bids("ann", "cy"), "forbidden"),
        (bids("ann", "bob", values=(1, 2, 3)), "malformed"),
        (bids("ann", values=()), "malformed"),
        (bids(), "malformed"),
        (next(sheet_frames.packed_quotes(sheet_for("cy"), np.array([0]))), "forbidden"),
    ],
)
def test_the_broker_passes_on_only_whole_rows_for_the_links_own_agents(payload, code, exchange):
    operator, cy = exchange.join("operator"), exchange.join("cy", sheets=True)
    host = exchange.join("ann", "bob", sheets=True)
    host.send(payload)
    assert host.expect("error")["code"] == code
    assert operator.all_so_far() == cy.all_so_far() == []


@pytest.mark.parametrize(
    ("sent", "fields", "cause"),
    [
        ([bids("ann", "bob", values=(0, 1, 2, np.nan))], {}, "not 2 finite numbers"),
        ([bids("ann"), bids("bob", values=(1, 2, 3))], {}, "not 2 finite numbers"),
        ([bids("ann", "bob")], {"extra_rows": {1: {"reserve": 0}}}, "does not cover the products"),
    ],
)
def test_an_unusable_row_costs_only_its_own_agent(sent, fields, cause, exchange, client):
    host = exchange.join("ann", "bob", sheets=True)

    def answer():
        host.expect("quotes")
        for payload in sent:
            host.send(payload)

    taken, missing = usable(client, sheet_for("ann", "bob", **fields), answer)
    assert taken == {"ann": [0, 1]}
    assert cause in missing["bob"]


def test_a_late_or_repeated_row_is_turned_down(exchange, client):
    host = exchange.join("ann", "bob", "cy", sheets=True)

    def answer():
        host.expect("quotes")
        for payload in (bids("cy", number=6), bids("ann", number=7), bids("bob", "ann", number=7)):
            host.send(payload)
        errors = [host.expect("error") for _ in range(2)]
        assert [(e["agent"], e["code"]) for e in errors] == [("cy", "stale"), ("ann", "duplicate")]
        host.send(bids("cy", "cy", number=7))

    taken, _ = usable(client, sheet_for("ann", "bob", "cy", number=7), answer)
    assert taken == {"ann": [0, 1], "bob": [0, 1], "cy": [0, 1]}


def test_rows_that_are_left_out_run_into_the_deadline(exchange, client):
    host, client.deadline = exchange.join("ann", "bob", sheets=True), 2
    found = usable(
        client, sheet_for("ann", "bob"), lambda: host.expect("quotes") and host.send(bids("ann"))
    )
    assert found == ({"ann": [0, 1]}, {"bob": "it did not answer in time"})
    assert client.silent == {"bob"}


def test_a_sheet_that_was_lost_with_its_link_comes_again_as_messages(exchange, client):
    host = exchange.join("ann", "bob", sheets=True)

    def answer():
        host.expect("quotes")
        successor = exchange.join("ann", "bob")
        assert [one["agent"] for one in successor.expect("batch")["messages"]] == ["ann", "bob"]
        successor.send(batch(bid("ann"), bid("bob")))

    assert usable(client, sheet_for("ann", "bob"), answer) == ({"ann": [1, 2], "bob": [1, 2]}, {})


class Literal(gridbazaar.Strategy):
    def bid(self, quote):
        assert type(quote) is gridbazaar.Quote
        return np.minimum(quote.price, 0.2)


def test_a_host_answers_the_latest_sheet_and_one_of_another_length_with_faults(tmp_path):
    loaded = gridbazaar.load_scenario(small_market(home("own", strategy=Literal)))
    agents = [(spec, tmp_path) for spec in loaded.participants]
    workers = AgentWorkers(agents, loaded.setting, ChildReports(tmp_path))

    def answered(*requests):
        answers = []
        for some in requests:
            workers.add(some)
        workers.work(answers.extend)
        return sorted((one.agent, one.round, type(one)) for one in answers)

    answered([Open(run="r", day=0, round=0, agent=name) for name in ("own", "villa")])
    first, second = (sheet_for("villa", "own", "stranger", number=n, slots=4) for n in (1, 2))
    assert answered(first, second) == [("own", 2, Bid), ("villa", 2, Bid)]
    assert answered(sheet_for("villa", number=3, slots=3)) == [("villa", 3, Fault)]


def test_sheets_give_the_prices_of_one_process_with_fees_and_a_strategy(monkeypatch):
    homes = [home(f"h{n}", load([1, n, 2, 3] * 2), battery(4 + n, 1)) for n in range(4)]
    charges = [{"kind": "energy_fee", "import": 0.05, "export": 0.01}, {"kind": "vat", "rate": 0.2}]
    charges.append({"kind": "peak_charge", "price": 1, "agents": ["h0"]})
    market = small_market(*homes, home("own", strategy=Literal), days=2, charges=charges)
    rows, ask = [], OperatorClient.ask

    def counting(self, requests):
        answers = ask(self, requests)
        rows.append(len(answers.places) if isinstance(answers, BidSheet) else 0)
        return answers

    monkeypatch.setattr(OperatorClient, "ask", counting)
    result = gridbazaar.run(market, "processes", processes=2, strict=True).require_converged()
    assert max(rows) >= 4
    expected = gridbazaar.run(market)
    assert list(result.prices["price"]) == pytest.approx(expected.prices["price"], abs=1e-9)
    assert list(result.bills["paid"]) == pytest.approx(expected.bills["paid"], abs=1e-9)


def many(model, *names, matrices=()):
    packed = [struct.pack(f"<{len(values)}d", *values) for values in matrices]
    return frame("many", arrays=[], messages=[model], agents=names, matrices=packed)


def joined(client, answer):
    """The ranges that the operator accepts, and why it lacks the others."""
    asked = Bundle([Alike(Open(run="r", day=0, round=0, agent=""), ["ann", "bob", "cy"])])
    assert not client.gather(asked.names, PATIENCE)
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(client.ask, asked)
        answer()
        answers, validator = Bundle.of(asking.result()), AnswerValidator()
    ranges = {j.agent: j.ranges["energy"] for j in validator.take_bundle(asked, answers, 2)}
    return {name: [*r.lower, *r.upper] for name, r in ranges.items()}, validator.missing


@pytest.mark.parametrize(
    ("upper", "of_bob", "cause"),
    [
        ((5, 6, 7, 8), {"bob": [3, 4, 7, 8]}, None),
        ((5, 6, 7, 0), {}, "lower bound above its upper"),
        ((5, 6, 7, np.inf), {}, "not 2 finite numbers"),
    ],
)
def test_a_link_that_asks_for_bundles_joins_with_one_frame(upper, of_bob, cause, exchange, client):
    host, cy = exchange.join("ann", "bob", bundles=True), exchange.join("cy", sheets=True)

    def answer():
        opening = host.expect("many")
        assert (opening["agents"], opening["messages"][0]["type"]) == (["ann", "bob"], "open")
        assert [one["agent"] for one in cy.expect("batch")["messages"]] == ["cy"]
        model = message("join", "", 0, ranges={})
        host.send(many(model, "ann", "bob", matrices=[(1, 2, 3, 4), upper]))
        cy.send(batch(message("join", "cy", 0, ranges={"energy": {"lower": 0, "upper": 0}})))

    taken, missing = joined(client, answer)
    assert taken == {"ann": [1, 2, 5, 6], "cy": [1, 2, 1, 2], **of_bob}
    assert cause in missing["bob"] if cause else not missing


@pytest.mark.parametrize(
    "payload",
    [many(message("receipt", "ann"), "ann", "cy"), many(message("open", "ann"), "ann", "bob")],
)
def test_a_bundle_cannot_speak_for_another_link_or_for_the_operator(payload, exchange):
    operator, host = exchange.join("operator"), exchange.join("ann", "bob", bundles=True)
    host.send(payload)
    assert host.expect("error")["code"] == "forbidden"
    assert operator.all_so_far() == []


@pytest.mark.parametrize("limit", [codec.MAX_FRAME_BYTES, 260])
def test_many_bills_arrive_as_the_very_bills_that_they_stand_for(limit, monkeypatch):
    monkeypatch.setattr(codec, "MAX_FRAME_BYTES", limit)
    address, price = {"run": "r", "day": 0, "round": 3}, np.array([0.1, 0.2])
    model = Bill(
        **address, agent="", power=price, price=price, paid=0, items={"bought": 0, "vat": 0}
    )
    power, due = (
        np.array([[1.0, 2], [3, 4], [0, 0]]),
        np.array([[0.6, 0.5, 0.1], [1.1, 1.1, 0], [0] * 3]),
    )
    frames = [*map(codec.decode, sheet_frames.packed_alike(Alike(model, [*"abc"], (power, due))))]
    assert (len(frames) > 1) == (limit == 260)
    bills = Bundle([sheet_frames.alike_in(one, codec.requests_in(one)) for one in frames])
    assert [(one.agent, one.power.tolist(), one.paid, one.items) for one in bills] == [
        ("a", [1, 2], 0.6, {"bought": 0.5, "vat": 0.1}),
        ("b", [3, 4], 1.1, {"bought": 1.1}),
        ("c", [0, 0], 0, {}),
    ]
