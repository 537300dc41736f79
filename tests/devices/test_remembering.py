"""What a device remembers never outlives the fields and the horizon that it came from."""

import pickle

import pytest
from support import battery, home, scenario, utility

import gridbazaar

RUN = {"kind": "uninterruptible", "power": 2, "hours": 1, "preferred": 1, "window": "00:00-02:00"}


def owned(device):
    loaded = gridbazaar.load_scenario(scenario(utility(), home("h", device)))
    return loaded.agents[1].devices[0], loaded.setting.horizon()


def test_a_changed_copy_works_its_physics_out_again():
    device, horizon = owned(battery(max_charge=5))
    assert list(device.limits(horizon).upper) == [5] * 4
    assert list(device.model_copy(update={"max_charge": 1.0}).limits(horizon).upper) == [1] * 4


def test_another_horizon_is_worked_out_again():
    device, horizon = owned(battery())
    longer = gridbazaar.load_scenario("street").setting.horizon()
    slots = [len(device.dynamics(one).floor) for one in (horizon, longer, horizon)]
    assert slots == [4, longer.slots, 4]


@pytest.mark.parametrize(
    ("written", "lower", "upper"),
    [(battery(max_charge=5, max_discharge=3), [-3] * 4, [5] * 4), (RUN, [0] * 4, [2, 2, 0, 0])],
)
def test_a_strategy_may_write_in_the_limits_that_it_is_given(written, lower, upper):
    device, horizon = owned(written)
    limits = device.limits(horizon)
    limits.lower[:] = limits.upper[:] = 99
    limits = device.limits(horizon)
    assert (list(limits.lower), list(limits.upper)) == (lower, upper)


def test_it_is_neither_stored_nor_compared():
    device, horizon = owned(battery())
    before = pickle.dumps(device)
    device.dynamics(horizon)
    assert pickle.dumps(device) == before
    assert pickle.loads(before) == device
