"""When to look for a peer again, and how far out.

A link that goes deaf is searched for at once, unless it was seen to fade with the beams on target: that is an obstacle.
After a search that fails, it coasts on the sensors. Later searches keep to slots of time, so that both ends open
their beams together.
"""

import math

import msgspec
import numpy as np

from onboard.beam.line_of_sight.geometry import AZ
from onboard.beam.reasons import Reason
from onboard.beam.tracking import channel
from onboard.beam.tracking.link import LEANING_SD, Loop
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import FACING_SD, OFFSET, VELOCITY, mount_var
from onboard.beam.tracking.updates import blame_mount, bound_elevation, widen
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array

SEARCH_S, SEARCH_STEPS = 0.45, 8  # at least
REOPEN_S, SLOW_NARROWING = 0.17, 3
ON_LOBE = 3.0  # the log of the odds at which the readings show a main lobe
NEAR_M = 4.0  # closer in, the direction may well be anything
STRAYED_SHARE = 0.3  # of the range, by which a track that has been through a search may differ from the poses
DOUBLING_S = 0.03  # of the sigma in which a deaf link searches
SLOT_S, SLOT_OPEN_S, MOST_DOUBLINGS = 2.0, 0.15, 3
EAGER_SEARCHES = 6  # in every slot, and then ever further apart. Among others, a deaf link backs off at once
OPENING_S = 0.1  # for both ends to open their beams, before either follows what it hears
REFLECTED_DB, KNOCKED_AFTER = 4.0, 3
MODEST_WIDTHS, BOLD_EVERY = 0.5, 4  # behind an obstacle, the spread of most searches; and how often one looks all round


class Symptoms(msgspec.Struct, gc=False):
    """Of a link, at one step."""

    deaf: bool  # Nothing is heard, for longer than the power needs to make up for an obstacle.
    astray: bool  # It is weak, and not shown to be on the main lobe.
    indirect: bool  # The two ends do not face each other...
    turned: bool  # ...and it is ours alone that looks elsewhere: a knock or a side lobe, rather than a wall.
    fade_db: float  # of the path, below what is usual
    proof_s: float  # how long the readings may need to show a main lobe


def lose(radio: Radio, loop: Loop) -> None:
    lock = loop.lock
    if lock.locked:
        lock.locked, lock.losses, lock.search_s = False, lock.losses + 1, loop.track.time_s
        radio.journal.tell(Reason.LOST, f"The radio has lost {loop.peer}, and is looking for it.")


def below_model_db(radio: Radio, loop: Loop) -> float:
    """Of the path's gain, beyond what interference may explain."""
    return radio.modelled_db(loop.track.sighting.range_m) - loop.channel.gain_db - loop.hearing.rise_db


def unit(vector: Array | Vec3) -> Array:
    """Of a peer's word too, which may be all zeros."""
    return np.divide(vector, math.hypot(*vector) + 1e-9)


def expected_offset_m(loop: Loop) -> Array:
    """Where the peer is by the poses, less the error that they had when the link was last sound."""
    return np.add(loop.track.by_poses_m, loop.lock.poses_error_m)


def is_weak_for_direct(radio: Radio, loop: Loop, symptoms: Symptoms) -> bool:
    """Whether an indirect path cannot pass for the direct one. Where no wall fits, it would be a side lobe."""
    below_db = below_model_db(radio, loop)
    if symptoms.turned:
        return below_db >= channel.FADED_DB
    return below_db >= REFLECTED_DB and (symptoms.fade_db >= REFLECTED_DB or not loop.lock.proven)


