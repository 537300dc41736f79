"""What deployed processes write, for a whole replay or in a folder for each live day.

A member's own results hold the devices and costs that the operator never sees.
"""

import json
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.agents.history import History, by_day, plans_over
from gridbazaar.agents.operator import Operator
from gridbazaar.broker.agent_client import Ending
from gridbazaar.common.errors import GridbazaarError, listing, some_names
from gridbazaar.common.members import Member
from gridbazaar.deployment.agent_folders import AgentFolder, read_members
from gridbazaar.deployment.live.clock import period_name
from gridbazaar.deployment.live.inputs import Inputs, day_of
from gridbazaar.deployment.member_journal import Booked, history_of
from gridbazaar.deployment.site import ServiceOptions
from gridbazaar.devices.network.device import network_among
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.market.outcome import DayOutcome, SettledPeriod, add_period
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import ENERGY, Bill
from gridbazaar.results import tables
from gridbazaar.results.build import Record, operator_result
from gridbazaar.results.data import FORMAT
from gridbazaar.results.faults import unmet_table, unmet_warnings
from gridbazaar.results.files import MANIFEST, SUMMARY, discard, write_files
from gridbazaar.results.result import Result

log = logging.getLogger(__name__)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def write_statement(
    folder: Path,
    spec: AgentSpec,
    setting: Setting,
    ending: Ending,
    days: Sequence[DayOutcome],
    history: History,
    **more: object,
) -> None:
    """Write an agent's results. If it booked no day, earlier results are left as they are."""
    if not days:
        return
    history, setting = by_day(history, setting.time), setting.daily()
    found = list(tables.entries(days, [spec.name], {spec.name: spec}, {spec.name: history}))
    slots = tables.SlotTables(setting.time)
    written = {
        "prices": tables.prices(slots, days),
        "schedules": tables.schedules(slots, found),
        "bills": tables.bills(days, {spec.name: spec.type}),
        "devices": tables.devices(found, setting.time.hours),
        "states": tables.states(slots, found),
        **tables.own_tables(slots, setting, found),
    }
    if len(unmet := unmet_table(slots, found)):
        written["unmet"] = unmet
        if isinstance(warnings := more.get("warnings"), list):
            for warning in unmet_warnings(unmet, setting.units):
                log.warning("agent '%s': %s", spec.name, warning)
                more["warnings"] = [*warnings, warning]
    summary = {
        "format": FORMAT,
        "name": setting.name,
        "agent": spec.name,
        "run": ending.run,
        "status": ending.status,
        "reason": ending.reason,
        "days_settled": len(days),
        **more,
        "cost": float(written["devices"]["cost"].sum()),
        "paid": float(written["bills"]["paid"].sum()),
    }
    write_files(folder, written, {SUMMARY: json.dumps(summary, indent=2)})


def write_replay_of(
    folder: Path, spec: AgentSpec, setting: Setting, ending: Ending, booked: Sequence[Booked]
) -> None:
    time, history, days = setting.time, history_of(booked), list[DayOutcome]()
    settled = len(time.periods) if ending.status == "converged" else ending.day or 0
    missed = sorted({time.period(number).day for number in range(settled) if number not in history})
    if missed:
        shown = some_names([*map(str, missed)], quote="")
        log.warning("agent '%s' has no bill for day %s", spec.name, shown)
    for one in booked:
        if one.bill and history.keys() >= {*time.day_around(one.day)}:
            add_period(days, as_day(one.bill, setting))
    write_statement(folder, spec, setting, ending, days, history, missing_days=missed)


def write_live_day(folder: Path, own_folder: Path, booked: Sequence[Booked]) -> None:
    """Write the periods of one live day as a run. One on its own plan has no price and no bill."""
    read = [one.inputs for one in booked if one.inputs]
    setting, spec = day_of(read[-1], own_folder, booked[-1].day)
    time, horizon = setting.time, setting.daily().horizon().without_lookahead()
    devices = tuple(device.during(horizon) for device in spec.devices)
    history: History = {one.day: [one.plans[d.name] for d in devices] for one in booked}
    periods, bills = time.day_around(booked[-1].day), {b.day: b.bill for b in booked if b.bill}
    plans, days = plans_over(history, time, periods), list[DayOutcome]()
    net = sum((plan.power for plan in plans), horizon.zeros())
    for number in periods:
        power = net[time.period(number).first :]
        address: dict[str, Any] = {"run": "", "day": number, "round": 0, "agent": spec.name}
        unbilled = Bill(**address, power=power, price=power * np.nan, paid=0.0, items={})
        add_period(days, replace(as_day(bills.get(number, unbilled), setting), day=0))
    warnings = [text for one in read for text in one.warnings]
    warnings += [text for one in booked for text in one.warnings]
    if bills and (missed := [period_name(n, time)[-5:] for n in periods if n not in bills]):
        warnings.append(f"it has no bill for the intervals from {some_names(missed, quote='')}")
    ending = Ending("", "not_converged", booked[0].reason)
    write_statement(
        folder,
        spec.model_copy(update={"devices": devices}),
        as_one_day(setting),
        Ending(bills[max(bills)].run, "converged") if bills else ending,
        days,
        {0: plans},
        days_settled=int(bool(bills)),
        fallback=None if bills else "own_plan",
        warnings=list(dict.fromkeys(warnings)),
        measured=sorted({name for inputs in read for name in inputs.initial}),
        initial=booked[0].opening,
    )


