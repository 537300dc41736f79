"""Keys and prices of shared energy, against published values and arithmetic on the rules."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx
from support import agent, assert_balanced, home, load, paid_by, pv, scenario, utility

import gridbazaar
from gridbazaar import InputError
from gridbazaar.common.members import Member
from gridbazaar.ledger.charges.fees import EnergyFee, Vat
from gridbazaar.ledger.charges.peak import PeakCharge
from gridbazaar.ledger.charges.sharing import PRICE_RULES, Sharing, ratio_price
from gridbazaar.ledger.keys import KEYS
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.ledger.usage import BillingTerms, Usage, stretches
from gridbazaar.protocols.messages import Tariff
from gridbazaar.time.timeline import Timeline

GRID = utility(0.3, sell=0.1, max_export=100)


def cleared(*agents, mode="mesa", slots=1, **options):
    result = gridbazaar.run(scenario(GRID, *agents, slots=slots, **options), mode)
    assert_balanced(result)
    return result


def shared_in(result):
    return result.tables["sharing"].groupby("agent", sort=False)["shared_in"].sum()


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("static", [0.5, 0.7, 1, 1, 1, 1]),
        ("pro_rata", [0.3191, 0.4468, 0.7660, 0.8298, 1.1489, 2.4894]),
        ("multi_round", [0.5, 0.7, 1.2, 1.2, 1.2, 1.2]),  # Published by GGV-Keys.
        ("hybrid", [0.5, 0.7, 1.0381, 1.0571, 1.1524, 1.5524]),
    ],
)
def test_each_key_splits_six_units_among_six_homes(key, expected):
    homes = [home(f"h{n}", load(c)) for n, c in enumerate([0.5, 0.7, 1.2, 1.3, 1.8, 3.9])]
    result = cleared(
        *homes, agent("roof", "generator", pv(6)), mode="central", sharing={"key": key}
    )
    assert shared_in(result).tolist() == approx([*expected, 0], abs=6e-5)


THREE = home("a", load(3)), home("b", load(1)), home("c", pv(2))


@pytest.mark.parametrize(
    ("price", "expected"),
    [
        (None, [0.9, 0.3, -0.6]),
        ("mid_market", [0.75, 0.25, -0.4]),
        ("supply_demand_ratio", [0.675, 0.225, -0.3]),
        ("bill_sharing", [0.45, 0.15, 0]),
        (0.12, [0.63, 0.21, -0.24]),
    ],
)
def test_each_price_rule_gives_the_bills_on_paper(price, expected):
    result = cleared(*THREE, sharing=price and {"key": "pro_rata", "price": price})
    assert [paid_by(result)[name] for name in "abc"] == approx(expected, abs=5e-4)


def test_the_results_set_every_rule_beside_being_alone():
    result = cleared(*THREE, sharing={"price": "bill_sharing"})
    assert result.tables["members"]["paid_alone"].tolist() == approx([0.9, 0.3, -0.2], abs=1e-5)
    rules = result.tables["sharing_rules"].groupby(["key", "price"])["paid"].agg(list)
    assert len(rules) == 12
    assert rules["pro_rata", "mid_market"] == approx([0.75, 0.25, -0.4], abs=1e-5)
    # A third of the 2 kWh goes to each of a and b.
    assert rules["static", "bill_sharing"] == approx([0.7, 0.1, -0.2 / 3], abs=1e-5)
    figures = result.summary["community"]
    assert figures["gain_by_leaving"] == ["c"]
    assert [figures[name] for name in ("shared", "self_sufficiency", "self_consumption")] == approx(
        [2, 0.5, 1], abs=1e-5
    )


def test_a_baseline_has_no_sharing_but_has_the_fees_and_the_tariffs():
    homes = home("a", load(3), tariff={"buy": 0.4}), *THREE[1:]
    fee = {"kind": "energy_fee", "import": 0.1, "shared": 0}
    bills = cleared(*homes, sharing={}, charges=[fee]).bills.set_index("agent")
    for baseline in ("baseline_alone", "baseline_optimised"):
        assert bills.loc[["a", "b", "c"], baseline].tolist() == approx([1.5, 0.4, -0.2], abs=1e-3)


def test_the_ratio_price_is_that_of_inesc_tec():
    share = np.minimum(np.array([1400, 1250, 2000]) / 1500, 1)
    price = ratio_price(np.full(3, 35.0), np.full(3, 15.0), share)
    assert price == approx([15.594, 16.579, 15], abs=5e-4)


@pytest.mark.parametrize(("sun", "earned"), [(3.99, 1.197), (4.01, 0.401)])
def test_a_marginal_price_jumps(sun, earned):
    result = cleared(home("a", load(4)), home("c", pv(sun)))
    assert -paid_by(result)["c"] == approx(earned, abs=2e-3)


@pytest.mark.parametrize(("interval", "shared"), [("30min", 0), ("1h", 1)])
def test_a_longer_interval_shares_more(interval, shared):
    homes = home("a", load([2, 0])), home("c", pv([0, 4]))
    result = cleared(
        *homes, slots=2, step="30min", sharing={"interval": interval, "price": [0.2, 9]}
    )
    assert shared_in(result)["a"] == approx(shared, abs=1e-5)
    assert paid_by(result)["a"] == approx(0.3 - 0.1 * shared, abs=1e-5)


def test_weights_may_differ_for_every_hour_of_several_days():
    homes = home("a", load(5)), home("b", load(5)), home("c", pv(1))
    weights = {"a": [1, 0.25, 0, 0.5], "b": [0, 0.75, 1, 0.5]}
    time = {"step": "12h", "days": 2}
    table = cleared(*homes, time=time, sharing={"key": "static", "weights": weights}).tables[
        "sharing"
    ]
    assert table.query("agent == 'a'")["shared_in"].tolist() == approx([12, 3, 0, 6], abs=1e-4)


@pytest.mark.parametrize(
    ("sharing", "message"),
    [
        ({"weights": {"a": 0.5, "b": 0.4}}, "weights: they sum to 0.9, and should sum to 1"),
        ({"weights": {"a": [0.5, 0.6], "b": 0.5}}, "sum to 1.1 in slot 1"),
        ({"weights": {"a": 0.5, "bob": 0.5}}, "no member is called 'bob'"),
        ({"weights": {"a": 0.5, "utility": 0.5}}, "no member is called 'utility'"),
        ({"weights": {"a": 1.5, "b": -0.5}}, "'b' has one below zero"),
        ({"weights": {"a": 0.5, "?": 0.25}}, "'a' is given two weights"),
        ({"interval": "90min"}, "90 min is not a whole number of steps of 1 h"),
        ({"interval": "15min"}, "15 min is not a whole number of steps"),
        ({"interval": "5h"}, "5 h does not divide a day"),
        ({"key": "prorata"}, "did you mean 'pro_rata'"),
        ({"price": "midmarket"}, "did you mean 'mid_market'"),
        ({"price": "supply_demand_ratio"}, "`sell` to be above zero"),
        ({"agents": "utility"}, "the utility cannot be a member"),
    ],
)
def test_sharing_that_makes_no_sense_is_refused(sharing, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.load_scenario(scenario(utility(), *THREE, slots=2, sharing=sharing))


ENERGY = arrays(float, (5, 4), elements=st.just(0.0) | st.floats(1e-3, 50))
MEMBERS = [Member(name=f"h{n}", kind="household") for n in range(5)]
MEMBERS += [Member(name=kind, kind=kind) for kind in ("utility", "operator")]


@settings(max_examples=300)
@given(
    ENERGY,
    ENERGY,
    ENERGY,
    st.sampled_from(list(KEYS)),
    st.sampled_from([*PRICE_RULES, [0.1, 0.2, -0.1, 0.4]]),
    st.sampled_from(["15min", "30min", "1h"]),
)
def test_no_key_shares_more_than_there_is_and_the_bills_sum_to_zero(
    imported, exported, weights, key, price, interval
):
    weights[0] += 1
    weights /= weights.sum(axis=0)
    by_name = {f"h{n}": row for n, row in enumerate(weights)}
    sharing = Sharing(key=key, price=price, interval=interval, weights=by_name)
    horizon, buy = Timeline(step="15min", slots=4).whole(), np.array([0.3, 0.2, 0.25, 0.4])
    fee = EnergyFee(name="fee", import_=[0.1] * 4, export=[0.01] * 4, shared=[0.02] * 4)
    charges = [fee, PeakCharge(name="peak", price=3), Vat(rate=0.2)]
    tariffs = {"utility": Tariff(buy, buy / 3), "h1": Tariff(buy + 0.1, buy / 2)}
    terms = BillingTerms(horizon, MEMBERS, charges, sharing, tariffs, buy[None], np.zeros(7, int))
    usage = Usage(terms, *(np.pad(energy, ((0, 2), (0, 0))) for energy in (imported, exported)))
    ledger = Ledger(charges, sharing)
    accounts = ledger.close(meters := ledger.prepared(next(stretches(usage))))

    taken, given_up = meters.flows.shared_in[:5], meters.flows.shared_out[:5]
    assert (taken >= 0).all() and (taken <= imported + 1e-9).all()
    assert (given_up >= 0).all() and (given_up <= exported + 1e-9).all()

    def by_interval(energy):
        return (
            energy.sum(axis=0).reshape(-1, {"15min": 1, "30min": 2, "1h": 4}[interval]).sum(axis=1)
        )

    assert by_interval(taken) == approx(by_interval(given_up), abs=1e-9)
    if key in ("pro_rata", "hybrid") or (key == "multi_round" and weights.all()):
        assert by_interval(taken) == approx(
            np.minimum(by_interval(imported), by_interval(exported))
        )
    # The operator's rent would make up any difference, so it must have none to make up.
    items = accounts.items
    assert items["rent"] == approx(0, abs=1e-9)
    assert items["shared_bought"].sum() == approx(-items["shared_sold"].sum(), abs=1e-9)
    assert accounts.paid.sum() == approx(0, abs=1e-9)
