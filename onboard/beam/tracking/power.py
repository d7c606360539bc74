"""The power that holds the target with both ends' tracked pointing and the tracked channel, and its ceiling."""

import math

import msgspec
import numpy as np

from onboard.beam.antennas.lobe import DB, Lobe, floor_of, promised_lobe
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.line_of_sight.geometry import AZ, EL, LEAST_VARIANCE, PEER, Four, LineOfSight, Pair, Plane
from onboard.beam.outage.policies import LEAST_POWER, deviates_of
from onboard.beam.outage.solver import best_widths, margin_db, outage_with
from onboard.beam.outage.tail import Target
from onboard.beam.sharing.share import Share
from onboard.beam.sharing.want import Want
from onboard.beam.states import BLOCKED
from onboard.beam.steering import AMPLE_DB
from onboard.beam.tracking.beams import Formed
from onboard.beam.tracking.channel import predict
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.readings import DISTURBED_DB
from onboard.beam.tracking.track import pose_miss
from onboard.core.neighbour import Neighbour
from onboard.support.bounds import clamp, greater, lesser
from onboard.support.jit import Array, kernel

ALIKE = 0.5  # the correlation of the two ends' errors, which share the cars' motion but not their readings
MOST_PATH_VAR, MOST_LEAN_DB = 36.0, 6.0
MOST_APART_DB = 24.0  # between the two directions of a path, by their interference
EXPOSED_VAR = 0.4  # dB², for the jitter of the neighbours' powers
CALM_VAR = 2.0  # dB² of the path. A margin for more is a burst, which would set off the neighbours' own
UNPROVEN_S = 0.1  # after a lock, until the far end has measured its interference in the narrow beam
SETTLED_S = 0.3  # after a lock, by when both beams have narrowed
# The most power above what a clear path needs with both beams on target: while the peer is heard, and while it is not.
MOST_HEARD_DB, MOST_SEARCHING_DB = 32.0, 15.0
_SEEKING = Limit.SEARCHING, Limit.BLOCKED
_LINE_SIZE, _TARGET_SIZE = LineOfSight.SIZE, Target.SIZE


class FarEnd(msgspec.Struct, gc=False):
    """The peer's beam and the path to it, as far as we know them."""

    lobe: Lobe
    sds: Pair
    path_gain_db: float
    path_var: float
    predicted: Pair  # the path's gain towards us and its variance, by the model alone
    clear_db: float  # the path's gain with nothing in the way


@kernel
def _model(sds: Four, path_var: float, deviates: Pair, floors: Pair) -> tuple[Array, Array]:
    """A line of sight and a target. The track's errors are Gaussian in angle, so no range counts as short."""
    los, target = LineOfSight(np.zeros(_LINE_SIZE)), Target(np.zeros(_TARGET_SIZE))
    los.range_m, los.sds = 1.0, sds
    los.plane_az = los.plane_el = Plane(1.0, LEAST_VARIANCE, LEAST_VARIANCE, 0.0)
    for i in range(4):
        los.covariance[i, i] = sds[i] ** 2 + LEAST_VARIANCE
    for axis in (AZ, EL):
        los.covariance[axis, PEER + axis] = los.covariance[PEER + axis, axis] = ALIKE * sds[axis] * sds[PEER + axis]
    target.deviate, target.half_deviate = deviates
    target.shadow_var, target.floors = path_var / DB**2, floors
    return los.data, target.data


@kernel
def _widths(sds: Four, limits: Pair, theirs: Pair, path_var: float, deviates: Pair) -> Pair:
    los, target = _model(sds, path_var, deviates, (0.0, 0.0))
    widths = best_widths(los, limits, theirs, target, LEAST_POWER)
    return (widths[AZ], widths[EL]) if math.isfinite(widths[AZ] + widths[EL]) else (limits[1], limits[1])


@kernel
def _margin_db(sds: Four, widths: Four, offsets: Four, path_var: float, deviates: Pair, floors: Pair) -> float:
    los, target = _model(sds, path_var, deviates, floors)
    return margin_db(los, widths, offsets, target)


