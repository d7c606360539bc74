"""Takes in a reading: matches it to its command, screens it, and corrects the track and the channel by it."""

import math

import numpy as np

from onboard.beam.line_of_sight.geometry import AZ, Pair
from onboard.beam.reasons import Refusal
from onboard.beam.tracking import channel, lock, search
from onboard.beam.tracking.bearing import level_in, take_bearing, take_pair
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
DEAF_VAR = 4.0  # dB², of where hearing ends
PAIR_MEMORY, READING_SHARE, MOST_GROUP_VAR = 200, 0.6, 1.5


def read(radio: Radio, loop: Loop, reading: Reading) -> None:
    hearing = loop.hearing
    if (asked := _match(hearing, reading.command_s)) is None:
        return radio.journal.count(Refusal.UNKNOWN)
    whole = len(reading.probes_db) == len(asked.lobes) - 1
    values = [level_of(reading.snr_db), *map(level_of, reading.probes_db if whole else ())]
    known = [value for value in values if not math.isnan(value)]
    if len(known) < 1 + len(reading.probes_db):
        radio.journal.count(Refusal.ABSURD)
    if not known:
        return None
    if asked.time_s < loop.lock.shunned_s:
        return radio.journal.count(Refusal.MISFIT)
    if _is_stuck(loop, asked, values[0]):
        return radio.journal.count(Refusal.STUCK)
    if asked.time_s > hearing.answered_s:
        hearing.answered_s, hearing.snr_db = asked.time_s, values[0] if values[0] > DEAF else None
        short = values[0] < radio.settings.snr_min_db - math.sqrt(radio.receiver.noise_var)
        hearing.shortfalls = int(clamp(hearing.shortfalls + (1 if short else -1), 0, DOWN_READINGS + 1))
    if max(known) > DEAF:
        hearing.heard_s = greater(hearing.heard_s, asked.time_s)
        if asked.time_s >= loop.lock.listen_s:
            _hear(radio, loop, asked, np.array(values), len(known))
    elif loop.lock.locked or loop.lock.faded or asked.group:
        most_db = radio.receiver.deaf_db - asked.lobes[0].aimed_gain_db()
        hearing.levels.append(Level(asked, DEAF, most_db, DEAF_VAR, False))
    return None


def _match(hearing: Hearing, command_s: float | None) -> Asked | None:
    asked = hearing.asked
    if command_s is None:
        newest, hearing.asked = asked[-1] if asked else None, []
        return newest
    best, least_s = None, MATCH_S
    for k, each in enumerate(asked):
        if (apart_s := abs(each.time_s - command_s)) < least_s:
            best, least_s = k, apart_s
    return None if best is None else asked.pop(best)


def _is_stuck(loop: Loop, asked: Asked, snr_db: float) -> bool:
    """Whether the same level has kept coming while our beam or the peer's power changed."""
    hearing, sendings = loop.hearing, loop.remote.sendings
    expected_db = asked.lobes[0].aimed_gain_db() + (sendings[-1].eirp_dbm if sendings else 0.0)
    if snr_db == DEAF or snr_db != hearing.repeated_db:
        hearing.repeated_db, hearing.repeats, hearing.repeated_span_db = snr_db, 0, (expected_db, expected_db)
        return False
    low_db, high_db = hearing.repeated_span_db
    hearing.repeats += 1
    hearing.repeated_span_db = min(low_db, expected_db), max(high_db, expected_db)
    return hearing.repeats >= STUCK_READINGS and high_db - low_db > STUCK_SWING_DB


def _lobes(loop: Loop, asked: Asked, count: int) -> Array:
    """From the estimate as it now is."""
    (now_az, now_el), (then_az, then_el) = loop.track.corrected, asked.corrected
    az, el = now_az - then_az, now_el - then_el
    flat: list[float] = []  # numpy is slow to look through nested lists
    for gain_db, width_az, width_el, offset_az, offset_el in asked.lobes[:count]:
        flat += gain_db, width_az, width_el, offset_az - az, offset_el - el
    return np.array(flat).reshape(-1, 5)


def _hear(radio: Radio, loop: Loop, asked: Asked, levels: Array, known: int) -> None:
    hearing, lobes = loop.hearing, _lobes(loop, asked, len(levels))
    if loop.lock.spread[AZ]:
        widen(loop.track, *loop.lock.spread)
        loop.lock.spread = 0.0, 0.0
        if asked.sweeps and known == 1:  # The peer lies somewhere in this beam. Leaning will do the rest.
            _, width_az, _, off_az, _ = lobes[0].tolist()
            prior = loop.track.sighting
            fuse_direction(loop.track, Correction(off_az, 0.0, min(width_az**2 / 4, prior.var_az), prior.var_el, 0.0))
            lobes = _lobes(loop, asked, len(levels))
    if known > 1:
        level_db, variance = _bear(radio, loop, lobes, levels, radio.receiver.noise_var)
    else:
        level_db, variance, _ = level_in(loop.track, radio.receiver, lobes, levels)
    if not math.isnan(level_db):
        hearing.level_db = level_db
        hearing.levels.append(Level(asked, levels.item(0), level_db, variance, True))


