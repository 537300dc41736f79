"""A long run plans its baseline in a second process, and nothing else may come of that."""

import os

import pandas as pd
import pytest
from support import battery, home, load, pv, scenario, utility

import gridbazaar as gb
from gridbazaar.results.analysis import alone, bound, meanwhile

MARKET = scenario(
    utility({"daily": [0.1, 0.3, 0.3, 0.4]}, sell=0.05, max_export=20, quadratic=0.002),
    home("a", load(1), pv({"daily": [0, 3, 2, 0]}), battery(8, 2, 4), forecast_error=0.2),
    home("b", load({"daily": [1, 1, 2, 3]}), battery(6, 2, 3, wear=0.01)),
    time={"step": "6h", "days": 3},
    charges=[{"kind": "peak_charge", "price": 1}],
)


@pytest.fixture
def savings(monkeypatch):
    """Those of a run in one process. Every later run is long enough for a second."""
    found = gb.run(MARKET).tables["savings"]
    monkeypatch.setattr(meanwhile, "LEAST_PERIODS", 1)
    monkeypatch.setattr(meanwhile, "threads", lambda: 2)
    return found


def test_a_second_process_gives_the_same_savings(savings, monkeypatch):
    monkeypatch.delattr(alone.LoneHomes, "optimised")
    pd.testing.assert_frame_equal(gb.run(MARKET).tables["savings"], savings, check_exact=True)


def test_a_second_process_that_dies_costs_only_time(savings, monkeypatch):
    monkeypatch.setattr(meanwhile, "_plan", lambda sent: os._exit(1))
    pd.testing.assert_frame_equal(gb.run(MARKET).tables["savings"], savings, check_exact=True)


@pytest.mark.parametrize("dies", [False, True])
def test_a_second_process_gives_the_same_bound(dies, monkeypatch):
    plain = MARKET | {"market": {}, "agents": MARKET["agents"][::2]}
    expected = gb.run(plain).summary["bound"]
    monkeypatch.setattr(meanwhile, "LEAST_PERIODS", 1)
    monkeypatch.setattr(meanwhile, "threads", lambda: 2)
    if dies:
        monkeypatch.setattr(meanwhile, "_relax", lambda sent: os._exit(1))
    else:
        monkeypatch.delattr(bound.SettledRun, "bound_at_prices")
    assert gb.run(plain).summary["bound"] == pytest.approx(expected, rel=1e-9)
