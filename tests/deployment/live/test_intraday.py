"""A live market that clears within the day. The loads, the sun and the prices are stand-ins."""

import json
import random
import time
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
from broker.harness import PATIENCE, wait_until
from deployment.rehearsal import DAY, hours_of, write_series
from support import battery, home, load, pv

import gridbazaar
from gridbazaar.agents.participant import Participant
from gridbazaar.deployment.agent_folders import read_agent_folders
from gridbazaar.deployment.live.inputs import day_of, read_inputs
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.time.timeline import Timeline

START = date(2027, 3, 1)
MEAN = {"kind": "mean", "days": 3}
NAMES = ("utility", "flat", "villa")


def used_on(day):
    draws = np.random.default_rng(day.toordinal())
    hours = hours_of(day).hour.to_numpy()
    return np.round(draws.uniform(0.5, 2, len(hours)) + 1.5 * (hours >= 17), 3)


def sun_on(day):
    height = np.sin((hours_of(day).hour.to_numpy() - 6) * np.pi / 12).clip(0)
    return np.round(np.random.default_rng(day.toordinal()).uniform(1, 5) * height, 3)


def forecasting(folder, days, every="6h", **more):
    """The files hold what will really happen, which the agents must not look at."""
    dates = [START + day * DAY for day in range(-4, days + 3)]
    write_series(folder / "used.csv", dates, used_on)
    write_series(folder / "sun.csv", dates, sun_on)

    def change(market):
        market["time"] |= {"intraday": every, "nowcast": True}
        villa = load({"file": "used.csv"}), pv({"file": "sun.csv"}), battery(10, 3, 4, wear=0.01)
        market["agents"][2] = home("villa", *villa, forecast=MEAN)
        market["agents"][0]["devices"][0] |= {"quadratic": 0.002, **more}

    return change


def simulated(site, days, **grid):
    source = json.loads(json.dumps(site.scenario.source))
    source["time"] |= {"live": None, "days": days + 2}
    source["agents"][0]["devices"][0] |= grid
    write_series(site.folder / "prices.csv", map(site.date, range(days + 2)))
    return gridbazaar.load_scenario(source, folder=site.folder)


def bills_by_day(scenario, days):
    model, so_far = gridbazaar.MarketModel(scenario), [0.0]
    for _ in range(days):
        model.run_day()
        so_far.append(model.result().bills.set_index("agent")["paid"])
    return [so_far[day + 1] - so_far[day] for day in range(days)]


def bills_of(site, day):
    return site.day_table(day, "bills").set_index("agent")["paid"]


def catch_up(site, moment, *options):
    """The operator starts again at this moment, by a clock that all but stands still."""
    if "operator" in site.processes:
        site.kill("operator")
    site.run("operator", "--now", moment, "--speed", 0.001, *options)


def await_gate(site, when):
    site.wait_for_log("operator", f"the gate for {when} is")


def start(site, names=NAMES):
    site.start_broker()
    for name in names:
        site.run(name, "--now", "2027-02-28T12:00", "--speed", 0.001)


@pytest.mark.parametrize(
    ("day", "count", "noon"),
    [(date(2027, 3, 28), 23, "10:00"), (date(2027, 3, 29), 24, "10:00"), (START, 24, "11:00")],
)
def test_periods_follow_each_other_by_the_local_clock(day, count, noon):
    live = {"gate": "13:00"}
    axis = Timeline(step="15min", start=START, zone="Europe/Vienna", live=live, intraday="1h")
    periods = axis.periods_of((day - START).days)
    assert periods.start == 24 * (day - START).days - (day > date(2027, 3, 28))
    assert len(periods) == count and axis.day_around(periods[-1]) == periods
    assert axis.gate_of(periods[-12]) == datetime.fromisoformat(f"{day}T{noon}").replace(tzinfo=UTC)
    horizon = axis.on((day - START).days).horizon(periods[-12])
    assert (horizon.settled, horizon.traded, horizon.slots) == (4, 48, 48 + 96)


def limited_on(day):
    hours = hours_of(day).hour.to_numpy()
    return np.where((day == START + 2 * DAY) & (hours >= 13) & (hours < 16), 4.5, 40)


