"""Results go to a folder and come back unchanged."""

import csv
import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import gridbazaar as command
from support import home, load, scenario, utility

import gridbazaar
from gridbazaar import InputError, load_result
from gridbazaar.devices.loads import FixedLoad
from gridbazaar.results.files import write_files
from gridbazaar.results.table_files import read_table, write_table


def assert_same(found, expected):
    assert found.summary == expected.summary
    assert list(found.tables) == list(expected.tables)
    for name in ("prices", "schedules", "bills", "rounds"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), check_exact=True
        )
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, check_exact=True)


@pytest.mark.parametrize("run", ["awkward", "plain", "failed"])
@pytest.mark.parametrize("tables", ["csv", "parquet"])
def test_a_result_reads_back_unchanged(run, tables, request, tmp_path):
    result = request.getfixturevalue(run)
    assert_same(load_result(result.save(tmp_path, tables)), result)


def test_parquet_replaces_the_csv_of_an_earlier_run_and_opens_in_pandas(plain, tmp_path):
    plain.save(tmp_path)
    plain.save(tmp_path, format="parquet")
    assert not list(tmp_path.glob("*.csv"))
    found = pd.read_parquet(tmp_path / "schedules.parquet")
    assert list(found["power"]) == list(plain.schedules["power"])
    with pytest.raises(InputError, match="did you mean 'parquet'"):
        plain.save(tmp_path, format="parqet")


@pytest.mark.parametrize("damage", ["cut", "empty", "other", "gone"])
def test_a_damaged_parquet_table_is_named(plain, tmp_path, damage):
    path = plain.save(tmp_path, "parquet") / "prices.parquet"
    other = path.with_stem("bills").read_bytes()
    path.write_bytes({"cut": path.read_bytes()[:-30], "other": other}.get(damage, b""))
    if damage == "gone":
        path.unlink()
    with pytest.raises(InputError, match=r"prices\.parquet"):
        load_result(tmp_path)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Australia/Lord_Howe"])
def test_a_table_of_many_pieces_is_what_pandas_would_read(tmp_path, zone):
    rng, slots = np.random.default_rng(0), np.tile(np.arange(9000), 13)[:-7]
    times = pd.date_range("2025", periods=9000, freq="h", tz=zone).as_unit("us")
    table = pd.DataFrame(
        {
            "slot": slots,
            "time": times[slots],
            "agent": [f"home {row // 9000}" for row in range(len(slots))],
            "reading": rng.choice([0.0, 0.125, np.nan, 7.5], len(slots)),
            "share": rng.normal(size=len(slots)) * (slots % 3 == 0),
        }
    )
    write_table(table, tmp_path / "t.csv")
    found = pd.read_csv(tmp_path / "t.csv")
    assert list(found.pop("time")) == [str(time) for time in times] * 12 + [*map(str, times[:-7])]
    pd.testing.assert_frame_equal(found, table.drop(columns="time"), rtol=1e-12, atol=1e-14)


def test_a_start_with_an_offset_and_no_zone_reads_back(tmp_path):
    time = {"step": "1h", "slots": 2, "start": "2025-01-01T00:00-03:30"}
    result = gridbazaar.run(scenario(utility(), home("h", load(1)), time=time), "central")
    assert_same(load_result(result.save(tmp_path)), result)


def test_a_devices_table_does_not_displace_a_standard_one(monkeypatch):
    monkeypatch.setattr(FixedLoad, "tables", lambda *_: {"prices": {"mine": [1.5]}})
    result = gridbazaar.run(scenario(utility(), home("h", load(1))), "central")
    assert "prices" not in result.tables
    assert list(result.tables["device_prices"]["mine"]) == [1.5]


def test_a_devices_table_keeps_its_name_where_the_run_has_no_positions(monkeypatch):
    monkeypatch.setattr(FixedLoad, "tables", lambda *_: {"positions": {"mine": [1.5]}})
    result = gridbazaar.run(scenario(utility(), home("h", load(1))), "central")
    assert list(result.tables["positions"]["mine"]) == [1.5]


