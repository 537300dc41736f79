"""Cases in which features meet. Each right value is worked out by hand in its test."""

import numpy as np
import pytest
from support import agent, battery, home, load, paid_by, power_of, pv, scenario, utility

import gridbazaar
from gridbazaar import Charge
from gridbazaar.agents.validation import flaw_in_offer
from gridbazaar.protocols.offers import Store
from gridbazaar.results.report.money import gain_in_words
from gridbazaar.results.report.run_report import render_report

FOUR_DAYS = {"step": "6h", "days": 4}
KEY = {"key": "pro_rata", "price": 0.2}
in_both_modes = pytest.mark.parametrize("mode", ["mesa", "central"])


def car(**fields):
    return {"kind": "ev", "capacity": 60, "max_charge": 11, "trips": [], **fields}


def peak(price, **fields):
    return {"kind": "peak_charge", "price": price, **fields}


def fee(rate, **fields):
    return {"kind": "energy_fee", "import": rate, **fields}


def cleared(market, mode="mesa"):
    result = gridbazaar.run(market, mode).require_converged()
    assert "unmet" not in result.tables
    return result


def about(value):
    return pytest.approx(value, rel=2e-3, abs=2e-4)


COMMUTER = car(capacity=80, initial=48, trips=[{"away": "06:00-18:00", "energy": 12}])


@in_both_modes
@pytest.mark.parametrize(
    ("fuse", "tie", "charges", "cost"),
    [(1.5, 20, [], 9.6), (None, 1.5, [], 9.6), (None, 20, [peak(5)], 14.6)],
    ids=["fuse", "tie", "peak"],
)
def test_charging_is_not_put_off_until_a_limit_makes_it_too_late(fuse, tie, charges, cost, mode):
    # 1 kW in the 12 hours at home replaces each day's trip: 48 kWh at 0.20, and a peak of 1 kW.
    ann = home("ann", COMMUTER, connection={"max_import": fuse})
    result = cleared(scenario(utility(max_import=tie), ann, time=FOUR_DAYS, charges=charges), mode)
    assert result.community_cost == about(cost)
    assert result.summary["bound"] == pytest.approx(cost, rel=0.01)


def test_a_battery_that_charges_only_from_the_sun_keeps_what_it_cannot_win_back():
    store = battery(12, 3, initial=10, grid_charging=False)
    ann = home("ann", load(1), pv({"daily": [0, 0.25, 0.25, 0]}), store)
    grid = utility({"daily": [0.1, 0.3, 0.3, 0.4]}, sell=0.05, max_export=20)
    result = cleared(scenario(grid, ann, time=FOUR_DAYS))
    assert power_of(result, "ann", "battery").sum() >= -1e-4


@in_both_modes
def test_a_battery_does_not_empty_itself_under_a_flat_price(mode):
    # It must end as full as it began, so a cycle only adds losses to the 96 kWh at 0.30.
    store = battery(10, 3, initial=10, charge_efficiency=0.9, discharge_efficiency=0.9)
    result = cleared(scenario(utility(0.3), home("ann", load(1), store), time=FOUR_DAYS), mode)
    assert result.community_cost == about(28.8)


def test_a_car_takes_no_more_sun_than_it_can_use_before_the_run_ends():
    # It holds all that its four trips need, so the first day's 24 kWh of sun are sold at 0.15.
    sun, full = pv([4] + [0] * 15), COMMUTER | {"capacity": 100, "final": 0}
    grid = utility(0.3, sell=0.15, max_export=20)
    result = cleared(scenario(grid, home("ann", sun, full), time=FOUR_DAYS))
    assert result.community_cost == about(-3.6)


@in_both_modes
def test_a_car_that_must_keep_pace_takes_no_more_sun_than_it_can_use_either(mode):
    # Its four trips take 48 of the first night's 120 kWh, and the other 72 are sold at 0.05.
    ann = home("ann", pv([20] + [0] * 15), COMMUTER | {"capacity": 200, "max_charge": 20})
    grid = utility(0.3, sell=0.05, max_export=20)
    result = cleared(scenario(grid, ann, time=FOUR_DAYS, charges=[peak(1)]), mode)
    assert result.community_cost == about(-3.6)


