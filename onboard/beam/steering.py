"""One link, one step: from two poses to a command, and now and then a new beam and a new promise."""

import math
from collections.abc import Mapping, Sequence

from onboard.beam.alignment import Alignment, Estimate
from onboard.beam.antennas.codebook import Beam, parse_codebook
from onboard.beam.antennas.ideal import IdealAntenna
from onboard.beam.antennas.lobe import Lobe, promised_lobe
from onboard.beam.antennas.panels import PanelAntenna, uncovered
from onboard.beam.budget import Budget
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.line_of_sight.geometry import LineOfSight, Pair, look
from onboard.beam.line_of_sight.heights import HeightSource
from onboard.beam.line_of_sight.relative import survey
from onboard.beam.link import BeamLink
from onboard.beam.outage.policies import OutagePolicy, PaperPolicy
from onboard.beam.reasons import Reason
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.want import Want
from onboard.beam.states import STARTING, TRACKING
from onboard.core.neighbour import Neighbour, Promise
from onboard.core.pose import HEADING_KNOWN, Pose
from onboard.geometry.vector import Vec3
from onboard.support.bounds import greater, lesser
from onboard.support.journal import Journal

PLAN_S = 0.1  # between choices of a beam; pointing and power follow at every step
SPARE_S = 0.08  # in a promise's life, for a run of lost messages
MAX_CLOCK_SPARE_S = 0.3
COMMAND_LIFE_S = 0.1  # at least; and three steps
AMPLE_DB = 0.05  # of surplus power, above which the expected outage is worked out afresh
EIRP_SPARE_DB = 0.2  # beams widen when the wanted EIRP comes this close to the limit...
URGENCY_PER_DB = 0.1  # ...by this much at each plan: slowly, since promises hold them back for a few
TELL_AFTER_S = 0.5  # of a limit. One passes at every start, until the peer's first promise has come
DEGREES = 180 / math.pi
NO_LEVER = (0.0, 0.0, 0.0)

_HEIGHT_NOTICES = {
    HeightSource.SLOPE_FOR_DATUM: 'The elevation to "{peer}" comes from the road, as a height is on an unknown datum. '
    "To use the heights too, set gnss.geoid_separation_m wherever the receiver leaves the separation out.",
    HeightSource.SLOPE_FOR_IMPLAUSIBLE: 'No road could explain the difference in height to "{peer}", so the elevation '
    "comes from the road's slope. Check both receivers' geoid separation, and gnss.geoid_separation_m.",
    HeightSource.MEASURED_WITHOUT_DATUM: 'A height is on an unknown datum, so the beam to "{peer}" stays wide in '
    "elevation. Set gnss.geoid_separation_m on the car.",
}
_LIMIT_NOTICES = {
    Limit.COVERAGE: "no beam of the codebook covers where it may be. Add wider beams or another panel.",
    Limit.EIRP: "that would take more than beam.eirp_limit_dbm.",
    Limit.POWER: "that would take more than beam.max_power_dbm.",
    Limit.DIRECTION: "the poses leave its direction so unsure that more power would buy little link. Better fixes, or "
    "beam.feedback, would hold it.",
    Limit.PEER: "it steers by poses alone, and its beam misses us. Turn on its beam.feedback.",
    Limit.INTERFERENCE: "it gives way to shorter links on its channel. More beam.channels, narrower beams or a lower "
    "beam.max_links would make room.",
    Limit.UNSERVED: "it does not answer. Check that it hears us, and its beam.peers.",
}


