from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support import assert_balanced, power_of

from gridbazaar import load_scenario, run
from gridbazaar.market.programs.schema import Weights
from gridbazaar.studies.papers import imani
from gridbazaar.studies.programs.comparison import CASES, compare
from gridbazaar.studies.programs.runs import Job, Measured, running, solve, variant
from gridbazaar.studies.programs.sampling import FORECASTS, MonteCarlo, Sample, failing_parts


def devices(scenario, kind):
    return [device for agent in scenario.agents for device in agent.devices if device.kind == kind]


@pytest.mark.parametrize(
    ("name", "buses", "hours", "peak", "tie", "turbines", "panels"),
    [("imani-11", 11, 24, 90, 80, 1, 1), ("imani-14", 14, 336, 750, 800, 4, 5)],
)
def test_the_cases_have_the_papers_sizes(name, buses, hours, peak, tie, turbines, panels):
    case = load_scenario(name)
    load = sum(device.power for device in devices(case, "fixed_load"))
    assert (len(load), load.max()) == pytest.approx((hours, peak))
    assert len(devices(case, "network")[0].buses) == buses
    assert devices(case, "grid")[0].max_import.max() == tie
    counts = [len(devices(case, kind)) for kind in ("generator", "battery", "wind", "pv")]
    assert counts == [2, 1, turbines, panels]


def test_a_line_outage_calls_the_emergency_and_darkens_what_it_cuts_off():
    forecast = running(load_scenario("imani-11"), None)
    [line] = (part for part in failing_parts(forecast, None) if part.name == "9-11")
    assert line.size == pytest.approx(14)
    sample = Sample(0, 1, dict.fromkeys(FORECASTS, np.ones(24)), {line: np.arange(24) == 11})
    result = run(variant(forecast, sample, "edrp"), "central")
    assert_balanced(result)
    assert result.tables["ac_check"]["passed"].all()
    # At 120 over a base of 15, 80% of the enrolled fifth goes, and the rest of bus 11 is shed.
    assert power_of(result, "load-11", "lost_load")[11] == pytest.approx(-14 * 0.84, abs=1e-4)
    assert power_of(result, "load-5")[11] == pytest.approx(22 * 0.84, abs=1e-4)


def test_the_emergency_avoids_the_value_of_lost_load_when_the_trunk_is_out():
    forecast = running(load_scenario("imani-11"), None)
    [trunk] = (part for part in failing_parts(forecast, None) if part.name == "1-2")
    sample = Sample(0, 1, dict.fromkeys(FORECASTS, np.ones(24)), {trunk: np.arange(24) == 11})
    base, called = (solve(Job(forecast, sample, case, "central")) for case in (None, "edrp"))
    # The sun, the wind and the battery give at most 55 of the 90 kW. The call takes off 16% of the
    # load, all of which would have been shed at 400.
    assert base.shed > 35
    assert base.shed - called.shed == pytest.approx(14.4, abs=0.05)
    assert called.incentives == pytest.approx(14.4 * 120)
    assert base.operation - called.operation == pytest.approx(14.4 * 400, rel=0.02)


def test_a_kept_scenario_sheds_load_that_the_emergency_can_save():
    forecast = running(load_scenario("imani-11"), None)
    kept = MonteCarlo(forecast, forecast.setting.uncertainty).reduced().samples

    def cut_off_by_day(sample):
        return sum(
            p.size * out[8:16].sum() for p, out in sample.outages.items() if p.kind == "line"
        )

    worst = max(kept, key=cut_off_by_day)
    base, called = (solve(Job(forecast, worst, case, "central")) for case in (None, "edrp"))
    assert base.shed > called.shed + 1


@pytest.fixture(scope="module")
def calm():
    case = load_scenario("imani-11")
    certain = case.setting.uncertainty.model_copy(update={"samples": 10, "keep": 1, "outages": ()})
    case = replace(case, setting=case.setting.model_copy(update={"uncertainty": certain}))
    with ThreadPoolExecutor(1) as executor:
        return compare(case, executor=executor)


def test_without_outages_the_other_programs_keep_the_papers_order_on_each_index(calm):
    tables = imani.study({"11-bus": calm}).tables
    found = tables["11-bus-indices"].set_index("program").drop(["base", "edrp"])
    # These are the rows of Table 4 without EDRP, which is never called here.
    assert found["total_cost"].nsmallest(3).index.tolist() == ["cpp", "tou", "rtp"]
    assert found["customer_profit"].nlargest(3).index.tolist() == ["dlc", "ic", "rtp"]
    assert found["peak_reduction"].nlargest(3).index.tolist() == ["cpp", "rtp", "tou"]
    assert found["customer_profit"].idxmin() == "cpp"
    assert -0.05 < tables["11-bus-commitment"]["gap_percent"].item() < 2


@pytest.mark.parametrize(
    ("index", "order", "agreeing"),
    [
        ("total_cost", ["CPP", "TOU", "RTP", "EDRP", "DLC", "I/C"], "from none"),
        ("customer_profit", ["EDRP", "DLC", "I/C", "RTP", "TOU", "CPP"], "from 'range' and"),
    ],
)
def test_the_reproduction_ranks_the_papers_own_figures(calm, index, order, agreeing):
    # The costs are the paper's. Its profits were a chart, so these only have its order.
    operation = 10895, 9915, 9967, 9238, 9542, 9770, 8995
    incentives, profits = (0, 187, 173, 607, 0, 0, 0), (0, 2, 1, 3, -2, -1, -3)
    outcomes = {
        case: Measured(np.ones(24), cost, paid, 0, profit, 0, True)
        for case, cost, paid, profit in zip(CASES, operation, incentives, profits, strict=True)
    }
    study = imani.study(
        {"11-bus": replace(calm, outcomes=[outcomes], weights=Weights(**{index: 1}))}
    )
    ranks = study.tables["11-bus-published_ranking"]
    assert ranks["published"].tolist() == ["EDRP", "DLC", "I/C", "RTP", "TOU", "CPP"]
    assert ranks["computed"].tolist() == order
    assert agreeing in study.lead
    causes = study.tables["11-bus-causes"].set_index("figure")
    payback = causes.loc["Cost that EDRP avoids for each cent paid", ["published", "computed"]]
    assert payback.tolist() == pytest.approx([(10895 - 9238) / 607] * 2)
