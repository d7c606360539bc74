"""The closed loop of every link, as the controller sees it."""

import math
import zlib
from typing import Any

import numpy as np

from onboard.beam.antennas.lobe import DB
from onboard.beam.command import BeamCommand
from onboard.beam.line_of_sight.heights import Road
from onboard.beam.line_of_sight.relative import RelativePosition, relate
from onboard.beam.link import BeamLink
from onboard.beam.reasons import Refusal
from onboard.beam.settings import BeamSettings
from onboard.beam.states import HEARD, UNLOCKED, Condition
from onboard.beam.steering import NO_LEVER, Steering
from onboard.beam.tracking import channel, readings
from onboard.beam.tracking.channel import PathGain
from onboard.beam.tracking.learning import LEARN_S, learn
from onboard.beam.tracking.link import Hearing, Lock, Loop, Probing
from onboard.beam.tracking.lock import SILENCE_S, judge
from onboard.beam.tracking.motion import advance, begin
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.steering import LoopSteering
from onboard.beam.tracking.track import RELATIVE_SIZE, Track, toward_earth
from onboard.core.events import Reading
from onboard.core.neighbour import MAX_LINKS, Neighbour, Report
from onboard.core.pose import Pose
from onboard.geometry.vector import Vec3
from onboard.support.bounds import greater, lesser
from onboard.support.jit import Array, kernel
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

DISTURBED_DB = 2.0  # of noise rise


@kernel
def _follow(
    track_data: Array,
    channel_data: Array,
    own_data: Array,
    peer_data: Array,
    antenna_m: Vec3,
    shared: float,
    road: Array,
) -> tuple[float, float, float, float]:
    """Bring the track and the channel to the poses' instant. Returns `toward_earth`."""
    track, own, peer = Track(track_data), Pose(own_data), Pose(peer_data)
    relative, dt = RelativePosition(np.empty(RELATIVE_SIZE)), own.time_s - track.time_s
    relate(own, peer, shared, Road(road), relative)
    if track.time_s == 0:
        begin(track, own, peer, relative, antenna_m)
    else:
        advance(track, own, peer, relative, antenna_m)
        channel.drift(PathGain(channel_data), -2 * DB * track.range_rate_m_s * dt / max(track.sighting.range_m, 2.0))
    return toward_earth(track, own)


