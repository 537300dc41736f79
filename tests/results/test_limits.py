"""Which limits bind and when."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support import agent, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar.cli.output import conclude
from gridbazaar.results.binding import Bounded, binding_limits
from gridbazaar.results.report.limits import limits_section


def unit(name, **fields):
    return agent(name, "generator", {"kind": "generator", **fields})


def slots_of(result):
    rows = result.tables["binding_limits"]
    return {key: own.tolist() for key, own in rows.groupby(["part", "limit"])["slot"]}


@pytest.fixture(scope="module", params=["mesa", "central"])
def tied(request):
    """The tie is the cheaper, so the unit runs at 1, 2, 4 and 1, and 3 of the PV's 9 leave."""
    market = scenario(
        utility(0.2, max_import=5, sell=0.1, max_export=3),
        unit("diesel", min=1, max=4, linear=0.5),
        home("h", load([2, 7, 9, 1]), pv([0, 0, 0, 9])),
        time={"step": "1h", "slots": 4, "start": "2025-06-02T20:00"},
    )
    return gridbazaar.run(market, request.param)


def test_ties_and_units_are_stored_listed_and_drawn(tied, tmp_path):
    stored = gridbazaar.load_result(tied.save(tmp_path))
    assert limits_section(stored).table.to_numpy().tolist() == [
        ["utility/grid: most import", "2 Jun 21:00 to 23:00", 2, "5 kW"],
        ["diesel/generator: least output", "2 Jun 20:00 to 21:00; 2 Jun 23:00 to 24:00", 2, "1 kW"],
        ["utility/grid: most export", "2 Jun 23:00 to 24:00", 1, "3 kW"],
        ["diesel/generator: most output", "2 Jun 22:00 to 23:00", 1, "4 kW"],
    ]
    bar, mark = stored.plot("limits").data[0], stored.plot("load").data[-1]
    assert (bar.base, bar.x) == (("2025-06-02T21:00:00",), (2 * 3_600_000,))
    assert (mark.x[:2], mark.y[:2]) == (("2025-06-02T21:00:00", "2025-06-02T23:00:00"), (5, 5))


def test_the_terminal_names_the_limits_that_bind_longest(tied, tmp_path, capsys):
    conclude(tied.summary, tmp_path)
    assert (
        "utility/grid: most import for 2 h; diesel/generator: least output for 2 h; "
        "utility/grid: most export for 1 h; and 1 more"
    ) in capsys.readouterr().out


def test_an_idle_tie_with_no_exports_is_at_no_limit():
    result = gridbazaar.run(scenario(utility(), home("h", load([0, 1, 2, 3]))), "central")
    assert result.summary["binding_limits"] == {} and "binding_limits" not in result.tables
    assert limits_section(result).text.startswith("No limit of a tie, a line, a voltage")


def test_a_ramp_binds_across_midnight():
    # The cheap unit gains 3 kW a step: 1, 1, then 4 and 7 of the 9 that are needed.
    market = scenario(
        utility(0.5),
        unit("slow", max=20, linear=0.1, ramp_up=0.25),
        home("h", load([1, 1, 9, 9])),
        time={"step": "12h", "days": 2},
    )
    row = limits_section(gridbazaar.run(market, "central")).table.to_numpy().tolist()
    assert row == [["slow/generator: most rise", "day 2, 00:00 to 24:00", 24, "3 kW"]]


@pytest.mark.parametrize("mode", ["mesa", "central"])
def test_the_reserve_binds_where_it_holds_a_unit_back(mode):
    # With 4 of its 10 kW held, the cheap unit covers 3 kW but not 8.
    agents = utility(0.5), unit("cheap", max=10, linear=0.1), home("h", load([3, 8]))
    result = gridbazaar.run(scenario(*agents, slots=2, reserve=4), mode)
    assert slots_of(result) == {("market", "spinning reserve"): [1]}


@pytest.fixture(scope="module")
def chain():
    """Of 11 lines, the fourth carries 5 kW at most. A dear unit at the end covers the rest."""
    buses = [str(number) for number in range(12)]
    lines = [
        {"name": f"l{a}", "from": a, "to": b, "r": 0.001, "x": 0.001, "limit": 50}
        for a, b in pairwise(buses)
    ]
    lines[3]["limit"], lines[1]["limit"] = 5, 8
    market = scenario(
        utility(),
        unit("diesel", max=50, linear=0.5) | {"bus": "11"},
        home("far", load([1, 9, 1]), bus="11"),
        home("near", load([0, 0, 9]), bus="2"),
        unit("gas", max=50, linear=0.4) | {"bus": "2"},
        slots=3,
    )
    market["network"] = {"kv": 0.4, "buses": buses, "lines": lines}
    return gridbazaar.run(market, "central")


def test_of_many_lines_those_that_bind_are_drawn(chain):
    assert slots_of(chain) == {("line l3", "most loading"): [1], ("line l1", "most loading"): [2]}
    named = {trace.name: trace for trace in chain.plot("lines").data[2:]}
    assert named.keys() == {"l1", "l3", "Limit that binds"}
    assert named["Limit that binds"].y == (100, 100, None)


def test_older_results_show_their_lines_and_say_what_they_lack(chain):
    def without(entries):
        return {name: entry for name, entry in entries.items() if name != "binding_limits"}

    older = replace(chain, summary=without(chain.summary), tables=without(chain.tables))
    section = limits_section(older)
    assert sorted(section.table["When"]) == ["01:00 to 02:00", "02:00 to 03:00"]
    assert "do not record the limits of ties, voltages and generators" in section.text


def test_a_voltage_binds_at_either_end():
    # Over 1 ohm at 400 V, 5% is reached at 7.6 kW taken and at 8.4 kW fed in.
    market = scenario(
        utility(sell=0.1, max_export=100),
        unit("diesel", max=50, linear=0.5) | {"bus": "end"},
        home("h", load([7, 9, 0]), pv([0, 0, 12]), bus="end"),
        slots=3,
    )
    line = {"from": "start", "to": "end", "r": 1, "x": 0.001}
    limits = {"min_voltage": 0.95, "max_voltage": 1.05}
    market["network"] = {"kv": 0.4, "buses": ["start", "end"], "lines": [line], **limits}
    result = gridbazaar.run(market, "central")
    assert slots_of(result) == {("bus end", "least voltage"): [1], ("bus end", "most voltage"): [2]}
    assert result.plot("voltages").data[-1].y == (0.95, 0.95, None, 1.05, 1.05, None)


def test_an_infinite_bound_never_binds():
    prices = pd.DataFrame({"slot": [0, 1], "time": pd.date_range("2025-06-02", periods=2)})
    tie = Bounded("a/tie", "most import", np.arange(2), np.array([5.0, 5]), np.array([np.inf, 5]))
    assert binding_limits(prices, {}, [tie])["slot"].tolist() == [1]


def test_a_limit_that_binds_in_a_single_slot_is_drawn():
    result = gridbazaar.run(scenario(utility(max_import=5), home("h", load([1, 5, 1])), slots=3))
    section = limits_section(result)
    assert section.table[["When", "Hours"]].to_numpy().tolist() == [["01:00 to 02:00", 1]]
    assert len(section.figures) == 1
