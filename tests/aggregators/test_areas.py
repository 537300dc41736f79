"""Aggregators on cases that can be checked on paper, and on random trees."""

import copy
import importlib

import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    ROOT,
    agent,
    assert_balanced,
    battery,
    home,
    load,
    paid_by,
    power_of,
    pv,
    scenario,
    utility,
)

import gridbazaar
from gridbazaar import InputError, MarketModel
from gridbazaar.agents.validation import flaw_in_offer
from gridbazaar.devices.portfolio import own_offer
from gridbazaar.market.aggregation.tree import UNLIMITED, AreaTree
from gridbazaar.market.choices.awards import pooled


def area(name, **fields):
    return {"name": name, "kind": "aggregator", **fields}


def generator(name, under, **fields):
    return agent(name, "generator", {"kind": "generator", "min": 0, **fields}, under=under)


def price_in(result, name):
    return result.tables["area_prices"].query("area == @name")["price"].to_numpy()


def cleared(written, *mode):
    result = gridbazaar.run(written, *mode)
    assert_balanced(result)
    assert not result.summary["faults"]
    return result


def congested(**market):
    """The flat needs 5 kW in the second hour, and 3 kW can come in. The engine gives the rest."""
    return scenario(
        utility(0.2),
        area("north", connection={"max_import": 3}),
        area("tower", under="north"),
        home("flat", load([2, 5]), under="tower"),
        generator("engine", "north", max=10, linear=0.5),
        slots=2,
        **market,
    )


@pytest.mark.parametrize("mode", ["mesa", "processes"])
def test_an_area_has_its_own_price_while_its_connection_is_full_and_keeps_the_rent(mode):
    result = cleared(congested(), mode)
    assert list(result.prices["price"]) == pytest.approx([0.2, 0.2], abs=1e-3)
    for name in ("north", "tower"):
        assert price_in(result, name) == pytest.approx([0.2, 0.5], abs=1e-3)
    owed = {"flat": 2.9, "engine": -1.0, "utility": -1.0, "north": -0.9, "tower": 0, "operator": 0}
    assert paid_by(result) == pytest.approx(owed, abs=3e-3)
    assert result.bills.set_index("agent").loc["north", "rent"] == pytest.approx(-0.9, abs=3e-3)
    assert result.summary["bound"] == pytest.approx(2.0, abs=3e-3)
    assert result.summary["binding_limits"] == {"area north: most import": 1}
    assert any("break the connection of 'north';" in one for one in result.summary["warnings"])


def test_charges_reach_the_utility_through_every_aggregator():
    charges = [
        {"kind": "energy_fee", "import": 0.1},
        {"kind": "peak_charge", "price": 1, "period": "day"},
        {"kind": "vat", "rate": 0.2},
    ]
    paid = paid_by(cleared(congested(charges=charges)))
    before_tax = 2.9 + 0.7 + 5
    assert paid["flat"] == pytest.approx(1.2 * before_tax, abs=5e-3)
    assert paid["utility"] == pytest.approx(-1.0 - (1.2 * before_tax - 2.9), abs=5e-3)
    assert paid["north"] == pytest.approx(-0.9, abs=3e-3)


def test_microgrids_trade_with_each_other_with_no_utility():
    result = cleared(
        scenario(
            area("east", connection={"max_export": 4}),
            area("west", connection={"max_import": 10}),
            generator("hydro", "east", max=20, linear=0.1),
            generator("diesel", "west", max=20, linear=0.6),
            home("mill", load([3, 7]), under="west"),
            slots=2,
        )
    )
    assert -power_of(result, "hydro") == pytest.approx([3, 4], abs=1e-2)
    assert price_in(result, "east") == pytest.approx([0.1, 0.1], abs=1e-3)
    assert price_in(result, "west") == pytest.approx([0.1, 0.6], abs=1e-3)