def pursue(radio: Radio, loop: Loop, symptoms: Symptoms, time_s: float, step_s: float) -> bool:
    """Begin a search if one is due, and spread the one that is under way. Returns whether there is one."""
    lock, range_m = loop.lock, loop.track.sighting.range_m
    if range_m < NEAR_M:  # Searches that fail here say nothing of those to come.
        lock.searches = min(lock.searches, 1)
    searching = not lock.locked and time_s < lock.search_s + max(SEARCH_S, SEARCH_STEPS * step_s)
    if symptoms.deaf and lock.searches and not searching:
        _restore_place(loop)
    ailing = symptoms.deaf or symptoms.indirect or symptoms.astray
    if ailing and not searching and _is_due(radio, loop, symptoms, time_s):
        if searching := not _is_knocked(radio, loop, symptoms):
            _begin(radio, loop, symptoms, time_s)
        else:
            _take_as_knocked(radio, loop, symptoms, time_s)
    sd_el = min(0.1 + 2 / range_m, 0.6)  # Cars stay near the ground.
    if not lock.locked:
        if not symptoms.deaf and time_s > max(lock.search_s, lock.reopened_s) + _narrowing_s(loop, symptoms):
            _reopen(radio, loop, time_s)
        if time_s in (lock.search_s, lock.reopened_s):
            bound_elevation(loop.track, sd_el)
    if not searching:
        lock.spread = 0.0, 0.0
    elif symptoms.deaf or time_s < lock.listen_s:
        finest = radio.beams.finest[AZ]
        grown = finest / 2 * 2 ** min((time_s - lock.search_s) / DOUBLING_S, 20.0)
        if loop.plan.dither_share and not symptoms.deaf:  # Leans would only find again what is being heard.
            grown = LEANING_SD
        spread = min(grown, MODEST_WIDTHS * finest if lock.modest else math.pi / 2)
        lock.spread = spread, min(spread, sd_el)
    return searching


def _is_due(radio: Radio, loop: Loop, symptoms: Symptoms, time_s: float) -> bool:
    lock, shared_s = loop.lock, radio.shared_s(loop, time_s)
    obstacle = symptoms.deaf and lock.faded and lock.proven
    if not lock.searches and not obstacle:
        return True
    if symptoms.turned and lock.searches <= KNOCKED_AFTER:  # The peer's beam is on us, so it need not open.
        return time_s > lock.search_s + SEARCH_S
    eager = 2 if loop.crowded and not symptoms.indirect else EAGER_SEARCHES
    # On an indirect path, or behind an obstacle, the peer is there and the direct path may clear at any time.
    most_doublings = 1 if symptoms.indirect else 0 if obstacle else MOST_DOUBLINGS
    period_s = SLOT_S * 2 ** min(max(lock.searches + 1 - eager, 0), most_doublings)
    # The two ends may have counted differently, so each also joins in when the other has begun.
    joined = (report := loop.report) is not None and report.searching > 0
    return (joined or shared_s % period_s < SLOT_OPEN_S) and time_s > lock.search_s + SLOT_S / 2


def _is_knocked(radio: Radio, loop: Loop, symptoms: Symptoms) -> bool:
    """A reflection is weaker than the direct path. One that search after search finds as strong is the direct path."""
    lock = loop.lock
    lock.strong = lock.strong + 1 if symptoms.indirect and not is_weak_for_direct(radio, loop, symptoms) else 0
    return lock.strong >= KNOCKED_AFTER - symptoms.turned


def _take_as_knocked(radio: Radio, loop: Loop, symptoms: Symptoms, time_s: float) -> None:
    """If ours alone has turned, the peer's end knows where the line between the two lies."""
    report = loop.report
    assert report is not None  # It has shown the angle.
    x, y, z = unit((-report.toward_x, -report.toward_y, -report.toward_z)).tolist()
    sd = max(report.toward_sd, FACING_SD) if symptoms.turned else math.inf
    blame_mount(loop.track, (x, y, z), sd)
    radio.alignment.knock(loop.plan.panel, loop.track.mount, mount_var(loop.track))
    loop.lock.indirect_s, loop.lock.strong, loop.lock.search_s = math.inf, 0, time_s
    text = f'Our antenna and that of "{loop.peer}" do not face each other as they should. One may have been knocked.'
    radio.journal.tell(Reason.KNOCKED, text)


