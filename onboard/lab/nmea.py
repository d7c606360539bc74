"""Rewriting a receiver's sentences: to another date, or to another place."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from onboard.lab.sim.receiver import position_fields, sentence
from onboard.sensors.sentences import SENTENCE

EARTH_M = 6.371e6
_PLACE_AT = {"GGA": 2, "GNS": 2, "RMC": 3}


def _edited(data: bytes, edit: Callable[[str, list[str]], None]) -> bytes:
    def one(found: re.Match[bytes]) -> bytes:
        fields = found[1].decode().split(",")
        try:
            edit(found[2].decode(), fields)
        except (ValueError, IndexError):  # a void sentence
            return found[0]
        return sentence(",".join(fields)).rstrip()

    return SENTENCE.sub(one, data)


def redated(data: bytes, by_s: int) -> bytes:
    def edit(kind: str, fields: list[str]) -> None:
        if kind not in ("GGA", "GNS", "RMC", "GST", "ZDA"):
            return
        date = {"RMC": lambda: fields[9], "ZDA": lambda: fields[2] + fields[3] + fields[4][2:]}.get(kind, str)()
        then = datetime.strptime((date or "010100") + fields[1][:6], "%d%m%y%H%M%S").replace(tzinfo=UTC)
        then += timedelta(seconds=by_s)
        fields[1] = f"{then:%H%M%S}{fields[1][6:]}"
        if date and kind == "RMC":
            fields[9] = f"{then:%d%m%y}"
        elif date:
            fields[2:5] = f"{then:%d %m %Y}".split()

    return _edited(data, edit)


def displaced(data: bytes, east_m: float, north_m: float) -> bytes:
    def edit(kind: str, fields: list[str]) -> None:
        if at := _PLACE_AT.get(kind):
            lat, lon = degrees_of(*fields[at : at + 2]), degrees_of(*fields[at + 2 : at + 4])
            lon += math.degrees(east_m / EARTH_M / math.cos(math.radians(lat)))
            fields[at : at + 4] = [position_fields(lat + math.degrees(north_m / EARTH_M), math.remainder(lon, 360))]

    return _edited(data, edit)


def degrees_of(text: str, side: str) -> float:
    degrees, minutes = divmod(float(text), 100)
    return (degrees + minutes / 60) * (-1 if side in ("S", "W") else 1)