def as_one_day(setting: Setting) -> Setting:
    """The setting of a live day without its look-ahead, as that of an ordinary run."""
    horizon, time = setting.daily().horizon().without_lookahead(), setting.time
    rules = setting.market.during(horizon)
    return setting.model_copy(update={"time": time.one_day(time.first.date()), "market": rules})


def as_day(bill: Bill, setting: Setting) -> DayOutcome:
    """The period as one agent saw it."""
    period = setting.time.period(bill.day)
    closed, traded = period.closed - period.first, period.traded - period.first
    return DayOutcome(
        period.day,
        period.first,
        "converged",
        price={ENERGY: bill.price[:closed]},
        agents=(bill.agent,),
        power=bill.power[None, :closed],
        accounts=Accounts({item: np.array([amount]) for item, amount in bill.items.items()}),
        ahead={ENERGY: bill.price[closed:traded]},
    )


def write_replay(
    own: AgentFolder, operator: Operator, options: ServiceOptions, above: Sequence[Bill]
) -> tuple[Result, Path]:
    """The result includes the bills of agents revoked during the run."""
    spec, history, last = operator.own.spec, operator.own.history, operator.days[-1]
    record = Record(operator.days, operator.rounds, {spec.name: history})
    result = with_parent_bills(_operators_result(own.setting, own.members, spec, record), above)
    saved = result.save(options.out)
    if spec.devices:
        days = [day for day in operator.days if day.status == "converged"]
        ending = Ending(operator.run, last.status, last.reason)
        write_statement(options.own_folder(spec.name), spec, own.setting, ending, days, history)
    return result, saved


def with_parent_bills(result: Result, bills: Sequence[Bill]) -> Result:
    """For an aggregator: what the market above has billed it for each clearing."""
    if bills:
        rows = [{"clearing": bill.day, "paid": bill.paid, **bill.items} for bill in bills]
        result.tables["parent_bills"] = pd.DataFrame(rows).fillna(0.0)
    return result


def _operators_result(
    setting: Setting, listed: Iterable[Member], spec: AgentSpec, record: Record
) -> Result:
    """Of the operator's own devices, only a network is shown."""
    members = {member.name: member for member in listed}
    for name in {name for day in record.days for name in day.agents} - members.keys():
        members[name] = Member(name=name, kind="household")
    if network_among(spec.devices):
        members[spec.name] = spec
    else:
        record = replace(record, histories={})
    return operator_result(setting, list(members.values()), record, "deployment")


def live_result(own: AgentFolder, run: str, day: SettledPeriod, read: Sequence[Inputs]) -> Result:
    """The day's result, in the form of an ordinary run of that one day."""
    number, (setting, spec) = day.outcome.day, day_of(read[-1], own.folder, day.number)
    horizon = setting.daily().horizon().without_lookahead()
    spec = spec.model_copy(update={"devices": tuple(d.during(horizon) for d in spec.devices)})
    rounds = [replace(one, day=0) for one in day.rounds]
    record = Record([replace(day.outcome, day=0)], rounds, {spec.name: {0: day.plans}})
    members = [member for inputs in read for member in read_members(inputs.file)]
    result = _operators_result(as_one_day(setting), members, spec, record)
    estimated = result.summary.setdefault("estimated", [])
    result.summary["live"] = {"day": number, "run": run}
    result.summary["fallback"] = None if result.converged else "own_plan"
    result.summary["warnings"] += dict.fromkeys(text for one in read for text in one.warnings)
    if estimated:
        result.summary["warnings"].append(
            f"the data of {listing(estimated)} was late or unusable, and was estimated"
        )
    return result


def day_folder(out: Path, day: date) -> Path:
    return out / "days" / day.isoformat()


def write_day(out: Path, day: date, keep: int, write: Callable[[Path], object]) -> None:
    """Write a day's folder atomically, and remove all but the latest `keep` days."""
    folder, partial = day_folder(out, day), out / ".day-being-written"
    if folder.exists():
        write(folder)
        return
    try:
        shutil.rmtree(partial, ignore_errors=True)
        write(partial)
        for path in partial.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        folder.parent.mkdir(exist_ok=True)
        partial.rename(folder)
    except OSError as error:
        raise GridbazaarError(f"cannot write results to {folder}: {error.strerror}") from None
    # Days are counted rather than dated, so that a clock that jumps ahead cannot remove them all.
    ours = (path.parent for path in folder.parent.glob(f"*/{MANIFEST}"))
    for old in sorted(one for one in ours if _DATE.fullmatch(one.name) and one <= folder)[:-keep]:
        discard(old)
