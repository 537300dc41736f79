"""An agent's connection, its inverter, and a battery that may not charge from the grid."""

import pytest
from support import assert_balanced, battery, home, load, paid_by, power_of, pv, scenario, utility

import gridbazaar
from gridbazaar import InputError
from gridbazaar.solvers.relaxing_needs import within_limits

every_mode = pytest.mark.parametrize("mode", ["mesa", "central"])
BUY = [0.1, 0.2, 0.3, 0.4]


def cleared(owner, mode="mesa"):
    result = gridbazaar.run(scenario(utility(BUY, sell=0.05, max_export=50), owner), mode)
    assert_balanced(result)
    return result


@every_mode
def test_the_fuse_spreads_the_charging(mode):
    owner = home("h", load([1, 1, 1, 5]), battery(), connection={"max_import": [3, 3, 3, 9]})
    assert power_of(cleared(owner, mode), "h") == pytest.approx([3, 3, 2, 0], abs=0.01)


@every_mode
def test_an_inverter_clips_what_the_battery_cannot_take(mode):
    inverter = {"max": 3, "devices": ["pv", "battery"]}
    owner = home("h", load(4), pv([9, 0, 0, 0]), battery(), inverter=inverter)
    assert power_of(cleared(owner, mode), "h") == pytest.approx([1, 5, 1, 1], abs=0.01)


@every_mode
def test_without_grid_charging_a_battery_takes_only_what_the_panels_give(mode):
    owner = home("h", load([0, 0, 0, 5]), pv([0, 2, 0, 0]), battery(grid_charging=False))
    assert power_of(cleared(owner, mode), "h", "battery") == pytest.approx([0, 2, 0, -2], abs=0.01)


def test_a_final_that_the_sun_cannot_give_is_reported():
    result = cleared(home("h", load(1), pv([0, 2, 0, 0]), battery(grid_charging=False, final=5)))
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(3, abs=1e-4)


def test_limits_that_overlap_without_nesting_are_obeyed():
    devices = (
        pv([4, 0, 0, 0]),
        battery(power=9, grid_charging=False),
        load([0, 0, 0, 9]),
        pv(1) | {"name": "shed"},
    )
    owner = home("h", *devices, inverter={"max": 4, "devices": ["battery", "fixed_load"]})
    assert power_of(cleared(owner), "h", "battery") == pytest.approx([4, 1, 1, -6], abs=0.01)


def test_the_baseline_exports_no_more_than_the_limit_either():
    result = cleared(home("h", load(1), pv(6), connection={"max_export": 2}))
    assert paid_by(result)["h"] == pytest.approx(-4 * 2 * 0.05, abs=1e-3)
    assert result.bills.set_index("agent").loc["h", "baseline_alone"] == pytest.approx(-0.4)


@pytest.mark.parametrize(
    ("owner", "message"),
    [
        (home("h", load([1, 9, 1, 1]), connection={"max_import": 5}), "take at least 9 in slot 1"),
        (home("h", load(1), connection={"max_import": -1}), "connection.max_import: cannot be"),
        (home("h", load(1), connection={"import": 1}), "unknown field 'import'"),
        (home("h", pv(1), inverter={"max": 1, "devices": ["pvs"]}), "no device is called 'pvs'"),
        (home("h", battery(grid_charging=False)), "grid_charging is false, but"),
    ],
)
def test_a_limit_that_makes_no_sense_is_named(owner, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.load_scenario(scenario(utility(), owner))


def test_a_cars_least_power_is_fitted_in_where_the_heating_leaves_room():
    """The room needs 2 kW in the cheap hour, which leaves the car less than its least power."""
    room = {"heat_loss": 0.2, "heat_capacity": 8, "initial": 20, "min": 20, "max": 20}
    pump = {"kind": "heat_pump", "max_power": 3, "cop": 2, "outdoor": [0, 15, 15, 15], **room}
    car = {"kind": "ev", "capacity": 9, "initial": 0, "final": 4, "max_charge": 7, "min_charge": 4}
    result = cleared(home("h", pump, car | {"trips": []}, connection={"max_import": 5}))
    assert "unmet" not in result.tables
    assert power_of(result, "h", "ev") == pytest.approx([0, 4, 0, 0], abs=0.01)


def test_a_car_that_can_never_charge_keeps_its_cut_needs_once_it_has_chosen():
    """The fuse leaves less than the least charge, and once chosen it cannot bind."""
    car = {"kind": "ev", "capacity": 50, "max_charge": 7.4, "min_charge": 4.14, "initial": 0}
    car["trips"] = [{"away": "02:00-03:00", "energy": 10}]
    owner = home("h", load(0.5), car, connection={"max_import": 3.5})
    loaded = gridbazaar.load_scenario(scenario(utility(), owner))
    horizon = loaded.setting.horizon(0)
    devices = next(agent.devices for agent in loaded.agents if agent.name == "h")
    chosen = [
        device.deciding(horizon.full(-1)) if device.has_integer_choices else device
        for device in within_limits(devices, horizon)
    ]
    [refitted] = (device for device in within_limits(chosen, horizon) if device.has_integer_choices)
    assert not refitted.dynamics(horizon).floor.any()
