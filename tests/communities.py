"""Seeded communities of like homes, for tests that the way of working them out changes nothing."""

import numpy as np
import pandas as pd
from support import agent, home, load, pv, scenario, utility

RUN = {
    "kind": "uninterruptible",
    "power": 1,
    "hours": 2,
    "preferred": "18:00",
    "window": ["06:00", "22:00"],
}
FEE = {"kind": "energy_fee", "import": 0.05, "shared": 0.02}
PEAK = {"kind": "peak_charge", "price": 0.5, "period": "day"}
CASES = {
    "one day": {},
    "three days": {"days": 3},
    "no look-ahead": {"days": 2, "time": {"lookahead": 0}},
    "intraday": {"days": 2, "time": {"intraday": "8h"}},
    "negative prices": {"days": 2, "lowest": -0.3},
    "fees and a peak": {"days": 2, "charges": [FEE, PEAK]},
    "a key": {"charges": [FEE], "sharing": {"key": "pro_rata"}},
    "own tariffs": {"extra": {"tariff": {"buy": 0.3, "sell": 0.02}}},
    "mem-doa": {"mechanism": "mem-doa"},
    "an auction": {"mechanism": "double-auction"},
    "a forecast error": {"extra": {"forecast_error": 0.2}},
    "a strategy": {"extra": {"strategy": "optimiser"}},
    "few appliances": {"runs": 4},
    "many appliances": {"runs": 36},
    "few rounds": {"max_rounds": 24},
}


def community(seed, days=1, time=None, lowest=0.1, extra=None, runs=0, **market):
    """Twelve homes of each type in slots of two hours, so a mistaken axis would still fit."""
    rng, slots = np.random.default_rng(seed), 12 * days
    sun = np.maximum(np.sin((np.arange(slots) % 12 - 3) / 6 * np.pi), 0)

    def store():
        size = rng.uniform(4, 12)
        fields = {
            "capacity": size,
            "max_charge": rng.uniform(1, 3),
            "max_discharge": rng.choice([0, 2, 3]),
        }
        fields |= {"initial": size * rng.uniform(0, 1), "min_energy": rng.choice([0, 0.3]) * size}
        fields |= {"leakage": rng.choice([0, 0.01]), "wear": rng.choice([0, 0.02])}
        return {"kind": "battery", "charge_efficiency": rng.uniform(0.85, 1), **fields}

    homes = []
    for number in range(36):
        devices = [load(rng.uniform(0.1, 2, slots)), pv(sun * rng.uniform(0, 5)), store()]
        devices = devices[: 1 + number % 3] + [RUN] * (number < runs)
        homes.append(
            home(
                f"h{rng.integers(100)}-{number}",
                *devices,
                **(extra or {}) if number % 11 == 0 else {},
            )
        )
    buy = rng.uniform(lowest, 0.4, slots)
    grid = utility(buy, sell=np.minimum(buy, 0.05), quadratic=0.001, max_import=300, max_export=200)
    time = {"step": "2h", "days": days, "start": "2026-06-01", **(time or {})}
    return scenario(grid, agent("mes", "storage", store()), *homes, time=time, **market)


def assert_identical(one, other):
    assert one.summary == other.summary | {"mode": one.summary["mode"]}
    for name in ("prices", "schedules", "bills", "rounds"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    assert one.tables.keys() == other.tables.keys()
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], check_exact=True)
