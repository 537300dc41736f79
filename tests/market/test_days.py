"""Days in turn, forecasts, and an agent that restarts."""

import gc
import runpy
import weakref
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import (
    ROOT,
    SHARED,
    agent,
    assert_balanced,
    battery,
    home,
    load,
    needs_shared,
    power_of,
    pv,
    scenario,
    utility,
)

import gridbazaar
from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.protocols.messages import Bill


def days(count, **fields):
    return {"step": "12h", "days": count, **fields}


def approx(values):
    return pytest.approx(values, abs=2e-3)


@pytest.mark.parametrize("mode", ["mesa", "central"])
@pytest.mark.parametrize(("lookahead", "power"), [(1, [0, 1, -1, 0]), (0, [0, 0, 0, 0])])
def test_a_store_fills_for_tomorrow_only_with_a_look_ahead(mode, lookahead, power):
    agents = utility([0.2, 0.1, 0.5, 0.3]), home("h", load(2), battery(capacity=12))
    result = gridbazaar.run(scenario(*agents, time=days(2, lookahead=lookahead)), mode)
    assert_balanced(result)
    assert power_of(result, "h", "battery") == approx(power)


def test_charge_is_continuous_across_days_of_23_hours():
    time = {"step": "1h", "days": 3, "start": "2025-03-29T00:00", "zone": "Europe/Berlin"}
    prices = list(0.25 + 0.1 * np.sin(np.arange(71) / 5))
    store = battery(initial=4, charge_efficiency=0.9, leakage=0.01)
    result = gridbazaar.run(scenario(utility(prices), home("h", load(2), store), time=time))
    assert_balanced(result)
    energy, expected = 4, []
    for power in power_of(result, "h", "battery"):
        expected.append(energy := 0.99 * energy + (0.9 * power if power > 0 else power))
    assert list(result.tables["states"]["value"]) == pytest.approx(expected, abs=1e-5)
    assert len(expected) == 71 and energy >= 4 - 1e-5


def test_a_share_of_the_store_earned_yesterday_is_spent_today():
    store = agent("mes", "storage", battery(capacity=12), markup=1.1)
    agents = utility([0.1, 0.1, 0.5, 0.4], markup=1.5), store
    prosumer = home("h", load([0, 0, 2, 0]), pv([1, 0, 0, 0]))
    result = gridbazaar.run(scenario(*agents, prosumer, time=days(2), mechanism="mem-doa"))
    ledger = result.tables["ledger"].query("agent == 'h'")
    assert list(ledger["closing_share"]) == pytest.approx([12, 0], abs=0.05)
    assert list(ledger["within_share"]) == pytest.approx([0, 12], abs=0.05)


def test_a_day_opens_at_the_prices_that_the_last_one_foresaw():
    agents = utility(0.2, quadratic=0.05), home("h", load([1, 2, 3, 4, 5, 6]))
    model = gridbazaar.MarketModel(scenario(*agents, time=days(3)))
    model.run_day()
    model.step()
    assert model.price[:2] == approx([0.5, 0.6])


@needs_shared
def test_a_measured_week_takes_fewer_rounds_than_from_cold_starts():
    folder = SHARED / "data" / "ausgrid-week"
    loads, panels = (
        pd.read_csv(folder / f"{name}_kw.csv", index_col=0).T.to_numpy()[:24]
        for name in ("load", "pv")
    )
    community = runpy.run_path(str(ROOT / "benchmarks" / "days.py"))["community"]
    week = community({"step": "30min", "days": 7}, loads, 2 * panels)
    warm = gridbazaar.run(week)
    with mock.patch.object(Operator, "_opening", return_value=None):
        cold = gridbazaar.run(week)
    assert_balanced(warm)
    assert warm.summary["days_settled"] == 7
    assert warm.summary["rounds"] < cold.summary["rounds"]
    assert warm.total_cost == pytest.approx(gridbazaar.run(week, "central").total_cost, rel=1e-3)


def test_nothing_of_a_past_day_is_kept_but_its_settled_plans():
    owner = home("h", load(2), battery(), strategy="withholding", forecast_error=0.1)
    model = gridbazaar.MarketModel(scenario(utility([0.1, 0.5] * 3), owner, time=days(3)))
    participant = model._host.participants["h"]
    first_problem = weakref.ref(participant.problem)
    model.run_day()
    gc.collect()
    assert first_problem() is None
    assert participant.history[0][1].states["energy"].base is None


def test_an_agent_buys_its_forecast_and_pays_for_the_difference():
    market = scenario(utility(0.2), home("h", load(2), forecast_error=0.1), slots=200)
    model = gridbazaar.MarketModel(market)
    model.step()
    forecast = model.agent("h").bid
    model.run_model()
    result = model.result()
    assert_balanced(result)
    assert (forecast.mean(), forecast.std()) == pytest.approx((2, 0.2), abs=0.04)
    assert power_of(result, "h") == approx([2] * 200)
    bill = result.bills.set_index("agent").loc["h"]
    assert bill["bought"] + bill["imbalance"] == pytest.approx(0.2 * 400, rel=1e-3)
    premium = 0.25 * 0.2 * np.abs(forecast - 2).sum()
    assert bill["imbalance_premium"] == pytest.approx(premium, rel=1e-3)


def test_the_seed_fixes_the_forecasts():
    market = scenario(utility(0.2), home("h", load(2), forecast_error=0.1))
    one, again, other = (
        list(gridbazaar.run(market | {"seed": n}).bills["paid"]) for n in (1, 1, 2)
    )
    assert one == again != other


