"""The power that holds the target with both ends' tracked pointing and the tracked channel, and its ceiling."""

import math

import msgspec

from onboard.beam.antennas.lobe import promised_lobe
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.line_of_sight.geometry import Pair
from onboard.beam.outage.policies import deviates_of
from onboard.beam.sharing.share import Share
from onboard.beam.sharing.want import Want
from onboard.beam.states import BLOCKED
from onboard.beam.steering import AMPLE_DB
from onboard.beam.tracking.beams import Formed
from onboard.beam.tracking.link import Loop
from onboard.beam.tracking.margin import Ends, least_power_widths, needs_db, outage_of
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.readings import DISTURBED_DB
from onboard.beam.tracking.remote import path_to
from onboard.beam.tracking.track import pose_miss
from onboard.core.neighbour import Neighbour
from onboard.support.bounds import clamp, greater, lesser

MOST_PATH_VAR = 36.0
MOST_APART_DB = 24.0  # between the two directions of a path, by their interference
EXPOSED_VAR = 0.4  # dB², for the jitter of the neighbours' powers
CALM_VAR = 2.0  # dB² of the path. A margin for more is a burst, which would set off the neighbours' own
UNPROVEN_S = 0.1  # after a lock, until the far end has measured its interference in the narrow beam
SETTLED_S = 0.3  # after a lock, by when both beams have narrowed
# The most power above what a clear path needs with both beams on target: while the peer is heard, and while it is not.
MOST_HEARD_DB, MOST_SEARCHING_DB = 32.0, 15.0
_SEEKING = Limit.SEARCHING, Limit.BLOCKED


class FarEnd(msgspec.Struct, gc=False):
    """The peer's beam and the path to it, as far as we know them."""

    lobe: tuple[float, float, float, float, float]  # as a Lobe
    sds: Pair
    path_gain_db: float
    path_var: float
    predicted: Pair  # the path's gain towards us and its variance, by the model alone
    clear_db: float  # the path's gain with nothing in the way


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
    return Limit.PEER if loop.report is None else Limit.BLOCKED if loop.lock.faded else Limit.SEARCHING


