"""A deployed site on loopback, whose commands run as real processes that a test can kill.

They are forked from a server that has the product imported, which saves seconds on each.
"""

import ctypes
import json
import multiprocessing.forkserver
import os
import socket
import sqlite3
import sys
import time
from contextlib import closing
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import yaml
from support import battery, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar.deployment.deploy import deploy

PATIENCE = 200

STRATEGIES = """
import os, time
from pathlib import Path
from gridbazaar import Strategy

class Gate(Strategy):
    '''Holds the market in one round until it is let go.'''
    def __init__(self, folder, day=0, quote=4):
        self.folder, self.day, self.left = Path(folder), day, quote
    def bid(self, quote):
        self.left -= quote.day == self.day
        while self.left <= 0 and not (self.folder / "go").exists():
            (self.folder / "reached").touch()
            time.sleep(0.02)
        return self.optimise(quote)

class Slow(Strategy):
    def __init__(self, seconds):
        self.seconds = seconds
    def bid(self, quote):
        time.sleep(self.seconds)
        return self.optimise(quote)

class Failing(Strategy):
    def __init__(self, how, after=2):
        self.how, self.left = how, after
    def bid(self, quote):
        self.left -= 1
        if self.left >= 0:
            return self.optimise(quote)
        if self.how == "hang":
            time.sleep(1000)
        if self.how == "die":
            os._exit(9)
        if self.how == "raise":
            raise RuntimeError("no bid today")
        return quote.price * float("nan")
"""

DEVICE = """
import cvxpy as cp
from gridbazaar import Device, Formulation

class Heater(Device):
    wanted: float
    def formulate(self, horizon):
        power = cp.Variable(horizon.slots)
        return Formulation(power, [power >= 0], cp.square(power - self.wanted))
"""


def small_market(*further, days=None, **market):
    """Four slots a day. The battery's energy is carried from one day to the next."""
    count = days or 1
    time_axis = {"step": "6h", **({"days": days} if days else {"slots": 4})}
    sun = [[0, 3, 4, 0], [0, 0.5, 0, 0], [0, 5, 2, 0]]
    return scenario(
        utility([0.1, 0.2, 0.3, 0.4] * count, quadratic=0.02, sell=0.05, max_export=20),
        home("flat", load([1, 2, 1, 3] * count)),
        home(
            "villa",
            load([2, 1, 1, 4] * count),
            pv([power for day in range(count) for power in sun[day % 3]]),
            battery(30, 3, 6, charge_efficiency=0.9, wear=0.01),
        ),
        *further,
        time=time_axis,
        **{"deadline": PATIENCE, **market},
    )


def gate(folder, **options):
    options = {"folder": str(folder), **options}
    return home("gate", load(1), strategy="plug:Gate", options=options)


def write_scenario(folder, market):
    (folder / "plug.py").write_text(STRATEGIES)
    (folder / "market.yaml").write_text(yaml.safe_dump(market))
    return folder / "market.yaml"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="it"):
    end = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < end, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


@cache
def _forks():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["broker.preloaded"])
    # The server preloads before it is told this process's import path.
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
        multiprocessing.forkserver.ensure_running()
    return context


def _command(arguments, log, namespace):
    if namespace:
        with Path("/run/netns", namespace).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    from gridbazaar.cli import main

    sys.argv = ["gridbazaar", *arguments]
    main()


class Site:
    def __init__(self, folder, market, host="127.0.0.1"):
        self.folder, self.root = folder, folder / "site"
        self.endpoint = f"tcp://{host}:{free_port()}"
        self.processes, self._commands = {}, {}
        self.deploy(market)

    def deploy(self, market):
        self.scenario = gridbazaar.load_scenario(write_scenario(self.folder, market))
        self.changes = deploy(self.scenario, self.root, self.endpoint)

    def undisturbed(self):
        """The same market in one process."""
        (self.folder / "go").touch()
        return gridbazaar.run(self.scenario).require_converged()

    def start(self, label, *arguments, namespace=None):
        self._commands[label] = ([*map(str, arguments)], self.folder / f"{label}.log", namespace)
        self.restart(label)

    def restart(self, label):
        process = _forks().Process(target=_command, args=self._commands[label], daemon=True)
        process.start()
        self.processes[label] = process

    def start_broker(self, *options, **where):
        self.start("broker", "broker", self.root / "broker", *options, **where)

    def start_agents(self, *names, options=(), **where):
        """In one process, whose label is the first name."""
        folders = [self.root / "agents" / name for name in names]
        patient = ("--wait", PATIENCE, "--gather", PATIENCE)
        self.start(names[0], "agent", *folders, "--out", self.out, *patient, *options, **where)

    def kill(self, label):
        self.processes[label].kill()
        self.processes[label].join()

    def exit_status(self, label):
        self.processes[label].join(PATIENCE)
        assert self.processes[label].exitcode is not None, f"{label} hangs:\n{self.log(label)}"
        return self.processes[label].exitcode

    def finish(self, *labels):
        for label in labels:
            assert self.exit_status(label) == 0, self.log(label)

    def log(self, label):
        path = self.folder / f"{label}.log"
        return path.read_text() if path.exists() else ""

    def wait_for_log(self, label, text):
        wait_until(lambda: not self.processes[label].is_alive() or text in self.log(label), text)
        assert text in self.log(label), self.log(label)

    def wait_at_gate(self):
        reached, running = self.folder / "reached", self.processes.values()
        wait_until(
            lambda: reached.exists() or not all(one.is_alive() for one in running), "the gate"
        )
        assert reached.exists(), [self.log(label) for label in self.processes]

    def open_gate(self):
        (self.folder / "go").touch()

    @property
    def out(self):
        return self.folder / "out"

    def summary(self, agent=None):
        folder = self.out / "agents" / agent if agent else self.out
        return json.loads((folder / "summary.json").read_text())

    def table(self, name):
        return pd.read_csv(self.out / f"{name}.csv")

    def cost(self):
        """Only the owners know their costs."""
        return sum(self.summary(agent.name)["cost"] for agent in self.scenario.participants)

    def journal(self, query):
        with closing(sqlite3.connect(self.out / "journal.sqlite", timeout=60)) as journal, journal:
            return journal.execute(query).fetchall()

    def check_accounts(self):
        """Each day is settled once, its bills sum to zero, and every agent has booked its own."""
        days = self.journal("SELECT day, sum(paid) FROM bills GROUP BY day")
        assert [day for day, _ in days] == list(range(self.scenario.setting.time.day_count))
        assert all(abs(total) < 1e-9 for _, total in days)
        paid = self.table("bills").set_index("agent")["paid"]
        assert abs(paid.sum()) < 1e-9
        for agent in self.scenario.participants:
            own = self.summary(agent.name)
            assert own["days_settled"] == len(days)
            assert abs(own["paid"] - paid[agent.name]) < 1e-9

    def close(self):
        for label in self.processes:
            self.kill(label)
