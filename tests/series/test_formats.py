"""Encodings, separators, numbers and layouts: the same small table, saved in many ways."""

from datetime import date, datetime, time

import pandas as pd
import pytest
from openpyxl import Workbook

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.series import files, sheet

A, B = "2025-03-13 00:00", "2025-03-13 01:00"
PLAIN = f"time,Café\n{A},1.5\n{B},2.25\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(bench, encoding, newline):
    content = PLAIN.replace("\n", newline).encode(encoding)
    assert bench.read(content, column="CAFÉ") == [1.5, 2.25]


def test_a_stated_code_page(bench):
    content = PLAIN.replace("Café", "Zużycie").encode("cp1250")
    assert bench.read(content, column="Zużycie", encoding="cp1250") == [1.5, 2.25]


@pytest.mark.parametrize(
    "content",
    [
        f"time\tload\n{A}\t1.5\n{B}\t2.25",
        f"time|load\n{A}|1.5\n{B}|2.25",
        f"sep=;\ntime;load;\n{A};1,5;\n{B};2,25;\n;;\n",
        f'"time", "load"\n"{A}", "1,5"\n"{B}", "2,25"',
        f"time,zone,load\n{A},BZN|DE;LU,1.5\n{B},BZN|DE;LU,2.25",
        f"My meter\nFrom,2025-03-13\nMeter,4711\n\ntime,load\n{A},1.5\n\n{B},2.25\nTotal,3.75\n",
        f"time,load\n{A},1.5\ntime,load\n{B},2.25",
        f"load,time\n2.25,{B}\n1.5,{A}",
        f"{A},1.5\n{B},2.25",
        f",time,load\n0,{A},1.5\n1,{B},2.25\n2,2025-03-13 02:00,3",
        f"time,load\n,W\n{A},1500\n{B},2250",
        f"time,load\n{A},1500 W\n{B},2250 W",
        f"time,value,unit\n{A},1500,Wh\n{B},2250,Wh",
        f"Meter,4711\nDate,Wh\n{A},1500\n{B},2250",
        f"time;load (W)\n{A};1.500,0\n{B};2\u202f250,0",
        f'time,load (W)\n{A},"1,500.0"\n{B},2.25e3',
        f"exported,time,load\n2025-04-01 09:00,{A},1.5\n2025-04-01 09:00,{B},2.25",
        f"time,Wh\nTotal,3750\n{A},1500\n{B},2250",
        f"Real-time load (W),time\n1500,{A}\n2250,{B}",
        f"time,load\n-,-\n{A},1.5\n{B},2.25",
        f"time,Load (K Wh)\n{A},1.5\n{B},2.25",
        "load\n1.5\n2.25\n",
        "load\n1,5\n2,25\n",
        "1.5\n2.25",
        "slot,load\n0,1.5\n1,2.25\nTotal,3.75\nSource: me",
    ],
)
def test_spellings_of_one_table(bench, content):
    assert bench.read(content) == [1.5, 2.25]


@pytest.mark.parametrize("cell", ["-1.5", "−1.5", "(1.5)", "1.5-", "－１.５", "-€1.5"])
def test_negative_numbers(bench, cell):
    assert bench.read(f"time,price\n{A},{cell}\n{B},2", "price") == [-1.5, 2]


def test_a_quoted_number_that_begins_with_its_decimal_comma(bench):
    assert bench.read(f'time,load\n{A},",5"\n{B},"2,25"') == [0.5, 2.25]


def test_three_decimals_or_thousands(bench):
    content = f"time;load\n{A};1.234\n{B};2.345"
    assert "'1.234' in row 2" in (message := bench.refusal(content))
    assert "decimal: point" in message
    assert bench.read(content, decimal="point") == [1.234, 2.345]
    assert bench.read(content, decimal="comma") == [1234, 2345]
    assert bench.read(f"time;a;b\n{A};1.234;0,5\n{B};2.345;1", column="a") == [1234, 2345]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        ("time,load\n", "no rows"),
        (f"time,load\n{A},1,5\n{B},2,25", "row 2 has 3 cells"),
        (f"time;load\n{A};1.5\n{B};2,25", "'2,25' in row 3 a decimal comma"),
        (f"time,load\n{A},about 1\n{B},2", "row 2 (2025-03-13 00:00) holds 'about 1'"),
        (f"time,load\n{A},1\n{B},inf", "row 3"),
        (f"time,load\n{A},1 kW\n{B},2 W", "differ in their units"),
        (f"time,a,b\n{A},1,2\n{B},1,2", "`column` is needed; choose from a, b"),
        ("load\n1\n2\n3", "3 rows and no column of times, but there are 2 slots"),
        ('time,load\n"' + f"{A},1\n" * 50, "row 2: a quote is never closed"),
        ("<!DOCTYPE html><p>Log in", "a web page"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
    ],
)
def test_refusals(bench, content, expected):
    assert expected in bench.refusal(content)