def test_a_unit_is_switched_on_through_its_aggregator_and_all_consumers_make_it_whole():
    unit = {"min": 4, "max": 10, "linear": 0.1, "fixed": 0.6, "can_stop": True}
    result = cleared(
        scenario(
            utility(0.3),
            area("works"),
            area("yard", under="works"),
            generator("engine", "yard", **unit),
            home("near", load([0.5, 3]), under="works"),
            home("far", load([0.5, 5])),
            slots=2,
        )
    )
    # It runs in the second hour and sets the price, which leaves its 0.60 to be shared by energy.
    assert -power_of(result, "engine") == pytest.approx([0, 8], abs=1e-2)
    uplift = result.bills.set_index("agent")["uplift"]
    shares = {"near": 0.6 * 3.5 / 9, "far": 0.6 * 5.5 / 9, "engine": -0.6}
    assert dict(uplift[list(shares)]) == pytest.approx(shares, abs=5e-3)
    assert paid_by(result)["works"] == pytest.approx(0, abs=1e-9)


def test_a_surprise_that_the_connection_cannot_carry_is_met_inside_the_area():
    expected = load([2, 5]) | {"forecast": {"power": [2, 2]}}
    written = congested()
    written["agents"][3]["devices"] = [expected]
    result = cleared(written)
    assert -power_of(result, "utility") == pytest.approx([2, 3], abs=1e-3)
    assert -power_of(result, "engine") == pytest.approx([0, 2], abs=1e-3)
    # 3 kWh at the engine's price, and a quarter on top for the imbalance.
    assert paid_by(result)["flat"] == pytest.approx(0.8 + 1.5 * 1.25, abs=5e-3)


def test_an_area_that_cannot_be_supplied_is_named():
    written = congested()
    del written["agents"][4]
    result = gridbazaar.run(written)
    assert result.status == "infeasible"
    assert "the market under 'north' cannot balance in slot 1" in result.summary["reason"]
    assert "a shortfall of 2 kW" in result.summary["reason"]
    assert "but for the connection of agent 'north'" in result.summary["reason"]


def test_appliances_are_steered_off_a_full_connection():
    washer = {"kind": "uninterruptible", "power": 2, "hours": 1, "window": ["00:00", "04:00"]}
    washer["preferred"] = "00:00"
    homes = [home(f"h{n}", washer, under="block") for n in range(4)]
    result = cleared(
        scenario(utility([0.1, 0.2, 0.3, 0.4]), area("block", connection={"max_import": 3}), *homes)
    )
    assert -power_of(result, "utility") == pytest.approx([2, 2, 2, 2], abs=1e-3)


