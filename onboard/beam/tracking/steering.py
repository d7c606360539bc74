"""One link, one step, with the radio in the loop: from the track to a beam, its probes, and a report for the peer."""

import math

from onboard.beam.antennas.lobe import DB, FALL, Lobe
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.line_of_sight.geometry import AZ, EL, Four, Pair
from onboard.beam.link import BeamLink
from onboard.beam.states import SEARCHING
from onboard.beam.steering import COMMAND_LIFE_S, DEGREES
from onboard.beam.tracking.link import Asked, Loop
from onboard.beam.tracking.power import FarEnd, PowerControl
from onboard.beam.tracking.probing import choose_probes, dither_share, draw, next_lean
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import Sighting, Track
from onboard.beam.tracking.updates import widen
from onboard.core.neighbour import EIRPS, Neighbour, Report
from onboard.support.bounds import greater, lesser

PLAN_S, REPLAN = 0.05, 1.25  # between choices of a beam, unless a sigma has grown by this factor
FREE_DB = 0.2  # a beam this much weaker needs no notice


class LoopSteering:
    """Holds no state of its own: what lasts is in the link's loop."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self._power = radio, PowerControl(radio)

    def steer(self, loop: Loop, link: BeamLink, time_s: float, step_s: float, peer: Neighbour) -> BeamCommand | None:
        """None if the track is beyond arithmetic."""
        radio, track, spread = self._radio, loop.track, loop.lock.spread
        if spread[AZ]:
            widen(track := track.copy(), *spread)
        sighting, rates = track.sighting, track.angle_rates
        held = step_s * step_s / 3  # A command is on average half a step old.
        finite = 0 < sighting.var_az + abs(sighting.azimuth) + sighting.range_m < 1e30
        if not (finite and sighting.var_az > 0 and sighting.var_el > 0):
            return None
        sds = math.sqrt(sighting.var_az + rates[AZ] ** 2 * held), math.sqrt(sighting.var_el + rates[EL] ** 2 * held)
        far, panel = self._power.far_end(loop, link.share, sighting.range_m, time_s, step_s, peer), loop.plan.panel
        self._plan(loop, track, time_s, step_s, sds, far)
        if loop.plan.panel != panel:  # What was asked of the old panel says nothing of the new one.
            loop.hearing.asked, loop.hearing.leant, loop.planned_s = [], [], time_s
            for level in loop.hearing.levels:
                level.asked.group = None
            radio.take_up_panel(loop)
            return self.steer(loop, link, time_s, step_s, peer)
        aim = next_lean(radio, loop, time_s, step_s)
        # The peer's probes can find only a beam that shines on it, so in a wide search the beam itself sweeps.
        sweeps = spread[AZ] > loop.plan.lobe.width_az / 2
        if sweeps:
            formed = radio.beams.toward(
                track, sighting, loop.plan, (math.pi * draw(loop.probing) * lesser(spread[AZ], 1.0), 0.0)
            )
        else:
            formed = radio.beams.form(sighting, loop.plan, aim)
        told, lobe = formed.told, formed.lobe
        command = BeamCommand(
            time_s, loop.peer, link.state, told.azimuth_deg, told.elevation_deg, told.width_az_deg, told.width_el_deg
        )
        command.expires_s, command.range_m = time_s + greater(3 * step_s, COMMAND_LIFE_S), sighting.range_m
        command.sd_azimuth_deg = lesser(sds[AZ] * DEGREES, 180.0)
        command.sd_elevation_deg = lesser(sds[EL] * DEGREES, 180.0)
        command.panel, command.beam_index = told.panel, told.beam_index
        if (power_dbm := self._power.complete(command, loop, link.share, formed, sds, far)) is None:
            return None
        asked = Asked(time_s, [lobe], track.corrected, far.predicted, sweeps, None if sweeps else loop.probing.group)
        if loop.rested_s < time_s:
            self._ask(command, loop, track, sighting, step_s, asked)
        missing_db = DB * FALL * ((sds[AZ] / lobe.width_az) ** 2 + (sds[EL] / lobe.width_el) ** 2)
        eirp_dbm = power_dbm + greater(
            lobe.aimed_gain_db() - missing_db, lobe.gain_db + DB * math.log(radio.receiver.floor)
        )
        loop.eirps_dbm = (eirp_dbm, *loop.eirps_dbm[:-1]) if loop.eirps_dbm else (eirp_dbm,) * EIRPS
        return command

    def accompany(self, command: BeamCommand, lobe: Lobe, loop: Loop, step_s: float) -> BeamCommand:
        """Go on asking for readings beside a command made from poses alone, so that the loop can close again."""
        track, sighting = loop.track, loop.track.sighting
        off_az = math.remainder((command.azimuth_deg or 0.0) / DEGREES - sighting.azimuth, math.tau)
        lobe = lobe._replace(offset_az=off_az, offset_el=(command.elevation_deg or 0.0) / DEGREES - sighting.elevation)
        if math.isfinite(sum(sighting)) and min(sighting.var_az, sighting.var_el) > 0:
            self._ask(command, loop, track, sighting, step_s, Asked(command.time_s, [lobe], track.corrected))
        if command.limit in (Limit.NONE, Limit.DIRECTION):
            command.limit = Limit.FEEDBACK
        return command

    def report(self, loop: Loop, command: BeamCommand, step_s: float, toward: Four) -> Report:
        """It gives the weaker of the beam in use and the one that is to come."""
        used, coming, delay_s = loop.plan, loop.pending or loop.plan, self._radio.settings.delay_s
        sds = (command.sd_azimuth_deg or 0.0) / DEGREES, (command.sd_elevation_deg or 0.0) / DEGREES
        lobe = used.lobe
        if coming is not used and (coming.panel != used.panel or coming.lobe.aimed_gain_db() < lobe.aimed_gain_db()):
            lobe, sds = coming.lobe, coming.sds if coming.panel != used.panel else sds
        next_s = loop.pending_s - command.time_s + delay_s if loop.pending else 0.0
        state = float(loop.lock.locked), float(command.state is SEARCHING), delay_s, step_s
        path = loop.channel.gain_db, loop.remote.lag_s
        return Report(*state, *lobe, *sds, *path, *toward, *used.place_m, *coming.place_m, next_s, loop.eirps_dbm)

    def _plan(self, loop: Loop, track: Track, time_s: float, step_s: float, sds: Pair, far: FarEnd) -> None:
        """Choose the beam. While the link holds, a weaker one or another panel waits until the peer knows."""
        used, pending = loop.plan, loop.pending
        if pending and time_s + 1e-3 >= loop.pending_s:
            loop.plan, loop.pending = pending, None
            return
        pressing = not loop.lock.locked or sds[AZ] > REPLAN * used.sds[AZ] or sds[EL] > REPLAN * used.sds[EL]
        if time_s < loop.planned_s + PLAN_S - 1e-3 and not (pressing and time_s > loop.planned_s):
            return
        loop.planned_s, notice_s, widths = time_s, loop.remote.notice_s(step_s), self._power.widths(sds, far)
        share = dither_share(self._radio, loop, time_s, sds, widths)
        holding = loop.lock.locked and loop.remote.report is not None
        wanted = self._radio.beams.plan(track, used, widths, sds, share, PLAN_S + notice_s if holding else 0.0)
        weaker = wanted.lobe.aimed_gain_db() < used.lobe.aimed_gain_db() - FREE_DB
        if holding and pending and pending.panel != used.panel:
            return  # The peer is about to aim at that panel.
        if not holding or not (weaker or wanted.panel != used.panel):
            loop.plan, loop.pending = wanted, None
        elif pending is None:
            loop.pending, loop.pending_s = wanted, time_s + notice_s

    def _ask(
        self, command: BeamCommand, loop: Loop, track: Track, sighting: Sighting, step_s: float, asked: Asked
    ) -> None:
        """Give the command its probes, and remember it for its reading."""
        if self._radio.probes_per_s and (
            probes := choose_probes(self._radio, loop, track, sighting, command.time_s, step_s)
        ):
            for probe in probes:
                command.probes += (probe.told,)
                asked.lobes.append(probe.lobe)
        loop.hearing.asked.append(asked)
