"""A codebook for panels of N×M elements: steered beams of the whole array, and wider ones with elements masked."""

import functools
import itertools
import math

import msgspec
import numpy as np

from onboard.beam.antennas.codebook import MAX_BEAMS, SECTOR_COLUMNS, text_of
from onboard.beam.antennas.lobe import DB, FALL, MAIN_LOBE
from onboard.beam.antennas.panels import FIT
from onboard.beam.antennas.side_lobes import highest_by_sector
from onboard.scoring.geodesy import Array
from onboard.scoring.pattern import ARRAY_COLUMNS, array_gain_db
from onboard.support.errors import UsageError

WIDTH_SINE = 1.772  # the half-power width of a side of elements, as a span of sines, times their number
MASK_RATIO = 1.4  # between the numbers of elements on a side, from one mask to the next
FIRST_SIDE_LOBE = 2.86  # its distance from the peak, in the same terms as WIDTH_SINE
LOWEST_LOBE_DB = -40  # no real panel is quieter than this, against its peak, even behind it
_AHEAD = np.linspace(-90.0, 90.0, 361)
_NEAR_HORIZON = np.linspace(-20.0, 20.0, 11).tolist()
_FROM_PEAK = np.linspace(0.0, 1.0, 120) ** 2 * 95.0  # degrees at which a lobe's flank is sampled


class Panel(msgspec.Struct, frozen=True):
    facing_deg: float  # counter-clockwise from forward
    place_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    scan_deg: float = 60.0


class Design(msgspec.Struct, frozen=True):
    columns: int = 8
    rows: int = 8
    panels: tuple[Panel, ...] = (Panel(0.0), Panel(90.0), Panel(180.0), Panel(270.0))
    elevation_scan_deg: float = 20.0
    spacing: float = 0.5  # between neighbouring beams, in widths
    masks: bool = True


def codebook_text(design: Design) -> str:
    upward = _side(design, design.rows, design.elevation_scan_deg)
    across = {panel.scan_deg: _side(design, design.columns, panel.scan_deg) for panel in design.panels}
    count = len(upward) * sum(len(across[panel.scan_deg]) for panel in design.panels)
    if count > MAX_BEAMS:
        raise UsageError(
            f"that makes {count} beams, and a codebook holds {MAX_BEAMS}. "
            "Raise --spacing, lower --elevation-scan, or give --no-masks."
        )
    rows = []
    measured: dict[tuple[float, ...], tuple[tuple[float, ...], tuple[int, ...]]] = {}
    for number, panel in enumerate(design.panels):
        steerings = [(n, m, u, v) for (n, u), (m, v) in itertools.product(across[panel.scan_deg], upward)]
        for index, steering in enumerate(s for s in steerings if math.hypot(*s[2:]) < 1):
            if steering not in measured:
                main_lobe = _measure(steering)
                measured[steering] = main_lobe, _side_lobes_db(steering, main_lobe)
            (off_face_deg, *lobe), sectors = measured[steering]
            azimuth_deg = math.remainder(panel.facing_deg + off_face_deg, 360)
            rows.append((number, index, azimuth_deg, *lobe, *panel.place_m, panel.facing_deg, *steering, *sectors))
    return text_of((*ARRAY_COLUMNS, *SECTOR_COLUMNS), rows)


def _side(design: Design, elements: int, scan_deg: float) -> list[tuple[int, float]]:
    """For each beam along one side: the elements in use, and the sine of the angle that it is steered to."""
    sizes = [elements]
    while design.masks and sizes[-1] > 1:
        sizes.append(round(sizes[-1] / MASK_RATIO))
    beams = []
    for size in sizes:
        step = design.spacing * WIDTH_SINE / size
        steps = math.floor(math.sin(math.radians(scan_deg)) / step) if size > 1 else 0
        beams += [(size, round(k * step, 4)) for k in range(-steps, steps + 1)]
    return beams


def _measure(steering: tuple[int, int, float, float]) -> tuple[float, ...]:
    """The direction, widths and gain of the peak, which the elements' own pattern pulls towards the panel's face."""
    columns, rows, left, up = steering
    array = (0.0, *steering)
    elevation_deg = math.degrees(math.asin(up))
    azimuth_deg = math.degrees(math.asin(left / math.sqrt(1 - up * up)))
    for reach in (1.0, 0.1):
        grid = reach * np.linspace(-1, 1, 21)
        azimuths, elevations = np.meshgrid(azimuth_deg + grid * 90 / columns, elevation_deg + grid * 60 / rows)
        gain_db = array_gain_db(array, azimuths, elevations)
        azimuth_deg, elevation_deg = azimuths.item(gain_db.argmax()), elevations.item(gain_db.argmax())
    peak_db, flanks = float(gain_db.max()), np.outer((1, -1), _FROM_PEAK)
    width_az = _width_deg(peak_db - array_gain_db(array, azimuth_deg + flanks, elevation_deg))
    width_el = _width_deg(peak_db - array_gain_db(array, azimuth_deg, elevation_deg + flanks))
    # The gain is rounded up, because the EIRP limit is held against it.
    return *(round(x, 2) for x in (azimuth_deg, elevation_deg, width_az, width_el)), math.ceil(peak_db * 100) / 100


@functools.lru_cache(maxsize=4096)
def _side_lobes_db(steering: tuple[int, int, float, float], main_lobe: tuple[float, ...]) -> tuple[int, ...]:
    """By sector, from cuts near the horizon, through the peak, and through the side lobes above and below it."""
    azimuth_deg, elevation_deg, width_az, width_el, peak_db = main_lobe
    sines = [steering[3] + side * FIRST_SIDE_LOBE / steering[1] for side in (-1, 1)]
    beside = [math.degrees(math.asin(sine)) for sine in sines if abs(sine) < 1]
    cuts = np.array([[*_NEAR_HORIZON, elevation_deg, *beside]]).T
    levels_db = array_gain_db((0.0, *steering), _AHEAD, cuts) - peak_db
    highest = highest_by_sector(_AHEAD - azimuth_deg, levels_db, width_az, (cuts - elevation_deg) / width_el)
    return tuple(math.ceil(max(level, LOWEST_LOBE_DB)) for level in highest.tolist())


def _width_deg(losses_db: Array) -> float:
    """A steered lobe is lopsided. This is twice its steeper flank, or less where that falls away below half power."""
    widths = []
    for loss_db in np.maximum.accumulate(losses_db, axis=1):
        for at, fit in ((0.5, 1.0), (MAIN_LOBE / FIT, FIT)):
            widths.append(float(np.interp(DB * FALL * at * at, loss_db, _FROM_PEAK)) / at / fit)
    return min(widths)
