"""Reading a scenario's network, and connecting the agents to it."""
