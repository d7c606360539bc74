"""One link, one step, with the radio in the loop: from the track to a beam, its probes, and a report for the peer."""

import math

from onboard.beam.antennas.lobe import Lobe
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.line_of_sight.geometry import AZ, Four, Pair
from onboard.beam.link import BeamLink
from onboard.beam.states import SEARCHING
from onboard.beam.steering import COMMAND_LIFE_S, DEGREES
from onboard.beam.tracking.leaning import dither_share, next_lean
from onboard.beam.tracking.link import Asked, Loop
from onboard.beam.tracking.power import FarEnd, PowerControl
from onboard.beam.tracking.probing import UPRIGHT, choose_probes, opened, shot_in_the_dark
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.track import Sighting, Track
from onboard.beam.tracking.updates import widen
from onboard.core.neighbour import EIRPS, Neighbour, Report

PLAN_S, REPLAN = 0.05, 1.25  # between choices of a beam, unless a sigma has grown by this factor
SLACK_S = 1e-3  # for a step that comes a little early
FREE_DB = 0.2  # a beam this much weaker needs no notice


def _is_time_to_plan(loop: Loop, time_s: float, sd_az: float, sd_el: float) -> bool:
    if time_s + SLACK_S >= loop.planned_s + PLAN_S or (loop.pending and time_s + SLACK_S >= loop.pending_s):
        return True
    planned_az, planned_el = loop.plan.sds
    pressing = not loop.lock.locked or sd_az > REPLAN * planned_az or sd_el > REPLAN * planned_el
    return pressing and time_s > loop.planned_s


class LoopSteering:
    """Holds no state of its own: what lasts is in the link's loop."""

    def __init__(self, radio: Radio) -> None:
        self._radio, self._power = radio, PowerControl(radio)

    def steer(self, loop: Loop, link: BeamLink, time_s: float, step_s: float, peer: Neighbour) -> BeamCommand | None:
        """None if the track is beyond arithmetic."""
        radio, track, spread = self._radio, loop.track, loop.lock.spread
        if spread[AZ]:
            widen(track := track.copy(), *spread)
        azimuth, _, range_m, var_az, var_el, _ = sighting = track.sighting
        if not (var_az > 0 < var_el and -math.inf < var_az + azimuth + range_m < 1e30):
            return None
        rate_az, rate_el = track.angle_rates
        held = step_s * step_s / 3  # A command is on average half a step old.
        sds = sd_az, sd_el = math.sqrt(var_az + rate_az * rate_az * held), math.sqrt(var_el + rate_el * rate_el * held)
        far, panel = self._power.far_end(loop, link.share, time_s, step_s, peer), loop.plan.panel
        if _is_time_to_plan(loop, time_s, sd_az, sd_el):
            self._plan(loop, track, time_s, sds, far)
        if loop.plan.panel != panel:  # What was asked of the old panel says nothing of the new one.
            loop.hearing.asked, loop.hearing.leant, loop.planned_s = [], [], time_s
            for level in loop.hearing.levels:
                level.asked.group = None
            radio.take_up_panel(loop)
            return self.steer(loop, link, time_s, step_s, peer)
        leans = loop.plan.dither_share or loop.probing.group
        lean, sweeps = next_lean(radio, loop, time_s, step_s) if leans else UPRIGHT, spread[AZ] > 0 and loop.sweeps
        if sweeps:
            formed = shot_in_the_dark(radio, loop, track, sighting)
        elif lean is None:
            formed = opened(radio, loop, track, sighting)
        else:
            formed = radio.beams.form(sighting, loop.plan, lean)
        told, lobe = formed.told, formed.lobe
        command = BeamCommand(
            time_s, loop.peer, link.state, told.azimuth_deg, told.elevation_deg, told.width_az_deg, told.width_el_deg
        )
        command.expires_s = time_s + (3 * step_s if 3 * step_s > COMMAND_LIFE_S else COMMAND_LIFE_S)
        command.range_m, command.sd_azimuth_deg = range_m, sd_az * DEGREES if sd_az < math.pi else 180.0
        command.sd_elevation_deg = sd_el * DEGREES if sd_el < math.pi else 180.0
        command.panel, command.beam_index = told.panel, told.beam_index
        if (eirp_dbm := self._power.complete(command, loop, link.share, formed, sds, far)) is None:
            return None
        if lean is None:
            command.limit, command.outage = command.limit or Limit.SEARCHING, 1.0
        asked = Asked(time_s, [lobe], track.corrected, far.predicted, sweeps, None if sweeps else loop.probing.group)
        if loop.rested_s < time_s:
            self._ask(command, loop, track, sighting, step_s, asked)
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
        used, delay_s = loop.plan, self._radio.settings.delay_s
        sds = (command.sd_azimuth_deg or 0.0) / DEGREES, (command.sd_elevation_deg or 0.0) / DEGREES
        lobe, places = used.lobe, (*used.place_m, *used.place_m, 0.0)
        if coming := loop.pending:
            places = *used.place_m, *coming.place_m, loop.pending_s - command.time_s + delay_s
            if coming.panel != used.panel:
                lobe, sds = coming.lobe, coming.sds
            elif coming.lobe.aimed_gain_db() < lobe.aimed_gain_db():
                lobe = coming.lobe
        state = 1.0 if loop.lock.locked else 0.0, 1.0 if command.state is SEARCHING else 0.0, delay_s, step_s
        return Report(*state, *lobe, *sds, loop.channel.gain_db, loop.remote.lag_s, *toward, *places, loop.eirps_dbm)

    def _plan(self, loop: Loop, track: Track, time_s: float, sds: Pair, far: FarEnd) -> None:
        """Choose the beam. While the link holds, a weaker one or another panel waits until the peer knows."""
        used, pending = loop.plan, loop.pending
        if pending and time_s + SLACK_S >= loop.pending_s:
            loop.plan, loop.pending = pending, None
            return
        loop.planned_s, notice_s, widths = time_s, loop.remote.notice_s, self._power.widths(sds, far)
        share = dither_share(self._radio, loop, time_s, sds, widths)
        holding = loop.lock.locked and loop.report is not None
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