@in_both_modes
def test_a_car_uses_every_night_of_a_short_cheap_window(mode):
    # Three hours at 4 kW just replace a day's trip, so all 60 kWh can be bought at 0.10.
    ann = home("ann", car(max_charge=4, initial=48, trips=[{"away": "09:00-12:00", "energy": 12}]))
    grid = utility({"daily": [0.1] + [0.3] * 7})
    result = cleared(scenario(grid, ann, time={"step": "3h", "days": 5}), mode)
    assert result.community_cost == about(6)


@in_both_modes
def test_a_car_does_not_leave_itself_less_to_charge_than_its_least_charge(mode):
    # The trips take 18 kWh at 0.20, and a slot gives at least 12. Two slots would cost 4.80.
    trips = [{"away": "06:00-18:00", "energy": 4.5}]
    ann = home("ann", car(initial=8, min_charge=2, trips=trips))
    result = cleared(scenario(utility(), ann, time=FOUR_DAYS), mode)
    assert result.community_cost == pytest.approx(3.6, rel=0.01)


@in_both_modes
@pytest.mark.parametrize("rate", [0.0, 0.3], ids=["no fee", "fee"])
def test_a_car_takes_a_neighbours_sun_for_the_days_beyond_the_look_ahead(rate, mode):
    # The first day's 6 kWh are sold while the car is away. The second day's 60 cover every trip.
    ann = home("ann", car(capacity=120, initial=40, trips=[{"away": "06:00-12:00", "energy": 12}]))
    bob = home("bob", pv([0, 1, 0, 0, 0, 0, 10] + [0] * 13))
    grid, time = utility(sell=0.05, max_export=20), {"step": "6h", "days": 5}
    result = cleared(scenario(grid, ann, bob, time=time, charges=[fee(rate)]), mode)
    assert result.community_cost == about(60 * rate - 0.3)


@in_both_modes
def test_a_car_takes_a_saturdays_sun_for_the_week_that_follows(mode):
    # Saturday's 36 kWh are what it drives from Monday to Wednesday.
    trip = {"away": "06:00-18:00", "energy": 12, "days": "mon-fri"}
    ann = home("ann", car(initial=20, trips=[trip]), pv([0, 3, 3] + [0] * 17))
    time = {"step": "6h", "days": 5, "start": "2027-01-02"}
    result = cleared(scenario(utility(sell=0.05, max_export=20), ann, time=time), mode)
    assert result.community_cost == pytest.approx(0, abs=0.01)


def test_a_cheap_own_tariff_does_not_fill_a_car_with_more_than_it_needs():
    # Four trips of 12 kWh, all bought at her night rate of 0.10.
    tariff = {"buy": {"daily": [0.1, 0.3, 0.3, 0.3]}, "sell": 0.0}
    trips = [{"away": "06:00-18:00", "energy": 12}]
    ann = home("ann", car(capacity=200, initial=20, max_charge=20, trips=trips), tariff=tariff)
    result = cleared(scenario(utility(0.3), ann, time=FOUR_DAYS, charges=[peak(0.001)]))
    assert result.community_cost == pytest.approx(4.8, abs=0.02)


def test_a_months_peak_is_weighed_against_the_days_that_are_left():
    # Charging 20 kWh at 5 kW in each night's cheap hours costs 55 for energy and 20 for the peak.
    driver = car(initial=10, final=0, trips=[{"away": "08:00-20:00", "energy": 20}])
    grid = utility({"daily": [0.1, 0.3, 0.3, 0.3, 0.3, 0.3]})
    time = {"start": "2026-02-01", "step": "4h", "days": 28}
    result = cleared(scenario(grid, home("ann", driver), time=time, charges=[peak(4)]))
    assert result.summary["bound"] <= 75 and result.community_cost <= 75 * 1.02


DEAR_THIRD = [0.3, 0.3, 0.4, 0.3]
STEPPED = car(capacity=40, min_charge=4, initial=10, final=16)


