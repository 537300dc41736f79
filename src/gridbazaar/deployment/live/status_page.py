"""A live operator's read-only page and its Prometheus metrics. Neither holds a member's data."""

import logging
import re
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from ipaddress import ip_address
from socketserver import ThreadingTCPServer
from threading import Thread
from typing import Any, ClassVar

import jinja2

from gridbazaar.broker.connection import address_for
from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.deployment.live.clock import period_name
from gridbazaar.market.setting import Setting

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]+):)?(\d{1,5})", re.ASCII)
_LOCAL_HOST = re.compile(r"(localhost|[\d.]+|\[[0-9a-f:.]+\])(:\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class DayStatus:
    """One day on the page. A fault shows only the agent's name, as its text may quote data."""

    SHOWN: ClassVar[int] = 7

    day: int
    cleared: bool
    rounds: int
    price: Array
    missing: Sequence[str]
    faulty: Sequence[str]
    estimated: Sequence[str]


@dataclass(frozen=True)
class MarketStatus:
    setting: Setting
    now: datetime
    rehearsal: bool
    broker_up: bool
    connected: Mapping[str, bool]
    """Every member, and whether it is connected."""
    next_period: int
    days: Sequence[DayStatus]

    @property
    def next_gate(self) -> datetime:
        return self.setting.time.gate_of(self.next_period)

    @property
    def next_day(self) -> int:
        return self.setting.time.period(self.next_period).day

    @property
    def next_name(self) -> str:
        return period_name(self.next_period, self.setting.time)


def render_page(status: MarketStatus) -> str:
    source = files(__package__).joinpath("status_page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    time, prices = status.setting.time, [day.price for day in status.days if day.cleared]
    low = min([0.0, *(float(price.min()) for price in prices)])
    high = max([low + 1e-9, *(float(price.max()) for price in prices)])

    def steps(price: Array) -> str:
        """The points of a day's chart. All the days have one scale."""
        heights = 38 - 36 * (price - low) / (high - low)
        edges = [(slot + side, y) for slot, y in enumerate(heights) for side in (0, 1)]
        return " ".join(f"{240 * slot / len(price):.1f},{y:.1f}" for slot, y in edges)

    def local(moment: datetime) -> str:
        return f"{moment.astimezone(time.first.tzinfo):%Y-%m-%d %H:%M %Z}"

    return str(template.render(status=status, time=time, steps=steps, local=local))


def render_metrics(status: MarketStatus) -> str:
    gauges: dict[str, tuple[str, float]] = {
        "broker_up": ("Whether the operator reaches the broker.", status.broker_up),
        "members": ("The number of members.", len(status.connected)),
        "members_connected": (
            "The number of members that are connected.",
            sum(status.connected.values()),
        ),
        "days_closed": ("How many days have been settled or have fallen back.", status.next_day),
        "next_gate_timestamp_seconds": ("When the next gate is.", status.next_gate.timestamp()),
        "gate_overdue_seconds": (
            "Seconds for which a clearing has stayed open after its gate.",
            max((status.now - status.next_gate).total_seconds(), 0),
        ),
    }
    for last in status.days[-1:]:
        gauges |= {
            "last_day_cleared": ("Whether the last day cleared.", last.cleared),
            "last_day_rounds": ("The number of rounds that the last day took.", last.rounds),
            "last_day_missing": (
                "The number of members missing at the end of the last day.",
                len(last.missing),
            ),
            "last_day_faulty": (
                "The number of other members that had a fault on the last day.",
                len(last.faulty),
            ),
            "last_day_estimated": (
                "The number of members whose data was estimated on the last day.",
                len(last.estimated),
            ),
        }
        if last.cleared:
            gauges["last_day_mean_price"] = "Its mean price.", float(last.price.mean())
    return "".join(
        f"# HELP gridbazaar_{name} {meaning}\n# TYPE gridbazaar_{name} gauge\n"
        f"gridbazaar_{name} {float(value)}\n"
        for name, (meaning, value) in gauges.items()
    )


_PAGES: dict[str, tuple[str, Callable[[MarketStatus], str]]] = {
    "/": ("text/html", render_page),
    "/metrics": ("text/plain; version=0.0.4", render_metrics),
}


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: str, port: int, status: Callable[[], MarketStatus]) -> None:
        self.address_family = socket.AF_INET6 if "[" in address else socket.AF_INET
        self.status, self.private = status, ip_address(address.strip("[]")).is_loopback
        super().__init__((address.strip("[]"), port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request for the status page failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        # This guards against DNS rebinding, by which another site's page could reach loopback.
        if self.server.private and not _LOCAL_HOST.fullmatch(self.headers.get("Host", "localhost")):
            return self.send_error(HTTPStatus.FORBIDDEN)
        if (page := _PAGES.get(self.path.partition("?")[0])) is None:
            return self.send_error(HTTPStatus.NOT_FOUND)
        kind, render = page
        body = render(self.server.status()).encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
        return None

    def log_message(self, format: str, *arguments: Any) -> None:
        """Log nothing, since a scrape every few seconds would flood the market's log."""


_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@contextmanager
def serving(where: str, status: Callable[[], MarketStatus]) -> Iterator[int]:
    """Serve at `[HOST:]PORT`, by default on loopback. Gives the port."""
    if not (match := _ADDRESS.fullmatch(where)) or int(match[2]) > 65535:
        raise InputError(f"--status: '{where}' is not a port such as 8080, or HOST:PORT")
    if (address := address_for(match[1] or "127.0.0.1")) is None:
        raise InputError(f"--status: '{match[1]}' has no address")
    try:
        server = _Server(address, int(match[2]), status)
    except OSError as error:
        raise InputError(f"--status: cannot listen at {where}: {error.strerror}") from None
    with server:
        Thread(target=server.serve_forever, daemon=True).start()
        port = server.server_address[1]
        log.info("the status page is at http://%s:%d/", address, port)
        try:
            yield port
        finally:
            server.shutdown()
