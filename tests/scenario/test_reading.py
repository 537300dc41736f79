"""Scenario files as people type them, and what they are told when one is wrong."""

from datetime import datetime

import pytest
from support import gridbazaar, home, load, scenario, utility

from gridbazaar import InputError, load_scenario
from gridbazaar.scenario.yaml_reader import parse_yaml

TYPED = """\
Version: "1"
Description:
TIME: {Step: 30 Min, slots: 48, start: 2025-06-01 6:00, zone: europe/berlin}
units: {power: KW}
market: {Mechanism: MEM_DOA, tolerance: 1e-3, Max Rounds: 1_000}
agents:
  - {name: 1.10, kind: Utility, devices: [{kind: GRID, buy: 2e-1, max-import: 9}]}
  - Name: NO
    Kind: Household
    Devices:
      - &pump {Kind: Interruptible, Name: Pool Pump, Energy: 2, Max_Power: 1, window: [9:30, 17:00]}
      - {<<: *pump, Name: 007}
  - {name: Bot, kind: household, strategy: 'bots:Bot', Options: {Gain: 2, gain: 3, name: no}}
"""


def loaded(folder, text, encoding="utf-8"):
    (path := folder / "s.yaml").write_bytes(text.encode(encoding))
    return load_scenario(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_as_typed(tmp_path, encoding):
    read = loaded(tmp_path, TYPED.replace("\n", "\r\n").replace("units: ", "units:\xa0"), encoding)
    time, market = read.setting.time, read.setting.market
    assert (time.start, time.zone, time.hours) == (datetime(2025, 6, 1, 6), "Europe/Berlin", 0.5)
    assert (market.mechanism, market.tolerance, market.max_rounds) == ("mem-doa", 0.001, 1000)
    assert [agent.name for agent in read.participants] == ["1.10", "NO", "Bot"]
    pumps = [(device.name, device.window) for device in read.agents[1].devices]
    assert pumps == [("Pool Pump", (9.5, 17)), ("007", (9.5, 17))]
    assert read.agents[2].options == {"Gain": 2, "gain": 3, "name": False}


@pytest.mark.parametrize(
    ("right", "wrong", "expected"),
    [
        (
            "Energy:",
            "Enrgy:",
            "agent 'NO': device 'Pool Pump': unknown field 'Enrgy'; did you mean 'energy'?",
        ),
        ("GRID", "gird", "agent '1.10': device 1: unknown kind 'gird'; did you mean 'grid'?"),
        (
            "Household",
            "Houshold",
            "agent 'NO': kind: unknown value 'Houshold'; did you mean 'household'?",
        ),
        ("Energy: 2, ", "", "device 'Pool Pump': the field 'energy' is missing"),
        ("Energy: 2", "Energy: two", "energy: should be a valid number, not 'two'"),
        ("Energy: 2", "Energy: 2,5", "write decimals with a point"),
        ("Energy: 2", "Energy:2", "put a space after the colon"),
        ("Energy: 2", "Energy: 2, Energy: 3", "line 11: the key 'Energy' is given twice"),
        ("Energy: 2", "Energy: 2, energy: 3", "the field 'energy' is given twice"),
        ("2e-1", "{file: no.csv}", "agent '1.10': device 'grid': buy: no.csv: no such file"),
        ("2e-1", ".nan", "buy: has no finite value"),
        ("17:00", "17:70", "'17:70' is not a clock time"),
        ("30 Min", "30", "time.step: '30' is not a length"),
        ("2025-06-01 6:00", "01/06/2025", "time.start: '01/06/2025' is not a date and time"),
        ("    Kind: House", "\tKind: House", "indent with spaces"),
        ("KW}", "KW", "from line 4"),
        ("*pump", "*pmup", "line 12: *pmup has no finished &pmup"),
        ('"1"', "2", "this release reads version 1, not 2"),
        ("agents:", "---\nagents:", "a second document"),
        ("2e-1", "!!python/name:os.getcwd ''", "has no meaning in a scenario"),
        ("slots: 48", "slots: 1000001", "limit of 1,000,000 slots"),
        ("Name: NO", "Name: NO\n    count: 2000000", "limit of 2,000,000 agents"),
    ],
)
def test_one_clear_message(tmp_path, right, wrong, expected):
    with pytest.raises(InputError) as caught:
        loaded(tmp_path, TYPED.replace(right, wrong))
    message = str(caught.value)
    assert message.startswith(f"{tmp_path / 's.yaml'}: ") and "\n" not in message
    assert expected in message


def test_a_legacy_encoding_is_named_by_its_line(tmp_path):
    with pytest.raises(InputError, match="line 8 is not UTF-8 text"):
        loaded(tmp_path, TYPED.replace("NO", "Müller"), "cp1252")


def test_limits_on_nesting_and_aliases():
    with pytest.raises(InputError, match="nested more than 50 deep"):
        parse_yaml("[" * 51 + "]" * 51)
    with pytest.raises(InputError, match="nest"):
        parse_yaml("[" * 200_000)
    chain = [f"k{n}: &a{n + 1} [*a{n}]" for n in range(60)]
    with pytest.raises(InputError, match="nested more than 50 deep"):
        parse_yaml("\n".join(["k: &a0 1", *chain]))
    doubling = [f"k{n}: &a{n + 1} [*a{n}, *a{n}]" for n in range(40)]
    with pytest.raises(InputError, match="aliases expand to more than"):
        parse_yaml("\n".join(["k: &a0 1", *doubling]))
    with pytest.raises(InputError, match="no finished &a"):
        parse_yaml("&a [*a]")


def test_too_many_agents_for_the_slots():
    with pytest.raises(InputError, match="2,000 agents × 1,000,000 slots"):
        load_scenario(scenario(home("h", load(1), count=2000), slots=1_000_000))


@pytest.fixture
def meters(tmp_path):
    rows = [f"{m},2025-03-13 0{h}:00,{m + h},{h}" for m in (7, 8) for h in (0, 1)]
    (tmp_path / "long.csv").write_text("\n".join(["Meter,Time,Load (kWh),PV", *rows]))
    (tmp_path / "wide.csv").write_text("7,8,total\n1,2,3\n4,5,9")
    return tmp_path


def test_a_group_from_a_long_table(meters):
    devices = (
        load({"file": "long.csv", "column": "load"}),
        {"kind": "pv", "power": {"file": "wide.csv"}},
    )
    group = home("m", *devices, columns={"file": "long.csv", "by": "meter"})
    read = load_scenario(scenario(group, utility(), slots=2), folder=meters)
    powers = {a.name: [d.power.tolist() for d in a.devices] for a in read.agents[:2]}
    assert powers == {"m-7": [[7, 8], [1, 4]], "m-8": [[8, 9], [2, 5]]}


def test_check_says_what_it_read(meters):
    (meters / "s.yaml").write_text(
        "time: {step: 30min, slots: 4, start: 2025-03-13}\nagents:\n"
        "- {name: h, kind: household, devices: [{kind: fixed_load, power: "
        "{file: long.csv, column: load, where: {meter: 8}}}]}\n"
        "- {name: u, kind: utility, devices: [{kind: grid, buy: 1, max_import: 10}]}"
    )
    done = gridbazaar("check", "s.yaml", cwd=meters)
    assert done.returncode == 0, done.stderr
    assert "long.csv: 2 rows of 1 h, 2025-03-13 00:00 to 2025-03-13 02:00" in done.stdout
    assert "Load (kWh), Meter 8: kWh (from the file); in the run 8 to 9 kW, 17 kWh" in done.stdout
