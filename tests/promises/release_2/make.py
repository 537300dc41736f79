"""How release 0.2.0 (commit 47e13de) wrote the files beside this script.

They stand for what users have stored, so never write them again. The keys guard nothing. To make
such files for a later release, copy this script and the inputs to a new folder, and run it there.

| Folder | Inputs | What the release wrote |
|---|---|---|
| live | *.yaml, flat.csv, rota.py | site, newcomer, out: stopped between gates, after two days |
| replay | market.yaml, holding.py | site, out: stopped in the second of three days |
| parquet | those of replay | the results of a run that nothing interrupted |
| settlement | market.yaml, *.csv | settled: billed on first.csv, and revised on second.csv |

Each report.html is deleted, as it takes 5 MB.
"""

import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
COMMAND = [sys.executable, "-m", "gridbazaar"]


def command(line):
    subprocess.run([*COMMAND, *line.split()], check=True)


@contextmanager
def running(*lines):
    processes = [subprocess.Popen([*COMMAND, *line.split()]) for line in lines]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_for(*paths):
    end = time.monotonic() + 300
    while not all(Path(path).exists() for path in paths):
        assert time.monotonic() < end, paths
        time.sleep(0.1)
    time.sleep(2)  # For the receipts.


def deploy():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command(f"deploy market.yaml --out site --broker tcp://127.0.0.1:{port}")


def agents(folders, options=""):
    return f"agent {' '.join(folders)} --out out --wait 200 --gather 200 {options}"


def live():
    def clear(folders, eve, day):
        now = f"--now {eve}T13:00:01"
        with running(agents(["site/agents/operator"], now), agents(folders, now)):
            own = [f"out/agents/{Path(folder).name}/days/{day}" for folder in folders]
            wait_for(f"out/days/{day}", *own)

    deploy()
    founders = [f"site/agents/{name}" for name in ("utility", "flat", "villa", "washer", "rota")]
    with running("broker site/broker"):
        clear(founders, "2027-01-27", "2027-01-28")
        command("join site/invitation.json newcomer.yaml --out newcomer")
        command("admit site newcomer/request.json")
        clear([*founders, "newcomer"], "2027-01-28", "2027-01-29")


def replay():
    command("run market.yaml --format parquet --out ../parquet")
    deploy()
    os.environ["HOLD_AND_TOUCH"] = "held"
    members = [f"site/agents/{name}" for name in ("utility", "flat", "villa", "shop")]
    with running(agents(["site/agents/operator"]), agents(members), "broker site/broker"):
        wait_for("held")
    Path("held").unlink()


def settlement():
    for readings in ("first.csv", "second.csv"):
        command(f"settle market.yaml --meters {readings} --out settled")


def tidy():
    for path in HERE.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    for path in HERE.rglob("report.html"):
        path.unlink()
    for path in list(HERE.rglob("__pycache__")):
        shutil.rmtree(path)


if __name__ == "__main__":
    for make in (live, replay, settlement):
        os.chdir(HERE / make.__name__)
        make()
    tidy()
