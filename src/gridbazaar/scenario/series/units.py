"""The units that files and scenarios state, and their conversion to the scenario's own."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from math import isclose

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import Units
from gridbazaar.scenario.series.schema import Scaled

_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CODES = "eur|usd|gbp|aud|nzd|cad|chf|dkk|nok|sek|pln|czk|huf|ron|zar|inr|jpy|cny|brl|mxn|sgd|krw"
_SYMBOLS = {"€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "₹": "inr", "zł": "pln"}
_SYMBOLS |= {"r": "zar", "kr": "dkk nok sek isk", "¥": "jpy cny"}
_SYMBOLS |= {"$": "usd aud nzd cad sgd hkd mxn clp cop ars twd"}
_HUNDREDTHS = {"c": "", "ct": "", "cent": "", "cents": "", "¢": "", "p": "gbp", "pence": "gbp"}
_HUNDREDTHS |= {"rp": "chf", "öre": "sek", "øre": "dkk nok"}
_MONEY = "|".join([_CODES, *map(re.escape, sorted(_SYMBOLS | _HUNDREDTHS, key=len, reverse=True))])
_START, _END = r"(?<![^\W\d_])", r"(?![^\W\d_])"
_PRICE = re.compile(
    rf"(?:{_START}({_MONEY}|[a-z]{{3}}(?=\s?/))|([$€£¥]))\.?[\s_]*(?:/|per|[\s_])[\s_]*([kmg]?)wh{_END}"
)
_ELECTRIC = re.compile(
    r"(?<![\d/])([kmg]?)w(h?)(?![^\W_])(?:\s?/\s?(hh|h|\d+\s?min|interval|day)\b)?(?!\s?/)"
)
# A lone W outside brackets could as well mean a building's west wing.
_WATTS = re.compile(r"(?:^|[(\[]|\b(?:in|en) |(?:power|load|pv|output|demand|leistung)[\s_])$")
_SPELLINGS = [
    (re.compile(spelling), usual)
    for spelling, usual in {
        r"(?<![a-z])(?:(k)ilo|(m)ega|(g)iga)[ -]?(?=watt)": r"\1\2\3",
        r"(?<![a-z])([kmg]?)watt?s?[ _-]?(?:hours?|stunden?|heures?|uur|timm?[ae]r?)(?![^\W_])": (
            r"\1wh"
        ),
        r"(?<![a-z])([kmg])watts?\b": r"\1w",
        r"(?<![^\W_])watts?\b": "(w)",
        r"(?<![^\W_])к[вb]т": "kw",
        r"(?<![^\W_])м[вb]т": "mw",
        r"(?<![^\W_])вт": "w",
        r"(?<![a-z])([kmg]?)w(?:[·⋅*.-]?(?:hrs?|h|ч|год)|hs|(?<=[kmg]w) h)(?![^\W_])": r"\1wh",
        r"(?<![a-z])(?:euro? ?cents?|[ce]€|€ ?c(?:t|ents?)?|cts|snt|centimes?)(?=\.? ?/)": "ct",
        r"(?<![a-z])ore(?= ?/)": "øre",
        r"(?<![a-z])(?:us|au?|nz|ca?)\$": "$",
        r"\b(?:pro|par|por|je)(?= [kmg]?wh)": "per",
        r"(?<![a-z])(?:deg(?:rees?|r[eé]s|\.)?|grad(?:os|en)?|°)[ _]?([cfk])(?![^\W_])": r"°\1",
        r"(?:(?<![a-z])(?:deg\w*|grad\w*|°) ?)?(?:(c)elsius|(f)ahrenheit)": r"°\1\2",
        r"(?<=[wj])(h?)(?:[ .·]m(?:\^|\*\*)?[-−]2|(?: ?/ ?| per )(?:m\^?2|s?qm))": r"\1/m2",
        r"(temp.*[(\[])([cf])(?=[)\]])": r"\1°\2",
        r"(temp.*[(\[])k(?=[)\]])": r"\1°k",
        r"(?<=[(\[])m3(?=[)\]])": "cubic metres",
        r"(?<=[(\[])(?:kn|kts?)(?=[)\]])|(?<![a-z])(?:knoten|knot)\b": "knots",
        r"(current ?[(\[])a(?=[)\]])": r"\1amps",
        r"\b(?:mp/h|mi/h|miles per hour)": "mph",
        r"\b(?:km/hr|km h-1|kilomet\w+ per hour)": "km/h",
        r"\b(?:m[ .]s(?:\^|\*\*)?[-−]1|m/sec|met(?:er|re)s(?:/| per )second)": "m/s",
    }.items()
]


@dataclass(frozen=True)
class WrittenUnit:
    label: str
    kind: str
    """power, price, or what else it measures."""
    factor: float = 1.0
    """To kW, to the currency per kWh, or to the usual unit of its kind."""
    per_row: bool = False
    """An energy: it becomes a power when it is divided by its row's hours."""
    currencies: str = ""
    """The currencies that it may be in; any if empty."""
    zero: float = 0.0

    def agrees_with(self, other: "WrittenUnit") -> bool:
        mine, theirs = set(self.currencies.split()), set(other.currencies.split())
        alike = (self.kind, self.factor, self.per_row) == (other.kind, other.factor, other.per_row)
        return alike and (not mine or not theirs or bool(mine & theirs))

    def is_in(self, currency: str) -> bool:
        return not self.currencies or not set(currency_codes(currency)).isdisjoint(
            self.currencies.split()
        )

    def factor_to(self, units: Units) -> float:
        kilo = _KILO[units.power[0].lower()]
        return self.factor * {"power": 1 / kilo, "price": kilo}.get(self.kind, 1.0)

    def convert(self, values: Array, units: Units) -> Array:
        # Dividing by 1000 gives the decimals that people expect; multiplying by 0.001 does not.
        factor, values = self.factor_to(units), values - self.zero
        divisor = round(1 / factor)
        return values / divisor if isclose(divisor * factor, 1) else values * factor


