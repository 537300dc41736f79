"""Long work says how far it has come and how long the rest will take."""

from support import gridbazaar as command
from support import home, load, scenario, utility

import gridbazaar
from gridbazaar.cli.output import TimeLeft
from gridbazaar.common.progress import reported_to


def test_the_time_left_follows_the_pace_after_the_first_part():
    now = [0.0]
    left = TimeLeft(lambda: now[0])
    assert left("clearing", 0, 101) == ""
    now[0] = 30.0
    assert left("clearing", 1, 101) == ""
    now[0] = 50.0
    # Ten days took 20 seconds, and 90 remain.
    assert left("clearing", 11, 101) == ", 0:03:00 left"
    assert left("writing", 11, 101) == ""


def test_each_stage_of_a_run_is_reported_to_its_end(tmp_path):
    written = scenario(utility(), home("h", load(1)), time={"step": "6h", "days": 3})
    reports = []
    with reported_to(lambda *report: reports.append(report)):
        gridbazaar.run(written).save(tmp_path)
    assert [done for stage, done, _ in reports if "savings" in stage][:4] == [0, 1, 2, 3]
    assert {("reading the agents", 2, 2), ("writing schedules.csv", 1, 1)} <= set(reports)


def test_the_command_writes_parquet_and_draws_its_report_again(tmp_path):
    assert command("run", "street", "--out", tmp_path, "--format", "parquet").returncode == 0
    page = (tmp_path / "report.html").read_bytes()
    assert command("report", tmp_path).returncode == 0
    assert (tmp_path / "report.html").read_bytes() == page
    assert (tmp_path / "schedules.parquet").exists()
