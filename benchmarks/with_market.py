"""The `gridbazaar` command, which also times its clearing: from a loaded scenario to the last bill.

    python benchmarks/with_market.py run SCENARIO [OPTION...]

Prints those seconds as JSON on its last line. The solvers are loaded before the clock starts, so
that counts towards the command alone. With processes, the clearing includes starting them.
"""

import atexit
import json
import sys
import time
from importlib import import_module

import gridbazaar
from gridbazaar import cli
from gridbazaar.solvers.compiled.response import warm_up


def timed(clear):
    def clear_and_time(scenario, mode, *arguments):
        if mode == "processes":
            import_module("gridbazaar.broker.launcher")
        elif runner.__package__.endswith("simulation"):  # An earlier release ran without Mesa.
            import_module("mesa")
        warm_up()
        began = time.perf_counter()
        record = clear(scenario, mode, *arguments)
        atexit.register(print, json.dumps({"seconds": time.perf_counter() - began}))
        return record

    return clear_and_time


if __name__ == "__main__":
    runner = sys.modules[gridbazaar.run.__module__]
    runner.clear = timed(runner.clear)
    cli.main()
