"""Compiled best responses for the built-in devices, with no cvxpy in the way.

`blocks` writes devices as numbers, and `response` holds them for an agent or a fleet. `pack` puts
many into one call of `batch`. That uses `battery_dp`, which is exact, when at most one battery
links an agent's slots. It solves the rest by `interior_point` at first and by `active_set` from
then on. `price_step` is what a round does to each row of the market.
"""
