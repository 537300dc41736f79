"""The `gridbazaar` command, which also times its clearing: from a loaded scenario to the last bill.

    python benchmarks/with_market.py run SCENARIO [OPTION...]

Prints those seconds as JSON on its last line. The solvers are loaded before the clock starts, so
that counts towards the command alone. With processes, the clearing includes starting them, and the
line also has the seconds once they have started, and the operator's processor seconds and bytes in
the median round.
"""

import atexit
import json
import sys
import time
from importlib import import_module

import numpy as np

import gridbazaar
from gridbazaar import cli
from gridbazaar.market.rows import load_kernels


class Traffic:
    """Counts what this process sends to the broker and gets from it."""

    def __init__(self):
        self.bytes = 0
        connection = import_module("gridbazaar.broker.connection")
        connection.Link._send = self._counting(connection.Link._send)
        connection.codec.decode = self._counting(connection.codec.decode)

    def _counting(self, function):
        def count_and_call(*arguments):
            self.bytes += len(arguments[-1])
            return function(*arguments)

        return count_and_call


def noting(function, figures, name):
    def call_and_time(*arguments):
        began, answer = time.perf_counter(), function(*arguments)
        figures[name] = time.perf_counter() - began
        return answer

    return call_and_time


def timed(clear):
    def clear_and_time(scenario, mode, processes, on_round):
        figures = {}
        if mode == "processes":
            launcher = import_module("gridbazaar.broker.launcher")
            launcher._play = noting(launcher._play, figures, "started")
        load_kernels()
        traffic, spent = Traffic() if mode == "processes" else None, []

        def note(played):
            spent.append((time.process_time(), traffic.bytes if traffic else 0))
            if on_round:
                on_round(played)

        record = noting(clear, figures, "seconds")(scenario, mode, processes, note)
        if traffic:
            figures["a_round"] = np.median(np.diff(spent, axis=0), axis=0).tolist()
        atexit.register(print, json.dumps(figures))
        return record

    return clear_and_time


if __name__ == "__main__":
    runner = sys.modules[gridbazaar.run.__module__]
    runner.clear = timed(runner.clear)
    cli.main()
