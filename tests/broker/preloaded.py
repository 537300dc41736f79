"""All that the harness's fork server loads once, so that the commands that it starts need not."""

from importlib import import_module

from gridbazaar.solvers.compiled.response import warm_up

for module in (
    "cli",
    "deployment.operator_service",
    "deployment.agent_results",
    "deployment.live.membership",
    "deployment.member_service",
    "scenario.series.data",
    "results.build",
    "results.report.page",
):
    import_module(f"gridbazaar.{module}")
for module in ("cvxpy", "osqp"):
    import_module(module)
warm_up()
