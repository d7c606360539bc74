"""The other end of a link, as its reports show it: how late they are, and what it was sending when."""

import math
from typing import Annotated

from onboard.beam.antennas.lobe import DB, FALL
from onboard.beam.tracking import channel
from onboard.beam.tracking.channel import PathGain
from onboard.core.neighbour import EIRPS, Neighbour, Report
from onboard.geometry.vector import Vec3
from onboard.support.jit import Array, kernel
from onboard.support.record import Record
from onboard.support.snapshot import storable

KEPT = 64  # of what it has sent
TIME, EIRP, VARIANCE = range(3)  # by our clock; towards us, less what its pointing error is expected to take; of that
SMOOTHING, LAG_SMOOTHING = 0.05, 0.3  # a message. The lag moves quickly while either filter finds its time offset
USUAL_JITTER_S, MOST_JITTER_S = 0.005, 0.05
DELAY_CREEP = 5e-4  # s/s at which a longer delay becomes the usual one
# In dB², of what it sends our way: while it searches, and while we hear nothing of it.
UNLOCKED_VAR, UNKNOWN_VAR = 1.0, 100.0
LONGEST_S = 1.0  # of any delay that is believed
SLACK_S = 0.002  # within which two times are one
MOST_ASYMMETRY_DB, ASYMMETRY_S = 12.0, 2.0


@storable
class Remote(Record):
    messages: int
    sent_s: float  # of its newest message, by its clock
    interval_s: float  # between those that reach us
    lag_s: float  # of its messages, by our clock: the delay, plus how far our clock is ahead of its
    jitter_s: float  # of that
    delay_s: float  # one way, on average over the two ways...
    least_delay_s: float  # ...and the least that this has lately been
    ahead_s: float  # our clock, of its
    notice_s: float  # how long it takes to be sure that one end acts on what the other announces, by the slower way
    step_s: float  # between its commands
    count: int  # of the sendings, which go round in...
    sendings: Annotated[Array, KEPT, 3]  # ...this ring
    asymmetry_db: float  # the path's gain towards it, less that towards us...
    asymmetry_var: float  # ...and how much that swings


def hear(remote: Remote, path: PathGain, peer: Neighbour, time_s: float, step_s: float, locked: bool) -> None:
    """A new message."""
    if (report := peer.report) is None:
        return _hear_bare(remote.data, time_s - peer.age_s, peer.lag_s, step_s)
    times = time_s - peer.age_s, peer.lag_s, step_s, report.lag_s, report.effect_s, report.step_s
    beam = report.width_az, report.width_el, report.sd_az, report.sd_el, report.offset_az, report.offset_el
    gain_db = report.path_gain_db if locked and report.locked else math.nan
    return _hear_report(remote.data, path.data, times + beam + report.eirps_dbm, not report.locked, gain_db)


def antenna_m(remote: Remote, report: Report, time_s: float) -> Vec3:
    if report.next_s and time_s + SLACK_S < remote.sent_s + remote.ahead_s + report.next_s:
        return report.antenna_x_m, report.antenna_y_m, report.antenna_z_m
    return report.next_x_m, report.next_y_m, report.next_z_m


@kernel
def _time(remote: Remote, sent_s: float, lag_s: float) -> float:
    """Returns the weight of this message."""
    if not remote.messages:
        remote.interval_s, remote.least_delay_s = 0.01, math.inf
    remote.messages += 1
    weight = max(SMOOTHING, 1 / remote.messages)
    if 0 < sent_s - remote.sent_s < LONGEST_S:
        remote.interval_s += weight * (sent_s - remote.sent_s - remote.interval_s)
    remote.sent_s = sent_s
    remote.lag_s += max(weight, LAG_SMOOTHING) * (lag_s - remote.lag_s)
    remote.jitter_s += weight * (min(abs(lag_s - remote.lag_s), MOST_JITTER_S) - remote.jitter_s)
    return weight


@kernel
def _give_notice(remote: Remote, step_s: float) -> None:
    slower_s = remote.delay_s + abs(remote.lag_s - remote.ahead_s - remote.delay_s)
    remote.notice_s = slower_s + 2 * remote.interval_s + step_s


@kernel
def _hear_bare(data: Array, sent_s: float, lag_s: float, step_s: float) -> None:
    remote = Remote(data)
    _time(remote, sent_s, lag_s)
    _give_notice(remote, step_s)
    remote.count = 0


@kernel
def _eirp_var(beam: tuple[float, ...], unlocked: bool) -> float:
    """What its pointing error does to the power that it sends our way, the more so as its beam leans."""
    width_az, width_el, sd_az, sd_el, offset_az, offset_el = beam
    spread = DB * FALL * ((sd_az / width_az) ** 2 + (sd_el / width_el) ** 2)
    lean = DB * FALL * ((offset_az / width_az) ** 2 + (offset_el / width_el) ** 2)
    return min(spread * (spread + 2 * lean) + UNLOCKED_VAR * unlocked, UNKNOWN_VAR)


