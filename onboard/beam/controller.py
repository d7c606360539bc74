"""Which peers get a link, and in what state each link is."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from onboard.beam.alignment import Estimate
from onboard.beam.command import BeamCommand
from onboard.beam.link import BeamLink
from onboard.beam.reasons import Reason
from onboard.beam.settings import BeamSettings
from onboard.beam.states import HEARD, LOST, NEXT_STATE, NO_HEADING, OFF, SILENT, Condition
from onboard.beam.steering import Steering
from onboard.beam.tracking.loop import ClosedLoop
from onboard.core.events import Reading
from onboard.core.neighbour import Neighbour, Promise, Report
from onboard.core.pose import HEADING_KNOWN, Pose, ground_distance_m
from onboard.core.spending import Spending
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

SILENT_S = 0.25  # with no new message, after which a link is coasting
FIRST_HOLD_S = 0.01  # until the time between steps has been seen
MAX_HOLD_S = 1.0
HOLD_GAIN = 0.2
LAG_DECAY = 0.02  # s/s at which a long delay is forgotten
CHOOSE_S = 0.25  # between rankings, when there are more peers than links
SPENT_KEPT = 32  # peers
INCUMBENT = 0.8  # a linked peer counts as this much nearer, so that two at one range do not take turns


class BeamController(Stateful):
    STATE = (
        *("promises", "reports", "_links", "_chosen", "_chosen_s", "_stepped_s", "_hold_s"),
        *("alignment", "_loop", "_spent"),
    )

    def __init__(
        self,
        settings: BeamSettings,
        codebook: str | None,
        journal: Journal,
        learned: Mapping[str, Estimate] | None = None,
        name: str = "",
    ) -> None:
        self._settings, self._journal = settings, journal
        self._steering = Steering(settings, codebook, journal, learned or {})
        self.alignment = self._steering.alignment
        self._loop = None if settings.feedback == "none" else ClosedLoop(name, settings, self._steering, journal)
        self._oldest_s = settings.coast_s + settings.delay_s
        self.promises: list[Promise] = []  # to announce with our next message
        self.reports: dict[str, Report] = {}  # the same
        self._links: dict[str, BeamLink] = {}
        self._spent: dict[str, Spending] = {}  # by peer, the most lately linked last
        self._chosen: list[str] = []
        self._chosen_s = self._stepped_s = -math.inf
        self._hold_s = FIRST_HOLD_S

    def step(
        self,
        effect_s: float,
        time_sd_s: float,
        own: Pose | None,
        neighbours: Sequence[Neighbour],
        steady_s: float | None = None,
    ) -> list[BeamCommand]:
        """Commands that take effect at `effect_s`, to which all the poses have been predicted.

        `steady_s` is the present on a clock that is never steered. A link that ends gets one command that is off.
        """
        since_s, self._stepped_s = effect_s - self._stepped_s, effect_s
        if own is None or since_s < 0:  # After time has stepped back, no promise or timer means anything.
            return self.stop(effect_s)
        if since_s < math.inf:
            self._hold_s += HOLD_GAIN * ((since_s if since_s < MAX_HOLD_S else MAX_HOLD_S) - self._hold_s)
        if not neighbours and not self._links:
            return []
        if self._loop and steady_s is not None:
            self._loop.skew_s = effect_s - steady_s
        names = self._settings.peers
        heard: dict[str, Neighbour] = {}
        for peer in neighbours:
            if peer.age_s <= self._oldest_s and (not names or peer.name in names):
                heard[peer.name] = peer
        chosen = heard if len(heard) <= self._settings.max_links else self._choose(effect_s, own, heard)
        commands, self.promises = [], []
        served = self._links.copy()
        for link in served.values():
            link.leaving = link.peer not in chosen
            commands.append(self._serve(link, effect_s, time_sd_s, own, heard.get(link.peer)))
        for name in chosen:
            if name not in served and len(self._links) < self._settings.max_links:
                link = self._links[name] = self._steering.new_link(name)
                self._spent[name] = self._spent.pop(name, Spending())
                if len(self._spent) > SPENT_KEPT:
                    del self._spent[next(old for old in self._spent if old not in self._links)]
                commands.append(self._serve(link, effect_s, time_sd_s, own, heard[name]))
        return commands

    def read(self, reading: Reading) -> None:
        if self._loop:
            self._loop.read(reading)

    def health(self) -> dict[str, Any]:
        """Of each link's closed loop."""
        return self._loop.health() if self._loop else {}

    def spent(self) -> dict[str, Any]:
        """What has been sent to each recent peer."""
        return {peer: spending.figures() for peer, spending in self._spent.items()}

    def stop(self, time_s: float) -> list[BeamCommand]:
        """Turn every link off."""
        if self._loop:
            self._loop.stop()
        commands = [self._end(name, time_s) for name in list(self._links)]
        self._stepped_s = time_s
        self.promises, self._chosen, self._chosen_s = [], [], -math.inf
        return commands

    def _choose(self, time_s: float, own: Pose, heard: dict[str, Neighbour]) -> list[str]:
        if time_s >= self._chosen_s + CHOOSE_S or not all(name in heard for name in self._chosen):
            apart_m = {
                name: ground_distance_m(own.data, peer.pose.data) * (INCUMBENT if name in self._links else 1.0)
                for name, peer in heard.items()
            }
            self._chosen, self._chosen_s = sorted(heard, key=apart_m.__getitem__)[: self._settings.max_links], time_s
        return self._chosen

    def _serve(self, link: BeamLink, time_s: float, time_sd_s: float, own: Pose, peer: Neighbour | None) -> BeamCommand:
        if peer is not None:
            self._steering.survey(link, own, peer.pose)
        link.state = NEXT_STATE[link.state][self._condition(link, time_s, own, peer)]
        if peer is not None and link.state is not OFF:
            if self._loop:
                command = self._loop.steer(link, time_s, time_sd_s, self._hold_s, own, peer, self.reports)
            else:
                command = self._steering.steer(link, time_s, time_sd_s, self._hold_s, own, peer)
            if command:
                self._spent[link.peer].add(time_s, command.power_dbm, command.limit)
                if link.promises:
                    self.promises.append(link.promises[-1])
                return command
            self._journal.count(Reason.NOT_COMPUTABLE)
        return self._end(link.peer, time_s)

    def _end(self, peer: str, time_s: float) -> BeamCommand:
        del self._links[peer]
        self._spent[peer].add(time_s, None, "")
        if self._loop:
            self._loop.end(peer)
            self.reports.pop(peer, None)
        return BeamCommand(time_s, peer, OFF)

    def _condition(self, link: BeamLink, time_s: float, own: Pose, peer: Neighbour | None) -> Condition:
        if peer is None or (link.leaving and all(promise.expires_s < time_s for promise in link.promises)):
            return LOST
        sent_s = time_s - peer.age_s
        if abs(sent_s - link.sent_s) > 1e-4:
            link.sent_s, link.heard_s = sent_s, time_s
        silent = time_s - link.heard_s > SILENT_S
        if not silent:
            # Our messages are taken to reach the peer as late as its own reach us.
            faded_s = link.lag_s - LAG_DECAY * self._hold_s
            link.lag_s = peer.age_s if peer.age_s > faded_s else faded_s
        by_radio = self._loop and self._loop.listen(link, time_s, self._hold_s, own, peer)
        if by_radio and by_radio is not HEARD:
            return by_radio
        if not by_radio and not own.flags & HEADING_KNOWN:
            return NO_HEADING
        return SILENT if silent else HEARD
