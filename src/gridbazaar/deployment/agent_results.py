"""A deployed agent's own results, with the devices and costs that the operator never sees."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from gridbazaar.agents.participant import History
from gridbazaar.broker.agent_client import Ending
from gridbazaar.ledger.charges.base import Accounts
from gridbazaar.market.outcome import DayOutcome
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import ENERGY, Bill
from gridbazaar.results import tables
from gridbazaar.results.data import FORMAT
from gridbazaar.results.files import SUMMARY, write_files
from gridbazaar.results.unmet import unmet_table

if TYPE_CHECKING:
    from gridbazaar.deployment.live.books import Booked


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


def write_live_day(folder: Path, spec: AgentSpec, setting: Setting, booked: "Booked") -> None:
    """Write one live day as a run. A day on the agent's own plan has no price and no bill."""
    horizon, setting = setting.horizon().without_lookahead(), as_one_day(setting)
    devices = tuple(device.during(horizon) for device in spec.devices)
    plans = [booked.plans[device.name] for device in devices]
    bill = booked.bill or Bill(
        run="",
        day=0,
        round=0,
        agent=spec.name,
        power=sum((plan.power for plan in plans), horizon.zeros()),
        price=horizon.full(np.nan),
        paid=0.0,
        items={},
    )
    write_statement(
        folder,
        spec.model_copy(update={"devices": devices}),
        setting,
        Ending(bill.run, "converged" if booked.bill else "not_converged", booked.reason),
        [as_day(replace(bill, day=0), setting)],
        {0: plans},
        days_settled=int(booked.bill is not None),
        fallback=None if booked.bill else "own_plan",
        warnings=booked.inputs.warnings,
        measured=sorted(booked.inputs.initial),
        initial=booked.opening,
    )


def as_one_day(setting: Setting) -> Setting:
    """The setting of a live clearing without its look-ahead, as that of an ordinary run."""
    horizon, time = setting.horizon().without_lookahead(), setting.time
    rules = setting.market.during(horizon)
    return setting.model_copy(update={"time": time.one_day(time.first.date()), "market": rules})


def as_day(bill: Bill, setting: Setting) -> DayOutcome:
    """The day as one agent saw it."""
    horizon = setting.horizon(bill.day)
    settled = slice(horizon.settled)
    return DayOutcome(
        bill.day,
        horizon.first,
        "converged",
        price={ENERGY: bill.price[settled]},
        agents=(bill.agent,),
        power=bill.power[None, settled],
        accounts=Accounts({item: np.array([amount]) for item, amount in bill.items.items()}),
    )
