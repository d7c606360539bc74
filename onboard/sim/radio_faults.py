"""Applies faults to the simulated radio: to its antennas and its path, and to its readings."""

import math
import random
from collections.abc import Sequence

from msgspec.structs import replace

from onboard.core.events import Reading
from onboard.sim.faults import RadioFault
from onboard.sim.radio.model import Knock, Obstacle, RadioModel

WILD_DB = (-20.0, 40.0)  # Most wild levels are ones that a radio could mean, as those are the hard ones.
ABSURD = (None, math.nan, math.inf, -128.0, 255.0)


def with_faults(model: RadioModel, car: str, faults: Sequence[RadioFault]) -> RadioModel:
    """With these obstacles, and these knocks to a car."""
    obstacles = [Obstacle(f.at_s, f.for_s, f.amount) for f in faults if f.kind == "obstacle"]
    knocks = [Knock(f.at_s, car, (0.0, 0.0, f.amount)) for f in faults if f.kind == "knock"]
    return replace(model, obstacles=(*model.obstacles, *obstacles), knocks=(*model.knocks, *knocks))


class ReadingInjector:
    """For one car's radio."""

    def __init__(self, faults: Sequence[RadioFault], seed: int = 0) -> None:
        self._faults = [fault for fault in faults if fault.kind.startswith("reading_")]
        self._dice = random.Random(seed)
        self._stuck_db: dict[RadioFault, float | None] = {}

    def reading(self, time_s: float, reading: Reading) -> Reading | None:
        """`time_s` counts from the start of the drive. A late reading is stamped with when it comes."""
        for fault in self._faults:
            if not fault.at_s <= time_s < fault.end_s:
                continue
            levels = [reading.snr_db, *reading.probes_db]
            if fault.kind == "reading_loss" and self._dice.random() < fault.amount:
                return None
            if fault.kind == "reading_delay":
                reading = replace(reading, time_s=reading.time_s + fault.amount)
            elif fault.kind == "reading_stuck":
                levels = [self._stuck_db.setdefault(fault, reading.snr_db)] * len(levels)
            elif fault.kind == "reading_wild":
                levels = [self._wild() if self._dice.random() < fault.amount else level for level in levels]
            reading = replace(reading, snr_db=levels[0], probes_db=tuple(levels[1:]))
        return reading

    def _wild(self) -> float | None:
        return self._dice.uniform(*WILD_DB) if self._dice.random() < 0.8 else self._dice.choice(ABSURD)