def _begin(radio: Radio, loop: Loop, symptoms: Symptoms, time_s: float) -> None:
    _restore_range(loop)
    lock, range_m = loop.lock, loop.track.sighting.range_m
    if symptoms.indirect:
        text = f"{loop.peer} is heard by a reflection or a side lobe. The radio looks again."
        radio.journal.tell(Reason.INDIRECT, text)
        if not symptoms.turned:
            _aim_between(loop)
    if not symptoms.deaf:
        lock.listen_s = time_s + OPENING_S
    lose(radio, loop)
    lock.modest = symptoms.deaf and lock.faded and lock.proven and (lock.searches + 1) % BOLD_EVERY > 0
    lock.search_s, lock.searches, lock.indirect_s = time_s, lock.searches + 1, math.inf
    if not lock.modest:
        loop.hearing.levels, loop.hearing.contrast = [], 0.0
        channel.reset(loop.channel, time_s, radio.clear_db(loop), 9.0)
        radio.take_up_panel(loop, radio.alignment.prior_var / 4 if range_m > NEAR_M else 0.0)


def _aim_between(loop: Loop) -> None:
    """A wall beside the road turns the two ends by the same angle, so the direct path lies half way between theirs.

    Two knocks would not, so the poses must bear it out.
    """
    track, report = loop.track, loop.report
    assert report is not None  # It has shown the angle.
    ours, theirs = unit(track.offset_m), -unit((report.toward_x, report.toward_y, report.toward_z))
    between = unit(ours + theirs)
    if math.dist(between, unit(expected_offset_m(loop))) < math.dist(between, ours) / 2:
        track.data[OFFSET:VELOCITY] = between * math.hypot(*track.offset_m)
        widen(track, 0.0, 0.0)  # for the sighting


def _restore_place(loop: Loop) -> None:
    """A search that fails may have followed side lobes far astray. The sensors are then a better guide to coast by."""
    track, offset_m = loop.track, expected_offset_m(loop)
    if track.heading_known and math.dist(track.offset_m, offset_m) > max(STRAYED_SHARE * math.hypot(*offset_m), NEAR_M):
        track.data[OFFSET:VELOCITY] = offset_m
        track.P[OFFSET:VELOCITY, :] = track.P[:, OFFSET:VELOCITY] = 0.0
        track.P[OFFSET:VELOCITY, OFFSET:VELOCITY] = track.by_poses_covariance * max(track.distrust, 1.0)
        widen(track, 0.0, 0.0)  # for the sighting


def _restore_range(loop: Loop) -> None:
    """While a track looks the wrong way, the cars' motion and its corrections can shrink its range or stretch it."""
    track = loop.track
    range_m = math.hypot(*expected_offset_m(loop))
    ratio = range_m / max(math.hypot(*track.offset_m), 0.1)
    if range_m > NEAR_M and abs(math.log(ratio)) > STRAYED_SHARE:
        track.data[OFFSET:VELOCITY] *= ratio
        track.P[OFFSET:VELOCITY, :] *= ratio
        track.P[:, OFFSET:VELOCITY] *= ratio
        loop.channel.usual_db -= 20 * math.log10(ratio)  # It has followed the false range.
        widen(track, 0.0, 0.0)  # for the sighting


def _narrowing_s(loop: Loop, symptoms: Symptoms) -> float:
    """How long a track may take to find the main lobe. Leans from all round are slow; a lobe in sight is progress."""
    slow = loop.hearing.contrast > ON_LOBE or (loop.plan.dither_share and loop.lock.reopened_sd >= math.pi / 2)
    return max(REOPEN_S, symptoms.proof_s) * (SLOW_NARROWING if slow else 1)


def _reopen(radio: Radio, loop: Loop, time_s: float) -> None:
    """Something is heard, yet it shows no main lobe. The track has narrowed on the wrong place."""
    _restore_range(loop)
    lock = loop.lock
    sd = min(2.5 * max(math.sqrt(loop.track.sighting.var_az), lock.reopened_sd), math.pi / 2)
    if loop.plan.dither_share and below_model_db(radio, loop) > channel.FADED_DB:  # Leans have followed side lobes.
        _restore_place(loop)
        sd = max(sd, LEANING_SD)
    lock.reopened_s, lock.reopened_sd = time_s, sd
    widen(loop.track, sd, min(sd / 2, 0.15) * radio.beams.resolves_elevation)
