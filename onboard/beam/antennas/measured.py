"""A codebook from a table of measured patterns: a row for each angle, and a column for each beam."""

import csv
import math
import re

import msgspec
import numpy as np

from onboard.beam.antennas import codebook
from onboard.beam.antennas.lobe import DB, FALL, MAIN_LOBE
from onboard.beam.antennas.panels import FIT
from onboard.beam.antennas.side_lobes import pattern_at
from onboard.support.errors import UsageError
from onboard.support.jit import Array

HALF_POWER_DB = DB * FALL / 4
_FROM_PEAK_DEG = np.linspace(0.0, 180.0, 3601)
_DATA = re.compile(r"""[\s"']*[-+−]?[\d.,]*\d[\d.,eE+-]*["\s]*[,;\t|]""")  # a line that starts with a number
_ANGLE = re.compile(r"\D*(angle|azimuth|deg|pan|phi)\D*", re.IGNORECASE)  # its column's name, if that is not the first
MAX_TITLE_LINES = 1000
_NO_VALUE = ("", "nan", "na", "n/a", "#n/a", "-")


class Measurement(msgspec.Struct, frozen=True):
    """What the table does not say."""

    unit: str  # dbi, db, power or amplitude
    peak_gain_db: float | None  # of the highest value in the table, unless that is in dBi
    width_el_deg: float
    clockwise: bool = False
    panels: tuple[tuple[float, ...], ...] = ((0.0, 0.0, 0.0, 0.0),)  # facing in degrees, then the place: all alike
    source: str = "the patterns"


def measured_codebook(table: str, measurement: Measurement) -> tuple[str, list[str]]:
    """The codebook's text, and what its user should know of the fit."""
    try:
        names, angles_deg, values = _read(table)
        values[[index is None for index in _numbers(names)]] = np.nan  # What is no beam must not set the scale.
        text, remarks = _fit(names, angles_deg, _in_dbi(values, measurement), measurement)
        codebook.parse_codebook(text)
    except (ValueError, csv.Error, UsageError) as error:
        raise UsageError(f"{measurement.source}: {str(error).removeprefix('beam.codebook: ')}") from None
    return text, remarks


def _read(table: str) -> tuple[list[str], Array, Array]:
    """The beams' names, the angles, and a row of values for each beam, with NaN where there is none."""
    rows = codebook.rows_from(table, _header_line(table))
    header = [name.strip() for name in next(rows, (0, [""]))[1]]
    while header and not header[-1]:
        header.pop()
    angle = next((at for at, name in enumerate(header) if _ANGLE.fullmatch(name)), 0)
    by_angle: dict[float, list[float]] = {}
    for number, row in rows:
        if len(row) < len(header) or any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(f"line {number} has {len(row)} cells, and the header {len(header)}. Make them agree.")
        values = [_value(cell, number) for cell in row[: len(header)]]
        if not abs(angle_deg := values.pop(angle)) <= 360:
            raise ValueError(f"line {number}: the angle is {row[angle][:20]!r}. Give degrees from -360 to 360.")
        if by_angle.setdefault(angle_deg, values) is not values:
            raise ValueError(f"line {number} repeats the angle {angle_deg:g}. Give one cut, with a row for each angle.")
        if len(by_angle) * len(header) > codebook.MAX_SAMPLES:
            raise ValueError(f"there are over {codebook.MAX_SAMPLES} values. Thin them out.")
    if len(header) < 2 or len(by_angle) < 3:
        raise ValueError("there are no patterns. Give a row for each angle, and a column for each beam.")
    if max(by_angle) - min(by_angle) < 7 or re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", header.pop(angle).lower()):
        raise ValueError(f"the angles, from {min(by_angle):g} to {max(by_angle):g}, seem to be radians. Give degrees.")
    return header, np.array(list(by_angle)), np.array(list(by_angle.values())).T


def _header_line(table: str) -> int:
    """The first of the fullest lines above the numbers: a title has fewer cells, and a row of units comes after."""
    lines, above = codebook.lines_of(table), list[str]()
    while (line := next(lines, "")) and not _DATA.match(line) and len(above) < MAX_TITLE_LINES:
        above.append(line)
    delimiter = next((mark for mark in ";\t|" if mark in line), ",")
    cells = [sum(bool(cell.strip('" \r\n')) for cell in each.split(delimiter)) for each in above]
    if not any(cells):
        raise ValueError("there is no header. Name the columns: the angle in degrees, and then each beam.")
    return cells.index(max(cells))


def _value(cell: str, line: int) -> float:
    value = codebook.number_in(cell)
    if not value < 1e100 and cell.strip().lower() not in _NO_VALUE:
        raise ValueError(f"line {line} holds {cell[:20]!r}. Give a number, or leave the cell empty.")
    return value


def _in_dbi(values: Array, measurement: Measurement) -> Array:
    if measurement.unit in ("power", "amplitude"):
        if (values < 0).any():
            raise ValueError(f"a linear {measurement.unit} cannot be negative. If the values are dB, give --unit db.")
        values = (10 if measurement.unit == "power" else 20) * np.log10(np.maximum(values, 1e-100))
    if not np.isfinite(values).any():
        raise ValueError("every cell is empty. Give a level for each beam and angle.")
    if measurement.peak_gain_db is None:
        return values
    return np.asarray(values - np.nanmax(values) + measurement.peak_gain_db)


