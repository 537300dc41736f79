"""Compiled best responses for the built-in devices, with no cvxpy in the way.

`blocks` writes devices as numbers. `battery_dp` solves an agent exactly when at most one battery
links its slots, and `any_blocks` solves the rest, by `interior_point` at first and by `active_set`
from then on. `response` packs many agents into one call.
"""
