import json
from datetime import date

import pandas as pd
import pytest
from broker.harness import wait_until
from deployment.rehearsal import live_market, prices_of, write_series
from deployment.test_trees import Tree
from support import home, load

FIRST = date(2027, 3, 1)


@pytest.mark.parametrize("intraday", [{}, {"intraday": "12h"}])
def test_a_live_area_bills_its_members_and_goes_on_without_its_parent(intraday, tmp_path):
    days = [date(2027, 3, day) for day in (1, 2, 3, 4)]
    write_series(tmp_path / "prices.csv", days)
    block = {"name": "block", "kind": "aggregator", "connection": {"max_import": 9}}
    market = live_market(FIRST, block, home("attic", load(2), under="block"))
    market["time"] |= intraday
    market["market"]["charges"] = [{"kind": "energy_fee", "import": 0.1}]
    site = Tree(tmp_path, market)

    def table(day, name):
        path = site.out / "block" / "days" / str(day) / f"{name}.csv"
        wait_until(lambda: path.exists() or not site.processes["block"].is_alive(), path)
        assert path.exists(), site.log("block")
        return pd.read_csv(path)

    try:
        site.launch("--now", "2027-02-28T12:59", "--speed", 86_400 / 6, "--alone-after", 3)
        owed = 2 * (prices_of(FIRST).sum() + 24 * 0.1)
        assert table(FIRST, "bills").set_index("agent").loc["attic", "paid"] == pytest.approx(
            owed, rel=1e-3
        )
        assert table(FIRST, "parent_bills")["paid"].sum() == pytest.approx(owed, rel=1e-3)
        site.kill("operator")
        assert table(days[2], "schedules").query("agent == 'attic'")["power"].tolist() == [2] * 24
        summary = json.loads((site.out / "block/days" / str(days[2]) / "summary.json").read_text())
        assert any("cleared by itself" in warning for warning in summary["warnings"])
    finally:
        site.close()
