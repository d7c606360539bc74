"""The closed loop of every link, as the controller sees it."""

import math
import zlib
from typing import Any

from onboard.beam.antennas.lobe import DB
from onboard.beam.command import BeamCommand
from onboard.beam.link import BeamLink
from onboard.beam.reasons import Refusal
from onboard.beam.settings import BeamSettings
from onboard.beam.states import HEARD, UNLOCKED, Condition
from onboard.beam.steering import NO_LEVER, Steering
from onboard.beam.tracking import readings
from onboard.beam.tracking.learning import LEARN_S, learn
from onboard.beam.tracking.levels import use_levels
from onboard.beam.tracking.link import Hearing, Lock, Loop, Probing
from onboard.beam.tracking.lock import SILENCE_S, SOUND_S, judge
from onboard.beam.tracking.motion import follow
from onboard.beam.tracking.radio import Radio
from onboard.beam.tracking.remote import antenna_m, hear
from onboard.beam.tracking.steering import LoopSteering
from onboard.core.events import Reading
from onboard.core.neighbour import MAX_LINKS, Neighbour, Report
from onboard.core.pose import Pose
from onboard.support.bounds import greater, lesser
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

MASKING_DB = 2.0  # of noise rise, beyond which the gain is not learned
WITHHOLD_DB_S, RESTORE_DB_S, MOST_WITHHELD_DB = 60.0, 0.5, 40.0
PLENTY_DB = 15.0  # over the threshold. Each dB beyond it restores the promise by one more a second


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
        radio, first = self._radio, link.peer not in self._loops
        loop = self._begin(link.peer, time_s) if first else self._loops[link.peer]
        lock, hearing, path, share = loop.lock, loop.hearing, loop.channel, link.share
        loop.probing.skew_s, loop.crowded = self.skew_s, share.crowded
        if first or link.heard_s == time_s:
            loop.report = peer.report
            hear(loop.remote, path, peer, time_s, step_s, lock.locked and not share.resting)
        if report := loop.report:
            lever_m = antenna_m(loop.remote, report, time_s)
        else:
            lever_m = peer.promise.antenna_m if peer.promise else NO_LEVER
        # GNSS would close what a search has opened, about where the peer was not. In a crowd that is the lesser evil.
        found_s = lock.locked_s if lock.locked else hearing.heard_s
        pulled = time_s > found_s + SOUND_S or share.crowded or lock.search_s == lock.begun_s > lock.reopened_s
        shared, road = radio.settings.shared_gnss, link.road.data
        self._toward = follow(loop.track.data, path.data, own.data, peer.pose.data, lever_m, shared, road, pulled)
        if first:
            radio.reset_path(loop, time_s)
        hearing.rise_db = rise_db = share.rise.near_db
        if rise_db and report:  # The model is gloomy, and no more can be there than the path lacks.
            expected_db, variance = radio.expected_path(loop)
            hearing.rise_db = lesser(rise_db, greater(expected_db - path.gain_db + math.sqrt(variance), 0.0))
        if share.resting and lock.listening:
            self._rest(loop, time_s)
            return HEARD if lock.locked or share.quiet else UNLOCKED
        loop.worked_s = time_s
        use_levels(radio, loop, time_s, step_s)
        if time_s >= loop.learned_s + LEARN_S:
            learn(radio, loop, own, peer.pose, greater(share.rise.far_db, hearing.rise_db) > MASKING_DB)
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
            link.withheld_db = self._withheld_db(link.withheld_db, loop.hearing, step_s) if listening else 0.0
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

    def _begin(self, peer: str, time_s: float) -> Loop:
        probing, self._last_health = Probing(zlib.crc32(peer.encode())), {}
        probing.spent = self._ended.pop(peer, probing).spent
        loop = self._loops[peer] = Loop(
            peer, self._radio.beams.first, Hearing(time_s, time_s), Lock(time_s, time_s), probing
        )
        self._radio.take_up_panel(loop)
        return loop

    def _withheld_db(self, was_db: float, hearing: Hearing, step_s: float) -> float:
        """Such a peer sets its power by our promise. So while we hear too little, we promise less."""
        if hearing.is_down:
            return lesser(was_db + WITHHOLD_DB_S * step_s, MOST_WITHHELD_DB)
        spare_db = (hearing.snr_db or 0.0) - self._radio.settings.snr_min_db
        return greater(was_db - (RESTORE_DB_S + greater(spare_db - PLENTY_DB, 0.0)) * step_s, 0.0)

    def _rest(self, loop: Loop, time_s: float) -> None:
        """While the peer is not sending to us, the track coasts and silence is no news."""
        hearing, lock, loop.rested_s = loop.hearing, loop.lock, time_s
        hearing.asked, hearing.levels, hearing.leant = [], [], []
        hearing.answered_s = hearing.heard_s = lock.sensible_s = time_s
        if time_s > loop.worked_s + SILENCE_S:
            lock.locked = False
        if not lock.locked:
            lock.search_s, lock.spread, lock.searches = time_s, (0.0, 0.0), 0
            self._radio.reset_path(loop, time_s)
        loop.clear_db = self._radio.clear_db(loop)

    def _health(self, loop: Loop) -> dict[str, Any]:
        lock, reported = loop.lock, loop.report is not None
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
