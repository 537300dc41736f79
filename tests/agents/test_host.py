"""One agent's trouble in a host stays its own."""

import numpy as np
from support import home, load, scenario, utility

from gridbazaar import load_scenario
from gridbazaar.agents.host import Host
from gridbazaar.common.errors import SolveError
from gridbazaar.protocols.messages import Bid, Fault, local_quote


def test_a_failure_to_deliver_is_a_fault_of_that_agent_alone(monkeypatch):
    loaded = load_scenario(scenario(utility(), home("a", load(1)), home("b", load(2))))
    host, ones = Host(loaded.participants, loaded.setting), np.ones(4)

    def refuse(quote):
        raise SolveError("it cannot deliver")

    monkeypatch.setattr(host.participants["a"], "bid", refuse)
    fault, bid = host.handle(
        [local_quote(ones, ones, ones, agent=name, phase="deliver") for name in "ab"]
    )
    assert (type(fault), fault.agent, fault.reason) == (Fault, "a", "it cannot deliver")
    assert (type(bid), bid.power.tolist()) == (Bid, [2] * 4)
