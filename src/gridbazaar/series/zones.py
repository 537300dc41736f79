"""The clocks that a file's times can be on: named zones and fixed offsets."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from gridbazaar.timeline import zone_named

OFFSET = r"(?:utc|gmt)?\s?[+-]\d\d?(?::?\d\d)?"
ABBREVIATIONS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2}
ABBREVIATIONS |= {"mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ABBREVIATIONS |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
# In a header "CET" stands for the zone, summer time included.
_HEADER_ZONES = {"cet": "CET", "eet": "EET", "wet": "WET"}
_HEADER_ZONES |= {"utc": "UTC", "gmt": "UTC", "aest": "+10:00"}
_IN_HEADER = re.compile(rf"(?:utc|gmt)\s?[+-][\d:]+|(?<![a-z])(?:{'|'.join(_HEADER_ZONES)})\b|utc$")


def offset_seconds(text: str) -> int | None:
    """The offset that `+01:00`, `UTC+10` or `CEST` stands for."""
    text = text.strip().lower()
    if text in ABBREVIATIONS:
        return ABBREVIATIONS[text] * 3600
    if not re.fullmatch(OFFSET, text):
        return None
    digits = re.sub(r"\D", "", text)
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (-60 if "-" in text else 60) * (hours * 60 + minutes) if hours <= 14 else None


def zone_label(written: str) -> str:
    """A zone's name or an offset, checked."""
    return written if _is_offset(written) else zone_named(written)


def zone_of(label: str) -> tzinfo:
    if _is_offset(label):
        return timezone(timedelta(seconds=offset_seconds(label) or 0))
    return ZoneInfo(label)


def zone_in_header(name: str) -> str | None:
    if not (match := _IN_HEADER.search(name.lower())):
        return None
    return _HEADER_ZONES.get(match[0]) or (match[0].upper() if _is_offset(match[0]) else None)


def _is_offset(label: str) -> bool:
    return ("+" in label or "-" in label) and offset_seconds(label) is not None
