"""Bills on meter readings. The energy is that of the example with +3, +1 and −2 kWh."""

import re

import pandas as pd
import pytest
import yaml
from pytest import approx
from support import agent, home, load, paid_by, pv, scenario, utility
from support import gridbazaar as command

import gridbazaar
from gridbazaar import InputError
from gridbazaar.ledger.statements import half_up

GRID = utility(0.3, sell=0.1, max_export=100)
TIME = {"step": "1h", "slots": 4, "start": "2027-01-31T22:00", "zone": "Europe/Vienna"}
TIMES = ["2027-01-31 22:00", "2027-01-31 23:00", "2027-02-01 00:00", "2027-02-01 01:00"]
MID_MARKET = {"ann": 3, "bob": 1, "cy": -1.6, "utility": -2.4, "operator": 0}


def table(header, *rows):
    return "\n".join([header, *(f"{time},{row}" for row in rows for time in TIMES)]) + "\n"


WIDE = table("time,ann,bob,cy", "3,1,-2")


def written(folder, files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def community(folder, names=("ann", "bob", "cy"), time=TIME, grid=GRID, **market):
    members = [{"kind": "household"} | (n if isinstance(n, dict) else {"name": n}) for n in names]
    text = yaml.safe_dump(scenario(grid, *members, time=time, **{"sharing": {}} | market))
    return written(folder, {"community.yaml": text}) / "community.yaml"


@pytest.mark.parametrize(
    "files",
    [
        {"net.csv": WIDE},
        {
            "m.csv": table(
                "time,Ann Import (kWh),Ann Export (kWh),bob_import_kwh,cy export [Wh]", "3,0,1,2000"
            )
        },
        {"m.csv": table("time,meter,kWh", "ann,3", "bob,1", "cy,-2")},
        {"m.csv": table("time,meter,import,export", "ann,3,0", "bob,1,0", "cy,0,-2")},
        {
            "m.csv": table(
                "time,id,way,kWh", "ann,E1,2", "ann,E2,1", "bob,E1,1", "cy,E1,0", "cy,B1,2"
            )
        },
        {"import.csv": table("time,ann,bob,cy", "3,1,0"), "export.csv": table("time,cy", "2")},
        {
            "ann.csv": table("time,Bezug,Einspeisung", "3,0"),
            "bob.csv": table("time,kWh", "1"),
            "cy.csv": table("time,Consumption,Generation", "1,3"),
        },
        {f"{n}.csv": table("time,id,kW", row) for n, row in enumerate(["ann,3", "bob,1", "cy,-2"])},
    ],
)
def test_meter_files_alone_are_enough_in_any_layout(files, tmp_path):
    result = gridbazaar.settle(community(tmp_path), written(tmp_path / "meters", files))
    assert paid_by(result) == approx(MID_MARKET)


def test_both_registers_of_a_meter_count_within_one_slot(tmp_path):
    meters = written(tmp_path / "m", {"AT1.csv": table("time,rein,raus", "3,1")})
    source = community(tmp_path, [{"name": "ann", "meter": "AT1"}])
    with pytest.raises(InputError, match="unclear how they add up"):
        gridbazaar.settle(source, meters)
    result = gridbazaar.settle(source, meters, **{"import": "rein", "export": "raus"})
    assert result.tables["members"][["imported", "exported"]].values.tolist() == [[12, 4]]


def test_one_members_column_is_never_taken_for_anothers(tmp_path):
    meters = written(tmp_path / "m", {"m.csv": table("time,home 1,home 10,home 1 b", "1,2,4")})
    result = gridbazaar.settle(community(tmp_path, ["home-1", "home-10"]), meters)
    assert result.tables["members"]["imported"].tolist() == [4, 8]
    assert "nobody is billed for 'home 1 b in m.csv'" in result.summary["warnings"][0]


@pytest.fixture
def run_folder(tmp_path):
    homes = home("ann", load(1)), home("bob", load(1)), home("cy", pv(1))
    return gridbazaar.run(scenario(GRID, *homes, time=TIME, sharing={})).save(tmp_path / "run")


def test_settling_again_names_a_correction_and_charges_only_the_change(run_folder, tmp_path):
    meters, out = written(tmp_path, {"m.csv": WIDE}) / "m.csv", run_folder / "settled"
    ended = command("settle", run_folder, "--meters", meters)
    assert ended.returncode == 0, ended.stderr
    first = {path.name: path.read_bytes() for path in out.iterdir()}
    assert paid_by(gridbazaar.settle(run_folder, meters, out)) == approx(MID_MARKET)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == first

    meters.write_text(WIDE.replace("01:00,3,1", "01:00,7,1"))
    warning = gridbazaar.settle(run_folder, meters, out).summary["warnings"][0]
    assert "'ann' imported 7 and not 3 at 2027-02-01 01:00" in warning
    gridbazaar.settle(run_folder, meters, out)
    tables = gridbazaar.load_result(out).tables
    assert tables["corrections"][["agent", "before", "now"]].values.tolist() == [["ann", 3, 7]]
    # In that hour a quarter of each import is now shared, at 0.275 on average.
    later = tables["invoices"].query("revision > 1")[["agent", "month", "total", "due"]]
    assert later.values.tolist() == [["ann", "2027-02", 2.68, 1.18], ["bob", "2027-02", 0.53, 0.03]]


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        (
            WIDE.replace("23:00,3,1", "23:00,3,"),
            r"member 'bob'.*2027-01-31 23:00.*blank",
            {"fill": "previous"},
        ),
        (
            WIDE + f"{TIMES[1]},9,9,9\n",
            "rows 3 and 6 are both at 2027-01-31 23:00",
            {"duplicates": "first"},
        ),
        (WIDE.replace("bob", "bobby"), "no readings for 'bob'; nobody is called 'bobby", None),
    ],
)
def test_a_missing_or_doubled_reading_is_named(text, message, option, run_folder, tmp_path):
    meters = written(tmp_path / "m", {"m.csv": text})
    with pytest.raises(InputError, match=message):
        gridbazaar.settle(run_folder, meters)
    if option:
        result = gridbazaar.settle(run_folder, meters, **option)
        assert paid_by(result) == approx(MID_MARKET)
        assert "2027-01-31 23:00" in result.summary["warnings"][0]


