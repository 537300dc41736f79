"""A market across machines: `deploy`, `broker`, `agent`, `status`, `join`, `admit` and `revoke`."""

import json
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from threading import Event
from typing import Annotated

import typer

from gridbazaar.cli.output import ScenarioArgument, conclude, results_folder, say, warn
from gridbazaar.common.errors import GridbazaarError, InputError, SolveError

commands = typer.Typer()
log = logging.getLogger(__name__)

_STOPPED_EARLY = 128 + signal.SIGTERM


def _seconds(value: float) -> float:
    if not value > 0:
        raise typer.BadParameter("should be a number of seconds above zero")
    return value


def _speed(value: float | None) -> float | None:
    if value is not None and not 0 < value <= 1e9:
        raise typer.BadParameter("should be a number above zero, and at most 1e9")
    return value


JsonLogs = Annotated[bool, typer.Option("--log-json", help="Write each log line as a JSON object.")]
Endpoint = Annotated[
    str | None,
    typer.Option(
        "--broker", metavar="tcp://HOST:PORT", help="Reach the broker at this address instead."
    ),
]
Wait = Annotated[
    float,
    typer.Option(
        callback=_seconds,
        help="Exit with status 4 after this many seconds without the broker or the operator.",
    ),
]


@commands.command()
def deploy(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="SITE", help="The site folder to write or update.")],
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="tcp://HOST:PORT",
            help="The address at which agents reach the broker.",
            show_default="the site's own, or tcp://127.0.0.1:5555",
        ),
    ] = None,
    rekey: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Give this agent a new key. You can repeat it."),
    ] = None,
    area: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=tcp://HOST:PORT",
            help="The address of this aggregator's broker. You can repeat it.",
            show_default="the ports after the operator's broker",
        ),
    ] = None,
) -> None:
    """Write a folder for the broker and for each participant, with its own key."""
    from gridbazaar.broker.agent_client import load_solvers
    from gridbazaar.common.errors import listing
    from gridbazaar.deployment import deploy as sites
    from gridbazaar.deployment.site import folder_name
    from gridbazaar.scenario.loader import load_scenario

    loaded = load_scenario(scenario)
    warn(*loaded.warnings)
    areas = {name: endpoint for name, _, endpoint in (one.rpartition("=") for one in area or ())}
    if "" in areas:
        raise InputError(
            "--area: give an aggregator's name and an address, as NAME=tcp://HOST:PORT"
        )
    changes = sites.deploy(loaded, out, broker, rekey or (), areas)
    warn(*changes.warnings)
    # The solvers are compiled on first use. Done here, it does not delay this machine's agents.
    load_solvers(loaded.participants, loaded.setting)
    say(f"{loaded.name}: {len(loaded.agents)} agents in {out}, at {changes.endpoint}", "bold green")
    groups = {"New keys": changes.new_keys, "Kept keys": changes.kept, "Revoked": changes.revoked}
    for title, names in groups.items():
        if names:
            say(f"  {title:<10} {listing(names)}")
    say(f"Start `gridbazaar broker {out / 'broker'}`, and for each folder in {out / 'agents'}")
    say("`gridbazaar agent FOLDER`. Give every participant its own folder and no other.")
    for name, endpoint in changes.areas.items():
        say(f"Do the same for {out / 'areas' / folder_name(name)}, whose broker is at {endpoint}.")


