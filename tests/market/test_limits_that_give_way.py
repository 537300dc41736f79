"""Limits that arrive late or cannot be met. The expected values are worked out on paper."""

import numpy as np
import pandas as pd
import pytest
from support import agent, battery, home, load, paid_by, power_of, pv, scenario, utility

import gridbazaar as gb
from gridbazaar.agents.participant import Participant
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.protocols.messages import local_quote

DAY = {"step": "6h", "days": 1, "start": "2027-03-01"}
LIVE = {"step": "1h", "start": "2027-03-01", "zone": "UTC", "live": {"gate": "13:00"}}


@pytest.mark.parametrize(
    ("mode", "mechanism"), [("mesa", "welfare"), ("central", "welfare"), ("mesa", "double-auction")]
)
def test_a_tie_is_overrun_at_its_price_only_where_it_must_be(mode, mechanism):
    tie = utility(0.2, max_import=[9, 2, 9, 9], overrun=1.5)
    result = gb.run(scenario(tie, home("h", load(5)), time=DAY, mechanism=mechanism), mode)
    assert list(result.prices["price"]) == pytest.approx([0.2, 1.7, 0.2, 0.2], abs=2e-3)
    assert result.total_cost == pytest.approx(6 * (20 * 0.2 + 3 * 1.5), rel=1e-4)
    assert "was passed by up to 3 kW in slot 1" in str(result.summary["warnings"])


def test_an_export_limit_is_overrun_only_by_what_cannot_be_curtailed():
    tie = utility(0.2, sell=0.1, max_export=1, overrun=0.5)
    result = gb.run(scenario(tie, home("h", load([-3, 0, 0, 0]), pv([2, 2, 0, 0])), time=DAY))
    assert list(power_of(result, "utility")) == pytest.approx([3, 1, 0, 0], abs=1e-3)
    assert paid_by(result)["h"] == pytest.approx(6 * 3 * 0.4, abs=0.02)


@pytest.mark.parametrize(("until", "charged"), [("2027-03-01T06:00", [0, 1]), (0, [1, 0])])
def test_a_limit_counts_from_the_clearing_at_which_it_arrives(until, charged):
    """Storing does not pay, so the battery charges only for the limit, and as cheaply as it can."""
    tie = utility([0.2, 0.21, 0.2, 0.2], max_import=[9, 9, 2, 9])
    tie["devices"][0]["forecast"] = {"max_import": 9, "until": until}
    house = home("h", load(3), battery(6, 1, 0, wear=0.05))
    result = gb.run(scenario(tie, house, time=DAY | {"intraday": "6h"}))
    assert list(power_of(result, "h") - 3) == pytest.approx([*charged, -1, 0], abs=5e-3)


def test_a_surprise_above_the_fuse_is_cut_and_reported():
    surprise = load([1, 5, 1, 1]) | {"forecast": {"power": 1}}
    house = home("h", surprise, connection={"max_import": 3})
    result = gb.run(scenario(utility(), house, time=DAY))
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(6 * 2)


def test_a_live_connection_is_passed_evenly_by_what_the_battery_lacks():
    """Two days of 3 kW behind a limit of 2 kW lack 48 kWh, of which the battery holds 12."""
    store = battery(12, 2, 12, final=0)
    house = home("h", load(3), store, connection={"max_import": 2})
    loaded = gb.load_scenario(scenario(utility(), house, time=LIVE))
    agent, horizon = (
        Participant(loaded.agents[1], loaded.setting, Mechanism()),
        loaded.setting.horizon(),
    )
    agent.begin(0, horizon)
    ones = np.ones(48)
    assert list(agent.bid(local_quote(ones, ones, ones)).power) == pytest.approx(
        [2.75] * 48, abs=1e-3
    )
    agent.book(agent.plans())
    assert "its connection could not be met, and was passed by up to 0.75 kW" in agent.warnings[0]


def test_a_listed_past_is_checked_as_its_field_is():
    panels = pv(1) | {"past": {"power": [1, -1, 1, 1]}}
    with pytest.raises(gb.InputError, match=r"past: .*power"):
        gb.load_scenario(scenario(utility(), home("h", panels, forecast="mean"), time=DAY))


WASH = {
    "kind": "uninterruptible",
    "power": 2,
    "hours": 3,
    "window": "08:00-16:00",
    "preferred": "09:00",
}


def test_later_clearings_award_an_appliance_beside_an_overrun():
    tie = utility(
        {"daily": [0.2, 0.2, 0.3, 0.25]}, max_import=[50] * 20 + [2, 2, 50, 50], overrun=3
    )
    time = DAY | {"step": "1h", "intraday": "6h"}
    result = gb.run(scenario(tie, home("h", load(3), WASH | {"alpha": 1}), time=time))
    assert "failed" not in str(result.summary["warnings"])
    assert result.total_cost == pytest.approx(18 * 0.95 + 6 * 0.2 + 2 * 3, rel=1e-4)


def test_an_appliance_that_fits_only_in_parts_passes_a_live_connection():
    house = home("h", load(1), WASH, connection={"max_import": 2})
    loaded = gb.load_scenario(scenario(utility(), house, time=LIVE))
    agent = Participant(loaded.agents[1], loaded.setting, Mechanism())
    agent.begin(0, loaded.setting.horizon())
    ones = np.ones(48)
    power = agent.bid(local_quote(ones, ones, ones, commitment=1)).power
    assert sorted(power[:24]) == pytest.approx([1] * 21 + [3] * 3, abs=1e-3)