def rehearse_week(live, folder, days, every, kills, seed):
    """On the third day, at 11:00, the tie is limited for the afternoon. Returns both bills."""
    dates = [START + day * DAY for day in range(days + 2)]
    write_series(folder / "limit.csv", dates, lambda day: np.full(len(hours_of(day)), 40))
    changed = forecasting(folder, days, every, max_import={"file": "limit.csv"})

    def charged(market):
        changed(market)
        market["market"]["charges"] = [{"kind": "peak_charge", "price": 0.5, "agents": "flat"}]

    site, draw = live(change=charged), random.Random(seed)
    site.publish_prices(range(days + 2))
    start(site)

    def play_until(moment, is_done, kills):
        catch_up(site, moment)
        due, began = 0, time.monotonic()
        while not is_done():
            if kills and (lines := site.log("operator").count("\n")) >= due:
                if due:
                    site.kill(victim := draw.choice(["broker", "operator", *NAMES]))
                    site.restart(victim)
                    kills -= 1
                due = lines + draw.randint(1, 25 * len(site.scenario.setting.time.periods))
            assert time.monotonic() - began < 5 * PATIENCE
            time.sleep(0.02)
        return kills

    arrival = f"{site.date(2)} 11:00"
    waiting = f"the gate for {site.date(2)} {11 if every == '1h' else 12}:00 is"
    left = play_until(f"{site.date(2)}T10:59", lambda: waiting in site.log("operator"), kills // 2)
    for path in (site.root / "agents" / "utility" / "limit.csv", folder / "limit.csv"):
        write_series(path, dates, limited_on)
    is_over = site.day_folder(days - 1).exists
    left = play_until(f"{site.date(days - 1)}T23:59", is_over, kills - kills // 2 + left)
    expected = simulated(site, days, forecast={"max_import": 40, "until": arrival})
    return site, kills - left, bills_by_day(expected, days)


def test_a_week_with_kills_and_a_late_limit_give_the_bills_of_a_simulation(live, tmp_path):
    site, killed, expected = rehearse_week(live, tmp_path, 7, "6h", kills=8, seed=1)
    assert killed
    for day, bills in enumerate(expected):
        assert dict(bills_of(site, day)) == pytest.approx(dict(bills), abs=2e-3)
        assert site.await_day(day, "villa")["paid"] == pytest.approx(bills["villa"], abs=2e-3)
        assert site.await_day(day)["estimated"] == []
    assert site.day_table(2, "load")["supplied"][13:16].max() < 4.5 + 1e-4
    delivered = site.day_table(1, "schedules", "villa").query("device == 'fixed_load'")["power"]
    assert list(delivered) == pytest.approx(used_on(site.date(1)))


def test_a_limit_that_cannot_be_met_is_passed_as_little_as_can_be(live, tmp_path):
    """The homes take 7 kW all day. In the two hours of the limit, the battery gives its 2 kW."""

    def limited(market):
        market["agents"][0]["devices"][0]["max_import"] = [40] * 12 + [3, 3] + [40] * 10

    site = live(change=limited)
    start(site)
    catch_up(site, site.just_after_gate(0))
    summary = site.await_day(0)
    assert summary["status"] == "converged"
    assert list(site.day_table(0, "load")["supplied"][12:14]) == pytest.approx([5, 5], abs=1e-3)
    for warnings in (summary["warnings"], site.await_day(0, "utility")["warnings"]):
        assert "the limit of 'grid' could not be met, and was passed by up to 2 kW" in str(warnings)


def test_an_interval_without_the_utility_is_not_billed_and_the_day_goes_on(live):
    def intraday(market):
        market["time"]["intraday"] = "6h"
        market["market"]["charges"] = [{"kind": "energy_fee", "import": 0.01}]

    site = live(change=intraday)
    start(site)
    catch_up(site, "2027-03-01T05:00")
    await_gate(site, "2027-03-01 06:00")
    site.kill("utility")
    catch_up(site, "2027-03-01T11:00", "--gather", 1)
    await_gate(site, "2027-03-01 12:00")
    site.restart("utility")
    catch_up(site, "2027-03-01T23:00")
    assert "the clearing for 2027-03-01 06:00 failed" in str(site.await_day(0)["warnings"])
    assert list(site.day_table(0, "load")["supplied"][6:12]) == [0] * 6
    price = site.day_table(0, "prices")["price"]
    assert bills_of(site, 0)["flat"] == pytest.approx(6 * (price.drop(range(6, 12)) + 0.01).sum())
    assert "no bill for the intervals from 06:00" in str(site.await_day(0, "flat")["warnings"])
    assert set(site.day_table(0, "schedules", "flat")["power"]) == {6}
    meters = pd.DataFrame({"time": hours_of(START), "flat (kWh)": 6.0, "villa (kWh)": 1.0})
    meters.to_csv(path := site.folder / "meters.csv", index=False)
    site.command("settle", site.out / "operator", "--meters", path, "--out", site.folder / "billed")
    billed = pd.read_csv(site.folder / "billed" / "bills.csv").set_index("agent")["paid"]
    assert billed["flat"] == pytest.approx(6 * (price + 0.01).sum())


def test_a_battery_that_is_reported_empty_gives_only_what_it_takes_afterwards(live):
    def intraday(market):
        market["time"]["intraday"] = "3h"
        market["agents"][0]["devices"][0]["buy"] = [0.1] * 6 + [0.3] * 11 + [0.31] * 7
        market["agents"][2]["devices"][1]["initial"] = 10

    site = live(change=intraday)
    start(site)
    catch_up(site, "2027-03-01T08:00")
    await_gate(site, "2027-03-01 09:00")
    measured = "battery: {value: 0, time: 2027-03-01T09:00}"
    (site.root / "agents" / "villa" / "measured.yaml").write_text(measured)
    catch_up(site, "2027-03-01T23:00")
    power = site.day_table(0, "schedules", "villa").query("device == 'battery'")["power"]
    assert site.day_table(0, "states", "villa")["value"][8] > 9
    assert np.abs(power[9:]).max() < 0.01


def test_a_live_network_has_the_prices_of_a_simulated_one(live):
    def networked(market):
        line = {"from": "tie", "to": "street", "r": 0.2, "x": 0.05}
        market["network"] = {"kv": 0.4, "power_factor": 0.95, "lines": [line]}
        market["time"]["intraday"] = "12h"
        for agent in market["agents"][1:]:
            agent["bus"] = "street"

    site = live(change=networked)
    site.publish_prices(range(3))
    start(site)
    catch_up(site, "2027-03-01T23:00")
    [expected] = bills_by_day(simulated(site, 1), 1)
    assert dict(bills_of(site, 0)) == pytest.approx(dict(expected), abs=0.02)
    assert site.day_table(0, "ac_check")["passed"].all()
    assert len(site.day_table(0, "ac_check")) == 24
    wait_until(site.day_folder(0, "villa").exists)


def expected_at_noon(live, folder, readings, forecast=None, present=None):
    """What a home bids for from 12:00. Its load was 1 kW for a week, and `readings` are today's."""
    week = [
        f"{hour.isoformat()},1" for back in range(7) for hour in hours_of(START - (7 - back) * DAY)
    ]
    today = [f"{hours_of(START)[hour].isoformat()},{value}" for hour, value in readings.items()]
    (folder / "meter.csv").write_text("\n".join(["time,power (kW)", *week, *today, ""]))
    write_series(folder / "expected.csv", [START], lambda day: np.full(24, 5))
    device = load({"file": "meter.csv"})
    device |= {"forecast": {"power": {"file": "expected.csv"}}} if forecast else {}
    metered = home("metered", device, forecast="mean")
    site = live(metered, change=lambda market: market["time"].update(intraday="1h"))
    [own] = read_agent_folders([site.root / "agents" / "metered"])
    if forecast:
        hours = pd.date_range(hours_of(START)[12], periods=24, freq="h")
        rows = "".join(f"{hour.isoformat()},{forecast}\n" for hour in hours)
        (own.folder / "expected.csv").write_text(f"time,power (kW)\n{rows}")
    inputs = replace(read_inputs(own, 12, None), present=present or {})
    setting, spec = day_of(inputs, own.folder, 12)
    agent = Participant(spec, setting, Mechanism())
    agent.begin(12, setting.horizon(12))
    assert not inputs.estimated and list(agent.devices[0].power) == list(agent.as_bid[0].power)
    return list(agent.as_bid[0].power[:2])


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"readings": {}}, [1, 1]),
        ({"readings": dict.fromkeys(range(12), 2)}, [1.8, 1.64]),
        ({"readings": dict.fromkeys(range(11), 2)}, [1.64, 1.512]),
        ({"readings": {0: 1, 1: 1, **dict.fromkeys(range(3, 12), 2)}}, [1.8, 1.64]),
        ({"readings": {}, "present": {"fixed_load": 3}}, [2.6, 2.28]),
        ({"readings": {}, "forecast": 4}, [4, 4]),
    ],
)
def test_the_latest_reading_or_forecast_counts_from_the_next_clearing(
    live, tmp_path, given, expected
):
    assert expected_at_noon(live, tmp_path, **given) == pytest.approx(expected)
