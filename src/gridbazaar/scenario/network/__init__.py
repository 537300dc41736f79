"""A scenario's `network`: reading it, checking it, and connecting the agents to it."""

from gridbazaar.scenario.network.connections import network_of, reconnected
from gridbazaar.scenario.network.reader import with_network

__all__ = ["network_of", "reconnected", "with_network"]
