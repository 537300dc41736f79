"""What the tests share: small scenarios, and checks that use nothing of the product's own."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the measured data is not here")


def scenario(*agents, slots=4, step="1h", time=None, **market):
    return {
        "version": 1,
        "name": "test",
        "time": time or {"step": step, "slots": slots},
        "units": {"power": "kW", "currency": "EUR"},
        "market": market,
        "agents": list(agents),
    }


def agent(name, kind, *devices, **fields):
    return {"name": name, "kind": kind, "devices": list(devices), **fields}


def home(name, *devices, **fields):
    return agent(name, "household", *devices, **fields)


def utility(buy=0.2, markup=1, **grid):
    tie = {"kind": "grid", "buy": buy, "max_import": 100, **grid}
    return agent("utility", "utility", tie, markup=markup)


def load(power):
    return {"kind": "fixed_load", "power": power}


def pv(power):
    return {"kind": "pv", "power": power}


def battery(capacity=10, power=5, initial=0, **fields):
    limits = {"max_charge": power, "max_discharge": power}
    return {"kind": "battery", "capacity": capacity, "initial": initial, **limits, **fields}


def power_of(result, agent, device=None):
    """An agent's net power in each slot, or that of one of its devices."""
    rows = result.schedules[result.schedules["agent"] == agent]
    if device:
        rows = rows[rows["device"] == device]
    return rows.groupby("slot")["power"].sum().to_numpy()


def paid_by(result):
    return dict(zip(result.bills["agent"], result.bills["paid"], strict=True))


def assert_balanced(result):
    """Energy balances to 1e-6 of the peak in every slot, and the bills sum to zero."""
    assert result.converged, result.summary["reason"]
    power, slots = result.schedules["power"], result.schedules["slot"]
    peak = power.clip(lower=0).groupby(slots).sum().max()
    assert power.groupby(slots).sum().abs().max() <= 1e-6 * peak + 1e-9
    paid = result.bills["paid"]
    assert abs(paid.sum()) <= 1e-9 * max(np.abs(paid).max(), 1)


def gridbazaar(*arguments, cwd=None, timeout=240):
    """Run the command as a user would."""
    return subprocess.run(
        [sys.executable, "-m", "gridbazaar", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