@pytest.fixture
def trees(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("trees")


@pytest.mark.parametrize("seed", [4, 7, 8, 12, 13])
def test_a_random_tree_gives_the_flat_market_and_with_limits_the_optimum(seed, trees):
    trial = trees.trial(seed)
    assert max(trial.price, trial.bill) < 1e-3
    assert abs(trial.excess or 0) < 1e-3


@pytest.mark.parametrize("seed", [4, 7])
def test_forecasts_and_later_clearings_give_the_members_their_flat_bills(seed, trees):
    flat = trees.community(seed)
    flat["time"]["intraday"] = "12h"
    homes = [one for one in flat["agents"] if one["kind"] == "household"]
    for one in homes[::2]:
        one["forecast_error"] = 0.2
    ours, theirs = (paid_by(cleared(one)) for one in (trees.under_a_tree(flat, seed), flat))
    for name in (one["name"] for one in homes):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_nested_limits_give_the_prices_of_a_plain_search(seed):
    random, parents = np.random.default_rng(seed), [-1, 0, 1, 2, 1, 0]
    wanted, give = random.normal(0, 5, (6, 1)), random.uniform(0.5, 2, (6, 1))
    upper, lower = random.uniform(0, 3, (6, 1)), -random.uniform(0, 3, (6, 1))
    upper[4] = UNLIMITED

    def demand(market, price):
        below = (c for c, parent in enumerate(parents) if parent == market)
        inner = (np.clip(demand(c, price), lower[c, 0], upper[c, 0]) for c in below)
        return wanted[market, 0] - give[market, 0] * price + sum(inner)

    prices = [brentq(lambda price: demand(0, price), -1e3, 1e3)]
    for market, parent in list(enumerate(parents))[1:]:
        flow = np.clip(demand(market, prices[parent]), lower[market, 0], upper[market, 0])
        prices.append(brentq(lambda p, m=market, f=flow: demand(m, p) - f, -1e3, 1e3))
    assert AreaTree(parents, lower, upper).prices(wanted, give)[0][:, 0] == pytest.approx(prices)


def two_days():
    written = congested()
    written["time"] = {"step": "12h", "days": 2}
    written["agents"][3]["devices"] = [load([2, 5, 2, 5])]
    return written


def test_in_mesa_an_aggregator_is_an_agent_whose_members_can_change():
    model = MarketModel(two_days())
    north = model.agent("north")
    assert sorted(north.members.get("name")) == ["engine", "tower"]
    model.run_day()
    assert north.bid[:2] == pytest.approx([2, 3], abs=1e-3)
    assert north.price[:2] == pytest.approx([0.2, 0.5], abs=1e-3)
    assert (north.paid, model.agent("flat").paid) == pytest.approx((-10.8, 34.8), abs=0.05)
    model = copy.deepcopy(model)
    model.add_agent(home("roof", pv([0, 0, 0, 3]), under="tower"))
    model.run_day()
    assert sorted(model.agent("tower").members.get("name")) == ["flat", "roof"]
    paid = paid_by(model.result())
    assert paid["flat"] == pytest.approx(34.8 + 12 * 7 * 0.2, abs=0.05)
    assert {one.name: one.paid for one in model.agents} == pytest.approx(
        {name: amount for name, amount in paid.items() if name != "operator"}, abs=1e-9
    )


def test_the_mode_central_solves_a_tree_with_no_connections_as_the_flat_market():
    written = congested()
    with pytest.raises(InputError, match="cannot keep to the connection of aggregator 'north'"):
        gridbazaar.run(written, "central")
    del written["agents"][1]["connection"]
    assert gridbazaar.run(written, "central").total_cost == pytest.approx(1.4, abs=1e-4)


@pytest.mark.parametrize(
    ("market", "problem"),
    [
        ({"mechanism": "mem-doa"}, "the mechanism mem-doa"),
        ({"sharing": {"key": "pro_rata"}}, "a sharing key"),
        ({"reserve": 1}, "a reserve"),
        ({"charges": [{"kind": "sharing_premium", "rate": 0.1}]}, "the charge 'sharing_premium'"),
        ({"charges": [{"kind": "energy_fee", "import": 0.1, "shared": 0}]}, "the charge 'energy"),
        ({"charges": [{"kind": "peak_charge", "price": 1, "at": "community"}]}, "the charge 'peak"),
        ({"charges": [{"kind": "standing_charge", "per_day": 1, "to": "engine"}]}, "a charge that"),
    ],
)
def test_what_needs_every_meter_is_refused_by_name(market, problem):
    with pytest.raises(InputError, match=f"aggregators cannot be combined with {problem}"):
        gridbazaar.load_scenario(congested(**market))


@pytest.mark.parametrize(
    ("agents", "problem"),
    [
        (
            [home("h", load(1), under="nort")],
            "no aggregator is called 'nort'; did you mean 'north'",
        ),
        ([home("h", load(1), under="flat")], "no aggregator is called 'flat'"),
        ([area("empty")], "no agent is `under` this aggregator"),
        ([area("a", under="b"), area("b", under="a")], "form a circle"),
        ([area("a", devices=[battery()]), home("h", load(1), under="a")], "devices: an aggregator"),
        ([home("h", load(1), tariff={"buy": 0.1})], "the own tariff of 'h'"),
    ],
)
def test_a_tree_that_makes_no_sense_is_refused(agents, problem):
    written = congested()
    with pytest.raises(InputError, match=problem):
        gridbazaar.load_scenario(written | {"agents": written["agents"] + agents})


class Noisy(gridbazaar.Strategy):
    def bid(self, quote):
        return np.full(len(quote.price), 1.0 + quote.round % 2)


def test_settling_after_some_rounds_turns_bids_that_never_settle_into_a_cost():
    agents = utility(0.2, quadratic=0.01), agent("noisy", "household", strategy=Noisy)
    assert gridbazaar.run(scenario(*agents, max_rounds=60)).status == "not_converged"
    result = cleared(scenario(*agents, settle_after=6))
    assert list(result.rounds["phase"]).count("price") == 6
    assert "still moving after round 6" in " ".join(result.summary["warnings"])
    [taken] = set(power_of(result, "noisy"))
    assert result.total_cost == pytest.approx(4 * (0.2 * taken + 0.01 * taken**2), abs=1e-4)


def tight_days(*agents, limit, lookahead=1, step="6h"):
    time = {"step": step, "days": 3, "lookahead": lookahead}
    return scenario(
        utility(0.2), area("north", connection={"max_import": limit}), *agents, time=time
    )


@pytest.mark.parametrize("lookahead", [0, 1])
def test_a_battery_fills_in_time_through_a_tight_connection(lookahead):
    # The load takes 72 kWh and the battery 60, of the 144 that can come in.
    flat = home("flat", load(1), battery(80, 20, 10, final=70), under="north")
    result = cleared(tight_days(flat, limit=2, lookahead=lookahead, step="2h"))
    assert result.total_cost == pytest.approx(0.2 * 132, rel=1e-3)


@pytest.mark.parametrize("lookahead", [0, 1])
def test_a_store_is_kept_for_the_shortage_that_its_area_will_have(lookahead):
    shedding = {"kind": "curtailment", "max": 7, "incentive": 5}
    agents = (
        home("flat", load([3, 3, 3, 7] * 3), shedding, under="north"),
        agent("store", "storage", battery(60, 10, 50), under="north"),
        generator("engine", "north", max=2.2, linear=0.5),
    )
    written = tight_days(*agents, limit=2, lookahead=lookahead)
    best = cleared(tight_days(*agents, limit=2, lookahead=2)).total_cost
    assert cleared(written).total_cost == pytest.approx(best, rel=1e-3)


def with_unit(**market):
    written = congested(**market)
    written["agents"][-1]["devices"][0] |= {"min": 4, "can_stop": True, "start_cost": 1}
    return written


def test_the_bound_knows_that_a_unit_must_start_behind_a_connection():
    # The second hour has 4 kW from the engine and 1 kW from the grid.
    result = cleared(with_unit())
    assert result.summary["bound"] == pytest.approx(0.2 * 3 + 0.5 * 4 + 1, rel=4e-3)
    assert any("leave 'north' a rent" in one for one in cleared(congested()).summary["warnings"])


def test_a_rushed_clearing_forms_prices_on_until_it_can_balance():
    result = cleared(with_unit(settle_after=1))
    assert power_of(result, "engine", "generator")[1] <= -4 + 1e-6


def test_a_charge_cannot_name_only_an_aggregator():
    fee = {"kind": "energy_fee", "import": 0.1, "agents": ["north"]}
    with pytest.raises(InputError, match="the aggregator 'north' pays no charge"):
        gridbazaar.run(congested(charges=[fee]))


def test_only_the_connection_at_fault_is_blamed():
    written = congested()
    written["agents"][2]["connection"] = {"max_import": 4}
    assert gridbazaar.run(written).summary["reason"].endswith("the connection of agent 'tower'")


class Broken(gridbazaar.Strategy):
    def bid(self, quote):
        raise KeyError("tariff")


def test_a_fault_in_an_area_is_reported_when_the_day_fails():
    flat = home("flat", load(5), battery(20, 5, 20, final=0), under="north", strategy=Broken)
    result = gridbazaar.run(
        scenario(utility(0.2), area("north", connection={"max_import": 3}), flat, slots=2)
    )
    assert not result.converged
    assert "KeyError" in result.summary["faults"]["flat"]


def test_settling_on_the_schedules_leaves_the_rent_with_the_aggregator(tmp_path):
    written = congested()
    written["time"]["start"] = "2027-03-01T00:00"
    cleared(written).save(tmp_path / "run")
    (meters := tmp_path / "m.csv").write_text("time,flat\n2027-03-01 00:00,2\n2027-03-01 01:00,5\n")
    settled = paid_by(gridbazaar.settle(tmp_path / "run", meters, unit="kW"))
    assert [settled[name] for name in ("flat", "north", "operator")] == pytest.approx(
        [2.9, -0.9, 0], abs=3e-3
    )


def test_pooled_stores_that_lose_nothing_are_a_valid_offer():
    for seed in range(40):
        sizes = np.random.default_rng(seed).uniform(1, 9, 7)
        flat = home("flat", *(battery(10, size, 5, name=f"b{n}") for n, size in enumerate(sizes)))
        loaded = gridbazaar.load_scenario(scenario(utility(0.2), flat, slots=2))
        horizon = loaded.setting.horizon(0)
        stores = [own_offer(one.during(horizon), horizon)[0] for one in loaded.agents[1].devices]
        assert flaw_in_offer((pooled(stores),), 2, 1e15) is None
