from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import yaml
from support import agent, gridbazaar, home, load, scenario, utility

from gridbazaar import GridbazaarError, InputError
from gridbazaar.market.programs.schema import Weights
from gridbazaar.studies.programs.report import compare_programs
from gridbazaar.studies.programs.runs import INDICES, SCALINGS, points

CERTAIN = {"load": 0, "wind": 0, "sun": 0, "outages": []}
FRAIL_GRID = {**CERTAIN, "outages": [{"of": "grid", "failure_rate": 0.1, "repair_rate": 0.4}]}


def three_hours(*others, uncertainty=CERTAIN):
    """The default terms over a base price of 15 are those of the paper."""
    written = scenario(home("home", load([40, 60, 90])), utility(15), *others, slots=3)
    return {**written, "uncertainty": uncertainty}


def compare(written, *mode, **options):
    with ThreadPoolExecutor(1) as executor:
        return compare_programs(written, *mode, executor=executor, **options)


@pytest.mark.parametrize("mode", ["central", "mesa"])
def test_the_seven_indices_on_paper(mode):
    table = compare(three_hours(), mode).tables["indices"].set_index("program")
    assert table.index.tolist() == ["base", "dlc", "ic", "edrp", "tou", "rtp", "cpp"]
    assert table.loc["base", INDICES].tolist() == pytest.approx(
        [2850, 0, 0, 100 * 190 / 270, 50, 0, 190], abs=1e-2
    )
    # The loads become 40.256, 60.32 and 87.6, for an incentive of 48. The customer also loses
    # 75 · (0.256²/8 + 0.32²/12 + 2.4²/18) = 25.2544 more in benefit than it saves on energy.
    assert table.loc["dlc", INDICES].tolist() == pytest.approx(
        [188.176 * 15 + 48, 48 - 25.2544, 2.4, 100 * 188.176 / 262.8, 47.344, 1.824, 188.176],
        abs=1e-2,
    )
    # It pays 8.93867·(5 − 15) + 11.744·5 + 14.832·25 = 340.133 above the base price, and loses
    # 75 · (0.93867²/8 + 0.256²/12 + 3.168²/18) = 50.487.
    assert table.loc["tou", "customer_profit"] == pytest.approx(-390.62, abs=1e-2)


def test_points_on_paper():
    table = pd.DataFrame(1.0, index=list("abc"), columns=INDICES)
    table["total_cost"], table["customer_profit"] = [100, 80, 90], [0, -40, 10]
    weights = Weights(total_cost=3, customer_profit=1, load_factor=1)
    assert points(table, weights).sum(axis=1).tolist() == pytest.approx([36, 80, 70])


@pytest.mark.parametrize(
    ("scaling", "lags"),
    [
        ("range", [1, 0, 1 / 4]),
        ("largest", [40 / 100, 0, 10 / 100]),
        ("deviation", [40 / 16.9967, 0, 10 / 16.9967]),
        ("rank", [1, 0, 1 / 2]),
    ],
)
def test_each_scaling_on_paper(scaling, lags):
    table = pd.DataFrame(1.0, index=list("abc"), columns=INDICES)
    table["total_cost"] = [100, 60, 70]
    scores = points(table, Weights(total_cost=1), scaling).sum(axis=1)
    assert scores.tolist() == pytest.approx([100 * (1 - lag) for lag in lags], abs=1e-3)


def test_the_answer_says_when_another_scaling_has_another_winner():
    # CPP gives up the most energy, so it costs the operator least and the customers most. By range
    # it scores 60 of 100. The costs differ by less than a tenth, so by size the profit decides.
    study = compare(three_hours(), weights={"total_cost": 3, "customer_profit": 2})
    winners = study.tables["scalings"].query("rank == 1").groupby("scaling")["program"].first()
    assert winners[["range", "largest"]].tolist() == ["cpp", "dlc"]
    assert "With another scaling of the indices, DLC" in study.lead


def test_cases_that_differ_by_noise_share_a_rank():
    table = pd.DataFrame(1.0, index=list("abc"), columns=INDICES)
    table["total_cost"] = [100, 60, 60 + 1e-9]
    assert points(table, Weights(total_cost=1), "rank").sum(axis=1).tolist() == [0, 100, 100]


