"""The links around us as one table, and what it says of each of ours."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from onboard.beam.antennas.lobe import DB
from onboard.beam.budget import Budget
from onboard.beam.settings import BeamSettings
from onboard.beam.sharing.allocation import ALIKE, Claim, allocate
from onboard.beam.sharing.coupling import couplings, places_of, shade_chance
from onboard.beam.sharing.want import db_of
from onboard.core.bulletin import (
    ANY_CHANNEL,
    FIXED,
    GUESSED,
    HOLDS,
    NOTHING_DBM,
    OFFER,
    QUIET,
    SPARE,
    Announcement,
    short_tag,
)
from onboard.core.neighbour import Neighbour
from onboard.core.pose import Pose, ground_distance_m
from onboard.support.jit import Array

MOST_NODES, MOST_PAIRS = 40, 64  # the nearest, which bound the work
HARMLESS_DB, BEARABLE_DB = -15.0, -9.0  # against a receiver's noise: what any link can take, and one with feedback
SEARCHES_BEAR = 4.0  # times its noise and steady interference, from each longer search
_AT = {name: field.start for name, field in Announcement.FIELDS.items()}
_CLAIM = {name: field.start for name, field in Claim.FIELDS.items()}


class Plea(NamedTuple):
    """What we know of a Claim beyond what is announced."""

    lesser: float
    had: float
    cost: float


class Verdict(NamedTuple):
    """On one of our transmissions."""

    spare: bool  # One end of the link or both claim no target.
    share: float  # of its need, for which the links that hold have room
    turn: float  # the same, of a search among shorter searches
    steady: float  # the interference at its far end, over the noise: from links that hold...
    stray: float  # ...and from the rest
    inward: float  # all that at our own end
    felt_dbm: float  # the power at which it would equal the noise at some link that holds
    strain_db: float  # the most by which any link that holds has had to raise its power
    intrudes: bool  # It would be louder than the noise at a far shorter link.

    @property
    def harmless_dbm(self) -> float:
        return self.felt_dbm + HARMLESS_DB

    @property
    def bearable_dbm(self) -> float:
        return self.felt_dbm + BEARABLE_DB


def links_on_air(neighbours: Sequence[Neighbour]) -> list[list[str | int | None]]:
    """The sender, the receiver and the channel of each between two neighbours."""
    names = {short_tag(peer.name): peer.name for peer in neighbours}
    return [
        [peer.name, names[link.peer], None if link.channel == ANY_CHANNEL else link.channel]
        for peer in neighbours
        for link in peer.bulletin.links
        if link.peer in names and (link.power_dbm > NOTHING_DBM or link.kind == GUESSED)
    ]


def _mirrored(link: Announcement, sends: bool) -> Announcement:
    """An end that has not been heard of is taken to be like the other."""
    back = link.copy()
    back.kind, back.power_dbm = GUESSED if sends else FIXED, NOTHING_DBM
    return back


class Crowd:
    """Node 0 is ours. Rows 2k and 2k + 1 are the two ends of a link. The links are in order of right of way."""

    def __init__(self, name: str, own: Pose, ours: Sequence[Announcement], neighbours: Sequence[Neighbour]) -> None:
        if len(neighbours) > MOST_NODES or sum(len(each.bulletin.links) for each in neighbours) > 2 * MOST_PAIRS:
            linked = {link.peer for link in ours}
            neighbours = sorted(
                neighbours,
                key=lambda each: (short_tag(each.name) not in linked, ground_distance_m(own.data, each.pose.data)),
            )[:MOST_NODES]
        tags = [short_tag(name), *(short_tag(each.name) for each in neighbours)]
        self._node = {tag: node for node, tag in reversed(list(enumerate(tags)))}
        self._places = places_of(np.array([own.data, *(each.pose.data for each in neighbours)]))
        told = {
            (node, peer): link
            for node, links in enumerate([ours, *(each.bulletin.links for each in neighbours)])
            for link in links
            if (peer := self._node.get(link.peer, node)) != node and link.kind != OFFER
        }
        pairs: list[tuple[tuple[float, ...], list[tuple[Announcement, int]]]] = []
        for (node, peer), link in told.items():
            back = told.get((peer, node))
            if (back is None or node < peer) and len(pairs) < MOST_PAIRS:
                back = back or _mirrored(link, sends=peer > 0 and not neighbours[peer - 1].bulletin.announced)
                kinds = link.kind, back.kind
                if node == 0 or QUIET not in kinds:
                    rank = SPARE in kinds, max(link.range_m, back.range_m), tags[node] ^ tags[peer], node, peer
                    pairs.append((rank, [(link, node), (back, peer)][:: 1 if tags[node] < tags[peer] else -1]))
        ends = [end for _, pair in sorted(pairs) for end in pair]
        self._links = np.array([link.data for link, _ in ends]).reshape(-1, Announcement.SIZE)
        self._nodes = np.array([node for _, node in ends], np.int64)
        self._row = {link.peer: row for row, (link, node) in enumerate(ends) if node == 0 and link in ours}
        self.verdicts: dict[int, Verdict] = {}  # by peer

    def judge(self, settings: BeamSettings, budget: Budget, margin_db: float, pleas: Mapping[int, Plea]) -> None:
        """Fill in the verdicts. The links of older nodes are taken to have a margin of `margin_db`."""
        coupling, links = self._couple(settings, budget, margin_db), self._links
        kind, measures = links[:, _AT["kind"]], links[:, _AT["measures"]] > 0
        fixed, spare = kind >= FIXED, np.repeat((kind == SPARE).reshape(-1, 2).any(1), 2)
        sent, need, least, most, excess = np.exp(links[:, _AT["power_dbm"] : _AT["excess_db"] + 1].T / DB)
        theirs, range_m = self._nodes > 0, links[:, _AT["range_m"]]
        self._need = need = np.where(fixed | (spare & theirs), sent, need)
        claims = np.zeros((len(links), Claim.SIZE))
        columns = {
            "need": need,
            "extra": (least - need).clip(0),
            "most": most,
            "excess": excess,
            "range_m": range_m,
            "cost": 1e30,
        }
        for field, column in (columns | {"had": kind != QUIET, "fixed": fixed, "spare": spare & ~fixed}).items():
            claims[:, _CLAIM[field]] = column
        for peer, row in self._row.items():
            claim = Claim(claims[row])
            claim.lesser, claim.had, claim.cost = pleas[peer]
        allocate(coupling, claims)

        # A link's answer to the model needs no notice, so count on it. What else it sends, it has announced.
        holds = (kind == HOLDS) & ~spare
        powers = np.maximum(sent, claims[:, _CLAIM["power"]] * (holds & ~measures))
        steady, stray = coupling @ (powers * ~spare) + 1e-9, coupling @ (powers * spare)
        felt, searching = coupling[holds].max(axis=0, initial=1e-30), spare & measures & (sent > 1e-12)
        strain_db = db_of((sent / np.maximum(need, least))[holds].max(initial=1.0))
        for peer, row in self._row.items():
            turn, far_shorter = math.inf, holds & (ALIKE * range_m < range_m[row])
            intrudes = measures[row] and coupling[far_shorter, row].max(initial=0.0) * need[row] > 1
            if spare[row] and measures[row]:
                shorter = slice(row - row % 2)
                harm = (coupling[shorter, row] * searching[shorter] / (1 + steady[shorter])).max(initial=1e-30)
                turn = SEARCHES_BEAR / (harm * need.item(row))
            self.verdicts[peer] = Verdict(
                *(bool(spare[row]), Claim(claims[row]).share, float(turn), steady.item(row), stray.item(row)),
                *(steady.item(row ^ 1) + stray.item(row ^ 1), -db_of(felt.item(row)), strain_db, bool(intrudes)),
            )

    def _couple(self, settings: BeamSettings, budget: Budget, margin_db: float) -> Array:
        """Between the links that share a channel. One that is about to change counts on both."""
        links = self._links
        guessed = links[:, _AT["kind"]] == GUESSED
        links[guessed, _AT["side_lobes_db"] :] = settings.side_lobes_db
        self._coupling, own_db = couplings(self._places, links, self._nodes, budget.law, settings.car_loss_db[0])
        links[guessed, _AT["power_dbm"]] = np.minimum(
            settings.snr_min_db + margin_db - own_db[guessed], settings.max_power_dbm
        )
        channels = links[:, _AT["channel"] : _AT["next_channel"] + 1].astype(np.int64)
        self._bits = np.bitwise_or.reduce(np.where(channels == ANY_CHANNEL, -1, 1 << channels), axis=1)
        coupling: Array = self._coupling * ((self._bits[:, None] & self._bits) != 0) * settings.interference
        return coupling

    def channel_costs(self, peer: int, channels: Sequence[int]) -> list[float]:
        """Of one of our links on each channel, after `judge`. Two links count the same for each other, so that every
        change for the better lowers one sum over all links, and the changes come to an end."""
        pair = self._row[peer] // 2
        rows = slice(2 * pair, 2 * pair + 2)
        mutual = self._coupling[rows].sum(0) * self._need + self._coupling[:, rows] @ self._need[rows]
        weights = np.log1p(mutual.reshape(-1, 2).sum(1))
        weights[pair] = 0.0
        return [float(weights @ (self._bits[::2] >> channel & 1)) for channel in channels]

    def shade_chance(self, peer: int, least_m_s: float) -> float:
        return shade_chance(self._places, self._node[peer], least_m_s)
