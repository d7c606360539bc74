"""The gain of a beam in any direction: a Gaussian over a floor, an array's true pattern, or a measured one."""

import math

from onboard.sim.radio.world import (
    AZIMUTH,
    COLUMNS,
    CUT_AZIMUTH,
    CUT_DB,
    CUT_FROM,
    CUT_TO,
    ELEVATION,
    FLOOR,
    LOBES_DB,
    PEAK,
    ROWS,
    STEER_LEFT,
    STEER_UP,
    WIDTH_AZ,
    WIDTH_EL,
)
from onboard.support.jit import Array, kernel

NEPERS_PER_DB = math.log(10) / 10
HALVING = 4 * math.log(2)  # a Gaussian beam's loss in nepers, one full width off its centre
FAR_OFF = 35.0  # nepers, at which nothing is left of a main lobe


@kernel
def ratio(level_db: float) -> float:
    return math.exp(NEPERS_PER_DB * level_db)


@kernel
def gain(beams: Array, k: int, cuts: Array, azimuth: float, elevation: float) -> float:
    """Of the beam in row `k`, as a ratio of powers."""
    off = azimuth - beams[k, AZIMUTH]
    if beams[k, COLUMNS]:
        flat = math.cos(elevation)
        ahead = flat * math.cos(off)
        if ahead <= 0:
            return float(beams[k, FLOOR])
        factor = _line_factor(beams[k, COLUMNS], flat * math.sin(off) - beams[k, STEER_LEFT])
        factor *= _line_factor(beams[k, ROWS], math.sin(elevation) - beams[k, STEER_UP])
        return float(max(math.pi * ahead * beams[k, COLUMNS] * beams[k, ROWS] * factor**2, beams[k, FLOOR]))
    off -= math.tau * math.floor(off / math.tau + 0.5)
    peak, floor = beams[k, PEAK], beams[k, FLOOR]
    upward = HALVING * ((elevation - beams[k, ELEVATION]) / beams[k, WIDTH_EL]) ** 2
    if beams[k, CUT_TO]:
        measured_db, lobes_db = _cut(cuts, int(beams[k, CUT_FROM]), int(beams[k, CUT_TO]), off)
        if not math.isnan(measured_db):
            level = peak * ratio(measured_db)
            return float(max(level * math.exp(-upward), min(level, floor)))
        if not math.isnan(lobes_db):
            floor = peak * ratio(lobes_db)
    loss = HALVING * (off / beams[k, WIDTH_AZ]) ** 2 + upward
    return float(floor if loss > FAR_OFF else max(peak * math.exp(-loss), floor))


@kernel
def _line_factor(elements: float, off_sine: float) -> float:
    """Of the field of a line of elements at half-wavelength spacing."""
    half_phase = math.pi * off_sine / 2
    below = elements * math.sin(half_phase)
    return math.sin(elements * half_phase) / below if abs(below) > 1e-9 else 1.0


@kernel
def _cut(cuts: Array, low: int, end: int, off: float) -> tuple[float, float]:
    """The measured level and the side lobes' at an angle from the beam's azimuth. Each is NaN where it is unknown."""
    high = end - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if cuts[middle, CUT_AZIMUTH] <= off else (low, middle)
    share = (off - cuts[low, CUT_AZIMUTH]) / (cuts[high, CUT_AZIMUTH] - cuts[low, CUT_AZIMUTH])
    return cuts[low, CUT_DB] + share * (cuts[high, CUT_DB] - cuts[low, CUT_DB]), cuts[low, LOBES_DB]
