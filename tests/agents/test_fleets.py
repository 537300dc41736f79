"""Like homes as arrays give what each gives by itself."""

import numpy as np
import pandas as pd
import pytest
from communities import CASES, community

import gridbazaar
from gridbazaar.agents.history import PlanColumn
from gridbazaar.agents.participant import Participant
from gridbazaar.market import setting
from gridbazaar.solvers.compiled.pack import Pack


def assert_same(one, other):
    """The market is the same to the last bit. Sums over a fleet's columns may be regrouped."""
    for name in ("prices", "schedules", "rounds"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    pd.testing.assert_frame_equal(one.bills, other.bills, rtol=1e-10)
    assert one.tables.keys() == other.tables.keys()
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], rtol=1e-10)
    assert all(one.summary[name] == other.summary[name] for name in ("status", "warnings"))
    for name in ("total_cost", "bound"):
        assert (one.summary[name] or 0) == pytest.approx(other.summary[name] or 0, rel=1e-10)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_fleets_change_no_result(case, seed, monkeypatch):
    written = community(seed, **CASES[case])
    from_yesterday = gridbazaar.run(written)
    # Only a fleet starts from the day before, which may change an answer's last bit.
    monkeypatch.setattr(Pack, "start_like", lambda *_: None)
    together = gridbazaar.run(written)
    pd.testing.assert_frame_equal(from_yesterday.prices, together.prices, rtol=1e-10)
    pd.testing.assert_frame_equal(from_yesterday.schedules, together.schedules, rtol=0, atol=1e-9)
    monkeypatch.setattr(setting, "LEAST_STACK", 1000)
    assert_same(together, gridbazaar.run(written))


def test_no_problem_is_set_up_for_a_member_of_a_fleet(monkeypatch):
    begun, begin = set(), Participant.begin
    monkeypatch.setattr(
        Participant, "begin", lambda self, *day: begun.add(self.name) or begin(self, *day)
    )
    for days in (1, 3):
        result = gridbazaar.run(community(0, days=days)).require_converged()
        assert len(result.tables["savings"]) == 36 and (result.summary["bound"] or days > 1)
    assert begun == {"operator", "utility", "mes"}


def test_a_fleet_goes_on_after_changes_between_days(monkeypatch):
    def played():
        model = gridbazaar.MarketModel(community(3, days=4))
        model.run_day()
        first, second, *_ = (one for one in model.agents if one.type == "D")
        bids = np.array([one.bid for one in model.agents])
        first.change_device("battery", max_charge=0.5)
        model.run_day()
        model.add_agent(
            name="new", kind="household", devices=list(second._participant.spec.devices)
        )
        second.remove()
        model.run_model()
        return model.result(), bids, first._participant.history

    together, bids, history = played()
    assert [type(plans) is PlanColumn for plans in history.values()] == [True, True, False, True]
    monkeypatch.setattr(setting, "LEAST_STACK", 1000)
    apart, same_bids, _ = played()
    assert_same(together, apart)
    assert np.array_equal(bids, same_bids)


def test_a_mechanism_that_changes_what_homes_bid_sees_each_home():
    class NoStores(gridbazaar.Mechanism):
        def as_bid(self, spec, devices):
            seen.add(spec.name)
            return devices

    seen = set()
    gridbazaar.run(community(0, mechanism=NoStores)).require_converged()
    assert len(seen) == 39
