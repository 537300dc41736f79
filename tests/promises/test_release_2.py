"""What the second release wrote still opens whole, and the work goes on from it.

`release_2` holds that release's own output, and its `make.py` says how; never write it again.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import yaml
from broker.harness import Site, wait_until
from support import gridbazaar as command
from support import load, paid_by, power_of, pv

import gridbazaar as gb

STORED = Path(__file__).parent / "release_2"
LIVE_DAYS = ("2027-01-28", "2027-01-29", "2027-01-30")
LIVE_HOMES = ("flat", "villa", "washer", "rota", "newcomer")


def copy_of(name, folder):
    return shutil.copytree(STORED / name, folder / name)


def opened_whole(folder):
    """The result in a folder, once each of its tables has been compared with its file."""
    result = gb.load_result(folder)
    files = [*folder.glob("*.csv"), *folder.glob("*.parquet")]
    assert files
    for path in files:
        written = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
        table = result.tables.get(path.stem, getattr(result, path.stem, None))
        assert len(table) == len(written), path
        for column in written.dropna(axis=1, how="all"):
            values = written[column].dropna()
            if column == "time":
                values = values.map(pd.Timestamp)
            elif pd.api.types.is_float_dtype(values):
                values = values.map(pytest.approx)
            assert list(table[column][values.index]) == list(values), (path, column)
    written = json.loads((folder / "summary.json").read_text())
    for key in ("name", "status", "community", "settlement", "total_cost", "paid", "initial"):
        assert result.summary.get(key) == written.get(key), (folder, key)
    return result


def statement_lines(result, column):
    return result.tables["statements"].set_index(["agent", "month", "item"])[column].sort_index()


def near(expected):
    return pytest.approx(expected, abs=1e-3)


class StoredSite(Site):
    """A site that is deployed already. Its broker moves to a port that is free now."""

    def deploy(self, market):
        pass

    def resume(self, *members, options=()):
        options = ("--broker", self.endpoint, *options)
        self.start_broker("--bind", self.endpoint)
        self.start_agents("operator", options=options)
        self.start_agents(*members, options=options)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """The `--out` folder of the live site, after it has cleared its third day."""
    folder = copy_of("live", tmp_path_factory.mktemp("stored"))
    with closing(StoredSite(folder, None)) as site:
        members = ("utility", "flat", "villa", "washer", "rota", folder / "newcomer")
        site.resume(*members, options=("--now", "2027-01-29T13:00:01"))
        places = [site.out, *(site.out / "agents" / name for name in ("utility", *LIVE_HOMES))]

        def cleared():
            for label, process in site.processes.items():
                assert process.is_alive(), site.log(label)
            return all((place / "days" / LIVE_DAYS[2]).exists() for place in places)

        wait_until(cleared, "the third day")
    return site.out


def test_a_live_sites_earlier_days_are_unchanged_and_open_whole(live):
    stored = STORED / "live" / "out"
    days = [path.parent.relative_to(stored) for path in stored.rglob("summary.json")]
    assert len(days) == 13
    for day in days:
        for path in (stored / day).iterdir():
            assert (live / day / path.name).read_bytes() == path.read_bytes(), path
        assert opened_whole(live / day).converged


def test_a_live_site_clears_its_next_day_with_every_member(live):
    day = gb.load_result(live / "days" / LIVE_DAYS[2]).require_converged()
    before = gb.load_result(live / "days" / LIVE_DAYS[1])
    assert day.summary["live"] == {"day": 2, "run": before.summary["live"]["run"]}
    assert not any(day.summary[key] for key in ("missing", "faults", "estimated", "fallback"))
    assert list(day.prices["price"]) == near([0.3, 0.4, 0.2, 0.1])
    assert list(power_of(day, "flat")) == near([1, 1, 1, 4])
    assert list(power_of(day, "newcomer")) == near([1, 1, 1, 1])


def test_a_live_days_statement_charges_the_months_peak_no_more_than_its_bill(live):
    day = gb.load_result(live / "days" / LIVE_DAYS[2])
    totals = day.tables["statements"].query("item == 'total'").set_index("agent")["amount"]
    bills = {name: paid_by(day)[name] for name in LIVE_HOMES}
    assert totals.to_dict() == pytest.approx(bills, abs=0.02)


def own_day(live, name):
    return gb.load_result(live / "agents" / name / "days" / LIVE_DAYS[2])


def test_a_live_battery_starts_with_the_charge_that_it_had(live):
    """It was deployed with 3 kWh, and the second day left it full."""
    villa = own_day(live, "villa")
    assert villa.summary["initial"] == near({"battery": 12})
    assert list(power_of(villa, "villa", "battery")) == near([0, -2, 0, 2])
    assert list(villa.tables["states"]["value"]) == near([12, 0, 0, 12])


def test_a_live_appliance_takes_what_it_still_lacked_at_midnight(live):
    """It had 6 of its 9 kWh. One that had forgotten that would take half of the 9."""
    assert list(power_of(own_day(live, "washer"), "washer")) == near([3 / 6, 0, 0, 1])


def test_a_live_strategy_gets_its_saved_state_back(live):
    assert list(power_of(own_day(live, "rota"), "rota")) == near([2, 2, 3, 2])


def test_a_live_month_keeps_its_peaks_and_each_member_has_its_bill(live):
    """Only the rota's peak rises, from 2 kW to 3 kW."""
    energy = {"flat": 7.8, "villa": 8.4, "washer": 1.5, "rota": 13.2, "newcomer": 6}
    day = gb.load_result(live / "days" / LIVE_DAYS[2])
    for name in LIVE_HOMES:
        peak = 0.5 if name == "rota" else 0
        net = energy[name] + peak
        expected = {"bought": energy[name], "peak_charge": peak, "vat": 0.2 * net}
        for result in (day, own_day(live, name)):
            bill = result.bills.set_index("agent").loc[name]
            assert {item: bill.get(item, 0) for item in expected} == near(expected), name
            assert bill["paid"] == near(1.2 * net)
    assert day.bills["paid"].sum() == pytest.approx(0, abs=1e-9)


