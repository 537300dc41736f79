"""`processes` mode: a broker and agent processes on this machine, with the operator in this one."""

import math
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from importlib.machinery import PathFinder
from itertools import chain
from pathlib import Path
from types import ModuleType

import cloudpickle

from gridbazaar.agents.operator import Operator
from gridbazaar.broker.connection import Link, require_descriptors
from gridbazaar.broker.fork_server import ChildReports, LaunchPlan, ProcessAgents
from gridbazaar.broker.keys import BrokerAddress, Credential, Identity, Roster
from gridbazaar.broker.operator_client import Awaited, OperatorClient
from gridbazaar.common.errors import GridbazaarError, InputError, UnreachableError, listing
from gridbazaar.common.memory import without_collection
from gridbazaar.common.plugins import describe_failure
from gridbazaar.market.outcome import Round
from gridbazaar.market.rows import load_price_step
from gridbazaar.market.setting import AgentSpec, with_members
from gridbazaar.results.areas import with_areas
from gridbazaar.results.build import Record
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.solvers.compiled.threads import cores

MAX_PROCESSES = 2000
_LONG_WAIT = 600.0
"""The seconds to wait for steps that are slow only because the machine is busy."""
_GRACE = 5.0
# Imports make many objects and no garbage, so the collector runs only in the server's children.
_SERVE = "import gc; gc.disable(); from gridbazaar.broker.fork_server import main; main()"
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def run_in_processes(
    scenario: Scenario, processes: int | None, on_round: Callable[[Round], None] | None
) -> Record:
    specs = [spec for spec in scenario.participants if not spec.under]
    count = _process_count(len(specs), processes)
    with _fork_server(count) as (server, reports):
        own, broker = Identity.generate(scenario.operator.name), Identity.generate("broker")
        _hand_over(server, _launch_plan(scenario, count, own, broker))
        members = [agent.member for agent in scenario.agents if not agent.under]
        operator = Operator(scenario.operator, scenario.setting, members, folder=scenario.folder)
        load_price_step()  # While the agents start, and not when they wait for a first price.
        address = BrokerAddress(_endpoint(server, reports), broker.public_key)
        with closing(Link(address, [own], _LONG_WAIT)) as link:
            client = _SharedMachine(link, scenario, server, reports)
            if absent := client.gather([spec.name for spec in specs], _LONG_WAIT):
                raise UnreachableError(f"agent {listing(absent)} did not start")
            _play(operator, client, on_round)
        histories = {**reports.histories(), own.name: operator.own.history}
        days = with_areas(operator.days, reports.areas())
    return Record(days, operator.rounds, histories)


class _SharedMachine(OperatorClient):
    """A client whose deadlines allow for the time that agents wait for a free core."""

    def __init__(
        self,
        link: Link,
        scenario: Scenario,
        server: "subprocess.Popen[bytes]",
        reports: ChildReports,
    ) -> None:
        super().__init__(link, scenario.setting.market.deadline)
        self._server, self._reports = server, reports
        self._optimisers = {spec.name for spec in scenario.participants if spec.strategy is None}

    def listen(self, timeout: float = 0.1) -> None:
        super().listen(timeout)
        _require_health(self._server, self._reports)

    def expires(self, exchange: Awaited) -> float:
        since = max(exchange.started, exchange.last_answer)
        if any(name in self._optimisers and name in self.link_of for name in exchange.awaited):
            return since + max(self.deadline, _LONG_WAIT)
        working = exchange.awaited & self.link_of.keys()
        processes = len({self.link_of[name] for name in working})
        turns = max(1, math.ceil(processes / cores()))
        # A host stops its strategy at the deadline, and then says at which line it was.
        return since + self.deadline * turns + (_GRACE if working else 0)