def _bear(radio: Radio, loop: Loop, lobes: Array, levels: Array, noise_var: float) -> Pair:
    """Correct the track by the levels in several beams. Returns the level at our antenna, or NaN, and its variance."""
    hearing = loop.hearing
    receiver, disturbed = radio.receiver, hearing.rise_db > DISTURBED_DB
    if disturbed:  # Each beam hears its own share of the interference. That teaches nothing of the radio.
        receiver, noise_var = receiver.copy(), noise_var + lesser(hearing.rise_db / 2, MOST_BENT_DB) ** 2
    level_db, variance, contrast = take_bearing(loop.track, receiver, lobes, levels, noise_var)
    if disturbed and loop.lock.locked and not hearing.is_down:  # It can flatten the main lobe, or outshine it.
        contrast = greater(contrast, 0.0)
        if math.isnan(level_db):
            return (
                level_in(loop.track, receiver, lobes[:1], levels[:1])[:2] if levels[0] > DEAF else (level_db, variance)
            )
    # A sequential test of a main lobe against none, as over a high floor one reading says little.
    hearing.contrast = lesser(hearing.contrast + clamp(contrast, -MOST_EVIDENCE, MOST_EVIDENCE), SURE)
    if hearing.contrast < -SURE:
        hearing.misfits, level_db = hearing.misfits + 1, math.nan
    if math.isnan(level_db):
        _misfit(radio, loop, lobes, levels)
    else:
        hearing.misfits = greater(hearing.misfits - 1 / 3, 0.0)
        if hearing.contrast > search.ON_LOBE:
            lock.confirm(radio, loop)
    return level_db, variance


def _misfit(radio: Radio, loop: Loop, lobes: Array, levels: Array) -> None:
    """One such reading may be the radio's slip. After two, the peer is sought as far as the strongest beam."""
    radio.journal.count(Refusal.MISFIT)
    doubt(radio.receiver)
    _, width_az, width_el, off_az, off_el = lobes[np.nanargmax(levels - lobes[:, 0])].tolist()
    loop.hearing.misfits, loop.probing.clue = loop.hearing.misfits + 1, (off_az, off_el)
    if loop.hearing.misfits > 1.2:
        loop.hearing.misfits, loop.hearing.contrast = 1.0, 0.0
        off_az = abs(math.remainder(off_az, math.tau))
        sd_el = min(max(abs(off_el), radio.beams.resolves_elevation * width_el / 3), 0.3)
        widen(loop.track, min(max(off_az, width_az / 2), math.pi / 2), sd_el)
        loop.lock.faded = False
        search.lose(radio, loop)


def use_levels(radio: Radio, loop: Loop, time_s: float, step_s: float) -> None:
    """Use each level once it is known what the peer was sending then, and give up on commands that go unanswered."""
    remote, levels, asked = loop.remote, loop.hearing.levels, loop.hearing.asked
    while asked and asked[0].time_s < time_s - lock.silence_s(step_s):
        del asked[0]
    while levels:
        level, eirp_dbm, variance = levels[0], 0.0, 0.0
        then_s = level.asked.time_s
        if remote.sendings:
            patient = time_s < then_s + remote.notice_s(step_s) + step_s
            if (sent := remote.eirp_at(then_s, step_s, patient)) is None:
                return
            eirp_dbm, variance = sent
            predicted_db, predicted_var = level.asked.predicted
            if level.heard and loop.lock.locked and predicted_var > 0:
                channel.check(
                    loop.channel, level.level_db - eirp_dbm - predicted_db, predicted_var, level.variance + variance
                )
            if level.heard or loop.lock.locked or loop.lock.faded:
                channel.measure(
                    loop.channel, then_s, level.level_db - eirp_dbm, level.variance + variance, step_s, level.heard
                )
        del levels[0]
        if level.asked.group and not math.isnan(level.snr_db):
            level.eirp_dbm, level.eirp_var = eirp_dbm, variance
            _join_group(radio, loop, level, level.asked.group[1])


def _join_group(radio: Radio, loop: Loop, level: Level, size: int) -> None:
    """Once the commands that leant together are all answered, their levels count as one reading's."""
    hearing = loop.hearing
    if hearing.leant and hearing.leant[-1].asked.group != level.asked.group:
        _learn_noise(radio, loop, hearing.leant[-1], level)
        hearing.leant = []
    hearing.leant.append(level)
    heard = sum(each.snr_db > DEAF for each in hearing.leant)  # in the commanded beam, whatever its probes heard
    if len(hearing.leant) < size or not heard:
        return
    lobes = np.concatenate([_lobes(loop, each.asked, 1) for each in hearing.leant])
    levels = np.array([each.snr_db - each.eirp_dbm + level.eirp_dbm for each in hearing.leant])
    noise_var = hearing.pair_var + min(max(each.eirp_var for each in hearing.leant), MOST_GROUP_VAR)
    if size > 2:
        _bear(radio, loop, lobes, levels, noise_var)
    elif heard == size:
        take_pair(loop.track, radio.receiver, lobes, levels, noise_var)


def _learn_noise(radio: Radio, loop: Loop, last: Level, first: Level) -> None:
    """From one group to the next, the difference shows it."""
    hearing = loop.hearing
    if loop.lock.locked and last.heard and first.heard and max(last.eirp_var, first.eirp_var) < 1:
        seen_var = min((first.level_db - first.eirp_dbm - last.level_db + last.eirp_dbm) ** 2 / 2, 9 * hearing.pair_var)
        hearing.pair_var = min(max(hearing.pair_var + (seen_var - hearing.pair_var) / PAIR_MEMORY, 0.1), 16.0)
        if not radio.probes_per_s:  # Nothing tells the reading's noise from fading, so part counts as each.
            radio.receiver.noise_var = READING_SHARE * hearing.pair_var
