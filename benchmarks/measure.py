"""Running a command, with its time and the peak memory of all its processes."""

import json
import os
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

# Reading the memory of 300 processes is itself work, which is kept to this share of one core.
_WATCHING = 0.03
# An installed package has its byte code ready. The command line uses one BLAS thread, so all do.
_ENVIRONMENT = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str

    @property
    def answer(self):
        """The JSON on the last line that it printed."""
        return json.loads(self.output.splitlines()[-1])


def measured(*arguments, watch=True, **variables):
    """Memory is the sampled total of all processes, and at least the exact peak of the largest."""
    command, peak, ended = list(map(str, arguments)), [0], threading.Event()
    environment = _ENVIRONMENT | {name: str(value) for name, value in variables.items() if value}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        child = psutil.Popen(command, stdout=output, stderr=errors, env=environment)
        if watch:
            threading.Thread(target=_watch, args=(child, peak, ended), daemon=True).start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        ended.set()
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read()[-2000:]}")
        largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(seconds, max(peak[0], largest) / 1e6, output.read())


def _watch(root, peak, ended):
    pause = 0.05
    while not ended.wait(pause):
        began = time.thread_time()
        with suppress(psutil.Error):
            peak[0] = max(peak[0], sum(map(_memory, [root, *root.children(recursive=True)])))
        pause = max(0.05, (time.thread_time() - began) / _WATCHING)


def _memory(process):
    """The proportional set size, which counts a shared page once among its users."""
    with suppress(psutil.Error):
        memory = process.memory_full_info()
        return getattr(memory, "pss", memory.rss)
    return 0