_OTHER = {
    "w/m2": WrittenUnit("W/m²", "irradiance"),
    "kw/m2": WrittenUnit("kW/m²", "irradiance", 1e3),
    "wh/m2": WrittenUnit("Wh/m²", "irradiance", per_row=True),
    "kwh/m2": WrittenUnit("kWh/m²", "irradiance", 1e3, per_row=True),
    "j/m2": WrittenUnit("J/m²", "irradiance", 1 / 3600, per_row=True),
    "j/cm2": WrittenUnit("J/cm²", "irradiance", 1e4 / 3600, per_row=True),
    "kj/m2": WrittenUnit("kJ/m²", "irradiance", 1e3 / 3600, per_row=True),
    "mj/m2": WrittenUnit("MJ/m²", "irradiance", 1e6 / 3600, per_row=True),
    "m/s": WrittenUnit("m/s", "speed"),
    "km/h": WrittenUnit("km/h", "speed", 1 / 3.6),
    "mph": WrittenUnit("mph", "speed", 0.44704),
    "knots": WrittenUnit("knots", "speed", 1852 / 3600),
    "°c": WrittenUnit("°C", "temperature"),
    "°f": WrittenUnit("°F", "temperature", 5 / 9, zero=32),
    "°k": WrittenUnit("K", "temperature", zero=273.15),
    "kvarh": WrittenUnit("kvarh", "reactive energy"),
    "kvar": WrittenUnit("kvar", "reactive power"),
    "kva": WrittenUnit("kVA", "apparent power"),
    "kvah": WrittenUnit("kVAh", "apparent energy"),
    "万kw": WrittenUnit("万kW", "power", 1e4),
    "万kwh": WrittenUnit("万kWh", "power", 1e4, per_row=True),
    "therms": WrittenUnit("therms", "gas"),
    "cubic metres": WrittenUnit("m³", "volume"),
    "amps": WrittenUnit("A", "current"),
    "%": WrittenUnit("%", "share"),
}
WEATHER = {"irradiance": "W/m²", "speed": "m/s", "temperature": "°C"}
"""The unit to which each kind of weather is converted."""
_OTHER_IN_TEXT = re.compile(
    rf"(\b(?:0[.,]1|1/10|tenths of) ?)?(?:{_START}|(?=°))({'|'.join(map(re.escape, _OTHER))})(?!\w)"
)
# These could as well be the names of meters.
_LETTERS = {"c": "°c", "oc": "°c", "f": "°f", "k": "°k", "kelvin": "°k"}
_LETTERS |= {"kmh": "km/h", "kph": "km/h", "kmph": "km/h", "ms": "m/s", "ms1": "m/s", "mps": "m/s"}
_LETTERS |= dict.fromkeys(("kn", "kt", "kts"), "knots")
_LETTERS |= {name.replace("/", ""): name for name in _OTHER if "/" in name or name == "mph"}