@commands.command()
def broker(
    folder: Annotated[Path, typer.Argument(metavar="SITE/broker")],
    bind: Annotated[
        str | None,
        typer.Option(
            metavar="tcp://HOST:PORT", help="Listen at this address instead of the site's."
        ),
    ] = None,
    connections: Annotated[
        int | None,
        typer.Option(
            min=1, help="The number of connections to allow for.", show_default="one for each agent"
        ),
    ] = None,
    memory: Annotated[
        int,
        typer.Option(
            min=256, metavar="MIB", help="How much the broker's memory may grow (Linux only)."
        ),
    ] = 2048,
    log_json: JsonLogs = False,
) -> None:
    """Authenticate a site's agents and route their messages, until stopped."""
    from gridbazaar.broker.connection import limit_memory, require_descriptors
    from gridbazaar.broker.server import Broker
    from gridbazaar.deployment import site

    stop = Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    with _logging(log_json):
        watch, file = site.RosterWatch(folder), site.read_broker_file(folder)
        identity = site.read_identity(folder, "broker")
        if identity.public_key != file.broker.public_key:
            raise InputError(f"{folder / site.KEY_FILE} is not the key of this site's broker")
        remedy = "if agents share processes, give their number with --connections"
        require_descriptors(connections or len(file.passes), remedy)
        server = Broker(identity, file.roster, bind or file.broker.endpoint, watch)
        log.info("listening at %s for %d agents", server.endpoint, len(file.passes))
        limit_memory(memory)
        server.serve(stop)
        log.info("stopped")


@commands.command()
def agent(
    folders: Annotated[list[Path], typer.Argument(metavar="SITE/agents/NAME...")],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for results, and for the files that a restart needs.",
            show_default="results/NAME",
        ),
    ] = None,
    broker: Endpoint = None,
    wait: Wait = 60,
    gather: Annotated[
        float,
        typer.Option(callback=_seconds, help="Seconds that the operator waits for absent agents."),
    ] = 30,
    now: Annotated[
        str | None,
        typer.Option(
            metavar="DATETIME", help="Rehearse a live market, starting at this local time."
        ),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            callback=_speed, metavar="N", help="Rehearse a live market at N times real speed."
        ),
    ] = None,
    status: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve a live operator's status page and metrics at this address.",
        ),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="mqtt://HOST", help="Publish live members' schedules to this MQTT server."
        ),
    ] = None,
    parent: Annotated[
        str | None,
        typer.Option(
            metavar="tcp://HOST:PORT", help="Reach an aggregator's parent at this address instead."
        ),
    ] = None,
    alone_after: Annotated[
        float,
        typer.Option(
            callback=_seconds,
            help="An aggregator clears by itself after this many seconds without its parent.",
        ),
    ] = 60,
    log_json: JsonLogs = False,
) -> None:
    """Run the agents in these folders, which may include the operator, until the market closes."""
    _exit_on_sigterm(0)
    from gridbazaar.deployment.agent_folders import OPERATING, read_agent_folders
    from gridbazaar.deployment.live.clock import Rehearsal
    from gridbazaar.deployment.member_service import in_background, take_part
    from gridbazaar.deployment.site import ServiceOptions, address_of

    with _logging(log_json):
        agent_folders = read_agent_folders(folders)
        first = agent_folders[0]
        folder = results_folder(out, first.setting.name)
        address = address_of(first.file.broker, broker)
        rehearsal = Rehearsal(now, speed or 1.0) if now is not None or speed else None
        operator = next((one for one in agent_folders if one.spec.kind in OPERATING), None)
        contact = operator.file.parent if operator else None
        if parent and not contact:
            raise InputError("--parent needs an aggregator's folder")
        above = address_of(contact, parent) if contact else None
        options = ServiceOptions(
            address, folder, wait, gather, rehearsal, status, mqtt, above, alone_after
        )
        others = [one for one in agent_folders if one is not operator]
        options.require_use(live := bool(first.setting.time.live), bool(operator), bool(others))
        if operator is None:
            ending = take_part(others, options)
            if live:
                raise InputError(
                    "these folders belong to a live market, but the operator runs an ordinary one, "
                    f"which is {ending.status}; use folders from the same deploy as the operator's"
                )
            if ending.status != "converged":
                raise SolveError(f"{ending.status.replace('_', ' ')}: {ending.reason}")
            log.info("the market has cleared; results are in %s", folder / "agents")
            return
        from gridbazaar.deployment.operator_service import operate

        # An operator that is stopped has not cleared the market, so it must not exit with 0.
        _exit_on_sigterm(_STOPPED_EARLY)
        beside = in_background(lambda: take_part(others, options)) if others else None
        result, saved = operate(operator, options, beside)
        if beside:
            beside.result()
        if log_json:
            result.require_converged()
            log.info("the market has cleared; results are in %s", saved)
        else:
            conclude(result.summary, saved)


