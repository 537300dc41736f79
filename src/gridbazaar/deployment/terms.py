"""What an agent and the operator must agree on before they trade."""

from collections.abc import Mapping

from gridbazaar.common.errors import InputError
from gridbazaar.market.setting import Setting
from gridbazaar.time.timeline import spoken

EDITION = "edition"


def terms_of(setting: Setting, edition: str = "") -> dict[str, str]:
    """The parts of a setting that give bids their meaning. Tolerances and deadlines do not."""
    time = setting.time
    terms = {
        "time.start": time.first.isoformat() if time.start else None,
        "time.zone": time.zone,
        "time.step": spoken(time.step.total_seconds()),
        "time.slots": time.slots,
        "time.days": "live" if time.live else time.days,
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
