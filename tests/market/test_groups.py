"""Hosts that keep their agents' rows and answer with sums."""

import numpy as np
import pytest
from communities import CASES, assert_identical, community
from msgspec.structs import replace
from support import assert_balanced, power_of

import gridbazaar
from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.market import groups
from gridbazaar.protocols import codec
from gridbazaar.protocols.messages import Join, Quote, Signal, Sums
from gridbazaar.results.build import Record, full_result

NEED_ROWS = ("own tariffs", "mem-doa", "an auction")


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(groups, "LEAST_GROUP", 2)


class Hosts:
    """Three hosts, reached through the codec. `meddle` may change what one of them answers."""

    def __init__(self, written, meddle=None):
        self.loaded, self.meddle, self.sent = gridbazaar.load_scenario(written), meddle, []
        self.hosts = [self.start(number) for number in range(3)]

    def start(self, number):
        return Host(self.loaded.participants[number::3], self.loaded.setting)

    def ask(self, requests):
        answers = []
        for number, host in enumerate(self.hosts):
            own = carried([r for r in requests if r.agent in host.participants], codec.requests_in)
            self.sent += own
            given = self.meddle(self, own) if self.meddle and number == 2 else host.handle(own)
            answers += [
                replace(one, group=f"{number}") if type(one) is Join and one.group else one
                for one in carried(given, codec.answers_in)
            ]
        return answers

    def result(self):
        loaded = self.loaded
        operator = Operator(loaded.operator, loaded.setting, [a.member for a in loaded.agents])
        list(operator.exchanges(self.ask))
        histories = {n: history for host in self.hosts for n, history in host.histories.items()}
        record = Record(
            operator.days, operator.rounds, histories | {"operator": operator.own.history}
        )
        return full_result(loaded, record, "mesa")


def carried(messages, read):
    return [one for payload in codec.pack(messages) for one in read(codec.decode(payload))]


def signal_in(requests, least=0):
    return any(type(one) is Signal and one.number >= least for one in requests)


@pytest.mark.parametrize("case", CASES)
def test_sums_give_the_market_of_single_rows_to_the_last_bit(case, monkeypatch):
    written = community(5, **CASES[case])
    by_rows = Hosts(written).result()
    monkeypatch.setattr(groups, "LEAST_GROUP", 2)
    hosts = Hosts(written)
    assert_identical(hosts.result(), by_rows)
    assert signal_in(hosts.sent) == (case not in NEED_ROWS)
    in_process = gridbazaar.run(written)
    assert in_process.prices.equals(by_rows.prices) and in_process.rounds.equals(by_rows.rounds)


@pytest.mark.parametrize("case", ["one day", "many appliances"])
def test_a_member_of_a_group_gets_no_quote_and_its_rows_travel_only_a_few_times(case, small_groups):
    hosts = Hosts(community(5, **CASES[case]))
    result, signals = hosts.result(), [one for one in hosts.sent if type(one) is Signal]
    assert {one.agent for one in hosts.sent if type(one) is Quote} == {"utility"}
    # The first bids and the last, and before rounding the anchors to return to if it fails.
    assert sum(one.wants is not None for one in signals) == 3 * (2 + (case != "one day"))
    assert result.summary["rounds"] > 15


def test_a_group_too_large_for_a_frame_is_divided(small_groups, monkeypatch):
    whole = gridbazaar.run(community(1))
    monkeypatch.setattr(groups, "_MOST_NUMBERS", 300)
    hosts = Hosts(community(1))
    assert hosts.result().prices.equals(whole.prices)
    assert len({one.agent for one in hosts.sent if type(one) is Signal}) == 6


def test_a_repeated_signal_gets_the_same_answer(small_groups):
    def twice(hosts, requests):
        if signal_in(requests):
            hosts.hosts[2].handle([one for one in requests if type(one) is Signal])
        return hosts.hosts[2].handle(requests)

    written = community(2)
    assert_identical(Hosts(written, twice).result(), Hosts(written).result())


def restarted(hosts, requests):
    if signal_in(requests, 5):
        hosts.hosts[2] = hosts.start(2)
    return hosts.hosts[2].handle(requests)


def spoiling(**change):
    def spoilt(hosts, requests):
        answers = hosts.hosts[2].handle(requests)
        return [
            replace(one, **{name: new(one) for name, new in change.items()})
            if type(one) is Sums and one.number == 5
            else one
            for one in answers
        ]

    return spoilt


@pytest.mark.parametrize(
    "meddle",
    [
        restarted,
        spoiling(totals=lambda sums: sums.totals * np.nan),
        spoiling(totals=lambda sums: sums.totals[:-2]),
        spoiling(totals=lambda sums: None),
        spoiling(rows=lambda sums: sums.totals),
        spoiling(number=lambda sums: 4),
    ],
)
def test_after_a_host_has_lost_its_rows_the_same_prices_are_formed_again(meddle, small_groups):
    calm, upset = (Hosts(community(2), how).result() for how in (None, meddle))
    assert upset.prices.equals(calm.prices) and upset.schedules.equals(calm.schedules)
    assert upset.rounds["phase"].tolist().index("restart") == 5
    assert (upset.summary["faults"], len(upset.rounds)) == ({}, len(calm.rounds) + 6)


def test_the_agents_of_a_dead_host_are_held_to_their_first_bids(small_groups):
    def dying(hosts, requests):
        answers = (
            [] if first and (dead or signal_in(requests, 5)) else hosts.hosts[2].handle(requests)
        )
        dead.extend([True] * (not answers))
        for signal, sums in zip(requests, answers, strict=False):
            if type(signal) is Signal and signal.handover:
                first.update(
                    zip(signal.handover.agents, sums.rows.reshape(signal.rows, -1), strict=True)
                )
        return answers

    first, dead = {}, []
    result = Hosts(community(2), dying).result()
    assert_balanced(result)
    assert result.summary["missing"] == sorted(first) and len(first) == 12
    for name, bid in first.items():
        assert np.array_equal(power_of(result, name), bid)


def test_bids_that_do_not_add_up_to_their_sums_are_never_settled(small_groups):
    def lying(hosts, requests):
        answers = hosts.hosts[2].handle(requests)
        is_last = any(
            type(one) is Signal and one.wants == groups.BIDS and not one.phase for one in requests
        )
        return [replace(one, rows=one.rows + 0.1) for one in answers] if is_last else answers

    honest, result = (Hosts(community(2), how).result() for how in (None, lying))
    assert_balanced(result)
    assert result.total_cost == pytest.approx(honest.total_cost, rel=1e-3)
