"""What an agent and the operator must agree on before they trade."""

import hashlib
import json
from collections.abc import Mapping

from gridbazaar.common.errors import InputError
from gridbazaar.market.setting import Setting
from gridbazaar.time.timeline import spoken

EDITION = "edition"


def terms_of(setting: Setting, edition: str = "") -> dict[str, str]:
    """The parts of a setting that give bids their meaning. Tolerances and deadlines do not."""
    time = setting.time
    # Part of a term that every release compares, as an older one would take a period for a day.
    every = f", cleared every {spoken(time.intraday.total_seconds())}" if time.intraday else ""
    terms = {
        "time.start": time.first.isoformat() if time.start else None,
        "time.zone": time.zone,
        "time.step": spoken(time.step.total_seconds()),
        "time.slots": time.slots,
        "time.days": "live" if time.live else f"{time.days}{every}" if time.days else None,
        "time.lookahead": None if time.slots else time.lookahead,
        "units.power": setting.units.power,
        "units.currency": setting.units.currency,
        "market.mechanism": setting.market.mechanism_name,
        "market.reserve": None if setting.market.reserve is None else "set",
        "name": setting.name,
        "seed": setting.seed,
    }
    written = {name: "not set" if value is None else str(value) for name, value in terms.items()}
    return written | {EDITION: edition} if edition else written


def fingerprint(setting: Setting, broker_key: str) -> str:
    """A digest of what must not change during a run. Members, tolerances and deadlines may."""
    time = setting.time
    fixed = [broker_key, setting.market.mechanism, setting.units.price]
    fixed += [time.first.isoformat(), f"{time.hours} {time.slots} {time.days} {time.lookahead}"]
    if time.live:
        fixed.append(f"live in {time.zone}")
    if time.intraday:
        fixed.append(f"every {time.intraday}")
    return hashlib.sha256(json.dumps(fixed).encode()).hexdigest()


def require_same(own: Mapping[str, str], market: Mapping[str, str]) -> None:
    """Refuse differing terms. A term that only one side knows, as in another release, is
    ignored.
    """
    for name, value in own.items():
        if market.get(name, value) == value:
            continue
        cause = (
            "its devices or series were changed by another deploy"
            if name == EDITION
            else f"its {name} is {value}, but the market's is {market[name]:.100}"
        )
        raise InputError(f"{cause}; use a folder from the same deploy as the operator's")
