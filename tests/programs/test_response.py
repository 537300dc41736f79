"""One hour in each period: loads of 40, 60 and 90, a fifth enrolled, a base price of 15."""

import numpy as np
import pytest
from support import assert_balanced, home, load, paid_by, power_of, scenario, utility

from gridbazaar import InputError, load_scenario, run

PERIODS = {"low": ["00:00", "01:00"], "peak": ["02:00", "03:00"]}


def three_hours(active, buy=15, power=(40, 60, 90), **programs):
    written = scenario(home("home", load(list(power))), utility(buy, max_import=200), slots=3)
    terms = {"active": active, "base_price": 15, "periods": PERIODS, **programs}
    return {**written, "programs": terms}


def bill(result, agent="home"):
    return result.bills.set_index("agent").loc[agent]


@pytest.fixture(params=["central", "mesa"])
def mode(request):
    return request.param


def test_time_of_use(mode):
    result = run(three_hours("tou", tou={"low": 5, "middle": 20, "peak": 40}), mode)
    assert_balanced(result)
    assert power_of(result, "home") == pytest.approx([40.9387, 59.744, 86.832], abs=1e-4)
    # The four fifths that are not enrolled pay the market's 15.
    enrolled = 8.93867 * 5 + 11.744 * 20 + 14.832 * 40
    assert paid_by(result)["home"] == pytest.approx(152 * 15 + enrolled, rel=1e-3)


def test_an_incentive_in_the_peak(mode):
    result = run(three_hours("dlc", dlc={"incentive": 20}), mode)
    assert_balanced(result)
    assert power_of(result, "home") == pytest.approx([40.256, 60.32, 87.6])
    assert bill(result)["program_incentive"] == pytest.approx(-48)
    assert bill(result, "operator")["program_incentive"] == pytest.approx(48)


def test_a_refusal_is_penalised_on_the_contracted_reduction(mode):
    result = run(three_hours("I/C", ic={"incentive": 20, "penalty": 40, "refusal": 1}), mode)
    assert_balanced(result)
    assert power_of(result, "home") == pytest.approx([40, 60, 90])
    assert bill(result)["program_penalty"] == pytest.approx(2.4 * 40)
    assert bill(result)["program_incentive"] == 0


def test_a_deployment_settles_the_same_items():
    result = run(three_hours("ic", ic={"incentive": 20, "refusal": 0}), "processes", processes=1)
    assert_balanced(result)
    assert power_of(result, "home") == pytest.approx([40.256, 60.32, 87.6])
    assert bill(result)["program_incentive"] == pytest.approx(-48)


def test_real_time_prices_follow_the_grid():
    result = run(three_hours("rtp", buy=[5, 20, 40]), "central")
    assert power_of(result, "home") == pytest.approx([40.9387, 59.744, 86.832], abs=1e-4)
    assert bill(result)["program_tariff"] == pytest.approx(0, abs=1e-4)


def test_a_critical_price_takes_no_more_than_the_enrolled_load():
    # All 18 go. The others grow as at a rise of 10, where the peak's load is gone: 24% and 20%.
    result = run(three_hours("cpp", cpp={"price": 2000}), "central")
    assert power_of(result, "home") == pytest.approx([41.92, 62.4, 72])


def test_an_emergency_is_called_when_the_grid_is_out():
    written = three_hours("edrp", edrp={"incentive": 120})
    written["agents"][1]["devices"][0]["max_import"] = [200, 0, 200]
    written["agents"][0]["devices"].append({"kind": "generator", "max": 100, "linear": 30})
    result = run(written, "central")
    # 80% of the middle's 12 go; the low and the peak grow by 25.6% of 8 and 16% of 18.
    assert power_of(result, "home", "demand_response") == pytest.approx([2.048, -9.6, 2.88])
    assert bill(result)["program_incentive"] == pytest.approx(-9.6 * 120)
    written["programs"]["edrp"]["hours"] = ["02:00", "03:00"]
    assert not power_of(run(written, "central"), "home", "demand_response").any()


def test_a_program_that_is_never_called_says_so():
    assert (
        "edrp changes no load: there is no outage" in load_scenario(three_hours("edrp")).warnings[0]
    )