class Steering:
    """Holds no state of its own: what lasts is in the link."""

    def __init__(
        self,
        settings: BeamSettings,
        codebook: str | None,
        journal: Journal,
        learned: Mapping[str, Estimate] | None = None,
    ) -> None:
        self._settings, self._journal, self.budget = settings, journal, Budget(settings)
        beams = None if codebook is None else parse_codebook(codebook)
        self.panels = PanelAntenna(beams, settings.hysteresis_db, journal) if beams else None
        self.alignment = Alignment(settings, self.panels.numbers if self.panels else None, learned or {})
        self.ideal = IdealAntenna(settings)
        self._antenna = self.panels or self.ideal
        self.budget.require_lawful(self._antenna.highest_gain_db)
        policy = OutagePolicy if settings.policy == "outage" else PaperPolicy
        self._policy = policy(settings, self.budget, self._antenna.limits, self._antenna.widest.width_az)
        self._los = LineOfSight()

    def new_link(self, peer: str) -> BeamLink:
        link = BeamLink(peer, self._antenna.widest, self._antenna.place_m)
        link.road.one_road, link.road.mounting_var = self._settings.one_road, self._settings.imu_height_sd_m**2
        return link

    def side_lobes_db(self, row: int) -> Sequence[float] | float:
        """In each sector, or in all."""
        floor_db = self._settings.side_lobes_db
        return self.panels.side_lobes_db(row, floor_db) if self.panels and row >= 0 else floor_db

    def survey(self, link: BeamLink, own: Pose, peer: Pose) -> None:
        """Once a step, before any steering: find the peer's height from the two cars' poses."""
        source = survey(link.road.data, own.data, peer.data, self._settings.shared_gnss)
        if source != link.height_source:
            link.height_source = source
            if text := _HEIGHT_NOTICES.get(HeightSource(source)):
                implausible = source == HeightSource.SLOPE_FOR_IMPLAUSIBLE
                topic = Reason.HEIGHT_IMPLAUSIBLE if implausible else Reason.HEIGHT_DATUM
                self._journal.tell(topic, text.format(peer=link.peer))

    def steer(
        self,
        link: BeamLink,
        time_s: float,
        time_sd_s: float,
        hold_s: float,
        own: Pose,
        peer: Neighbour,
        telling: bool = True,
    ) -> BeamCommand | None:
        """The command for a link that is not off, in force for `hold_s`. None if the poses are beyond arithmetic.

        Without `telling` only its promise is wanted, and the user hears nothing of its limits.
        """
        promise, peer_pose, known = peer.promise, peer.pose, self.alignment
        if known.is_learned:  # At every step, as a snapshot holds neither of these.
            self._policy.allow_for(known.gain_var if known.knows_gain else self._settings.gain_var)
            if self.panels:
                self.panels.align(known.mounts)
        if known.is_learned or known.prior_var:
            panel = self.panels.panel_of(link.row) if self.panels else 0
            own, peer_pose = known.as_antennas(own, peer_pose, panel, turned=not self.panels)
        # A command is on average half a step old. Its age counts as one more error of the clock.
        held_var = hold_s * hold_s / 3
        peer_sd_s = time_sd_s if promise is None else promise.time_sd_s
        time_sds_s = math.sqrt(time_sd_s * time_sd_s + held_var), math.sqrt(peer_sd_s * peer_sd_s + held_var)
        our_m, their_m = link.antenna_m, promise.antenna_m if promise else NO_LEVER
        command = self._aim(link, time_s, own, peer_pose, their_m, time_sds_s)
        if command is None:
            return None
        theirs = promised_lobe(promise) if promise is not None and promise.expires_s >= time_s + hold_s else None
        if time_s >= link.planned_s + PLAN_S or (self.panels and not self.panels.follow(link, self._los)):
            spare_s = SPARE_S + 2 * hold_s + lesser(2 * math.hypot(time_sd_s, peer_sd_s), MAX_CLOCK_SPARE_S)
            self._plan(link, time_s, time_sd_s, PLAN_S + greater(link.lag_s, 0.0) + spare_s, theirs)
            if link.antenna_m != our_m:  # Another panel sees the peer from its own place.
                command = self._aim(link, time_s, own, peer_pose, their_m, time_sds_s) or command
        command.expires_s = time_s + (3 * hold_s if 3 * hold_s > COMMAND_LIFE_S else COMMAND_LIFE_S)
        command = self._complete(command, link, theirs or self._antenna.widest, own)
        if command and (command.limit or link.limit) and telling:
            self.note_limit(link, command)
        return command

    def decide(self, own: Pose, peer: Pose) -> BeamCommand | None:
        """As the paper steers: with no memory, no clock error and no promise. We work out the peer's beam for it."""
        link = self.new_link("peer")
        link.state = TRACKING
        self.survey(link, own, peer)
        if (command := self._aim(link, own.time_s, own, peer, NO_LEVER, (0.0, 0.0))) is None:
            return None
        own_az, own_el, peer_az, peer_el = self._policy.widths(self._los)
        self._antenna.choose(link, self._los, (own_az, own_el), None, 0.0)
        return self._complete(command, link, self.ideal.lobe(peer_az, peer_el), own)

    def _aim(
        self, link: BeamLink, time_s: float, own: Pose, peer: Pose, peer_antenna_m: Vec3, time_sds_s: Pair
    ) -> BeamCommand | None:
        """Find the line of sight, and begin a command with it."""
        antennas_m, shared, solved = (link.antenna_m, peer_antenna_m), self._settings.shared_gnss, link.margin_los.data
        azimuth, elevation, range_m, sd_az, sd_el, alike = look(
            own.data, peer.data, antennas_m, time_sds_s, shared, link.road.data, self._los.data, solved
        )
        if not alike:
            link.margin_lobes = None
        if not azimuth + range_m + sd_az + sd_el < 1e30:
            return None
        command = BeamCommand(time_s, link.peer, link.state, azimuth * DEGREES, elevation * DEGREES)
        command.range_m = range_m
        command.sd_azimuth_deg = sd_az * DEGREES if sd_az < math.pi else 180.0
        command.sd_elevation_deg = sd_el * DEGREES if sd_el < math.pi else 180.0
        return command

    def _plan(self, link: BeamLink, time_s: float, time_sd_s: float, life_s: float, theirs: Lobe | None) -> None:
        los, policy, antenna = self._los, self._policy, self._antenna
        link.promises = [promise for promise in link.promises if promise.expires_s >= time_s]
        starting = link.state is STARTING
        if (over_db := link.excess_db + EIRP_SPARE_DB) > 0 or link.urgency:
            link.urgency = min(max(link.urgency + URGENCY_PER_DB * min(max(over_db, -2.0), 2.0), 0.0), 1.0)
        widest = antenna.widest.width_az, antenna.widest.width_el
        widths = widest if starting else policy.widths(los, theirs, link.urgency)[:2]

        def cost_db(lobe: Lobe) -> float:
            return policy.margin_db(los, lobe, theirs or lobe) - lobe.gain_db

        cost = cost_db if policy.holds_target and not starting else None
        promised, place_m = antenna.choose(link, los, widths if sum(widths) < math.inf else widest, cost, life_s)
        # A starting link promises nothing, so that it can narrow at once; the peer then assumes the widest beam.
        link.planned_s = -math.inf if starting else time_s
        if not (starting or link.leaving):
            gain_db = greater(promised.gain_db - link.withheld_db, lesser(promised.gain_db, antenna.widest.gain_db))
            link.promises.append(Promise(link.peer, time_s + life_s, gain_db, *promised[1:], place_m, time_sd_s))

    def _complete(self, command: BeamCommand, link: BeamLink, theirs: Lobe, own: Pose) -> BeamCommand | None:
        """Give the command its beam and its power, and say what to expect of them."""
        settings, los, ours = self._settings, self._los, link.lobe
        command.width_az_deg, command.width_el_deg = ours.width_az * DEGREES, ours.width_el * DEGREES
        range_m = command.range_m or 0.0
        least_dbm = self.budget.least_power_dbm(range_m, ours.gain_db + theirs.gain_db)
        if self.alignment.is_learned and self.alignment.knows_gain:
            least_dbm -= self.alignment.gain_db
        if link.margin_lobes != (ours, theirs):
            most_db, blind = self.budget.most_dbm(link.peak_gain_db) - least_dbm, not own.flags & HEADING_KNOWN
            link.margin_db, link.forgone = self._policy.spend_db(los, ours, theirs, most_db, blind)
            link.margin_lobes, link.margin_los.data[:] = (ours, theirs), los.data
            link.expected = math.inf, 0.0
        wanted_dbm = least_dbm + link.margin_db
        if not abs(wanted_dbm) < math.inf:
            return None
        starting = link.state is STARTING
        if theirs is not self._antenna.widest and not starting:
            link.excess_db = wanted_dbm + link.peak_gain_db - settings.eirp_limit_dbm
        power_dbm, limit = self.budget.grant(wanted_dbm, link.peak_gain_db)
        if limit and power_dbm < least_dbm - self._policy.unheard_db:
            power_dbm = settings.min_power_dbm
        if starting and not own.flags & HEADING_KNOWN:
            limit = Limit.HEADING
        elif link.forgone and not limit:
            limit = Limit.DIRECTION
        share, holds = link.share, not limit and theirs is not self._antenna.widest
        alone_dbm = lesser(wanted_dbm, power_dbm)
        want = Want(ours, link.row, link.antenna_m, range_m, alone_dbm, link.margin_db, link.peak_gain_db, holds)
        power_dbm, shared_limit = share.grant(want, self.budget, power_dbm, limit)
        limit = shared_limit if self._policy.holds_target or not share.served else limit
        least_dbm, wanted_dbm = least_dbm + share.rise.unseen_db, wanted_dbm + share.rise.unseen_db
        command.power_dbm, command.limit = power_dbm, limit
        command.snr_db = power_dbm - least_dbm + settings.snr_min_db
        if ours.offset_az or ours.offset_el or theirs.offset_az or theirs.offset_el:
            command.snr_db += ours.aimed_gain_db() - ours.gain_db + theirs.aimed_gain_db() - theirs.gain_db
        if share.quiet or not share.served:
            command.outage = 1.0
        elif self._policy.holds_target and not link.forgone and 0 <= power_dbm - wanted_dbm < AMPLE_DB:
            command.outage = settings.outage
        else:
            command.outage = self._outage(link, theirs, power_dbm - least_dbm)
        if self.panels:
            self._set_beam(command, self.panels.beams[link.row], uncovered(ours, los.data))
        return command

    def _outage(self, link: BeamLink, theirs: Lobe, given_db: float) -> float:
        if not abs(given_db - link.expected[0]) < AMPLE_DB:
            link.expected = given_db, lesser(1.0, self._policy.outage(self._los, link.lobe, theirs, given_db))
        return link.expected[1]

    def _set_beam(self, command: BeamCommand, beam: Beam, uncovered: float) -> None:
        command.azimuth_deg, command.elevation_deg = math.remainder(beam.azimuth_deg, 360), beam.elevation_deg
        command.width_az_deg, command.width_el_deg = beam.width_az_deg, beam.width_el_deg
        command.panel, command.beam_index = beam.panel, beam.beam_index
        if uncovered > self._settings.outage:
            command.outage = max(command.outage or 0.0, uncovered)
            if self._policy.holds_target and command.limit not in (Limit.HEADING, Limit.UNSERVED, Limit.INTERFERENCE):
                command.limit = Limit.COVERAGE

    def note_limit(self, link: BeamLink, command: BeamCommand) -> None:
        if command.limit != link.limit:
            link.limit, link.tell_s = Limit(command.limit), command.time_s + TELL_AFTER_S
        elif command.time_s >= link.tell_s and link.state is TRACKING:
            link.tell_s = math.inf
            if cause := _LIMIT_NOTICES.get(link.limit):
                self._journal.tell(Reason.LIMITED, f"The link to {link.peer} cannot hold its target: {cause}")
