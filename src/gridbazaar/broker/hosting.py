"""An agent process's loop: take requests from the link, and post the answers."""

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass

from gridbazaar.agents.host import Host
from gridbazaar.broker.lanes import Lanes
from gridbazaar.broker.link import Link
from gridbazaar.errors import UnreachableError
from gridbazaar.protocols import codec
from gridbazaar.protocols.frames import Batch, Beat, Refused, Welcome
from gridbazaar.protocols.messages import Close, FromOperator, Open, Quote
from gridbazaar.scenario.schema import AgentSpec, Setting
from gridbazaar.solvers.fast.response import warm_up

log = logging.getLogger(__name__)

_REHEARSED = 16
_MOMENT = 3.0


@dataclass(frozen=True)
class Ending:
    run: str
    status: str
    reason: str = ""


def serve(link: Link, lanes: Lanes, wait: float, interrupted: str | None = None) -> Ending:
    """Answer until the run ends. `interrupted` is a run that an earlier process left unfinished."""
    operator_seen, ending = time.monotonic(), None
    while ending is None:
        for frame in link.receive(0.02 if lanes.busy else 0.5):
            if isinstance(frame, Batch):
                ending = _take(frame, lanes) or ending
            if isinstance(frame, Batch | Welcome) or (isinstance(frame, Beat) and frame.operator):
                operator_seen = time.monotonic()
            elif isinstance(frame, Beat):
                away = time.monotonic() - operator_seen
                # The operator may be starting too, with a bill that it still has to deliver.
                if away > min(wait, _MOMENT):
                    ending = ending or _ended_meanwhile(frame, lanes.run, interrupted)
                if ending is None and away > wait:
                    last = f"; its last run is {frame.status}" if frame.status else ""
                    raise UnreachableError(f"the operator was out of reach for {wait:g} s{last}")
        lanes.work(link.post)
    return ending


def rehearse(specs: Iterable[AgentSpec], setting: Setting) -> None:
    """Load and compile the solvers that these agents need, before any deadline is running."""
    samples = {tuple(map(type, spec.devices)): spec for spec in specs if spec.devices}
    plain = [without_strategy(spec) for spec in samples.values()]
    warm_up()
    host, horizon = Host(plain[:_REHEARSED], setting), setting.horizon(0)
    ones = horizon.full(1.0)
    ones.flags.writeable = False
    host.handle([Open(run="", day=0, round=0, agent=name) for name in host.participants])
    for number in (0, 1):
        host.handle(
            [
                Quote(
                    run="",
                    day=0,
                    round=number + 1,
                    agent=name,
                    price=ones,
                    anchor=ones,
                    stiffness=ones,
                    commitment=number,
                )
                for name in host.participants
            ]
        )


def without_strategy(spec: AgentSpec) -> AgentSpec:
    return spec.model_copy(update={"strategy": None, "options": {}})


def _take(batch: Batch, lanes: Lanes) -> Ending | None:
    try:
        requests: list[FromOperator] = codec.requests_in(batch)
    except Refused as refusal:
        log.warning("ignored a batch from the operator: %s", refusal.error.reason)
        return None
    if requests and isinstance(last := requests[-1], Close):
        return Ending(last.run, last.status, last.reason)
    lanes.add(requests)
    return None


def _ended_meanwhile(beat: Beat, current: str | None, interrupted: str | None) -> Ending | None:
    """The operator has left. A run that failed may be tried again, so a new process stays."""
    ours = beat.run == current or (beat.run == interrupted and beat.status == "converged")
    if ours and beat.status != "running":
        return Ending(beat.run, beat.status, "the run ended while this agent was cut off")
    return None
