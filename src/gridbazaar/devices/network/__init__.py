"""The operator's network: a convex model to optimise on, and an AC power flow to check by."""
