"""A strategy that fails costs its agent a day of no response, and is reported with its days."""

import json

import numpy as np
import pytest
import yaml
from support import assert_balanced, battery, home, load, paid_by, power_of, scenario, utility
from support import gridbazaar as command

import gridbazaar
from gridbazaar import GridbazaarError, Strategy
from gridbazaar.agents.host import Host
from gridbazaar.agents.operator import Operator
from gridbazaar.results.faults import fault_notices
from gridbazaar.results.report import run_report

HEATER = {"kind": "interruptible", "energy": 6, "max_power": 1, "window": ["12:00", "24:00"]}


def market(strategy, days=3, **rules):
    ours = home("h", load(1), battery(6, 1), HEATER, strategy=strategy)
    tie = utility([0.1, 0.2, 0.4, 0.3] * days, quadratic=0.01)
    return scenario(tie, ours, time={"step": "6h", "days": days}, **rules)


def failing_in(method, days):
    class Failing(Strategy):
        def bid(self, quote):
            return self.optimise(quote)

    def fail(self, *message):
        if self.horizon.first // 4 in days:
            raise ValueError(f"no {method} today")
        return self.optimise(*message) if method == "bid" else None

    setattr(Failing, method, fail)
    return Failing


@pytest.mark.parametrize("mechanism", ["welfare", "double-auction"])
@pytest.mark.parametrize("method", ["prepare", "bid"])
def test_a_broken_strategy_runs_its_devices_as_with_no_response(method, mechanism):
    result = gridbazaar.run(market(failing_in(method, [0]), days=1, mechanism=mechanism))
    assert_balanced(result)
    assert power_of(result, "h", "fixed_load") == pytest.approx([1] * 4)
    assert power_of(result, "h", "battery") == pytest.approx([0] * 4, abs=1e-6)
    assert power_of(result, "h", "interruptible") == pytest.approx([0, 0, 1, 0], abs=1e-6)
    # Six hours each of 1, 1, 2 and 1 kW, at the tariff plus 0.01 per kW².
    assert result.total_cost == pytest.approx(6 * (1.4 + 0.07), rel=1e-4)
    assert result.summary["missing_days"] == {}


@pytest.mark.parametrize("method", ["prepare", "bid", "settled", "save_state"])
def test_every_fault_is_reported_with_its_days(method, tmp_path):
    result = gridbazaar.run(market(failing_in(method, [0, 2])))
    assert_balanced(result)
    result = gridbazaar.load_result(result.save(tmp_path))
    assert f"no {method} today" in result.summary["faults"]["h"]
    assert result.summary["fault_days"] == {"h": [0, 2]}
    assert list(result.tables["faults"]["day"]) == [0, 2]
    header = run_report.header(result)
    assert header.verdict == "Cleared, with 1 agent failing"
    assert header.notices[0].startswith(
        "Agent 'h' had a fault on day 1, day 3: strategy: ValueError"
    )


def test_a_strategy_that_fails_on_and_off_does_not_keep_prices_from_settling():
    class Flickering(Strategy):
        def bid(self, quote):
            return self.optimise(quote) if quote.round % 2 else None

    result = gridbazaar.run(market(Flickering, days=1))
    assert result.total_cost == pytest.approx(6 * (1.4 + 0.07), rel=1e-4)


def test_an_agent_with_no_devices_is_missing_on_the_days_on_which_it_fails():
    class Trader(Strategy):
        def bid(self, quote):
            return [1 / (quote.day == 0)] * len(quote.price)

    given = scenario(utility(), home("h", strategy=Trader), time={"step": "6h", "days": 3})
    summary = gridbazaar.run(given).summary
    assert summary["missing_days"] == {"h": [1, 2]}
    assert fault_notices(summary)[0].startswith("agent 'h' was missing on day 2 to day 3: ")


def test_a_broken_strategy_is_not_the_cheapest_in_a_sweep():
    grid = {"agents.h.strategy": ["optimiser", failing_in("bid", [1, 2])]}
    table = gridbazaar.sweep(market(None), grid, workers=1, progress=False)
    assert table["total_cost"][1] > table["total_cost"][0]
    assert table["fault_days"].fillna("").tolist() == ["", "h: 1-2"]


def test_a_strict_run_ends_with_status_3_and_keeps_its_results(tmp_path):
    assert gridbazaar.run(market("optimiser"), strict=True).converged
    with pytest.raises(GridbazaarError, match="'h' had a fault on day 2") as failure:
        gridbazaar.run(market(failing_in("settled", [1])), strict=True)
    assert failure.value.exit_status == 3
    code = "from gridbazaar import Strategy\nclass Broken(Strategy):\n  def bid(self, quote): 1 / 0"
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(market("mine:Broken", days=1)))
    ended = command("run", "s.yaml", "--strict", "--out", "out", cwd=tmp_path)
    assert ended.returncode == 3 and "strict" in ended.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["fault_days"] == {"h": [0]}


class Learning(Strategy):
    """Buys 1 kW more each day."""

    def __init__(self):
        self.table = {(0, "seen"): np.zeros(2, dtype=int)}

    def bid(self, quote):
        return [1 + self.table[0, "seen"][0]] * len(quote.price)

    def settled(self, bill):
        self.table[0, "seen"] += 1

    def save_state(self):
        return self.table

    def restore_state(self, state):
        self.table = state


def test_saved_state_carries_a_strategy_into_a_new_host():
    given = scenario(utility(), home("h", strategy=Learning), time={"step": "6h", "days": 3})
    loaded = gridbazaar.load_scenario(given)
    operator = Operator(loaded.operator, loaded.setting, loaded.agents)
    host = Host(loaded.participants, loaded.setting)
    while not operator.done:
        settling = isinstance(operator.outgoing[0], gridbazaar.Bill)
        operator.advance(host.handle(operator.outgoing))
        if settling:
            saved = host.participants["h"].saved_state
            host = Host(loaded.participants, loaded.setting)
            host.participants["h"].restore_state(saved)
    assert [day.power[day.agents.index("h"), 0] for day in operator.days] == [1, 2, 3]


def test_state_that_is_not_data_is_a_fault():
    class Hoarding(Learning):
        def save_state(self):
            return object()

    result = gridbazaar.run(scenario(utility(), home("h", strategy=Hoarding)))
    assert "save_state() should return numbers" in result.summary["faults"]["h"]
    assert paid_by(result)["h"] == pytest.approx(0.8, rel=1e-3)
