"""The periods of a live day as the operator keeps them: joined into one, or lapsed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridbazaar.agents.history import plans_over
from gridbazaar.deployment.live.clock import period_name
from gridbazaar.ledger.accounts import Accounts
from gridbazaar.market.outcome import DayOutcome, SettledPeriod, add_period
from gridbazaar.protocols.messages import Tariff
from gridbazaar.time.timeline import Timeline


def joined(parts: Sequence[SettledPeriod], time: Timeline) -> SettledPeriod:
    """A day's periods from its first on, under the first's number and with nothing left open."""
    if len(parts) == 1:
        return parts[0]
    days: list[DayOutcome] = []
    for part in parts:
        add_period(days, part.outcome)
    played = (one for part in parts for one in part.rounds)
    rounds = [replace(one, round=number) for number, one in enumerate(played, start=1)]
    periods = range(parts[0].number, parts[-1].number + 1)
    plans = plans_over({part.number: part.plans for part in parts if part.plans}, time, periods)
    return SettledPeriod(days[0], rounds, {}, list(plans), np.empty((0, 0)), None, periods.start)


def lapsed(failed: SettledPeriod, last: SettledPeriod, time: Timeline) -> SettledPeriod:
    """A later period that could not even be delivered as traded, since a member was cut off.

    Nothing is billed for its slots. The positions in the later ones stand.
    """
    period, before = time.period(failed.number), last.outcome
    slots, spent = period.closed - period.first, before.power.shape[1]
    price = {market: prices[spent:] for market, prices in last.price.items()}
    tariffs = {n: Tariff(t.buy[spent:], t.sell[spent:], t.slope) for n, t in last.tariffs.items()}
    accounts = Accounts(
        {"bought": np.zeros(len(before.agents))},
        months=dict.fromkeys(before.accounts.months, slots),
        tariffs={n: {"buy": t.buy[:slots], "sell": t.sell[:slots]} for n, t in tariffs.items()},
    )
    note = (
        f"the clearing for {period_name(failed.number, time)} failed, so nothing is billed for "
        f"that interval, and members followed their own plans: {failed.outcome.reason}"
    )
    outcome = replace(
        failed.outcome,
        status="converged",
        reason="",
        details={},
        price={market: prices[:slots] for market, prices in price.items()},
        agents=before.agents,
        power=np.zeros((len(before.agents), slots)),
        accounts=accounts,
        outlook=before.outlook,
        notes=[note],
    )
    held = last.positions if period.closed < period.traded else None
    return replace(
        failed,
        outcome=outcome,
        price=price,
        amounts=last.amounts[:, spent:],
        positions=held and held.at(slice(slots, None)),
        tariffs=tariffs,
    )