def test_a_live_sites_old_and_new_days_are_settled_together(live, tmp_path):
    """Each meter reads 1 kW, which costs 6 a day, but the flat's once reads 3 kW at 0.4."""
    times = pd.date_range(LIVE_DAYS[0], periods=12, freq="6h", name="time")
    readings = pd.DataFrame(6, times, LIVE_HOMES)
    readings.loc["2027-01-28 06:00", "flat"] = 18
    readings.add_suffix(" (kWh)").to_csv(meters := tmp_path / "meters.csv")
    settled = gb.settle(live, meters, tmp_path / "settled")
    expected = dict.fromkeys(LIVE_HOMES, 1.2 * (18 + 0.5))
    expected |= {"flat": 1.2 * (18 + 12 * 0.4 + 3 * 0.5), "newcomer": 1.2 * (12 + 0.5)}
    assert {name: paid_by(settled)[name] for name in LIVE_HOMES} == near(expected)
    assert dict(statement_lines(settled, "amount").loc[:, "2027-01", "total"]) == near(expected)


def test_a_replay_that_stopped_after_its_first_day_ends_as_an_unbroken_run_does(tmp_path):
    folder, members = copy_of("replay", tmp_path), ("utility", "flat", "villa", "shop")
    with closing(StoredSite(folder, None)) as site:
        site.resume(*members)
        site.finish("operator", "utility")
    assert "day 1 is settled" in site.log("operator")
    assert "day 0 is settled" not in site.log("operator")
    resumed = gb.load_result(site.out).require_converged()
    own = {name: gb.load_result(site.out / "agents" / name) for name in members}
    assert not any(resumed.summary[key] for key in ("missing", "missing_days", "faults"))

    # The settled day stays that release's. Its bids undervalued the shop's tariff, so later ones
    # differ, and the bills are compared with those of an unbroken run of the same net loads.
    stored, net = gb.load_result(STORED / "parquet"), power_of(resumed, "villa")
    assert net[:4] == near(power_of(stored, "villa")[:4])
    market = yaml.safe_load((folder / "market.yaml").read_text())
    market["agents"][2]["devices"] = [load(net.clip(0).tolist()), pv((-net).clip(0).tolist())]
    (folder / "pinned.yaml").write_text(yaml.safe_dump(market))
    unbroken = gb.run(folder / "pinned.yaml")
    assert list(resumed.prices["price"]) == near(list(stored.prices["price"]))
    bills = resumed.bills.set_index("agent").drop(columns="type")
    for item in ("paid", "bought", "sold", "tariff", "network", "peak_charge", "vat"):
        assert dict(bills[item]) == near(dict(unbroken.bills.set_index("agent")[item])), item
    for name in members:
        for result in (resumed, own[name]):
            assert power_of(result, name) == near(power_of(unbroken, name))
            assert paid_by(result)[name] == near(paid_by(unbroken)[name])
    charged = power_of(own["villa"], "villa", "battery")
    assert list(own["villa"].tables["states"]["value"]) == near(list(3 + 6 * charged.cumsum()))
    wear = 0.01 * 6 * (-charged).clip(0).sum()
    assert sum(one.summary["cost"] for one in own.values()) == near(unbroken.total_cost + wear)
    # Some lines come to exactly half a cent, and may be rounded either way.
    columns = ["agent", "month", "item", "text", "quantity", "unit", "amount"]
    statements = [one.tables["statements"][columns] for one in (resumed, unbroken)]
    pd.testing.assert_frame_equal(*statements, check_dtype=False, rtol=0, atol=0.025)

    # The flat's January has 6 h × (8 + 7) kW, and its peak lies in the stored day.
    quantities = statement_lines(resumed, "quantity")["flat", "2027-01"]
    assert list(quantities[["bought", "peak_charge", "standing_charge"]]) == [90, 5, 2]