def _numbers(names: list[str]) -> list[int | None]:
    """Each beam's index, which the driver is given: the number by which its name differs from the others."""
    found = [[int(digits) for digits in re.findall(r"\d{1,9}", name)] for name in names]
    numbered = [numbers for numbers in found if numbers]
    if not numbered:
        return [sum(map(bool, names[:at])) if name else None for at, name in enumerate(names)]
    for place in range(min(map(len, numbered))):
        if len({numbers[place] for numbers in numbered}) == len(numbered):
            return [numbers[place] if numbers else None for numbers in found]
    raise ValueError("the columns' names repeat a number. Put the radio's index for each beam in its name, as in s07.")


def _fit(names: list[str], angles_deg: Array, gains_db: Array, measurement: Measurement) -> tuple[str, list[str]]:
    turned_deg = np.round((-angles_deg if measurement.clockwise else angles_deg) % 360, 2) % 360
    angles_deg, first = np.unique(turned_deg, return_index=True)  # a whole turn names one direction twice
    beams, remarks, excess_db = [], [], {}
    for name, index, gain_db in zip(names, _numbers(names), gains_db[:, first], strict=True):
        known = ~np.isnan(gain_db)
        peak_db = float(gain_db[known].max(initial=-np.inf))
        levels_db = np.maximum(gain_db - peak_db, codebook.LOWEST_DB) if math.isfinite(peak_db) else None
        if index is None:
            remarks.append(f'"{name}" is left out, as its name has no number.')
        elif levels_db is None or not (lobe := _main_lobe(angles_deg[known], levels_db[known])):
            remarks.append(f'"{name}" is left out, as it shows no main lobe.')
        else:
            azimuth_deg, width_deg, excess_db[name] = lobe
            # The gain is rounded up, because the EIRP limit is held against it.
            beams.append((index, azimuth_deg, width_deg, math.ceil(round(peak_db * 100, 6)) / 100, levels_db, name))
    if not beams:
        raise ValueError("no pattern falls to half its peak's power, so none has a main lobe. Check --unit.")
    worst = max(excess_db, key=excess_db.__getitem__)
    remarks.append(f'beam_index runs from {beams[0][0]} for "{beams[0][-1]}" to {beams[-1][0]} for "{beams[-1][-1]}".')
    remarks.append(f'The fitted main lobes lie at most {excess_db[worst]:.1f} dB above the patterns, in "{worst}".')

    in_car = [np.round((angles_deg + facing_deg + 180) % 360 - 180, 2) for facing_deg, *_ in measurement.panels]
    in_car = [np.where(azimuths_deg == 180, -180, azimuths_deg).tolist() for azimuths_deg in in_car]
    columns, rows = sorted(set().union(*in_car)), []
    for panel, (facing_deg, *place_m) in enumerate(measurement.panels):
        for index, azimuth_deg, width_deg, peak_db, levels_db, _ in beams:
            main = round(math.remainder(azimuth_deg + facing_deg, 360), 2), 0, width_deg, measurement.width_el_deg
            samples = zip(in_car[panel], levels_db.tolist(), strict=True)
            pattern = {at: round(level, 1) for at, level in samples if not math.isnan(level)}
            rows.append((panel, index, *main, peak_db, *place_m, *map(pattern.get, columns)))
    return codebook.text_of([f"{codebook.PATTERN_PREFIX}{at:zg}" for at in columns], rows), remarks


def _main_lobe(angles_deg: Array, levels_db: Array) -> tuple[float, float, float] | None:
    """The middle of the highest lobe, its width, and the most by which that Gaussian overstates the pattern."""

    def losses_db(centre_deg: float) -> Array:
        """Outwards on each side."""
        return -pattern_at(angles_deg, levels_db, centre_deg + np.outer((1, -1), _FROM_PEAK_DEG))

    def reaches_deg(losses: Array, loss_db: float) -> list[float]:
        """How far each flank goes before it has lost that much. A flank that ends in a gap first does not count."""
        worst = np.maximum.accumulate(losses, axis=1)
        return [float(_FROM_PEAK_DEG[lost.argmax()]) for lost in worst >= loss_db if lost.any()]

    centre_deg = float(angles_deg[levels_db.argmax()])
    half = reaches_deg(losses := losses_db(centre_deg), HALF_POWER_DB)
    if not half:
        return None if np.isnan(losses).any() else (centre_deg, 360.0, float(losses.max()))
    centre_deg += (half[0] - half[1]) / 2 if len(half) == 2 else 0.0
    # The controller counts on the lobe out to MAIN_LOBE, so a flank that is steeper there narrows the beam.
    far = reaches_deg(losses := losses_db(centre_deg), DB * FALL * (MAIN_LOBE / FIT) ** 2)
    width_deg = round(max(min([2 * sum(half) / len(half), *(reach / MAIN_LOBE for reach in far)]), 0.1), 2)
    within = MAIN_LOBE * width_deg >= _FROM_PEAK_DEG
    excess_db = losses[:, within] - DB * FALL * (_FROM_PEAK_DEG[within] / (FIT * width_deg)) ** 2
    return centre_deg, width_deg, float(np.nan_to_num(excess_db).max(initial=0.0))
