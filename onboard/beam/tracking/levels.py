"""What a reading's level shows once the peer has said what it sent: the path's gain and, from leans, the direction."""

import math

import numpy as np

from onboard.beam.tracking import lock
from onboard.beam.tracking.bearing import take_pair
from onboard.beam.tracking.link import Level, Loop
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.readings import bear, is_opened, lobes_of, misfit
from onboard.beam.tracking.receiver import DEAF
from onboard.beam.tracking.remote import take_level

JOIN_S = 0.1  # within which the path stays much the same
OUTSHINES_DB = 6.0  # by which an opened beam must beat the others, to show that they are off the main lobe
PAIR_MEMORY, READING_SHARE, MOST_GROUP_VAR = 200, 0.6, 4.0


def use_levels(radio: Radio, loop: Loop, time_s: float, step_s: float) -> None:
    """Use each level once it is known what the peer was sending then, and give up on commands that go unanswered."""
    levels, asked, report = loop.hearing.levels, loop.hearing.asked, loop.report
    if asked and asked[0].time_s < time_s - lock.SILENCE_S:
        asked[:] = [each for each in asked if each.time_s >= time_s - lock.silence_s(step_s)]
    while levels:
        level, eirp_dbm, variance = levels[0], 0.0, 0.0
        if report:
            locked = loop.lock.locked
            level_db = level.level_db if level.heard or locked or loop.lock.faded else math.nan
            sample = level.asked.time_s, level_db, level.variance, *level.asked.predicted
            locks = (2 if report.locked else 1) if locked else 0
            eirp_dbm, variance = take_level(
                loop.remote.data, loop.channel.data, time_s, step_s, sample, level.heard, locks
            )
            if math.isnan(eirp_dbm):
                return
        del levels[0]
        if level.asked.group and not math.isnan(level.snr_db):
            level.eirp_dbm, level.eirp_var = eirp_dbm, variance
            _join_group(radio, loop, level, level.asked.group[1])


def _join_group(radio: Radio, loop: Loop, level: Level, size: int) -> None:
    """Once the commands that leant together are all answered, their levels count as one reading's."""
    hearing = loop.hearing
    if hearing.leant and (last := hearing.leant[-1]).asked.group != level.asked.group:
        _learn_noise(radio, loop, last, level)
        if not (size > 2 and _makes_up(loop, level.asked.time_s)):
            hearing.leant = []
    hearing.leant.append(level)
    heard = sum(each.snr_db > DEAF for each in hearing.leant)  # in the commanded beam, whatever its probes heard
    if len(hearing.leant) != size or not heard:
        return
    lobes = np.concatenate([lobes_of(loop, each.asked, 1) for each in hearing.leant])
    levels = np.array([each.snr_db - each.eirp_dbm + level.eirp_dbm for each in hearing.leant])
    noise_var = hearing.pair_var + min(max(each.eirp_var for each in hearing.leant), MOST_GROUP_VAR)
    if size > 2 and is_opened(loop, lobes, 1):
        above_db = levels - lobes[:, 0]
        if above_db[1] > max(above_db[0], above_db[2]) + OUTSHINES_DB:
            misfit(radio, loop, lobes, levels)
    elif size > 2:
        bear(radio, loop, lobes, levels, noise_var)
    elif heard == size:
        take_pair(loop.track, radio.receiver, lobes, levels, noise_var)


def _makes_up(loop: Loop, time_s: float) -> bool:
    """Whether the test that begins at this time is to finish the last one, which has lost a level."""
    leant = loop.hearing.leant
    first = leant[0].asked
    unfinished = first.group is not None and len(leant) < first.group[1] > 2
    return unfinished and time_s < first.time_s + JOIN_S and time_s != loop.probing.audited_s


def _learn_noise(radio: Radio, loop: Loop, last: Level, first: Level) -> None:
    """From one group to the next, the difference shows it."""
    hearing = loop.hearing
    if loop.lock.locked and last.heard and first.heard and max(last.eirp_var, first.eirp_var) < 1:
        seen_var = min((first.level_db - first.eirp_dbm - last.level_db + last.eirp_dbm) ** 2 / 2, 9 * hearing.pair_var)
        hearing.pair_var = min(max(hearing.pair_var + (seen_var - hearing.pair_var) / PAIR_MEMORY, 0.1), 16.0)
        if not radio.probes_per_s:  # Nothing tells the reading's noise from fading, so part counts as each.
            radio.receiver.noise_var = READING_SHARE * hearing.pair_var
