"""pandapower's JSON and CSV tables, against values worked out on paper or by a plain sweep."""

import json
import re
from math import pi, sqrt

import pandas as pd
import pytest
from network.feeders import column, network_of, sweep
from pytest import approx
from support import home, load, power_of, scenario, utility

import gridbazaar
from gridbazaar.common.errors import InputError

CABLE = {"length_km": 1.0, "r_ohm_per_km": 0.12, "x_ohm_per_km": 0.01, "max_i_ka": 0.3}
WINDINGS = {"sn_mva": 0.1, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 5, "vkr_percent": 3}
TAP = {"tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
OHMS = [(0.03 + 0.04j) * 1.6, 0.12 + 0.01j]
FILES = {"buses": "bus", "lines": "line", "transformers": "trafo", "loads": "load"}
FILES |= {"switches": "switch", "generation": "sgen"}


def cable(start, end, **fields):
    return {"from_bus": start, "to_bus": end, **CABLE, **fields}


def street(**changes):
    """Tables by index. A change adds rows, or adds fields to the rows that it names."""
    tables = {
        "bus": {
            7: {"name": "grid", "vn_kv": 20},
            3: {"name": "pole", "vn_kv": 0.4},
            5: {"name": "barn", "vn_kv": 0.4},
        },
        "trafo": {2: {"name": "T1", "hv_bus": 7, "lv_bus": 3, **WINDINGS}},
        "line": {1: cable(3, 5)},
        "load": {0: {"bus": 5, "p_mw": 0.04, "q_mvar": 0.0}},
        "ext_grid": {0: {"bus": 7, "vm_pu": 1.0}},
    }
    for table, rows in changes.items():
        for index, fields in rows.items():
            tables.setdefault(table, {}).setdefault(index, {}).update(fields)
    return {name: pd.DataFrame(list(rows.values()), list(rows)) for name, rows in tables.items()}


def as_json(folder, frames, **more):
    parts = {
        name: {"_class": "DataFrame", "_object": frame.to_json(orient="split"), "orient": "split"}
        for name, frame in frames.items()
    }
    whole = {"_class": "pandapowerNet", "_object": parts | more}
    (folder / "net.json").write_text(json.dumps(whole))
    return {"file": "net.json"}


def as_csv(folder, frames):
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv")
    files = {table: {"file": f"{name}.csv"} for table, name in FILES.items() if name in frames}
    return files | {"slack": 7}


both_forms = pytest.mark.parametrize("write", [as_json, as_csv])


def loaded(folder, network, *agents):
    written = scenario(utility(max_import=500), *agents, slots=1) | {"network": network}
    return gridbazaar.load_scenario(written, folder=folder)


def run(folder, network, *agents):
    return gridbazaar.run(loaded(folder, network, *agents), "central")


def voltage_at(result, bus):
    return column(result, "buses", "voltage", bus=bus)[0]


@both_forms
def test_buses_go_by_their_index_and_agents_may_use_their_name(tmp_path, write):
    homes = home("a", load(1), bus="barn"), home("b", load(2), bus=5)
    result = run(tmp_path, write(tmp_path, street()), *homes)
    assert voltage_at(result, "5") == approx(sweep(OHMS, [0, 43])[0][1], abs=1e-6)
    assert not result.summary["warnings"]


@both_forms
def test_a_switch_opens_the_line_with_its_index_and_not_its_position(tmp_path, write):
    frames = street(
        line={2: cable(3, 5, r_ohm_per_km=0.05), 3: cable(3, 5, in_service=False)},
        switch={0: {"bus": 5, "element": 1, "et": "l", "closed": False}},
    )
    lines = network_of(loaded(tmp_path, write(tmp_path, frames))).lines
    assert [(line.name, line.r) for line in lines if not line.is_transformer] == [("2", 0.05)]


def test_a_table_with_a_header_and_no_rows_is_empty(tmp_path):
    (tmp_path / "none.csv").write_text(",bus,element,et,closed\n")
    network = as_csv(tmp_path, street()) | {"switches": {"file": "none.csv"}}
    assert len(network_of(loaded(tmp_path, network)).lines) == 2


@both_forms
@pytest.mark.parametrize(
    ("side", "position", "volts", "ohms", "current"),
    [("hv", 1, 1 / 1.025, 1, 1), ("hv", -2, 1 / 0.95, 1, 1 / 0.95), ("lv", 2, 1.05, 1.05**2, 1.05)],
)
def test_a_tap_moves_the_voltage(tmp_path, write, side, position, volts, ohms, current):
    frames = street(trafo={2: TAP | {"tap_side": side, "tap_pos": position}})
    result = run(tmp_path, write(tmp_path, frames))
    voltage, fed = sweep([OHMS[0] * ohms, OHMS[1]], [0, 40], volts=400 * volts)
    assert voltage_at(result, "5") == approx(voltage[1] * volts, abs=1e-6)
    loading = column(result, "lines", "loading", line="T1")
    assert loading == approx([abs(fed) / volts * current / 100], abs=1e-6)


def test_a_tap_with_no_changer_is_neutral_and_reported(tmp_path):
    tap = TAP | {"tap_side": "hv", "tap_pos": 2, "tap_changer_type": None}
    read = loaded(tmp_path, as_json(tmp_path, street(trafo={2: tap})))
    assert network_of(read).lines[1].ratio == 1
    assert "no tap_changer_type" in read.warnings[0]


def test_the_core_draws_its_losses_between_the_windings(tmp_path):
    frames = street(trafo={2: {"pfe_kw": 0.6, "i0_percent": 1.0}})
    result = run(tmp_path, as_json(tmp_path, frames))
    core = 0.6 + 0.8j
    for _ in range(5):
        voltage, fed = sweep([OHMS[0] / 2, OHMS[0] / 2, OHMS[1]], [core, 0, 40])
        core = (0.6 + 0.8j) * voltage[0] ** 2
    assert power_of(result, "utility") == approx([-fed.real], abs=1e-4)
    assert column(result, "lines", "loading", line="T1") == approx([abs(fed) / 100], abs=1e-6)


@both_forms
@pytest.mark.parametrize("derated", [{"max_loading_percent": 30}, {"df": 0.3}])
def test_a_transformer_keeps_to_its_share_of_its_rating(tmp_path, write, derated):
    frames = street(trafo={2: derated | {"pfe_kw": 0.6, "i0_percent": 1.0}})
    result = run(tmp_path, write(tmp_path, frames) | {"lost_load": 5})
    [carried] = result.tables["lines"].query("line == 'T1'").itertuples()
    assert abs(complex(carried.power, carried.reactive)) == approx(30, abs=1e-4)


@both_forms
@pytest.mark.parametrize(("filed", "stated"), [(0.9, 0.97), (0.97, 0.9)])
def test_the_stricter_voltage_limit_holds(tmp_path, write, filed, stated):
    network = write(tmp_path, street(bus={5: {"min_vm_pu": filed}})) | {"min_voltage": stated}
    assert voltage_at(run(tmp_path, network | {"lost_load": 5}), "5") == approx(0.97, abs=1e-6)


def test_the_slack_and_static_generators_come_from_the_file(tmp_path):
    frames = street(
        ext_grid={0: {"vm_pu": 1.03}},
        sgen={4: {"name": "roof", "bus": 5, "p_mw": 0.02, "q_mvar": 0.004, "scaling": 0.5}},
    )
    result = run(tmp_path, as_json(tmp_path, frames))
    assert power_of(result, "roof") == approx([-10], abs=1e-6)
    voltage, _ = sweep(OHMS, [0, 30 - 2j], volts=412)
    assert voltage_at(result, "5") == approx(voltage[1] * 1.03, abs=1e-6)


def two_substations(**changes):
    """The street, and a second one that is fed at 400 V and 1.02 per unit. Their tie is open."""
    tables = {
        "bus": {8: {"vn_kv": 0.4}, 9: {"vn_kv": 0.4}},
        "line": {2: cable(8, 9), 3: cable(5, 9)},
        "switch": {0: {"bus": 9, "element": 3, "et": "l", "closed": False}},
        "load": {1: {"bus": 9, "p_mw": 0.03, "q_mvar": 0.0}},
        "ext_grid": {1: {"bus": 8, "vm_pu": 1.02}},
    }
    return street(**tables | changes)


@pytest.mark.parametrize("mode", ["central", "mesa"])
@pytest.mark.parametrize("slack", [{}, {"slack": 8}])
def test_each_substation_feeds_its_own_street_at_its_own_voltage(tmp_path, mode, slack):
    result = gridbazaar.run(loaded(tmp_path, as_json(tmp_path, two_substations()) | slack), mode)
    (first, fed), (second, also) = sweep(OHMS, [0, 40]), sweep(OHMS[1:], [30], volts=408)
    assert voltage_at(result, "5") == approx(first[1], abs=1e-5)
    assert voltage_at(result, "9") == approx(second[0] * 1.02, abs=1e-5)
    assert power_of(result, "utility") == approx([-(fed + also).real], abs=1e-3)


@pytest.mark.parametrize("omit", [[], ["load"]])
def test_a_substation_with_no_load_clears_at_once(tmp_path, omit):
    network = as_json(tmp_path, two_substations(load={})) | {"omit": omit}
    result = gridbazaar.run(loaded(tmp_path, network))
    assert result.converged and result.summary["rounds"] < 20
    assert voltage_at(result, "9") == approx(1.02, abs=1e-6)


@pytest.mark.parametrize("mode", ["central", "mesa"])
def test_a_network_whose_cables_only_charge_clears_at_no_cost(tmp_path, mode):
    network = as_json(tmp_path, street(line={1: {"c_nf_per_km": 260}})) | {"omit": ["load"]}
    result = gridbazaar.run(loaded(tmp_path, network), mode)
    assert result.converged and result.summary["rounds"] < 20
    assert result.summary["total_cost"] == approx(0, abs=1e-4)


def test_substations_are_cut_off_from_each_other_while_the_grid_is_out(tmp_path):
    network = as_json(tmp_path, two_substations()) | {"lost_load": 5}
    written = scenario(utility(max_import=[500, 0], max_export=0), slots=2) | {"network": network}
    link = network_of(gridbazaar.load_scenario(written, folder=tmp_path)).lines[-1]
    assert (link.name, link.out) == ("wider grid to 8", (1,))


def test_a_limit_on_one_of_several_substations_is_refused_and_the_advice_works(tmp_path):
    network = as_json(tmp_path, two_substations(ext_grid={1: {"bus": 8, "max_p_mw": 0.01}}))
    with pytest.raises(InputError, match="state that sum's limits as `slack_limits`"):
        loaded(tmp_path, network)
    limited = network | {"slack_limits": {"max_power": 25}, "lost_load": 5}
    assert power_of(run(tmp_path, limited), "utility") == approx([-25], abs=1e-4)


def test_the_limit_of_the_external_grid_holds(tmp_path):
    network = as_json(tmp_path, street(ext_grid={0: {"max_p_mw": 0.025}})) | {"lost_load": 5}
    assert power_of(run(tmp_path, network), "utility") == approx([-25], abs=1e-4)


def test_a_cable_that_is_open_at_one_end_still_charges_at_the_frequency_of_the_file(tmp_path):
    frames = street(
        line={2: cable(3, 5, c_nf_per_km=1000)},
        switch={0: {"bus": 5, "element": 2, "et": "l", "closed": False, "in_ka": 0.1}},
    )
    spur = network_of(loaded(tmp_path, as_json(tmp_path, frames, f_hz=60))).lines[1]
    assert (spur.start, spur.end) == ("3", "open end of 2")
    assert (spur.b, spur.limit) == approx((2 * pi * 60, sqrt(3) * 40))


def test_a_bus_out_of_service_takes_its_load_with_it(tmp_path):
    frames = street(
        bus={9: {"vn_kv": 0.4, "in_service": False}},
        line={2: cable(5, 9)},
        load={1: {"bus": 9, "p_mw": 1}},
    )
    network = as_json(tmp_path, frames)
    assert [a.name for a in loaded(tmp_path, network).participants] == ["utility", "load-5"]
    with pytest.raises(InputError, match="bus '9' is out of service"):
        loaded(tmp_path, network, home("h", load(1), bus=9))


def test_a_row_changes_the_file_and_a_table_can_be_left_out(tmp_path):
    network = as_json(tmp_path, street(shunt={0: {"bus": 5, "in_service": True}}))
    network |= {"omit": ["shunt", "load"], "transformers": [{"name": 2, "limit": 50}]}
    read = loaded(tmp_path, network)
    assert [(line.name, line.limit) for line in network_of(read).lines][1] == (
        "T1",
        50,
    )
    assert [agent.name for agent in read.participants] == ["utility"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gen": {0: {"bus": 5, "in_service": True}}}, "table 'gen' has 1 element in service"),
        ({"ext_grid": {1: {"bus": 5, "vm_pu": 1}}}, "lines in service join '7' to '5'"),
        ({"load": {0: {"const_z_p_percent": 30}}}, "load 0: const_z_p_percent: a load that varies"),
        ({"trafo": {2: {"tap_dependency_table": True}}}, "trafo 2: tap_dependency_table"),
        ({"trafo": {2: {"tap_pos": 1}}}, "tap_pos needs"),
        ({"line": {1: {"parallel": 0}}}, "parallel: should be above 0"),
        ({"switch": {0: {"bus": 7, "element": 1, "et": "l"}}}, "does not end there"),
    ],
)
def test_what_is_not_modelled_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        loaded(tmp_path, as_json(tmp_path, street(**changes)))


@pytest.mark.parametrize("text", ["", "[1]", '{"_class": "pandapowerNet", "_object": {}}', "{"])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"network: net\.json: (is not|has no)"):
        loaded(tmp_path, {"file": "net.json"})
