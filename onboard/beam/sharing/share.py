"""One link's part of the channel, which its steering obeys."""

import math
from typing import Any

import msgspec

from onboard.beam.budget import Budget
from onboard.beam.command import Limit
from onboard.beam.sharing.notice import STRONGER_DB, Told
from onboard.beam.sharing.rise import Rise
from onboard.beam.sharing.standing import Standing
from onboard.beam.sharing.want import Want
from onboard.core.bulletin import ANY_CHANNEL
from onboard.support.snapshot import storable

EXPOSED_DB = 0.3  # of noise rise
SHORT_DB = 0.05  # of power, which counts as missing the target
# Plain names, as Python 3.11 is slow to look up an enum's members.
UNSERVED, INTERFERENCE = Limit.UNSERVED, Limit.INTERFERENCE


@storable
class Share(msgspec.Struct):
    want: Want | None = None
    rise: Rise = msgspec.field(default_factory=Rise)
    standing: Standing = msgspec.field(default_factory=Standing)

    served: bool = True  # the peer keeps its end of the link...
    served_s: float = -math.inf  # ...or has not, since then
    crowded: bool = False  # a third node is in sight
    quiet: bool = False  # one end or both have given way...
    silenced: bool = False  # ...and even the radio's least power would disturb
    waiting: bool = False  # for the others to hear of the link

    need_dbm: float = -math.inf  # its recent peak
    told: list[Told] = []
    more_db: float = 0.0  # than it wants, which it is to send...
    allowed_dbm: float = math.inf  # ...up to this...
    gain_db: float = 0.0  # ...in a beam of this gain
    changed: bool = False  # The beam has another gain by now.

    channel: int = ANY_CHANNEL
    next_channel: int = ANY_CHANNEL
    switch_s: float = -math.inf  # when to go there
    chosen_s: float = -math.inf
    switching: bool = False  # the two ends may be on different channels

    @property
    def exposed(self) -> bool:
        """To interference that counts, at either end."""
        return self.crowded and self.rise.far_db + self.rise.near_db > EXPOSED_DB

    @property
    def resting(self) -> bool:
        """Whether the readings say nothing of the beams for now."""
        return self.quiet or self.waiting or self.switching

    def health(self) -> dict[str, Any]:
        return {
            "channel": None if self.channel == ANY_CHANNEL else self.channel,
            "noise_rise_db": self.rise.far_db,
            "gives_way": self.quiet or (self.crowded and 0 < self.standing.admitted < 1),
        }

    def grant(self, want: Want, budget: Budget, power_dbm: float, limit: Limit) -> tuple[float, Limit]:
        """From the power and the limit that the link would have alone, to those that it has."""
        if self.quiet and (old := self.want) and old.measures and old.holds:
            # Its beam opens while nothing is heard, but will soon be as it was.
            old.power_dbm += budget.path_loss_db(want.range_m) - budget.path_loss_db(old.range_m)
            old.range_m = want.range_m
        else:
            self.want = want
        if not self.served:
            return budget.least_dbm, UNSERVED
        if self.quiet:
            return budget.least_dbm, limit if limit is Limit.HEADING else INTERFERENCE
        if self.crowded:
            changed_db = abs(want.lobe.gain_db - self.gain_db)
            self.changed, wanted_dbm = changed_db > 2 * STRONGER_DB, want.power_dbm + want.burst_db
            asked_dbm = min(wanted_dbm + self.more_db, self.allowed_dbm - changed_db * self.changed)
            power_dbm, _ = budget.grant(asked_dbm, want.peak_gain_db)
            if not limit and power_dbm < wanted_dbm + self.rise.unseen_db - SHORT_DB:
                limit = Limit.BLOCKED if self.rise.shade_db > self.rise.unseen_db / 2 else INTERFERENCE
        return power_dbm, INTERFERENCE if (self.switching or self.waiting) and not limit else limit
