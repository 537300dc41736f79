"""All that the harness's fork server loads once, so that the commands that it starts need not."""

from importlib import import_module

from gridbazaar.solvers.fast.response import warm_up

for module in ("cli", "broker.services", "broker.statement", "results.assembly", "results.page"):
    import_module(f"gridbazaar.{module}")
warm_up()