@commands.command()
def join(
    invitation: Annotated[
        Path, typer.Argument(metavar="INVITATION", help="The invitation.json of a live site.")
    ],
    description: Annotated[
        Path,
        typer.Argument(metavar="AGENT.yaml", help="Your agent, written as in a scenario file."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="The agent's folder to write. Keep it private.")
    ],
) -> None:
    """Create your key and folder for a live market, and a request to join that holds no secret."""
    from gridbazaar.deployment.live import membership
    from gridbazaar.deployment.site import REQUEST_FILE

    member, warnings = membership.join(invitation, description, out)
    warn(*warnings)
    say(f"{member.name}: its folder is {out}", "bold green")
    say(f"Send {out / REQUEST_FILE}, and nothing else, to whoever keeps the site.")
    say(f"Once it is admitted, start `gridbazaar agent {out}`.")


@commands.command()
def admit(
    site: Annotated[Path, typer.Argument(metavar="SITE")],
    request: Annotated[Path, typer.Argument(metavar="REQUEST", help="What `join` wrote.")],
) -> None:
    """Admit a member to a live market, starting with the next clearing."""
    from gridbazaar.deployment.live import membership

    member = membership.admit(site, request)
    markup = f", with a mark-up of {member.markup:g}" if member.markup != 1 else ""
    say(f"{member.name} ({member.kind}{markup}) is a member from the next clearing.", "bold green")


@commands.command()
def revoke(
    site: Annotated[Path, typer.Argument(metavar="SITE")],
    name: Annotated[str, typer.Argument(metavar="NAME")],
) -> None:
    """Remove a member from a live market, starting with the next clearing."""
    from gridbazaar.deployment.live import membership

    from_scenario = membership.revoke(site, name)
    say(f"{name} is no longer a member. Its bills for settled days still stand.", "bold green")
    if from_scenario:
        say("Remove it from the scenario too, or the next deploy will bring it back.")


@commands.command()
def status(
    folder: Annotated[
        Path, typer.Argument(metavar="SITE/broker", help="The broker's folder, or the operator's.")
    ],
    broker: Endpoint = None,
    wait: Wait = 5,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show which agents are connected, the current round and the imbalance."""
    import msgspec

    from gridbazaar.deployment.site import fetch_report

    logging.getLogger("gridbazaar").setLevel(logging.ERROR)
    report = fetch_report(folder, broker, wait)
    if as_json:
        typer.echo(msgspec.json.encode(report))
        return
    if now := report.progress:
        imbalance = "-" if now.imbalance is None else f"{now.imbalance:.1e}"
        say(f"Run {now.run}: {now.status}, day {now.day}, round {now.round}, imbalance {imbalance}")
    else:
        say("No run has begun.")
    say(f"Connected ({len(report.connected)}): {', '.join(report.connected) or 'nobody'}")
    say(f"Absent ({len(report.absent)}): {', '.join(report.absent) or 'nobody'}")
    for name, cause in now.missing.items() if now else ():
        say(f"Missing: {name}: {cause}")


@contextmanager
def _logging(as_json: bool) -> Iterator[None]:
    """With JSON logs, the error that ends the command is one of them."""
    log_to_stderr(as_json=as_json)
    try:
        yield
    except (SystemExit, KeyboardInterrupt):
        log.info("stopped; the same command resumes")
        raise
    except GridbazaarError as error:
        if not as_json:
            raise
        log.error("%s", error)
        raise typer.Exit(error.exit_status) from None


def _exit_on_sigterm(exit_status: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(exit_status))


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "facts", {}))


def log_to_stderr(*, as_json: bool) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logger = logging.getLogger("gridbazaar")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
