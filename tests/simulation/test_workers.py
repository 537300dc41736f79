import os
import subprocess
import sys
import time

import psutil
import pytest

from gridbazaar.common.errors import InputError
from gridbazaar.common.workers import LocalPool, WorkerDiedError


def test_a_worker_that_dies_fails_only_its_own_call():
    with LocalPool(2) as pool:
        calls = [pool.submit(pow, 2, 3), pool.submit(os._exit, 1), pool.submit(int, "x")]
        assert list(pool.map(abs, range(0, -5, -1))) == [0, 1, 2, 3, 4]
    assert calls[0].result() == 8
    assert isinstance(calls[1].exception(), WorkerDiedError)
    assert isinstance(calls[2].exception(), ValueError)


def test_an_interruption_ends_running_calls_and_drops_waiting_ones():
    with pytest.raises(KeyboardInterrupt), LocalPool(1) as pool:
        worker = pool.submit(os.getpid).result()
        _, waiting = pool.submit(time.sleep, 600), pool.submit(time.sleep, 600)
        raise KeyboardInterrupt
    assert not psutil.pid_exists(worker)
    assert waiting.cancelled()


def test_an_unguarded_script_works_and_leaves_no_worker_when_it_is_killed(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time\n"
        "from gridbazaar.common.workers import LocalPool\n"
        "with LocalPool(1) as pool:\n"
        "    print(pool.submit(lambda: os.getpid()).result(), flush=True)\n"
        "    pool.submit(time.sleep, 600)\n"
    )
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as script:
        worker = psutil.Process(int(script.stdout.readline()))
        script.kill()
    deadline = time.monotonic() + 60
    while _alive(worker) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not _alive(worker)


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_no_workers_is_refused():
    with pytest.raises(InputError, match="at least 1"):
        LocalPool(0)
