"""What an agent makes of its folder on a day, with no process and no socket."""

import json
import os
from contextlib import closing
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest
from deployment.rehearsal import DAY, hours_of, live_market, prices_of, write_series
from support import home, load, pv

import gridbazaar
from gridbazaar.common.errors import InputError
from gridbazaar.deployment.agent_folders import read_agent_folders
from gridbazaar.deployment.journal import KEPT_DAYS
from gridbazaar.deployment.live.clock import MarketClock, Rehearsal
from gridbazaar.deployment.live.inputs import day_of, read_inputs
from gridbazaar.deployment.member import DeployedMember
from gridbazaar.deployment.member_journal import MemberJournal
from gridbazaar.deployment.results import write_day
from gridbazaar.results.files import write_files
from gridbazaar.time.timeline import Timeline

START = date(2027, 3, 1)


def folder_of(site, name):
    return read_agent_folders([site.root / "agents" / name])[0]


def device_on(own, day, earlier=None):
    inputs = read_inputs(own, day, earlier)
    return day_of(inputs, own.folder, day)[1].devices[0], inputs


@pytest.mark.parametrize(
    ("gate", "day", "utc", "slots"),
    [
        ("13:00", date(2027, 3, 28), "2027-03-27T12:00", 92),
        ("13:00", date(2027, 3, 29), "2027-03-28T11:00", 96),
        ("02:30", date(2027, 3, 29), "2027-03-28T01:30", 96),
        ("13:00", date(2027, 10, 31), "2027-10-30T11:00", 100),
        ("02:30", date(2027, 11, 1), "2027-10-31T00:30", 96),
    ],
)
def test_gates_and_days_follow_the_local_clock(gate, day, utc, slots):
    time = Timeline(step="15min", start=START, zone="Europe/Vienna", live={"gate": gate})
    number = (day - START).days
    assert time.gate_of(number) == datetime.fromisoformat(utc).replace(tzinfo=UTC)
    horizon = time.on(number).horizon()
    assert horizon.elapsed == number * 96 - 4 * (date(2027, 3, 28) < day <= date(2027, 10, 31))
    assert (horizon.settled, horizon.slots, horizon.ends_run) == (slots, slots + 96, False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda market: market["time"].update(days=3), "neither slots nor days"),
        (lambda market: market["time"].pop("zone"), "needs a start and a zone"),
        (lambda market: market["time"].update(start="2027-03-01T06:00"), "should be a date"),
        (lambda market: market["time"].update(step="2h"), "divide every day"),
        (lambda market: market.update(programs={"a": 1}), "cannot have this section"),
        (lambda market: market["agents"].append(home("odd", load([1, 2]))), "one day of 24"),
        (lambda market: market["agents"].append(home("odd", load({"file": "no.csv"}))), "no.csv"),
    ],
)
def test_a_live_scenario_that_cannot_work_is_refused(live, change, cause):
    with pytest.raises(InputError, match=cause):
        live(change=change)


def test_a_live_scenario_is_not_simulated(live):
    with pytest.raises(InputError, match=r"replace time\.live with time\.days"):
        gridbazaar.run(live().scenario)


def test_prices_that_end_with_the_day_are_no_fault(live):
    grid, inputs = device_on(folder_of(live(), "utility"), 2)
    assert list(grid.buy) == pytest.approx([*prices_of(START + 2 * DAY)] * 2)
    assert (inputs.warnings, inputs.estimated) == ([], False)


def test_a_late_price_is_the_last_known_days_by_the_clock(live):
    grid, inputs = device_on(folder_of(live(), "utility"), 27)
    known = prices_of(START + 2 * DAY)
    assert list(grid.buy[:23]) == pytest.approx([*known[:2], *known[3:]])
    assert inputs.estimated
    assert "For 2027-03-28 it uses the values of 2027-03-03" in inputs.warnings[0]


@pytest.mark.parametrize("known", [date(2025, 6, 4), date(2027, 9, 1)])
def test_a_file_from_another_time_still_deploys_with_a_warning(live, tmp_path, known):
    write_series(tmp_path / "meter.csv", [known])
    scenario = live(home("metered", load({"file": "meter.csv"}))).scenario
    assert f"it uses the values of {known}" in scenario.warnings[-1]


def test_meter_history_gives_the_mean_of_its_last_week(live, tmp_path):
    def by_day_and_hour(day):
        return day.day + hours_of(day).hour.to_numpy()

    write_series(tmp_path / "meter.csv", [date(2027, 2, n) for n in range(10, 27)], by_day_and_hour)
    site = live(home("metered", load({"file": "meter.csv"})))
    fixed, inputs = device_on(folder_of(site, "metered"), 0)
    assert list(fixed.power[:24]) == pytest.approx(23 + np.arange(24))
    assert "the mean of 7 days up to 2027-02-26" in inputs.warnings[0]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("meter.csv", lambda path: path.unlink()),
        ("meter.csv", lambda path: path.write_text("")),
        ("meter.csv", lambda path: path.write_text("<html>Service unavailable</html>")),
        ("meter.csv", lambda path: path.write_bytes(bytes(range(256)))),
        ("meter.csv", lambda path: path.write_text(path.read_text().replace(",0.", ",-0."))),
        ("agent.json", lambda path: path.write_text("{")),
        ("agent.json", lambda path: path.write_text(path.read_text().replace("power", "powr", 1))),
    ],
)
def test_a_damaged_file_gives_way_to_the_last_clearings(live, tmp_path, name, damage):
    write_series(tmp_path / "meter.csv", [START])
    own = folder_of(live(home("metered", pv({"file": "meter.csv"}))), "metered")
    _, earlier = device_on(own, 0)
    damage(own.folder / name)
    fixed, inputs = device_on(own, 1, earlier)
    assert list(fixed.power[:24]) == pytest.approx(prices_of(START))
    assert inputs.estimated and "last clearing" in inputs.warnings[0]


