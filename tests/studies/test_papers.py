"""Expected values are the papers' own, or else were solved by a separate cvxpy model."""

import pandas as pd
import pytest
from support import SHARED, assert_balanced, gridbazaar, needs_shared

from gridbazaar import InputError, load_scenario, run
from gridbazaar.cli.studies import reproduce
from gridbazaar.common.members import AgentKind
from gridbazaar.studies.papers import jordehi, nwulu


@pytest.fixture(scope="module")
def nwulu_tables():
    return nwulu.reproduce("central").tables


def computed(tables, name):
    return tables[name].set_index("figure")["computed"]


def test_nwulu_matches_the_published_tables(nwulu_tables):
    # The paper cuts some figures off where it should round them.
    allowed = {"8": 0.02, "12": 0.02, "A.16": 0.02, "A.18": 0.02, "A.19": 0.04}
    allowed |= {"10-money": 0.6, "10-energy": 0.6, "14": 0.75, "15": 0.75}
    for name, tolerance in allowed.items():
        table = nwulu_tables[f"table-{name}"]
        unique = table[~table["figure"].str.match("w = 0.0: (fuel|trans|gen)")]
        assert (unique["difference"].abs() <= tolerance).all(), name
    assert len(nwulu_tables["table-A.16"]) == 24 * 4
    assert len(nwulu_tables["table-A.18"]) == 24 * 3


def test_nwulu_matches_a_separate_solution(nwulu_tables):
    money = {
        ("table-10-money", "w = 0.5"): [249.92, 426.55, 371.28],
        ("table-10-money", "w = 0.1"): [240.44, 382.97, 349.30],
        ("table-10-money", "w = 0.7"): [263.63, 435.80, 433.19],
        ("table-10-money", "w = 0.9"): [270.38, 450.55, 500.00],
        ("table-14", "C1"): [254.98, 414.02, 319.88],
        ("table-14", "C5"): [245.61, 438.22, 428.05],
    }
    for (table, case), expected in money.items():
        names = [f"{case}: {figure}" for figure in ("fuel", "transactions", "incentives")]
        assert computed(nwulu_tables, table)[names].tolist() == pytest.approx(expected, abs=0.015)
    curtailed = computed(nwulu_tables, "table-10-energy")["w = 0.1: curtailed"]
    assert curtailed == pytest.approx(103.18, abs=0.01)
    for table, expected in {"8": [103.28, 122.67, 145.33], "12": [102.44, 122.50, 146.92]}.items():
        ours = computed(nwulu_tables, f"table-{table}").tolist()
        assert ours == pytest.approx([30, 35, 40, *expected], abs=0.01)


def test_nwulus_second_case_beats_the_published_schedule(nwulu_tables):
    costs = nwulu_tables["case-2-costs"].set_index("figure")
    assert costs["published"][["fuel", "incentives"]].tolist() == pytest.approx(
        [730_200, 148_712], abs=1
    )
    assert costs["difference"]["total (stand-in)"] < 0


def test_nwulus_customers_gain_by_lying_and_lose_by_falling_short(nwulu_tables):
    # Their daily limits bind whatever they claim, so the gain is k2 · theta · max_energy.
    gains = nwulu_tables["misreporting"].set_index("claimed θ").loc[0.0].tolist()
    assert gains == pytest.approx([0, 1.63 * 0.45 * 35, 1.64 * 0.9 * 40], abs=1e-3)
    # Table A.18 gives customer 3 a total of 11.2 kWh in hours 9 to 15.
    delivered = nwulu_tables["delivery"]["delivered"].tolist()
    assert delivered == pytest.approx([30, 35, 40 - 0.4 * 11.2], abs=0.02)


def test_jordehi(monkeypatch):
    monkeypatch.setattr(jordehi, "_PAPERS_EFFORT", jordehi.SwarmSettings(2, 30, 10))
    monkeypatch.setattr(jordehi, "_USUAL_EFFORT", jordehi.SwarmSettings(1, 1000, 100))
    tables = jordehi.reproduce(full=True).tables
    assert computed(tables, "costs")["Market"] == pytest.approx(10890.764, abs=0.01)
    prices = [39.1] * 12 + [61.3] * 2 + [65.6] * 6 + [61.3] * 2 + [39.1] * 2
    assert computed(tables, "prices").tolist() == pytest.approx(prices, abs=1e-3)
    known = [27.7, 27.7, 29.6, 3.492, 3.416, 1.85]
    assert computed(tables, "response").tolist() == pytest.approx(known, abs=1e-3)
    assert len(tables["runs"]) == 4
    # Separate packs of 1,000 wolves ended at 11,016 at worst in turn, and near 11,310 if shared.
    wolves = tables["repairs"].query("solver == 'GWO'").set_index("repair")["best"]
    assert 10890.764 < wolves["one unit at a time"] < 11016
    assert wolves["shared by headroom"] == pytest.approx(11310, rel=0.015)


def test_brooks_from_the_command_line(tmp_path):
    done = gridbazaar("reproduce", "brooks", "--mode", "central", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stdout for word in ("published", "computed", "difference", "Stand-ins"))
    becalmed = pd.read_csv(tmp_path / "sensitivity.csv")["cost with no wind"][:4].tolist()
    assert becalmed == pytest.approx([17194.63, 15309.54, 16093.51, 21063.87], abs=0.01)
    assert pd.read_csv(tmp_path / "theta.csv")["elastic load"].round(3).is_monotonic_decreasing


def test_an_option_of_another_paper_is_refused(tmp_path):
    with pytest.raises(InputError, match="--full does not apply to brooks"):
        reproduce("brooks", tmp_path, full=True)


@pytest.mark.parametrize("mode", ["mesa", "processes"])
@pytest.mark.parametrize(
    ("scenario", "optimum"),
    [
        ("nwulu-1", -183.0867),
        ("jordehi", 10890.764),
        pytest.param(SHARED / "scenarios/brooks.yaml", 7872.7519, marks=needs_shared),
    ],
    ids=["nwulu-1", "jordehi", "brooks"],
)
def test_bidding_reaches_the_optimum(scenario, optimum, mode):
    result = run(scenario, mode, processes=2 if mode == "processes" else None)
    assert_balanced(result)
    assert not result.summary["missing"]
    assert result.total_cost == pytest.approx(optimum, rel=1e-3)


@needs_shared
def test_brooks_prices():
    prices = run(SHARED / "scenarios/brooks.yaml", "central").prices["price"].tolist()
    assert prices == pytest.approx([43.2, 46.2, 54.15, 59.6, 76, 69.3, 51.9, 49.68], abs=1e-3)


def test_microgrid_has_every_kind_of_a_flat_markets_agents_and_matches_central():
    microgrid = load_scenario("microgrid")
    assert {agent.kind for agent in microgrid.agents} == set(AgentKind.__args__) - {"aggregator"}
    result = run(microgrid)
    assert_balanced(result)
    assert result.total_cost == pytest.approx(run(microgrid, "central").total_cost, rel=1e-3)
