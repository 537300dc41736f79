"""A network's tables, and the message for each way of getting them wrong."""

import re

import pytest
from network.feeders import line, network_of, networked
from pytest import approx
from support import home, load, pv, utility

import gridbazaar
from gridbazaar.common.errors import InputError
from gridbazaar.devices.network.device import Network

AB = line("a", "b")
LOOP = [AB, line("b", "c"), line("c", "d"), line("d", "b", name="tie")]


def loaded(folder=".", **network):
    scenario = networked(utility(), home("h", load(1), bus="b"), slots=2, **network)
    return gridbazaar.load_scenario(scenario, folder=folder)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"buses": ["a", "b", "far"]}, "bus 'far' is disconnected"),
        ({"lines": [AB, line("c", "d")]}, "buses 'c', 'd' are disconnected"),
        ({"lines": [AB, line("b", "c", in_service=False)]}, "bus 'c' is disconnected"),
        ({"lines": LOOP}, "line 'tie' closes a loop with 'b-c', 'c-d'"),
        ({"lines": LOOP, "outages": [{"line": "tie", "slots": [0]}]}, "'c-d' in slot 1"),
        ({"lines": [AB, line("a", "b", name="twin")]}, "line 'twin' closes a loop with 'a-b'"),
        ({"lines": [AB, line("b", "b")]}, "line 'b-b': starts and ends at bus 'b'"),
        ({"lines": [AB, line("b", "c", name="a-b")]}, "2 lines are called 'a-b'"),
        ({"lines": [line("a", "bb")]}, "agent 'h': unknown bus 'b'; did you mean 'bb'?"),
        ({"buses": ["a", "b"], "lines": [line("a", "z")]}, "line 'a-z': unknown bus 'z'"),
        ({"buses": ["a", "b", "b"]}, "2 buses are called 'b'"),
        ({"buses": ["a", {"name": "b", "kv": 11}]}, "needs a transformer"),
        ({"lines": []}, "has no line in service"),
        ({"lines": [line("a", "b", r=-1)]}, "lines: row 1: r:"),
        ({"lines": [line("a", "b", limt=1)]}, "unknown field 'limt'; did you mean 'limit'?"),
        ({"lines": [{"to": "b", "r": 1, "x": 1}]}, "the field 'from' is missing"),
        ({"lines": {"file": "nowhere.csv"}}, "nowhere.csv"),
        ({"kv": None}, "bus 'a': has no nominal voltage"),
        ({"kv": 12660}, "kv: should be less than or equal to 2000"),
        ({"slack": "z"}, "slack: unknown bus 'z'"),
        ({"slack_voltage": 1.2}, "outside the limits of bus 'a'"),
        ({"min_voltage": 1.2}, "min_voltage (1.2) is above max_voltage (1.1)"),
        ({"power_factor": 0}, "power_factor: cannot be 0"),
        ({"outages": [{"line": "b-a", "slots": [0]}]}, "no line 'b-a'"),
        ({"outages": [{"line": "a-b", "slots": [2]}]}, "slot 2 is past the last, 1"),
        ({"loads": [{"bus": "z", "power": 1}]}, "load 'load-z': unknown bus 'z'"),
    ],
)
def test_a_mistake_is_named(network, message):
    with pytest.raises(InputError, match=re.escape(message)):
        loaded(**network)


