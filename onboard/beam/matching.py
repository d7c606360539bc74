"""Who links with whom. A link is an agreement: it needs both ends.

Each node takes the nearest of the peers that want it, and offers a link to those nearer still whose reach it is within.
The nearest two free nodes then always pair up, and the rest follow in order of range: the stable matching.
"""

import math
from collections.abc import Mapping

from onboard.beam.link import BeamLink
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.channels import bits_of
from onboard.core.bulletin import MAX_ANNOUNCED, OFFER
from onboard.core.neighbour import MAX_LINKS, Neighbour
from onboard.core.pose import HEADING_KNOWN, Pose
from onboard.geometry.vector import add, level_part, norm, scale, sub
from onboard.support.jit import Array, kernel
from onboard.support.snapshot import Stateful

CHOOSE_S, ONLY_ONE_S = 0.1, 0.5  # between choices; and when the only peer is our partner
AHEAD_S = 2.0  # A car that only flashes past is not worth a link's start.
INCUMBENT = 0.8  # a link that is on the air counts as this much shorter, so that two alike do not take turns
YOUNG, YOUNG_S = 0.5, 2.0  # and nearer still at first, as a link takes a while to repay its start
TELL_S = 0.5  # of a refusal. One passes at every start, until the offers have crossed
ANSWER_S = 1.0  # after which a peer that has not answered keeps no other waiting


@kernel
def _apart_m(own_data: Array, peer_data: Array) -> float:
    """On the ground, at the furthest in the next AHEAD_S."""
    own, peer = Pose(own_data), Pose(peer_data)
    up, now = scale(own.position, 1 / norm(own.position)), sub(peer.position, own.position)
    later = add(now, scale(sub(peer.velocity, own.velocity), AHEAD_S))
    return max(norm(level_part(now, up)), norm(level_part(later, up)))


def serves_us(link: BeamLink, peer: Neighbour, time_s: float, heard_by_radio: bool) -> bool:
    """An older node shows it only by a promise or a report, and makes no promise until it has a heading."""
    if peer.bulletin.announced:
        return peer.to_us.kind != OFFER and not peer.to_us.leaving if peer.to_us else heard_by_radio
    if peer.promise or peer.report or heard_by_radio or not peer.pose.flags & HEADING_KNOWN:
        link.signed_s = time_s
    return time_s < max(link.signed_s, link.begun_s) + ANSWER_S


class Matching(Stateful):
    STATE = ("chosen", "offers", "refusals", "reach_m", "_asked_s", "_refused_s", "_due_s", "_among")

    def __init__(self, settings: BeamSettings) -> None:
        self._settings, self._channels = settings, bits_of(settings.channels)
        self.reset()

    def reset(self) -> None:
        self.chosen: list[str] = []
        self.offers: list[str] = []
        self.refusals: dict[str, str] = {}  # peers that we would link with, and why they will not
        self._refused_s: dict[str, float] = {}  # since when
        self.reach_m = 0.0 if self._settings.peers else math.inf
        self._asked_s: dict[str, float] = {}
        self._due_s, self._among = -math.inf, 0

    def _shares_a_channel(self, peer: Neighbour) -> bool:
        theirs = peer.bulletin.channels
        return not (theirs and self._channels) or bool(theirs & self._channels)

    def update(self, time_s: float, own: Pose, heard: Mapping[str, Neighbour], links: Mapping[str, BeamLink]) -> bool:
        """Returns whether there is news to announce."""
        if time_s < self._due_s and len(heard) == self._among and all(map(heard.get, self.chosen)):
            return False
        self._among, before = len(heard), (self.chosen, self.offers)
        most, named = self._settings.max_links, bool(self._settings.peers)
        apart_m = {name: _apart_m(own.data, peer.pose.data) for name, peer in heard.items()}
        rank_m = {name: each * _favour(links.get(name), time_s) for name, each in apart_m.items()}
        partners: list[str] = []
        asked: list[str] = []
        unanswering: list[str] = []
        refusing: list[str] = []
        for name in sorted(heard, key=lambda name: (rank_m[name], name)):
            peer, wanted = heard[name], len(partners) + len(asked) < most
            if not self._shares_a_channel(peer):
                refusing.append(name)
            elif _wants_us(peer, links.get(name), time_s):
                partners += [name] * (len(partners) < most)
            elif not apart_m[name] < peer.bulletin.reach_m:
                refusing.append(name)
            elif wanted:
                may_answer = peer.bulletin.announced and time_s < self._asked_s.get(name, time_s) + ANSWER_S
                (asked if may_answer else unanswering).append(name)
        self._asked_s = {name: self._asked_s.get(name, time_s) for name in asked + unanswering}
        # A slot that is free goes to a peer that may yet answer, or that is only a beacon.
        self.chosen = (partners + asked + unanswering)[:most]
        worst_m = max(map(rank_m.__getitem__, partners)) if len(partners) == most else math.inf
        # A node that serves only named peers has no reach, so two such nodes find each other by their offers.
        called = [name for name in refusing if named and rank_m[name] < worst_m and self._shares_a_channel(heard[name])]
        offers = [name for name in partners + asked + called + unanswering if name not in links]
        self.offers = [name for name in offers if heard[name].bulletin.announced][: MAX_ANNOUNCED - MAX_LINKS]
        self._refused_s = {name: self._refused_s.get(name, time_s) for name in refusing[: most - len(self.chosen)]}
        self.refusals = {
            name: self._why(heard[name]) for name, at_s in self._refused_s.items() if time_s > at_s + TELL_S
        }
        self.reach_m = 0.0 if named else worst_m
        self._due_s = time_s + (ONLY_ONE_S if len(partners) == len(heard) == 1 else CHOOSE_S)
        return before != (self.chosen, self.offers)

    def _why(self, peer: Neighbour) -> str:
        if not self._shares_a_channel(peer):
            return f"{peer.name} has none of our channels, so the link stays off. Give both one in beam.channels."
        return f"{peer.name} keeps no link to us, so ours stays off. See its beam.peers and beam.max_links."


def _favour(link: BeamLink | None, time_s: float) -> float:
    return 1.0 if link is None else YOUNG if link.share.served and time_s < link.begun_s + YOUNG_S else INCUMBENT


def _wants_us(peer: Neighbour, link: BeamLink | None, time_s: float) -> bool:
    if peer.bulletin.announced:
        return peer.to_us is not None and not peer.to_us.leaving
    return bool(peer.promise or peer.report) or (link is not None and time_s < link.signed_s + ANSWER_S)
