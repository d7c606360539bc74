"""`v2x-onboard codebook`."""

import re
import shlex
from pathlib import Path
from typing import Annotated

from onboard.cli.options import check_out_file, flag, option
from onboard.cli.terminal import say
from onboard.support.errors import UsageError

MAX_SIDE = 64
MAX_PANELS = 16


def command(
    out: Annotated[Path, option("FILE", "The CSV to write.")],
    size: Annotated[str, option("NxM", "Elements across and up.")] = "8x8",
    panel: Annotated[
        list[str] | None,
        option(
            "FACING[,X,Y,Z[,SCAN]]",
            "Degrees left of forward, metres from the IMU, and its own scan limit. "
            "May be repeated. By default four panels at the IMU, facing 0, 90, 180 and 270, or one with --patterns.",
        ),
    ] = None,
    scan: Annotated[float, option("DEG", "How far a panel steers to either side.")] = 60.0,
    elevation_scan: Annotated[float, option("DEG", "How far it steers up and down.")] = 20.0,
    spacing: Annotated[float, option("WIDTHS", "Between neighbouring beams.")] = 0.5,
    masks: Annotated[bool, flag("Add wider beams, with some elements off.")] = True,
    patterns: Annotated[
        Path | None, option("FILE", "Fit the beams to this CSV: an angle in degrees, then a column for each beam.")
    ] = None,
    unit: Annotated[str | None, option("UNIT", "Of the patterns: dbi, db (such as SNR), power or amplitude.")] = None,
    peak_gain: Annotated[float | None, option("DBI", "The gain of the highest value in the patterns.")] = None,
    width_el: Annotated[float | None, option("DEG", "The measured beams' half-power width in elevation.")] = None,
    clockwise: Annotated[bool, flag("The patterns' angles count to the right.", "--clockwise")] = False,
) -> None:
    """Make a table of beams for beam.codebook, from planar arrays or measured patterns."""
    from onboard.beam.antennas.measured import Measurement, measured_codebook
    from onboard.sim.planar_array import Design, Panel, codebook_text
    from onboard.support.files import read_text, write_atomically

    _require("--scan", scan, 0, 75)
    _require("--elevation-scan", elevation_scan, 0, 60)
    _require("--spacing", spacing, 0.1, 2)
    numbers = [_panel(text, scan) for text in panel or (("0",) if patterns else ("0", "90", "180", "270"))]
    if len(numbers) > MAX_PANELS:
        raise UsageError(f"there are {len(numbers)} panels. Give at most {MAX_PANELS}.")
    check_out_file(out)
    panels = tuple(Panel(facing, (x, y, z), limit) for facing, x, y, z, limit in numbers)
    design = Design(*_size(size), panels, elevation_scan, spacing, masks)
    if patterns is None:
        if clockwise or (unit, peak_gain, width_el) != (None, None, None):
            raise UsageError("--unit, --peak-gain, --width-el and --clockwise describe --patterns. Give that too.")
        text = codebook_text(design)
    else:
        if design != Design(panels=tuple(Panel(each.facing_deg, each.place_m) for each in panels)):
            raise UsageError("--patterns gives the beams. Leave out --size, --spacing, --no-masks and the scan limits.")
        if out.exists() and patterns.exists() and out.samefile(patterns):
            raise UsageError(f"--out would replace the patterns in {patterns}. Name another file.")
        mounts = tuple((each.facing_deg, *each.place_m) for each in panels)
        measurement = Measurement(*_stated(unit, peak_gain, width_el), clockwise, mounts, str(patterns))
        text, remarks = measured_codebook(read_text(patterns, "the table named by --patterns"), measurement)
        for remark in remarks:
            say(remark)
    write_atomically(out, text.encode())
    setting = shlex.quote(f"beam.codebook={out.absolute()}")  # in full, as a drive may hold a file of the same name
    say(f"{len(text.splitlines()) - 2} beams on {len(panels)} panel(s). To use them: --set {setting}")


def _stated(unit: str | None, peak_gain: float | None, width_el: float | None) -> tuple[str, float | None, float]:
    """What a table of patterns does not tell, and a guess would silently get wrong."""
    if unit is None or (unit := unit.lower()) not in ("dbi", "db", "power", "amplitude"):
        raise UsageError("say what the patterns hold with --unit: dbi, db (such as SNR), or linear power or amplitude.")
    if unit == "dbi" and peak_gain is not None:
        raise UsageError("patterns in dbi state their own gain. Leave out --peak-gain, or give --unit db.")
    if unit != "dbi" and peak_gain is None:
        raise UsageError("the patterns are not calibrated. Give --peak-gain, the gain in dBi of their highest value.")
    if width_el is None:
        raise UsageError("the patterns are in azimuth alone. Give --width-el, the beams' width in elevation.")
    _require("--peak-gain", peak_gain or 0.0, -30, 70)
    _require("--width-el", width_el, 0.1, 180)
    return unit, peak_gain, width_el


def _require(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise UsageError(f"{name} is {value:g}. Give a number from {least:g} to {most:g}.")


def _size(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d{1,3})\s*[xX×]\s*(\d{1,3})\s*", text)
    if not found or not all(1 <= int(side) <= MAX_SIDE for side in found.groups()):
        raise UsageError(f"--size is {text!r}. Write it as 8x8, with 1 to {MAX_SIDE} elements on a side.")
    return int(found[1]), int(found[2])


def _panel(text: str, scan_deg: float) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 4, 5):
        raise UsageError(f"--panel is {text!r}. Write FACING, FACING,X,Y,Z or FACING,X,Y,Z,SCAN, as in 180,-2,0,0.5.")
    numbers += [0.0, 0.0, 0.0, 0.0, scan_deg][len(numbers) :]
    _require("a --panel's facing", numbers[0], -360, 360)
    for metres in numbers[1:4]:
        _require("a --panel's place", metres, -25, 25)
    _require("a --panel's scan limit", numbers[4], 0, 75)
    return numbers