@pytest.mark.parametrize(
    ("agents", "message"),
    [
        ([utility(), home("h", load(1))], "agent 'h': needs a bus"),
        ([home("h", load(1), pv(2), bus="b")], "nothing sets the voltage"),
        ([utility(), {"name": "op", "kind": "operator", "bus": "b"}], "is at the slack bus"),
    ],
)
def test_an_agent_that_does_not_fit_is_named(agents, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.load_scenario(networked(*agents))


@pytest.mark.parametrize(
    "text",
    [
        "from,to,r,x,limit\na,b,0.25,0.5,30\n",
        "\ufeffFrom;To;R;X;Limit\r\na;b;0,25;0,5;30\r\n\r\n",
        "from_bus,to_bus,length_km,r_ohm_per_km,x_ohm_per_km,max_i_ka,parallel\n"
        "a,b,2,0.25,0.5,0.02165064,2\n",
    ],
)
def test_a_line_is_read_however_it_is_written(tmp_path, text):
    (tmp_path / "lines.csv").write_text(text, encoding="utf-8")
    scenario = loaded(tmp_path, lines={"file": "lines.csv"})
    [read] = network_of(scenario).lines
    assert (read.name, read.r, read.x, read.limit) == ("a-b", 0.25, 0.5, approx(30))
    assert not scenario.warnings


def test_a_row_amends_a_file_and_an_unused_column_is_reported(tmp_path):
    (tmp_path / "lines.csv").write_text("name,from,to,r,x,limt\nmain,a,b,1,2,30\n")
    scenario = loaded(tmp_path, lines=[{"file": "lines.csv"}, {"name": "main", "limit": 20}])
    assert [(read.r, read.limit) for read in network_of(scenario).lines] == [(1, 20)]
    assert "not used: limt" in scenario.warnings[0]


def test_a_bad_cell_is_located(tmp_path):
    (tmp_path / "lines.csv").write_text("from,to,r,x\na,b,1,2\nb,c,one,2\n")
    with pytest.raises(InputError, match=r"lines\.csv, line 3: r: should be a number, not 'one'"):
        loaded(tmp_path, lines={"file": "lines.csv"})


def test_open_switches_break_loops(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "line,from_bus,to_bus,r,x\n4,a,b,1,1\n7,b,c,1,1\n9,c,a,1,1\n"
    )
    (tmp_path / "switches.csv").write_text(
        "bus,element,et,closed\nc,9,l,False\nb,7,l,True\nc,d,b,True\nd,a,b,False\n"
    )
    scenario = loaded(tmp_path, lines={"file": "lines.csv"}, switches={"file": "switches.csv"})
    assert [read.name for read in network_of(scenario).lines] == [
        "4",
        "7",
        "c-d",
    ]


def test_the_device_survives_being_written_out():
    network = network_of(loaded(lost_load=3, outages=[{"line": "a-b", "slots": [1]}]))
    written = network.model_dump_json()
    assert Network.model_validate_json(written).model_dump_json() == written


def test_a_code_page_is_stated_or_refused(tmp_path):
    (tmp_path / "lines.csv").write_text("name,from,to,r,x\nГлавная,a,b,1,1\n", encoding="cp1251")
    with pytest.raises(InputError, match="line 2 is not UTF-8 text; set `encoding`"):
        loaded(tmp_path, lines={"file": "lines.csv"})
    scenario = loaded(tmp_path, lines={"file": "lines.csv", "encoding": "cp1251"})
    assert network_of(scenario).lines[0].name == "Главная"


def test_a_file_in_two_encodings_is_refused(tmp_path):
    rows = "name,from,to,r,x\nSüd,a,b,1,1\n".encode() + "Höhe,b,c,1,1\n".encode("cp1252")
    (tmp_path / "lines.csv").write_bytes(rows)
    with pytest.raises(InputError, match="is not UTF-8 text"):
        loaded(tmp_path, lines={"file": "lines.csv"})


def test_western_accents_are_read_with_a_warning(tmp_path):
    (tmp_path / "lines.csv").write_text("name,from,to,r,x\nGröße,a,b,1,1\n", encoding="cp1252")
    scenario = loaded(tmp_path, lines={"file": "lines.csv"})
    assert network_of(scenario).lines[0].name == "Größe"
    assert "Western European" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from;to;r;x;limit\na;b;1;1;1.150\n", "'1.150' could have a decimal mark"),
        ("from,to,r,x\na,b,0,25,0,5\n", "6 cells under a header of 4"),
        ("from,to,r,x,R\na,b,1,1,2\n", "2 columns called 'r'"),
        ("from,to,r,x,r_ohm\na,b,1,1,2\n", "r and r_ohm disagree"),
        ("a,b,1,1\n", "has no header"),
    ],
)
def test_a_table_that_could_be_read_in_two_ways_is_refused(tmp_path, text, message):
    (tmp_path / "lines.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, lines={"file": "lines.csv"})