class ClosedLoop(Stateful):
    STATE = ("_loops", "_ended", "_radio")

    def __init__(self, name: str, settings: BeamSettings, by_poses: Steering, journal: Journal) -> None:
        self._by_poses, self._radio = by_poses, Radio(name, settings, by_poses, journal)
        self._steering = LoopSteering(self._radio)
        self.skew_s = 0.0  # of this step's time against a steady clock
        self._loops: dict[str, Loop] = {}
        self._ended: dict[str, Probing] = {}  # of the last few links: one that starts again gets no fresh budget
        self._last_health: dict[str, dict[str, Any]] = {}
        self._toward = 0.0, 0.0, 0.0, 0.0  # from `listen` to the `steer` that follows it

    def read(self, reading: Reading) -> None:
        if (loop := self._loops.get(reading.peer)) is None:
            self._radio.journal.count(Refusal.UNKNOWN)
        elif not (reading.command_s or loop.track.time_s) < loop.rested_s + readings.MATCH_S:
            readings.read(self._radio, loop, reading)

    def hears(self, peer: str, time_s: float) -> bool:
        """Whether the radio has lately heard this peer."""
        loop = self._loops.get(peer)
        return loop is not None and loop.hearing.snr_db is not None and time_s < loop.hearing.heard_s + SILENCE_S

    def listen(self, link: BeamLink, time_s: float, step_s: float, own: Pose, peer: Neighbour) -> Condition | None:
        """Bring a link up to this step. Returns what the radio says of it, or None if its readings have stopped."""
        radio, settings, first = self._radio, self._radio.settings, link.peer not in self._loops
        if first:
            self._last_health = {}
            probing = Probing(zlib.crc32(link.peer.encode()))
            probing.spent = self._ended.pop(link.peer, probing).spent
            self._loops[link.peer] = Loop(link.peer, radio.beams.first, Hearing(time_s, time_s), Lock(time_s), probing)
            radio.take_up_panel(self._loops[link.peer])
        loop = self._loops[link.peer]
        loop.probing.skew_s, remote, path = self.skew_s, loop.remote, loop.channel
        report = remote.hear(time_s, peer)
        antenna_m = remote.antenna_m(time_s) or (peer.promise.antenna_m if peer.promise else NO_LEVER)
        self._toward = _follow(
            loop.track.data, path.data, own.data, peer.pose.data, antenna_m, settings.shared_gnss, link.road.data
        )
        if first:
            channel.reset(path, time_s, *radio.expected_path(loop))
        loop.hearing.rise_db = rise_db = link.share.rise.near_db
        if rise_db and remote.report:  # The model is gloomy, and no more can be there than the path lacks.
            expected_db, variance = radio.expected_path(loop)
            loop.hearing.rise_db = lesser(rise_db, greater(expected_db - path.gain_db + math.sqrt(variance), 0.0))
        if link.share.resting and loop.lock.listening:
            self._rest(loop, time_s)
            return HEARD if loop.lock.locked or link.share.quiet else UNLOCKED
        loop.worked_s = time_s
        readings.use_levels(radio, loop, time_s, step_s)
        if report and report.locked and loop.lock.locked:
            expected_var = 2 * path.variance + path.pace * (remote.delay_s + step_s)
            remote.compare(report.path_gain_db - path.gain_db, expected_var)
        if time_s >= loop.learned_s + LEARN_S:
            learn(radio, loop, own, peer.pose, greater(link.share.rise.far_db, loop.hearing.rise_db) > DISTURBED_DB)
        return judge(radio, loop, self._toward, time_s, step_s)

    def steer(
        self,
        link: BeamLink,
        time_s: float,
        time_sd_s: float,
        step_s: float,
        own: Pose,
        peer: Neighbour,
        reports: dict[str, Report],
    ) -> BeamCommand | None:
        """Also keeps the link's entry in `reports`."""
        loop = self._loops[link.peer]
        listening = loop.lock.listening
        if listening and peer.report:
            link.promises, link.planned_s = [], -math.inf
        else:
            # A peer that steers by poses needs the promise that they give. A tracked beam does better than that.
            command = self._by_poses.steer(link, time_s, time_sd_s, step_s, own, peer, telling=not listening)
            if command is None or not listening:
                reports.pop(link.peer, None)
                return command and self._steering.accompany(command, link.lobe, loop, step_s)
        if command := self._steering.steer(loop, link, time_s, step_s, peer):
            reports[link.peer] = self._steering.report(loop, command, step_s, self._toward)
            if command.limit or link.limit:
                self._by_poses.note_limit(link, command)
        return command

    def stop(self) -> None:
        """Before every link is ended. Their health is kept, for the summary of a run."""
        self._last_health = self.health()

    def end(self, peer: str) -> None:
        if loop := self._loops.pop(peer, None):
            self._ended = dict([*self._ended.items(), (peer, loop.probing)][-MAX_LINKS:])

    def health(self) -> dict[str, dict[str, Any]]:
        return {peer: self._health(loop) for peer, loop in self._loops.items()} or self._last_health

    def _rest(self, loop: Loop, time_s: float) -> None:
        """While the peer is not sending to us, the track coasts and silence is no news."""
        hearing, lock, loop.rested_s = loop.hearing, loop.lock, time_s
        hearing.asked, hearing.levels, hearing.leant = [], [], []
        hearing.answered_s = hearing.heard_s = lock.sensible_s = time_s
        if time_s > loop.worked_s + SILENCE_S:
            lock.locked = False
        if not lock.locked:
            lock.search_s, lock.spread, lock.searches = time_s, (0.0, 0.0), 0
            channel.reset(loop.channel, time_s, *self._radio.expected_path(loop))

    def _health(self, loop: Loop) -> dict[str, Any]:
        lock, reported = loop.lock, loop.remote.report is not None
        return {
            "listening": lock.listening,
            "locked": lock.locked,
            "locks": lock.locks,
            "losses": lock.losses,
            "peer_reports": reported,
            "snr_db": loop.hearing.snr_db,
            "probes_per_s": len(loop.probing.spent),
            "path_gain_db": loop.channel.gain_db if reported else None,
            "reading_noise_db": math.sqrt(self._radio.receiver.noise_var),
            "floor_db": DB * math.log(self._radio.receiver.floor),
            "gnss_sigma_factor": math.sqrt(max(loop.track.distrust, 1.0)),
        }
