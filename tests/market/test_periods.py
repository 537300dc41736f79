"""Closing a few hours at a time. With true forecasts it must change nothing that matters."""

from types import SimpleNamespace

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

import gridbazaar as gb
from gridbazaar.common.fields import Units
from gridbazaar.common.members import Member
from gridbazaar.ledger.accounts import Accounts, BillLine
from gridbazaar.ledger.statements import Statements
from gridbazaar.ledger.usage import AgentIndex

ANN = Member(name="ann", kind="household")
INTERVALS = ["1h", "3h", "24h"]
SUN = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0)
CUSTOMERS = [
    {"name": "mill", "k1": 0.01, "k2": 0.1, "theta": 0.2, "max_energy": 9, "min_surplus": 0.05},
    {"name": "pump", "k1": 0.02, "k2": 0.1, "theta": 0.7, "max_energy": 3},
]
BUDGET = 1.0


def community(seed, days, intraday, **market):
    rng = np.random.default_rng(seed)

    def series(low, high):
        return rng.uniform(low, high, 24 * days).round(3).tolist()

    def washer(name, window, preferred):
        return {"kind": "uninterruptible", "name": name, "power": 1.5, "hours": 2.5} | {
            "window": window,
            "preferred": preferred,
            "alpha": 0.01,
        }

    pump = {"kind": "interruptible", "name": "pump", "energy": 5, "max_power": 1.5}
    contracts = {"kind": "contracts", "value": 0, "budget": BUDGET, "customers": CUSTOMERS}
    return scenario(
        utility(series(0.1, 0.4), sell=0.05, max_export=20, quadratic=0.002),
        home(
            "ann",
            load(series(0.3, 2)),
            washer("washer", "07:00-22:00", "18:00"),
            pump | {"window": "02:00-20:00", "alpha": 0.01},
        ),
        home(
            "bob",
            load(series(2, 4)),
            pv((4 * np.tile(SUN, days)).tolist()),
            battery(8, 3, 2, charge_efficiency=0.95, wear=0.01),
            washer("night", "20:00-07:00", "20:00"),
        ),
        agent("contractor", "contractor", contracts),
        time={"step": "1h", "days": days, "start": "2027-01-31", "intraday": intraday},
        **market,
    )


@pytest.mark.parametrize(
    ("seed", "days", "mode"), [(0, 1, "mesa"), (1, 2, "mesa"), (2, 2, "central")]
)
def test_closing_one_three_or_24_hours_at_a_time_gives_the_same_days(seed, days, mode):
    daily = gb.run(community(seed, days, None), mode)
    for interval in INTERVALS:
        result = gb.run(community(seed, days, interval), mode)
        assert_balanced(result)
        assert result.total_cost == pytest.approx(daily.total_cost, rel=1e-3)
        assert (result.summary["days"], result.summary["days_settled"]) == (days, days)

        for day in power_of(result, "ann", "washer").reshape(days, 24):
            start = np.argmax(day > 1e-3)
            assert 7 <= start <= 19
            assert day == pytest.approx(np.roll([1.5, 1.5, 0.75, *[0] * 21], start), abs=1e-4)
        pump = power_of(result, "ann", "pump").reshape(days, 24)
        assert pump.sum(axis=1) == pytest.approx([5] * days, abs=1e-4)
        assert power_of(result, "bob", "night").sum() == pytest.approx(3.75 * days, abs=1e-4)

        contracts = result.tables["contracts"]
        spent = contracts.groupby("day")["payment"].sum()
        assert spent.to_numpy() == pytest.approx([BUDGET] * days, abs=1e-4)
        most = contracts["customer"].map({c["name"]: c["max_energy"] for c in CUSTOMERS})
        assert (contracts["contracted"] <= most + 1e-4).all()


