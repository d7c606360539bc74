"""Units as DBCs spell them."""

import math
import re
from enum import Enum

DEG = math.pi / 180
STANDARD_G = 9.80665
KNOT_M_S = 1852 / 3600


class Quantity(Enum):
    """Each maps plain spellings to SI. The first is the one that errors suggest."""

    ACCELERATION = (
        *(("m/s2", 1.0), ("m/s/s", 1.0), ("mps2", 1.0), ("ms-2", 1.0), ("m/ss", 1.0)),
        *(("g", STANDARD_G), ("mg", STANDARD_G / 1000), ("cm/s2", 0.01), ("mm/s2", 0.001), ("ft/s2", 0.3048)),
    )
    RATE = (
        *(("deg/s", DEG), ("dps", DEG), ("degs-1", DEG), ("mdps", DEG / 1000), ("mdeg/s", DEG / 1000)),
        *(("rad/s", 1.0), ("rads-1", 1.0), ("mrad/s", 0.001)),
    )
    SPEED = (
        *(("km/h", 1 / 3.6), ("kph", 1 / 3.6), ("kmh", 1 / 3.6), ("kmph", 1 / 3.6), ("mph", 0.44704)),
        *(("mi/h", 0.44704), ("m/s", 1.0), ("mps", 1.0), ("ms-1", 1.0), ("cm/s", 0.01), ("mm/s", 0.001)),
        *(("kn", KNOT_M_S), ("kt", KNOT_M_S), ("kts", KNOT_M_S), ("knots", KNOT_M_S)),
    )
    ANGLE = (("deg", DEG), ("rad", 1.0))
    LENGTH = (("m", 1.0), ("cm", 0.01), ("mm", 0.001), ("km", 1000.0), ("ft", 0.3048))
    TIME = (("s", 1.0), ("ms", 0.001), ("us", 1e-6))

    @property
    def example(self) -> str:
        return str(self.value[0][0])

    def factor(self, unit: str) -> float | None:
        """What takes a value in this unit to SI, or None if it is no unit of this quantity."""
        return dict(self.value).get(_plain(unit))


_WORDS = (
    # Â and U+FFFD are what is left of ° and ² in a file that was once saved in the wrong encoding.
    (r"â", ""),
    (r"(?<=/s)\ufffd", "2"),
    (r"²|squared|\*\*2", "2"),
    (r"⁻", "-"),
    (r"¹", "1"),
    (r"[°º˚]|^\ufffd(?=/)|degrees?|\bgrad\b", "deg"),
    (r"radians?", "rad"),
    (r"met(er|re)s?", "m"),
    (r"kilo", "k"),
    (r"milli", "m"),
    (r"[µμ]", "u"),
    (r"seconds?|secs?|sek", "s"),
    (r"hours?|hr", "h"),
    (r"miles?", "mi"),
    (r"per", "/"),
    (r"s\*s", "s2"),
    (r"[\s^_*·.()\[\]]", ""),
)


def _plain(unit: str) -> str:
    text = unit.lower()
    for pattern, plain in _WORDS:
        text = re.sub(pattern, plain, text)
    return text
