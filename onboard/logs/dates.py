"""Dates as loggers write them. None carries a zone, so all count as UTC; aligning the clocks finds the zone."""

import re
from datetime import UTC, datetime

# By their first letters, in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    *("jan|ene|gen", "feb|f.{1,2}v", "mar|m.{1,2}r|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic|d.{1,2}c"),
)
_VECTOR = re.compile(r"(\S+)\s+(\d\d?)\s+(\d\d?):(\d\d):(\d\d(?:\.\d+)?)\s*([ap]m)?\s+(\d{4})", re.I)


def unix_s(year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: float = 0.0) -> float:
    return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + second


def iso_date_s(text: str) -> float:
    moment = datetime.fromisoformat(text.replace("/", "-"))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def vector_date_s(text: str) -> float | None:
    """From "Sam Sep 30 03:06:13.191 pm 2017"."""
    if found := _VECTOR.search(text):
        name, day, hour, minute, second, half, year = found.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half and int(hour) <= 12 else int(hour)
        for month, pattern in enumerate(_MONTHS, 1):
            if re.match(pattern, name, re.I):
                return unix_s(int(year), month, int(day), hours, int(minute), float(second))
    return None