@pytest.mark.parametrize("count", [1, 17, 40])
def test_every_car_with_a_least_charge_keeps_its_peak_low(count):
    # Two cheap hours at 4 kW cost 2.40, the load 0.40, and the peak 8.
    homes = home("home", load([0, 0, 1, 0]), STEPPED, count=count)
    result = cleared(scenario(utility(DEAR_THIRD, max_import=1000), homes, charges=[peak(2)]))
    bills = result.bills[result.bills["type"] != "utility"]
    assert sorted(bills["paid"])[-count:] == about([10.8] * count)


def test_a_car_with_a_least_charge_keeps_its_peak_low_on_a_network():
    ann = home("ann", load([0, 0, 1, 0]), STEPPED)
    market = on_a_line(scenario(utility(DEAR_THIRD), ann, charges=[peak(2)]))
    assert paid_by(cleared(market))["ann"] == about(10.8)


@pytest.mark.parametrize("mechanism", ["welfare", "double-auction"])
def test_the_baseline_makes_its_own_choices_whatever_the_mechanism(mechanism):
    # Alone, Ann charges at 4 kW in hours 1 and 3: 1.90 for her load, 2.80, and a peak of 5.
    grid = utility([0.4, 0.3, 0.4, 0.4], sell=0.05, max_export=30)
    homes = home("ann", load([2, 1, 2, 0]), STEPPED), home("bob", pv([0, 0, 12, 0]))
    result = cleared(scenario(grid, *homes, charges=[peak(1)], mechanism=mechanism))
    assert result.bills.set_index("agent")["baseline_optimised"]["ann"] == about(9.7)


@in_both_modes
@pytest.mark.parametrize("count", [1, 40])
def test_a_charger_stops_within_a_slot_when_the_car_is_full(count, mode):
    trip = {"away": "06:00-08:00", "energy": 10, "ready": 60}
    homes = home("home", car(min_charge=4.14, initial=57, final=40, trips=[trip]), count=count)
    result = cleared(scenario(utility(0.3, max_import=1000), homes, slots=8), mode)
    assert result.total_cost == about(count * 3 * 0.3)


def test_a_charger_stops_within_a_slot_when_its_session_has_its_energy():
    session = {"plugged": ["2026-01-12T01:00", "2026-01-12T03:00"], "energy": 3}
    charger = {"kind": "ev", "max_charge": 11, "min_charge": 4.14, "sessions": [session]}
    time = {"start": "2026-01-12", "step": "1h", "slots": 4}
    result = cleared(scenario(utility([0.1, 0.3, 0.2, 0.1]), home("ann", charger), time=time))
    assert power_of(result, "ann") == pytest.approx([0, 0, 3, 0], abs=1e-4)


def test_a_car_below_its_minimum_charges_with_what_the_fuse_leaves():
    ann = home("ann", load(1), car(initial=2, min_energy=12), connection={"max_import": 6})
    result = gridbazaar.run(scenario(utility([0.5, 0.4, 0.3, 0.1]), ann))
    assert power_of(result, "ann") == pytest.approx([6, 6, 1, 1], abs=1e-3)


@in_both_modes
def test_a_car_above_its_usual_limit_clears_and_charges_back_to_that_limit(mode):
    # It leaves with 55 and returns with 43, and then needs 5 kWh to end at its limit.
    trip = {"away": "01:00-03:00", "energy": 12}
    ann = home("ann", car(initial=55, max_energy=48, trips=[trip]))
    result = cleared(scenario(utility([0.1, 0.3, 0.3, 0.3]), ann), mode)
    assert power_of(result, "ann") == pytest.approx([0, 0, 0, 5], abs=1e-3)


def test_a_need_above_the_usual_limit_is_refused():
    trip = {"away": "01:00-03:00", "energy": 12, "ready": 55}
    ann = home("ann", car(initial=20, max_energy=48, trips=[trip]))
    with pytest.raises(gridbazaar.InputError, match=r"ready \(55\) is above max_energy \(48\)"):
        gridbazaar.run(scenario(utility(), ann))


