"""The MEM-DOA tariffs and the store's ledger, on markets small enough to settle on paper."""

import numpy as np
import pytest
from support import (
    agent,
    assert_balanced,
    battery,
    home,
    load,
    paid_by,
    power_of,
    pv,
    scenario,
    utility,
)

import gridbazaar
from gridbazaar.market.mechanisms.mem_doa import keep_ledger
from gridbazaar.protocols.messages import StoreTerms

both_modes = pytest.mark.parametrize("mode", ["mesa", "central"])


def cleared(mode, *agents, **rules):
    result = gridbazaar.run(scenario(*agents, **{"slots": 2, **rules}, mechanism="mem-doa"), mode)
    assert_balanced(result)
    return result


def tie(buy, **fields):
    return utility(buy, markup=1.2, sell=buy, max_export=100, **fields)


@both_modes
def test_the_price_is_the_average_cost_and_households_pay_the_markup(mode):
    result = cleared(mode, tie(0.2, quadratic=0.01), home("h", load([2, 4])))
    assert list(result.prices["price"]) == pytest.approx([0.22, 0.24], rel=1e-3)
    assert result.total_cost == pytest.approx(0.44 + 0.96, rel=1e-6)
    assert paid_by(result)["h"] == pytest.approx(1.2 * 1.4, rel=1e-3)


@both_modes
def test_a_fixed_cost_is_spread_over_the_energy_sold(mode):
    result = cleared(mode, tie(0.2, fixed=2), home("small", load(1)), home("large", load(3)))
    charges = result.bills.set_index("agent")["fixed_charge"]
    assert [charges["small"], charges["large"]] == pytest.approx([1.2, 3.6])


@both_modes
def test_the_spread_makes_a_home_keep_its_own_surplus(mode):
    # Exporting earns 0.2 and buying back costs 0.24, so wear of 0.03 is worth it.
    result = cleared(mode, tie(0.2), home("h", load([0, 1]), pv([3, 0]), battery(wear=0.03)))
    assert power_of(result, "h") == pytest.approx([-2, 0], abs=5e-3)


def street(**store_fields):
    store = agent("mes", "storage", battery(capacity=4), markup=1.1, **store_fields)
    return (
        tie([0.1, 0.5]),
        store,
        home("sunny", load([0, 3]), pv([2, 0])),
        home("dark", load([0, 5])),
    )


@both_modes
def test_a_contributor_buys_its_share_back_at_the_stores_markup(mode):
    result = cleared(mode, *street())
    assert power_of(result, "mes") == pytest.approx([4, -4], abs=5e-3)
    paid = paid_by(result)
    assert paid["sunny"] == pytest.approx(-2 * 0.1 + 2 * 0.55 + 1 * 0.6, rel=2e-3)
    assert paid["dark"] == pytest.approx(5 * 0.6, rel=2e-3)
    assert paid["mes"] == pytest.approx(2 * 0.1 + 2 * 0.12 - 2 * 0.55 - 2 * 0.5, rel=2e-3)


@both_modes
def test_a_penalty_below_the_utilitys_markup_opens_the_store_to_everyone(mode):
    result = cleared(mode, *street(penalty=1.05))
    # The 2 kWh that nobody contributed are shared 5 to 1, at 0.5·1.1·1.05.
    assert paid_by(result)["dark"] == pytest.approx(5 / 3 * 0.5775 + 10 / 3 * 0.6, rel=2e-3)


def ledger(terms, opening, flow, exports, imports):
    arrays = (np.array(values, dtype=float) for values in (opening, flow, exports, imports))
    return keep_ledger(terms, *arrays, sells_within=True, sells_beyond=False)


def test_shares_shrink_with_every_loss():
    terms = StoreTerms(energy=0, retention=0.5, charge_efficiency=0.8, discharge_efficiency=0.5)
    # 5 of 10 offered are taken, and stored as 3 and 1; a slot later 1.5 and 0.5 are left.
    trades = ledger(terms, [0, 0], [5, -0.5], [[7.5, 0], [2.5, 0]], [[0, 0.25], [0, 9]])
    assert trades.contributed[:, 0] == pytest.approx([3.75, 1.25])
    assert trades.within_share[:, 1] == pytest.approx([0.25, 0.25])
    assert trades.closing == pytest.approx([1, 0])


def test_selling_to_the_utility_uses_unclaimed_energy_first():
    terms = StoreTerms(energy=6, retention=1, charge_efficiency=1, discharge_efficiency=1)
    assert ledger(terms, [3, 1], [-4], [[0], [0]], [[0], [0]]).closing == pytest.approx([1.5, 0.5])


@both_modes
def test_each_day_starts_from_the_charge_and_the_ledger_of_the_last(mode):
    store = agent("mes", "storage", battery(capacity=48, leakage=0), markup=1.1)
    sunny = home("sunny", pv([2, 0, 0]), load([0, 1, 1]))
    three_days = {"step": "24h", "days": 3, "lookahead": 2}
    result = cleared(mode, tie([0.1, 0.5, 0.5], max_import=1e-9), store, sunny, time=three_days)
    assert power_of(result, "mes") == pytest.approx([2, -1, -1], abs=1e-5)
    shares = result.tables["ledger"].query("agent == 'sunny'")
    assert list(shares["closing_share"]) == pytest.approx([48, 24, 0], abs=1e-3)
    assert list(shares["within_share"]) == pytest.approx([0, 24, 24], abs=1e-3)