@kernel
def _hear_report(data: Array, path: Array, told: tuple[float, ...], unlocked: bool, its_gain_db: float) -> None:
    remote, (sent_s, lag_s, step_s, its_lag_s, effect_s, its_step_s) = Remote(data), told[:6]
    variance, eirps_dbm = _eirp_var(told[6:12], unlocked), told[12:]
    _compare_clocks(remote, its_lag_s, _time(remote, sent_s, lag_s))
    _give_notice(remote, step_s)
    remote.step_s, newest_s, steps = its_step_s, sent_s + remote.ahead_s + effect_s, 1.0
    if remote.count:
        steps = (newest_s - remote.sendings[(remote.count - 1) % KEPT, TIME]) / (its_step_s + 1e-4)
    for k in range(round(min(max(steps, 1.0), EIRPS)) - 1, -1, -1):  # with those of the messages that were missed
        row = remote.sendings[remote.count % KEPT]
        row[TIME], row[EIRP], row[VARIANCE] = newest_s - k * its_step_s, eirps_dbm[k], variance
        remote.count += 1
    if not math.isnan(its_gain_db):
        _compare_gains(remote, PathGain(path), its_gain_db, step_s)


@kernel
def _compare_clocks(remote: Remote, its_lag_s: float, weight: float) -> None:
    """As in NTP, the two lags add up to the round trip, and half their difference is that of the clocks.

    That holds only while both ways are as quick. A delay beyond the usual may be all one way, so the clocks are
    left as they were if it can explain the change. Otherwise each end would take the other's steps of power for
    the path's, and the two would swing.
    """
    delay_s, ahead_s = min(max((remote.lag_s + its_lag_s) / 2, 0.0), LONGEST_S), (remote.lag_s - its_lag_s) / 2
    remote.delay_s += (weight if remote.least_delay_s < math.inf else 1.0) * (delay_s - remote.delay_s)
    remote.least_delay_s = min(remote.delay_s, remote.least_delay_s + DELAY_CREEP * remote.interval_s)
    extra_s = max(delay_s - remote.least_delay_s - USUAL_JITTER_S, 0.0)
    remote.ahead_s = min(max(remote.ahead_s, ahead_s - extra_s), ahead_s + extra_s)


@kernel
def _compare_gains(remote: Remote, path: PathGain, its_gain_db: float, step_s: float) -> None:
    """A lie can move the power only so far."""
    weight = min(remote.interval_s / ASYMMETRY_S, 1.0)
    expected_var = 2 * path.variance + path.pace * (remote.delay_s + step_s)
    apart_db = min(max(its_gain_db - path.gain_db, -MOST_ASYMMETRY_DB), MOST_ASYMMETRY_DB) - remote.asymmetry_db
    remote.asymmetry_db += weight * apart_db
    remote.asymmetry_var += weight * (min(apart_db * apart_db, 16.0) - expected_var - remote.asymmetry_var)


@kernel
def path_to(data: Array, path: Array, time_s: float) -> tuple[float, float, float, float, float]:
    """As `channel.predict`; and the asymmetry with its variance."""
    gain_db, modelled_var, variance = channel.predict(PathGain(path), time_s)
    return gain_db, modelled_var, variance, Remote(data).asymmetry_db, max(Remote(data).asymmetry_var, 0.0)


@kernel
def _eirp_at(remote: Remote, time_s: float, step_s: float) -> tuple[float, float]:
    """What it sent at this time, and the variance of that.

    The two ends' times match only to about a step, and to as much of the delay as may be all one way. So a change
    of power near that time counts as an error.
    """
    slack_s = max(step_s + 2 * remote.jitter_s, remote.delay_s)
    total = square = weights = variance = 0.0
    until_s, from_s, to_s = math.inf, time_s - slack_s, time_s + slack_s
    for k in range(remote.count - 1, max(remote.count - KEPT, 0) - 1, -1):
        since_s, eirp_dbm, its_variance = remote.sendings[k % KEPT]
        weight = min(until_s, since_s + 1.5 * remote.step_s, to_s) - max(since_s, from_s)
        if weight > 0:
            weights, total, square = weights + weight, total + weight * eirp_dbm, square + weight * eirp_dbm**2
            variance = max(variance, its_variance)
        if (until_s := since_s) < from_s:
            break
    if not weights:
        return remote.sendings[(remote.count - 1) % KEPT, EIRP], UNKNOWN_VAR
    return total / weights, variance + 2 * max(square / weights - (total / weights) ** 2, 0.0)


@kernel
def take_level(
    data: Array,
    path_data: Array,
    time_s: float,
    step_s: float,
    level: tuple[float, float, float, float, float],
    heard: bool,
    locks: int,
) -> tuple[float, float]:
    """Give the path a level, less what the peer was sending. Returns that and its variance; NaN if word may yet come.

    `level` is its time, value and variance, and the gain that was predicted for then with its variance. `locks` is
    1 if our end is locked, and 2 if both are.
    """
    remote, path, (then_s, level_db, level_var, predicted_db, predicted_var) = Remote(data), PathGain(path_data), level
    told_s = remote.sendings[(remote.count - 1) % KEPT, TIME]
    if told_s < then_s - SLACK_S and time_s < then_s + remote.notice_s + step_s:
        return math.nan, math.nan
    eirp_dbm, variance = _eirp_at(remote, then_s, step_s)
    if heard and locks and predicted_var > 0:
        channel.check(path, level_db - eirp_dbm - predicted_db, predicted_var, level_var + variance)
    if not math.isnan(level_db):
        channel.measure(path, then_s, level_db - eirp_dbm, level_var + variance, step_s, heard)
    if heard and locks == 2:
        channel.get_used(path, step_s)
    return eirp_dbm, variance
