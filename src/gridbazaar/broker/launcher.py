"""`processes` mode: a broker and agent processes on this machine, with the operator in this one."""

import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from gridbazaar.agents.operator import Operator
from gridbazaar.broker.courier import Courier, Exchange
from gridbazaar.broker.fork_server import Dropbox, Orders, Share
from gridbazaar.broker.hosting import without_strategy
from gridbazaar.broker.keys import BrokerAddress, Identity, Roster
from gridbazaar.broker.link import Link
from gridbazaar.broker.logs import listing
from gridbazaar.broker.pickling import pickled_shares
from gridbazaar.broker.sockets import require_descriptors
from gridbazaar.errors import GridbazaarError, InputError, UnreachableError
from gridbazaar.market.outcome import Round
from gridbazaar.results.assembly import Record
from gridbazaar.scenario.schema import Scenario

MAX_PROCESSES = 2000
_LONG_WAIT = 600.0
"""For what is slow only because the machine is busy."""
_GRACE = 5.0
_SERVE = "from gridbazaar.broker.fork_server import main; main()"
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def run_in_processes(
    scenario: Scenario, processes: int | None, on_round: Callable[[Round], None] | None
) -> Record:
    specs = scenario.participants
    count = _process_count(len(specs), processes)
    with _fork_server(count) as (server, dropbox):
        own, broker = Identity.generate(scenario.operator.name), Identity.generate("broker")
        _hand_over(server, _orders(scenario, count, own, broker))
        members = [agent.member for agent in scenario.agents]
        operator = Operator(scenario.operator, scenario.setting, members, folder=scenario.folder)
        address = BrokerAddress(_endpoint(server, dropbox), broker.public_key)
        with closing(Link(address, [own], _LONG_WAIT)) as link:
            courier = _SharedMachine(link, scenario, server, dropbox)
            if absent := courier.gather([spec.name for spec in specs], _LONG_WAIT):
                raise UnreachableError(f"agent {listing(absent)} did not start")
            _play(operator, courier, on_round)
        histories = {**dropbox.histories(), own.name: operator.own.history}
    return Record(operator.days, operator.rounds, histories)


class _SharedMachine(Courier):
    """Here agents wait for each other's turn on the cores, which must not count against them."""

    def __init__(
        self, link: Link, scenario: Scenario, server: "subprocess.Popen[bytes]", dropbox: Dropbox
    ) -> None:
        super().__init__(link, scenario.setting.market.deadline)
        self._server, self._dropbox = server, dropbox
        self._optimisers = {spec.name for spec in scenario.participants if spec.strategy is None}

    def listen(self, timeout: float = 0.1) -> None:
        super().listen(timeout)
        _require_health(self._server, self._dropbox)

    def expires(self, exchange: Exchange) -> float:
        working = exchange.awaited & self.link_of.keys()
        since = max(exchange.started, exchange.last_answer)
        if not working.isdisjoint(self._optimisers):
            return since + max(self.deadline, _LONG_WAIT)
        processes = len({self.link_of[name] for name in working})
        turns = max(1, math.ceil(processes / _cores()))
        # A host stops its strategy at the deadline, and then says at which line it was.
        return since + self.deadline * turns + (_GRACE if working else 0)


def _play(operator: Operator, courier: Courier, on_round: Callable[[Round], None] | None) -> None:
    while not operator.done:
        played, settled = len(operator.rounds), len(operator.days)
        operator.advance(courier.ask(operator.outgoing))
        if len(operator.days) > settled:
            courier.new_day()
        if on_round:
            for latest in operator.rounds[played:]:
                on_round(latest)


def _process_count(agents: int, wanted: int | None) -> int:
    if not hasattr(os, "fork"):
        raise InputError("the mode 'processes' needs Linux or macOS; use 'mesa', or deploy a site")
    count, remedy = min(wanted or agents, agents), "pack the agents with --processes"
    if count > MAX_PROCESSES:
        raise InputError(f"{count:,} processes are above the limit of {MAX_PROCESSES:,}; {remedy}")
    require_descriptors(count, remedy)
    return count


@contextmanager
def _fork_server(processes: int) -> Iterator[tuple["subprocess.Popen[bytes]", Dropbox]]:
    """It ends all its children when its input closes, as it does however this process ends."""
    threads = str(max(1, _cores() // max(processes, 1)))
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with tempfile.TemporaryDirectory(prefix="gridbazaar-", ignore_cleanup_errors=True) as folder:
        server = subprocess.Popen(
            [sys.executable, "-uP", "-c", _SERVE, folder],
            stdin=subprocess.PIPE,
            env={**dict.fromkeys(_THREAD_LIMITS, threads), **os.environ, "PYTHONPATH": path},
            start_new_session=True,
        )
        try:
            yield server, Dropbox(Path(folder))
        finally:
            _stop(server)


def _stop(server: "subprocess.Popen[bytes]") -> None:
    assert server.stdin
    try:
        with suppress(BrokenPipeError):
            server.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            server.wait(10)
    finally:
        # Whatever a strategy has started is in the same group.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def _orders(scenario: Scenario, count: int, operator: Identity, broker: Identity) -> Orders:
    specs = scenario.participants
    identities = [Identity.generate(spec.name) for spec in specs]
    passes = [identity.pass_for(broker.public_key) for identity in (operator, *identities)]
    shares = [
        Share(identities[n::count], part) for n, part in enumerate(pickled_shares(specs, count))
    ]
    samples = {tuple(map(type, spec.devices)): spec for spec in specs}
    rehearsed = [
        without_strategy(spec)
        for kinds, spec in samples.items()
        if all(kind.__module__.startswith("gridbazaar.devices.") for kind in kinds)
    ]
    roster, plug_ins = Roster(operator.name, passes), len(rehearsed) < len(samples)
    return Orders(scenario.setting, scenario.folder, broker, roster, shares, rehearsed, plug_ins)


def _hand_over(server: "subprocess.Popen[bytes]", orders: Orders) -> None:
    assert server.stdin
    # A server that has died is reported by the next check of its health.
    with suppress(BrokenPipeError):
        pickle.dump(orders, server.stdin)
        server.stdin.flush()


def _endpoint(server: "subprocess.Popen[bytes]", dropbox: Dropbox) -> str:
    while (endpoint := dropbox.endpoint()) is None:
        _require_health(server, dropbox)
        with suppress(subprocess.TimeoutExpired):
            server.wait(0.02)
    return endpoint


def _require_health(server: "subprocess.Popen[bytes]", dropbox: Dropbox) -> None:
    if failure := dropbox.failure():
        raise failure
    if server.poll() is not None:
        raise GridbazaarError(f"the agents' processes ended with status {server.returncode}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