def test_names_of_columns_and_files(bench):
    content = f"time,Load (kW),PV,pv\n{A},1,2,3\n{B},1,2,3"
    assert bench.read(content, column="load") == [1, 1]
    assert bench.read(content, column="pv") == [3, 3]
    assert "did you mean 'Load (kW)'" in bench.refusal(content, column="Laod (kW)")
    assert "could be column 3" in bench.refusal(content, column="Pv")
    assert bench.read(f"time,1001,1002\n{A},1,2\n{B},3,4", column=1002) == [2, 4]
    assert bench.read(f",A,,B\ntime,in,out,in,out\n{A},1,2,3,4\n{B},1,2,3,4", column="B in") == [
        3,
        3,
    ]
    with pytest.raises(InputError, match=r"dta-0.csv: no such file .* did you mean 'data-0.csv'"):
        bench.file("dta-0.csv")


def test_long_tables(bench):
    rows = [f"{m},{t},{m / 4},{m + n}" for n, t in enumerate((A, B)) for m in (7, 8)]
    content = "\n".join(["meter,time,pv,load", *rows])
    assert bench.read(content, column="load", where={"Meter": 8}) == [8, 9]
    assert "where: {meter: 7}" in bench.refusal(content, column="load")
    assert "no row has '9' under 'meter'" in bench.refusal(
        content, column="load", where={"meter": 9}
    )
    assert bench.read(f"time,home,kW\n{A},x,1\n{A},y,2\n{B},x,3\n{B},y,4", column="Y") == [2, 4]
    assert bench.reader.columns("data-3.csv") == ["x", "y"]


@pytest.mark.parametrize(
    "labels",
    [
        [f"{hour}:00" for hour in range(24)],
        [f"{hour % 24}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"HE{hour}" for hour in range(1, 25)],
    ],
)
def test_a_row_per_day(bench, labels):
    days = [[f"2025-03-{13 + day}", *range(24 * day, 24 * day + 24), 999] for day in (0, 1)]
    content = "\n".join(",".join(map(str, row)) for row in [["date", *labels, "Total"], *days])
    assert bench.run(slots=48).read(content) == list(range(48))


def test_a_row_per_day_from_right_to_left(bench):
    content = "0:00,18:00,12:00,6:00,date\n4,3,2,1,2025-03-13"
    assert bench.run(step="6h", slots=4).read(content) == [1, 2, 3, 4]


def test_nem12(bench):
    def day(date, value, count, quality="A"):
        return f"300,{date},{f'{value},' * count}{quality},,,20250401000000,"

    meter = "200,NMI0000001,E1,E1,E1,N1,S1,{},{},"
    records = ["100,NEM12,202504010000,A,B", meter.format("kWh", 30), day(20250313, 1, 48)]
    records += [meter.format("KWH", 15), day(20250314, 1, 96), day(20250315, 0, 96, "V")]
    content = "\n".join([*records, "400,1,4,A,,", "400,5,96,N,,", "900"])
    bench.run(slots=49, zone="Australia/Brisbane")
    assert bench.read(content, column="E1") == [2] * 24 + [4] * 24 + [0]
    assert "row 6 (2025-03-15 01:00) is blank" in bench.run(slots=50).refusal(content)
    assert "row 3 is not a whole NEM12 300" in bench.refusal(content.replace("1,1,", "1,", 1))


def test_workbook(bench):
    book = Workbook()
    book.active.append(["Exported", datetime(2025, 4, 1)])
    page = book.create_sheet("Readings")
    for row in [["Title"], [], [None, "Day", "Time", "Load"]]:
        page.append(row)
    page.append([None, date(2025, 3, 13), time(0), 1.234])
    page.append([None, date(2025, 3, 13), time(1), 2])
    book.save(bench.folder / "one.xlsx")
    assert bench.file("one.xlsx") == [1.234, 2]
    book.copy_worksheet(page)["D4"] = 5
    book.save(bench.folder / "two.xlsx")
    with pytest.raises(InputError, match="`sheet` is needed; choose from Readings, Readings Copy"):
        bench.file("two.xlsx")
    assert bench.file("two.xlsx", sheet="readings copy") == [5, 2]


def test_parquet(bench):
    index = pd.date_range("2025-03-12 23:00", periods=2, freq="h", tz="UTC")
    pd.DataFrame({"a": [1.234, 1e-7], "b": [1, None]}, index).to_parquet(bench.folder / "t.parquet")
    assert bench.run(zone="Europe/Berlin").file("t.parquet", column="a") == [1.234, 1e-7]
    with pytest.raises(InputError, match="is blank"):
        bench.file("t.parquet", column="b")


def test_a_file_is_parsed_once(bench):
    path = bench.folder / "once.csv"
    path.write_text(f"time,a,b\n{A},1,2\n{B},3,4")
    assert bench.file("once.csv", column="a") == [1, 3]
    path.write_text("")
    assert bench.file("./once.csv", column="b", scale=2) == [4, 8]


def test_limits(bench, monkeypatch):
    with (bench.folder / "big.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 1,000 MB"):
        bench.file("big.csv")
    monkeypatch.setattr(sheet, "MAX_CELLS", 5)
    assert "more than 5 cells" in bench.refusal(PLAIN)
