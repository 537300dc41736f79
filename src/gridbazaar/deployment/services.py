"""What the operator's service and the members' service share."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from threading import Thread

from gridbazaar.broker.agent_client import (
    Ending,
)
from gridbazaar.broker.keys import BrokerAddress
from gridbazaar.common.errors import GridbazaarError, InputError
from gridbazaar.deployment.live.clock import Rehearsal
from gridbazaar.deployment.site import folder_name

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServiceOptions:
    """Where a process connects and writes, and how long it waits."""

    broker: BrokerAddress
    out: Path
    wait: float
    gather: float
    rehearsal: Rehearsal | None = None
    status: str | None = None
    mqtt: str | None = None

    def require_use(self, is_live: bool, has_operator: bool, has_members: bool) -> None:
        """Refuse an option that nothing in this process would use."""
        if not is_live and (self.rehearsal or self.status or self.mqtt):
            raise InputError("--now, --speed, --status and --mqtt need a scenario with time.live")
        if self.status and not has_operator:
            raise InputError("--status needs the operator's folder")
        if self.mqtt and not has_members:
            raise InputError("--mqtt needs a member's folder")

    def own_folder(self, name: str) -> Path:
        return self.out / "agents" / folder_name(name)


def in_background(take_part: Callable[[], Ending]) -> "Future[Ending]":
    outcome: Future[Ending] = Future()

    def attend() -> None:
        try:
            outcome.set_result(take_part())
        except Exception as error:
            if isinstance(error, GridbazaarError):
                log.error("%s", error)
            outcome.set_exception(error)

    Thread(target=attend, daemon=True).start()
    return outcome