@kernel
def _outage(
    sds: Four, widths: Four, offsets: Four, path_var: float, deviates: Pair, floors: Pair, given_db: float
) -> float:
    los, target = _model(sds, path_var, deviates, floors)
    outage = outage_with(los, widths, offsets, target, given_db)
    return outage if outage < 1 else 1.0


def _ceiling_db(command: BeamCommand, loop: Loop, gains_db: float, lean_db: float, found: bool, heard: bool) -> float:
    """Above what a clear path needs with these gains. Those of a link that holds are remembered."""
    lock, sound = loop.lock, found and heard
    if sound and (command.time_s > lock.sound_s + SETTLED_S or loop.held_db is None or gains_db > loop.held_db):
        loop.held_db = gains_db
    if loop.held_db is None:
        return MOST_SEARCHING_DB
    most_db = gains_db - loop.held_db + MOST_HEARD_DB + (lean_db if sound else 0.0)
    behind_obstacle = lock.faded and not heard and (lock.modest or command.state is BLOCKED)
    return most_db if behind_obstacle else greater(most_db, MOST_SEARCHING_DB)


def _why_short(loop: Loop) -> Limit:
    return Limit.PEER if loop.remote.report is None else Limit.BLOCKED if loop.lock.faded else Limit.SEARCHING


def _want(command: BeamCommand, loop: Loop, formed: Formed, power_dbm: float, given_db: float, limit: Limit) -> Want:
    lobe, range_m = loop.plan.lobe, command.range_m or 0.0
    if loop.lock.spread[AZ] > lobe.width_az / 2:  # It sweeps, and so shines all round.
        lobe = lobe._replace(offset_az=math.pi)
    want = Want(lobe, formed.row, loop.plan.place_m, range_m, power_dbm, given_db, formed.peak_gain_db, not limit)
    if loop.remote.report:
        want.measures, want.searches = True, limit in _SEEKING
    return want


