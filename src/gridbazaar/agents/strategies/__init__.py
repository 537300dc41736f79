"""How an agent bids when it does not simply optimise."""