def test_a_battery_makes_up_for_its_homes_forecast():
    flat = home("h", load(2), battery(100, initial=50, final=0, wear=1), forecast_error=0.1)
    result = gridbazaar.run(scenario(utility(0.2), flat))
    assert power_of(result, "h", "fixed_load") == approx([2] * 4)
    assert np.abs(power_of(result, "h", "battery")).max() > 0.01
    assert np.abs(result.bills.get("imbalance_premium", 0)).max() < 1e-6


def test_unsure_panels_give_way_when_nobody_else_can_take_a_surplus():
    homes = home("h", load(2), forecast_error=0.2), home("roof", pv(9), forecast_error=0.1)
    steady = type("Steady", (gridbazaar.Strategy,), {"bid": lambda self, quote: [1] * 8})
    result = gridbazaar.run(scenario(utility(0.2), *homes, home("s", strategy=steady), slots=8))
    assert (result.rounds["phase"] == "deliver").sum() > 1
    assert power_of(result, "s") == approx([1] * 8)
    assert_balanced(result)
    assert power_of(result, "h") == approx([2] * 8)


@pytest.mark.parametrize("fields", [{}, {"forecast_error": 0.1}, {"strategy": "no_response"}])
def test_history_is_all_that_a_restarted_agent_needs(fields):
    def charge(restarts):
        owner = home("h", load(2), battery(capacity=12, leakage=0.01, initial=3), **fields)
        market = scenario(utility([0.2, 0.1, 0.5, 0.3], quadratic=0.01), owner, time=days(2))
        loaded = gridbazaar.load_scenario(market)
        operator = Operator(loaded.operator, loaded.setting, [a.member for a in loaded.agents])
        host = Host(loaded.participants, loaded.setting)
        while not operator.done:
            if restarts and isinstance(operator.outgoing[0], Bill):
                kept, host = host.histories, Host(loaded.participants, loaded.setting)
                for name, history in kept.items():
                    host.participants[name].history.update(history)
            operator.advance(host.handle(operator.outgoing))
        return np.concatenate([plans[1].states["energy"] for plans in host.histories["h"].values()])

    assert charge(restarts=True) == approx(charge(restarts=False))


def cabin(sun, store, *others):
    return scenario(
        home("h", load(0.5), pv(sun), store), *others, time=days(len(sun) // 4, step="6h")
    )


@pytest.mark.parametrize("mode", ["mesa", "processes", "central"])
def test_a_store_fills_while_the_sun_is_free(mode):
    shed = agent("shed", "contractor", {"kind": "curtailment", "max": 0.5, "incentive": 5})
    island = cabin([0, 4, 4, 0] * 3 + [0] * 8, battery(30, initial=6, final=0), shed)
    assert gridbazaar.run(island, mode).total_cost == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("mode", ["mesa", "central"])
def test_final_applies_only_at_the_end_of_the_run(mode):
    result = gridbazaar.run(cabin([0] * 13 + [8, 8, 0], battery(60, 10, initial=50)), mode)
    assert_balanced(result)
    energy = result.tables["states"]["value"].to_numpy()
    assert energy[11] == pytest.approx(50 - 36, abs=1e-3) and energy[-1] >= 50 - 1e-5


@pytest.mark.parametrize("mode", ["mesa", "central"])
def test_a_slow_store_keeps_its_final_within_reach(mode):
    # It gains at most 12 kWh a day, so it must charge on every day, dear or not.
    owner = home("h", load(1), battery(100, 0.5, initial=0, final=48))
    result = gridbazaar.run(scenario(utility([0.9] * 4 + [0.1] * 4), owner, time=days(4)), mode)
    assert power_of(result, "h", "battery") == approx([0.5] * 8)


def test_a_battery_below_its_minimum_charges_up_to_it():
    owner = home("h", load(1), battery(power=3, initial=1, min_energy=1.5))
    result = gridbazaar.run(scenario(utility(0.2), owner, slots=24, step="5min"))
    assert power_of(result, "h", "battery")[0] == pytest.approx(3, abs=1e-5)
    assert result.total_cost == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("family", ["diesel", "small diesel"])
def test_a_week_on_an_island_is_near_perfect_foresight(family):
    measure = runpy.run_path(str(ROOT / "benchmarks" / "islands.py"))["measure"]
    cost, best, wasted = np.array([measure(family, seed) for seed in range(3)]).T
    assert (1 - 1e-4) * best.sum() <= cost.sum() <= 1.05 * best.sum()
    assert wasted.max() < 1e-3


@pytest.mark.parametrize("seed", [1078, 2047])
def test_an_island_whose_stores_only_just_last_still_clears(seed):
    """The price of such a night may lie anywhere between nothing and that of shedding."""
    measure = runpy.run_path(str(ROOT / "benchmarks" / "islands.py"))["measure"]
    cost, best, _ = measure("small diesel", seed)
    assert cost >= (1 - 1e-4) * best


@pytest.mark.parametrize("lookahead", [1, 3])
def test_an_island_that_sheds_load_for_want_of_foresight_says_so(lookahead):
    """The last day needs 96 kWh, so the 1 kW unit must run on all four days, at a cost of 9.6."""
    demand, time = [0, 0, 0, 4], {"step": "24h", "days": 4, "lookahead": lookahead}
    unit = {"kind": "generator", "max": 1, "linear": 0.1}
    shed = {"kind": "curtailment", "max": demand, "incentive": 5}
    village = home("village", load(demand), battery(100, 5), unit, shed)
    result = gridbazaar.run(scenario(village, time=time))
    warned = any("time.lookahead" in warning for warning in result.summary["warnings"])
    assert (warned, result.total_cost > 9.7) == (lookahead == 1,) * 2
