"""Physics and cost of each device, written once, in cvxpy."""
