"""Whether the radio has the peer, and what ails the link if it has not."""

import math

import numpy as np

from onboard.beam.line_of_sight.geometry import AZ, EL, Four
from onboard.beam.reasons import Reason
from onboard.beam.states import HEARD, OBSTRUCTED, UNLOCKED, Condition
from onboard.beam.tracking import channel
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.search import (
    NEAR_M,
    ON_LOBE,
    Symptoms,
    below_model_db,
    expected_offset_m,
    is_weak_for_direct,
    pursue,
    unit,
)
from onboard.beam.tracking.track import Sighting
from onboard.support.bounds import greater, lesser

SILENCE_S = 0.5  # with no usable reading, after which poses alone must do
NONSENSE_S, SHUN_S = 1.5, 2.5  # of readings that fit no direction, after which poses alone steer for a while
CHANCE_LOCK_S = 0.2  # such readings can pass for a lock, but not for longer than this
DEAF_S = 0.04  # for the two ends' power to make up for a sudden obstacle, besides their messages' delay
PROOF_STEPS = 8  # for probes to show the main lobe. Leans take longer, and so may evidence that has begun to come
LOCKED_WIDTHS, MOST_LOCKED_SD = 0.22, math.radians(10.0)  # a sigma that the widest beam can be steered by
INDIRECT_SIGMAS, INDIRECT_S, SOUND_S = 4.0, 0.15, 1.0
# A lock this young, on a path this far below the model's, is suspect at fewer sigmas; but for only so many searches.
YOUNG_S, SUSPECT_DB, SUSPECT_SIGMAS, SUSPECT_SEARCHES = 5.0, 6.0, 2.0, 5
ASIDE = math.radians(12.0)  # from the poses, where a peer with no reports may be a reflection
UNTURNED = 0.25  # the share of the angle between the two ends within which one has not turned
PEERS_TURN_S = 4.0  # for a peer that alone has turned to set itself right, before we search too
TRUSTED_S = 0.095  # between looks at a sound link, while its readings fit and are above the threshold
FADED_SIGMAS = 4.0  # of shadowing
RETEST_PER_S, RETEST_WEAK_PER_S = 0.5, 4.0  # at which the odds of a main lobe lapse: on a clear path, and on a weak one


def silence_s(step_s: float) -> float:
    return greater(SILENCE_S, 4 * step_s)


def confirm(radio: Radio, loop: Loop) -> None:
    """A reading has borne the track out."""
    lock = loop.lock
    if lock.locked:
        return
    sighting, beams = loop.track.sighting, radio.beams
    most_az, most_el = (min(LOCKED_WIDTHS * width, MOST_LOCKED_SD) for width in beams.widest)
    if sighting.var_az < most_az**2 and (sighting.var_el < most_el**2 or beams.finest[EL] == math.inf):
        lock.locked, lock.locks, lock.reopened_sd = True, lock.locks + 1, 0.0
        lock.locked_s = lock.sound_s = loop.track.time_s
        radio.journal.count(Reason.LOCKED)


def judge(radio: Radio, loop: Loop, toward: Four, time_s: float, step_s: float) -> Condition | None:
    """What the radio says of the link, or None if its readings have stopped. `toward` is as in a report."""
    lock, hearing = loop.lock, loop.hearing
    if time_s < lock.trusted_s and lock.locked and not (hearing.shortfalls or hearing.misfits):
        return HEARD
    sighting, loop.clear_db, lock.trusted_s = loop.track.sighting, radio.clear_db(loop), -math.inf
    if not _is_listening(radio, loop, sighting, time_s, step_s):
        return None
    symptoms = _examine(radio, loop, sighting, toward, time_s, step_s)
    if symptoms.deaf or lock.indirect_s < math.inf or not lock.locked:
        lock.sound_s = time_s
    elif lock.weak_s == math.inf and time_s > lock.sound_s + SOUND_S:
        lock.searches, lock.strong, lock.proven, lock.spread = 0, 0, True, (0.0, 0.0)
        if loop.probing.spent and not symptoms.fade_db > channel.FADED_DB / 2:  # Leans would miss their tests.
            lock.trusted_s = time_s + TRUSTED_S
        return HEARD
    if pursue(radio, loop, symptoms, time_s, step_s):
        return UNLOCKED
    reflected = symptoms.indirect and is_weak_for_direct(radio, loop, symptoms)
    if symptoms.deaf or reflected or (lock.locked and lock.faded):
        return OBSTRUCTED
    return HEARD if lock.locked else UNLOCKED


def _examine(radio: Radio, loop: Loop, sighting: Sighting, toward: Four, time_s: float, step_s: float) -> Symptoms:
    lock, hearing, remote = loop.lock, loop.hearing, loop.remote
    notice_s = remote.notice_s
    patience_s = DEAF_S + remote.delay_s + notice_s
    deaf = hearing.answered_s - hearing.heard_s > patience_s
    fade_db = loop.clear_db - loop.channel.gain_db if loop.report else 0.0
    _weigh_fade(radio, loop, sighting, fade_db, time_s, step_s)
    proof_s = PROOF_STEPS * step_s * (3 if loop.plan.dither_share else 1) * (2 if hearing.contrast > 0 else 1)
    proven_by_s = lock.weak_s + patience_s + (proof_s if hearing.contrast > -ON_LOBE else 0.0)
    if not (lock.locked and not deaf and _is_askew(radio, loop, toward, time_s)):
        lock.indirect_s = math.inf
    elif lock.indirect_s == math.inf:
        lock.indirect_s = time_s
    astray = lock.locked and not lock.faded and time_s > proven_by_s
    indirect, turned = time_s > lock.indirect_s + INDIRECT_S + notice_s, False
    if indirect:
        turned, peer_turned = _turned_alone(loop, toward)
        indirect = not peer_turned or fade_db > SUSPECT_DB or time_s > lock.indirect_s + PEERS_TURN_S
    return Symptoms(deaf, astray, indirect, turned, fade_db, proof_s)


