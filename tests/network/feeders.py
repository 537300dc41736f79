"""Small networks, and a power flow that shares nothing with the product's."""

import numpy as np
from support import scenario

from gridbazaar.devices.network.device import network_among


def line(start, end, r=0.2, x=0.0, **fields):
    return {"from": start, "to": end, "r": r, "x": x, **fields}


def networked(*agents, slots=1, market=None, **network):
    """By default 0.2 ohms join the slack bus `a` to `b`, at 400 V."""
    network = {"kv": 0.4, "lines": [line("a", "b")], **network}
    return scenario(*agents, slots=slots, **(market or {})) | {"network": network}


def column(result, table, name, **where):
    rows = result.tables[table]
    for key, value in where.items():
        rows = rows[rows[key] == value]
    return rows[name].to_numpy()


def sweep(impedances, demands, volts=400.0):
    """A chain from the slack, with kVA drawn after each impedance: pu voltages, and kVA fed in."""
    voltage = np.full(len(demands), volts, dtype=complex)
    for _ in range(200):
        current = np.cumsum(np.conj(1e3 * np.array(demands) / voltage)[::-1])[::-1]
        voltage = volts - np.cumsum(np.array(impedances) * current)
    return np.abs(voltage) / volts, volts * np.conj(current[0]) / 1e3


def network_of(scenario):
    return network_among(scenario.operator.devices)