def test_a_revised_settlement_opens_whole(tmp_path):
    settled = opened_whole(copy_of("settlement", tmp_path) / "settled")
    assert settled.summary["settlement"]["revision"] == 2
    assert [paid_by(settled)[name] for name in ("ann", "bob")] == near([15.24, -0.16])


def test_a_revised_settlement_is_revised_again_and_bills_only_the_difference(tmp_path):
    folder = copy_of("settlement", tmp_path)
    source, out = folder / "market.yaml", folder / "settled"
    before = gb.load_result(out).tables

    same = gb.settle(source, folder / "second.csv", out)
    assert same.summary["settlement"]["revision"] == 2
    assert same.tables["invoices"].values.tolist() == before["invoices"].values.tolist()

    # Bob took 10 kWh more from the supplier, at 0.3 and with VAT.
    third = (folder / "second.csv").read_text().replace("02-01 12:00,10,2", "02-01 12:00,10,12")
    (folder / "third.csv").write_text(third)
    gb.settle(source, folder / "third.csv", out)
    revised = opened_whole(out)
    assert revised.summary["settlement"]["revision"] == 3
    assert [paid_by(revised)[name] for name in ("ann", "bob")] == near([15.24, 3.44])
    moment = pd.Timestamp("2027-02-01 12:00+01:00")
    for name, added in {
        "invoices": [3, "bob", "2027-02", near(3.52), near(3.6)],
        "corrections": [3, 3, moment, "bob", "imported", 2, 12],
    }.items():
        rows = revised.tables[name][list(before[name])].values.tolist()
        assert rows == [*before[name].values.tolist(), added]


def test_parquet_results_open_whole_and_are_drawn_and_saved_again(tmp_path):
    folder = copy_of("parquet", tmp_path)
    result = opened_whole(folder)
    assert str(result.prices["time"].dt.tz) == "Europe/Vienna"
    assert paid_by(result)["flat"] == near(41.115)
    for form in ("csv", "parquet"):
        again = gb.load_result(result.save(tmp_path / f"as_{form}", format=form))
        assert again.tables.keys() == result.tables.keys()
        pd.testing.assert_frame_equal(again.schedules, result.schedules)
        pd.testing.assert_frame_equal(again.tables["statements"], result.tables["statements"])
    drawn = command("report", folder)
    assert drawn.returncode == 0, drawn.stderr
    assert "villa" in (folder / "report.html").read_text()


def test_parquet_results_are_settled_on_their_stored_terms(tmp_path):
    """The meters agree with the schedules, so the bills must be the stored ones."""
    folder = copy_of("parquet", tmp_path)
    schedules = pd.read_parquet(folder / "schedules.parquet")
    power = schedules.pivot_table("power", "time", "agent", "sum")[["flat", "villa", "shop"]]
    (6 * power).round(6).add_suffix(" (kWh)").to_csv(meters := tmp_path / "meters.csv")
    stored = pd.read_parquet(folder / "bills.parquet").set_index("agent")["paid"]
    assert paid_by(gb.settle(folder, meters)) == near(dict(stored))
