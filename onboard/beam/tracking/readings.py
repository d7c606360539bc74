"""Takes in a reading: matches it to its command, screens it, and corrects the track and the channel by it."""

import math
from itertools import filterfalse

import numpy as np

from onboard.beam.line_of_sight.geometry import AZ, Pair
from onboard.beam.reasons import Refusal
from onboard.beam.tracking import lock, search
from onboard.beam.tracking.bearing import level_in, take_bearing
from onboard.beam.tracking.link import DOWN_READINGS, Asked, Hearing, Level, Loop
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.receiver import DEAF, doubt, level_of
from onboard.beam.tracking.track import Correction
from onboard.beam.tracking.updates import fuse_direction, widen
from onboard.core.events import Reading
from onboard.support.bounds import clamp, greater, lesser
from onboard.support.jit import Array

MATCH_S = 6e-4  # a radio may round a command's time to the millisecond
STUCK_READINGS, STUCK_SWING_DB = 8, 6.0
MOST_EVIDENCE, SURE = 4.0, 8.0  # as logs of odds: of one reading, and of all
DISTURBED_DB, MOST_BENT_DB = 1.0, 3.0  # the noise rise that counts; the sigma that it adds to a level
OPENED = 2.5  # a beam this many times as wide as the others
DEAF_VAR = 4.0  # dB², of where hearing ends


def read(radio: Radio, loop: Loop, reading: Reading) -> None:
    hearing = loop.hearing
    if (asked := _match(hearing, reading.command_s)) is None:
        return radio.journal.count(Refusal.UNKNOWN)
    snr_db = best_db = level_of(reading.snr_db)
    levels, known = [snr_db], int(not math.isnan(snr_db))
    if reading.probes_db and len(reading.probes_db) == len(asked.lobes) - 1:
        levels += map(level_of, reading.probes_db)
        sane = list(filterfalse(math.isnan, levels))
        best_db, known = max(sane, default=DEAF), len(sane)
    if known <= len(reading.probes_db):
        radio.journal.count(Refusal.ABSURD)
    if not known:
        return None
    if asked.time_s < loop.lock.shunned_s:
        return radio.journal.count(Refusal.MISFIT)
    if _is_stuck(loop, asked, snr_db):
        return radio.journal.count(Refusal.STUCK)
    if asked.time_s > hearing.answered_s:
        hearing.answered_s, hearing.snr_db = asked.time_s, snr_db if snr_db > DEAF else None
        if snr_db < radio.settings.snr_min_db and snr_db < radio.settings.snr_min_db - radio.receiver.noise_var**0.5:
            hearing.shortfalls = min(hearing.shortfalls + 1, DOWN_READINGS + 1)
        elif hearing.shortfalls:
            hearing.shortfalls -= 1
    if best_db > DEAF:
        hearing.heard_s = greater(hearing.heard_s, asked.time_s)
        if asked.time_s >= loop.lock.listen_s:
            _hear(radio, loop, asked, levels, known > 1)
    elif loop.lock.locked or loop.lock.faded or asked.group:
        most_db = radio.receiver.deaf_db - asked.lobes[0].aimed_gain_db()
        hearing.levels.append(Level(asked, DEAF, most_db, DEAF_VAR, False))
    return None


def _match(hearing: Hearing, command_s: float | None) -> Asked | None:
    asked = hearing.asked
    if command_s is None:
        newest, hearing.asked = asked[-1] if asked else None, []
        return newest
    if len(asked) == 1:
        return asked.pop() if abs(asked[0].time_s - command_s) < MATCH_S else None
    best, least_s = None, MATCH_S
    for k, each in enumerate(asked):
        if (apart_s := abs(each.time_s - command_s)) < least_s:
            best, least_s = k, apart_s
    return None if best is None else asked.pop(best)


def _is_stuck(loop: Loop, asked: Asked, snr_db: float) -> bool:
    """Whether the same level has kept coming while our beam or the peer's power changed."""
    hearing = loop.hearing
    if snr_db != hearing.repeated_db or snr_db == DEAF:
        hearing.repeated_db, hearing.repeats, hearing.repeated_span_db = snr_db, 0, (math.inf, -math.inf)
        return False
    expected_db = asked.lobes[0].aimed_gain_db() + (loop.report.eirps_dbm[0] if loop.report else 0.0)
    low_db, high_db = hearing.repeated_span_db
    hearing.repeats += 1
    hearing.repeated_span_db = min(low_db, expected_db), max(high_db, expected_db)
    return hearing.repeats >= STUCK_READINGS and high_db - low_db > STUCK_SWING_DB