def test_a_group_reads_its_own_columns_and_is_warned_of_the_shared_file(live, tmp_path):
    rows = "".join(f"{hour.isoformat()},1.5,2.5\n" for hour in hours_of(START))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "homes.csv").write_text(f"time,ann,bob\n{rows}")
    file = {"file": "data/homes.csv"}
    site = live({"kind": "household", "columns": file, "devices": [load(file)]})
    assert set(device_on(folder_of(site, "bob"), 0)[0].power) == {2.5}
    [warning] = site.changes.warnings
    assert warning.startswith("homes.csv goes whole into the folders of 'ann', 'bob', who")
    assert not list((site.root / "agents" / "operator").rglob("*.csv"))


def test_another_deploy_keeps_a_file_that_was_refreshed_in_the_folder(live, tmp_path):
    site = live()
    os.utime(tmp_path / "prices.csv", (0, 0))
    site.publish_prices([9])
    site.deploy(live_market(START))
    assert "2027-03-10" in (site.root / "agents" / "utility" / "prices.csv").read_text()


@pytest.fixture
def villa(live):
    """On its own plan for day 0, its battery gives 1 kW to its load until it is empty at 04:00."""
    site = live()
    with closing(MemberJournal(site.out / "books.sqlite", {"villa": []})) as books:
        own = folder_of(site, "villa")
        clock = MarketClock.starting(Rehearsal("2027-03-01T12:00", 1), own.setting.time)
        yield DeployedMember(own, books, clock), books


def test_its_own_plan_uses_its_battery_and_the_next_day_starts_from_there(villa):
    member, books = villa
    member.follow_own_plan(0, "a test")
    stored = books.booked("villa", 0).plans["battery"].states["energy"]
    power = books.booked("villa", 0).plans["battery"].power
    assert power.max() < 1e-6 and power.min() > -1 - 1e-6 and stored[-1] < 4
    assert member.enter(1).devices[1].initial == pytest.approx(stored[-1])


@pytest.mark.parametrize(
    ("written", "measured", "warning"),
    [
        ("battery: 7", 7, ""),
        ("battery: 65%", 6.5, ""),
        ('{"battery": {"value": 7, "time": "2027-03-01T11:00Z"}}', 7, ""),
        ("battery: {value: 7, time: 2027-02-27T12:00}", None, "is from 2027-02-27"),
        ("battery: 11", None, "between 0 and the capacity"),
        ("battery: unavailable", None, "is not a number"),
        ("battery: .nan", None, "is not a number"),
        ("batery: 3", None, "did you mean 'battery'"),
        ("[", None, "measured.yaml"),
    ],
)
def test_a_measurement_moves_midnights_state_by_its_distance_from_the_plan(
    villa, written, measured, warning
):
    member, books = villa
    member.follow_own_plan(0, "a test")
    planned = books.booked("villa", 0).plans["battery"].states["energy"]
    (member.own.folder / "measured.yaml").write_text(written)
    today = member.enter(1)
    off = 0 if measured is None else measured - planned[11]
    assert today.devices[1].initial == pytest.approx(planned[-1] + off, abs=0.01)
    assert warning in "".join(today.inputs.warnings) and bool(warning) == bool(
        today.inputs.warnings
    )


def test_a_restart_gets_the_day_as_it_was_read_at_the_gate(villa):
    member, books = villa
    books.keep_inputs(0, "run", {"villa": member.enter(0, "run").inputs})
    file = json.loads((path := member.own.folder / "agent.json").read_text())
    file["agent"]["devices"][0]["power"] = 5
    path.write_text(json.dumps(file))
    assert [member.enter(day, "run").spec.devices[0].power[0] for day in (0, 1)] == [1, 5]


def test_old_days_leave_the_books_and_the_disk_but_a_users_file_stays(villa, tmp_path):
    member, books = villa
    member.follow_own_plan(0, "a test")
    first = books.booked("villa", 0)
    # The last day of each is that of a clock that has jumped.
    for day in (*range(KEPT_DAYS), 5000):
        books.book({"villa": replace(first, day=day)})
    assert [books.booked("villa", day) is None for day in (0, 1)] == [True, False]
    for day in (0, 1, 2, 3, 366):
        write_day(tmp_path, START + day * DAY, 2, lambda at: write_files(at, {}, {"a.txt": ""}))
        if day == 0:
            (tmp_path / "days" / "2027-03-01" / "notes.txt").touch()
    left = sorted(
        str(path.relative_to(tmp_path / "days")) for path in tmp_path.glob("days/*/*.txt")
    )
    assert left == ["2027-03-01/notes.txt", "2027-03-04/a.txt", "2028-03-01/a.txt"]


def test_a_rehearsals_clock_goes_on_after_a_restart_and_never_becomes_the_real_one(villa):
    member, books = villa
    rehearsal, time = Rehearsal("2027-03-01", 1e6), member.own.setting.time
    assert books.go_live("market", rehearsal, time) == books.go_live("market", rehearsal, time)
    with pytest.raises(InputError, match="belongs to a rehearsal"):
        books.go_live("market", None, time)
