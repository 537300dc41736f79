"""Optimisation: an agent's own problem, and the solvers that it is handed to."""