class PowerControl:
    def __init__(self, radio: Radio) -> None:
        self._radio, self._deviates = radio, deviates_of(radio.settings.outage)

    def far_end(
        self, loop: Loop, share: Share, range_m: float, time_s: float, step_s: float, peer: Neighbour
    ) -> FarEnd:
        radio, remote = self._radio, loop.remote
        if report := remote.report:
            lobe = Lobe(report.gain_db, report.width_az, report.width_el, report.offset_az, report.offset_el)
            gain_db, modelled_var, variance = predict(loop.channel.data, time_s + step_s / 2)
            more_db, clear_db = (
                remote.asymmetry_db,
                radio.clear_db(loop, range_m) + loop.hearing.rise_db + remote.asymmetry_db,
            )
            if share.exposed and loop.lock.locked and report.locked:  # Each end has its own interference.
                more_db = clamp(report.path_gain_db - gain_db, -MOST_APART_DB, MOST_APART_DB)
                variance += loop.channel.pace * (remote.delay_s + step_s) + EXPOSED_VAR
            else:
                variance += greater(remote.asymmetry_var, 0.0)
            variance = lesser(variance, MOST_PATH_VAR)
            return FarEnd(
                lobe, (report.sd_az, report.sd_el), gain_db + more_db, variance, (gain_db, modelled_var), clear_db
            )
        # It steers by the poses, and we know better than it does how far that misses us.
        promise, mount_sd = peer.promise, radio.settings.mount_sd
        lobe = promised_lobe(promise) if promise and promise.expires_s >= time_s + step_s else radio.beams.first.lobe
        miss_az, miss_el, sd_az, sd_el = pose_miss(loop.track, peer.pose)
        lobe = lobe._replace(offset_az=abs(lobe.offset_az) + miss_az, offset_el=abs(lobe.offset_el) + miss_el)
        gain_db, variance = radio.expected_path(loop)
        return FarEnd(
            lobe,
            (math.hypot(sd_az, mount_sd), math.hypot(sd_el, mount_sd)),
            gain_db,
            variance + 1.0,
            (math.nan, math.nan),
            gain_db,
        )

    def widths(self, sds: Pair, far: FarEnd) -> Pair:
        """Ours, for the least power."""
        theirs = far.lobe.width_az, far.lobe.width_el
        return _widths((*sds, *far.sds), self._radio.beams.limits, theirs, far.path_var, self._deviates)

    def complete(
        self, command: BeamCommand, loop: Loop, share: Share, formed: Formed, sds: Pair, far: FarEnd
    ) -> float | None:
        """Give the command its power, and say what to expect of it. Returns that, or None if beyond arithmetic."""
        radio, ours, theirs, planned = self._radio, formed.lobe, far.lobe, loop.plan.lobe
        snr_min_db, report, aimed_db = radio.settings.snr_min_db, loop.remote.report, ours.aimed_gain_db()
        # The margin is that of the plan. The power then makes up for what this command's own lean or offset takes.
        model = (
            (*sds, *far.sds),
            (planned.width_az, planned.width_el, theirs.width_az, theirs.width_el),
            (planned.offset_az, planned.offset_el, theirs.offset_az, theirs.offset_el),
            far.path_var,
            self._deviates,
            (floor_of(planned, radio.settings.side_lobes_db), floor_of(theirs, radio.settings.side_lobes_db)),
        )
        own_db = planned.gain_db + greater(aimed_db - planned.aimed_gain_db(), -MOST_LEAN_DB)
        least_dbm = snr_min_db - far.path_gain_db - own_db - theirs.gain_db
        wanted_dbm = least_dbm + (given_db := _margin_db(*model))
        peaks_db = ours.gain_db + theirs.gain_db
        found = loop.lock.locked and (report is None or report.locked > 0)
        heard = loop.hearing.heard_s == loop.hearing.answered_s
        their_aimed_db = theirs.aimed_gain_db()
        lean_db = lesser(ours.gain_db - aimed_db, MOST_LEAN_DB) + lesser(theirs.gain_db - their_aimed_db, MOST_LEAN_DB)
        most_db = _ceiling_db(command, loop, peaks_db, lean_db if report else 0.0, found, heard)
        most_dbm = snr_min_db - far.clear_db - peaks_db + most_db
        if not abs(most_dbm) < math.inf:
            return None
        power_dbm, limit = radio.budget.grant(wanted_dbm if wanted_dbm < most_dbm else most_dbm, formed.peak_gain_db)
        cut_off = command.state is BLOCKED and not heard
        if cut_off or not found:
            limit, loop.unfound_s = Limit.BLOCKED if command.state is BLOCKED else Limit.SEARCHING, command.time_s
        elif not loop.plan.covers():
            limit = Limit.COVERAGE
        elif not limit and not wanted_dbm <= most_dbm:
            limit = _why_short(loop)
        want = _want(command, loop, formed, lesser(wanted_dbm, power_dbm), given_db, limit)
        if report and share.crowded:
            modelled_db, variance = radio.expected_path(loop)
            want.deficit_db, want.deficit_sd_db = modelled_db - far.path_gain_db, math.sqrt(variance)
            if found and far.path_var > CALM_VAR:
                want.burst_db = greater(want.power_dbm - least_dbm - _margin_db(*model[:3], CALM_VAR, *model[4:]), 0.0)
                want.power_dbm -= want.burst_db
        power_dbm, limit = share.grant(want, radio.budget, power_dbm, limit)
        if not limit and (loop.hearing.is_down or (share.exposed and command.time_s < loop.unfound_s + UNPROVEN_S)):
            limit = Limit.INTERFERENCE if loop.hearing.rise_db > DISTURBED_DB else _why_short(loop)
        least_dbm, wanted_dbm = least_dbm + share.rise.unseen_db, wanted_dbm + share.rise.unseen_db
        command.power_dbm, command.limit = power_dbm, limit
        floor_db = DB * math.log(radio.receiver.floor)
        gains_db = greater(aimed_db, ours.gain_db + floor_db) + greater(their_aimed_db, theirs.gain_db + floor_db)
        command.snr_db = power_dbm + far.path_gain_db + gains_db - share.rise.unseen_db
        if cut_off or not (found or heard) or share.quiet or not share.served:
            command.outage = 1.0
        elif 0 <= power_dbm - wanted_dbm < AMPLE_DB:
            command.outage = radio.settings.outage
        else:
            command.outage = _outage(*model, power_dbm - least_dbm)
        return power_dbm