def test_a_folder_with_a_run_is_refused(run_folder, tmp_path):
    meters = written(tmp_path / "m", {"m.csv": WIDE})
    with pytest.raises(InputError, match="holds other results"):
        gridbazaar.settle(run_folder, meters / "m.csv", run_folder)


def rows(*cells, first=0, header="time,kWh"):
    """Some of the hours, and one more at the end."""
    times = [*TIMES, "2027-02-01 02:00"][first:]
    return "\n".join([header, *map("{},{}".format, times, cells)]) + "\n"


def imports_of_ann(folder, files, time=TIME, **options):
    source = community(folder, ["ann"], time)
    result = gridbazaar.settle(source, written(folder / "m", files), **options)
    return result.tables["sharing"]["imported"].tolist(), result.summary["warnings"]


@pytest.mark.parametrize(
    "names",
    [
        ("{}_2027-01", "{}_2027-02"),
        ("202701 {}", "202702 {}"),
        ("{}-01-2027", "{}-02-2027"),
        ("{} January", "{} Feb 2027"),
        ("{}_2027-01-01_to_2027-01-31", "{} 01.02.2027"),
    ],
)
def test_a_file_for_each_member_and_month_is_joined(names, tmp_path):
    energy = {"home-1": [1, 2, 3, 4], "home-10": [5, 6, 7, 8], "home-02": [9, 0, 1, 2]}
    files = {
        f"{name.format(member)}.csv": rows(*own[first : first + 2], first=first)
        for member, own in energy.items()
        for name, first in zip(names, (0, 2), strict=True)
    }
    result = gridbazaar.settle(community(tmp_path, energy), written(tmp_path / "m", files))
    assert result.tables["sharing"].groupby("agent")["imported"].agg(list).to_dict() == energy
    assert not result.summary["warnings"]


def test_a_month_in_a_files_name_is_no_members_number(tmp_path):
    files = {"2027-01.csv": table("time,home-01,all", "1,5")}
    result = gridbazaar.settle(community(tmp_path, ["home-01"]), written(tmp_path / "m", files))
    assert "nobody is billed for 'all in 2027-01.csv'" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("one", "other", "options"),
    [
        (rows(1, 2, 3), rows(2, 3, 4, first=1), {}),
        (rows(1, 2, 3, 4), rows(1, 2, 3, 4), {}),
        (rows(1, "", 3, 4), rows(2, first=1), {}),
        (rows(1, -999, 3, 4), rows(2, "", first=1), {"missing": -999}),
        (rows(3, 4, first=2), rows(1, 2, header="Zeit,Wert (kWh)"), {}),
        (rows(100, 101), rows(103, 106, 110, first=2), {"cumulative": True}),
    ],
)
def test_files_may_overlap_and_complete_each_other(one, other, options, tmp_path):
    files = {"ann 2027-01.csv": one, "ann 2027-02.csv": other}
    assert imports_of_ann(tmp_path, files, **options) == ([1, 2, 3, 4], [])


