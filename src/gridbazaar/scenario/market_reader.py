"""Reading a scenario's `market`: its mechanism, its charges and its sharing."""

from pathlib import Path
from typing import Any

from gridbazaar.common.errors import InputError, located
from gridbazaar.common.fields import SeriesSource, folded
from gridbazaar.common.plugins import as_input_error, load_class
from gridbazaar.common.validation import as_list, as_mapping, validated
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.sharing import Sharing
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import Setting
from gridbazaar.scenario.agent_reader import class_and_fields
from gridbazaar.scenario.catalogue import CHARGES, MECHANISMS


def read_market(written: object, series: SeriesSource, folder: Path) -> dict[str, Any]:
    """The section's fields, with the mechanism's name as we spell it and the charges read."""
    with located("market"):
        market = {} if written is None else as_mapping(written)
        if isinstance(given := market.get("mechanism"), str):
            market["mechanism"] = {folded(n): n for n in MECHANISMS}.get(folded(given), given)
        if "charges" in market:
            with located("charges"):
                entries = enumerate(as_list(market["charges"] or []), start=1)
                market["charges"] = [_charge(*entry, series, folder) for entry in entries]
        if market.get("sharing") is not None:
            with located("sharing"):
                market["sharing"] = validated(Sharing, market["sharing"], series)
    return market


def load_mechanism(setting: Setting, folder: Path | None) -> Mechanism:
    with located("market.mechanism"):
        kind = setting.market.mechanism
        if isinstance(kind, str):
            kind = load_class(kind, Mechanism, folder, MECHANISMS)
        if not (isinstance(kind, type) and issubclass(kind, Mechanism)):
            raise InputError(f"should be a name, module:Class or a Mechanism class, not {kind!r}")
        with as_input_error():
            return kind()


def _charge(place: int, entry: object, series: SeriesSource, folder: Path) -> Charge:
    with located(f"charge {place}"):
        model, fields = class_and_fields(entry, Charge, CHARGES, folder)
    with located(f"charge '{fields['name']}'"), as_input_error():
        return validated(model, fields, series)
