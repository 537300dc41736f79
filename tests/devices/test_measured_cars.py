"""A month of measured charging sessions and weather, behind a tie that binds."""

import numpy as np
import pandas as pd
import pytest
from support import SHARED, assert_balanced, needs_shared

import gridbazaar

LOG = SHARED / "data" / "ev-sessions" / "sessions.csv"
CHARGER = 7.2


def estate(start, days, tie, step="1h", pumps=20):
    weather = pd.read_csv(SHARED / "data" / "temperature" / "hourly.csv")["temperature"]
    first = 24 * (pd.Timestamp(start).day_of_year - 1)
    pump = {
        "kind": "heat_pump",
        "max_power": 4,
        "outdoor": {"values": weather[first : first + 24 * days].tolist(), "step": "1h"},
        "heat_loss": {"uniform": [0.15, 0.25]},
        "heat_capacity": {"uniform": [8, 14]},
        "initial": 21,
        "min": 20,
        "max": 23,
    }
    car = {"kind": "ev", "max_charge": CHARGER, "sessions": {"file": str(LOG)}}
    grid = {"kind": "grid", "buy": {"daily": [0.1, 0.25, 0.2, 0.35]}, "max_import": tie}
    columns = {"file": str(LOG), "by": "User_ID"}
    return {
        "time": {"step": step, "days": days, "start": start, "zone": "Europe/Oslo"},
        "agents": [
            {"name": "utility", "kind": "utility", "devices": [grid]},
            {"kind": "household", "columns": columns, "devices": [car]},
            {"name": "house", "kind": "household", "count": pumps, "devices": [pump]},
        ],
    }


def from_the_log(start, days):
    """By car: the energy asked for within the run, and what its charger had no time for."""
    log = pd.read_csv(LOG, sep=";", decimal=",").dropna()
    begin, end = (pd.to_datetime(log[c], dayfirst=True) for c in ("Start_plugin", "End_plugout"))
    first = pd.Timestamp(start)
    inside = end.clip(upper=first + pd.Timedelta(days=days)) - begin.clip(lower=first)
    log["asked"] = log["El_kWh"] * inside / (end - begin)
    log["beyond"] = np.maximum(log["asked"] - CHARGER * inside / pd.Timedelta(hours=1), 0)
    return log[inside > pd.Timedelta(0)].groupby("User_ID")[["asked", "beyond"]].sum()


def compared(result, start, days):
    cars = from_the_log(start, days)
    cars["drawn"] = result.tables["devices"].set_index("agent")["energy"]
    cars["unmet"] = result.tables["unmet"].groupby("agent")["energy"].sum()
    return cars.fillna(0)


@needs_shared
def test_the_cars_lack_only_what_their_chargers_could_not_deliver():
    start, days, tie = "2019-11-04", 3, 50
    result = gridbazaar.run(estate(start, days, tie, pumps=4))
    assert_balanced(result)
    cars = compared(result, start, days)
    assert cars["beyond"].sum() > 1
    assert cars["unmet"].to_numpy() == pytest.approx(cars["beyond"].to_numpy(), abs=1e-3)
    assert (cars["drawn"] + cars["unmet"]).to_numpy() == pytest.approx(cars["asked"], abs=1e-3)
    assert result.tables["load"]["supplied"].max() == pytest.approx(tie, rel=1e-3)