@pytest.mark.parametrize(
    ("other", "message", "option", "expected"),
    [
        (
            rows(7, 3, 4, first=1),
            "2027-01-31 23:00 is . in row . of ann 2027-0..csv, but . in row . of ann 2027-0..csv",
            {"duplicates": which},
            [1, kept, 3, 4],
        )
        for which, kept in (("first", 2), ("last", 7))
    ]
    + [
        (
            rows(3, 4, first=2) + f"{TIMES[3]},5\n",
            "rows 3 of ann 2027-02.csv and 4 of ann 2027-02.csv are both at 2027-02-01 01:00",
            {"duplicates": "last"},
            [1, 2, 3, 5],
        ),
        (
            rows(4, 5, first=3),
            "nothing from 2027-02-01 00:00 to .* rows 3 of ann 2027-01.csv and 2 of ann 2027-02",
            {"fill": "linear"},
            [1, 2, 3, 4],
        ),
    ],
)
def test_what_is_wrong_between_files_is_named(other, message, option, expected, tmp_path):
    files = {"ann 2027-01.csv": rows(1, 2), "ann 2027-02.csv": other}
    with pytest.raises(InputError, match=f"member 'ann'.*{message}"):
        imports_of_ann(tmp_path, files)
    imported, [warning] = imports_of_ann(tmp_path, files, **option)
    assert imported == expected
    assert re.search(message, warning)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (rows(3, 4, first=2, header="time,Wh"), "their units are kWh and Wh"),
        (rows(3, 4, first=2, header="time (UTC),kWh"), "their times differ"),
        (rows("3,0", "4,0", first=2, header="time,import,export"), "unclear how they add up"),
        ("kWh\n3\n4\n", "has no dates"),
        ("time,kWh\n" + "".join(f"2027-01-31 23:{m}0,1\n" for m in range(6)), "different lengths"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(other, message, tmp_path):
    files = {"ann 2027-01.csv": rows(1, 2, 3), "ann 2027-02.csv": other}
    with pytest.raises(InputError, match=message):
        imports_of_ann(tmp_path, files, duplicates="first")


@pytest.mark.parametrize("direction", [1, -1])
def test_both_passes_of_a_repeated_hour_survive_an_overlap(direction, tmp_path):
    lines = [f"2027-10-31 0{hour}:00,{n}" for n, hour in enumerate([0, 1, 2, 2, 3, 4])]
    files = {
        "ann 2027-10.csv": "\n".join(["time,kWh", *lines[:5][::direction]]),
        "ann 2027-11.csv": "\n".join(["time,kWh", *lines[1:]]),
    }
    time = TIME | {"start": "2027-10-31T00:00", "slots": 6}
    assert imports_of_ann(tmp_path, files, time) == ([0, 1, 2, 3, 4, 5], [])


BAND_FEE = """
from gridbazaar import Charge, PriceSeries, Surcharge

class BandFee(Charge):
    band: float
    rate: PriceSeries

    def surcharges(self, meters):
        return [Surcharge(self.band, self.rate)]
"""


@pytest.mark.parametrize("ran", [False, True])
def test_a_plug_in_charge_is_billed_on_the_readings(ran, tmp_path, monkeypatch):
    fee = {"kind": "band_fees:BandFee", "name": "band", "band": 2, "rate": [1, 2, 3, 4]}
    homes = home("ann", load(1)), home("bob", load(1)), home("cy", pv(1))
    charges = [fee, {"kind": "vat", "rate": 0.5, "items": ["band"]}]
    text = yaml.safe_dump(scenario(GRID, *homes, time=TIME, sharing={}, charges=charges))
    written(tmp_path, {"band_fees.py": BAND_FEE, "c.yaml": text, "m.csv": WIDE})
    monkeypatch.chdir(tmp_path)
    if ran:
        gridbazaar.run("c.yaml").save("run")
    ended = command("settle", "run" if ran else "c.yaml", "--meters", "m.csv", "--out", "out")
    assert ended.returncode == 0, ended.stderr
    result = gridbazaar.load_result("out")
    # Only Ann is above the band, by 1 kW in each hour.
    assert paid_by(result) == approx(MID_MARKET | {"ann": 3 + 10 + 5, "utility": -2.4 - 15})
    lines = result.tables["statements"].query("item == 'band'")[["agent", "month", "amount"]]
    assert lines.values.tolist() == [["ann", "2027-01", 3], ["ann", "2027-02", 7]]


def test_with_no_key_the_readings_are_billed_at_the_cleared_price(tmp_path):
    homes = home("ann", load(2)), home("bob", load(1)), home("cy", pv(1))
    market = scenario(GRID, *homes, agent("roof", "generator", pv(1)), time=TIME)
    result = gridbazaar.settle(
        gridbazaar.run(market, "central").save(tmp_path / "run"),
        written(tmp_path / "m", {"m.csv": WIDE}),
    )
    expected = {"ann": 3.6, "bob": 1.2, "cy": -2.4, "roof": -1.2, "utility": -1.2, "operator": 0}
    assert paid_by(result) == approx(expected, abs=1e-5)
    assert "no readings for 'roof'" in result.summary["warnings"][0]


def test_a_live_markets_days_share_a_peak_and_may_differ_in_members(tmp_path):
    charges = [{"kind": "peak_charge", "price": 10}]
    for day, names in ((1, ["ann"]), (2, ["ann", "bob"]), (3, ["ann", "bob"])):
        time = {"step": "12h", "days": 1, "start": f"2027-03-0{day}"}
        homes = [home(name, load(1)) for name in names]
        market = scenario(utility(day / 10), *homes, time=time, charges=charges, sharing={})
        gridbazaar.run(market).save(tmp_path / "out" / "days" / f"2027-03-0{day}")
    rows = ["01 00:00,3,", "01 12:00,1,", "02 00:00,2,1", "02 12:00,2,1"]
    text = "\n".join(["time,ann (kW),bob (kW)", *(f"2027-03-{row}" for row in rows)])
    result = gridbazaar.settle(
        tmp_path / "out", written(tmp_path / "m", {"m.csv": text}), fill="zero"
    )
    assert [paid_by(result)[name] for name in ("ann", "bob")] == approx([30 + 4.8 + 9.6, 10 + 4.8])
    assert "the days from 2027-03-03 on have no readings yet" in result.summary["warnings"]


@pytest.mark.parametrize(
    ("energy", "cents", "expected"),
    [(3355.3323, 7.77, [260.71, 26.07, 286.78]), (4477.4499, 9.66, [432.52, 43.25, 475.77])],
)
def test_a_statement_is_rounded_as_eegfaktura_publishes(energy, cents, expected, tmp_path):
    source = community(
        tmp_path,
        ["ann", "cy"],
        TIME | {"slots": 2},
        sharing={"price": cents / 100},
        charges=[{"kind": "vat", "rate": 0.1}],
    )
    meters = written(tmp_path / "m", {"m.csv": table("time,ann,cy", f"{energy / 2},{-energy / 2}")})
    lines = gridbazaar.settle(source, meters).tables["statements"].query("agent == 'ann'")
    assert lines["amount"].tolist() == expected


def test_halves_round_away_from_zero():
    assert [half_up(value) for value in (2.675, 1.005, -0.125, 0.124999)] == [
        2.68,
        1.01,
        -0.13,
        0.12,
    ]


def test_every_statement_adds_up_to_the_cent_and_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", "007"]
    charges = [
        {"kind": "energy_fee", "import": 0.0917, "shared": 0.0333, "export": 0.0071},
        {"kind": "peak_charge", "price": 4.567},
        {"kind": "standing_charge", "per_day": 0.31},
        {"kind": "vat", "rate": 0.21},
    ]
    meters = written(
        tmp_path / "m",
        {
            "m.csv": table(
                "time,id,kWh",
                *(f"{n},{e}" for n, e in zip(names, (3.337, 1.119, -2.718), strict=True)),
            )
        },
    )
    result = gridbazaar.settle(
        community(tmp_path, names, charges=charges), meters, tmp_path / "out"
    )
    lines = pd.read_csv(tmp_path / "out" / "statements.csv", dtype={"agent": str})
    assert lines["agent"].unique().tolist() == ["'=1+1", *names[1:]]
    cents = (lines["amount"] * 100).round() * lines["item"].map(
        lambda item: -1 if item == "total" else 1
    )
    assert cents.groupby([lines["agent"], lines["month"]]).sum().tolist() == [0] * 6
    totals = lines.query("item == 'total'").groupby("agent", sort=False)["amount"].sum()
    assert totals.tolist() == approx([paid_by(result)[name] for name in names], abs=0.06)
    for page in ("statements.html", "report.html"):
        assert "<script>x" not in (tmp_path / "out" / page).read_text()


def test_an_outsider_and_a_member_who_collects_a_fee_have_true_statements(tmp_path):
    fee = {"kind": "energy_fee", "import": 0.1, "to": "cy"}
    source = community(tmp_path, sharing={"agents": ["ann", "cy"]}, charges=[fee])
    result = gridbazaar.settle(source, written(tmp_path / "m", {"m.csv": WIDE}))
    expected = [4 * (0.4 + 0.3 + 0.3), 4 * (0.3 + 0.1), -4 * (0.4 + 0.4)]
    assert result.tables["members"]["paid"].tolist() == approx(expected)
    totals = result.tables["statements"].query("item == 'total'").groupby("agent")["amount"].sum()
    assert totals.tolist() == approx(expected)


def test_a_file_that_is_only_called_an_export_is_not_billed_as_one(tmp_path):
    meters = written(tmp_path / "m", {"portal-export.csv": table("time,ann,bob,cy", "3,1,2")})
    with pytest.raises(InputError, match="none as an import"):
        gridbazaar.settle(community(tmp_path), meters)