GRID = utility(0.3, sell=0.05, max_export=20)
SUNNY_ANN = home("ann", load([0, 1]), pv([1, 0]), battery(1, 1, wear=0.05))
BOB = home("bob", load([1, 0]))


@in_both_modes
@pytest.mark.parametrize(("rate", "cost"), [(0.12, 0.43), (0.0, 0.19)], ids=["fee", "net rebate"])
def test_bids_value_a_premium_as_the_bills_do(rate, cost, mode):
    # Sharing her sun costs 0.30 and two fees less the premium. Storing it costs 0.35 and a fee.
    charges = [fee(rate), {"kind": "sharing_premium", "rate": 0.11}]
    result = cleared(scenario(GRID, SUNNY_ANN, BOB, slots=2, charges=charges, sharing=KEY), mode)
    assert result.community_cost == about(cost)
    assert result.summary["bound"] == about(cost)


@in_both_modes
def test_idle_batteries_find_the_premium_that_they_earn_by_taking_turns(mode):
    # One kWh changes hands in each of four hours. It earns 0.11 and wears a battery by 0.01.
    ann = home("ann", battery(1, 1, initial=1, wear=0.01))
    bob = home("bob", battery(1, 1, initial=0, wear=0.01))
    charges = [{"kind": "sharing_premium", "rate": 0.11}]
    result = cleared(scenario(GRID, ann, bob, slots=4, charges=charges, sharing=KEY), mode)
    assert result.community_cost == about(-0.4)


def test_a_market_in_which_nothing_flows_still_has_a_bound():
    ann = home("ann", battery(1, 1, initial=0, wear=0.01))
    charges = [{"kind": "sharing_premium", "rate": 0.11}]
    result = cleared(scenario(GRID, ann, slots=4, charges=charges, sharing=KEY))
    assert (result.community_cost, result.summary["bound"]) == (about(0), about(0))


@in_both_modes
@pytest.mark.parametrize("market", [{"sharing": KEY}, {}], ids=["key", "no key"])
def test_bids_value_an_own_tariff_as_the_bills_do(market, mode):
    # Her sun saves Bob 0.30, and she buys the next hour at 0.20. Storing it would cost 0.61.
    store = battery(1, 1, wear=0.01, grid_charging=False)
    tariff = {"buy": [0.2, 0.2, 0.1], "sell": 0.05}
    ann = home("ann", load([0, 1, 0]), pv([1, 0, 0]), store, tariff=tariff)
    result = cleared(scenario(GRID, ann, home("bob", load([2, 0, 0])), slots=3, **market), mode)
    assert result.community_cost == about(0.5)


@in_both_modes
def test_a_store_gives_no_more_than_a_static_key_lets_the_members_use(mode):
    # Ann gets half of any export. So the store's 2 kWh save most by meeting her 0.5 kW twice.
    store = agent("store", "storage", battery(2, 2, initial=2, final=0))
    rules = {"sharing": {"key": "static", "weights": {"ann": 0.5, "bob": 0.5}}}
    grid = utility([0.4, 0.3, 0.35], sell=0.05, max_export=20)
    homes = home("ann", load([0.5, 0.5, 0])), home("bob", load([0, 0, 0.01]))
    result = cleared(scenario(grid, *homes, store, slots=3, **rules), mode)
    assert result.community_cost == pytest.approx(-0.05, abs=0.01)
    assert result.summary["cost_with_charges"] == about(result.community_cost)
    assert result.summary["bound"] == pytest.approx(-0.05, abs=0.01)


class ListedPrice(gridbazaar.Mechanism):
    def clear(self, day):
        yield from day.post(day.asks["utility"])
        yield from day.balance_with("utility")
        return (yield from day.deliver())


def test_a_dear_own_tariff_counts_under_a_posted_price_too():
    # Storing a kWh at 0.30 for the hour at 0.50 saves 0.20, and wears the battery by 0.15.
    ann = home("ann", load([0, 1]), battery(1, 1, wear=0.15), tariff={"buy": [0.3, 0.5]})
    result = cleared(scenario(GRID, ann, slots=2, mechanism=ListedPrice))
    assert power_of(result, "ann") == pytest.approx([1, 0], abs=0.01)


