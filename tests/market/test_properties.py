"""Random communities: limits hold, energy and money balance, and the market finds the optimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import agent, assert_balanced, home, load, power_of, pv, scenario

import gridbazaar

seeds = st.integers(0, 2**32)


def community(seed, mechanism="welfare", appliances=False):
    """Any step, and powers and prices of any magnitude."""
    rng = np.random.default_rng(seed)
    hours = rng.choice([0.5, 1, 2])
    slots, size, money = int(24 / hours), 10 ** rng.uniform(-3, 2), 10 ** rng.uniform(-1, 3)

    def storage(scale):
        capacity = scale * size * rng.uniform(3, 12)
        return {
            "kind": "battery",
            "capacity": capacity,
            "initial": capacity * rng.uniform(0.1, 0.9),
            "min_energy": capacity * 0.1,
            "max_charge": capacity * rng.uniform(0.2, 0.6),
            "max_discharge": capacity * rng.uniform(0.2, 0.6),
            "charge_efficiency": rng.uniform(0.85, 1),
            "discharge_efficiency": rng.uniform(0.85, 1),
            "leakage": rng.uniform(0, 0.01),
            "wear": money * rng.uniform(0, 0.04),
        }

    def household(number):
        comfort = {"nominal": size / 2, "min": size / 4, "max": size, "alpha": rng.uniform(0.3, 1)}
        day = {"window": ["06:00", "22:00"]}
        run = {"power": size, "hours": 2, "preferred": "18:00", "alpha": 0.02 * money * size}
        options = [
            pv(size * rng.uniform(1, 5) * np.sin(np.linspace(-1.5, 4.6, slots)).clip(0)),
            storage(1),
            {"kind": "flexible_load", **comfort, "theta": 0.1 * money, "gamma": -2},
            {"kind": "interruptible", "energy": size * rng.uniform(1, 6), "max_power": size, **day},
            *[{"kind": "uninterruptible", **run, **day}] * appliances,
        ]
        owned = [device for device in options if rng.random() < 0.5]
        return home(f"home-{number}", load(size * rng.uniform(0.2, 2, slots)), *owned)

    homes = [household(number) for number in range(rng.integers(1, 7))]
    buy = money * rng.uniform(0.1, 0.4, slots)
    tie = {
        "kind": "grid",
        "buy": buy,
        "sell": buy * rng.choice([0, 0.4, 1]),
        "quadratic": rng.choice([0, 0.02]) * money / size / len(homes),
        "max_import": size * len(homes) * rng.uniform(3.5, 20),
        "max_export": size * len(homes) * rng.choice([0, 1, 10]),
    }
    others = [
        agent("utility", "utility", tie, markup=1.2),
        agent("mes", "storage", storage(len(homes) / 2), markup=1.1),
    ]
    return scenario(*others, *homes, slots=slots, step=f"{hours}h", mechanism=mechanism)


def assert_obeyed(device, power, hours):
    slack = 1e-6 * (np.abs(power).max() + np.max(device.get("power", device.get("capacity", 0))))

    def between(least, values, most):
        return np.all((values >= least - slack) & (values <= most + slack))

    match device["kind"]:
        case "fixed_load":
            assert between(device["power"], power, device["power"])
        case "pv":
            assert between(0, -power, device["power"])
        case "flexible_load":
            assert between(device["min"], power, device["max"])
        case "grid":
            assert between(-device["max_import"], power, device["max_export"] + 1e-9)
        case "interruptible":
            assert between(0, power, device["max_power"])
            assert between(device["energy"], hours * power.sum(), device["energy"])
            assert between(0, np.r_[power[: int(6 / hours)], power[int(22 / hours) :]], 0)
        case "uninterruptible":
            running = np.flatnonzero(power > slack)
            assert len(running) == np.ptp(running) + 1 == 2 / hours
            assert between(device["power"], power[running], device["power"])
            assert 6 <= running[0] * hours <= 20
        case "battery":
            assert between(-device["max_discharge"], power, device["max_charge"])
            energy = device["initial"]
            for flow in power:
                rate = (
                    device["charge_efficiency"] if flow > 0 else 1 / device["discharge_efficiency"]
                )
                energy = energy * (1 - device["leakage"]) ** hours + hours * rate * flow
                assert between(device["min_energy"], energy, device["capacity"])
            assert energy >= device["initial"] - slack


def assert_sound(market, result):
    assert_balanced(result)
    hours = 24 / market["time"]["slots"]
    for member in market["agents"]:
        for device in member["devices"]:
            assert_obeyed(device, power_of(result, member["name"], device["kind"]), hours)


@settings(max_examples=15)
@given(seeds)
def test_welfare_matches_central(seed):
    market = community(seed)
    result, reference = gridbazaar.run(market), gridbazaar.run(market, "central")
    assert_sound(market, result)
    assert_sound(market, reference)
    # Earnings can cancel costs, so the yardstick is the money that changes hands.
    turnover = max(reference.bills["bought"].sum(), abs(reference.total_cost))
    assert result.total_cost == pytest.approx(reference.total_cost, abs=1e-3 * turnover)


@settings(max_examples=15)
@given(seeds, st.sampled_from(["welfare", "mem-doa"]))
def test_limits_hold_and_everything_balances_with_appliances(seed, mechanism):
    market = community(seed, mechanism, appliances=True)
    assert_sound(market, gridbazaar.run(market))


@settings(max_examples=10)
@given(seeds)
def test_the_store_never_raises_a_bill_and_never_owes_more_than_it_holds(seed):
    result = gridbazaar.run(market := community(seed, "mem-doa"))
    assert_balanced(result)
    price, hours = result.prices["price"].to_numpy(), 24 / market["time"]["slots"]
    for name, paid in result.bills.set_index("agent")["paid"].filter(like="home").items():
        power = power_of(result, name)
        with_utility_only = hours * (price @ power + 0.2 * price.clip(0) @ power.clip(0))
        assert paid <= with_utility_only + 1e-6 * hours * np.abs(price) @ np.abs(power)
    held = result.tables["states"].query("agent == 'mes'")["value"].iloc[-1]
    owed = result.tables["ledger"]["closing_share"].sum() if "ledger" in result.tables else 0
    assert owed <= held * (1 + 1e-6)


@pytest.mark.parametrize("seed", [45, 87, 99])
def test_the_exact_commitment_costs_no_more_than_the_markets(seed):
    """On these fleets, HiGHS with all its presolve rules finds no commitment at all."""
    rng = np.random.default_rng(seed + 999)
    market = community(seed, appliances=rng.random() < 0.4)
    tie = market["agents"][0]["devices"][0]
    peak = sum(member["devices"][0]["power"] for member in market["agents"][2:]).max()
    price, tie["max_import"] = tie["buy"].mean(), peak / 2
    for number in range(3):
        size = {"max": 0.6 * peak, "min": peak * rng.uniform(0.1, 0.3), "can_stop": True}
        costs = {"linear": price * rng.uniform(0.6, 1.3), "quadratic": 0.1 * price / peak}
        unit = {"kind": "generator", **size, **costs, "fixed": 0.05 * price * peak}
        market["agents"].append(agent(f"unit-{number}", "generator", unit))
    result, exact = gridbazaar.run(market), gridbazaar.run(market, "central")
    assert_sound(market, result)
    assert_sound(market, exact)
    assert exact.total_cost <= result.total_cost + 3e-4 * abs(result.total_cost)
