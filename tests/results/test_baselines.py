"""The worlds with no market, against values worked out on paper."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar.results.report.run_report import lead


def bills_of(*agents, **market):
    result = gridbazaar.run(scenario(*agents, slots=2, **market), "central").require_converged()
    return result, result.bills.set_index("agent")


def test_a_home_alone_stores_its_own_surplus_and_exports_the_rest():
    result, bills = bills_of(
        utility(0.3, sell=0.1, max_export=10),
        home("flat", load([2, 2])),
        home("solar", load([1, 3]), pv([5, 0]), battery(capacity=2)),
    )
    # It stores 2 kWh and exports 2, then takes 2 from the battery and buys 1.
    assert bills.loc["solar", "baseline_alone"] == pytest.approx(0.3 - 2 * 0.1)
    assert bills.loc["solar", "baseline_passive"] == pytest.approx(4 * 0.3)
    assert bills.loc["flat", "baseline_alone"] == pytest.approx(4 * 0.3)
    assert list(result.tables["load"]["baseline_alone"]) == [0, 3]
    assert result.summary["baselines"]["passive"]["peak_to_average"] == pytest.approx(5 / 4)
    assert result.summary["savings"]["D"]["saved_by_assets"] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("mechanism", "markup", "price"), [("welfare", 1, 0.2 + 2 * 0.05), ("mem-doa", 1.2, 0.3)]
)
def test_with_nothing_to_shift_the_market_saves_nothing(mechanism, markup, price):
    result, bills = bills_of(
        utility(0.2, markup, quadratic=0.01),
        home("h", load(2)),
        agent("operator", "operator", load(3)),
        mechanism=mechanism,
    )
    assert list(result.tables["load"]["baseline_alone"]) == [5, 5]
    assert bills.loc["h", "baseline_alone"] == pytest.approx(4 * price)
    assert result.summary["savings"]["A"]["saved_by_market"] == pytest.approx(0, abs=1e-4)


def test_a_baseline_beyond_the_import_limit_says_so():
    result, _ = bills_of(
        utility(max_import=3), home("h", load([1, 5])), agent("store", "storage", battery())
    )
    assert result.summary["baselines"]["alone"]["within_limit"] is False


def test_an_island_has_no_baseline():
    plant = agent("plant", "generator", {"kind": "generator", "max": 9, "linear": 0.3})
    result, bills = bills_of(plant, home("h", load([1, 5])))
    assert "baseline_alone" not in bills
    assert result.summary["peak"] == pytest.approx(5)


TIME_OF_USE = [0.1, 0.3, 0.3, 0.4]


def savings_of(*agents, mode="mesa", **market):
    result = gridbazaar.run(scenario(*agents, **market), mode).require_converged()
    return result, result.tables["savings"].set_index("agent")


@pytest.mark.parametrize("mode", ["mesa", "central"])
@pytest.mark.parametrize(("wear", "saved"), [(0, 3.0), (0.05, 2.4)])
def test_a_lone_home_saves_by_scheduling_and_nothing_by_trading(mode, wear, saved):
    owner = home("h", load(1), battery(capacity=12, power=3, wear=wear))
    result, _ = savings_of(utility(TIME_OF_USE), owner, mode=mode, step="6h")
    totals = result.summary["savings"]["battery-only"]
    assert totals["saved_by_scheduling"] == pytest.approx(saved, abs=1e-3)
    assert totals["saved_by_trading"] == pytest.approx(0, abs=5e-3)
    assert result.bills["baseline_optimised"].sum() == pytest.approx(3.6, abs=1e-3)
    assert (result.summary["worse_off"], result.summary["scarcity_rent"]) == ([], {})
    assert result.summary["imported"] == pytest.approx(24, abs=1e-2)


def test_trading_is_credited_with_the_spread_between_buy_and_sell():
    agents = utility(0.3, sell=0.1, max_export=10), home("flat", load(3)), home("roof", pv(2))
    _, saved = savings_of(*agents, slots=1)
    assert list(saved["saved_by_trading"]) == pytest.approx([0, 0.4], abs=2e-3)
    assert list(saved["saved_by_scheduling"]) == pytest.approx([0, 0], abs=1e-6)


def test_discomfort_counts_against_what_scheduling_saves():
    run = {"kind": "uninterruptible", "power": 2, "hours": 1, "window": "00:00-04:00"}
    owner = home("h", load(1), run | {"preferred": "03:00", "alpha": 0.05})
    _, saved = savings_of(utility(TIME_OF_USE), owner)
    assert saved.loc["h", "saved_by_scheduling"] == pytest.approx(2 * 0.3 - 3 * 0.05, abs=1e-4)


def test_a_home_that_optimises_alone_minds_the_charges_from_day_to_day():
    peak = {"kind": "peak_charge", "price": 10}
    owner = home("h", load([1, 3, 1, 3]), battery(capacity=24))
    clock = {"step": "12h", "days": 2, "lookahead": 0}
    _, saved = savings_of(utility(0.2), owner, time=clock, charges=[peak])
    assert saved.loc["h", "baseline_alone"] == pytest.approx(96 * 0.2 + 30)
    assert saved.loc["h", "baseline_optimised"] == pytest.approx(96 * 0.2 + 20, abs=0.01)


def test_a_scarcity_rent_its_losers_and_an_impossible_baseline_are_named():
    shed = agent("shed", "contractor", {"kind": "curtailment", "max": 5, "incentive": 10})
    homes = (home(name, load([3, 5.1])) for name in "ab")
    result, saved = savings_of(utility(0.3, max_import=10), *homes, shed, slots=2)
    assert result.summary["scarcity_rent"] == {"utility": pytest.approx(97, rel=2e-3)}
    assert sorted(result.summary["worse_off"]) == ["a", "b"]
    assert list(saved["saved_by_trading"]) == pytest.approx([-5.1 * 9.7] * 2, rel=2e-3)
    overload, rent = result.summary["warnings"]
    assert "max_import, by up to 0.2 kW in slot 1" in overload
    assert "'utility' collects a scarcity rent" in rent
    assert lead(result).startswith("Trading cost households 98.9")


@pytest.mark.parametrize("seed", range(6))
def test_the_optimised_baseline_is_each_homes_own_linear_programme(seed):
    rng = np.random.default_rng(seed)
    buy, slots = rng.uniform(0.15, 0.5, 24), np.eye(24)
    sell, demand, sun = (
        buy * rng.uniform(0, 0.6),
        rng.uniform(0, 2, (3, 24)),
        rng.uniform(0, 3, (3, 24)),
    )
    store = battery(capacity=6, power=2, initial=2, charge_efficiency=0.9, wear=0.02)
    homes = [home(f"h{n}", load(demand[n].tolist()), pv(sun[n].tolist()), store) for n in range(3)]
    tie = utility(buy.tolist(), sell=sell.tolist(), max_export=100)
    fee = {"kind": "energy_fee", "import": 0.05, "shared": 0.01}
    _, saved = savings_of(tie, *homes, slots=24, charges=[fee])
    gained = np.c_[0 * slots, 0 * slots, 0.9 * np.tri(24), -np.tri(24)]
    for n, (_, row) in enumerate(saved.iterrows()):
        best = linprog(
            np.r_[buy + 0.05, -sell, np.zeros(24), np.full(24, 0.02)],
            A_ub=np.r_[gained, -gained],
            b_ub=np.r_[np.full(24, 4), np.full(23, 2), 0],
            A_eq=np.c_[slots, -slots, -slots, slots],
            b_eq=demand[n] - sun[n],
            bounds=[(0, None)] * 48 + [(0, 2)] * 48,
        )
        total = row["baseline_optimised"] + row["own_cost_optimised"]
        assert total == pytest.approx(best.fun, abs=1e-4)