def lobes_of(loop: Loop, asked: Asked, count: int) -> Array:
    """From the estimate as it now is."""
    (now_az, now_el), (then_az, then_el) = loop.track.corrected, asked.corrected
    az, el = now_az - then_az, now_el - then_el
    flat: list[float] = []  # numpy is slow to look through nested lists
    for gain_db, width_az, width_el, offset_az, offset_el in asked.lobes[:count]:
        flat += gain_db, width_az, width_el, offset_az - az, offset_el - el
    return np.array(flat).reshape(-1, 5)


def _hear(radio: Radio, loop: Loop, asked: Asked, levels: list[float], probed: bool) -> None:
    if loop.lock.spread[AZ]:
        widen(loop.track, *loop.lock.spread)
        loop.lock.spread = 0.0, 0.0
        if asked.sweeps and not probed:  # The peer lies somewhere in this beam. Leaning will do the rest.
            (_, width_az, _, off_az, _), prior = lobes_of(loop, asked, 1)[0].tolist(), loop.track.sighting
            fuse_direction(loop.track, Correction(off_az, 0.0, min(width_az**2 / 4, prior.var_az), prior.var_el, 0.0))
    if probed:
        level_db, variance = bear(
            radio, loop, lobes_of(loop, asked, len(levels)), np.array(levels), radio.receiver.noise_var
        )
    else:
        level_db, variance = level_in(loop.track.data, radio.receiver.data, asked.lobes[0] + asked.corrected, levels[0])
    if not math.isnan(level_db):
        loop.hearing.level_db = level_db
        loop.hearing.levels.append(Level(asked, levels[0], level_db, variance, True))


def bear(radio: Radio, loop: Loop, lobes: Array, levels: Array, noise_var: float) -> Pair:
    """Correct the track by the levels in several beams. Returns the level at our antenna, or NaN, and its variance."""
    hearing = loop.hearing
    receiver, disturbed = radio.receiver, hearing.rise_db > DISTURBED_DB
    if disturbed:  # Each beam hears its own share of the interference. That teaches nothing of the radio.
        receiver, noise_var = receiver.copy(), noise_var + lesser(hearing.rise_db / 2, MOST_BENT_DB) ** 2
    level_db, variance, contrast = take_bearing(loop.track.data, receiver.data, lobes, levels, noise_var)
    if disturbed and loop.lock.locked and not hearing.is_down:  # It can flatten the main lobe, or outshine it.
        contrast = greater(contrast, 0.0)
        if math.isnan(level_db):
            beam, snr_db = (*lobes[0].tolist(), *loop.track.corrected), levels.item(0)
            return level_in(loop.track.data, receiver.data, beam, snr_db if snr_db > DEAF else math.nan)
    # A sequential test of a main lobe against none, as over a high floor one reading says little.
    hearing.contrast = lesser(hearing.contrast + clamp(contrast, -MOST_EVIDENCE, MOST_EVIDENCE), SURE)
    if hearing.contrast < -SURE:
        hearing.misfits, level_db = hearing.misfits + 1, math.nan
    if math.isnan(level_db):
        misfit(radio, loop, lobes, levels)
    else:
        hearing.misfits = greater(hearing.misfits - 1 / 3, 0.0)
        if hearing.contrast > search.ON_LOBE:
            lock.confirm(radio, loop)
    return level_db, variance


def is_opened(loop: Loop, lobes: Array, k: int) -> bool:
    return loop.lock.suspect_s < math.inf and lobes.item(k, 1) > OPENED * lobes.item(0, 1)


def misfit(radio: Radio, loop: Loop, lobes: Array, levels: Array) -> None:
    """One such reading may be the radio's slip. After two, the peer is sought as far as the strongest beam."""
    radio.journal.count(Refusal.MISFIT)
    doubt(radio.receiver)
    strongest = int(np.nanargmax(levels - lobes[:, 0]))
    _, width_az, width_el, off_az, off_el = lobes[strongest].tolist()
    loop.hearing.misfits += 2 if is_opened(loop, lobes, strongest) else 1  # That beam was to show just this.
    loop.probing.clue = off_az, off_el
    if loop.hearing.misfits > 1.2:
        loop.hearing.misfits, loop.hearing.contrast = 1.0, 0.0
        off_az = abs(math.remainder(off_az, math.tau))
        sd_el = min(max(abs(off_el), radio.beams.resolves_elevation * width_el / 3), 0.3)
        widen(loop.track, min(max(off_az, width_az / 2), math.pi / 2), sd_el)
        loop.lock.faded = False
        search.lose(radio, loop)
