"""The network travels to the operator's own process, and the same answer comes back."""

from network.feeders import column, networked, sweep
from pytest import approx
from support import assert_balanced, home, load, power_of, utility

import gridbazaar


def test_a_network_clears_over_the_broker():
    outages = [{"line": "a-b", "slots": [1]}]
    dwelling = home("h", load(16), bus="b", power_factor=0.8)
    scenario = networked(utility(), dwelling, slots=2, outages=outages, lost_load=4)
    result = gridbazaar.run(scenario, "processes", processes=1)
    assert_balanced(result)
    voltage, fed = sweep([0.2], [16 + 12j])
    assert column(result, "buses", "voltage", bus="b") == approx([*voltage, 0], abs=1e-6)
    assert power_of(result, "utility") == approx([-fed.real, 0], abs=1e-3)
