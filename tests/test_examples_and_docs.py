"""Everything that we show to users runs: examples/, and the blocks in the README and the docs."""

import json
import re
import runpy
import shutil
import subprocess
import sys

import manual
import pandas as pd
import pytest
from support import ROOT, assert_balanced, power_of

import gridbazaar
from gridbazaar.scenario.catalogue import CHARGES, DEVICES

EXAMPLES = ROOT / "examples"
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# These have tests of their own, here or beside the code, which also check what they produce.
CHECKED = [DOCS / "extending.md", *(DOCS / "guides").glob("*.md")]
RUNNABLE = [page for page in PAGES if page not in CHECKED and manual.script_of(page)]
# It needs a running market, and is tested with the broker.
SCRIPTS = [script for script in sorted(EXAMPLES.glob("*.py")) if script.name != "plain_client.py"]


def run_script(path):
    ended = subprocess.run([sys.executable, path], cwd=path.parent, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "is missing in round" not in ended.stderr
    return ended.stdout


def name_of(page):
    return str(page.relative_to(ROOT))


def prose_of(page):
    return manual.BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_escapes_the_tests_by_its_language(page):
    text = page.read_text(encoding="utf-8")
    assert {block[2] for block in manual.BLOCK.finditer(text)} <= manual.LANGUAGES


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[^)#]*)", prose_of(ROOT / "README.md"))
    assert set(PAGES[1:]) <= {ROOT / link for link in linked}


def test_the_tables_of_fields_are_current():
    written = runpy.run_path(DOCS / "make_fields.py")["page"]()
    advice = "run `python docs/make_fields.py`"
    assert (DOCS / "fields.md").read_text(encoding="utf-8") == written, advice
    assert not re.findall(r".*\|  \|$", written, re.MULTILINE), "these fields have no docstring"
    # A scenario gets these three from its sections, and never names them.
    kinds = {*DEVICES, *CHARGES} - {"demand_response", "network", "reserve"}
    assert kinds <= set(re.findall(r"^### `(\w+)`", written, re.MULTILINE))


@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_a_page_can_be_followed_in_an_empty_folder(page, tmp_path):
    manual.follow(page, tmp_path)


def test_every_guide_has_a_test():
    guides = {page.stem for page in DOCS.glob("guides/*.md")}
    assert guides == {"experiment", "strategy", "machines", "your-data", "live", "forecasts"}


def test_in_the_first_experiment_a_larger_battery_costs_less(tmp_path):
    manual.follow(DOCS / "guides" / "experiment.md", tmp_path)
    runs = pd.read_csv(tmp_path / "results" / "sizes" / "sweep.csv")
    costs = runs.pivot(index=runs.columns[0], columns="seed", values="total_cost")
    assert costs.shape == (3, 2)
    assert (costs.diff().dropna() < 0).all(axis=None)


def test_in_the_guide_to_forecasts_hourly_clearings_cost_least(tmp_path):
    manual.follow(DOCS / "guides" / "forecasts.md", tmp_path)
    runs = pd.read_csv(tmp_path / "results" / "intervals" / "sweep.csv")
    assert runs.loc[runs["total_cost"].idxmin(), "time.intraday"] == "1h"
    assert "Plan and delivery" in (tmp_path / "results" / "forecasts" / "report.html").read_text()


def test_with_the_first_strategy_a_larger_backup_costs_more(tmp_path):
    manual.follow(DOCS / "guides" / "strategy.md", tmp_path)
    costs = pd.read_csv(tmp_path / "results" / "backups" / "sweep.csv")["net_cost:ours"]
    assert costs[0] < costs[1] < costs[2]


def test_the_first_deployment_gives_the_prices_of_a_run(tmp_path):
    manual.follow(DOCS / "guides" / "machines.md", tmp_path)
    summary = json.loads((tmp_path / "operator" / "summary.json").read_text())
    assert (summary["agents"], summary["missing_days"]) == (15, {})
    prices = pd.read_csv(tmp_path / "operator" / "prices.csv")["price"]
    assert list(prices) == pytest.approx(list(gridbazaar.run("street").prices["price"]))


def test_the_three_plug_ins_give_the_bill_on_paper_in_mesa_and_in_processes(tmp_path):
    printed = manual.follow(DOCS / "extending.md", tmp_path)
    # 2 kWh at 0.1 and 1 kWh at 0.4, and never above the band.
    assert printed.splitlines() == ["mesa 0.6 0.0", "processes 0.6 0.0"]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_an_example_script_runs(script, tmp_path):
    shutil.copy(script, tmp_path)
    assert run_script(tmp_path / script.name)


def cleared(example):
    result = gridbazaar.run(EXAMPLES / example / "scenario.yaml")
    assert_balanced(result)
    assert not result.summary["faults"]
    return result


def state_of(result, agent):
    return result.tables["states"].query("agent == @agent")["value"].to_numpy()


def test_every_example_folder_has_a_test_here():
    folders = {path.parent.name for path in EXAMPLES.glob("*/scenario.yaml")}
    assert folders == {"custom_strategy", "electrolyser"}


def test_the_custom_strategy_keeps_four_hours_in_hand():
    result = cleared("custom_strategy")
    mean_load = power_of(result, "ours", "fixed_load").mean()
    assert state_of(result, "ours")[:24].min() == pytest.approx(4 * mean_load, rel=0.01)


def test_the_electrolyser_makes_what_the_buses_use_and_avoids_the_peak():
    result = cleared("electrolyser")
    power = power_of(result, "depot").reshape(2, 4, 6)
    assert power.sum() == pytest.approx(2 * 6 * (1 + 1.5) * 55, rel=1e-3)
    assert power[:, 3].max() < 0.01