def unit_named(written: str) -> WrittenUnit:
    """The unit that a scenario states."""
    text = _plain(written).strip("()[] ")
    if text.startswith("0.1 ") and (tenths := unit_in(text)) and tenths.kind in WEATHER:
        return tenths
    known = _OTHER.get(_LETTERS.get(text, text))
    known = known or _electric(_ELECTRIC.fullmatch(text))
    if known := known or _price(_PRICE.fullmatch(text)):
        return known
    raise InputError(
        f"unit: unknown unit '{written}'; write a power (W, kW, MW), an energy (Wh, kWh, MWh) "
        "or a price (EUR/MWh, ct/kWh), or a unit of weather (W/m2, m/s, km/h, °C, °F)"
    )


def unit_in(header: str) -> WrittenUnit | None:
    """The unit that a column's name gives, if it gives one. Brackets are looked at first."""
    text = _plain(header)
    for part in [*re.findall(r"[(\[][^)\]]*", text), text]:
        if price := _price(_PRICE.search(part)):
            return price
        if other := _OTHER_IN_TEXT.search(part):
            unit = _OTHER[other[2]]
            if other[1] and unit.kind in WEATHER:
                return WrittenUnit(
                    f"0.1 {unit.label}",
                    unit.kind,
                    unit.factor / 10,
                    unit.per_row,
                    zero=unit.zero * 10,
                )
            return unit
        for match in reversed(list(_ELECTRIC.finditer(part))):
            before = part[: match.start()]
            joined = before[-1:].isalpha() and match[1] not in ("k", "m")
            if not joined and (match[1] or match[2] or _WATTS.search(before)):
                return _electric(match)
    return None