def two_halves(**fields):
    """Ann's load is 2 kW, and Bob's strays from each of his forecasts."""
    return scenario(
        utility([0.2, 0.2, 0.3, 0.3], quadratic=0.01),
        home("ann", load(2)),
        home("bob", load(4), forecast={"kind": "error", "size": 0.2, "hours": 24}),
        time={"step": "6h", "days": 1, "start": "2027-01-31", "intraday": "12h"},
        **fields,
    )


def test_a_later_clearing_trades_only_the_difference_at_its_own_price():
    model, bids = gb.MarketModel(two_halves(imbalance_premium=0)), {}
    while model.running:
        period = model.operator.period
        model.step()
        if model.operator.rounds[-1].phase == "price" and model.operator.period == period:
            bids.setdefault(period, model.agent("bob").bid.copy())
    result = model.result()
    bills, prices = result.bills.set_index("agent"), result.prices
    # The utility's marginal cost, at what the homes expected in each clearing.
    assert prices["price"].to_numpy() == pytest.approx(
        [0.2, 0.2, 0.3, 0.3] + 0.02 * (2 + bids[0]), rel=1e-3
    )
    later = prices["intraday_price"].to_numpy()[2:]
    assert later == pytest.approx(0.3 + 0.02 * (2 + bids[1]), rel=1e-3)
    assert bills.loc["bob", "bought"] == pytest.approx(6 * bids[0] @ prices["price"])
    assert bills.loc["bob", "intraday"] == pytest.approx(6 * (bids[1] - bids[0][2:]) @ later)
    assert bills.loc["ann", "intraday"] == pytest.approx(0, abs=1e-9)
    assert abs(bills.loc["bob", "intraday"]) > 0.1


def test_charges_are_due_once_and_statements_agree_with_bills():
    charges = [
        {"kind": "standing_charge", "per_day": 0.5},
        {"kind": "peak_charge", "price": 3},
        {"kind": "vat", "rate": 0.2},
    ]
    result = gb.run(two_halves(charges=charges))
    bills = result.bills.set_index("agent")
    assert bills.loc["ann", ["standing_charge", "peak_charge"]].tolist() == pytest.approx([0.5, 6])
    bob = bills.loc["bob"]
    assert bob["vat"] == pytest.approx(0.2 * (bob["paid"] - bob["vat"]))
    totals = result.tables["statements"].query("item == 'total'").set_index("agent")["amount"]
    assert totals.to_dict() == pytest.approx(bills.loc[["ann", "bob"], "paid"].to_dict(), abs=0.03)


def test_processes_give_the_bills_of_one_process():
    written = community(0, 1, "6h")
    assert paid_by(gb.run(written, "processes")) == pytest.approx(paid_by(gb.run(written)))


def test_a_mesa_day_ends_with_its_last_period():
    model = gb.MarketModel(community(0, 2, "12h"))
    while model.operator.period < 1:
        model.step()
    assert (model.day, model.between_days) == (0, False)
    model.run_day()
    assert (model.day, model.between_days, len(model.result().prices)) == (1, True, 24)


class Kettle(gb.Device):
    def formulate(self, horizon):
        return gb.Formulation(horizon.full(1.0))


@pytest.mark.parametrize(
    ("other", "market", "named"),
    [
        (home("cy", Kettle()), {}, "device 'Kettle' of agent 'cy'"),
        (home("cy", load(1)), {"sharing": {"interval": "24h"}}, "a sharing interval"),
    ],
)
def test_what_cannot_be_cleared_within_a_day_is_refused_by_name(other, market, named):
    written = two_halves(**market)
    with pytest.raises(gb.InputError, match=f"time.intraday cannot be combined with {named}"):
        gb.load_scenario(written | {"agents": [*written["agents"], other]})


@pytest.mark.parametrize("time", [{"slots": 4, "intraday": "2h"}, {"days": 1, "intraday": "5h"}])
def test_an_interval_that_does_not_fit_the_time_axis_is_refused(time):
    with pytest.raises(gb.InputError, match="intraday"):
        gb.load_scenario(scenario(utility(), home("ann", load(1)), time={"step": "1h", **time}))