def test_a_sale_at_an_own_tariff_bears_no_vat():
    ann = home("ann", pv(1), tariff={"buy": 0.3, "sell": 0.15})
    result = cleared(scenario(GRID, ann, slots=2, charges=[{"kind": "vat", "rate": 0.2}]))
    assert paid_by(result)["ann"] == about(-0.3)


def test_a_communitys_peak_is_billed_once_on_a_network():
    ann = home("ann", load([1, 3]))
    market = on_a_line(scenario(GRID, ann, slots=2, charges=[peak(2, at="community")]))
    assert paid_by(cleared(market))["ann"] == about(4 * 0.3 + 3 * 2)


def test_the_operator_of_a_network_pays_no_uplift_for_what_its_lines_carry():
    # The unit runs in the dear hour at its marginal cost, and its start of 0.50 is Ann's to pay.
    unit = {"kind": "generator", "min": 1, "max": 5, "linear": 0.1, "can_stop": True}
    plant = agent("plant", "generator", unit | {"start_cost": 0.5})
    market = on_a_line(scenario(utility([0.05, 0.9]), plant, home("ann", load(2)), slots=2))
    assert cleared(market).bills.set_index("agent")["uplift"]["ann"] == about(0.5)


@pytest.mark.parametrize("powers", [(5, 4, 3, 3), (7, 6, 4, 2), (8, 5, 5, 4)])
def test_cars_with_a_least_charge_fill_a_line_as_well_as_they_can(powers):
    # Each charges for one hour. Just 10 kW fit in the hour at 0.10, and the rest pay 0.20.
    cars = [car(max_charge=kw, min_charge=kw, initial=10, final=10 + kw) for kw in powers]
    homes = [home(f"h{n}", one, power_factor=1) for n, one in enumerate(cars)]
    market = on_a_line(scenario(utility([0.2, 0.1, 0.4, 0.2]), *homes))
    market["network"]["lines"][0]["limit"] = 10.3
    assert cleared(market).total_cost == about(0.1 * 10 + 0.2 * (sum(powers) - 10))


def on_a_line(market):
    grid, *others = market["agents"]
    agents = [grid | {"bus": "root"}, *(other | {"bus": "far"} for other in others)]
    line = {"from": "root", "to": "far", "r": 2e-4, "x": 1e-4}
    return market | {"agents": agents, "network": {"kv": 0.4, "lines": [line]}}


@in_both_modes
def test_under_a_key_the_utility_is_paid_once_for_what_a_network_carries(mode):
    paid = paid_by(cleared(on_a_line(scenario(GRID, BOB, slots=2, sharing=KEY)), mode))
    assert paid == about({"bob": 0.3, "utility": -0.3, "operator": 0})


@pytest.mark.parametrize(("truth", "charged"), [(1.5, 3.5), (4, 0)], ids=["slows", "stops"])
def test_a_charger_gives_way_before_a_load_is_cut_at_the_fuse(truth, charged):
    house = load([truth, 0.5, 0.5, 0.5]) | {"forecast": {"power": 0.5}}
    driver = car(min_charge=1.38, initial=10, final=14.5)
    ann = home("ann", house, driver, connection={"max_import": 5})
    result = cleared(scenario(utility([0.1, 0.3, 0.3, 0.3]), ann))
    assert power_of(result, "ann", "ev")[0] == about(charged)
    assert power_of(result, "ann", "fixed_load")[0] == about(truth)


def test_clearing_again_keeps_the_pace_with_which_the_day_began():
    driver = car(max_charge=3.7, initial=30, trips=[{"away": "08:00-18:00", "energy": 12}])
    agents = utility({"daily": [0.18, 0.26, 0.22, 0.38]}), home("ann", driver)
    time = {"step": "1h", "days": 4, "lookahead": 0}
    daily, again = (cleared(scenario(*agents, time=time | i)) for i in ({}, {"intraday": "6h"}))
    assert again.total_cost <= daily.total_cost * 1.002