def unit_by_letter(header: str, kind: str) -> WrittenUnit | None:
    """The unit in a name such as `temp_f`, which is one only if the column's kind is known."""
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", header).lower())
    endings = (_LETTERS.get("".join(words[-count:])) for count in (3, 2, 1))
    return next((_OTHER[name] for name in endings if name and _OTHER[name].kind == kind), None)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit or a currency, and nothing else."""
    text = _plain(cell).removeprefix("in ").strip("()[] ")
    whole = _PRICE.fullmatch(text) or _ELECTRIC.fullmatch(text) or re.fullmatch(_MONEY, text)
    return bool(whole) or text in _OTHER


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", text)).strip().lower()
    for spelling, usual in _SPELLINGS:
        text = spelling.sub(usual, text)
    return re.sub(r"(?<![^\W_])([kmg])[ _](?=wh?\b)", r"\1", text)


def _electric(match: re.Match[str] | None) -> WrittenUnit | None:
    if match is None:
        return None
    prefix, energy = match[1], bool(match[2]) and match[3] != "h"
    label = f"{prefix if prefix == 'k' else prefix.upper()}W{'h' * energy}"
    return WrittenUnit(label, "power", _KILO[prefix], per_row=energy)


def _price(match: re.Match[str] | None) -> WrittenUnit | None:
    if match is None:
        return None
    money, prefix = match[1] or match[2], match[3]
    minor = money in _HUNDREDTHS
    per = f"{prefix if prefix == 'k' else prefix.upper()}Wh"
    return WrittenUnit(
        f"{money if minor or money in _SYMBOLS else money.upper()}/{per}",
        "price",
        1 / _KILO[prefix] / (100 if minor else 1),
        currencies=_HUNDREDTHS[money] if minor else " ".join(currency_codes(money)),
    )


def currency_codes(currency: str) -> list[str]:
    return _SYMBOLS.get(_plain(currency), _plain(currency)).split()


@dataclass(frozen=True)
class Conversion:
    units: Units
    unit: WrittenUnit | None
    """None where the values are taken as they are."""
    label: str
    origin: str
    """Who says so: the `scenario` or the `file`; or it is `assumed`."""
    warnings: tuple[str, ...] = ()

    @property
    def per_row(self) -> bool:
        return self.unit is not None and self.unit.per_row

    def converted(self, values: Array) -> Array:
        return self.unit.convert(values, self.units) if self.unit else values


def _left_to_scale(unit: WrittenUnit, scale: float | None) -> list[str]:
    """A `scale` on weather is as likely to be the user's own conversion as a further factor."""
    usual = WEATHER.get(unit.kind, unit.label)
    if unit.label == usual or isclose(scale or 0, unit.factor, rel_tol=0.01):
        return []
    return [
        f"its {unit.label} is not converted, since it has a `scale`; set `unit: {unit.label}` to "
        f"convert it to {usual} first"
    ]


def settle_unit(form: Scaled, found: WrittenUnit | None, quantity: str, units: Units) -> Conversion:
    """`found` is the unit that the file gives, and `quantity` may be a kind of weather."""
    stated = unit_named(form.unit) if form.unit else None
    if found and quantity == "price" and found.per_row and found.kind == "power":
        found = WrittenUnit(f"per {found.label}", "price", 1 / found.factor)  # As in "Price (MWh)".
    wanted, warnings = (
        ({"power": units.power, "price": units.price} | WEATHER).get(quantity, ""),
        [],
    )
    if stated and found and not stated.agrees_with(found):
        warnings.append(
            f"the file says {found.label}, but `unit` says {stated.label}, which is used"
        )
    if (unit := stated or found) is None:
        return Conversion(units, None, wanted, "assumed")
    origin = "scenario" if stated else "file"
    if quantity == "other" or (quantity in WEATHER and unit.kind == quantity):
        is_used = stated or (unit.kind in WEATHER and form.scale is None)
        warnings += [] if is_used else _left_to_scale(unit, form.scale)
        return Conversion(units, unit if is_used else None, unit.label, origin, tuple(warnings))
    if unit.kind != quantity:
        problem = f"{unit.label} is not a unit of {quantity}" + " or energy" * (quantity == "power")
        if quantity in WEATHER and unit.kind not in WEATHER and not stated:
            return Conversion(units, None, wanted, "assumed", (problem,))
        if stated or form.scale is None:
            advice = f"check `column`, or set `scale` to the factor that turns it into {wanted}"
            raise InputError(problem if stated else f"{problem}; {advice}")
        return Conversion(units, None, unit.label, origin, (f"{problem}; only `scale` is applied",))
    if not unit.is_in(units.currency) and form.scale is None:
        raise InputError(
            f"is in {unit.label}, but the scenario is in {units.currency}; "
            "change units.currency, or give the exchange rate alone as `scale`: "
            "the rest of the unit is converted"
        )
    return Conversion(units, unit, unit.label, origin, tuple(warnings))