def _is_listening(radio: Radio, loop: Loop, sighting: Sighting, time_s: float, step_s: float) -> bool:
    lock, hearing = loop.lock, loop.hearing
    sound = lock.locked and time_s > lock.locked_s + CHANCE_LOCK_S
    sensible = (sound and hearing.misfits < 0.5) or hearing.heard_s < hearing.answered_s
    if sensible or not lock.listening or sighting.range_m < NEAR_M:
        lock.sensible_s = time_s
    elif time_s > lock.sensible_s + NONSENSE_S and hearing.misfits >= 1:
        lock.shunned_s, hearing.answered_s = time_s + SHUN_S, -math.inf
        loop.track.time_s = 0.0  # It begins anew.
        radio.take_up_panel(loop)
    if (time_s - hearing.answered_s < silence_s(step_s)) != lock.listening:
        _turn_listening(radio, loop, time_s)
    return lock.listening


def _weigh_fade(radio: Radio, loop: Loop, sighting: Sighting, fade_db: float, time_s: float, step_s: float) -> None:
    """A weak path is an obstacle only once the readings have shown anew that we are on the main lobe."""
    lock, hearing, was = loop.lock, loop.hearing, loop.lock.weak_s < math.inf
    if sighting.var_az > radio.beams.finest[AZ] ** 2:  # The track is no longer one to coast on.
        lock.faded = False
    if not lock.locked:
        lock.weak_s = lock.suspect_s = math.inf
        return
    faded_db = greater(channel.FADED_DB, FADED_SIGMAS * radio.settings.shadowing_db)
    weak = fade_db > faded_db * (0.6 if was or lock.faded else 1.0)
    if loop.report:
        suspect = weak or below_model_db(radio, loop) > faded_db
    else:  # Its power is unknown, so only the angle can show a reflection. Probes look further out anyway.
        suspect = not radio.probes_per_s and math.dist(unit(loop.track.offset_m), unit(loop.track.by_poses_m)) > ASIDE
    lock.suspect_s = lesser(lock.suspect_s, time_s) if suspect else math.inf
    if weak != was:
        lock.weak_s, hearing.contrast = (time_s, min(hearing.contrast, 0.0)) if weak else (math.inf, hearing.contrast)
    elif not loop.probing.spent and hearing.contrast > 0:  # Without probes nothing else would test it.
        hearing.contrast -= step_s * (RETEST_WEAK_PER_S if weak else RETEST_PER_S)
    if weak and not lock.faded and hearing.contrast > ON_LOBE and hearing.misfits < 0.5:
        lock.faded = True
        radio.journal.tell(Reason.BLOCKED, f"Something is in the way of {loop.peer}. The power makes up for it.")
    lock.faded &= weak


def _is_askew(radio: Radio, loop: Loop, toward: Four, time_s: float) -> bool:
    """On the direct path the two ends face each other exactly. A reflection or a side lobe shows in the angle."""
    lock, report = loop.lock, loop.report
    if report is None:
        return False
    was = lock.indirect_s < math.inf
    if not report.locked:  # It has begun the search that we are to join.
        return was
    x, y, z, sd = toward
    sigmas = math.hypot(x + report.toward_x, y + report.toward_y, z + report.toward_z) / math.hypot(
        sd, report.toward_sd
    )
    if sigmas > INDIRECT_SIGMAS:
        return True
    # The track soon takes the angle for misalignment, so a suspicion stands until a search or the level clears it.
    suspect = time_s < lock.locked_s + YOUNG_S and lock.searches < SUSPECT_SEARCHES and (was or sigmas > SUSPECT_SIGMAS)
    return suspect and below_model_db(radio, loop) > SUSPECT_DB


def _turned_alone(loop: Loop, toward: Four) -> tuple[bool, bool]:
    """Whether only our end, or only the peer's, looks away from where the link was. A wall would turn both."""
    track, report = loop.track, loop.report
    assert report is not None
    ours, theirs = np.array(toward[:3]), -np.array((report.toward_x, report.toward_y, report.toward_z))
    line = unit(ours * track.sighting.range_m + expected_offset_m(loop) - track.offset_m)  # between the antennas
    near = UNTURNED * math.dist(ours, theirs)
    return math.dist(theirs, line) < near, math.dist(ours, line) < near


def _turn_listening(radio: Radio, loop: Loop, time_s: float) -> None:
    lock = loop.lock
    lock.listening = not lock.listening
    if lock.listening:
        lock.search_s = time_s
        loop.hearing.heard_s = loop.hearing.answered_s
        radio.reset_path(loop, time_s)
        radio.journal.tell(Reason.READINGS_BACK, f"The radio's readings of {loop.peer} are back.")
    else:
        lock.locked, lock.spread, loop.hearing.snr_db, loop.eirps_dbm = False, (0.0, 0.0), None, ()
        text = f"The radio gives no usable readings of {loop.peer}, so the link rests on poses alone."
        radio.journal.tell(Reason.NO_READINGS, f"{text} Check the radio and [beam.driver], or beam.feedback.")