def test_a_key_with_a_longer_interval_has_no_bound():
    rules = {"sharing": KEY | {"interval": "2h"}, "charges": [fee(0.1, shared=0)]}
    result = cleared(scenario(GRID, SUNNY_ANN, BOB, slots=2, **rules))
    assert result.summary["bound"] is None and "interval" in result.summary["no_bound"]


def with_store(capacity):
    # Each kWh stored saves 0.10 and a fee of 0.10, and loses 0.09 of sales and 0.03 of wear.
    store = agent("store", "storage", battery(capacity, 5, wear=0.03))
    homes = home("ann", load([0, 0, 0, 2])), home("bob", pv([0, 2, 0, 0]))
    grid, rules = utility(0.1, sell=0.09, max_export=100), {"sharing": KEY | {"price": 0.1}}
    return scenario(grid, *homes, store, step="6h", charges=[fee(0.1, shared=0)], **rules)


def test_the_community_cost_shows_that_a_store_saves_fees():
    table = gridbazaar.sweep(with_store(12), {"agents.store.devices.battery.capacity": [0, 6, 12]})
    assert table["community_cost"].tolist() == about([1.32, 0.84, 0.36])
    assert table["total_cost"].tolist() == about([0.12, 0.24, 0.36])
    assert "Community cost" in render_report(cleared(with_store(6)))
    assert "Community cost" not in render_report(cleared(scenario(GRID, BOB, slots=2)))


def test_a_loss_within_the_tolerance_is_not_named():
    result = cleared(scenario(GRID, SUNNY_ANN, BOB, slots=2, charges=[fee(0.12)], sharing=KEY))
    assert result.summary["worse_off"] == []


def test_those_who_are_worse_off_are_told_how_much_and_why():
    # Ann gives 2 kWh to the community at 0.01, for which her supplier would have paid 0.05.
    homes = home("ann", pv(1)), home("bob", load(1))
    result = cleared(scenario(GRID, *homes, slots=2, sharing=KEY | {"price": 0.01}))
    assert result.summary["losses"] == {
        "total": about(0.08),
        "largest": about(0.08),
        "cause": "energy",
    }
    assert "The loss is 0.08 EUR, mainly because energy" in gain_in_words(result.summary)


def test_a_short_look_ahead_shows_as_a_gap():
    # With foresight the battery would fill on the first day at 0.05, for the fourth at 0.50.
    grid = utility(np.repeat([0.05, 0.06, 0.06, 0.5], 4).tolist(), max_import=10)
    ann = home("ann", load([0] * 12 + [5] * 4), battery(120, 5))
    result = cleared(scenario(grid, ann, time=FOUR_DAYS | {"lookahead": 0}))
    assert result.total_cost > 6.1 and result.summary["bound"] == about(6)
    assert any("time.lookahead" in warning for warning in result.summary["warnings"])


class Lump(Charge):
    def amounts(self, meters):
        return (meters.power > 0).any(axis=1) * 1.0


def test_a_run_with_no_bound_says_why():
    result = cleared(scenario(GRID, BOB, slots=2, charges=[Lump(name="lump")]))
    assert result.summary["bound"] is None
    assert result.summary["no_bound"].startswith("the charge 'lump' is not a fixed surcharge")
    assert any("there is no bound" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("steps", "flaw"),
    [
        (((2.0, 0.5), (4.0, 0.2)), None),
        (((float("nan"), 0.5),), "needs finite numbers"),
        (((2.0, 0.2), (4.0, 0.5)), "out of range"),
        (((2.0, 0.05),), "out of range"),
    ],
)
def test_the_worth_of_an_offered_stores_energy_must_be_finite_and_fall(steps, flaw):
    ones = np.ones(2)
    rows = dict.fromkeys(("max_charge", "max_discharge", "charge_gain", "discharge_gain"), ones)
    rows |= {"floor": 0 * ones, "ceiling": 5 * ones, "drain": 0 * ones}
    store = Store(device="car", initial=1.0, retention=1.0, end_value=0.1, end_steps=steps, **rows)
    found = flaw_in_offer((store,), 2, 1e15)
    assert flaw in found if flaw else found is None