def test_the_repeated_hour_is_told_apart_by_its_offset(awkward, tmp_path):
    lines = (awkward.save(tmp_path) / "prices.csv").read_text().splitlines()
    assert lines[0] == "slot,time,price"
    assert lines[3].startswith("2,2025-10-26 02:00:00+02:00,")
    assert lines[4].startswith("3,2025-10-26 02:00:00+01:00,")


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_text_cell_starts_a_formula(awkward, tmp_path, separator):
    for path in awkward.save(tmp_path).glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if re.match(r"[=+@]|-(?!\d)", cell)]
    agents = pd.read_csv(tmp_path / "bills.csv", dtype=str, keep_default_na=False)["agent"]
    assert {"'=1+1", "007", "NA", "../up"} <= set(agents)


@given(
    texts=st.lists(st.text("=+-@'\" ;,\t\r\nNA0é", max_size=6), min_size=1, max_size=5),
    number=st.floats(),
)
def test_any_text_and_number_survive(tmp_path_factory, texts, number):
    table = pd.DataFrame({"=name": texts, "value": number, "flag": True, "count": -3})
    path = tmp_path_factory.getbasetemp() / "any.csv"
    pd.testing.assert_frame_equal(
        read_table(path, write_table(table, path)), table, check_exact=True
    )


def test_a_long_table_is_written_whole(tmp_path):
    rows = np.arange(250_001)
    table = pd.DataFrame({"row": rows, "name": np.array(["a", "b,c", "=d"])[rows % 3]})
    path = tmp_path / "long.csv"
    pd.testing.assert_frame_equal(read_table(path, write_table(table, path)), table)


def test_a_mixed_column_keeps_its_numbers_as_numbers(tmp_path):
    write_table(pd.DataFrame({"set": [-1.5, "-x", None, 7], "of": [[1, 2]] * 4}), tmp_path / "t")
    cells = [line.split(",")[0] for line in (tmp_path / "t").read_text().splitlines()]
    assert cells == ["set", "-1.5", "'-x", "", "7"]


@pytest.mark.parametrize("name", ["summary.json", "manifest.json"])
def test_a_newer_format_is_refused(plain, tmp_path, name):
    (plain.save(tmp_path) / name).write_text(json.dumps({"format": 2, "all": "different"}))
    with pytest.raises(InputError, match=r"format 2.*up to 1.*upgrade"):
        load_result(tmp_path)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bills.csv", lambda text: text.replace(",", ";"), "bills.csv has changed.*'agent'"),
        ("prices.csv", lambda text: text[: text.index("\n3,")], "prices.csv.*3 rows, not 4"),
        ("prices.csv", lambda text: text.replace("2000-01-01", "1/1/00"), "prices.csv has changed"),
        ("rounds.csv", None, "cannot read .*rounds.csv"),
        ("summary.json", lambda text: text[:50], "not the summary of a run"),
        ("summary.json", lambda text: "[]", "not the summary of a run"),
        ("summary.json", None, "holds no results"),
        ("manifest.json", None, "manifest.json is missing"),
    ],
)
def test_damaged_files_are_named(plain, tmp_path, name, change, message):
    path = plain.save(tmp_path) / name
    if change:
        path.write_text(change(path.read_text()))
    else:
        path.unlink()
    with pytest.raises(InputError, match=message):
        load_result(tmp_path)


def test_a_deployed_agents_own_tables_load_but_are_not_drawn(plain, tmp_path):
    own = replace(plain, summary={"format": 1, "agent": "h", "status": "converged"})
    tables = {name: getattr(own, name) for name in ("prices", "schedules", "bills")}
    write_files(tmp_path, tables, {"summary.json": json.dumps(own.summary)})
    loaded = load_result(tmp_path)
    assert loaded.schedules.equals(plain.schedules)
    with pytest.raises(InputError, match="own tables of agent 'h'"):
        loaded.plot()


def test_the_report_command_draws_the_same_page_again(awkward, tmp_path):
    page = awkward.save(tmp_path) / "report.html"
    first = page.read_bytes()
    page.unlink()
    assert command("report", tmp_path).returncode == 0
    assert page.read_bytes() == first


def test_the_report_command_refuses_a_folder_with_no_results(tmp_path):
    done = command("report", tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "has no summary.json" in done.stderr


def test_loading_and_saving_import_neither_plotly_nor_a_solver(plain, tmp_path):
    code = (
        "import sys, gridbazaar; gridbazaar.load_result('.').save('again');"
        "print({'plotly', 'cvxpy', 'mesa'} & sys.modules.keys())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=plain.save(tmp_path))
    assert printed.strip() == b"set()"