class PowerControl:
    def __init__(self, radio: Radio) -> None:
        self._radio, self._deviates = radio, deviates_of(radio.settings.outage)
        self._law = *self._deviates, float(radio.settings.side_lobes_db)

    def far_end(self, loop: Loop, share: Share, time_s: float, step_s: float, peer: Neighbour) -> FarEnd:
        if (report := loop.report) is None:
            return self._by_poses(loop, time_s + step_s, peer)
        lobe = report.gain_db, report.width_az, report.width_el, report.offset_az, report.offset_el
        path = path_to(loop.remote.data, loop.channel.data, time_s + step_s / 2)
        gain_db, modelled_var, variance, more_db, more_var = path
        clear_db = loop.clear_db + loop.hearing.rise_db + more_db
        if loop.crowded and share.exposed and loop.lock.locked and report.locked:  # Each end has its own interference.
            more_db = clamp(report.path_gain_db - gain_db, -MOST_APART_DB, MOST_APART_DB)
            more_var = loop.channel.pace * (loop.remote.delay_s + step_s) + EXPOSED_VAR
        sds, variance = (report.sd_az, report.sd_el), lesser(variance + more_var, MOST_PATH_VAR)
        return FarEnd(lobe, sds, gain_db + more_db, variance, (gain_db, modelled_var), clear_db)

    def widths(self, sds: Pair, far: FarEnd) -> Pair:
        """Ours, for the least power."""
        limits = self._radio.beams.limits
        return least_power_widths((*sds, *far.sds), limits, far.lobe[1:3], far.path_var, self._deviates)

    def complete(
        self, command: BeamCommand, loop: Loop, share: Share, formed: Formed, sds: Pair, far: FarEnd
    ) -> float | None:
        """Give the command its power, and say what to expect of it. Returns the EIRP that it should send towards the
        peer, or None if that is beyond arithmetic."""
        radio, report, snr_min_db = self._radio, loop.report, self._radio.settings.snr_min_db
        ends = loop.plan.lobe + far.lobe + formed.lobe + sds + far.sds + self._law
        given_db, gains_db, lean_db, aimed_db, mean_db = needs_db(ends, far.path_var, radio.receiver.floor)
        least_dbm, peaks_db = snr_min_db - far.path_gain_db - gains_db, formed.lobe.gain_db + far.lobe[0]
        wanted_dbm = least_dbm + given_db
        found = loop.lock.locked and (report is None or report.locked > 0)
        heard = loop.hearing.heard_s == loop.hearing.answered_s
        most_db = _ceiling_db(command, loop, peaks_db, lean_db if report else 0.0, found, heard)
        if not abs(most_dbm := snr_min_db - far.clear_db - peaks_db + most_db) < math.inf:
            return None
        capped = not wanted_dbm <= most_dbm
        peak_db = radio.beams.peak_gain_db(formed.lobe)
        power_dbm, limit = radio.budget.grant(most_dbm if capped else wanted_dbm, peak_db)
        cut_off = not heard and command.state is BLOCKED
        if cut_off or not found:
            limit, loop.unfound_s = Limit.BLOCKED if command.state is BLOCKED else Limit.SEARCHING, command.time_s
        elif not loop.plan.covers:
            limit = Limit.COVERAGE
        elif capped and not limit:
            limit = _why_short(loop)
        plan, alone_dbm = loop.plan, wanted_dbm if wanted_dbm < power_dbm else power_dbm
        want = Want(
            plan.lobe, formed.row, plan.place_m, command.range_m or 0.0, alone_dbm, given_db, peak_db, not limit
        )
        want.measures = report is not None
        if limit or share.crowded:
            self._qualify(want, loop, far, ends, least_dbm, limit)
        power_dbm, limit = share.grant(want, radio.budget, power_dbm, limit)
        unproven = command.time_s < loop.unfound_s + UNPROVEN_S and share.exposed
        if not limit and (unproven or loop.hearing.is_down):
            limit = Limit.INTERFERENCE if loop.hearing.rise_db > DISTURBED_DB else _why_short(loop)
        felt_dbm = power_dbm - share.rise.unseen_db
        command.power_dbm, command.limit, command.snr_db = power_dbm, limit, felt_dbm + far.path_gain_db + aimed_db
        if cut_off or not (found or heard) or share.quiet or not share.served:
            command.outage = 1.0
        elif 0 <= felt_dbm - wanted_dbm < AMPLE_DB:
            command.outage = radio.settings.outage
        else:
            command.outage = outage_of(ends, far.path_var, felt_dbm - least_dbm)
        return power_dbm + mean_db

    def _qualify(self, want: Want, loop: Loop, far: FarEnd, ends: Ends, least_dbm: float, limit: Limit) -> None:
        """For the other links: whether it searches, how much interference may explain, and how much is a burst."""
        if loop.sweeps:  # It shines all round.
            want.lobe = want.lobe._replace(offset_az=math.pi)
        if not (report := loop.report):
            return
        want.searches = limit in _SEEKING
        modelled_db, variance = self._radio.expected_path(loop)
        want.deficit_db, want.deficit_sd_db = modelled_db - far.path_gain_db, math.sqrt(variance)
        if loop.crowded and loop.lock.locked and report.locked and far.path_var > CALM_VAR:
            want.burst_db = greater(want.power_dbm - least_dbm - needs_db(ends, CALM_VAR, 1.0)[0], 0.0)
            want.power_dbm -= want.burst_db

    def _by_poses(self, loop: Loop, until_s: float, peer: Neighbour) -> FarEnd:
        """The peer steers by them, and we know better than it does how far that misses us."""
        radio, promise, mount_sd = self._radio, peer.promise, self._radio.settings.mount_sd
        lobe = promised_lobe(promise) if promise and promise.expires_s >= until_s else radio.beams.first.lobe
        miss_az, miss_el, sd_az, sd_el = pose_miss(loop.track, peer.pose)
        missing = *lobe[:3], abs(lobe.offset_az) + miss_az, abs(lobe.offset_el) + miss_el
        gain_db, variance = radio.expected_path(loop)
        sds = math.hypot(sd_az, mount_sd), math.hypot(sd_el, mount_sd)
        return FarEnd(missing, sds, gain_db, variance + 1.0, (math.nan, math.nan), gain_db)
