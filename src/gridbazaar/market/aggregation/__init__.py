"""Markets of markets: aggregators, which bid the sum of the agents under them."""
