"""The worlds with no market, against values worked out on paper."""

import pytest
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar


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
