"""A file that follows a similar one is read just as it is on its own."""

from pathlib import Path

import pytest

from gridbazaar import InputError
from gridbazaar.common.fields import Units
from gridbazaar.scenario.series import data
from gridbazaar.scenario.series.schema import FileSeries
from gridbazaar.time.timeline import Timeline

FIRST = """time,in (kWh),out (Wh)
2027-01-01 00:00,1.5,0
2027-01-01 01:00,2,10
2027-01-01 02:00,0.25,0
"""
SECOND = FIRST.replace("1.5", "4.5").replace(",10", ",500")


def read(folder, *names, **options):
    """All that the last file gives: its series, its warnings, or its error."""
    time = Timeline(step="1h", slots=3, start="2027-01-01")
    reader = data.DataReader(time, Units(), folder, [], [])
    try:
        for name in names:
            reader.warnings.clear()
            found = {}
            for column, where in reader.inventory(FileSeries(file=name, **options)):
                form = FileSeries(file=name, column=column, where=where, **options)
                found[column] = reader.from_parts([reader.part(form)]).tolist()
    except InputError as error:
        return str(error)
    return found, reader.warnings


def test_only_the_first_of_similar_files_is_read_in_full(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(FIRST)
    (tmp_path / "b.csv").write_text(SECOND)
    opened, full = [], data.open_layout
    monkeypatch.setattr(data, "open_layout", lambda *a: opened.append(Path(a[0]).name) or full(*a))
    found, _ = read(tmp_path, "a.csv", "b.csv")
    assert found == {"in (kWh)": [4.5, 2, 0.25], "out (Wh)": [0, 0.5, 0]}
    assert opened == ["a.csv"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("4.5", cell) for cell in ("", "nan", "inf", "n/a", '"4,5"', "4,5", " 4.5 ", "4.5 Wh")),
        *(("4.5", cell) for cell in ("-4.5", "+4.5", "45e-1", "0x10", "9999", "12345678901")),
        ("(kWh)", "(MWh)"),
        ("in (kWh),out (Wh)", "out (Wh),in (kWh)"),
        ("01:00", "00:00"),
        ("01-01", "01-02"),
        ("\n2027-01-01 01", "\n\n2027-01-01 01"),
        ("0.25,0\n", "0.25,0\nTotal,6.75,500\n"),
        ("2027-01-01 02:00,0.25,0\n", ""),
        ("0.25,0\n", "0.25"),
        (SECOND.partition("\n")[2], ""),
    ],
)
@pytest.mark.parametrize("options", [{}, {"missing": 9999}, {"fill": "zero"}])
def test_a_difference_is_never_overlooked(tmp_path, old, new, options):
    (tmp_path / "a.csv").write_text(FIRST)
    (tmp_path / "b.csv").write_text(SECOND.replace(old, new))
    assert read(tmp_path, "a.csv", "b.csv", **options) == read(tmp_path, "b.csv", **options)


@pytest.mark.parametrize(("old", "new"), [("1.5", "1.5 kWh"), ("0.25,0\n", "0.25,0\nAll in MWh\n")])
def test_what_only_the_first_file_says_stays_with_it(tmp_path, old, new):
    (tmp_path / "a.csv").write_text(FIRST.replace(" (kWh)", "").replace(old, new))
    (tmp_path / "b.csv").write_text(SECOND.replace(" (kWh)", ""))
    assert read(tmp_path, "a.csv", "b.csv") == read(tmp_path, "b.csv")