@pytest.mark.parametrize("every", ["1h", "2h", "3h"])
def test_what_a_car_lacks_is_reported_however_often_the_market_clears(every):
    """With 0.5 kW to spare for 17 hours, it leaves with 13.5 of the 20 kWh that it needs."""
    trip = {"away": "17:00-22:00", "energy": 20}
    car = {"kind": "ev", "capacity": 40, "max_charge": 3, "initial": 5, "final": 0, "trips": [trip]}
    house = home("h", load(2), car, connection={"max_import": 2.5})
    result = gb.run(scenario(utility(), house, time=DAY | {"step": "1h", "intraday": every}))
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(6.5, abs=1e-3)


def test_settling_on_the_schedules_keeps_the_intraday_trades(tmp_path):
    tie = utility(0.2, max_import=[9, 9, 2, 9], overrun=3)
    tie["devices"][0]["forecast"] = {"max_import": 9, "until": 1}
    house = home("h", load(2.5), battery(6, 1, 6, wear=0.05))
    result = gb.run(scenario(tie, house, home("i", load(1)), time=DAY | {"intraday": "6h"}))
    readings = {f"{name} (kW)": power_of(result, name) for name in "hi"}
    readings["i (kW)"] = readings["i (kW)"] + [0, 0, 1, 0]
    pd.DataFrame({"time": result.prices["time"], **readings}).to_csv(
        tmp_path / "m.csv", index=False
    )
    settled = gb.settle(result.save(tmp_path / "run"), tmp_path / "m.csv")
    assert paid_by(settled)["h"] == pytest.approx(paid_by(result)["h"], abs=1e-6)
    assert paid_by(settled)["i"] - paid_by(result)["i"] == pytest.approx(6 * 3.2, abs=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_settling_on_the_schedules_repeats_the_taxed_bills_of_intraday_clearings(seed, tmp_path):
    random = np.random.default_rng(seed)
    tie = utility(0.2, sell=0.05, max_import=[9, 9, 2, 9], overrun=3)
    tie["devices"][0]["forecast"] = {"max_import": 9, "until": 1}
    own = {"tariff": {"buy": 0.25, "sell": 0.04}} if seed % 2 else {}
    homes = [
        home("h", load(random.uniform(3, 4, 4).tolist()), battery(6, 5, 6, wear=0.05)),
        home("i", load(1), pv(random.uniform(0, 1.5, 4).tolist()), forecast_error=0.3, **own),
    ]
    taxed = [None, ["bought"], ["sold", "fee"], ["bought", "tariff"]][seed // 2]
    charges = [
        {"kind": "energy_fee", "name": "fee", "import": 0.03},
        {"kind": "vat", "rate": 0.2, "items": taxed},
    ]
    result = gb.run(scenario(tie, *homes, time=DAY | {"intraday": "6h"}, charges=charges))
    readings = {f"{name} (kW)": power_of(result, name) for name in "hi"}
    pd.DataFrame({"time": result.prices["time"], **readings}).to_csv(
        tmp_path / "m.csv", index=False
    )
    settled = gb.settle(result.save(tmp_path / "run"), tmp_path / "m.csv")
    assert result.bills["intraday"].abs().max() > 0.1
    # No premium for deviating is charged on readings, and so no tax on it.
    bills = result.bills.set_index("agent")
    expected = bills["paid"] - bills["imbalance_premium"] * (1 if taxed else 1.2)
    for name in "hi":
        assert paid_by(settled)[name] == pytest.approx(expected[name], abs=1e-6)


def test_an_until_with_no_forecast_is_refused():
    house = home("h", load(1) | {"forecast": {"until": 2}})
    with pytest.raises(gb.InputError, match="`until` ends a device's own forecast"):
        gb.run(scenario(utility(), house, time=DAY))


def test_a_day_that_only_a_forecast_makes_infeasible_says_so():
    house = home("h", load(1) | {"forecast": {"power": 9}})
    result = gb.run(scenario(utility(max_import=5), house, time=DAY))
    assert result.summary["reason"].endswith("it would balance but for the forecasts of 'h'")


@pytest.mark.parametrize("devices", [[], [battery(40, 20, 6, wear=0.01)]])
def test_an_operator_that_balances_with_its_own_store_on_a_network_admits_hindsight(devices):
    house = home("h", load([2, 1, 1, 2]) | {"forecast": {"power": 1}}, bus="b")
    market = scenario(utility(), house, agent("op", "operator", *devices), time=DAY)
    market["network"] = {"kv": 0.4, "lines": [{"from": "a", "to": "b", "r": 0.01, "x": 0.01}]}
    warnings = gb.run(market).summary["warnings"]
    assert any("'op' cannot respond" in text for text in warnings) == bool(devices)


class PostedPrice(gb.Mechanism):
    def clear(self, day):
        yield from day.post(day.asks["utility"])
        yield from day.balance_with("utility")
        return (yield from day.deliver(day.asks["utility"]))


def test_a_plug_in_mechanism_clears_within_the_day():
    """Each kWh costs 0.20 in whichever clearing it is bought, and the home uses 42."""
    house = home("h", load([1, 2, 3, 1]) | {"forecast": {"power": 1}})
    time, rules = DAY | {"intraday": "6h", "nowcast": True}, {"mechanism": PostedPrice}
    result = gb.run(scenario(utility(), house, time=time, **rules))
    assert paid_by(result)["h"] == pytest.approx(8.4, abs=1e-3)
    assert result.bills.set_index("agent").loc["h", "intraday"] == pytest.approx(3.6, abs=1e-3)
