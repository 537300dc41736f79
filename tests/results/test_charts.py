"""What the charts and the headline say."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar import InputError
from gridbazaar.results.faults import fault_notices
from gridbazaar.results.report import run_report
from gridbazaar.results.report.charts import CHARTS, chart
from gridbazaar.results.report.money import gap_in_words, pricing_in_words
from gridbazaar.results.report.page import column_texts
from gridbazaar.results.report.run_report import render_report


@pytest.fixture(scope="module")
def sunny():
    """The store takes 2 kWh of the surplus, 1 kWh is exported, and the evening needs 1 kWh more."""
    market = scenario(
        utility([0.2, 0.4], sell=0.1, max_export=10),
        agent("store", "storage", battery(capacity=2)),
        home("solar", load(1), pv([6, 0])),
        home("flat", load(2)),
        slots=2,
    )
    return gridbazaar.run(market, "central")


def test_the_supply_stack_has_each_group_on_its_side(sunny):
    drawn = {(t.name, t.stackgroup): t.y[:2] for t in sunny.plot("supply").data}
    assert drawn == {
        ("Solar", "0"): (6, 0),
        ("Shared storage", "0"): (0, 2),
        ("Grid", "0"): (0, 1),
        ("Fixed load", "1"): (-3, -3),
        ("Shared storage, taking", "1"): (-2, 0),
        ("Grid, taking", "1"): (-1, 0),
    }


def test_prices_hold_to_the_end_of_the_last_slot_and_storage_stands_at_slot_ends(sunny):
    figure = sunny.plot()
    assert figure.data[0].y == pytest.approx((0.1, 0.4, 0.4), abs=1e-5)
    assert figure.layout.yaxis.title.text == "Price (EUR/kWh)"
    stored = sunny.plot("storage").data[0]
    assert stored.x0.endswith("T01:00:00")
    assert stored.y == pytest.approx((2, 0), abs=1e-5)


def test_the_lead_says_what_it_cost_and_who_gained(sunny):
    # Only the flat gains: it buys 2 kWh at 0.10 in place of 0.20.
    assert run_report.lead(sunny) == (
        "Trading saved households 0.20 EUR, against each home optimising alone. No home is worse "
        "off. The market was solved as one central problem, at a total cost of 0.30 EUR. The gap "
        "to the least possible cost is 0.00% of the value of the energy consumed; no schedule has "
        "a cost below 0.30 EUR."
    )


def test_time_does_not_fold_back_at_a_clock_change(awkward):
    x_axis = awkward.plot().layout.xaxis
    assert x_axis.range == ("2025-10-26T00:00:00", "2025-10-26T06:00:00")
    assert x_axis.title.text == "Time (UTC+02:00 throughout)"


def test_a_chart_that_is_not_there_is_explained(plain, failed):
    with pytest.raises(InputError, match="did you mean 'supply'"):
        plain.plot("suply")
    with pytest.raises(InputError, match=r"no 'storage' chart; it has .*prices"):
        plain.plot("storage")
    with pytest.raises(InputError, match="no 'prices' chart"):
        failed.plot()


def test_a_run_that_fails_on_a_later_day_shows_the_earlier_days_as_partial():
    time = {"step": "12h", "days": 2, "lookahead": 0}
    result = gridbazaar.run(scenario(utility(), home("h", load([1, 1, 1, 200])), time=time))
    top = run_report.header(result)
    assert (top.verdict, top.tone, top.facts) == ("Infeasible", "bad", ())
    assert "only the 1 day settled" in run_report.lead(result)
    assert "Total cost" not in render_report(result)
    assert "did not clear" in result.plot().layout.title.text


@pytest.mark.parametrize(
    ("power", "time"),
    [
        (0, {"step": "1h", "slots": 1}),
        (1, {"step": "24h", "slots": 5}),
        (2, {"step": "7min", "slots": 3}),
    ],
)
def test_every_chart_of_an_odd_run_is_a_valid_figure(power, time):
    homes = home("h", load(power), battery(), count=31)
    result = gridbazaar.run(scenario(utility(), homes, time=time))
    assert "Trading saved households 0.00" in render_report(result)
    drawn = [name for name in CHARTS if chart(result, name)]
    assert {"prices", "gains", "bills", "storage"} <= set(drawn)
    assert all(result.plot(name).data for name in drawn)


def test_missing_agents_and_a_failed_ac_check_qualify_the_verdict(plain):
    silent = replace(
        plain, summary=plain.summary | {"faults": {"h": "no answer"}, "missing_days": {"h": [0]}}
    )
    assert run_report.header(silent).verdict == "Cleared, with 1 agent missing"
    check = pd.DataFrame({"slot": [0, 1], "passed": [True, False]})
    top = run_report.header(replace(plain, tables=plain.tables | {"ac_check": check}))
    assert top.tone == "doubtful"
    assert "1 slot, from slot 1 (01:00)" in top.notices[0]


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1234.5, -1e-12, np.nan], ["1,234.50", "0.00", "–"]),
        ([0.0712, 12.0], ["0.0712", "12.0000"]),
        ([3.0, 4000.0], ["3", "4,000"]),
        ([2e-7, np.inf], ["2.0e-07", "inf"]),
        ([2025, 30000], ["2025", "30,000"]),
        ([True, None, "007", [1, 2]], ["yes", "–", "007", "[1, 2]"]),
    ],
)
def test_numbers_as_people_read_them(values, texts):
    assert column_texts(pd.Series(values)) == texts


def test_the_gap_is_given_with_the_cost_that_it_measures_or_else_a_reason(plain):
    # 10 kWh at 0.20 and a fee of 0.10.
    fee = {"kind": "energy_fee", "import": 0.1}
    charged = gridbazaar.run(scenario(utility(), home("h", load([1, 2, 3, 4])), charges=[fee]))
    assert "the cost with charges is 3.00, and no schedule's is below 3.00 EUR" in gap_in_words(
        charged.summary
    )
    older = replace(plain, summary=plain.summary | {"gap": None})
    assert run_report.lead(older).endswith("is unknown, as none was recorded.")
    private = replace(older, summary=older.summary | {"total_cost": None})
    assert run_report.lead(private).endswith("the operator does not know the devices' costs.")


def test_only_a_plain_market_says_that_every_agent_trades_at_its_price(plain):
    assert pricing_in_words(plain).endswith("Every agent trades at it.")
    homes = utility(), home("h", load(1)), home("solar", pv(1))
    keyed = scenario(*homes, sharing={"key": "pro_rata"})
    line = {"from": "a", "to": "b", "r": 0.05, "x": 0.01}
    wired = scenario(utility(), home("h", load(1), bus="b"))
    wired["network"] = {"kv": 0.4, "buses": ["a", "b"], "lines": [line]}
    for market, words in ((keyed, "billed by the sharing key"), (wired, "each bus has its own")):
        text = pricing_in_words(gridbazaar.run(market, "central"))
        assert words in text and "Every agent" not in text


def test_who_gained_adds_up_from_the_top():
    """The battery buys 2 kWh at 0.10 for the dear slot. Exports earn nothing."""
    market = scenario(
        utility([0.1, 0.4], sell=0, max_export=10),
        home("h", load([1, 2]), battery(capacity=2, wear=0.05)),
        home("solar", pv([1, 0])),
        slots=2,
    )
    result = gridbazaar.run(market, "central")
    table = run_report._who_gained(result).table
    signs = [label[0] for label in table["Totals in EUR"]]
    assert signs == ["B", "−", "=", "+", "−", "=", "−", "=", "−", "="]
    # 0.90 with no plan; 0.30 and 0.10 of wear with one; 0.10 less with the neighbour's PV.
    expected = [0.9, 0, 0.9, 0, 0.5, 0.4, 0.1, 0.3, 0.1, 0.2]
    assert table["All, 2 homes"].tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "names"),
    [({"start": "2025-02-28"}, ("28 Feb 2025", "1 Mar 2025")), ({}, ("Day 1", "Day 2"))],
)
def test_days_are_dates_or_count_from_one_and_are_stored_from_zero(start, names):
    time = {"step": "12h", "days": 2, **start}
    result = gridbazaar.run(scenario(utility(), home("h", load(1)), time=time))
    assert result.plot("daily_rounds").data[0].x == names
    title = result.plot("convergence").layout.title.text.lower()
    assert any(f"on {name.lower()}," in title for name in names)
    assert set(result.rounds["day"]) == {0, 1}


@pytest.mark.parametrize(
    ("time", "when"),
    [
        ({"days": 5, "start": None}, " on day 1, day 3 to day 4"),
        (
            {"days": 5, "start": "2025-02-27T00:00+01:00"},
            " on 27 Feb 2025, 1 Mar 2025 to 2 Mar 2025",
        ),
        ({"days": 1, "start": "2025-02-27T00:00+01:00"}, ""),
    ],
)
def test_a_fault_names_its_days_as_the_charts_do(time, when):
    summary = {"faults": {"h": "why"}, "fault_days": {"h": [0, 2, 3]}, "missing_days": {}, **time}
    assert fault_notices(summary) == [f"agent 'h' had a fault{when}: why"]
