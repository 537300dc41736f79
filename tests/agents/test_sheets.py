from copy import deepcopy

import numpy as np
import pytest

from gridbazaar import load_scenario
from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.market.sheets import BidSheet


def cleared(loaded, carry):
    operator = Operator(loaded.operator, loaded.setting, [a.member for a in loaded.agents])
    host = Host(loaded.participants, loaded.setting)
    exchanges = list(operator.exchanges(lambda requests: carry(host, requests)))
    return operator, host, exchanges


@pytest.mark.parametrize("name", ["street", "longe"])
def test_sheets_and_messages_give_the_same_market_to_the_last_bit(name):
    loaded = load_scenario(name)
    by_sheet, one, exchanges = cleared(loaded, Host.handle)
    by_message, other, _ = cleared(loaded, lambda host, requests: host.handle(list(requests)))
    assert any(isinstance(e.answers, BidSheet) and len(e.answers.places) for e in exchanges)
    assert by_sheet.rounds == by_message.rounds
    assert np.array_equal(by_sheet.price, by_message.price)
    for agent, history in one.histories.items():
        for plan, same in zip(history[0], other.histories[agent][0], strict=True):
            assert np.array_equal(plan.power, same.power)


def test_a_host_that_is_copied_between_rounds_answers_for_its_own_agents():
    loaded = load_scenario("street")
    by_one, _, _ = cleared(loaded, Host.handle)
    hosts = []

    def through_a_copy(host, requests):
        hosts.append(deepcopy(hosts[-1]) if len(hosts) == 3 else (hosts or [host])[-1])
        return hosts[-1].handle(requests)

    by_copy, _, _ = cleared(loaded, through_a_copy)
    assert by_copy.price == pytest.approx(by_one.price, abs=1e-3)
    [day] = by_copy.days
    assert (day.status, day.faults) == ("converged", {})
    assert all(hosts[-1].histories.values())
    assert not any(hosts[0].histories.values())


def test_a_row_that_is_not_finite_is_refused_like_a_bid():
    spoilt = []

    def spoil(host, requests):
        answers = host.handle(requests)
        if isinstance(answers, BidSheet) and not spoilt:
            answers.power[0, 0] = np.nan
            spoilt.append(answers[0].agent)
        return answers

    operator, _, _ = cleared(load_scenario("street"), spoil)
    [day] = operator.days
    assert day.status == "converged"
    assert list(day.faults) == spoilt
    assert "finite numbers" in day.faults[spoilt[0]]