@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_solvers_noise_earns_no_points(scaling):
    table = pd.DataFrame(100.0, index=list("ab"), columns=INDICES)
    table["peak_reduction"] = [0, 1e-9]
    assert points(table, Weights(peak_reduction=1), scaling).sum(axis=1).tolist() == [100, 100]


@pytest.mark.parametrize(
    ("index", "winner"), [("peak_reduction", "cpp"), ("customer_profit", "dlc")]
)
def test_the_users_weights_decide(index, winner):
    written = {**three_hours(), "programs": {"weights": {"total_cost": 1}, "ic": {"refusal": 1}}}
    ranking = compare(written, weights={index: 5}).tables["ranking"]
    assert ranking.iloc[0][["program", "score", "chance_of_first"]].tolist() == [winner, 100, 1]


@pytest.mark.parametrize(
    ("weights", "message"),
    [({"total_cots": 1}, "did you mean 'total_cost'"), ({"total_cost": 0}, "above zero")],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(InputError, match=message):
        compare(three_hours(), weights=weights)


def test_load_is_shed_in_an_outage_and_the_spread_is_weighted():
    tables = compare(three_hours(uncertainty={**FRAIL_GRID, "keep": 2, "lost_load": 400})).tables
    calm, dark = tables["scenarios"]["probability"]
    assert tables["scenarios"]["outage_hours"].tolist() == [0, 3]
    base = tables["runs"].query("program == 'base'")
    assert base["energy_shed"].tolist() == pytest.approx([0, 190], abs=1e-4)
    spread = tables["spread"].set_index(["program", "index"]).loc["base", "total_cost"]
    low, high = 190 * 15, 190 * 400
    expected = [calm * low + dark * high, (calm * dark) ** 0.5 * (high - low), low, high]
    assert spread.tolist() == pytest.approx(expected)
    # 80% of the enrolled 38 is given up for 120, but only in the scenario with the outage.
    emergency = tables["runs"].query("program == 'edrp'")
    assert emergency["incentives"].tolist() == pytest.approx([0, 30.4 * 120])


def test_a_scenario_that_cannot_clear_is_left_out_and_said_to_be():
    must_run = agent(
        "engine", "generator", {"kind": "generator", "min": 70, "max": 70, "linear": 1}
    )
    written = three_hours(must_run, uncertainty={**FRAIL_GRID, "keep": 2})
    written["agents"][1]["devices"][0]["max_export"] = 100
    study = compare(written)
    assert "leaves out 1 of 2 scenarios" in study.lead
    assert study.tables["failures"]["reason"].str.contains("a surplus").all()
    assert study.tables["runs"]["probability"].tolist() == [1] * 7
    written["agents"][1]["devices"][0]["max_export"] = 0
    with pytest.raises(GridbazaarError, match=r"no scenario cleared.*surplus"):
        compare(written)


def test_the_gap_to_the_exact_commitment():
    """The unit saves 10 a kWh and costs 500 an hour, so it pays for 60 and 90 but not for 40."""
    unit = {"kind": "generator", "can_stop": True, "max": 100, "linear": 5, "fixed": 500}
    [found] = (
        compare(three_hours(agent("unit", "generator", unit))).tables["commitment"].itertuples()
    )
    assert found.exact == pytest.approx(40 * 15 + 150 * 5 + 2 * 500, rel=1e-5)
    assert found.gap_percent == pytest.approx(100 * (found.market / found.exact - 1))
    assert found.gap_percent > -1e-3


def test_the_command_needs_neither_section(tmp_path):
    written = three_hours()
    del written["uncertainty"]
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(written))
    done = gridbazaar(
        "programs", "own.yaml", "--weight", "peak_reduction=1", "--workers", 1, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "CPP ranks first" in done.stdout
    assert "20% of each fixed load" in done.stdout
    [folder] = (tmp_path / "results").iterdir()
    assert len(pd.read_csv(folder / "runs.csv")) == 7 * 8
    assert "Expected load" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_malformed_weight_is_bad_input():
    done = gridbazaar("programs", "street", "--weight", "total_cost")
    assert (done.returncode, done.stderr.count("should look like")) == (2, 1)