def test_stored_energy_keeps_its_value_through_a_day_with_no_look_ahead():
    """Tomorrow is worth 0.9 of the median price of 0.3, so it fills up at 0.1 in the last slot."""
    time = {"step": "6h", "days": 2, "lookahead": 0, "intraday": "6h"}
    market = scenario(
        utility([0.3, 0.3, 0.4, 0.1] * 2), home("ann", load(2), battery(6, 1)), time=time
    )
    for mode in ("mesa", "central"):
        assert power_of(gb.run(market, mode), "ann", "battery")[3] == pytest.approx(1, abs=1e-3)


def test_trades_that_nearly_cancel_are_stated_at_their_cost():
    """It bought 10 kWh more at 0.30 and sold 9.994 back at 0.20."""
    line = BillLine(
        "intraday", "Intraday", np.array([[1.0012]]), np.array([[0.006]]), "energy", "bought"
    )
    accounts, index = Accounts(months={"2027-01": 1}), AgentIndex([SimpleNamespace(members=[ANN])])
    accounts.enter(line)
    statements = Statements(index, Units())
    statements.add(["ann"], accounts, [])
    assert statements.table()["amount"].tolist() == [1.0, 1.0]


def on_a_clock_change(date, interval, *agents, step="1h", **market):
    time = {"step": step, "days": 1, "start": date, "zone": "Europe/Berlin", "intraday": interval}
    result = gb.run(scenario(utility(0.3, sell=0.1, max_export=9), *agents, time=time, **market))
    return result.bills.set_index("agent").loc["ann"]


@pytest.mark.parametrize("date", ["2027-03-28", "2027-10-31"])
@pytest.mark.parametrize(("step", "interval"), [("1h", "1h"), ("1h", "3h"), ("30min", "30min")])
def test_a_day_of_23_or_25_hours_pays_one_standing_charge(date, step, interval):
    charges = [{"kind": "standing_charge", "per_day": 2.4}, {"kind": "vat", "rate": 0.2}]
    bill = on_a_clock_change(date, interval, home("ann", load(1)), step=step, charges=charges)
    assert bill["standing_charge"] == pytest.approx(2.4)
    assert bill["vat"] == pytest.approx(0.2 * (bill["bought"] + 2.4))


def test_a_clock_change_splits_no_sharing_interval():
    """Ann takes 1 kWh at 03:00 and Bob gives 1 kWh at 05:00. They share it at 0.20."""
    hour = np.eye(23).tolist()
    homes = home("ann", load(hour[2])), home("bob", pv(hour[4]))
    bill = on_a_clock_change("2027-03-28", "3h", *homes, sharing={"interval": "3h"})
    assert bill["shared_bought"] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize("interval", [None, "12h"])
def test_vat_nets_a_rebate_over_the_day(interval):
    """12 kWh cost 2.40 and a fee of 1.20, and 12 kWh of exports get 0.60 of the fee back."""
    fee = {"kind": "energy_fee", "import": 0.1, "export": -0.05}
    market = scenario(
        utility(0.2, sell=0.1, max_export=9),
        home("ann", load([1, -1] * 2)),
        time={"step": "12h", "days": 2, "intraday": interval},
        charges=[fee, {"kind": "vat", "rate": 0.2}],
    )
    vat = gb.run(market).bills.set_index("agent")["vat"]["ann"]
    assert vat == pytest.approx(2 * 0.2 * (2.4 + 1.2 - 0.6), abs=1e-3)


def test_the_learning_environment_is_refused_by_name():
    with pytest.raises(gb.InputError, match="MarketEnv"):
        gb.MarketEnv(two_halves(), "ann").reset()


def test_a_member_that_collects_the_vat_sees_it_by_that_name():
    market = two_halves(charges=[{"kind": "vat", "rate": 0.2, "agents": "bob", "to": "ann"}])
    assert "VAT collected" in set(gb.run(market).tables["statements"]["text"])
