"""A link's channel. The end with the earlier name chooses it, and the other follows.

A change needs no common clock. The chooser announces the next channel, waits for the echo and for the others to hear of
it, and goes. The follower goes when it hears that. Both say in `limit` that they may be apart.
"""

from collections.abc import Sequence

from onboard.beam.sharing.crowd import Crowd
from onboard.beam.sharing.share import Share
from onboard.core.bulletin import short_tag
from onboard.core.neighbour import Neighbour

CHOOSE_S = (0.5, 1.0)  # between choices. Each link has its own period, so that two do not jump together for ever
BETTER_SHARE, BETTER_BY = 0.6, 0.3  # what another channel's cost must be under: a change costs a moment of link


def bits_of(channels: Sequence[int]) -> int:
    return sum(1 << channel for channel in set(channels))


class Channels:
    def __init__(self, name: str, channels: Sequence[int]) -> None:
        self._name, self._channels = name, channels

    def common(self, peer: Neighbour) -> list[int]:
        """In an order that both ends agree on, and that differs between links. A peer with none has our first."""
        if not (theirs := peer.bulletin.channels):
            return [*self._channels[:1]]
        both = sorted({channel for channel in self._channels if theirs >> channel & 1})
        first = self._seed(peer) % max(len(both), 1)
        return both[first:] + both[:first]

    def follow(self, share: Share, peer: Neighbour, time_s: float) -> bool:
        """At each step. Returns whether there is news to announce."""
        before, common, back = (share.channel, share.next_channel), self.common(peer), peer.to_us
        chooses, agreed = self._name < peer.name, back if peer.bulletin.channels and share.served else None
        if common and not {*before} <= {*common}:
            share.channel = share.next_channel = common[0]
        elif agreed and not chooses and {agreed.channel, agreed.next_channel} <= {*common}:
            share.channel, share.next_channel = agreed.channel, agreed.next_channel
        elif agreed and time_s >= share.switch_s and agreed.next_channel == share.next_channel:
            share.channel = share.next_channel
        pending = not chooses and share.next_channel != share.channel
        share.switching = agreed is not None and (pending or agreed.channel != share.channel)
        return before != (share.channel, share.next_channel)

    def choose(self, share: Share, peer: Neighbour, crowd: Crowd, time_s: float, notice_s: float) -> None:
        least_s, most_s = CHOOSE_S
        due_s = share.chosen_s + least_s + (most_s - least_s) * (self._seed(peer) >> 22) / 1024
        if self._name > peer.name or time_s < due_s or share.switching or share.next_channel != share.channel:
            return
        share.chosen_s, common = time_s, self.common(peer)
        if len(common) > 1 and share.channel in common:
            costs = dict(zip(common, crowd.channel_costs(short_tag(peer.name), common), strict=True))
            best = min(common, key=costs.__getitem__)
            if costs[best] < BETTER_SHARE * costs[share.channel] - BETTER_BY:
                share.next_channel, share.switch_s = best, time_s + (0.0 if share.resting else notice_s)

    def _seed(self, peer: Neighbour) -> int:
        return short_tag(self._name) ^ short_tag(peer.name)
