"""The operator's deadlines, and a host's handling of a strategy that hangs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

import numpy as np
import pytest
from broker.harness import PATIENCE, small_market, wait_until
from broker.wire import batch, bid
from support import home

import gridbazaar
from gridbazaar.broker.courier import LAPSES_PER_DAY, Courier
from gridbazaar.broker.fork_server import Dropbox
from gridbazaar.broker.lanes import Lanes
from gridbazaar.broker.link import Link
from gridbazaar.protocols.messages import Quote

RELEASE = Event()


class Stuck(gridbazaar.Strategy):
    def bid(self, quote):
        RELEASE.wait(PATIENCE)
        return np.ones(4)


def quotes(number, *names):
    terms = dict.fromkeys(("price", "anchor", "stiffness"), np.ones(4))
    return [Quote(run="r", day=0, round=number, agent=name, **terms) for name in names]


@pytest.fixture
def courier(exchange):
    with closing(Link(exchange.address, [exchange.identities["operator"]], PATIENCE)) as link:
        yield Courier(link, PATIENCE)


def asked_while(courier, requests, answer):
    with ThreadPoolExecutor(1) as pool:
        answers = pool.submit(courier.ask, requests)
        answer()
        return [(one.agent, one.round) for one in answers.result()]


def test_stale_and_duplicate_answers_get_errors(exchange, courier):
    ann, bob = exchange.join("ann"), exchange.join("bob")
    assert courier.gather(["ann", "bob"], PATIENCE) == set()

    def answer():
        ann.expect("batch"), bob.expect("batch")
        ann.send(batch(bid("ann", 6), bid("ann", 7), bid("ann", 7)))
        assert [ann.expect("error")["code"] for _ in range(2)] == ["stale", "duplicate"]
        bob.send(batch(bid("bob", 7)))

    assert asked_while(courier, quotes(7, "ann", "bob"), answer) == [("ann", 7), ("bob", 7)]


def test_a_silent_agent_is_waited_for_once_and_again_when_it_stirs(exchange, courier):
    ann = exchange.join("ann")
    courier.gather(["ann"], PATIENCE)
    courier.deadline = 0.05
    assert courier.ask(quotes(1, "ann")) == []
    courier.deadline = 10 * PATIENCE
    assert courier.ask(quotes(2, "ann")) == []
    ann.send(batch(bid("ann", 1)))
    assert courier.gather(["ann"], PATIENCE) == set()
    assert asked_while(courier, quotes(3, "ann"), lambda: answer_round(ann, 3)) == [("ann", 3)]


def answer_round(peer, number):
    while peer.receive().get("messages", [{}])[0].get("round") != number:
        pass
    peer.send(batch(bid("ann", number)))


def test_an_agent_that_is_always_late_stops_being_waited_for(exchange, courier):
    ann = exchange.join("ann")
    courier.gather(["ann"], PATIENCE)
    courier.deadline = 0.01
    for number in range(LAPSES_PER_DAY):
        assert "ann" not in courier.silent
        courier.ask(quotes(number, "ann"))
        ann.expect("batch")
        ann.send(batch(bid("ann", number)))
        wait_until(lambda: courier.listen() or any(f["type"] == "error" for f in ann.all_so_far()))
    assert courier.silent == {"ann"}


def test_a_hung_strategy_does_not_hold_up_the_others_in_its_process(tmp_path):
    market = small_market(home("stuck", strategy=Stuck), home("calm", strategy=Calm), deadline=8)
    loaded, answers = gridbazaar.load_scenario(market), []
    agents = [(spec, tmp_path) for spec in loaded.participants]
    lanes = Lanes(agents, loaded.setting, Dropbox(tmp_path))

    def answered(count):
        wait_until(lambda: lanes.work(answers.extend) or len(answers) >= count)
        return {(answer.agent, answer.round) for answer in answers}

    try:
        for number in (1, 2, 3):
            lanes.add(quotes(number, "stuck", "calm", "flat"))
            assert answered(2 * number) >= {("calm", number), ("flat", number)}
    finally:
        RELEASE.set()
    wait_until(lambda: ("stuck", 3) in answered(7))


class Calm(gridbazaar.Strategy):
    def bid(self, quote):
        return np.zeros(4)
