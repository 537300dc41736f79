"""The parent of the broker and the agents in `processes` mode.

It loads the solvers once and then forks, so that its children share that memory. It has no
ZeroMQ context and no thread of its own, since neither survives a fork. Its standard input brings
the plan, and then serves as a lifeline: when that closes, everything ends.
"""

import gc
import logging
import os
import pickle
import select
import shutil
import signal
import sys
import traceback
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from threading import Event, Thread
from typing import Any, NoReturn

from gridbazaar.agents.history import History
from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.broker.agent_client import AgentWorkers, load_solvers, serve
from gridbazaar.broker.connection import Link
from gridbazaar.broker.keys import BrokerAddress, Identity, Roster
from gridbazaar.broker.server import Broker
from gridbazaar.common.errors import GridbazaarError, InputError, UnreachableError, listing
from gridbazaar.common.plugins import describe_failure
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.rows import load_kernels
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import Bill

_FEW = 16


@dataclass(frozen=True)
class ProcessAgents:
    """The agents of one process."""

    identities: Sequence[Identity]
    specs: bytes
    """Pickled, so that users' code is first loaded in the process that runs it."""


@dataclass(frozen=True)
class LaunchPlan:
    setting: Setting
    folder: Path
    broker: Identity
    roster: Roster
    shares: Sequence[ProcessAgents]
    preloaded: Sequence[AgentSpec]
    plug_in_devices: bool
    """Whether there are plug-in devices. They are not preloaded, but they will need cvxpy."""


class ChildReports:
    """A private folder for what the children tell the launcher, and the operator must not see."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def leave(self, name: str, value: object) -> None:
        partial_file = self.folder / uuid.uuid4().hex
        partial_file.write_bytes(pickle.dumps(value))
        partial_file.replace(self.folder / name)

    def endpoint(self) -> str | None:
        endpoint: str | None = self._read("endpoint")
        return endpoint

    def failure(self) -> GridbazaarError | None:
        failure: GridbazaarError | None = self._read("failure")
        return failure

    def recall(self, participant: Participant) -> None:
        """A run in processes never resumes."""

    def record(self, bills: Sequence[Bill], host: Host) -> None:
        days = []
        for bill in bills:
            if bill.agent not in host.areas:
                days.append((bill.agent, bill.day, host.participants[bill.agent].history[bill.day]))
                continue
            aggregator, below = host.areas[bill.agent]
            booked = below.histories | {bill.agent: aggregator.own.history}
            days += [
                (name, bill.day, own[bill.day]) for name, own in booked.items() if bill.day in own
            ]
            latest = {
                n: a.days[-1] for n, a in (below.aggregators() | {bill.agent: aggregator}).items()
            }
            self.leave(f"{bill.day:09}-{uuid.uuid4().hex}.areas", latest)
        self.leave(f"{uuid.uuid4().hex}.days", days)

    def areas(self) -> dict[str, list[DayOutcome]]:
        """A day that is cleared several times is there as often, and its last is whole."""
        areas: dict[str, list[DayOutcome]] = {}
        for path in sorted(self.folder.glob("*.areas")):
            for name, day in self._read(path.name).items():
                areas.setdefault(name, []).append(day)
        return areas

    def histories(self) -> dict[str, History]:
        histories: dict[str, History] = {}
        for path in self.folder.glob("*.days"):
            for name, day, plans in self._read(path.name):
                histories.setdefault(name, {})[day] = plans
        return histories

    def _read(self, name: str) -> Any:
        try:
            return pickle.loads((self.folder / name).read_bytes())
        except FileNotFoundError:
            return None


def main() -> None:
    reports = ChildReports(Path(sys.argv[1]))
    children: dict[int, ProcessAgents | None] = {}
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    logging.getLogger("gridbazaar").setLevel(logging.ERROR)
    try:
        with suppress(EOFError, pickle.UnpicklingError):
            load_kernels()  # Meanwhile the launcher makes its plan.
            _start(pickle.load(sys.stdin.buffer), reports, children)
            while not _launcher_gone(0.2):
                _reap(children, reports)
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)
        shutil.rmtree(reports.folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def _start(
    plan: LaunchPlan, reports: ChildReports, children: dict[int, ProcessAgents | None]
) -> None:
    try:
        children[_fork(partial(_be_broker, plan, reports), reports)] = None
        load_solvers(plan.preloaded, plan.setting)
        if plan.plug_in_devices:
            import_module("gridbazaar.solvers.conic")
        while (endpoint := reports.endpoint()) is None:
            _reap(children, reports)
            if _launcher_gone(0.01):
                return
        address = BrokerAddress(endpoint, plan.broker.public_key)
        if len(plan.shares) <= _FEW:
            # Large hosts lose seconds to collecting. With many, uncollected cycles would add up.
            gc.set_threshold(200_000, 20, 20)
        for share in plan.shares:
            if _launcher_gone(0):
                return
            children[_fork(partial(_be_host, plan, share, address, reports), reports)] = share
    except OSError as error:
        reason = f"cannot start process {len(children)}: {error.strerror}"
        reports.leave("failure", InputError(f"{reason}; pack the agents with --processes"))


def _fork(job: Callable[[], None], reports: ChildReports) -> int:
    # Else the collector would touch, and so copy, every shared page in every child.
    gc.freeze()
    if pid := os.fork():
        return pid
    try:
        gc.enable()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        Thread(target=_follow_launcher, daemon=True).start()
        job()
    except GridbazaarError as error:
        reports.leave("failure", error)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _be_broker(plan: LaunchPlan, reports: ChildReports) -> None:
    broker = Broker(plan.broker, plan.roster, "tcp://127.0.0.1:0")
    reports.leave("endpoint", broker.endpoint)
    broker.serve(Event())


def _be_host(
    plan: LaunchPlan, share: ProcessAgents, address: BrokerAddress, reports: ChildReports
) -> None:
    try:
        specs = pickle.loads(share.specs)
    except Exception as error:
        reason = f"cannot be loaded in another process: {describe_failure(error)}"
        raise InputError(f"agent {_names(share)} {reason}") from error
    workers = AgentWorkers([(spec, plan.folder) for spec in specs], plan.setting, reports)
    reports.leave(f"{os.getpid()}.started", None)
    serve(Link(address, share.identities, float("inf"), sheets=True), workers, float("inf"))


def _reap(children: dict[int, ProcessAgents | None], reports: ChildReports) -> None:
    """An agent that dies in the market goes missing. Any other death ends the run."""
    while children and (pid := os.waitpid(-1, os.WNOHANG)[0]):
        share = children.pop(pid)
        if reports.failure():
            continue
        if share is None:
            reports.leave("failure", UnreachableError("the broker's process has died"))
        elif not (reports.folder / f"{pid}.started").exists():
            reason = f"the process of agent {_names(share)} died as it started"
            reports.leave("failure", InputError(reason))


def _names(share: ProcessAgents) -> str:
    return listing([identity.name for identity in share.identities])


def _launcher_gone(timeout: float | None) -> bool:
    return bool(select.select([0], [], [], timeout)[0])


def _follow_launcher() -> NoReturn:
    """Exit when the launcher has gone, even if the fork server was killed with it."""
    _launcher_gone(None)
    os._exit(1)
