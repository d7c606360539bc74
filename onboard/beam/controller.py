"""Keeps a link to each chosen peer, and takes it through its states."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from onboard.beam.alignment import Estimate
from onboard.beam.command import BeamCommand, Limit
from onboard.beam.link import BeamLink
from onboard.beam.matching import Matching, serves_us
from onboard.beam.reasons import Reason
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.coordinator import LOST_S, Coordinator
from onboard.beam.sharing.crowd import links_on_air
from onboard.beam.states import HEARD, LOST, NEXT_STATE, NO_HEADING, OFF, SILENT, Condition
from onboard.beam.steering import Steering
from onboard.beam.tracking.loop import ClosedLoop
from onboard.core.bulletin import ANY_CHANNEL, Bulletin
from onboard.core.events import Reading
from onboard.core.neighbour import Neighbour, Promise, Report
from onboard.core.pose import HEADING_KNOWN, Pose
from onboard.core.spending import Spending
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

SILENT_S = 0.25  # with no new message, after which a link is coasting
FIRST_HOLD_S = 0.01  # until the time between steps has been seen
MAX_HOLD_S = 1.0
HOLD_GAIN = 0.2
LAG_DECAY = 0.02  # s/s at which a long delay is forgotten
REMIND_S = 1.0  # between the commands that say that a peer will not have us
SPENT_KEPT = 32  # peers


class BeamController(Stateful):
    STATE = (
        *("promises", "reports", "_links", "_matching", "_coordinator", "_reminded_s", "_stepped_s", "_hold_s"),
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
        self._matching, self._coordinator = Matching(settings), Coordinator(name, settings, self._steering)
        self._reminded_s = self._stepped_s = -math.inf
        self._hold_s, self._crowded = FIRST_HOLD_S, False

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
        if not (neighbours or self._links or self.bulletin.links):
            return []
        if self._loop and steady_s is not None:
            self._loop.skew_s = effect_s - steady_s
        names = self._settings.peers
        near, heard = [], {}  # One that has long been silent has ended its links, so it counts for nothing.
        for peer in neighbours:
            if peer.age_s <= self._oldest_s:
                near.append(peer)
                if not names or peer.name in names:
                    heard[peer.name] = peer
        matching, coordinator = self._matching, self._coordinator
        if matching.update(effect_s, own, heard, self._links):
            coordinator.due_s = -math.inf
        commands, self.promises, self._crowded = [], [], len(near) > 1
        kept = self._links.copy()
        for link in kept.values():
            link.leaving = link.peer not in matching.chosen
            commands.append(self._serve(link, effect_s, time_sd_s, own, heard.get(link.peer)))
        for name in matching.chosen:
            if name not in kept and len(self._links) < self._settings.max_links:
                commands.append(self._serve(self._begin(name), effect_s, time_sd_s, own, heard[name]))
        if matching.refusals and effect_s >= self._reminded_s + REMIND_S:
            self._reminded_s = effect_s
            commands += [self._refusal(name, effect_s) for name in matching.refusals if name not in kept]
        if effect_s >= coordinator.due_s:
            coordinator.plan(effect_s, self._hold_s, own, self._links.values(), near, matching)
        return commands

    @property
    def bulletin(self) -> Bulletin:
        """To announce with our next message."""
        return self._coordinator.bulletin

    def read(self, reading: Reading) -> None:
        if self._loop:
            self._loop.read(reading)

    def health(self) -> dict[str, Any]:
        """Of each link's closed loop."""
        return self._loop.health() if self._loop else {}

    def sharing(self, neighbours: Sequence[Neighbour]) -> dict[str, Any]:
        """Each link's share of the channel, the peers that do not serve us, and the others' links on the air."""
        unanswered = [name for name, link in self._links.items() if link.limit is Limit.UNSERVED]
        return {
            "sharing": {name: link.share.health() for name, link in self._links.items()},
            "unserved": [*self._matching.refusals, *unanswered],
            "others": links_on_air(neighbours),
        }

    def complaint(self) -> str | None:
        """Why there is no link to a peer that was asked for by name, or none at all."""
        asked = self._settings.peers or not self._links
        return next(iter(self._matching.refusals.values()), None) if asked else None

    def spent(self) -> dict[str, Any]:
        """What has been sent to each recent peer."""
        return {peer: spending.figures() for peer, spending in self._spent.items()}

    def stop(self, time_s: float) -> list[BeamCommand]:
        """Turn every link off."""
        if self._loop:
            self._loop.stop()
        commands = [self._end(name, time_s) for name in list(self._links)]
        self._stepped_s = time_s
        self.promises, self._reminded_s = [], -math.inf
        self._matching.reset()
        self._coordinator.stop()
        return commands

    def _begin(self, peer: str) -> BeamLink:
        link = self._links[peer] = self._steering.new_link(peer)
        link.begun_s = self._stepped_s
        self._spent[peer] = self._spent.pop(peer, Spending())
        if len(self._spent) > SPENT_KEPT:
            del self._spent[next(old for old in self._spent if old not in self._links)]
        return link

    def _refusal(self, peer: str, time_s: float) -> BeamCommand:
        self._journal.tell(Reason.UNSERVED, self._matching.refusals[peer])
        return BeamCommand(time_s, peer, OFF, limit=Limit.UNSERVED)

    def _serve(self, link: BeamLink, time_s: float, time_sd_s: float, own: Pose, peer: Neighbour | None) -> BeamCommand:
        if peer is not None:
            self._steering.survey(link, own, peer.pose)
            by_radio = peer.to_us is None and self._loop is not None and self._loop.hears(link.peer, time_s)
            served = serves_us(link, peer, time_s, by_radio) and not link.leaving
            self._coordinator.attend(link.share, peer, time_s, served, self._crowded)
        link.state = NEXT_STATE[link.state][self._condition(link, time_s, own, peer)]
        if peer is not None and link.state is not OFF:
            if self._loop:
                command = self._loop.steer(link, time_s, time_sd_s, self._hold_s, own, peer, self.reports)
            else:
                command = self._steering.steer(link, time_s, time_sd_s, self._hold_s, own, peer)
            if command:
                if link.share.silenced:
                    command = BeamCommand(time_s, link.peer, OFF, limit=Limit.INTERFERENCE)
                elif link.share.channel != ANY_CHANNEL:
                    command.channel = link.share.channel
                self._spent[link.peer].add(time_s, command.power_dbm, command.limit)
                if link.promises:
                    self.promises.append(link.promises[-1])
                return command
            self._journal.count(Reason.NOT_COMPUTABLE)
        return self._end(link.peer, time_s)

    def _end(self, peer: str, time_s: float) -> BeamCommand:
        del self._links[peer]
        self._coordinator.due_s = -math.inf
        self._spent[peer].add(time_s, None, "")
        if self._loop:
            self._loop.end(peer)
            self.reports.pop(peer, None)
        return BeamCommand(time_s, peer, OFF)

    def _has_left(self, link: BeamLink, peer: Neighbour, time_s: float) -> bool:
        """A link that is no longer chosen stays until the peer has heard so. An older one relies on our promises."""
        told = time_s > link.kept_s + link.lag_s + 2 * self._hold_s + LOST_S
        return told if peer.bulletin.announced else all(promise.expires_s < time_s for promise in link.promises)

    def _condition(self, link: BeamLink, time_s: float, own: Pose, peer: Neighbour | None) -> Condition:
        if not link.leaving:
            link.kept_s = time_s
        if peer is None or (link.leaving and self._has_left(link, peer, time_s)):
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
