"""What is said of a charger's log: whether it covers the run, and what `check` lists."""

import pytest
import yaml
from support import home, utility
from typer.testing import CliRunner

import gridbazaar
from gridbazaar.cli.scenarios import commands

LOG = """Start,End,Energy (Wh)
2025-05-02 18:00,2025-05-03 07:00,6000
2025-05-03 18:00,2025-05-03 22:00,4500
2025-05-09 18:00,2025-05-09 22:00,1000
"""


def written(folder, start, days, log=LOG):
    (folder / "log.csv").write_text(log)
    car = {"kind": "ev", "max_charge": 11, "sessions": {"file": "log.csv"}}
    time = {"start": start, "step": "1h", "days": days, "zone": "Europe/Berlin"}
    path = folder / "cars.yaml"
    path.write_text(yaml.safe_dump({"time": time, "agents": [utility(), home("h", car)]}))
    return path


@pytest.mark.parametrize(
    ("start", "days"), [("2026-05-02", 2), ("2025-05-01", 1), ("2025-05-02", 20)]
)
def test_a_log_that_misses_the_run_or_much_of_it_is_named(tmp_path, start, days):
    [warning] = gridbazaar.load_scenario(written(tmp_path, start, days)).warnings
    assert warning.startswith("log.csv: its sessions run from 2025-05-02 18:00 to 2025-05-09 22:00")


def test_a_pause_between_sessions_is_no_fault(tmp_path):
    assert not gridbazaar.load_scenario(written(tmp_path, "2025-05-05", 2)).warnings


def test_a_note_gives_the_zone_of_a_log(tmp_path):
    path = written(tmp_path, "2025-05-09", 2, f"Time zone: UTC\n{LOG}")
    [session] = gridbazaar.load_scenario(path).agents[1].devices[0].sessions
    assert [moment.hour for moment in session.plugged] == [20, 0]


def test_times_may_be_the_serial_numbers_of_a_spreadsheet(tmp_path):
    path = written(tmp_path, "2025-05-09", 2, "Start,End,kWh\n45786.75,45787.25,8\n")
    [session] = gridbazaar.load_scenario(path).agents[1].devices[0].sessions
    assert [f"{moment:%d %H:%M}" for moment in session.plugged] == ["09 18:00", "10 06:00"]


def test_check_lists_a_log(tmp_path):
    done = CliRunner().invoke(commands, ["check", str(written(tmp_path, "2025-05-02", 2))])
    shown = " ".join(done.output.split())
    assert "log.csv: 3 rows of sessions, 2025-05-02 18:00 to 2025-05-09 22:00" in shown
    assert "Energy (Wh): Wh (from the file); in the run 2 session(s), 10.5 kWh" in shown