def test_the_lost_benefit_is_a_cost():
    # At the base price, plus a triangle of half the change squared times 15 / (0.1 · enrolled).
    change, enrolled = np.array([0.256, 0.32, -2.4]), np.array([8, 12, 18])
    forgone = (-15 * change + 75 * change**2 / enrolled).sum()
    result = run(three_hours("dlc", dlc={"incentive": 20}), "central")
    assert result.total_cost == pytest.approx(15 * (190 + change.sum()) + forgone)


def test_what_a_net_meter_exports_is_not_enrolled():
    written = three_hours("dlc", power=(-5, 60, 90), dlc={"incentive": 20})
    written["agents"][1]["devices"][0]["max_export"] = 10
    assert power_of(run(written, "central"), "home") == pytest.approx([-5, 60.32, 87.6])


@pytest.mark.parametrize("time", [{"slots": 96}, {"days": 2}, {"days": 2, "lookahead": 0}])
def test_half_hours_and_days_give_the_same_answer(time):
    day = np.repeat([40, 60, 90], 16)
    written = scenario(
        home("home", load([*day, *day])), utility(15), time={"step": "30min", **time}
    )
    written["programs"] = {
        "active": "dlc",
        "periods": {"low": ["00:00", "08:00"], "peak": ["16:00", "24:00"]},
        "dlc": {"incentive": 20, "events": [0] * 48 + [1] * 48},
    }
    result = run(written, "central")
    assert_balanced(result)
    assert power_of(result, "home") == pytest.approx([*day, *np.repeat([40.256, 60.32, 87.6], 16)])
    assert bill(result)["program_incentive"] == pytest.approx(-48 * 8)


def test_customers_refuse_at_the_given_rate_and_by_the_seed():
    written = scenario(home("home", load(1), count=50), utility(15), slots=48)
    written["programs"] = {"active": "ic", "ic": {"hours": ["00:00", "24:00"], "refusal": 0.3}}

    def refusals(seed):
        homes = load_scenario({**written, "seed": seed}).agents[:50]
        return np.array([agent.devices[-1].refused > 0 for agent in homes])

    assert refusals(1).mean() == pytest.approx(0.3, abs=0.03)
    assert (refusals(1) == refusals(1)).all()
    assert (refusals(1) != refusals(2)).any()


def test_defaults_come_from_the_load_and_the_supply():
    written = three_hours("tou", buy=[10, 10, 29], base_price=None, periods=None)
    programs = load_scenario(written).setting.programs
    assert programs.base_price == pytest.approx((400 + 600 + 2610) / 190)
    assert (programs.periods.low, programs.periods.peak) == (((0, 1),), ((2, 3),))


def test_with_no_grid_the_real_time_price_is_the_last_generators():
    written = three_hours("rtp")
    written["agents"][1]["devices"] = [
        {"kind": "generator", "name": "dear", "max": 100, "linear": 30},
        {"kind": "generator", "name": "cheap", "max": 60, "linear": 10},
    ]
    assert load_scenario(written).setting.programs.rtp.price.tolist() == [10, 10, 30]


def test_only_the_named_customers_take_part():
    written = three_hours("dlc", customers="shop [1]")
    written["agents"].append(home("shop [1]", load([40, 60, 90])))
    result = run(written, "central")
    assert power_of(result, "home") == pytest.approx([40, 60, 90])
    assert power_of(result, "shop [1]") == pytest.approx([40.256, 60.32, 87.6])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"elasticity": [[-0.1, 0, 0], [0, -0.1, 0], [0, 0, 0.1]]},
            "programs.elasticity: the self elasticity of the peak period is 0.1",
        ),
        (
            {"elasticity": [[-0.1, -0.03, 0], [0, -0.1, 0], [0, 0, -0.1]]},
            "cross elasticity of the low load to the middle price is -0.03",
        ),
        ({"periods": {"low": ["22:00", "07:00"], "peak": ["06:30", "09:00"]}}, "06:30 is in both"),
        ({"customers": ["hom"]}, "did you mean 'home'"),
        ({"participation": 20}, "programs.participation"),
        ({"dlc": {"incentive": -1}}, "programs.dlc.incentive: cannot be negative"),
        ({"cpp": {"events": [0, 2, 0]}}, "should be 0 or 1, but is 2 in slot 1"),
        ({"base_price": None, "buy": 0}, "give a base_price"),
        ({"power": (0, 0, 0)}, "no agent has one"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(InputError, match=message):
        load_scenario(three_hours("dlc", **terms))