def _play(
    operator: Operator, client: OperatorClient, on_round: Callable[[Round], None] | None
) -> None:
    exchanges = operator.exchanges(client.ask)
    while not operator.done:
        with without_collection():
            exchange = next(exchanges)
        if exchange.ended:
            client.new_day()
        if on_round:
            for latest in exchange.rounds:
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
def _fork_server(processes: int) -> Iterator[tuple["subprocess.Popen[bytes]", ChildReports]]:
    """Start the fork server. It ends its children when its input closes, as when we exit."""
    threads = str(max(1, cores() // max(processes, 1)))
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    with tempfile.TemporaryDirectory(prefix="gridbazaar-", ignore_cleanup_errors=True) as folder:
        server = subprocess.Popen(
            [sys.executable, "-uP", "-c", _SERVE, folder],
            stdin=subprocess.PIPE,
            env={**dict.fromkeys(_THREAD_LIMITS, threads), **os.environ, "PYTHONPATH": path},
            start_new_session=True,
        )
        try:
            yield server, ChildReports(Path(folder))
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


def _launch_plan(
    scenario: Scenario, count: int, operator: Identity, broker: Identity
) -> LaunchPlan:
    specs = scenario.participants
    top = [spec.name for spec in specs if not spec.under]
    passes, shares = [operator.pass_for(broker.public_key)], []
    for first, part in enumerate(pickled_shares(specs, count)):
        # Agents in one process could read each other's keys anyway, and a key is slow to make.
        names = top[first::count]
        caller = Identity.generate(names[0])
        known = caller.pass_for(broker.public_key)
        passes += [Credential(name, known.public_key, known.verifier) for name in names]
        shares.append(ProcessAgents([Identity(name, caller.secret_key) for name in names], part))
    samples = {tuple(map(type, spec.devices)): spec for spec in specs if spec.devices}
    preloaded = [
        spec.optimising()
        for kinds, spec in samples.items()
        if all(kind.__module__.startswith("gridbazaar.devices.") for kind in kinds)
    ]
    roster, plug_ins = Roster(operator.name, passes), len(preloaded) < len(samples)
    # Aggregators bill their own members.
    setting = scenario.setting if len(top) < len(specs) else scenario.setting.for_agents()
    return LaunchPlan(setting, scenario.folder, broker, roster, shares, preloaded, plug_ins)


def _hand_over(server: "subprocess.Popen[bytes]", plan: LaunchPlan) -> None:
    assert server.stdin
    # A server that has died is reported by the next check of its health.
    with suppress(BrokenPipeError):
        with _unimportable_code_by_value([plan.setting.market.mechanism]):
            cloudpickle.dump(plan, server.stdin)
        server.stdin.flush()


def _endpoint(server: "subprocess.Popen[bytes]", reports: ChildReports) -> str:
    while (endpoint := reports.endpoint()) is None:
        _require_health(server, reports)
        with suppress(subprocess.TimeoutExpired):
            server.wait(0.02)
    return endpoint


def _require_health(server: "subprocess.Popen[bytes]", reports: ChildReports) -> None:
    if failure := reports.failure():
        raise failure
    if server.poll() is not None:
        raise GridbazaarError(f"the agents' processes ended with status {server.returncode}")


def pickled_shares(specs: Sequence[AgentSpec], count: int) -> list[bytes]:
    """The agents dealt out in turn among `count` processes. An area stays together."""
    areas = [[spec, *below] for spec, below in with_members(specs)]
    used = [part for spec in specs for part in (spec.strategy, spec.forecast, *spec.devices)]
    with _unimportable_code_by_value(used):
        return [_pickled([*chain(*areas[first::count])]) for first in range(count)]


def _pickled(specs: Sequence[AgentSpec]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(specs))
    except Exception as error:
        names = listing([spec.name for spec in specs if spec.strategy] or [specs[0].name])
        raise InputError(
            f"agent {names} cannot be sent to another process: {describe_failure(error)}"
        ) from error


@contextmanager
def _unimportable_code_by_value(parts: Sequence[object]) -> Iterator[None]:
    """Pickle by value the classes that a new process could not import, such as a test's."""
    used = {part if isinstance(part, type) else type(part) for part in parts}
    names = {base.__module__ for kind in used for base in kind.__mro__}
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = [module for name in names if (module := sys.modules.get(name)) and _is_stray(module)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_stray(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package == "gridbazaar" or package in sys.stdlib_module_names:
        return False
    found = PathFinder.find_spec(package)
    loaded = getattr(sys.modules.get(package), "__file__", None)
    return found is None or found.origin is None or found.origin != loaded
